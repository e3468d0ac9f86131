"""All about a site that affects a result, in a form that can be hashed, sent and compared."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.site.schemas import FILE_KEYS, SITE, STATION
from nearfix.site.tables import Entries
from nearfix.site.writing import site_settings, stated_walls, station_settings
from nearfix.support.text import printable

_LONGEST = 80
"""Characters in a value. A longer one is given by its hash."""


def describe_station(site: Site, station: Station) -> dict[str, Any]:
    """By the site file's keys, what this station's estimates and their use depend on. Defaults are left out."""
    shared = _shared(site)
    shared.pop("origin", None)
    shared = {key: value for key, value in shared.items() if SITE.settings[key].affects == "estimates"}
    return _flat(shared | _own(site, station, ("estimates",)))


def describe_site(site: Site) -> dict[str, Any]:
    """The same for all stations, whose keys start with their id: "bs1.position_m"."""
    stations = {station.id: _own(site, station, ("estimates", "fusion")) for station in site.stations}
    walls = {"walls": stated} if (stated := stated_walls(site)) else {}
    return _flat(_shared(site) | {"stations": sorted(stations)} | walls) | _flat(stations)


def fingerprint(description: Mapping[str, Any]) -> str:
    return _digest(json.dumps(description, sort_keys=True))


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """A phrase for each key that differs: "tilt_deg is 15, not 10" where `first` has 15."""
    phrases = []
    for key in dict.fromkeys([*first, *second]):
        one, other = (json.dumps(side[key]) if key in side else "the default" for side in (first, second))
        if first.get(key) != second.get(key):
            phrases.append(printable(f"{key} differs" if "sha256:" in one + other else f"{key} is {one}, not {other}"))
    return phrases


def _shared(site: Site) -> Entries:
    settings = site_settings(site)
    wavelength = settings.pop("wavelength_m", None)
    return {"frequency_hz": SPEED_OF_LIGHT / wavelength} | settings if wavelength else settings


def _own(site: Site, station: Station, affecting: tuple[str, ...]) -> Entries:
    settings = station_settings(site, station)
    settings = {key: value for key, value in settings.items() if STATION.settings[key].affects in affecting}
    if "rotation_deg" in settings:
        settings["rotation_deg"] %= 360
    return settings


def _flat(settings: Entries, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            text = json.dumps(value := _rounded(value))
            bulky = len(text) > _LONGEST or key.endswith(FILE_KEYS)
            flat[prefix + key] = f"sha256:{_digest(text)}" if bulky else value
    return flat


def _rounded(value: Any) -> Any:
    """To 13 digits, so that the last bits of a conversion make no difference, and 5.0 is 5."""
    if isinstance(value, list):
        return list(map(_rounded, value))
    if isinstance(value, float):
        value = float(f"{value:.13g}")
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
