"""An array as it is built: element patterns, mutual coupling and the ripple of its filters.

A wave from the direction d, which an ideal antenna n receives as a_n, comes out of chain m at the frequency f as

    h_m = (1 + s·r_m(f)) / μ_m · Σ_n (δ_mn − s·z_mn) · (1 + s·e_n(d)) · exp(j·s·b(d)·p_n) · a_n.

Here e_n is the antenna's own pattern error, and b a tilt of the wavefront that the mount and the radome give to all
antennas, at their places p_n. z_mn is the coupling, and r_m the ripple. μ_m is the factory's calibration: it makes
h_m/a_m average to 1 over the field of view and the band. The scale s makes |h_m/a_m − 1|² average to the stated power.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from nearfix.model.arrays import Array, direction
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

# The parts' RMS sizes at s = 1, where a half-wavelength panel with a band differs from the ideal by about −10 dB.
_OWN_PATTERN = 0.18
_WAVEFRONT_TILT = 0.16
_COMMON_RIPPLE = 0.11
_CHAIN_RIPPLE = 0.08
_COUPLING = 0.15
"""Times Z_mn/R. Matched dipoles in free space have 0.5; this gives −24 dB at half a wavelength, as between patches."""

_GRAZING_GROWTH = 1.5
"""Pattern errors grow as 1 + this·sin²θ, with θ from the array's normal."""
_CURRENTS = 24
_CURRENT_SPREAD = 0.4
"""A pattern error is the field of stray currents around the antenna. Their RMS offset on each axis, in wavelengths."""
_ECHOES = 6
_ECHO_DELAYS = (-1.0, 3.0)
"""Ripple is a sum of echoes. Their delays from the filter's main response, in units of 1/bandwidth."""
_CLOSEST = 1.5
"""In radians of k·distance. The impedance of point dipoles diverges, so closer antennas couple as if this far apart."""
_DIRECTIONS = 400
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Hardware:
    """One station's imperfections. They depend on the seed, its id, its array and its band, but not on its pose."""

    def __init__(self, station_id: str, array: Array, offsets: Sequence[float], power_db: float, seed: int) -> None:
        rng = np.random.default_rng([seed, zlib.crc32(station_id.encode())])
        self._array = array
        self._currents = rng.normal(scale=2 * np.pi * _CURRENT_SPREAD, size=(_CURRENTS, 3))
        self._tilt_weights = complex_normal(rng, 3, _CURRENTS)
        self._own_weights = complex_normal(rng, array.antennas, _CURRENTS)
        coupling, ripple = _COUPLING * mutual_impedances(array), _ripple(array.antennas, np.array(offsets), rng)

        view = field_of_view(array)
        ideal = np.exp(1j * array.wavenumber * view @ array.elements.T)
        own, tilt = self._pattern_errors(view[:, None])
        self._own_mean, self._tilt_mean = own.mean(axis=0), tilt.mean(axis=0)
        self._own_size = _factor_to(_OWN_PATTERN, own - self._own_mean)
        self._tilt_size = _factor_to(_WAVEFRONT_TILT, tilt - self._tilt_mean)
        ripple_powers = np.mean(np.abs(ripple) ** 2, axis=1)

        def over_ideal(scale: float) -> ComplexArray:
            """h/a before the ripple and the calibration, shape (directions, antennas)."""
            received = self._patterns(own, tilt, scale) * ideal
            return np.asarray((received - scale * received @ coupling.T) / ideal)

        def excess_power(scale: float) -> float:
            gains = over_ideal(scale)
            powers = np.mean(np.abs(gains / gains.mean(axis=0)) ** 2, axis=0) * (1 + scale**2 * ripple_powers)
            return float(powers.mean() - 1 - 10 ** (power_db / 10))  # for x of mean 1, E|x − 1|² = E|x|² − 1

        ceiling = 10 ** (power_db / 20)
        while excess_power(ceiling) < 0:
            ceiling *= 2
        self._scale = float(brentq(excess_power, 0, ceiling, rtol=1e-3))
        self._coupling = np.eye(array.antennas) - self._scale * coupling
        self._chains = (1 + self._scale * ripple) / over_ideal(self._scale).mean(axis=0)[:, None]

    def patterns(self, station: Station, sources: FloatArray) -> ComplexArray:
        """Each antenna's gain toward each source (waves, 3), over the ideal antenna's. Shape (waves, antennas)."""
        rays = ((sources - station.position) @ station.frame.T)[:, None]
        if self._array.all_round:  # a source may be among the antennas, each of which then sees it in its own direction
            rays = rays - self._array.elements
        directions = rays / np.maximum(np.linalg.norm(rays, axis=-1, keepdims=True), 1e-12)
        return self._patterns(*self._pattern_errors(directions), self._scale)

    def outputs(self, channel: ComplexArray) -> ComplexArray:
        """A channel (antennas[, subcarriers]) after the coupling, the filters and the factory's calibration."""
        return np.asarray(self._chains.reshape(channel.shape) * (self._coupling @ channel))

    def _pattern_errors(self, directions: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """e_n and b·p_n, not yet centred or sized, for directions of shape (waves, 1 or antennas, 3)."""
        sine_squared = directions[..., 0] ** 2 + (self._array.dimensions > 1) * directions[..., 2] ** 2
        fields = (1 + _GRAZING_GROWTH * sine_squared[..., None]) * np.exp(1j * directions @ self._currents.T)
        weights = np.stack([self._own_weights, self._array.elements @ self._tilt_weights])
        if directions.shape[1] == 1:
            own, tilt = fields[:, 0] @ weights.transpose(0, 2, 1)
        else:
            own, tilt = np.einsum("wak,pak->pwa", fields, weights)
        return own, tilt.real

    def _patterns(self, own: ComplexArray, tilt: FloatArray, scale: float) -> ComplexArray:
        gains = 1 + scale * self._own_size * (own - self._own_mean)
        return np.asarray(gains * np.exp(1j * scale * self._tilt_size * (tilt - self._tilt_mean)))


def mutual_impedances(array: Array) -> ComplexArray:
    """Z_mn/R of short dipoles along the array's "up", with zeros on the diagonal. Shape (antennas, antennas).

    Z/R = 3/2·exp(−j·x)·(j·sin²ψ/x + (1 − 3·cos²ψ)·(1/x² − j/x³)), where R is the radiation resistance, x is k times
    the antennas' distance, and ψ is the angle between the dipoles and the line that joins them.
    """
    gaps = array.wavenumber * (array.elements[:, None] - array.elements)
    distances = np.linalg.norm(gaps, axis=-1)
    cosine_squared = (gaps[..., 2] / np.maximum(distances, 1e-12)) ** 2
    x = np.maximum(distances, _CLOSEST)
    impedances = 1.5 * np.exp(-1j * x) * (1j * (1 - cosine_squared) / x + (1 - 3 * cosine_squared) * (x - 1j) / x**3)
    np.fill_diagonal(impedances, 0)
    return np.asarray(impedances)


def field_of_view(array: Array) -> FloatArray:
    """Directions in the array's frame, evenly spread in their cosines. Shape (directions, 3).

    They lie in the plane of the axis and ahead for a line, ahead of a panel, and on both sides of listed antennas.
    """
    index = np.arange(_DIRECTIONS)
    share = (index + 0.5) / _DIRECTIONS
    if array.kind == "line":
        return direction(2 * share - 1, 0.0)
    spiral = np.sqrt(share) * np.exp(1j * _GOLDEN_ANGLE * index)
    return direction(spiral.real, spiral.imag, behind=array.all_round & (index % 2 == 1))


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    """Circular Gaussian numbers of unit power."""
    return np.asarray(rng.normal(scale=math.sqrt(0.5), size=(*shape, 2)) @ np.array([1, 1j]))


def _ripple(antennas: int, offsets: FloatArray, rng: np.random.Generator) -> ComplexArray:
    """r_m(f), with a mean of zero over the band. Shape (antennas, subcarriers)."""
    places = (offsets - offsets.min()) / (np.ptp(offsets) or 1.0)

    def echoes(chains: int, size: float) -> ComplexArray:
        delays = rng.uniform(*_ECHO_DELAYS, size=(chains, _ECHOES, 1))
        ripple = np.sum(complex_normal(rng, chains, _ECHOES, 1) * np.exp(-2j * np.pi * delays * places), axis=1)
        ripple -= ripple.mean(axis=1, keepdims=True)
        return np.asarray(ripple * _factor_to(size, ripple))

    return echoes(1, _COMMON_RIPPLE) + echoes(antennas, _CHAIN_RIPPLE)


def _factor_to(size: float, values: ComplexArray | FloatArray) -> float:
    """What gives the values this RMS size. It is zero for a part that the radio lacks, such as one carrier's ripple."""
    rms = math.sqrt(np.mean(np.abs(values) ** 2))
    return size / rms if rms else 0.0
