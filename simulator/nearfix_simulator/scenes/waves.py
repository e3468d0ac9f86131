"""From the waves that reach a station to its channel on every subcarrier."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfix.model.coordinates import DELAY, SPEED_OF_LIGHT
from nearfix.model.radio import Radio
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

_BACK_LOBE = 0.05
_TERMS_AT_ONCE = 2**20


class Waves(NamedTuple):
    """Spherical waves at one station. The first is the direct path, with gains of zero wherever it is blocked."""

    sources: FloatArray
    """The point that each wave spreads from, shape (waves, 3)."""
    detours: FloatArray
    """The metres that it has travelled before that point, shape (waves,)."""
    gains: ComplexArray
    """Its amplitude at each antenna, without the phase of its length, shape (waves, antennas)."""

    @staticmethod
    def joined(parts: Iterable["Waves"]) -> "Waves":
        return Waves(*map(np.concatenate, zip(*parts, strict=True)))


def free_space_gain(station: Station, length: ArrayLike) -> FloatArray:
    """The amplitude λ / (4π·length), held finite within a wavelength of the source."""
    wavelength = station.array.wavelength
    return np.asarray(wavelength / (4 * np.pi * np.maximum(length, wavelength)), dtype=np.float64)


def pattern(station: Station, sources: FloatArray) -> FloatArray:
    """An antenna's amplitude toward each source (..., 3): √cos of the angle from ahead in a panel, else 1."""
    if station.array.kind != "panel":
        return np.ones(sources.shape[:-1])
    return np.sqrt(np.maximum(station.pose.ahead(sources), _BACK_LOBE**2))


def channel(station: Station, waves: Waves) -> ComplexArray:
    """Σ gain·pattern·exp(−j·2π·f·length/c) in the model's order, shape (antennas[, subcarriers]).

    Each antenna has its exact length and each subcarrier its own frequency f, unless the station says `plane_wave`
    or turns `squint` off.
    """
    radio, rays = station.radio, waves.sources - station.position
    offsets = station.antenna_positions - station.position
    ranges = np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-12)
    lengths = (
        ranges - rays @ offsets.T / ranges if radio.plane_wave else np.linalg.norm(rays[:, None] - offsets, axis=2)
    )
    lengths = lengths + waves.detours[:, None]
    gains = waves.gains * pattern(station, waves.sources)[:, None] * np.exp(-1j * radio.array.wavenumber * lengths)
    if radio.subcarriers is None:
        return np.asarray(gains.sum(axis=0))
    if not radio.squint:
        lengths = np.broadcast_to(ranges + waves.detours[:, None], lengths.shape)
    return _over_band(radio, gains.T, lengths.T / SPEED_OF_LIGHT)


def _over_band(radio: Radio, gains: ComplexArray, delays: FloatArray) -> ComplexArray:
    """Σ gain·exp(−j·2π·offset·delay) over the last axis of (antennas, waves), shape (antennas, subcarriers)."""
    lowest, step = radio.offsets.min(), 1 / radio.periods[DELAY]
    places = (radio.offsets - lowest) / (step or np.inf)
    if not step or np.abs(places - places.round()).max() > 1e-6:
        parts = np.array_split(radio.offsets, 1 + gains.size * len(radio.offsets) // _TERMS_AT_ONCE)
        sums = [(gains[:, None] @ np.exp(-2j * np.pi * delays[..., None] * part))[:, 0] for part in parts]
        return np.concatenate(sums, axis=1)
    # On a grid, subcarrier side·a + b is a coarse factor times a fine one, so the sum is a product of matrices.
    side = int(np.sqrt(places.max().round())) + 1
    fine = _powers(np.ones_like(gains), np.exp(-2j * np.pi * step * delays), side)
    coarse = _powers(gains * np.exp(-2j * np.pi * lowest * delays), np.exp(-2j * np.pi * side * step * delays), side)
    grid = coarse.transpose(1, 0, 2) @ fine.transpose(1, 2, 0)
    return np.asarray(grid.reshape(len(gains), -1).take(places.round().astype(int), axis=1))


def _powers(first: ComplexArray, ratio: ComplexArray, count: int) -> ComplexArray:
    """first·ratioⁿ for n below `count`, along a new first axis."""
    powers = np.empty((count, *first.shape), np.complex128)
    powers[0] = first
    for n in range(1, count):
        np.multiply(powers[n - 1], ratio, out=powers[n])
    return powers
