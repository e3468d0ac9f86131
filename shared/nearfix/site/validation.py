"""What a station's and a site's settings must satisfy together, whether they come from a file or from Python.

What each setting must satisfy alone is in its declaration.
"""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import MIN_ANTENNAS, Array
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.floor_plan import FloorPlan
from nearfix.site.limits import MAX_ANTENNAS, MAX_HOP, MAX_SAMPLES, MAX_SUBCARRIERS
from nearfix.site.schemas import SITE, STATION
from nearfix.site.settings import Calibration, SiteSettings, StationSettings
from nearfix.site.values import check_choice, check_number, check_numbers
from nearfix.site.walls import checked_walls
from nearfix.support.text import quoted
from nearfix.types import FloatArray

_AGAIN = "Run `nearfix calibrate` again."


def check_station(station: StationSettings) -> None:
    """Raise InputError, or leave every sequence a tuple of plain numbers."""
    if not isinstance(station.array, Array):
        raise InputError(f"array is {station.array!r:.40}, not a LinearArray, PlanarArray or AntennaArray.")
    _set(station, position=check_numbers("position", station.position, 3, "(x, y, height) in metres"))
    for name in ("rotation", "tilt", "roll"):
        check_number(name, getattr(station, name), "an angle in radians")
    STATION.check_fields(station)
    _check_antennas(station)
    _check_band(station)
    _check_looks(station)
    if station.calibration is not None:
        _check_calibration(station.calibration, station.array.antennas)
    if station.measures is not None:
        _check_measures(station)
    if station.combiner is not None:
        _check_combiner(station)


def check_station_ids(ids: Iterable[str]) -> None:
    seen: set[str] = set()
    for station_id in ids:
        if station_id.casefold() in seen:
            raise InputError(f"two stations have the id {quoted(station_id)}. Give each its own, whatever the case.")
        seen.add(station_id.casefold())


def check_site(site: SiteSettings) -> None:
    SITE.check_fields(site)
    check_number("user_height", site.user_height, "a height in metres")
    if site.height_range is not None:
        low, high = sorted(check_numbers("height_range", site.height_range, 2, "(lowest, highest) in metres"))
        if low == high:
            raise InputError(f"height_range is ({low}, {high}). For a known height, give user_height alone.")
        _set(site, height_range=(low, high), user_height=(low + high) / 2)
    _set(site, walls=checked_walls(site.walls))
    if not isinstance(site.floor_plan, FloorPlan | None):
        raise InputError(f"floor_plan is {site.floor_plan!r:.40}, but it must be a FloorPlan or None.")
    if origin := site.origin:
        check_numbers("origin", (origin.latitude, origin.longitude, origin.altitude, origin.rotation), 4, "finite")
        if abs(origin.latitude) > math.pi / 2 or abs(origin.longitude) > 2 * math.pi:
            raise InputError(f"the origin is at ({origin.latitude}, {origin.longitude}), but it must be in radians.")


def _check_antennas(station: StationSettings) -> None:
    antennas = station.array.antennas
    if station.polarization != "both":
        check_choice("polarization", station.polarization, range(station.polarizations))
    elif station.polarizations == 1:
        raise InputError('polarization is "both", but the station records one. Add `polarizations = 2`.')
    if antennas * station.polarizations > MAX_ANTENNAS:
        raise InputError(f"there are {antennas * station.polarizations} antennas, but the limit is {MAX_ANTENNAS}.")
    _check_indices(station, "antennas", antennas)
    order = station.antenna_order
    if isinstance(order, str):
        if order != "rows_from_bottom" and station.array.kind != "panel":
            raise InputError(f'antenna_order is "{order}", which needs a panel of rows and columns.')
    elif sorted(order) != list(range(antennas)):
        raise InputError(f"antenna_order must hold each number from 0 to {antennas - 1} once.")


def _check_band(station: StationSettings) -> None:
    if station.subcarriers is None:
        for name, declared in STATION.fields.items():
            if declared.group == "band" and getattr(station, name) != declared.default:
                raise InputError("there is a setting for subcarriers, but no band. Add `subcarriers`.")
        return
    offsets = check_numbers("subcarriers", station.subcarriers, None, "offsets from the carrier in hertz")
    _set(station, subcarriers=offsets)
    count = len(offsets)
    rows = station.array.antennas * station.polarizations
    if count > MAX_SUBCARRIERS or rows * count > MAX_SAMPLES:
        raise InputError(
            f"a snapshot is {rows} antennas by {count} subcarriers, but the limits are {MAX_SUBCARRIERS} subcarriers "
            f"and {MAX_SAMPLES} samples. Keep every second subcarrier, or average neighbours."
        )
    _check_indices(station, "subcarriers", count)
    if count - len(station.ignored_subcarriers) < 2:
        raise InputError("a band needs two subcarriers that are not ignored. Give a single one as the carrier.")
    steps = np.diff(offsets)
    if station.subcarrier_order.startswith("dc") and np.ptp(steps) > 1e-6 * np.abs(steps).max():
        raise InputError(
            f'subcarrier_order is "{station.subcarrier_order}", which needs evenly spaced subcarriers. '
            "Leave it out, and list the subcarriers in the order in which they are recorded."
        )


def _check_looks(station: StationSettings) -> None:
    rows = station.array.antennas * station.polarizations
    if (samples := rows * len(station.subcarriers or [0]) * station.looks) > MAX_SAMPLES:
        raise InputError(
            f"a snapshot of {station.looks} looks has {samples} samples, but the limit is {MAX_SAMPLES}. "
            "Put fewer looks into each."
        )
    if station.look_carriers is not None:
        if station.looks == 1:
            raise InputError("there is look_carriers_hz, but only one look. Add `looks`, or give the site's carrier.")
        check_carriers("look_carriers_hz", np.array(station.look_carriers), station)


def check_carriers(name: str, carriers: FloatArray, station: StationSettings) -> None:
    """There must be one for each look, in the site's own band."""
    if carriers.shape != (station.looks,):
        found = " x ".join(map(str, carriers.shape))
        raise InputError(
            f"{name} has {found} values, but there must be one for each look, and looks is {station.looks}."
        )
    frequency = SPEED_OF_LIGHT / station.array.wavelength
    if len(far := carriers[~(np.abs(carriers - frequency) <= MAX_HOP * frequency)]):
        raise InputError(
            f"{name} has {far[0]:g}, but a look's carrier must be within {MAX_HOP:.0%} of the site's {frequency:g} Hz. "
            "Give the carrier itself in hertz, not an offset or a channel's number."
        )


def _check_indices(station: StationSettings, counted: Literal["antennas", "subcarriers"], count: int) -> None:
    """Each list of antennas, or each list of subcarriers, must name only those that the station has."""
    for name, declared in STATION.fields.items():
        if declared.values.counts != counted or isinstance(numbers := getattr(station, name), str):
            continue
        for number in numbers:
            if not 0 <= number < count:
                raise InputError(f"{name} has {number}, but the recorded {counted} are counted from 0 to {count - 1}.")


def _check_measures(station: StationSettings) -> None:
    if station.measures == "paths":
        if station.calibration is not None and station.calibration.echo_map is not None:
            raise InputError(
                'measures is "paths", but the calibration has an echo map, so it was learnt for places. '
                'Write measures = "places", or remove the calibration and run `nearfix calibrate` again.'
            )
    elif station.array.antennas < MIN_ANTENNAS:
        raise InputError(f'measures is "places", which needs {MIN_ANTENNAS} antennas. Remove measures.')
    elif not station.array.all_round:
        raise InputError(
            'measures is "places", but a line or a panel measures paths. '
            "Remove measures, or list the antennas in antenna_positions_m."
        )
    elif station.plane_wave:
        raise InputError('measures is "places", but a plane wave carries no position. Remove measures or plane_wave.')


def _check_combiner(station: StationSettings) -> None:
    try:
        combiner = np.asarray(station.combiner, np.complex128)
    except (TypeError, ValueError):
        raise InputError("the combiner must be a matrix of complex numbers, outputs by antennas.") from None
    antennas = station.array.antennas
    if combiner.ndim != 2 or combiner.shape[1] != antennas:
        turned = " Transpose it." if combiner.shape[:1] == (antennas,) else ""
        found = " x ".join(map(str, combiner.shape))
        raise InputError(f"the combiner is {found}, but it must be outputs by {antennas} antennas.{turned}")
    _set(station, combiner=combiner)
    if station.polarizations > 1:
        raise InputError("there is a combiner and two polarizations. Record the outputs of one polarization.")
    moved = station.reverse_antennas or station.antenna_order != "rows_from_bottom" or station.inverted_antennas
    if len(combiner) == antennas and moved:
        raise InputError("the combiner is square. Put the antennas' order and signs into its columns instead.")


def _check_calibration(calibration: Calibration, antennas: int) -> None:
    for name, values in (("gains", calibration.gains), ("delays", calibration.delays)):
        if values is not None and (np.shape(values) != (antennas,) or not np.isfinite(values).all()):
            raise InputError(
                f"the calibration's {name} are {np.isfinite(values).sum()} numbers, but the station has {antennas} "
                f"antennas. {_AGAIN}"
            )
    if calibration.echo_map is not None and calibration.echo_map.antennas != antennas:
        raise InputError(f"the echo map is for {calibration.echo_map.antennas} antennas, not {antennas}. {_AGAIN}")
    if (covariance := calibration.covariance) is not None:
        if np.shape(covariance) not in ((4, 4), (8, 8)) or not np.isfinite(covariance).all():
            raise InputError(f"the calibration's covariance must be a finite matrix of 4 x 4 or 8 x 8. {_AGAIN}")
        unit = covariance / (np.abs(covariance).max() or 1.0)
        if np.abs(unit - unit.T).max() > 1e-6 or np.linalg.eigvalsh(unit)[0] < -1e-6:
            raise InputError("the calibration's covariance must be symmetric and positive semi-definite.")


def _set(target: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(target, name, value)
