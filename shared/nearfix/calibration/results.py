"""What a calibration gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.site.model import Site, Station
from nearfix.support.printing import brief_repr
from nearfix.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Trial:
    """Fixes at the points that were held out."""

    fixes: tuple[Fix, ...]
    errors: FloatArray
    """Metres from the noted position; inf where there is no fix, and NaN where no position was noted."""
    misses: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    """Without a survey: by how much each station's direct path misses the fix, as a difference of cosines, up to half a
    beam. Shape (epochs, stations); NaN where it measured no direction."""
    shares: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    """Without a survey: the share of each station's power that the channel from the fix explains, of the same shape."""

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
    """For each calibrated station, the indices of the epochs whose direct path pointed at their user."""
    doubtful: IntArray
    """The indices of the epochs that fit at no station, as when a position was noted wrongly."""
    rooms: dict[str, RoomReport] = field(default_factory=dict)
    """For each calibrated station that measures position."""
    heard: dict[str, int] = field(default_factory=dict)
    """For each calibrated station, how many epochs it was given."""
    declined: str | None = None
    """Why nothing helped at the held-out points, if nothing did. `site` is then the one that was given."""
    notes: tuple[str, ...] = ()
    """What the walk could not determine, and which of its epochs or stations were left out."""
    users: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    """The positions that it learnt from, as noted or as found, shape (positions, 3)."""
    walls: str | None = None
    """What came of learning the room's walls, in words. `site.walls` has any that were kept. They are judged on their
    own, and `after` is without them."""

    __repr__ = brief_repr


def unchanged(site: Site, reason: str, notes: Iterable[str] = ()) -> CalibrationResult:
    """The result where there was nothing to try."""
    none, untried = np.empty(0, np.int64), Trial((), np.empty(0))
    return CalibrationResult(site, none, untried, untried, {}, none, declined=reason, notes=tuple(notes))


def refusal(lines: Iterable[str]) -> InputError:
    return InputError("\n  ".join(["Cannot calibrate from this walk.", *dict.fromkeys(lines)]))
