"""What fusion gives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from nearfix.estimation.measurement import Report
from nearfix.estimation.results import Path, Place
from nearfix.support.printing import brief_repr, length, point
from nearfix.types import FloatArray

Status = Literal["ok", "degraded", "none"]
State = Literal["used", "rejected", "missing"]

CHI2_95 = -2 * math.log(0.05)
"""Squared Mahalanobis radius that holds 95% of a two-dimensional Gaussian."""
CHI2_95_3D = 7.814727903251179
"""The same in three dimensions."""


@dataclass(frozen=True, slots=True)
class Verdict:
    """What became of one station in a fix."""

    id: str
    """The station's id."""
    state: State
    """A "rejected" station reported, but the fix does not rest on it. A "missing" one did not report."""
    reason: str | None = None
    """Why the station was not used."""
    path: int | None = None
    """For a used station, which of its report's paths was taken as the direct one, or which of its places.

    It is None for a station that is used through its `Fix.echoes` alone."""
    report: Report | None = field(default=None, compare=False, repr=False)
    """The report that `path` is an index into. In a room its paths can differ from those of the channel estimate."""

    @property
    def measurement(self) -> Path | Place | None:
        """The path or place that `path` names, with the covariance that fusion gave it."""
        if self.report is None or self.path is None:
            return None
        used = Report(self.report.measurements[self.path : self.path + 1], self.report.noise_variance)
        return used.paths[0] if used.paths else used.places[0]


@dataclass(frozen=True, slots=True, eq=False)
class Echo:
    """A path that a fix used although it is not direct: it runs from the user, over the bounces, to the station."""

    station: str
    """The id of the station that received it."""
    path: int
    """Which of the paths in that station's report it is."""
    walls: tuple[str, ...]
    """The ids of the walls that it bounces off, from the user's end."""
    bounces: FloatArray
    """Where it meets each of them, in metres in the site's frame, shape (walls, 3)."""

    __repr__ = brief_repr


@dataclass(frozen=True, slots=True)
class Ellipse:
    """The region that holds the true position 95% of the time: semi-axes in metres, major axis in radians from +X."""

    semi_major: float
    semi_minor: float
    orientation: float


def ellipse_fields(ellipse: Ellipse | None) -> dict[str, float] | None:
    """An ellipse as the JSON of fixes and states spells it."""
    if ellipse is None:
        return None
    return {
        "semi_major_m": ellipse.semi_major,
        "semi_minor_m": ellipse.semi_minor,
        "orientation_deg": math.degrees(ellipse.orientation),
    }


def confidence_ellipse(xx: float, xy: float, yy: float) -> Ellipse:
    """The 95% ellipse of a Gaussian with these covariances."""
    mean = (xx + yy) / 2
    swing = math.hypot((xx - yy) / 2, xy)  # half the difference of the two eigenvalues
    major, minor = (math.sqrt(CHI2_95 * max(variance, 0.0)) for variance in (mean + swing, mean - swing))
    return Ellipse(major, minor, math.atan2(2 * xy, xx - yy) / 2)


@dataclass(frozen=True, slots=True, eq=False)
class Ellipsoid:
    """The region in space that holds the true position 95% of the time."""

    semi_axes: FloatArray
    """The lengths of the semi-axes in metres, the longest first, shape (3,)."""
    axes: FloatArray
    """Each row is the unit direction of one semi-axis in the site's frame, shape (3, 3)."""

    __repr__ = brief_repr


def confidence_ellipsoid(covariance: FloatArray) -> Ellipsoid:
    """The 95% ellipsoid of a Gaussian with this 3×3 covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return Ellipsoid(np.sqrt(CHI2_95_3D * np.maximum(variances[::-1], 0.0)), directions.T[::-1])


def longest_semi_axis(covariance: FloatArray) -> float:
    """Of the 95% region of a Gaussian with this 2×2 or 3×3 covariance, in metres."""
    if len(covariance) == 3:
        return float(confidence_ellipsoid(covariance).semi_axes[0])
    (xx, xy), (_, yy) = covariance.tolist()
    return confidence_ellipse(xx, xy, yy).semi_major


def describe_position(
    status: Status, position: FloatArray | None, covariance: FloatArray | None, detail: str, reason: str | None
) -> str:
    """How a fix or a track's state prints. The ± is the longest semi-axis of the 95% region."""
    where = "" if position is None else f" at {point(position)}"
    spread = "" if covariance is None else f" ± {length(longest_semi_axis(covariance))}"
    return f"{status}{where}{spread}, {detail}" + (f": {reason}" if reason else "")


@dataclass(frozen=True, slots=True, eq=False)
class Hypothesis:
    """A position that the user may have."""

    probability: float
    position: FloatArray
    covariance: FloatArray
    """The covariance of the position in m², if this hypothesis is the right one."""

    __repr__ = brief_repr


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    """A fused position. Act on it when `status` is "ok"; otherwise `reason` says why not."""

    status: Status
    """A "degraded" fix has a position with weak support, and "none" has no position."""
    position: FloatArray | None
    """(x, y) in metres, or (x, y, z) where the site's height is a range; None when the status is "none"."""
    covariance: FloatArray | None
    """The position's covariance in m². That of a degraded fix allows for the other positions that the user may have."""
    stations: tuple[Verdict, ...]
    """A verdict on every station, in the site's order."""
    reason: str | None = None
    """Why the status is not "ok", as text for people."""
    hypotheses: tuple[Hypothesis, ...] = field(default=(), repr=False)
    """This position and up to three rivals. Their probabilities sum to 1 less the chance that none is right."""
    lasting_bias: bool = field(default=True, repr=False)
    """Whether the error may last as the user walks, like that of an imperfect array or an uncertain pose.

    It is False where the covariance is that of noise and echoes alone. A `Tracker` takes it into account."""
    echoes: tuple[Echo, ...] = field(default=(), repr=False)
    """In a site with walls, the echoes that the position rests on, or that bear it out."""
    wall_hits: Mapping[str, tuple[int, int]] = field(default_factory=dict, repr=False)
    """For an ok fix, by a wall's id: how many of its single bounces the stations reported, and how many were expected.

    A wall from which none was expected is left out. Over many fixes the ratio stays near a learnt `Wall.hit_rate`."""

    def __repr__(self) -> str:
        used = f"{sum(verdict.state == 'used' for verdict in self.stations)} of {len(self.stations)} stations used"
        return f"<Fix {describe_position(self.status, self.position, self.covariance, used, self.reason)}>"

    @property
    def ellipse(self) -> Ellipse | None:
        """The 95% region of (x, y)."""
        if self.covariance is None:
            return None
        (xx, xy), (_, yy) = self.covariance[:2, :2].tolist()
        return confidence_ellipse(xx, xy, yy)

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        """The 95% region of a three-dimensional fix."""
        return None if self.covariance is None or len(self.covariance) < 3 else confidence_ellipsoid(self.covariance)

    def to_dict(self) -> dict[str, Any]:
        """The fix as the REST API and `nearfix locate --json` spell it."""
        ellipsoid = self.ellipsoid
        return {
            "status": self.status,
            "reason": self.reason,
            "position_m": None if self.position is None else self.position.tolist(),
            "covariance_m2": None if self.covariance is None else self.covariance.tolist(),
            "ellipse_95": ellipse_fields(self.ellipse),
            "ellipsoid_95": ellipsoid
            and {"semi_axes_m": ellipsoid.semi_axes.tolist(), "axes": ellipsoid.axes.tolist()},
            "stations": [{"id": v.id, "state": v.state, "reason": v.reason, "path": v.path} for v in self.stations],
            "echoes": [
                {"station": e.station, "path": e.path, "walls": list(e.walls), "bounces_m": e.bounces.tolist()}
                for e in self.echoes
            ],
        }
