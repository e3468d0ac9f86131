"""The pictures of a stored snapshot, by the site with which it was estimated."""

import math
from typing import Any

import numpy as np

from nearfix.messages.replies import DelayProfile, PowerMap
from nearfix.messages.snapshots import Snapshot
from nearfix.model.coordinates import DELAY
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.types import FloatArray
from nearfix_services.common.errors import ApiError
from nearfix_services.station.service import StationService
from nearfix_services.station.store import Entry

_FLOOR = 1e-6
_MAX_MAP_TERMS = 2**25
"""Cells times antennas in one power map."""
_MOST_DELAYS = 2048


def power_map(service: StationService, user: str, epoch: int, columns: int, rows: int) -> PowerMap:
    entry = find_entry(service, user, epoch)
    number = entry.site or service.sites.current
    receiver, samples = service.sites.receiver(number, "default"), entry.snapshot.samples
    require_same_radio(receiver, entry.snapshot)
    array = receiver.station.array
    if columns * rows * array.antennas > _MAX_MAP_TERMS:
        raise ApiError(422, "That map is too fine for an array of this size. Ask for fewer columns or rows.")
    angles = _centres(0, 180, columns)
    axes: dict[str, Any]
    if receiver.measures_position:
        site = service.sites.site(number)
        low, high = _floor(site, receiver)
        xs, ys = _centres(low[0], high[0], columns), _centres(low[1], high[1], rows)
        axes = {"kind": "floor", "x_m": xs.tolist(), "y_m": ys.tolist(), "height_m": site.user_height}
        power = receiver.place_map(samples, xs, ys, carriers=entry.snapshot.carriers)
    elif array.dimensions > 1:
        elevations = _centres(-90, 90, rows)
        axes = {"kind": "directions", "angles_deg": angles.tolist(), "elevations_deg": elevations.tolist()}
        up, along = np.sin(np.radians(elevations)), np.cos(np.radians(angles))
        power = receiver.direction_map(samples, np.outer(np.sqrt(1 - up * up), along), up)
    else:  # from 1.2 apertures to the Rayleigh distance, beyond which all ranges look alike
        ranges = np.geomspace(1.2 * array.aperture, max(array.rayleigh_distance, 4 * array.aperture), rows)
        axes = {"angles_deg": angles.tolist(), "ranges_m": ranges.tolist()}
        power = receiver.power_map(samples, np.cos(np.radians(angles)), 1 / ranges)
    profile = _delay_profile(receiver, samples)
    return PowerMap(user=user, epoch=epoch, **axes, power_db=_decibels(power), delay_profile=profile)


def _delay_profile(receiver: Receiver, samples: Any) -> DelayProfile | None:
    """Subcarriers on no grid have no period. They are drawn over that of as many evenly spaced ones."""
    radio = receiver.station.radio
    if DELAY not in radio.observes:
        return None
    cell = 1 / float(np.ptp(radio.offsets))
    span = float(radio.periods[DELAY]) if math.isfinite(radio.periods[DELAY]) else len(radio.offsets) * cell
    # A wide band has more cells than a picture can show. Each shown is the strongest of those that it covers.
    shown = min(math.ceil(2 * span / cell), _MOST_DELAYS)
    each = min(math.ceil(span / cell / shown), 16)
    power = receiver.delay_profile(samples, _centres(-span / 2, span / 2, shown * each)).reshape(shown, each)
    return DelayProfile(delays_s=_centres(-span / 2, span / 2, shown).tolist(), power_db=_decibels(power.max(axis=1)))


def _floor(site: Site, receiver: Receiver) -> FloatArray:
    """The corners of the site's area, or else of the antennas' extent."""
    antennas = receiver.station.antenna_positions[:, :2]
    return np.array(site.area or (antennas.min(axis=0), antennas.max(axis=0)))


def _centres(low: float, high: float, cells: int) -> FloatArray:
    return np.asarray(low + (np.arange(cells) + 0.5) * (high - low) / cells)


def _decibels(power: FloatArray) -> Any:
    return (10 * np.log10(np.maximum(power / (power.max() or 1), _FLOOR))).round(1).tolist()


def find_entry(service: StationService, user: str, epoch: int) -> Entry:
    entry = service.store.find(user, service.history.own_epoch(user, epoch))
    if entry is None:
        raise ApiError(404, f'This station has no snapshot of "{user}" at epoch {epoch}.')
    return entry


def require_same_radio(receiver: Receiver, snapshot: Snapshot) -> None:
    if (shape := snapshot.samples.shape) != receiver.station.snapshot_shape:
        raise ApiError(409, f"That snapshot has the shape {shape}: it was taken before the radio was changed.")
