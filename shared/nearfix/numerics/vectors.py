"""Small operations in the forms that LLVM turns into vector instructions.

Here and in the kernels, `np.uint64(i)` as an index tells Numba that it is not negative. The test for wrapping around
would otherwise keep the loop from vectorising.
"""

import numpy as np

from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, SingleArray

_CACHE_LINE = 64
"""Bytes, or sixteen single-precision numbers."""
_ARGMAX_BLOCK = 256


@inner
def aligned(count: int) -> SingleArray:
    """Uninitialised single-precision numbers that start on a cache line, so that no vector is split between two."""
    raw = np.empty(count + _CACHE_LINE // 4, np.float32)
    skip = (-np.int64(raw.ctypes.data) % _CACHE_LINE) // 4
    return raw[skip : skip + count]


def aligned_copy(values: FloatArray) -> SingleArray:
    """A flat copy that is aligned in the same way, for Python to make."""
    raw = np.empty(values.size + _CACHE_LINE // 4, np.float32)
    copy = raw[-raw.ctypes.data % _CACHE_LINE // 4 :][: values.size]
    copy[:] = values.ravel()
    return copy


@inner
def clear(values: SingleArray, start: int, stop: int) -> None:
    """Zero the numbers from `start` to `stop`."""
    for i in range(start, stop):
        values[np.uint64(i)] = 0


@inner
def argmax(values: SingleArray, count: int) -> int:
    """Where the largest of the first `count` values is. None is negative; `count` is below 256 or a multiple of it."""
    bits = values.view(np.int32)  # non-negative floats order as their bits do, and integer maxima vectorise
    block = min(_ARGMAX_BLOCK, count)
    best = np.int32(-1)
    index = 0
    for start in range(0, count, block):
        largest = np.int32(0)
        for i in range(block):
            largest = max(largest, bits[np.uint64(start + i)])
        if largest > best:
            best = largest
            index = start
    while bits[index] != best:
        index += 1
    return index


@inner
def phasor(turns: float) -> tuple[float, float]:
    """cos and sin of 2π·turns to 1e-9, by Taylor series in the half angle: unlike libm's calls, they vectorise."""
    h = np.pi * (turns - np.floor(turns + 0.5))
    s = h * h
    tail = 1 / 362880 + s * (-1 / 39916800 + s * (1 / 6227020800))
    sine = h * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * tail))))
    tail = 1 / 40320 + s * (-1 / 3628800 + s * (1 / 479001600 + s * (-1 / 87178291200)))
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * tail)))
    return 1 - 2 * sine * sine, 2 * sine * cosine
