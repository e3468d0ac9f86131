"""The tables of a site file: the settings that are fields, and the keys that have no field of their own."""

import math
from collections.abc import Sized
from dataclasses import MISSING, replace
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.site.direction_map import MAX_DIRECTIONS
from nearfix.site.limits import MAX_ANTENNAS, MAX_SUBCARRIERS
from nearfix.site.repairs import panel_size
from nearfix.site.settings import VERSION, Origin, SiteSettings, StationSettings
from nearfix.site.tables import Schema, Setting
from nearfix.site.values import (
    AREA,
    FILE_NAME,
    NAME,
    URL,
    Metres,
    Point,
    Values,
    Whole,
    in_degrees,
    number,
    positive,
    sized,
    standard_deviation,
)
from nearfix.site.walls import MAX_CORNERS, STATED_POSITION_SIGMA, STATED_ROTATION_SIGMA


def _list_since_2(value: object) -> int:
    """Version 1 has no panels and no range of heights."""
    return 2 if isinstance(value, list) else 1


def _antennas_since(value: int | list[int]) -> int:
    """Version 2 has no station of fewer than four antennas."""
    count = math.prod(value) if isinstance(value, list) else value
    return 3 if count < MIN_ANTENNAS else _list_since_2(value)


def _positions_since(positions: Sized) -> int:
    return 3 if len(positions) < MIN_ANTENNAS else 2


def _pose_key(key: str, values: Values, since: int = 2, default: float | None = None) -> Setting:
    return Setting(key, values, since, default, group="orientation")


def _band_key(key: str, values: Values) -> Setting:
    return Setting(key, values, 2, shared=True, group="band")


_Place = Annotated[list[Metres], Field(min_length=2, max_length=3)]
_Vector = Annotated[list[Metres], Field(min_length=3, max_length=3)]
_Band = Annotated[list[Annotated[float, Field(ge=-1e15, le=1e15)]], Field(min_length=2, max_length=MAX_SUBCARRIERS)]
_Count = Annotated[Whole, Field(ge=1, le=MAX_ANTENNAS)]
_Panel = Annotated[list[_Count], Field(min_length=2, max_length=2), BeforeValidator(panel_size)]
_ANTENNAS = Values(_Count | _Panel, f"a whole number from 1 to {MAX_ANTENNAS}, or a panel's [rows, columns]")
_SUBCARRIERS = Values(
    Annotated[Whole, Field(ge=1, le=MAX_SUBCARRIERS)] | _Band,
    f"a count up to {MAX_SUBCARRIERS}, or a list of signed indices, such as [-2, -1, 1, 2]",
)
_SPACING = positive("a positive length in metres", 1e9)
_POSITIONS = f"a list of 1 to {MAX_ANTENNAS} positions [x, y, z] in metres"
_GAINS = Values(list[float], "a list of finite numbers, one for each antenna")
_BiasRow = Annotated[list[float], Field(min_length=5, max_length=5)]
_BIAS_ROWS = f"up to {MAX_DIRECTIONS} rows of five numbers: two cosines, their biases, and a standard deviation"

STATION = Schema(
    StationSettings,
    [
        Setting("position_m", Values(_Place, "[x, y] or [x, y, height] in metres, such as [0, 12.5]"), since=1),
        _pose_key("rotation_deg", number("an angle in degrees, counter-clockwise from +X"), since=1),
        _pose_key("tilt_deg", number("an angle in degrees, positive with the face down", -360, 360), default=0.0),
        _pose_key("zenith_deg", number("the face's angle from straight up, 0 to 180 degrees", 0, 180), default=90.0),
        _pose_key("roll_deg", number("an angle in degrees, which lifts the axis's far end", -360, 360), default=0.0),
        _pose_key("right_vector", Values(_Vector, "the direction of the axis, such as [1, 0, 0]")),
        _pose_key("up_vector", Values(_Vector, "the direction of the array's up, such as [0, 0, 1]")),
        Setting("antennas", _ANTENNAS, since=_antennas_since),
        Setting("spacing_m", _SPACING, since=1),
        Setting("row_spacing_m", _SPACING, since=2),
        Setting("antenna_positions_m", Values(sized(_Place, 1, MAX_ANTENNAS), _POSITIONS), since=_positions_since),
        Setting("antenna_offsets_m", Values(sized(_Vector, 1, MAX_ANTENNAS), _POSITIONS), since=_positions_since),
        _band_key("subcarriers", _SUBCARRIERS),
        _band_key("subcarrier_spacing_hz", number("in hertz, such as 120e3 for 120 kHz", 1, 1e15)),
        _band_key(
            "subcarrier_offsets_hz",
            Values(_Band, f"a list of 2 to {MAX_SUBCARRIERS} offsets from the carrier in hertz"),
        ),
        Setting("combiner", FILE_NAME, since=2),
        Setting("calibration", Values(dict[str, Any], "the table that `nearfix calibrate` writes"), since=1),
    ],
)
SHARED = [declared for declared in STATION.settings.values() if declared.shared]
SITE = Schema(
    SiteSettings,
    [
        Setting("wavelength_m", number("a length in metres, such as 0.003", 1e-9, 300), since=1, group="carrier"),
        Setting("frequency_hz", number("in hertz, such as 28e9 for 28 GHz", 1e6, 1e17), since=1, group="carrier"),
        Setting(
            "user_height_m",
            Values(Metres | Point, "a height in metres, or [lowest, highest]"),
            since=_list_since_2,
            default=0.0,
        ),
        Setting("wall_map", FILE_NAME, since=3, affects="fusion"),
        *SHARED,
    ],
)
CALIBRATION = Schema(
    None,
    [
        Setting("gains_re", _GAINS, since=1, default=MISSING),
        Setting("gains_im", _GAINS, since=1, default=MISSING),
        Setting(
            "covariance_m_rad",
            Values(list[list[float]], "a matrix of 4 x 4 or 8 x 8"),
            since=lambda rows: 1 if len(rows) == 4 else 2,
        ),
        Setting("delays_s", Values(list[float], "a list of times in seconds, one for each antenna"), since=2),
        Setting("echo_map", FILE_NAME, since=2),
        Setting("direction_bias", Values(sized(_BiasRow, 1, MAX_DIRECTIONS), _BIAS_ROWS), since=3),
        Setting("direction_bias_sigma", number("a standard deviation of a cosine, up to 1", 1e-9, 1), since=3),
        Setting("direction_bias_length", number("a difference of cosines, from 0.01 to 10", 0.01, 10), since=3),
    ],
)
WALL = Schema(
    None,
    [
        Setting("id", NAME, since=3),
        Setting("ends_m", Values(sized(Point, 2, 2), "its two ends in metres, such as [[0, 0], [32, 0]]"), since=3),
        Setting("height_m", Values(Metres | Point, "the height of its top in metres, or [bottom, top]"), since=3),
        Setting("level_m", Values(Metres, "the height of a floor or a ceiling in metres"), since=3),
        Setting("area_m", AREA, since=3),
        Setting(
            "corners_m",
            Values(sized(_Vector, 3, MAX_CORNERS), f"3 to {MAX_CORNERS} corners [x, y, z] in order round its edge"),
            since=3,
        ),
        Setting("position_sigma_m", standard_deviation(10, "metres"), since=3, default=STATED_POSITION_SIGMA),
        Setting(
            "rotation_sigma_deg", in_degrees(standard_deviation(10, "degrees")), since=3, default=STATED_ROTATION_SIGMA
        ),
    ],
)
FLOOR_PLAN = Schema(
    None,
    [
        Setting(
            "image",
            replace(FILE_NAME, expected='the name of a PNG or JPEG file beside the site file, such as "plan.png"'),
            since=3,
            default=MISSING,
        ),
        Setting(
            "corners_m",
            Values(sized(Point, 2, 2), "where its bottom left and top right corners lie, such as [[0, 0], [32, 20]]"),
            since=3,
            default=MISSING,
        ),
        Setting("rotation_deg", in_degrees(number("in degrees, counter-clockwise from +X")), since=3, default=0.0),
    ],
)
ORIGIN = Schema(Origin)
FUSION = Schema(None, [Setting("url", URL, since=1, affects="nothing")])
FILE = Schema(
    None,
    [
        Setting("version", Values(Annotated[Whole, Field(ge=1)], "a whole number from 1"), since=1, default=VERSION),
        Setting("site", Values(dict[str, Any], "a [site] table"), since=1, default=MISSING),
        Setting("origin", Values(dict[str, Any], "an [origin] table"), since=2),
        Setting("fusion", Values(dict[str, Any], "a [fusion] table"), since=1, default={}),
        Setting("floor_plan", Values(dict[str, Any], "a [floor_plan] table"), since=3),
        Setting("walls", Values(list[dict[str, Any]], "one [[walls]] table for each wall"), since=3, default=[]),
        Setting(
            "stations",
            Values(Annotated[list[dict[str, Any]], Field(min_length=1)], "one [[stations]] table for each station"),
            since=1,
            default=MISSING,
        ),
    ],
)

FILE_KEYS = ("combiner", "echo_map", "wall_map", "image")
"""The keys that name a file beside the site file."""


def group_of(key: str) -> list[str]:
    """The keys of [site] and [[stations]] that are in this key's group, or else the key alone."""
    settings = SITE.settings | STATION.settings
    if key not in settings or settings[key].group is None:
        return [key]
    return [other.key for other in settings.values() if other.group == settings[key].group]
