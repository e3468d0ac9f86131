"""The paper's near-field codebook Ω, searched by one inner product for each codeword."""

import functools
import math

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import NEAREST_APERTURES, LinearArray
from nearfix.paper.vnnce.newton import antenna_ranges
from nearfix.types import ComplexArray, FloatArray, IntArray

MAX_BYTES = 2**30
_BLOCK = 2**16


class Codebook:
    """Steering vectors at a list of (angle, range), in single precision: enough to pick the best one."""

    def __init__(self, array: LinearArray, angles: FloatArray, ranges: FloatArray) -> None:
        require_memory(array, len(angles))
        self.angles, self.ranges = angles, ranges
        self._conjugates = np.empty((len(angles), array.antennas), dtype=np.complex64)
        rows = max(_BLOCK // array.antennas, 1)
        for block in (slice(start, start + rows) for start in range(0, len(angles), rows)):
            excess = antenna_ranges(array, angles[block, None], ranges[block, None]) - ranges[block, None]
            phases = (array.wavenumber * excess).astype(np.float32)
            self._conjugates[block].real, self._conjugates[block].imag = np.cos(phases), np.sin(phases)

    def __len__(self) -> int:
        return len(self.angles)

    def best(self, samples: ComplexArray) -> tuple[float, float]:
        """The (angle, range) that maximises |bᴴy|, for samples of about unit size."""
        index = np.argmax(np.abs(self._conjugates @ samples.astype(np.complex64)))
        return float(self.angles[index]), float(self.ranges[index])


def require_memory(array: LinearArray, codewords: float) -> None:
    """Refuse a codebook that would not fit. Its size grows as the cube of the antenna count."""
    needed = 8 * codewords * array.antennas
    if needed > MAX_BYTES:
        raise InputError(
            f"A stored codebook for {array.antennas} antennas takes at least {needed / 2**30:.1f} GiB, and the limit "
            f"is {MAX_BYTES / 2**30:.0f} GiB. Use the default algorithm, which stores none."
        )


def ring_numbers(counts: IntArray) -> IntArray:
    """1…counts[0], 1…counts[1] and so on, in one row."""
    return np.concatenate([np.arange(1, count + 1) for count in counts])


@functools.lru_cache(maxsize=4)
def near_field_codebook(array: LinearArray, angle_step: float, distance_step: float) -> Codebook:
    """Codewords Δα = `angle_step` apart in cos θ and Δβ = `distance_step` apart in 1/r.

    At half-wavelength spacing `width` is the paper's M. An angle whose first ring is nearer than 1.2 apertures
    gets one codeword, at the Rayleigh distance.
    """
    width = 2 * array.aperture / array.wavelength
    count = max(math.floor(width / angle_step + 1e-9), 1)
    require_memory(array, count)
    cosines = np.clip((2 * np.arange(count) * angle_step - width + 1) / width, -1, 1)

    first_ring = array.aperture**2 * (1 - cosines**2) / (2 * array.wavelength * distance_step)
    rings = np.floor(first_ring / (NEAREST_APERTURES * array.aperture)).astype(np.int64)
    first_ring[rings == 0], rings[rings == 0] = array.rayleigh_distance, 1
    require_memory(array, int(rings.sum()))

    ranges = np.minimum(np.repeat(first_ring, rings) / ring_numbers(rings), array.rayleigh_distance)
    return Codebook(array, np.repeat(np.arccos(cosines), rings), ranges)
