"""What a calibration gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import Fix
from nearfix.site.model import Site, Station
from nearfix.support.printing import brief_repr
from nearfix.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Trial:
    """Fixes at the points that were held out."""

    fixes: tuple[Fix, ...]
    errors: FloatArray
    """Metres from the noted position; inf where there is no fix."""

    __repr__ = brief_repr


@dataclass(frozen=True, eq=False)
class RoomReport:
    """How a station that measures position did alone, each point being held out in turn."""

    epochs: IntArray
    """The indices of the epochs that were tried."""
    without_map: FloatArray
    """Their errors in metres with one gain an antenna."""
    with_map: FloatArray | None
    """The same with the echo map. None behind a combiner, where no map can be learnt."""
    mapped: bool
    """Whether the map helped, and was kept."""
    sure: NDArray[np.bool_]
    """Whether the station was sure enough of each place for an ok fix."""

    __repr__ = brief_repr

    @property
    def errors(self) -> FloatArray:
        """Of the model that was kept."""
        return self.with_map if self.mapped and self.with_map is not None else self.without_map


@dataclass(frozen=True, eq=False)
class FittedStation:
    """What any kind of station's fit hands to the procedure."""

    station: Station
    without: Callable[[int], Station]
    """The station as calibrated without the points of this fold."""
    given: IntArray
    used: IntArray
    """The indices of the epochs that it was given, and of those that fit."""
    room: RoomReport | None = None


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """A calibrated site, and how it did on points that were held out."""

    site: Site
    """Calibrated on all points."""
    held_out: IntArray
    """The indices of the epochs behind `before` and `after`."""
    before: Trial
    """With the site as it was given."""
    after: Trial
    """With a calibration that never saw the held-out points."""
    used: dict[str, IntArray]
    """For each calibrated station, the indices of the epochs whose direct path lay where their position said."""
    doubtful: IntArray
    """The indices of the epochs that fit at no station, as when a position was noted wrongly."""
    rooms: dict[str, RoomReport] = field(default_factory=dict)
    """For each calibrated station that measures position."""
    heard: dict[str, int] = field(default_factory=dict)
    """For each calibrated station, how many epochs it was given."""
    declined: str | None = None
    """Why the calibration did not help at the held-out points, if it did not. `site` is then the one that was given."""

    __repr__ = brief_repr
