"""A line's coarse search: correlate a residual with a bank of chirps, one FFT for each distance ring."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.numerics.fft import Twiddles, aligned, argmax, clear, looks_white, transform_to_power
from nearfix.numerics.jit import inner
from nearfix.numerics.lanes import WIDTH, load, store
from nearfix.types import FloatArray, IntArray, SingleArray

RINGS = WIDTH
LEVEL = np.dtype(
    [
        ("first", "i8"),  # antenna
        ("antennas", "i8"),
        ("size", "i8"),  # of an FFT
        ("frequencies", "i8"),  # the size, or twice that
        ("chirp_row", "i8"),  # its first row in `chirps`
        ("row_index", "i8"),  # its first item in `rows`
        ("ring_step", "f8"),  # in sin²θ / r
        ("energy", "f8"),  # of a codeword
    ]
)


class LineCodebook(NamedTuple):
    """Chirp banks for nested central subarrays, or levels; level 0 is the whole array. See `channel.line_codebook`."""

    levels: NDArray[np.void]
    """LEVEL records."""
    usual: int
    """How many levels reach to 1.2 apertures. The others, which reach nearer, are tried for the first path alone."""
    chirps: SingleArray
    """Conjugate chirps, one row of lanes for each antenna of each level."""
    rows: IntArray
    """For each frequency of each level, the row of the power table that the FFT leaves it in."""
    twiddles: Twiddles
    """For twice the largest FFT."""


@inner
def correlate(book: LineCodebook, index: int, residual: FloatArray, power: SingleArray) -> None:
    """Fill `power` with |codewordᴴ·residual|² for one level; (frequency f, ring n) is at rows[f]·RINGS + n."""
    level, chirps, twiddles = book.levels[index], book.chirps, book.twiddles
    first, antennas, size, top = level["first"], level["antennas"], level["size"], level["chirp_row"]
    work = aligned(2 * RINGS * size)
    for shift in range(level["frequencies"] // size):  # a second FFT, half a bin higher, costs less than zero padding
        stride = shift * len(twiddles) // (2 * size)
        for m in range(0 if shift else antennas):
            at = np.uint64(first + m)
            store(work, m, load(chirps, top + m) * np.complex64(complex(residual[0, at], residual[1, at])))
        for m in range(antennas if shift else 0):
            at = np.uint64(first + m)
            re, im, turn = residual[0, at], residual[1, at], twiddles[np.uint64(m * stride)]
            sample = np.complex64(complex(re * turn.real - im * turn.imag, re * turn.imag + im * turn.real))
            store(work, m, load(chirps, top + m) * sample)
        clear(work, 2 * RINGS * antennas, 2 * RINGS * size)
        transform_to_power(work, size, twiddles, power, shift * size)


@inner
def _vertex(before: float, peak: float, after: float) -> float:
    """Where a parabola through three amplitudes peaks, in steps from the middle one."""
    left, middle, right = np.sqrt(before), np.sqrt(peak), np.sqrt(after)
    return float(0.5 * (right - left) / (2 * middle - left - right + 1e-30))


@inner
def strongest(book: LineCodebook, index: int, power: SingleArray) -> tuple[float, float, float]:
    """The peak of a level's power table: (energy it would explain, cycles per antenna, sin²θ / r)."""
    level = book.levels[index]
    size, frequencies, top = level["size"], level["frequencies"], level["row_index"]
    where = argmax(power, frequencies * RINGS)
    row, ring = where // RINGS, where % RINGS
    shifts = frequencies // size
    frequency = book.rows[top + (row % size) * shifts] * shifts + row // size  # bit reversal is its own inverse
    below, above = book.rows[top + (frequency - 1) % frequencies], book.rows[top + (frequency + 1) % frequencies]
    cycles = (frequency + _vertex(power[below * RINGS + ring], power[where], power[above * RINGS + ring])) / frequencies
    rings = float(ring)
    if 0 < ring < RINGS - 1:
        rings += _vertex(power[where - 1], power[where], power[where + 1])
    return power[where] / level["energy"], cycles - np.floor(cycles + 0.5), rings * level["ring_step"]


@inner
def is_white(book: LineCodebook, power: SingleArray, energy: float) -> bool:
    """Whether level 0's far-field ring has no more empty directions than white noise of this energy would."""
    level = book.levels[0]
    limit, empty = 0.25 * energy * level["energy"] / level["antennas"], 0
    for row in range(level["frequencies"]):
        empty += power[row * RINGS] < limit
    return looks_white(empty, level["frequencies"], level["antennas"])
