"""Sixteen FFTs at once, over rows of lanes, and what the searches do with their powers.

A size is a power of two from 4, and the results are in bit-reversed order. `twiddles` are exp(−j·2π·n / N) for an N
that the size divides.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.numerics.jit import inner
from nearfix.numerics.lanes import load, store, store_power, times_minus_j
from nearfix.types import SingleArray

Twiddles = NDArray[np.complex64]


@inner
def _early_passes(work: SingleArray, size: int, twiddles: Twiddles) -> None:
    span = size
    if size & 0x2AAAAAAAAAAAAAAA:  # an odd power of two needs one radix-2 pass
        span, stride = size // 2, len(twiddles) // size
        for i in range(span):
            a, b = load(work, i), load(work, i + span)
            store(work, i, a + b)
            store(work, i + span, (a - b) * twiddles[i * stride])
    while span > 4:
        step, stride = span // 4, len(twiddles) // span
        for block in range(0, size, span):
            for j in range(step):
                i, turn = block + j, np.uint64(j * stride)
                a, b, c, d = load(work, i), load(work, i + step), load(work, i + 2 * step), load(work, i + 3 * step)
                even, odd, gap, cross = a + c, b + d, a - c, times_minus_j(b - d)
                store(work, i, even + odd)
                store(work, i + step, (even - odd) * twiddles[turn + turn])
                store(work, i + 2 * step, (gap + cross) * twiddles[turn])
                store(work, i + 3 * step, (gap - cross) * twiddles[turn + turn + turn])
        span = step


@inner
def transform(work: SingleArray, size: int, twiddles: Twiddles) -> None:
    """The radix-4 FFT of the first `size` rows, in place."""
    _early_passes(work, size, twiddles)
    for i in range(0, size, 4):
        a, b, c, d = load(work, i), load(work, i + 1), load(work, i + 2), load(work, i + 3)
        even, odd, gap, cross = a + c, b + d, a - c, times_minus_j(b - d)
        store(work, i, even + odd)
        store(work, i + 1, even - odd)
        store(work, i + 2, gap + cross)
        store(work, i + 3, gap - cross)


@inner
def transform_to_power(work: SingleArray, size: int, twiddles: Twiddles, power: SingleArray, top: int) -> None:
    """As `transform`, but writes |result|² to `power` from row `top`, and spoils `work`."""
    _early_passes(work, size, twiddles)
    for i in range(0, size, 4):
        a, b, c, d = load(work, i), load(work, i + 1), load(work, i + 2), load(work, i + 3)
        even, odd, gap, cross = a + c, b + d, a - c, times_minus_j(b - d)
        store_power(power, top + i, even + odd)
        store_power(power, top + i + 1, even - odd)
        store_power(power, top + i + 2, gap + cross)
        store_power(power, top + i + 3, gap - cross)


@inner
def aligned(count: int) -> SingleArray:
    """Uninitialised single-precision numbers that start on a cache line."""
    raw = np.empty(count + 16, np.float32)
    skip = (-np.int64(raw.ctypes.data) % 64) // 4
    return raw[skip : skip + count]


@inner
def clear(lanes: SingleArray, start: int, stop: int) -> None:
    """Zero the numbers from `start` to `stop`."""
    for i in range(start, stop):
        lanes[np.uint64(i)] = 0


@inner
def argmax(power: SingleArray, count: int) -> int:
    """Where the largest of the first `count` powers is. `count` is a power of two, or a multiple of 256."""
    bits = power.view(np.int32)  # non-negative floats order as their bits do, and integer maxima vectorise
    block = min(256, count)
    best, where = np.int32(-1), 0
    for start in range(0, count, block):
        largest = np.int32(0)
        for i in range(block):
            largest = max(largest, bits[np.uint64(start + i)])
        if largest > best:
            best, where = largest, start
    while bits[where] != best:
        where += 1
    return where


@inner
def looks_white(empty: int, cells: int, independent: float) -> bool:
    """Whether white noise would leave `empty` of the cells below a quarter of their mean power."""
    expected = 0.2212  # 1 − exp(−0.25)
    return bool(empty / cells < expected + 2.3 * np.sqrt(expected * (1 - expected) / independent))
