"""From a Site to the keys and values of its file. Keys at their defaults are left out."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.radio import grid_step
from nearfix.site.model import Site, Station
from nearfix.site.reading import BAND_KEYS, ELLIPSE_SHARE, band_offsets
from nearfix.site.side_files import station_files

Settings = dict[str, Any]

_VERSION_1 = {
    *("wavelength_m", "frequency_hz", "area_m", "user_height_m", "environment", "id", "position_m", "rotation_deg"),
    *("antennas", "url", "spacing_m", "phase_sign", "reverse_antennas", "position_sigma_m", "rotation_sigma_deg"),
    *("dead_antennas", "calibration", "gains_re", "gains_im", "covariance_m_rad"),
}


def document(site: Site) -> Settings:
    """The whole file, in the oldest version that can hold it. What all stations share stands under [site]."""
    shared, stations = site_settings(site), [station_settings(site, station) for station in site.stations]
    for keys in (("subcarrier_spacing_hz", *BAND_KEYS), ("timing_sigma_s",), ("squint",), ("plane_wave",)):
        if all(station.get(key) == stations[0].get(key) for station in stations for key in keys):
            shared |= {key: value for key, value in stations[0].items() if key in keys}
            stations = [{key: value for key, value in own.items() if key not in keys} for own in stations]
    origin = shared.pop("origin", None)
    calibrations = [station.get("calibration", {}) for station in stations]
    old = (
        all(table.keys() <= _VERSION_1 for table in (shared, *stations, *calibrations))
        and not (origin or site.height_range)
        and all(isinstance(station["antennas"], int) for station in stations)
        and all(len(table.get("covariance_m_rad", ())) <= 4 for table in calibrations)
    )
    fusion = {"url": site.fusion_url} if site.fusion_url else None
    version = 1 if old else 3 if any("measures" in station for station in stations) else 2
    return _given(version=version, site=shared, origin=origin, fusion=fusion, stations=stations)


def site_settings(site: Site) -> Settings:
    """The keys of [site] that no station has, and the table `origin`."""
    wavelengths = {station.array.wavelength for station in site.stations}
    if len(wavelengths) != 1:
        raise InputError(f"A site file holds one wavelength, but these stations have {len(wavelengths)}.")
    wavelength = wavelengths.pop()
    frequency = frequency_of(wavelength)
    by_frequency = SPEED_OF_LIGHT / frequency == wavelength and _digits(frequency) < _digits(wavelength)
    origin = site.origin and _given(
        latitude_deg=_degrees(site.origin.latitude),
        longitude_deg=_degrees(site.origin.longitude),
        altitude_m=site.origin.altitude,
        rotation_deg=_degrees(site.origin.rotation) or None,
    )
    return _given(
        **{"frequency_hz": frequency} if by_frequency else {"wavelength_m": wavelength},
        area_m=site.area,
        user_height_m=site.height_range or site.user_height,
        environment=site.environment,
        ok_error_m=_unless(0.5, site.ok_error),
        ok_ellipse_m=_unless(ELLIPSE_SHARE * site.ok_error, site.ok_ellipse),
        epoch_period_s=site.epoch_period,
        origin=origin,
    )


def station_settings(site: Site, station: Station) -> Settings:
    """The keys of one [[stations]] table, with its band, and the table `calibration`."""
    files = {key: name for key, (name, _) in station_files(station).items()}
    learnt, offset = station.calibration, complex(station.sample_offset)
    calibration = learnt and _given(
        gains_re=np.real(learnt.gains),
        gains_im=np.imag(learnt.gains),
        covariance_m_rad=learnt.covariance,
        delays_s=learnt.delays,
        echo_map=files.get("echo_map"),
    )
    return _given(
        id=station.id,
        **_geometry(station),
        url=station.url,
        combiner=files.get("combiner"),
        **_band(station.subcarriers),
        subcarrier_order=_unless("ascending", station.subcarrier_order),
        ignored_subcarriers=_runs(station.ignored_subcarriers),
        inverted_subcarriers=_runs(station.inverted_subcarriers),
        timing_sigma_s=station.timing_sigma,
        squint=_unless(True, station.squint),
        plane_wave=station.plane_wave or None,
        phase_sign=_unless(-1, station.phase_sign),
        reverse_antennas=station.reverse_antennas or None,
        antenna_order=_unless("rows_from_bottom", station.antenna_order),
        inverted_antennas=_runs(station.inverted_antennas),
        polarizations=_unless(1, station.polarizations),
        polarization=station.polarization or None,
        polarization_order=_unless("blocks", station.polarization_order),
        sample_offset=(offset.real, offset.imag) if offset else None,
        sample_form=_unless("cartesian", station.sample_form),
        position_sigma_m=station.position_sigma or None,
        rotation_sigma_deg=_degrees(station.rotation_sigma) or None,
        dead_antennas=station.dead_antennas or None,
        measures=station.measures,
        calibration=calibration,
    )


def frequency_of(wavelength: float) -> float:
    return _shortest(SPEED_OF_LIGHT / wavelength, lambda frequency: SPEED_OF_LIGHT / frequency == wavelength)


def _geometry(station: Station) -> Settings:
    array = station.array
    pose = {
        "position_m": station.position,
        "rotation_deg": _degrees(station.rotation),
        "tilt_deg": _degrees(station.tilt) or None,
        "roll_deg": _degrees(station.roll) or None,
    }
    if (positions := array.listed_positions) is not None:
        if station.position == tuple(positions.mean(axis=0)) and not (station.rotation or station.tilt or station.roll):
            return {"antenna_positions_m": positions}
        return pose | {"antenna_offsets_m": positions}
    if (lattice := array.lattice) is None:
        raise InputError(f"A site file cannot hold the {type(array).__name__} of station {station.id}.")
    spacing = _unless(array.wavelength / 2, lattice.spacing)
    if array.kind == "line":
        return pose | {"antennas": array.antennas, "spacing_m": spacing}
    row_spacing = _unless(lattice.spacing, lattice.row_spacing)
    return pose | {"antennas": array.grid_shape, "spacing_m": spacing, "row_spacing_m": row_spacing}


def _band(offsets: tuple[float, ...] | None) -> Settings:
    """A count, else indices, else the offsets themselves: the first that gives exactly these back."""
    if offsets is None:
        return {}
    values = np.array(offsets)
    forms: list[tuple[Any, float]] = [(len(offsets), float(np.ptp(values)) / (len(offsets) - 1))]
    if step := grid_step(np.r_[values, 0.0]):
        forms.append((np.round(values / step).astype(int).tolist(), step))
    for subcarriers, rough in forms:
        indices = np.array(band_offsets(subcarriers, 1.0))
        spacing = _shortest(rough, lambda spacing: np.array_equal(indices * spacing, values))  # noqa: B023
        if spacing >= 1 and np.array_equal(indices * spacing, values):
            return {"subcarriers": subcarriers, "subcarrier_spacing_hz": spacing}
    return {"subcarrier_offsets_hz": offsets}


def _runs(numbers: Sequence[int]) -> list[int | list[int]] | None:
    """Rising numbers, with [first, last] for three or more in a row."""
    items: list[int | list[int]] = []
    for run in np.split(np.array(numbers, int), np.flatnonzero(np.diff(numbers) != 1) + 1):
        items += [[int(run[0]), int(run[-1])]] if len(run) > 2 else run.tolist()
    return items or None


def _given(**values: Any) -> Settings:
    """Those that are not None, in Python's own types."""
    return {
        key: value if isinstance(value, dict | list | str) else np.asarray(value).tolist()
        for key, value in values.items()
        if value is not None
    }


def _unless(default: object, value: Any) -> Any:
    return None if value == default else value


def _degrees(radians: float) -> float:
    return _shortest(math.degrees(radians), lambda degrees: math.radians(degrees) == radians)


def _shortest(value: float, exact: Callable[[float], bool]) -> float:
    """The number near `value` with the fewest digits that is `exact`."""
    neighbours = [math.nextafter(value, side) for side in (-math.inf, math.inf)]
    candidates = [*(float(f"{value:.{digits}e}") for digits in range(16)), value, *neighbours]
    return next((candidate for candidate in candidates if exact(candidate)), value)


def _digits(value: float) -> int:
    return len(np.format_float_scientific(value).partition("e")[0])
