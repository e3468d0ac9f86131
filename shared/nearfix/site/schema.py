"""The keys of a site file and what each may hold. A field's description completes "it must be …" in messages."""

import json
import re
from typing import Annotated, Any, Literal, TypeVar, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nearfix.errors import InputError
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.site.limits import MAX_ANTENNAS, MAX_SUBCARRIERS
from nearfix.site.orders import AntennaOrder, Measures, PolarizationOrder, SampleForm, SubcarrierOrder
from nearfix.support.text import UNDECODABLE, listing, nearest, plain, printable, quoted

VERSION = 3


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _word(value: Any) -> Any:
    return normal_key(value).replace("center", "centre") if isinstance(value, str) else value


def _panel(value: Any) -> Any:
    """Rows and columns typed as "4x8"."""
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*[xX×]\s*([0-9]{1,9})\s*", value) if isinstance(value, str) else None
    return [int(match[1]), int(match[2])] if match else value


def _runs(value: Any) -> Any:
    """Each [first, last] in a list as the numbers from one to the other."""
    if not isinstance(value, list):
        return value
    numbers: list[Any] = []
    for item in map(_whole, value):
        if isinstance(item, list):
            first, last = map(_whole, item)
            if type(first) is not int or type(last) is not int or not 0 <= last - first <= MAX_ANTENNAS - len(numbers):
                raise ValueError
            numbers += range(first, last + 1)
        else:
            numbers.append(item)
    return numbers


def _either(choices: Any) -> str:
    return listing((f'"{choice}"' for choice in get_args(choices)), "or")


def _name(value: Any) -> Any:
    if isinstance(value, str) and not value.isprintable():
        raise ValueError
    return value.strip() if isinstance(value, str) else str(value) if type(value) is int else value


def _url(value: str) -> str:
    parts = urlsplit(value := value.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not value.isprintable():
        raise ValueError
    if set(value) & set(" ?#") or parts.username is not None:
        raise ValueError
    return parts.geturl().rstrip("/")


def _sign(value: Any) -> Any:
    return None if isinstance(value, bool) else _whole(value)


Whole = Annotated[int, BeforeValidator(_whole)]
Metres = Annotated[float, Field(ge=-1e9, le=1e9)]
Point = Annotated[list[Metres], Field(min_length=2, max_length=2)]
Place = Annotated[list[Metres], Field(min_length=2, max_length=3)]
Vector = Annotated[list[Metres], Field(min_length=3, max_length=3)]
Numbers = Annotated[list[Whole], BeforeValidator(_runs)]
Count = Annotated[Whole, Field(ge=1, le=MAX_ANTENNAS)]
Band = Annotated[list[Annotated[float, Field(ge=-1e15, le=1e15)]], Field(min_length=2, max_length=MAX_SUBCARRIERS)]
Url = Annotated[str, AfterValidator(_url)]
_NUMBERS = "a list of %s numbers counted from 0, with [first, last] for a run, such as [[0, 5], 17]"
_POSITIONS = f"a list of {MIN_ANTENNAS} to {MAX_ANTENNAS} positions [x, y, z] in metres"
_TEXT = ("id", "url", "environment", "combiner", "echo_map")
_URL = 'an address such as "http://127.0.0.1:8001", with no password or query'


class Table(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class FileTable(Table):
    version: Whole = Field(VERSION, ge=1, description="a whole number from 1")
    site: dict[str, Any] = Field(description="a [site] table")
    fusion: dict[str, Any] = Field({}, description="a [fusion] table")
    origin: dict[str, Any] | None = Field(None, description="an [origin] table")
    stations: list[dict[str, Any]] = Field(min_length=1, description="one [[stations]] table for each station")


class RadioTable(Table):
    """Keys that hold for every station under [site], or for one under [[stations]]."""

    subcarriers: Annotated[Whole, Field(ge=1, le=MAX_SUBCARRIERS)] | Band | None = Field(
        None,
        description=f"a count up to {MAX_SUBCARRIERS}, or a list of signed indices, such as [-2, -1, 1, 2]",
    )
    subcarrier_spacing_hz: float | None = Field(None, ge=1, le=1e15, description="in hertz, such as 120e3 for 120 kHz")
    subcarrier_offsets_hz: Band | None = Field(
        None, description=f"a list of 2 to {MAX_SUBCARRIERS} offsets from the carrier in hertz"
    )
    subcarrier_order: Annotated[SubcarrierOrder, BeforeValidator(_word)] = Field(
        "ascending", description=_either(SubcarrierOrder)
    )
    ignored_subcarriers: Numbers = Field([], description=_NUMBERS % "subcarrier")
    inverted_subcarriers: Numbers = Field([], description=_NUMBERS % "subcarrier")
    timing_sigma_s: Annotated[float, Field(ge=0, le=1)] | Annotated[Literal["none"], BeforeValidator(_word)] = Field(
        "none", description='a standard deviation in seconds, such as 1e-9, or "none" if it is not synchronised'
    )
    squint: bool = Field(True, description="true or false")
    plane_wave: bool = Field(False, description="true or false")


class SiteTable(RadioTable):
    wavelength_m: float | None = Field(None, ge=1e-9, le=300, description="a length in metres, such as 0.003")
    frequency_hz: float | None = Field(None, ge=1e6, le=1e17, description="in hertz, such as 28e9 for 28 GHz")
    area_m: list[Point] | None = Field(
        None, min_length=2, max_length=2, description="two opposite corners in metres, such as [[0, 0], [50, 50]]"
    )
    user_height_m: Metres | Point = Field(0.0, description="a height in metres, or [lowest, highest]")
    environment: Annotated[Literal["open", "reflective"], BeforeValidator(_word)] = Field(
        "reflective", description='"open" or "reflective"'
    )
    ok_error_m: float = Field(0.5, gt=0, le=1e6, description="a positive length in metres")
    ok_ellipse_m: float | None = Field(None, gt=0, le=1e6, description="a positive length in metres")
    epoch_period_s: float | None = Field(None, gt=0, le=1e9, description="a positive time in seconds, such as 0.1")


class OriginTable(Table):
    latitude_deg: float = Field(ge=-90, le=90, description="in degrees north, from -90 to 90")
    longitude_deg: float = Field(ge=-180, le=360, description="in degrees east, from -180 to 180")
    altitude_m: float = Field(0.0, ge=-1e5, le=1e8, description="in metres above the WGS 84 ellipsoid")
    rotation_deg: float = Field(0.0, description="the angle of +X in degrees, counter-clockwise from east")


class FusionTable(Table):
    url: Url | None = Field(None, description=_URL)


class StationTable(RadioTable):
    id: Annotated[str, BeforeValidator(_name)] = Field(
        min_length=1, max_length=64, description='a name of 1 to 64 printable characters, such as "bs1"'
    )
    position_m: Place | None = Field(None, description="[x, y] or [x, y, height] in metres, such as [0, 12.5]")
    rotation_deg: float | None = Field(None, description="an angle in degrees, counter-clockwise from +X")
    tilt_deg: float = Field(0.0, ge=-360, le=360, description="an angle in degrees, positive with the face down")
    zenith_deg: float = Field(90.0, ge=0, le=180, description="the face's angle from straight up, 0 to 180 degrees")
    roll_deg: float = Field(0.0, ge=-360, le=360, description="an angle in degrees, which lifts the axis's far end")
    right_vector: Vector | None = Field(None, description="the direction of the axis, such as [1, 0, 0]")
    up_vector: Vector | None = Field(None, description="the direction of the array's up, such as [0, 0, 1]")
    antennas: (
        Annotated[Count, Field(ge=MIN_ANTENNAS)]
        | Annotated[list[Count], Field(min_length=2, max_length=2), BeforeValidator(_panel)]
        | None
    ) = Field(None, description=f"a whole number from {MIN_ANTENNAS} to {MAX_ANTENNAS}, or a panel's [rows, columns]")
    antenna_positions_m: list[Place] | None = Field(
        None, min_length=MIN_ANTENNAS, max_length=MAX_ANTENNAS, description=_POSITIONS
    )
    antenna_offsets_m: list[Vector] | None = Field(
        None, min_length=MIN_ANTENNAS, max_length=MAX_ANTENNAS, description=_POSITIONS
    )
    url: Url | None = Field(None, description=_URL)
    spacing_m: Metres | None = Field(None, gt=0, description="a positive length in metres")
    row_spacing_m: Metres | None = Field(None, gt=0, description="a positive length in metres")
    combiner: str | None = Field(None, description='the name of a file beside the site file, such as "combiner.npy"')
    phase_sign: Annotated[Literal[-1, 1], BeforeValidator(_sign)] = Field(-1, description="-1 or 1")
    reverse_antennas: bool = Field(False, description="true or false")
    position_sigma_m: float = Field(0.0, ge=0, le=1e3, description="a standard deviation from 0 to 1000 metres")
    rotation_sigma_deg: float = Field(0.0, ge=0, le=180, description="a standard deviation from 0 to 180 degrees")
    dead_antennas: Numbers = Field([], description=_NUMBERS % "antenna")
    inverted_antennas: Numbers = Field([], description=_NUMBERS % "antenna")
    antenna_order: Annotated[AntennaOrder, BeforeValidator(_word)] | list[Whole] = Field(
        "rows_from_bottom", description=f"{_either(AntennaOrder)}, or a list of each recorded antenna's place"
    )
    polarizations: Whole = Field(1, ge=1, le=2, description="1 or 2")
    polarization: Whole = Field(0, ge=0, le=1, description="0 for the first or 1 for the second")
    polarization_order: Annotated[PolarizationOrder, BeforeValidator(_word)] = Field(
        "blocks", description=_either(PolarizationOrder)
    )
    sample_offset: list[float] = Field([0, 0], min_length=2, max_length=2, description="[real, imaginary]")
    sample_form: Annotated[SampleForm, BeforeValidator(_word)] = Field("cartesian", description=_either(SampleForm))
    measures: Annotated[Measures, BeforeValidator(_word)] | None = Field(None, description=_either(Measures))
    calibration: dict[str, Any] | None = Field(None, description="the table that `nearfix calibrate` writes")


class CalibrationTable(Table):
    gains_re: list[float] = Field(description="a list of finite numbers, one for each antenna")
    gains_im: list[float] = Field(description="a list of finite numbers, one for each antenna")
    covariance_m_rad: list[list[float]] | None = Field(None, description="a matrix of 4 x 4 or 8 x 8")
    delays_s: list[float] | None = Field(None, description="a list of times in seconds, one for each antenna")
    echo_map: str | None = Field(None, description="the name of the file that `nearfix calibrate` writes")


_HOMES: dict[str, type[Table]] = {"[site]": SiteTable, "[[stations]]": StationTable, "[origin]": OriginTable}
T = TypeVar("T", bound=Table)


def normal_key(key: str) -> str:
    return plain(key).strip().lower().replace("-", "_").replace(" ", "_").replace("polaris", "polariz")


def read_table(kind: type[T], raw: dict[str, Any], where: str) -> T:
    """Check one table, whatever the letter case of its keys. `where` names it in messages."""
    values: dict[str, Any] = {}
    for spelling, value in raw.items():
        key = normal_key(spelling)
        if key not in kind.model_fields:
            raise InputError(f"{where} has an unknown key {quoted(spelling)}. {_suggestion(kind, key)}")
        if key in values:
            raise InputError(f"{where} gives {key} twice, in different spellings. Keep one.")
        if isinstance(value, str) and UNDECODABLE in value:
            raise InputError(f"in {where}, {key} is in an unknown code page. Save the file as UTF-8.")
        values[key] = value if key in _TEXT else _unquoted(value)
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        expected = kind.model_fields[key].description
        if key not in values:
            raise absent(kind, key, where) from None
        found = "" if key == "url" and "@" in str(values[key]) else f" is {_shown(values[key])}, but it"
        raise InputError(f"in {where}, {key}{found} must be {expected}.") from None


def absent(kind: type[Table], key: str, where: str) -> InputError:
    return InputError(f"{where} has no {key}. Add it: {kind.model_fields[key].description}.")


def _unquoted(value: Any) -> Any:
    """A number or a truth value that was typed in quotes."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def _suggestion(kind: type[Table], key: str) -> str:
    for home, other in _HOMES.items():
        if key in other.model_fields:
            return f"It belongs under {home}."
    if guess := nearest(key, kind.model_fields):
        return f'Did you mean "{guess}"?'
    return f"The known keys are {listing(kind.model_fields)}."


def _shown(value: Any) -> str:
    text = printable(json.dumps(value, ensure_ascii=False, default=str))
    return text if len(text) <= 60 else text[:60] + "…"
