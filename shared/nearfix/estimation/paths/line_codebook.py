"""The near-field codebook of a uniform line on one subcarrier, as banks of chirps.

To second order a path's phase is k·x·cos θ − k·x²·(sin²θ / r) / 2: a tone times a chirp. So one FFT correlates
a snapshot with every angle of a distance ring. The rings that an array needs grow with its size, and the chirp model
fails close to it. Both are met by levels: each has the same few rings on half the aperture of the one before, where
they reach four times nearer. The search then costs M·log M, and a level loses 3 dB of sensitivity.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.paths.kernels.chirps import LEVEL, RINGS, LineCodebook
from nearfix.model.arrays import NEAREST_APERTURES, LinearArray
from nearfix.types import FloatArray, IntArray, SingleArray

RING_STEP = 1.4
"""In the paper's β. A path midway between rings keeps 90% of its energy."""
CLOSE_APERTURES = 0.2
"""How near the strongest path may be, where the array is long enough for a level that reaches there."""


def bit_reversal(size: int) -> IntArray:
    order = np.zeros(1, dtype=np.int64)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


def twiddles(size: int) -> NDArray[np.complex64]:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


def on_cache_line(values: FloatArray) -> SingleArray:
    """A flat single-precision copy that starts on a cache line, so that no row of lanes is split."""
    raw = np.empty(values.size + 16, np.float32)
    copy = raw[-raw.ctypes.data % 64 // 4 :][: values.size]
    copy[:] = values.ravel()
    return copy


def build_line_codebook(array: LinearArray, weights: FloatArray) -> LineCodebook:
    """The levels that together reach from the far field to 1.2 apertures, and then those that reach closer."""
    steepest = 1 / (NEAREST_APERTURES * array.aperture)
    levels: list[tuple[float, ...]] = []
    chirps: list[FloatArray] = []
    rows: list[IntArray] = []
    first = usual = 0
    while True:
        part = slice(first, array.antennas - first)
        x = array.offsets[part]
        size = 1 << (len(x) - 1).bit_length()
        shifts = 1 if size >= 1.5 * len(x) else 2
        step = min(RING_STEP * 2 * array.wavelength / (len(x) * array.spacing) ** 2, steepest / (RINGS - 1))
        phases = array.wavenumber / 2 * np.outer(x**2, step * np.arange(RINGS))
        starts, energy = (sum(map(len, chirps)), sum(map(len, rows))), max(np.sum(weights[part] ** 2), 1e-12)
        levels.append((first, len(x), size, shifts * size, *starts, step, energy))
        chirps.append(np.hstack([np.cos(phases), np.sin(phases)]))
        rows.append((bit_reversal(size)[:, None] + size * np.arange(shifts)).ravel())
        cubic = 0.19 * array.wavenumber * x[-1] ** 3 * steepest**2  # radians at the ends, at the worst angle
        if len(x) < 16 or (step * RINGS > steepest and cubic < 2):
            if usual or len(x) < 32:
                break
            usual, steepest = len(levels), 1 / (CLOSE_APERTURES * array.aperture)
        first += len(x) // 4
    flat = on_cache_line(np.vstack(chirps))
    table = np.array(levels, dtype=LEVEL)
    return LineCodebook(table, usual or len(levels), flat, np.concatenate(rows), twiddles(2 * table["size"][0]))
