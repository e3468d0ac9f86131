"""A plain beamformer: the one steering vector that collects the most power, with no model of echoes or of errors.

    maximise  Σ_k |(W·a)ᴴ·y_k|² / ‖W·a‖²

k runs over the subcarriers and the looks, and W is the combiner if there is one. The steering vector a is a plane wave
at the site's carrier. Where the antennas surround the user it is the spherical wave from a point of the area instead.
"""

import itertools
import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.places.area import measures_position, search_bounds
from nearfix.estimation.results import ChannelEstimate, Path, Place, as_snapshot
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.site.conventions import look_axis
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

_CELLS_PER_BEAM = 3
_ZOOMS = 6
"""The grid's best cell is refined this often, each time on a finer grid around it."""
_ZOOM_FACTOR = 3
_MOST_ENTRIES = 2**23
"""Cells times antennas of the table of steering vectors: 128 MiB. A larger search is made on a coarser grid."""


def beamformer(site: Site, station: Station) -> "Beamformer":
    """The beamformer of one station of the site."""
    return FocusingBeamformer(site, station) if measures_position(site, station) else FarFieldBeamformer(station)


class Beamformer(ABC):
    """Scans a grid from `lower` to `upper`, on which a beam is `beam` wide. An axis of no extent is not scanned."""

    def __init__(self, station: Station, lower: FloatArray, upper: FloatArray, beam: FloatArray) -> None:
        self._radio, self._lower, self._upper = station.radio, lower, upper
        self._looks = look_axis(station)
        self._is_live = ~np.isin(np.arange(station.array.antennas), station.dead_antennas)
        scanned = upper > lower
        counts = np.where(scanned, np.maximum(_CELLS_PER_BEAM * (upper - lower) / beam, 8), 1)
        excess = max(counts.prod() * station.array.antennas / _MOST_ENTRIES, 1) ** (1 / scanned.sum())
        counts = np.ceil(counts / np.where(scanned, excess, 1)).astype(int)
        self._cells = np.array(list(itertools.product(*map(np.linspace, lower, upper, counts))))
        self._weights = self._unit_weights(self._cells)
        steps = (upper - lower) / np.maximum(counts - 1, 1)
        around = [np.unique(step * np.linspace(-2, 2, 5) / _ZOOM_FACTOR) for step in steps]
        self._neighbours = np.array(list(itertools.product(*around)))

    @abstractmethod
    def _steering(self, cells: FloatArray) -> ComplexArray:
        """The steering vector of each cell, shape (cells, antennas)."""

    @abstractmethod
    def _estimate(self, cell: FloatArray, gain: complex, channel: ComplexArray, noise: float) -> ChannelEstimate:
        """The estimate whose one path or place is at this cell."""

    def estimate(self, samples: ArrayLike, **options: object) -> ChannelEstimate:
        """The strongest beam. Its channel is the steering vector, with a least-squares gain on each column of y."""
        radio = self._radio
        y = as_snapshot(samples, radio.sample_shape + self._looks).reshape(radio.sample_shape[0], -1)
        channel_shape = radio.channel_shape + self._looks
        if not y.any():
            return ChannelEstimate(np.zeros(channel_shape, np.complex128), (), 0.0)
        compressed = np.linalg.qr(y.conj().T).R.conj().T  # the same y·yᴴ, from no more columns than rows
        best = self._cells[np.linalg.norm(self._weights @ compressed, axis=1).argmax()]
        for zoom in range(_ZOOMS):
            cells = np.clip(best + self._neighbours / _ZOOM_FACTOR**zoom, self._lower, self._upper)
            best = cells[np.linalg.norm(self._unit_weights(cells) @ compressed, axis=1).argmax()]
        steering = self._steering(best[None])[0] * self._is_live
        received = steering if radio.combiner is None else radio.combiner @ steering
        gains = received.conj() @ y / np.vdot(received, received).real
        noise = float(np.mean(np.abs(y - np.outer(received, gains)) ** 2))
        phase = 0.0 if self._looks else np.angle(gains[np.abs(radio.offsets).argmin()])
        gain = math.sqrt(np.mean(np.abs(gains) ** 2)) * np.exp(1j * phase)
        return self._estimate(best, complex(gain), np.outer(steering, gains).reshape(channel_shape), noise)

    def _unit_weights(self, cells: FloatArray) -> ComplexArray:
        """(W·a)ᴴ / ‖W·a‖ for each cell."""
        received = self._steering(cells) * self._is_live
        if self._radio.combiner is not None:
            received = received @ self._radio.combiner.T
        return np.asarray(received.conj() / np.maximum(np.linalg.norm(received, axis=1, keepdims=True), 1e-300))


class FarFieldBeamformer(Beamformer):
    """Scans (cosine, up cosine) in front of the array."""

    def __init__(self, station: Station) -> None:
        self._has_up = UP_COSINE in station.radio.observes
        reach = np.array([1.0, self._has_up])
        super().__init__(station, -reach, reach, np.minimum(station.radio.resolution[[COSINE, UP_COSINE]], 2))

    def _steering(self, cells: FloatArray) -> ComplexArray:
        array = self._radio.array
        is_direction = np.linalg.norm(cells, axis=1, keepdims=True) <= 1
        return np.asarray(is_direction * np.exp(-1j * array.wavenumber * array.excess(cells[:, 0], 0.0, cells[:, 1])))

    def _estimate(self, cell: FloatArray, gain: complex, channel: ComplexArray, noise: float) -> ChannelEstimate:
        unknown = np.diag(np.full(2 + self._has_up, math.inf))
        path = Path(float(cell[0]), 0.0, gain, unknown, float(cell[1]) if self._has_up else None)
        return ChannelEstimate(channel, (path,), noise)


class FocusingBeamformer(Beamformer):
    """Scans (x, y, z) where users can be. Its focus is half a wavelength wide."""

    def __init__(self, site: Site, station: Station) -> None:
        self._antennas, self._dimensions = station.antenna_positions, site.dimensions
        self._focus = station.array.wavelength / 2
        lower, upper = search_bounds(site, station)
        super().__init__(station, lower, upper, np.full(3, self._focus))

    def _steering(self, cells: FloatArray) -> ComplexArray:
        distances = np.linalg.norm(cells[:, None] - self._antennas, axis=2)
        return np.asarray(np.exp(-1j * self._radio.array.wavenumber * distances))

    def _estimate(self, cell: FloatArray, gain: complex, channel: ComplexArray, noise: float) -> ChannelEstimate:
        place = Place(cell, self._focus**2 / 12 * np.eye(self._dimensions), 1.0, gain)
        return ChannelEstimate(channel, (), noise, (place,))
