"""Every setting of a site, declared once.

A new setting is one field here, made by `setting(key, values, since=, default=)`. Reading, writing, checking, comparing
and editing all follow from that. Raise VERSION for the first new key after a release.

The pose, the array, the band and the calibration can each be spelt with several keys, which therefore have no field of
their own. `site.schemas` declares them, and `reading` and `writing` convert them.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

from nearfix.model.arrays import Array
from nearfix.site import orders
from nearfix.site.direction_map import DirectionMap
from nearfix.site.echo_map import EchoMap
from nearfix.site.floor_plan import FloorPlan
from nearfix.site.limits import MAX_LOOKS
from nearfix.site.tables import setting
from nearfix.site.values import (
    ANTENNA_ORDER,
    AREA,
    CARRIERS,
    COMPLEX,
    FLAG,
    NAME,
    URL,
    choice,
    count,
    in_degrees,
    indices,
    number,
    or_none,
    positive,
    standard_deviation,
)
from nearfix.site.walls import Wall
from nearfix.support.printing import brief_repr
from nearfix.types import ComplexArray, FloatArray

VERSION = 3
ELLIPSE_SHARE = 0.7
"""In a file, ok_ellipse_m defaults to this share of ok_error_m."""

Environment = Literal["open", "reflective"]
Measures = Literal["paths", "places"]
Area = tuple[tuple[float, float], tuple[float, float]]

_LENGTH = positive("a positive length in metres", 1e6)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `nearfix calibrate` learnt about a station besides its pose."""

    gains: ComplexArray
    """Each antenna's complex gain, in the order and phase sign of the recorded samples; zero if it is dead."""
    covariance: FloatArray | None = None
    """The covariance of the error left in the pose, as `Station.full_pose_covariance` or its first four terms."""
    delays: FloatArray | None = None
    """Each antenna's own delay in seconds, in the order of the recorded samples."""
    echo_map: EchoMap | None = None
    direction_map: DirectionMap | None = None

    __repr__ = brief_repr


@dataclass(frozen=True, kw_only=True)
class StationSettings:
    """The fields of a Station, in metres, seconds and radians."""

    id: str = setting("id", NAME, since=1, affects="nothing")
    array: Array
    position: tuple[float, float, float]
    """The centre of the array, as (x, y, z) in metres."""
    rotation: float
    """The direction of the array's axis, in radians counter-clockwise from +X. Users are on the left of the axis."""
    tilt: float = 0.0
    """The angle in radians that tips the face down, after the rotation."""
    roll: float = 0.0
    """The angle in radians that lifts the far end of the axis, after the tilt."""
    subcarriers: tuple[float, ...] | None = None
    """Offsets from the carrier in hertz, in the recorded order unless `subcarrier_order` says another."""
    combiner: ComplexArray | None = field(default=None, compare=False)
    """W in samples = W @ channel, shape (outputs, antennas), in the radio's own antenna order and phase sign."""
    calibration: Calibration | None = None

    url: str | None = setting("url", URL, since=1, default=None, affects="nothing")
    """The address of its service. Only the services and their clients need it."""
    subcarrier_order: orders.SubcarrierOrder = setting(
        "subcarrier_order", choice(orders.SubcarrierOrder), since=2, default="ascending", shared=True, group="band"
    )
    """The order in which the radio records its subcarriers. An FFT gives "dc_first"."""
    ignored_subcarriers: tuple[int, ...] = setting(
        "ignored_subcarriers", indices("subcarriers"), since=2, default=(), shared=True, group="band"
    )
    """Subcarriers to ignore. Like all lists of subcarriers and antennas, it counts from 0 in the recorded order."""
    inverted_subcarriers: tuple[int, ...] = setting(
        "inverted_subcarriers", indices("subcarriers"), since=2, default=(), shared=True, group="band"
    )
    """Subcarriers whose samples have the opposite sign."""
    timing_sigma: float | None = setting(
        "timing_sigma_s",
        or_none(standard_deviation(1, "second"), "if it is not synchronised"),
        since=2,
        default=None,
        shared=True,
    )
    """The standard deviation of its clock about the site's, in seconds. None if it is not synchronised."""
    squint: bool = setting("squint", FLAG, since=2, default=True, shared=True)
    """False for simulators whose arrays respond at every subcarrier as at the carrier."""
    plane_wave: bool = setting("plane_wave", FLAG, since=2, default=False, shared=True)
    """True for simulators that give each array a flat wavefront."""
    phase_sign: Literal[-1, 1] = setting("phase_sign", choice(Literal[-1, 1]), since=1, default=-1)
    """A path of length d has the phase exp(phase_sign·j·2π·d/λ)."""
    reverse_antennas: bool = setting("reverse_antennas", FLAG, since=1, default=False)
    """Whether the recorded antennas run backwards through `antenna_order`."""
    antenna_order: orders.AntennaOrder | tuple[int, ...] = setting(
        "antenna_order", ANTENNA_ORDER, since=2, default="rows_from_bottom"
    )
    """How a panel is counted, or for each recorded antenna its number in the array."""
    inverted_antennas: tuple[int, ...] = setting("inverted_antennas", indices("antennas"), since=2, default=())
    """Antennas whose samples have the opposite sign."""
    polarizations: int = setting("polarizations", choice(Literal[1, 2]), since=2, default=1)
    """With 2 a snapshot has twice the rows. Other settings count the antennas of one polarization."""
    polarization: int | Literal["both"] = setting(
        "polarization",
        choice(Literal[0, 1, "both"], '0 for the first, 1 for the second, or "both"'),
        since=lambda value: 3 if value == "both" else 2,
        default=0,
    )
    """The polarization that is used. With "both" they are two looks."""
    polarization_order: orders.PolarizationOrder = setting(
        "polarization_order", choice(orders.PolarizationOrder), since=2, default="blocks"
    )
    """Whether a snapshot has all rows of one polarization before the other's, or alternates between them."""
    looks: int = setting(
        "looks", count("packets or symbols", MAX_LOOKS), since=3, default=1, shared=True, group="looks"
    )
    """The packets or symbols in each snapshot. If there are several, they are its last axis."""
    look_carriers: tuple[float, ...] | None = setting(
        "look_carriers_hz", CARRIERS, since=3, default=None, shared=True, group="looks"
    )
    """Each look's carrier in hertz, where a snapshot does not state its own. With None, all are on the site's."""
    sample_offset: complex = setting("sample_offset", COMPLEX, since=2, default=0)
    """What the radio adds to every sample."""
    sample_form: orders.SampleForm = setting("sample_form", choice(orders.SampleForm), since=2, default="cartesian")
    """Unless it is "cartesian", a sample's real part holds the magnitude and its imaginary part the phase."""
    position_sigma: float = setting("position_sigma_m", standard_deviation(1000, "metres"), since=1, default=0.0)
    """The standard deviation of each horizontal coordinate of `position`, in metres."""
    rotation_sigma: float = setting(
        "rotation_sigma_deg", in_degrees(standard_deviation(180, "degrees")), since=1, default=0.0
    )
    """The standard deviation of `rotation`, in radians."""
    # It is written without runs, which version 1 does not know.
    dead_antennas: tuple[int, ...] = setting(
        "dead_antennas", replace(indices("antennas"), to_file=list), since=1, default=()
    )
    """Antennas to ignore."""
    measures: Measures | None = setting("measures", choice(Measures), since=3, default=None)
    """Whether it estimates its channel's paths, or the user's position directly. None: its geometry decides."""
    direction_sigma: float | None = setting(
        "direction_sigma_deg",
        in_degrees(standard_deviation(90, "degrees")),
        since=3,
        default=None,
        shared=True,
    )
    """Standard deviation of the bias in a strong direct path's direction, near broadside; so also of its cosines.
    Zero states that the array is ideal. None leaves it to each snapshot's misfit."""


@dataclass(frozen=True)
class Origin:
    """Where the site's (0, 0, 0) is on the WGS 84 ellipsoid. Angles are in radians."""

    latitude: float = setting("latitude_deg", in_degrees(number("in degrees north, from -90 to 90", -90, 90)), since=2)
    longitude: float = setting(
        "longitude_deg", in_degrees(number("in degrees east, from -180 to 180", -180, 360)), since=2
    )
    altitude: float = setting(
        "altitude_m",
        number("in metres above the WGS 84 ellipsoid", -1e5, 1e8),
        since=2,
        default=0.0,
        always_written=True,
    )
    """Metres above the ellipsoid."""
    rotation: float = setting(
        "rotation_deg",
        in_degrees(number("the angle of +X in degrees, counter-clockwise from east")),
        since=2,
        default=0.0,
    )
    """The direction of the site's +X, counter-clockwise from east."""


@dataclass(frozen=True, kw_only=True)
class SiteSettings:
    """The fields of a Site besides its stations, in metres, seconds and radians."""

    user_height: float = 0.0
    """The height of the users' antennas in metres. With a `height_range`, it is the middle of that."""
    height_range: tuple[float, float] | None = None
    """The lowest and highest that a user can be. It makes fixes three-dimensional."""
    origin: Origin | None = None
    fusion_url: str | None = None
    walls: tuple[Wall, ...] = ()
    """The faces that reflect: those that the user stated, and then those that were learnt. Fusion uses their echoes."""
    floor_plan: FloorPlan | None = None

    area: Area | None = setting("area_m", AREA, since=1, default=None)
    """((x_min, y_min), (x_max, y_max)) of where users can be."""
    environment: Environment = setting(
        "environment", choice(Environment), since=1, default="reflective", always_written=True
    )
    """"reflective" allows for echoes that an array cannot resolve. "open" gives tighter regions without them."""
    ok_error: float = setting("ok_error_m", _LENGTH, since=2, default=0.5, group="ok")
    """An ok fix has no rival position further away than this, in metres."""
    ok_ellipse: float = setting("ok_ellipse_m", _LENGTH, since=2, default=0.35, group="ok")
    """The longest semi-axis that an ok fix's 95% region may have, in metres."""
    epoch_period: float | None = setting(
        "epoch_period_s",
        positive("a positive time in seconds, such as 0.1", 1e9),
        since=2,
        default=None,
        affects="fusion",
    )
    """Seconds from one epoch to the next, for snapshots that carry no time."""
    match_within: float | None = setting(
        "match_within_s",
        positive("a positive time in seconds, such as 0.01", 3600),
        since=3,
        default=None,
    )
    """Snapshots of one user that have a time and no epoch belong together if their times are this close, in seconds."""
