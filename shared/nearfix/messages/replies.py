"""What the services answer."""

from typing import Any, Literal

from pydantic import Field

from nearfix.fusion.results import State, Status
from nearfix.messages.drift import ArrayState, Drift, WallHealth
from nearfix.messages.fields import ComplexVector, Matrix, Message, SquareMatrix
from nearfix.messages.paths import PathMessage, PlaceMessage
from nearfix.site.model import Environment
from nearfix.types import Algorithm

Stage = Literal["initial", "refined"]


class ChannelMessage(Message):
    """A station's estimate of one snapshot's channel."""

    user: str
    epoch: int
    stage: Stage
    """Whether the prior from fusion has been applied."""
    algorithm: Algorithm
    noise_variance: float
    paths: list[PathMessage]
    """Strongest first."""
    channel: ComplexVector
    """At the antennas, before any combiner, in the order and phase sign of the samples."""
    places: list[PlaceMessage] = Field(default_factory=list)
    """Instead of paths, from a station whose antennas surround the user. Likeliest first."""


class StoredSnapshot(Message):
    epoch: int
    """For one that came without, its time in microseconds."""
    time_s: float | None


class SnapshotPage(Message):
    """Which snapshots of a user a station holds."""

    snapshots: list[StoredSnapshot]
    next: int | None
    """Pass it as `after` for the next page; null on the last."""


class DelayProfile(Message):
    """The power that a snapshot holds at each delay on the station's clock, over one period."""

    delays_s: list[float]
    power_db: list[float]
    """Relative to its peak, down to -60."""


class PowerMap(Message):
    """The power that a snapshot holds over a grid. Axes are the centres of the cells; those not in use are empty."""

    user: str
    epoch: int
    kind: Literal["angle_range", "directions", "floor"] = "angle_range"
    """For a line of antennas, a panel, and antennas that surround the user."""
    angles_deg: list[float] = Field(default_factory=list)
    """The columns, in equal steps over 0 to 180: angles from a line's axis, or a panel's azimuths."""
    ranges_m: list[float] = Field(default_factory=list)
    """A line's rows, nearest first, in equal ratios."""
    elevations_deg: list[float] = Field(default_factory=list)
    """A panel's rows, in equal steps over -90 to 90."""
    x_m: list[float] = Field(default_factory=list)
    """A floor's columns."""
    y_m: list[float] = Field(default_factory=list)
    """A floor's rows."""
    height_m: float | None = None
    """At which a floor is drawn."""
    power_db: list[list[float]]
    """By row, then column; relative to the map's peak, down to -60."""
    delay_profile: DelayProfile | None = None
    """Null on one subcarrier."""


class EllipseMessage(Message):
    """The region that holds the true position 95% of the time."""

    semi_major_m: float
    semi_minor_m: float
    orientation_deg: float
    """Of the major axis, counter-clockwise from +X."""


class EllipsoidMessage(Message):
    """The region in space that holds the true position 95% of the time."""

    semi_axes_m: tuple[float, float, float]
    """Longest first."""
    axes: SquareMatrix
    """Their unit directions in the site's frame, one a row."""


class VerdictMessage(Message):
    """What became of one station in a fix."""

    id: str
    state: State
    reason: str | None
    path: int | None
    """For a used station, which of `paths` was taken as the direct one, or which of `places` as the right one."""
    paths: list[PathMessage]
    """What the station reported. In a reflective site, that includes mergers of paths that lie close together."""
    places: list[PlaceMessage] = Field(default_factory=list)
    """Instead of paths, from a station whose antennas surround the user."""


class EchoMessage(Message):
    """A path that a fix used although it is not direct."""

    station: str
    path: int
    """Which of the paths in that station's report it is."""
    walls: list[str]
    """The ids of the walls that it bounces off, from the user's end."""
    bounces_m: list[tuple[float, float, float]]
    """Where it meets each of them."""


class FixMessage(Message):
    """One revision of a fused position. Act on it when `status` is "ok"; otherwise `reason` says why not."""

    user: str
    epoch: int
    revision: int
    status: Status
    reason: str | None
    position_m: tuple[float, ...] | None
    """(x, y), or (x, y, z) where the site's height is a range."""
    covariance_m2: SquareMatrix | None
    ellipse_95: EllipseMessage | None
    """Of (x, y)."""
    ellipsoid_95: EllipsoidMessage | None = None
    """Of a fix with three coordinates."""
    time_s: float | None = None
    """The earliest time of its snapshots whose clocks agree, or else the epoch times the site's epoch period."""
    stations: list[VerdictMessage]
    """One for every station, in the site's order."""
    echoes: list[EchoMessage] = Field(default_factory=list)
    """In a site with walls, the echoes that the position rests on."""
    algorithm: Algorithm
    latency_ms: float
    """From the moment a station accepted the last snapshot of this revision to the moment it was fused."""


class FixPage(Message):
    fixes: list[FixMessage]
    """The latest revision of each epoch."""
    next: int | None
    """Pass it as `after` for the next page; null on the last."""


class TimeRangePage(Message):
    fixes: list[FixMessage]
    """The latest revision of each epoch, by time."""
    next: str | None
    """Pass it as `after` for the next page; null on the last."""


class UserSummary(Message):
    user: str
    epoch: int
    """The highest with a fix."""
    updated_at: float
    """When the user's last fix was made, in seconds of Unix time."""


class UserPage(Message):
    users: list[UserSummary]
    next: str | None
    """Pass it as `after` for the next page; null on the last."""


class StationLayout(Message):
    id: str
    kind: Literal["line", "panel", "distributed"] = "line"
    position_m: tuple[float, float, float]
    """The centre of its antennas."""
    rotation_deg: float
    tilt_deg: float = 0
    roll_deg: float = 0
    frame: SquareMatrix = ()
    """Rows: the axis, ahead and up that its paths are given on, in the site's frame."""
    antennas: int
    rows: int | None = None
    columns: int | None = None
    spacing_m: float | None
    """Along the axis. Like `rows` and `columns`, it is null for distributed antennas."""
    row_spacing_m: float | None = None
    antenna_positions_m: list[tuple[float, float, float]] | None = None
    """Of distributed antennas, in the site's frame."""
    wavelength_m: float
    subcarriers: int = 1
    bandwidth_hz: float = 0
    """From the lowest subcarrier to the highest."""
    outputs: int | None = None
    """Of its combiner, if it has one."""
    snapshot_shape: list[int] = Field(default_factory=list)
    """The shape of the samples that it takes."""


class SiteLayout(Message):
    area_m: Matrix | None
    user_height_m: float
    """The middle of `height_range_m`, where there is one."""
    height_range_m: tuple[float, float] | None = None
    environment: Environment
    stations: list[StationLayout]


class SiteDescription(Message):
    """All of a service's site file that affects a result."""

    settings: dict[str, Any]
    """By the file's keys. Bulky values are given as hashes."""


class Health(Message):
    status: Literal["ok"] = "ok"


class StationReadiness(Health):
    id: str
    backlog: int
    """Accepted snapshots whose report fusion does not have yet."""
    last_report_age_s: float | None
    """Since fusion last took a report; null if it has not since the station started."""
    site: str | None = None
    """A fingerprint of what /v1/site/description gives."""
    array: ArrayState = "unknown"
    """Whether it has lost antennas or their phases. /v1/array has the details."""


class StationHealth(Message):
    """A station as fusion last saw it, about a second ago."""

    id: str
    state: Literal["ready", "starting", "down", "unknown"]
    """Unknown until first asked, and for a station with no `url` in the site file."""
    reason: str | None = None
    backlog: int | None = None
    last_report_age_s: float | None = None
    site_differences: list[str] = Field(default_factory=list)
    """What differs between its site file and fusion's. While anything does, its reports are rejected."""
    drift: Drift | None = None
    """What has happened to the station since its entry in the site file was right, if anything."""


class StationList(Message):
    stations: list[StationHealth]
    walls: list[WallHealth] = Field(default_factory=list)
    """One for each of the site's walls."""
