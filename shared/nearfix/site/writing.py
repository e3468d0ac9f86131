"""From a Site to the keys and values of its file. Keys at their defaults are left out."""

from collections.abc import Mapping

import numpy as np

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.radio import grid_step
from nearfix.site import schemas
from nearfix.site.model import Calibration, Site, Station
from nearfix.site.reading import band_offsets
from nearfix.site.settings import ELLIPSE_SHARE
from nearfix.site.side_files import room_files, station_files
from nearfix.site.tables import Entries, plain_entries
from nearfix.site.values import degrees, shortest
from nearfix.site.wall_tables import wall_settings


def document(site: Site) -> Entries:
    """The whole file, in the oldest version that can hold it. What all stations share stands under [site]."""
    shared = site_settings(site)
    origin = shared.pop("origin", None)
    stations = [station_settings(site, station) for station in site.stations]
    for declared in schemas.SHARED:
        group = schemas.group_of(declared.key)
        if all(station.get(key) == stations[0].get(key) for station in stations for key in group):
            shared |= {key: value for key, value in stations[0].items() if key in group}
            stations = [{key: value for key, value in own.items() if key not in group} for own in stations]
    fusion = {"url": site.fusion_url} if site.fusion_url else None
    room = {"floor_plan": _floor_plan(site), "walls": stated_walls(site) or None}
    version = max(
        schemas.FILE.version(plain_entries(room)),
        schemas.SITE.version(shared),
        schemas.ORIGIN.version(origin or {}),
        schemas.FUSION.version(fusion or {}),
        *(schemas.STATION.version(station) for station in stations),
        *(schemas.CALIBRATION.version(station.get("calibration", {})) for station in stations),
    )
    tables = {"site": shared, "origin": origin, "fusion": fusion, "stations": stations}
    return plain_entries({"version": version} | tables | room)


def stated_walls(site: Site) -> list[Entries]:
    """The [[walls]] tables."""
    return [wall_settings(wall) for wall in site.walls if not wall.is_learnt]


def site_settings(site: Site) -> Entries:
    """The keys of [site] that no station has, and the table `origin`."""
    entries = _carrier(site) | {"user_height_m": site.height_range or site.user_height} | schemas.SITE.entries(site)
    entries["ok_ellipse_m"] = _unless(ELLIPSE_SHARE * site.ok_error, site.ok_ellipse)
    if any(wall.is_learnt for wall in site.walls):
        entries["wall_map"], _ = room_files(site)["wall_map"]
    if site.origin is not None:
        entries["origin"] = schemas.ORIGIN.entries(site.origin)
    return plain_entries(entries)


def station_settings(site: Site, station: Station) -> Entries:
    """The keys of one [[stations]] table, with its band, and the table `calibration`."""
    files = {key: name for key, (name, _) in station_files(station).items()}
    entries = {"id": station.id, **_geometry(station), "combiner": files.get("combiner"), **_band(station.subcarriers)}
    entries |= schemas.STATION.entries(station)
    if station.calibration is not None:
        entries["calibration"] = _calibration(station.calibration, files)
    return plain_entries(entries)


def frequency_of(wavelength: float) -> float:
    return shortest(SPEED_OF_LIGHT / wavelength, lambda frequency: SPEED_OF_LIGHT / frequency == wavelength)


def _floor_plan(site: Site) -> Entries | None:
    if (plan := site.floor_plan) is None:
        return None
    name, _ = room_files(site)["image"]
    return plain_entries({"image": name, "corners_m": plan.corners, "rotation_deg": degrees(plan.rotation) or None})


def _carrier(site: Site) -> Entries:
    """The frequency or the wavelength, whichever has fewer digits."""
    wavelengths = {station.array.wavelength for station in site.stations}
    if len(wavelengths) != 1:
        raise InputError(f"A site file holds one wavelength, but these stations have {len(wavelengths)}.")
    wavelength = wavelengths.pop()
    frequency = frequency_of(wavelength)
    if SPEED_OF_LIGHT / frequency == wavelength and _digits(frequency) < _digits(wavelength):
        return {"frequency_hz": frequency}
    return {"wavelength_m": wavelength}


def _calibration(calibration: Calibration, files: Mapping[str, str]) -> Entries:
    entries: Entries = {
        "gains_re": np.real(calibration.gains),
        "gains_im": np.imag(calibration.gains),
        "covariance_m_rad": calibration.covariance,
        "delays_s": calibration.delays,
        "echo_map": files.get("echo_map"),
    }
    if (directions := calibration.direction_map) is not None:
        entries["direction_bias_sigma"] = directions.sigma
        entries["direction_bias_length"] = directions.length
        entries["direction_bias"] = np.column_stack([directions.cosines, directions.biases, directions.errors])
    return plain_entries(entries)


def _geometry(station: Station) -> Entries:
    array = station.array
    pose = {
        "position_m": station.position,
        "rotation_deg": degrees(station.rotation),
        "tilt_deg": degrees(station.tilt) or None,
        "roll_deg": degrees(station.roll) or None,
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


def _band(offsets: tuple[float, ...] | None) -> Entries:
    """A count, else indices, else the offsets themselves: the first that gives exactly these back."""
    if offsets is None:
        return {}
    values = np.array(offsets)
    forms: list[tuple[int | list[int], float]] = [(len(offsets), float(np.ptp(values)) / (len(offsets) - 1))]
    if step := grid_step(np.r_[values, 0.0]):
        forms.append((np.round(values / step).astype(int).tolist(), step))
    for subcarriers, rough in forms:
        indices = np.array(band_offsets(subcarriers, 1.0))
        spacing = shortest(rough, lambda spacing: np.array_equal(indices * spacing, values))  # noqa: B023
        if spacing >= 1 and np.array_equal(indices * spacing, values):
            return {"subcarriers": subcarriers, "subcarrier_spacing_hz": spacing}
    return {"subcarrier_offsets_hz": offsets}


def _unless(default: float, value: float) -> float | None:
    return None if value == default else value


def _digits(value: float) -> int:
    return len(np.format_float_scientific(value).partition("e")[0])
