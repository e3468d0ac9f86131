"""Which stations measure position, and the grid over which they search for it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nearfix.errors import InputError
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

MAX_ENTRIES = 1 << 25
"""Cells times antennas of a station's table: 256 MiB. Fewer than 16 antennas count as 16."""

_PHASE_STEPS = (0.45, 0.6, 0.75, 0.9)
"""RMS radians across the antennas from one cell to the next: the first whose table fits. 0.45 is λ/8 among echoes."""
_ISOTROPIC = 1 / math.sqrt(3)  # the standard deviation of a coordinate of a random direction
_TILE_CELLS = 1024
_WIDE_VIEW = 0.4
"""An array spans the users' view if its aperture exceeds this share of its RMS distance to the area's corners."""
_SPARSE_APERTURE_M = 1.0
_SPARSE_WAVELENGTHS = 1.5
"""A sparse array is wider than the first, and its median distance to the nearest antenna exceeds the second."""


def measures_position(site: Site, station: Station) -> bool:
    """Whether the station estimates the user's position directly ("places"), and not its channel's paths.

    `Station.measures` decides, where it is stated. Otherwise a station measures places if its antennas are at listed
    positions and it has an echo map, spans much of the users' view, or is a sparse array.
    """
    if station.measures is not None:
        return station.measures == "places"
    if not station.array.all_round or station.plane_wave or station.radio.is_small:
        return False
    if station.calibration is not None and station.calibration.echo_map is not None:
        return True
    return _spans_the_view(site, station) or _is_sparse(station)


def _spans_the_view(site: Site, station: Station) -> bool:
    if site.area is None:
        return False
    corners = np.array(list(itertools.product(*zip(*site.area, strict=True), [site.user_height])))
    rms_distance = math.sqrt(np.mean(np.sum((corners - station.position) ** 2, axis=1)))
    return station.array.aperture > _WIDE_VIEW * rms_distance


def _is_sparse(station: Station) -> bool:
    if station.array.aperture <= _SPARSE_APERTURE_M:
        return False
    positions = station.antenna_positions
    nearest = [np.partition(np.linalg.norm(positions - position, axis=1), 1)[1] for position in positions]
    return bool(np.median(nearest) > _SPARSE_WAVELENGTHS * station.array.wavelength)


def search_bounds(site: Site, station: Station) -> FloatArray:
    """The lowest and highest (x, y, z), shape (2, 3). With no area: a quarter of the aperture around the antennas."""
    antennas, margin = station.antenna_positions[:, :2], station.array.aperture / 4
    area = site.area or (antennas.min(axis=0) - margin, antennas.max(axis=0) + margin)
    return np.column_stack([np.array(area, dtype=np.float64), site.height_range or (site.user_height,) * 2])


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells from `bounds[0]` to `bounds[1]`, both included. Where the height is known there is one layer."""

    bounds: FloatArray
    shape: tuple[int, ...]

    @classmethod
    def over(cls, site: Site, station: Station, *, echoes: bool) -> "Grid":
        """The grid that misses no peak of the direct path, nor of the `echoes`; InputError if it is too large."""
        bounds, antennas = search_bounds(site, station), station.antenna_positions
        probes = np.array(list(itertools.product(*np.linspace(bounds[0], bounds[1], 5).T)))
        rays = probes[:, None] - antennas
        lengths = np.maximum(np.linalg.norm(rays, axis=2, keepdims=True), station.array.wavelength)
        powers = lengths**-2 / np.sum(lengths**-2, axis=1, keepdims=True)
        directions = rays / lengths - np.sum(powers * rays / lengths, axis=1, keepdims=True)
        spreads = np.maximum(np.sqrt(np.sum(powers * directions**2, axis=1)).max(axis=0), echoes * _ISOTROPIC)
        extent, limit = bounds[1] - bounds[0], MAX_ENTRIES // max(len(antennas), 16)
        for step in _PHASE_STEPS:
            counts = np.maximum(np.ceil(extent * station.array.wavenumber * spreads / step), 4 * (extent > 0)) + 1
            if counts.prod() <= limit:
                return cls(bounds, tuple(int(count) for count in counts))
        size = " × ".join(f"{side:.4g}" for side in extent[: site.dimensions])
        height = ", or give user_height_m a narrower range or one number" * (site.dimensions == 3)
        raise InputError(
            f'Station "{station.id}" measures position by searching where users can be, but {size} m at a wavelength '
            f"of {station.array.wavelength:.3g} m is {counts.prod():.2g} cells, and with {len(antennas)} antennas it "
            f"can search {limit:,}. Check that positions are in metres. Make area_m smaller{height}."
        )

    @property
    def steps(self) -> FloatArray:
        """Metres from one cell to the next, shape (3,); 1 along an axis of one cell."""
        gaps = np.subtract(self.shape, 1)
        return np.where(gaps > 0, (self.bounds[1] - self.bounds[0]) / np.maximum(gaps, 1), 1.0)

    def points(self, indices: np.ndarray) -> FloatArray:
        """The positions of cells (..., 3)."""
        return np.asarray(self.bounds[0] + indices * self.steps)

    def tiles(self, longest: float = math.inf) -> Iterator[tuple[tuple[slice, ...], FloatArray]]:
        """Compact blocks of cells, at most `longest` metres a side: each one's index, and its points (cells, 3)."""
        most = round(_TILE_CELLS ** (1 / np.count_nonzero(np.subtract(self.shape, 1))))
        sides = np.clip(longest / self.steps, 2, most).astype(int).tolist()
        spans = (
            [slice(start, min(start + side, count)) for start in range(0, count, side)]
            for count, side in zip(self.shape, sides, strict=True)
        )
        for index in itertools.product(*spans):
            yield index, self.points(np.mgrid[index].reshape(3, -1).T)
