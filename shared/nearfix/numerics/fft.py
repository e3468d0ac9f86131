"""Sixteen FFTs at once, over rows of `lanes`: X_k = Σ x_n·exp(−j·2π·n·k / size), by decimation in frequency.

A size is a power of two from 4, and the results are in bit-reversed order. `twiddles` are exp(−j·2π·n / N) for an N
that the size divides.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.numerics.jit import inner
from nearfix.numerics.lanes import load, store, store_power, times_minus_j
from nearfix.types import IntArray, SingleArray

Twiddles = NDArray[np.complex64]


def twiddle_factors(size: int) -> Twiddles:
    """The `twiddles` for transforms of this size, and of those that divide it."""
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


def bit_reversal(size: int) -> IntArray:
    """The row in which a transform leaves each frequency. It is also the frequency in each row."""
    order = np.zeros(1, dtype=np.int64)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@inner
def _early_passes(work: SingleArray, size: int, twiddles: Twiddles) -> None:
    """All passes of the FFT but the last, which needs no twiddles."""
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
    """As `transform`, but writes |result|² to `power` from row `top`, and overwrites `work`."""
    _early_passes(work, size, twiddles)
    for i in range(0, size, 4):
        a, b, c, d = load(work, i), load(work, i + 1), load(work, i + 2), load(work, i + 3)
        even, odd, gap, cross = a + c, b + d, a - c, times_minus_j(b - d)
        store_power(power, top + i, even + odd)
        store_power(power, top + i + 1, even - odd)
        store_power(power, top + i + 2, gap + cross)
        store_power(power, top + i + 3, gap - cross)
