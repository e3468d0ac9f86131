"""From a site file's tables to a Site."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import AntennaArray, Array, LinearArray, PlanarArray
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.geometry import frame
from nearfix.site import schemas
from nearfix.site.direction_map import DirectionMap
from nearfix.site.floor_plan import FloorPlan
from nearfix.site.model import Calibration, Origin, Site, Station
from nearfix.site.repairs import normal_key
from nearfix.site.settings import ELLIPSE_SHARE, VERSION
from nearfix.site.side_files import read_combiner, read_echo_map, read_image, read_wall_map
from nearfix.site.tables import Entries, Schema, Table
from nearfix.site.wall_tables import read_wall
from nearfix.support.text import quoted

_ANGLE_KEYS = ("rotation_deg", "tilt_deg", "zenith_deg", "roll_deg")
_VECTOR_KEYS = ("right_vector", "up_vector")
_HOMES = {
    "[site]": schemas.SITE,
    "[[stations]]": schemas.STATION,
    "[origin]": schemas.ORIGIN,
    "[[walls]]": schemas.WALL,
}
_MAX_SPACING = 100
"""In wavelengths. Beyond it the spacing is surely in the wrong unit."""


def read_site(document: Entries, folder: Path) -> Site:
    """`folder` holds the files that the site file names."""
    for key, version in document.items():  # first, because a newer file may hold keys unknown here
        if normal_key(key) == "version" and isinstance(version, int | float) and version > VERSION:
            raise InputError(f"the file is version {version}, and this nearfix reads {VERSION}. Upgrade nearfix.")
    file = _table(schemas.FILE, document, "the file")
    table = _table(schemas.SITE, file["site"], "[site]")
    table.check_exclusive(["subcarriers"], ["subcarrier_offsets_hz"])
    wavelength = _wavelength(table)
    low = float(np.min(table["user_height_m"]))
    high = float(np.max(table["user_height_m"]))
    height = low if low == high else None
    stations = [
        _station(_station_table(entries, number, table), wavelength, height, folder)
        for number, entries in enumerate(file["stations"], 1)
    ]
    if "subcarrier_spacing_hz" in table and not any(station.subcarriers for station in stations):
        table.required("subcarriers", ", which gives their spacing,")
    fields = table.fields()
    if "ok_ellipse_m" not in table:
        fields["ok_ellipse"] = ELLIPSE_SHARE * table["ok_error_m"]
    if "origin" in file:
        fields["origin"] = Origin(**_table(schemas.ORIGIN, file["origin"], "[origin]").fields())
    if "floor_plan" in file:
        plan = _table(schemas.FLOOR_PLAN, file["floor_plan"], "[floor_plan]")
        image = read_image(_beside(folder, plan["image"]))
        fields["floor_plan"] = FloorPlan(image=image, corners=plan["corners_m"], rotation=plan["rotation_deg"])
    site = Site(
        stations=tuple(stations),
        user_height=low,
        height_range=(low, high) if height is None else None,
        fusion_url=_table(schemas.FUSION, file["fusion"], "[fusion]")["url"],
        **fields,
    )
    walls = [
        read_wall(_table(schemas.WALL, entries, f"wall {number}"), number, site)
        for number, entries in enumerate(file["walls"], 1)
    ]
    if "wall_map" in table:
        walls += read_wall_map(_beside(folder, table["wall_map"]))
    return replace(site, walls=tuple(walls))


def band_offsets(subcarriers: int | Iterable[float], spacing: float) -> tuple[float, ...]:
    """In hertz from the carrier, for a count that is centred on it or for signed indices."""
    if isinstance(subcarriers, int):
        subcarriers = np.arange(subcarriers) - (subcarriers - 1) / 2
    return tuple(float(index) * spacing for index in subcarriers)


def _table(schema: Schema, entries: Entries, where: str) -> Table:
    return Table(schema, entries, where, _HOMES)


def _wavelength(site: Table) -> float:
    site.check_exclusive(["wavelength_m"], ["frequency_hz"])
    if "frequency_hz" in site:
        return SPEED_OF_LIGHT / float(site["frequency_hz"])
    if "wavelength_m" not in site:
        raise InputError("[site] has neither wavelength_m nor frequency_hz. Add one.")
    return float(site["wavelength_m"])


def _station_table(entries: Entries, number: int, site: Table) -> Table:
    """A station's own keys, and those that it takes from [site]."""
    name = next((value for key, value in entries.items() if normal_key(key) == "id"), None)
    table = _table(schemas.STATION, entries, f"station {quoted(name) if isinstance(name, str) and name else number}")
    table.check_exclusive(["subcarriers"], ["subcarrier_offsets_hz"])
    if "subcarrier_spacing_hz" in table and "subcarriers" not in site:
        table.required("subcarriers", ", which gives their spacing,")
    has_own_band = "subcarriers" in table or "subcarrier_offsets_hz" in table
    for declared in schemas.SHARED:
        if has_own_band and declared.group == "band" and declared.key != "subcarrier_spacing_hz":
            continue
        if declared.key in site:
            table.given.setdefault(declared.key, site[declared.key])
    return table


def _station(table: Table, wavelength: float, height: float | None, folder: Path) -> Station:
    array, (x, y, z) = _array(table, wavelength, height)
    is_unturned = array.antennas == 1 and not any(key in table for key in (*_ANGLE_KEYS, *_VECTOR_KEYS))
    rotation, tilt, roll = (0.0, 0.0, 0.0) if "antenna_positions_m" in table or is_unturned else _angles(table)
    return Station(
        array=array,
        position=(x, y, z),
        rotation=rotation,
        tilt=tilt,
        roll=roll,
        calibration=_calibration(table, folder) if "calibration" in table else None,
        subcarriers=_band(table),
        combiner=read_combiner(_beside(folder, table["combiner"])) if "combiner" in table else None,
        **table.fields(),
    )


def _array(table: Table, wavelength: float, height: float | None) -> tuple[Array, list[float]]:
    """The array, and where its centre is."""
    where = table.where

    def with_height(place: list[float], key: str) -> list[float]:
        if len(place) == 3:
            return place
        if height is None:
            raise InputError(f"in {where}, {key} has no height, which it needs when user_height_m is a range. Add it.")
        return [*place, height + 0.0]

    regular = ("antennas", "spacing_m", "row_spacing_m")
    posed = ("position_m", *_ANGLE_KEYS, *_VECTOR_KEYS, "antenna_offsets_m")
    table.check_exclusive(["antenna_positions_m"], regular + posed)
    table.check_exclusive(["antenna_offsets_m"], regular)
    if table["antenna_positions_m"]:
        if len(set(map(len, table["antenna_positions_m"]))) > 1:
            raise InputError(f"in {where}, antenna_positions_m gives a height for some antennas only. Give it for all.")
        positions = [with_height(place, "antenna_positions_m") for place in table["antenna_positions_m"]]
        array = _made(AntennaArray, where, positions, wavelength)
        return array, np.mean(positions, axis=0).tolist()
    position = with_height(table.required("position_m"), "position_m")
    if table["antenna_offsets_m"]:
        return _made(AntennaArray, where, table["antenna_offsets_m"], wavelength), position
    antennas = table.required("antennas")
    for key in regular[1:]:
        if (spacing := table[key]) and not 1 / _MAX_SPACING <= spacing / wavelength <= _MAX_SPACING:
            meant = ""
            if 0.1 <= spacing <= 10:
                meant = f" If it is in wavelengths, write {key} = {spacing * wavelength:.6g}."
            raise InputError(
                f"in {where}, {key} is {spacing}, which is {spacing / wavelength:.3g} wavelengths. "
                f"Give the spacing and the wavelength in metres.{meant}"
            )
    if antennas == [1, 1]:
        antennas = 1
    if isinstance(antennas, list):
        if antennas[1] == 1:
            raise InputError(f"in {where}, antennas is one column. Give a number, with roll_deg = 90 to stand it up.")
        return _made(PlanarArray, where, *antennas, wavelength, table["spacing_m"], table["row_spacing_m"]), position
    if table["row_spacing_m"]:
        raise InputError(f"{where} has row_spacing_m, which needs a panel: antennas = [rows, columns].")
    return LinearArray(antennas, wavelength, table["spacing_m"]), position


def _made(kind: type[Array], where: str, *arguments: Any) -> Array:
    try:
        return kind(*arguments)
    except InputError as error:
        raise InputError(f"in {where}: {error}") from None


def _angles(table: Table) -> tuple[float, float, float]:
    """(rotation, tilt, roll) in radians."""
    table.check_exclusive(_ANGLE_KEYS, _VECTOR_KEYS)
    table.check_exclusive(["tilt_deg"], ["zenith_deg"])
    if table["right_vector"] is None:
        if "up_vector" in table:
            table.required("right_vector")
        tilt = table["tilt_deg"] + (table["zenith_deg"] - 90)
        return math.radians(table.required("rotation_deg")), math.radians(tilt), math.radians(table["roll_deg"])
    right = np.array(table["right_vector"])
    up = np.array(table.required("up_vector"))
    if not abs(right @ up) < 0.1 * np.linalg.norm(right) * np.linalg.norm(up):
        raise InputError(f"in {table.where}, right_vector and up_vector must be two directions at a right angle.")
    ahead = np.cross(up, right)
    level = math.hypot(ahead[0], ahead[1])
    turned = (-ahead[0], ahead[1]) if level > 1e-9 * abs(ahead[2]) else (right[1], right[0])  # else it faces up or down
    rotation = math.atan2(*turned)
    tilt = math.atan2(-ahead[2], level)
    axis, _, top = frame(rotation, tilt)
    return rotation + 0.0, tilt + 0.0, round(math.atan2(right @ top, right @ axis), 15) + 0.0


def _band(table: Table) -> tuple[float, ...] | None:
    if table["subcarrier_offsets_hz"]:
        return tuple(table["subcarrier_offsets_hz"])
    if table["subcarriers"] is None or table["subcarriers"] == 1:
        return None
    return band_offsets(table["subcarriers"], table.required("subcarrier_spacing_hz"))


def _calibration(station: Table, folder: Path) -> Calibration:
    where = f"the calibration of {station.where}"
    table = _table(schemas.CALIBRATION, station["calibration"], where)
    rows = table["covariance_m_rad"]
    if len(table["gains_re"]) != len(table["gains_im"]) or any(len(row) != len(rows or ()) for row in rows or ()):
        raise InputError(f"in {where}, a list lacks some of its numbers. Run `nearfix calibrate` again.")
    return Calibration(
        np.array(table["gains_re"]) + 1j * np.array(table["gains_im"]),
        None if rows is None else np.array(rows),
        None if table["delays_s"] is None else np.array(table["delays_s"]),
        None if table["echo_map"] is None else read_echo_map(_beside(folder, table["echo_map"])),
        _direction_map(table),
    )


def _direction_map(calibration: Table) -> DirectionMap | None:
    if calibration["direction_bias"] is None:
        return None
    rows = np.array(calibration["direction_bias"])
    sigma = calibration.required("direction_bias_sigma")
    length = calibration.required("direction_bias_length")
    try:
        return DirectionMap(rows[:, :2], rows[:, 2:4], rows[:, 4], sigma, length)
    except InputError as error:
        raise InputError(f"in {calibration.where}, {error}") from None


def _beside(folder: Path, name: str) -> Path:
    return folder / name.strip().replace("\\", "/")
