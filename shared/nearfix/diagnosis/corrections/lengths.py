"""A station or a site with its lengths changed."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nearfix.diagnosis.evidence import with_stations
from nearfix.model.arrays import AntennaArray, Array, LinearArray, PlanarArray
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

UNITS = {
    "millimetres": 1e-3,
    "centimetres": 0.01,
    "decimetres": 0.1,
    "inches": 0.0254,
    "feet": 0.3048,
    "kilometres": 1e3,
}
"""In metres."""
_DIGITS = 9  # so that 3 feet are 0.9144 m


def follows_carrier(array: Array) -> bool:
    """Whether the spacing was left at half a wavelength."""
    return array.lattice is not None and math.isclose(array.lattice.spacing, array.wavelength / 2)


def resized(station: Station, wavelength: float = 1.0, along: float = 1.0, up: float = 1.0) -> Station:
    """The station with its wavelength and its spacings times these factors. Listed antennas stay where they are."""
    array = station.array.with_wavelength(wavelength * station.array.wavelength)
    if (lattice := array.lattice) and array.kind == "line":
        array = LinearArray(array.antennas, array.wavelength, along * lattice.spacing)
    elif lattice:
        spacings = along * lattice.spacing, up * lattice.row_spacing
        array = PlanarArray(lattice.rows, lattice.columns, array.wavelength, *spacings)
    return replace(station, array=array)


def has_pose(station: Station) -> bool:
    """Whether the file gives it one, and not the places of its antennas in the site."""
    listed = station.array.listed_positions
    return listed is None or station.position != tuple(listed.mean(axis=0))


def placed(station: Station, move: Callable[[FloatArray], FloatArray]) -> Station:
    """The station after `move` has changed the points, shape (..., 3), that the file gives in the site's frame."""
    array, position = station.array, move(np.array(station.position)).round(_DIGITS)
    if array.listed_positions is not None and not has_pose(station):
        array = AntennaArray(move(array.listed_positions).round(_DIGITS), array.wavelength)
        position = array.centre
    x, y, z = position.tolist()
    return replace(station, array=array, position=(x, y, z))


def rescaled(site: Site, metres: float, is_whole: bool) -> Site:
    """The site with its stations' positions multiplied, and if `is_whole` its area and the users' height too."""

    def pair(values: tuple[float, float]) -> tuple[float, float]:
        return round(values[0] * metres, _DIGITS), round(values[1] * metres, _DIGITS)

    def change(station: Station) -> Station:
        has_no_height = station.position[2] == site.user_height and not is_whole
        return placed(station, lambda points: points * [metres, metres, 1 if has_no_height else metres])

    moved = with_stations(site, change)
    if not is_whole:
        return moved
    return replace(
        moved,
        area=site.area and (pair(site.area[0]), pair(site.area[1])),
        user_height=round(site.user_height * metres, _DIGITS),
        height_range=site.height_range and pair(site.height_range),
    )
