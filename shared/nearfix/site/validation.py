"""What a Station and a Site must satisfy, whether they come from a file or from Python."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import MIN_ANTENNAS, Array
from nearfix.site.limits import MAX_ANTENNAS, MAX_SAMPLES, MAX_SUBCARRIERS
from nearfix.site.orders import AntennaOrder, Measures, PolarizationOrder, SampleForm, SubcarrierOrder
from nearfix.support.text import listing, quoted

if TYPE_CHECKING:
    from nearfix.site.model import Calibration, Site, Station

_AGAIN = "Run `nearfix calibrate` again."


def check_station(station: Station) -> None:
    """Raise InputError, or leave every sequence a tuple of plain numbers."""
    if not isinstance(station.id, str) or not station.id or not station.id.isprintable():
        raise InputError(f"A station's id is {station.id!r:.60}, but it must be printable text, such as 'bs1'.")
    try:
        if not isinstance(station.array, Array):
            raise InputError(f"array is {station.array!r:.40}, not a LinearArray, PlanarArray or AntennaArray.")
        _set(station, position=_numbers("position", station.position, 3, "(x, y, height) in metres"))
        for name in ("rotation", "tilt", "roll"):
            _number(name, getattr(station, name), "an angle in radians")
        for name in ("position_sigma", "rotation_sigma", "timing_sigma"):
            if name != "timing_sigma" or station.timing_sigma is not None:
                _number(name, getattr(station, name), "a standard deviation", least=0)
        _choice("phase_sign", station.phase_sign, (-1, 1))
        _choice("sample_form", station.sample_form, get_args(SampleForm))
        offset = complex(station.sample_offset)
        _numbers("sample_offset", (offset.real, offset.imag), 2, "a finite complex number")
        _check_antennas(station)
        _check_band(station)
        if station.calibration is not None:
            _check_calibration(station.calibration, station.array.antennas)
        if station.measures is not None:
            _check_measures(station)
        if (live := len(station.live_antennas)) < MIN_ANTENNAS:
            raise InputError(f"there are {live} antennas that are not dead, but a station needs {MIN_ANTENNAS}.")
        if station.combiner is not None:
            _check_combiner(station)
        if station.combiner is not None or station.subcarriers is not None:
            station.radio  # noqa: B018 - which checks them
    except InputError as error:
        cause = str(error)
        raise InputError(f"in station {quoted(station.id)}, {cause[:1].lower()}{cause[1:]}") from None


def check_site(site: Site, station_type: type[Station]) -> None:
    stations = tuple(site.stations) if isinstance(site.stations, Iterable) else ()
    if not stations or not all(isinstance(station, station_type) for station in stations):
        raise InputError("A site's stations must be a sequence of at least one Station.")
    _set(site, stations=stations)
    seen: set[str] = set()
    for station in stations:
        if station.id.casefold() in seen:
            raise InputError(f"two stations have the id {quoted(station.id)}. Give each its own, whatever the case.")
        seen.add(station.id.casefold())
    _choice("environment", site.environment, ("open", "reflective"))
    _number("user_height", site.user_height, "a height in metres")
    if site.area is not None:
        x0, y0, x1, y1 = _numbers("area", site.area, 4, "((x_min, y_min), (x_max, y_max)) in metres")
        if x0 == x1 or y0 == y1:
            raise InputError(f"the area is {[[x0, y0], [x1, y1]]}, which has no area. Give two opposite corners.")
        _set(site, area=((min(x0, x1), min(y0, y1)), (max(x0, x1), max(y0, y1))))
    if site.height_range is not None:
        low, high = sorted(_numbers("height_range", site.height_range, 2, "(lowest, highest) in metres"))
        if low == high:
            raise InputError(f"height_range is ({low}, {high}). For a known height, give user_height alone.")
        _set(site, height_range=(low, high), user_height=(low + high) / 2)
    for name in ("ok_error", "ok_ellipse", "epoch_period"):
        if name != "epoch_period" or site.epoch_period is not None:
            _number(name, getattr(site, name), "a positive number", least=math.ulp(0))
    if origin := site.origin:
        _numbers("origin", (origin.latitude, origin.longitude, origin.altitude, origin.rotation), 4, "finite")
        if abs(origin.latitude) > math.pi / 2 or abs(origin.longitude) > 2 * math.pi:
            raise InputError(f"the origin is at ({origin.latitude}, {origin.longitude}), but it must be in radians.")


def _check_antennas(station: Station) -> None:
    antennas = station.array.antennas
    _choice("polarizations", station.polarizations, (1, 2))
    _choice("polarization", station.polarization, range(station.polarizations))
    _choice("polarization_order", station.polarization_order, get_args(PolarizationOrder))
    if antennas * station.polarizations > MAX_ANTENNAS:
        raise InputError(f"there are {antennas * station.polarizations} antennas, but the limit is {MAX_ANTENNAS}.")
    for name in ("dead_antennas", "inverted_antennas"):
        _set(station, **{name: tuple(sorted(set(_places(name, getattr(station, name), antennas, "antennas"))))})
    if not isinstance(station.antenna_order, str):
        order = _places("antenna_order", station.antenna_order, antennas, "antennas")
        if len(order) != antennas or len(set(order)) != antennas:
            raise InputError(f"antenna_order must hold each number from 0 to {antennas - 1} once.")
        _set(station, antenna_order=order)
        return
    _choice("antenna_order", station.antenna_order, get_args(AntennaOrder))
    if station.antenna_order != "rows_from_bottom" and station.array.kind != "panel":
        raise InputError(f'antenna_order is "{station.antenna_order}", which needs a panel of rows and columns.')


def _check_band(station: Station) -> None:
    _choice("subcarrier_order", station.subcarrier_order, get_args(SubcarrierOrder))
    names = ("ignored_subcarriers", "inverted_subcarriers")
    if station.subcarriers is None:
        if station.subcarrier_order != "ascending" or any(len(getattr(station, name)) for name in names):
            raise InputError("there is a setting for subcarriers, but no band. Add `subcarriers`.")
        return
    offsets = _numbers("subcarriers", station.subcarriers, None, "offsets from the carrier in hertz")
    _set(station, subcarriers=offsets)
    count, rows = len(offsets), station.array.antennas * station.polarizations
    if count > MAX_SUBCARRIERS or rows * count > MAX_SAMPLES:
        raise InputError(
            f"a snapshot is {rows} antennas by {count} subcarriers, but the limits are {MAX_SUBCARRIERS} subcarriers "
            f"and {MAX_SAMPLES} samples. Keep every second subcarrier, or average neighbours."
        )
    for name in names:
        _set(station, **{name: tuple(sorted(set(_places(name, getattr(station, name), count, "subcarriers"))))})
    if count - len(station.ignored_subcarriers) < 2:
        raise InputError("a band needs two subcarriers that are not ignored. Give a single one as the carrier.")
    steps = np.diff(offsets)
    if station.subcarrier_order.startswith("dc") and np.ptp(steps) > 1e-6 * np.abs(steps).max():
        raise InputError(
            f'subcarrier_order is "{station.subcarrier_order}", which needs evenly spaced subcarriers. '
            "Leave it out, and list the subcarriers in the order in which they are recorded."
        )


def _check_measures(station: Station) -> None:
    _choice("measures", station.measures, get_args(Measures))
    if station.measures == "paths":
        if station.calibration is not None and station.calibration.echo_map is not None:
            raise InputError(
                'measures is "paths", but the calibration has an echo map, so it was learnt for places. '
                'Write measures = "places", or remove the calibration and run `nearfix calibrate` again.'
            )
    elif not station.array.all_round:
        raise InputError(
            'measures is "places", but a line or a panel measures paths. '
            "Remove measures, or list the antennas in antenna_positions_m."
        )
    elif station.plane_wave:
        raise InputError('measures is "places", but a plane wave carries no position. Remove measures or plane_wave.')


def _check_combiner(station: Station) -> None:
    try:
        combiner = np.asarray(station.combiner, np.complex128)
    except (TypeError, ValueError):
        raise InputError("the combiner must be a matrix of complex numbers, outputs by antennas.") from None
    antennas = station.array.antennas
    if combiner.ndim != 2 or combiner.shape[1] != antennas:
        turned = " Transpose it." * (combiner.shape[:1] == (antennas,))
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


def _number(name: str, value: Any, expected: str, least: float = -math.inf) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or float(value) < least:
        raise InputError(f"{name} is {value!r:.40}, but it must be {expected}.")


def _numbers(name: str, values: Any, count: int | None, expected: str) -> tuple[float, ...]:
    try:
        numbers = np.array(values, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if count not in (None, len(numbers)) or not np.isfinite(numbers).all():
        raise InputError(f"{name} is {values!r:.60}, but it must be {expected}.")
    return tuple(numbers.tolist())


def _places(name: str, values: Any, count: int, what: str) -> tuple[int, ...]:
    numbers = _numbers(name, values, None, "a list of whole numbers")
    for number in numbers:
        if not 0 <= number < count or number % 1:
            raise InputError(f"{name} has {number:g}, but the recorded {what} are counted from 0 to {count - 1}.")
    return tuple(map(int, numbers))


def _choice(name: str, value: Any, allowed: Iterable[Any]) -> None:
    if not isinstance(value, str | Real) or value not in allowed:
        raise InputError(f"{name} is {value!r:.40}, but it must be {listing(map(repr, allowed), 'or')}.")
