"""From a site file's tables to a Site."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import AntennaArray, Array, LinearArray, PlanarArray
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.geometry import frame
from nearfix.site import schema
from nearfix.site.model import Calibration, Origin, Site, Station
from nearfix.site.schema import StationTable, absent, read_table
from nearfix.site.side_files import read_combiner, read_echo_map
from nearfix.support.text import quoted

ELLIPSE_SHARE = 0.7
"""Of ok_error_m, which is ok_ellipse_m unless that is given."""
BAND_KEYS = ("subcarriers", "subcarrier_offsets_hz", "subcarrier_order", "ignored_subcarriers", "inverted_subcarriers")
"""A station with subcarriers of its own takes none of these from [site]."""
ANGLE_KEYS = ("rotation_deg", "tilt_deg", "zenith_deg", "roll_deg")
VECTOR_KEYS = ("right_vector", "up_vector")
_MAX_SPACING = 100
"""In wavelengths. Beyond it the spacing is surely in the wrong unit."""


def read_site(document: dict[str, Any], folder: Path) -> Site:
    """`folder` holds the files that the site file names."""
    for key, version in document.items():  # first, because a newer file may hold keys unknown here
        if schema.normal_key(key) == "version" and isinstance(version, int | float) and version > schema.VERSION:
            raise InputError(
                f"the file is version {version}, and this nearfix reads {schema.VERSION}. Upgrade nearfix."
            )
    top = read_table(schema.FileTable, document, "the file")
    table = read_table(schema.SiteTable, top.site, "[site]")
    _exclusive(table, ["wavelength_m"], ["frequency_hz"], "[site]")
    _exclusive(table, ["subcarriers"], ["subcarrier_offsets_hz"], "[site]")
    wavelength = SPEED_OF_LIGHT / table.frequency_hz if table.frequency_hz else table.wavelength_m
    if wavelength is None:
        raise InputError("[site] has neither wavelength_m nor frequency_hz. Add one.")
    low, high = sorted(table.user_height_m) if isinstance(table.user_height_m, list) else [table.user_height_m] * 2
    height = low if low == high else None
    stations = [_station(raw, number, table, wavelength, height, folder) for number, raw in enumerate(top.stations, 1)]
    if table.subcarrier_spacing_hz and table.subcarriers is None and not any(s.subcarriers for s in stations):
        raise absent(schema.SiteTable, "subcarriers", "[site], which gives their spacing,")
    corners = table.area_m
    return Site(
        stations=tuple(stations),
        area=((corners[0][0], corners[0][1]), (corners[1][0], corners[1][1])) if corners else None,
        user_height=low,
        height_range=(low, high) if height is None else None,
        environment=table.environment,
        fusion_url=read_table(schema.FusionTable, top.fusion, "[fusion]").url,
        ok_error=table.ok_error_m,
        ok_ellipse=table.ok_ellipse_m or ELLIPSE_SHARE * table.ok_error_m,
        origin=None if top.origin is None else _origin(read_table(schema.OriginTable, top.origin, "[origin]")),
        epoch_period=table.epoch_period_s,
    )


def band_offsets(subcarriers: int | Iterable[float], spacing: float) -> tuple[float, ...]:
    """In hertz from the carrier, for a count that is centred on it or for signed indices."""
    if isinstance(subcarriers, int):
        subcarriers = np.arange(subcarriers) - (subcarriers - 1) / 2
    return tuple(float(index) * spacing for index in subcarriers)


def _origin(table: schema.OriginTable) -> Origin:
    latitude, longitude, rotation = map(math.radians, (table.latitude_deg, table.longitude_deg, table.rotation_deg))
    return Origin(latitude, longitude, table.altitude_m, rotation)


def _exclusive(table: schema.Table, these: Iterable[str], those: Iterable[str], where: str) -> None:
    first, second = ([key for key in keys if key in table.model_fields_set] for keys in (these, those))
    if first and second:
        raise InputError(f"{where} has both {first[0]} and {second[0]}. Keep one.")


def _station(
    raw: dict[str, Any], number: int, site: schema.SiteTable, wavelength: float, height: float | None, folder: Path
) -> Station:
    name = next((value for key, value in raw.items() if schema.normal_key(key) == "id"), None)
    where = f"station {quoted(name) if isinstance(name, str) and name else number}"
    table = read_table(StationTable, raw, where)
    _exclusive(table, ["subcarriers"], ["subcarrier_offsets_hz"], where)
    given = table.model_fields_set
    if table.subcarrier_spacing_hz and not (table.subcarriers or site.subcarriers):
        raise absent(StationTable, "subcarriers", f"{where}, which gives their spacing,")
    own = given | set(BAND_KEYS) if given & set(BAND_KEYS[:2]) else given
    table = table.model_copy(update={key: getattr(site, key) for key in schema.RadioTable.model_fields.keys() - own})
    array, (x, y, z) = _array(table, wavelength, height, where)
    rotation, tilt, roll = (0.0, 0.0, 0.0) if table.antenna_positions_m else _angles(table, where)
    return Station(
        id=table.id,
        array=array,
        position=(x, y, z),
        rotation=rotation,
        tilt=tilt,
        roll=roll,
        url=table.url,
        phase_sign=table.phase_sign,
        reverse_antennas=table.reverse_antennas,
        position_sigma=table.position_sigma_m,
        rotation_sigma=math.radians(table.rotation_sigma_deg),
        dead_antennas=tuple(table.dead_antennas),
        calibration=None if table.calibration is None else _calibration(table.calibration, where, folder),
        subcarriers=_band(table, where),
        combiner=None if table.combiner is None else read_combiner(_beside(folder, table.combiner)),
        timing_sigma=None if isinstance(table.timing_sigma_s, str) else table.timing_sigma_s,
        squint=table.squint,
        plane_wave=table.plane_wave,
        antenna_order=table.antenna_order if isinstance(table.antenna_order, str) else tuple(table.antenna_order),
        inverted_antennas=tuple(table.inverted_antennas),
        polarizations=table.polarizations,
        polarization=table.polarization,
        polarization_order=table.polarization_order,
        subcarrier_order=table.subcarrier_order,
        ignored_subcarriers=tuple(table.ignored_subcarriers),
        inverted_subcarriers=tuple(table.inverted_subcarriers),
        sample_offset=complex(*table.sample_offset),
        sample_form=table.sample_form,
        measures=table.measures,
    )


def _array(table: StationTable, wavelength: float, height: float | None, where: str) -> tuple[Array, list[float]]:
    """The array, and where its centre is."""

    def lifted(place: list[float], key: str) -> list[float]:
        if len(place) == 2 and height is None:
            raise InputError(f"in {where}, {key} has no height, which it needs when user_height_m is a range. Add it.")
        return [*place, height or 0.0][:3]

    regular = ("antennas", "spacing_m", "row_spacing_m")
    posed = ("position_m", *ANGLE_KEYS, *VECTOR_KEYS, "antenna_offsets_m")
    _exclusive(table, ["antenna_positions_m"], regular + posed, where)
    _exclusive(table, ["antenna_offsets_m"], regular, where)
    if table.antenna_positions_m:
        if len(set(map(len, table.antenna_positions_m))) > 1:
            raise InputError(f"in {where}, antenna_positions_m gives a height for some antennas only. Give it for all.")
        positions = [lifted(place, "antenna_positions_m") for place in table.antenna_positions_m]
        array = _made(AntennaArray, where, positions, wavelength)
        return array, np.mean(positions, axis=0).tolist()
    if table.position_m is None:
        raise absent(StationTable, "position_m", where)
    position = lifted(table.position_m, "position_m")
    if table.antenna_offsets_m:
        return _made(AntennaArray, where, table.antenna_offsets_m, wavelength), position
    if table.antennas is None:
        raise absent(StationTable, "antennas", where)
    for key in regular[1:]:
        if (spacing := getattr(table, key)) and not 1 / _MAX_SPACING <= spacing / wavelength <= _MAX_SPACING:
            meant = f" If it is in wavelengths, write {key} = {spacing * wavelength:.6g}." * (0.1 <= spacing <= 10)
            raise InputError(
                f"in {where}, {key} is {spacing}, which is {spacing / wavelength:.3g} wavelengths. "
                f"Give the spacing and the wavelength in metres.{meant}"
            )
    if isinstance(table.antennas, list):
        if table.antennas[1] == 1:
            raise InputError(f"in {where}, antennas is one column. Give a number, with roll_deg = 90 to stand it up.")
        return _made(PlanarArray, where, *table.antennas, wavelength, table.spacing_m, table.row_spacing_m), position
    if table.row_spacing_m:
        raise InputError(f"{where} has row_spacing_m, which needs a panel: antennas = [rows, columns].")
    return LinearArray(table.antennas, wavelength, table.spacing_m), position


def _made(kind: type[Array], where: str, *arguments: Any) -> Array:
    try:
        return kind(*arguments)
    except InputError as error:
        raise InputError(f"in {where}: {error}") from None


def _angles(table: StationTable, where: str) -> tuple[float, float, float]:
    """(rotation, tilt, roll) in radians."""
    _exclusive(table, ANGLE_KEYS, VECTOR_KEYS, where)
    _exclusive(table, ["tilt_deg"], ["zenith_deg"], where)
    if table.right_vector is None:
        if table.rotation_deg is None:
            raise absent(StationTable, "right_vector" if table.up_vector else "rotation_deg", where)
        tilt = table.tilt_deg + (table.zenith_deg - 90)
        return math.radians(table.rotation_deg), math.radians(tilt), math.radians(table.roll_deg)
    if table.up_vector is None:
        raise absent(StationTable, "up_vector", where)
    right, up = np.array(table.right_vector), np.array(table.up_vector)
    if not abs(right @ up) < 0.1 * np.linalg.norm(right) * np.linalg.norm(up):
        raise InputError(f"in {where}, right_vector and up_vector must be two directions at a right angle.")
    ahead = np.cross(up, right)
    level = math.hypot(ahead[0], ahead[1])
    turned = (-ahead[0], ahead[1]) if level > 1e-9 * abs(ahead[2]) else (right[1], right[0])  # else it faces up or down
    rotation, tilt = math.atan2(*turned), math.atan2(-ahead[2], level)
    axis, _, top = frame(rotation, tilt)
    return rotation + 0.0, tilt + 0.0, round(math.atan2(right @ top, right @ axis), 15) + 0.0


def _band(table: StationTable, where: str) -> tuple[float, ...] | None:
    if table.subcarrier_offsets_hz:
        return tuple(table.subcarrier_offsets_hz)
    if table.subcarriers is None or table.subcarriers == 1:
        return None
    if table.subcarrier_spacing_hz is None:
        raise absent(StationTable, "subcarrier_spacing_hz", where)
    return band_offsets(table.subcarriers, table.subcarrier_spacing_hz)


def _calibration(raw: dict[str, Any], station: str, folder: Path) -> Calibration:
    where = f"the calibration of {station}"
    table = read_table(schema.CalibrationTable, raw, where)
    rows = table.covariance_m_rad
    if len(table.gains_re) != len(table.gains_im) or any(len(row) != len(rows or ()) for row in rows or ()):
        raise InputError(f"in {where}, a list lacks some of its numbers. Run `nearfix calibrate` again.")
    return Calibration(
        np.array(table.gains_re) + 1j * np.array(table.gains_im),
        None if rows is None else np.array(rows),
        None if table.delays_s is None else np.array(table.delays_s),
        None if table.echo_map is None else read_echo_map(_beside(folder, table.echo_map)),
    )


def _beside(folder: Path, name: str) -> Path:
    return folder / name.strip().replace("\\", "/")
