"""The grid search of a line: the codeword b that maximises |bᴴe|² / ‖b‖² for a residual e (equations 21 and 28).

To second order, as in the paper's equation 36, a codeword at the antenna that lies x_m along the axis is

    b_m = exp(j·2π·ν·m) · exp(−j·k·x_m²·κ / 2),    ν = u·spacing / λ,    κ = sin²θ / r:

a tone times a chirp. A ring is one value of the curvature κ. Multiplying e by a ring's conjugate chirp and taking an
FFT gives bᴴe for all its directions, and the sixteen rings are the sixteen lanes of one FFT.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.paths.kernels.detection import LOW_POWER, passes_whiteness_test
from nearfix.numerics.fft import Twiddles, transform_to_power
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, load, store
from nearfix.numerics.vectors import aligned, argmax, clear
from nearfix.types import FloatArray, IntArray, SingleArray

RINGS = WIDTH
LEVEL = np.dtype(
    [
        ("first_antenna", "i8"),
        ("antennas", "i8"),
        ("fft_size", "i8"),
        ("frequencies", "i8"),  # values of ν: the FFT's size, or twice that
        ("first_chirp", "i8"),  # the level's first row in `chirps`
        ("first_frequency", "i8"),  # its first item in `power_rows`
        ("ring_step", "f8"),  # of κ, in 1/m
        ("codeword_energy", "f8"),  # ‖b‖², with the antennas' weights
    ]
)


class LineCodebook(NamedTuple):
    """Chirps for nested central subarrays, called levels. Level 0 is the whole array. See `line_codebook`."""

    levels: NDArray[np.void]
    """LEVEL records."""
    regular_levels: int
    """How many levels it takes to reach 1.2 apertures. The others reach nearer, and serve only the first path."""
    chirps: SingleArray
    """Conjugate chirps: a row of lanes for each antenna of each level."""
    power_rows: IntArray
    """For each frequency of each level, the row of the power table that the FFT leaves it in."""
    twiddles: Twiddles
    """For twice the largest FFT."""


@inner
def correlate(codebook: LineCodebook, index: int, residual: FloatArray, power: SingleArray) -> None:
    """Fill the table `power` with |bᴴe|² for one level. Frequency f of ring n is at power_rows[f]·RINGS + n.

    `residual`, shape (2, antennas), has the real and imaginary parts of e, times the antennas' weights.
    """
    level = codebook.levels[index]
    chirps, twiddles = codebook.chirps, codebook.twiddles
    antennas, size, first_chirp = level["antennas"], level["fft_size"], level["first_chirp"]
    real, imaginary = residual[0, level["first_antenna"] :], residual[1, level["first_antenna"] :]
    work = aligned(ROW * size)
    for m in range(antennas):
        store(work, m, load(chirps, first_chirp + m) * np.complex64(complex(real[m], imaginary[m])))
    clear(work, ROW * antennas, ROW * size)
    transform_to_power(work, size, twiddles, power, intp(0))
    if level["frequencies"] > size:  # a second FFT, half a bin higher, costs less than one of twice the size
        stride = len(twiddles) // (2 * size)
        for m in range(antennas):
            shifted = complex(real[m], imaginary[m]) * twiddles[np.uint64(m * stride)]
            store(work, m, load(chirps, first_chirp + m) * np.complex64(shifted))
        clear(work, ROW * antennas, ROW * size)
        transform_to_power(work, size, twiddles, power, size)


@inner
def _parabola_vertex(before: float, peak: float, after: float) -> float:
    """Where a parabola through the square roots of three powers peaks, in grid steps from the middle one."""
    left, middle, right = np.sqrt(before), np.sqrt(peak), np.sqrt(after)
    return float(0.5 * (right - left) / (2 * middle - left - right + 1e-30))


@inner
def strongest_codeword(codebook: LineCodebook, index: int, power: SingleArray) -> tuple[float, float, float]:
    """The peak of a level's table: |bᴴe|² / ‖b‖², and ν within ±½ and κ, both interpolated between codewords."""
    level = codebook.levels[index]
    size, frequencies = level["fft_size"], level["frequencies"]
    rows = codebook.power_rows[level["first_frequency"] :]
    peak = argmax(power, frequencies * RINGS)
    row, ring = peak // RINGS, peak % RINGS
    transforms = frequencies // size
    frequency = rows[(row % size) * transforms] * transforms + row // size  # bit reversal is its own inverse
    below = power[rows[(frequency - 1) % frequencies] * RINGS + ring]
    above = power[rows[(frequency + 1) % frequencies] * RINGS + ring]
    cycles = (frequency + _parabola_vertex(below, power[peak], above)) / frequencies
    rings = float(ring)
    if 0 < ring < RINGS - 1:
        rings += _parabola_vertex(power[peak - 1], power[peak], power[peak + 1])
    return power[peak] / level["codeword_energy"], cycles - np.floor(cycles + 0.5), rings * level["ring_step"]


@inner
def is_white(codebook: LineCodebook, power: SingleArray, energy: float) -> bool:
    """The whiteness test on the far-field ring of level 0's table, for a residual of this energy."""
    level = codebook.levels[0]
    low_power = LOW_POWER * energy * level["codeword_energy"] / level["antennas"]
    low_beams = 0
    for row in range(level["frequencies"]):
        if power[row * RINGS] < low_power:
            low_beams += 1
    return passes_whiteness_test(low_beams, level["frequencies"], level["antennas"])
