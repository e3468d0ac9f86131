"""The near-field codebook of a uniform line on one subcarrier, as banks of chirps.

It is the paper's Section IV in another form. To second order (equation 36) a path's phase at the antenna x along the
axis is k·x·cos θ − k·x²·κ/2, with the curvature κ = sin²θ / r: a tone times a chirp. So one FFT correlates a snapshot
with every angle of a ring, which is one value of κ. The rings are evenly spaced in κ, as in equation 40.

The rest goes beyond the paper. The rings that an array needs grow with its size, and the chirp model fails close to it.
Levels meet both: each has the same sixteen rings on half the aperture of the one before, where they reach four times
nearer. The search then costs M·log M, and each level loses 3 dB of sensitivity.
"""

import numpy as np

from nearfix.estimation.paths.kernels.chirps import LEVEL, RINGS, LineCodebook
from nearfix.estimation.paths.kernels.line_search import MAX_CUBIC_PHASE
from nearfix.model.arrays import NEAREST_APERTURES, LinearArray
from nearfix.numerics.fft import bit_reversal, twiddle_factors
from nearfix.numerics.vectors import aligned_copy
from nearfix.types import FloatArray, IntArray

RING_STEP = 1.4
"""The paper's Δβ, which it limits to 2.98. A path midway between rings keeps 90% of its energy."""
CLOSE_APERTURES = 0.2
"""How near the strongest path may be, where the array is long enough for a level that reaches there."""
MIN_OVERSAMPLING = 1.5
"""The least number of directions for each antenna. The paper's Δα = 0.9 asks for 1.1."""
WORST_CUBIC_FACTOR = 0.19
"""The largest value of |cos θ|·sin²θ / 2. The cubic phase at the antenna x is that times k·x³/r²."""
MIN_ANTENNAS_TO_HALVE = 16
"""A level with fewer antennas is the last."""
MIN_ANTENNAS_FOR_CLOSE_LEVELS = 32
"""Levels for sources within 1.2 apertures follow only if the last regular one has so many antennas."""


def build_line_codebook(array: LinearArray, weights: FloatArray) -> LineCodebook:
    """The regular levels, which together reach from the far field to 1.2 apertures, and then those that reach closer.

    `weights`, shape (antennas,), are the antennas' amplitudes.
    """
    max_curvature = 1 / (NEAREST_APERTURES * array.aperture)
    levels: list[tuple[float, ...]] = []
    chirps: list[FloatArray] = []
    power_rows: list[IntArray] = []
    regular_levels = None
    first = 0
    while True:
        subarray = slice(first, array.antennas - first)
        x = array.offsets[subarray]
        fft_size = 1 << (len(x) - 1).bit_length()
        transforms = 1 if fft_size >= MIN_OVERSAMPLING * len(x) else 2
        ring_step = min(RING_STEP * 2 * array.wavelength / (len(x) * array.spacing) ** 2, max_curvature / (RINGS - 1))
        first_chirp = sum(map(len, chirps))
        first_frequency = sum(map(len, power_rows))
        energy = max(np.sum(weights[subarray] ** 2), 1e-12)  # all of a subarray's antennas may be dead
        levels.append((first, len(x), fft_size, transforms * fft_size, first_chirp, first_frequency, ring_step, energy))
        phases = array.wavenumber / 2 * np.outer(x**2, ring_step * np.arange(RINGS))
        chirps.append(np.hstack([np.cos(phases), np.sin(phases)]))
        power_rows.append((bit_reversal(fft_size)[:, None] + fft_size * np.arange(transforms)).ravel())

        cubic_phase = WORST_CUBIC_FACTOR * array.wavenumber * x[-1] ** 3 * max_curvature**2
        reaches_nearest = ring_step * RINGS > max_curvature and cubic_phase < MAX_CUBIC_PHASE
        if reaches_nearest or len(x) < MIN_ANTENNAS_TO_HALVE:
            if regular_levels is not None or len(x) < MIN_ANTENNAS_FOR_CLOSE_LEVELS:
                break
            regular_levels = len(levels)
            max_curvature = 1 / (CLOSE_APERTURES * array.aperture)
        first += len(x) // 4
    table = np.array(levels, dtype=LEVEL)
    return LineCodebook(
        levels=table,
        regular_levels=regular_levels or len(levels),
        chirps=aligned_copy(np.vstack(chirps)),
        power_rows=np.concatenate(power_rows),
        twiddles=twiddle_factors(2 * table["fft_size"][0]),
    )
