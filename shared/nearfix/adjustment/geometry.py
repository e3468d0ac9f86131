"""The cosines that a site's stations should measure of a user, and where users can be."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.adjustment.sightings import Sightings, cosine_periods, tolerance, wrapped
from nearfix.fusion.packing import site_extent
from nearfix.model.coordinates import COSINES
from nearfix.model.geometry import OFFSET_TERMS, PLACE_TERMS, TURN_TERMS, Pose
from nearfix.site.model import Site
from nearfix.types import FloatArray

_CELLS = 900  # over the plan
_LAYERS = 3  # where the height is unknown
_WORST_SQUARE = 9.0  # in the search, a sighting that misses by three standard deviations costs as much as any
_SIDE_TOLERANCE = 0.05  # a user may seem this far behind an array, as a cosine
_CHUNK = 32  # epochs that are searched at once, which bounds the memory


class Prediction(NamedTuple):
    cosines: FloatArray
    """Shape (users, stations, 2)."""
    by_terms: FloatArray
    """Their derivatives by each station's own terms, shape (users, stations, 2, 8)."""
    in_view: NDArray[np.bool_]
    """Shape (users, stations)."""

    @property
    def by_user(self) -> FloatArray:
        """Their derivatives by the user's (x, y, z), shape (users, stations, 2, 3)."""
        return -self.by_terms[..., PLACE_TERMS]


class Geometry:
    """A site's stations as functions of their terms, shape (stations, 8), which count from the site's own poses."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.periods = np.array([cosine_periods(station.radio) for station in site.stations])
        self.tolerances = np.array([tolerance(station.radio) for station in site.stations])
        self._all_round = np.array([station.array.all_round for station in site.stations])
        middle = np.mean([station.position[:2] for station in site.stations], axis=0)
        area = site.area or (middle - site_extent(site), middle + site_extent(site))
        self.bounds = np.column_stack([np.array(area), site.height_range or (site.user_height,) * 2])
        """The lowest and highest (x, y, z) of a user, shape (2, 3)."""

    def predict(self, terms: FloatArray, users: FloatArray) -> Prediction:
        """For users of shape (users, 3)."""
        cosines, by_terms, ahead = [], [], []
        for station, step in zip(self.site.stations, terms, strict=True):
            x, y, z = station.position + step[PLACE_TERMS]
            rotation, tilt, roll = step[TURN_TERMS] + (station.rotation, station.tilt, station.roll)
            pose = Pose((x, y, z), rotation, tilt, roll, station.array.axes)
            cosines.append(pose.direct_path(users)[:, COSINES] + step[OFFSET_TERMS])
            by_terms.append(pose.pose_jacobian(users)[:, COSINES])
            ahead.append(pose.ahead(users))
        in_view = (np.stack(ahead, axis=1) > -_SIDE_TOLERANCE) | self._all_round
        return Prediction(np.stack(cosines, axis=1), np.stack(by_terms, axis=1), in_view)

    def cells(self, count: int = _CELLS) -> tuple[FloatArray, FloatArray]:
        """The centres of about `count` cells over the plan, in layers if the height is unknown; and a cell's sides."""
        sizes = np.ptp(self.bounds, axis=0)
        side = math.sqrt(sizes[0] * sizes[1] / count) or sizes.max() / count
        counts = np.append(np.clip(np.round(sizes[:2] / side), 1, count), _LAYERS if sizes[2] else 1)
        axes = (
            low + (np.arange(n) + 0.5) * size / n for low, size, n in zip(self.bounds[0], sizes, counts, strict=True)
        )
        return np.array(list(itertools.product(*axes))), sizes / counts


class Search:
    """Finds the cell that each epoch's sightings point at, whichever of them are wrong."""

    def __init__(self, geometry: Geometry, terms: FloatArray, count: int = _CELLS) -> None:
        self._periods = geometry.periods.astype(np.float32)
        self.cells, sides = geometry.cells(count)
        self.prediction = geometry.predict(terms, self.cells)
        self.cell_variances: FloatArray = self.prediction.by_user**2 @ sides**2 / 12
        """Of each cosine over each cell, shape (cells, stations, 2)."""

    def best(self, sightings: Sightings, allowance: float) -> tuple[NDArray[np.intp], FloatArray]:
        """Each epoch's cell and its cost there. The cosines may be off by `allowance`, as a standard deviation."""
        variances = (allowance**2 + self.cell_variances).astype(np.float32)
        expected = self.prediction.cosines.astype(np.float32)
        # A cell beside a station fits any direction. The logarithm charges it for that, as the likelihood does.
        spreads = np.log(variances / np.float32(allowance**2)) + _WORST_SQUARE * ~self.prediction.in_view[..., None]
        costs = []
        for first in range(0, len(sightings.cosines), _CHUNK):
            chunk = sightings.only(np.arange(first, min(first + _CHUNK, len(sightings.cosines))))
            misses = wrapped(chunk.cosines[:, None].astype(np.float32) - expected, self._periods)  # type: ignore[arg-type]
            squares = (misses**2 / variances + spreads.astype(np.float32)) * chunk.measured[:, None]
            costs.append(np.minimum(squares[..., 0] + squares[..., 1], _WORST_SQUARE).sum(axis=2))
        table = np.concatenate(costs)
        return table.argmin(axis=1), table.min(axis=1).astype(np.float64)
