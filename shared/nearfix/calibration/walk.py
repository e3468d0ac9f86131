"""A walk: epochs at known positions, and one station's samples of them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfix.errors import InputError
from nearfix.estimation.places.area import measures_position
from nearfix.recordings.recording import block_shape, corner
from nearfix.site.conventions import model_gains, recorded_delays, recorded_gains, to_model
from nearfix.site.echo_map import MAX_POINTS
from nearfix.site.looks import strongest_look
from nearfix.site.model import Calibration, Site, Station, one_look
from nearfix.types import ComplexArray, FloatArray, IntArray

SAME_POINT = 0.05
"""Positions closer than this, in metres, count as one point of the walk."""
PATH_EPOCHS = 400
"""Gains and poses gain hardly any accuracy from more epochs than this. An echo map does."""
FOLDS = 4
"""One point in so many is held out at a time."""

_SAMPLES = 1 << 24  # held in memory, unless that leaves fewer than _LEAST_EPOCHS
_LEAST_EPOCHS = 40
_MAP_ENTRIES = 1 << 18  # points times antennas of an echo map, whose fit takes up to 2 KiB for each
_MOSTLY = 0.75  # the share of a station's samples that an epoch must have


@dataclass(frozen=True, eq=False)
class Walk:
    """The epochs that a calibration uses."""

    site: Site
    samples: ComplexArray
    """As recorded, shape (epochs, stations, antennas[, subcarriers][, looks]), padded with NaN."""
    positions: FloatArray
    """Shape (epochs, 3)."""
    points: IntArray
    """The number of each epoch's point."""
    epochs: IntArray
    """Each epoch's index in the recording."""

    def only(self, chosen: IntArray) -> "Walk":
        return Walk(self.site, self.samples[chosen], self.positions[chosen], self.points[chosen], self.epochs[chosen])

    def recorded(self, station: Station, column: int) -> ComplexArray:
        """A column without its padding, shape (epochs, *station.snapshot_shape)."""
        return self.samples[(slice(None), column, *corner(self.site, station))]

    def observations(self, station: Station, column: int) -> "Observations":
        """The usable epochs of a column, as this station's settings read it, with one look of each."""
        samples = to_model(one_look(station), strongest_look(station, self.recorded(station, column)))
        samples = samples.reshape(*samples.shape[:2], -1)
        samples = np.where(np.isfinite(samples), samples, 0)
        if station.combiner is None:
            samples[:, model_gains(replace(station, calibration=None)) == 0] = 0
        peak = np.abs(samples).max(axis=(1, 2))
        counts = np.count_nonzero(samples, axis=(1, 2))
        usable = (peak > 0) & (counts >= _MOSTLY * np.median(counts[peak > 0] if peak.any() else 0))
        samples = samples[usable] / peak[usable, None, None]
        samples /= np.sqrt(np.mean(np.abs(samples) ** 2, axis=(1, 2), keepdims=True))
        return Observations(samples, self.positions[usable], self.points[usable], self.epochs[usable])


@dataclass(frozen=True, eq=False)
class Observations:
    """The epochs of a walk for which one station has samples."""

    samples: ComplexArray
    """In the model's conventions, of unit power, zero where absent. Shape (epochs, outputs, subcarriers or 1)."""
    positions: FloatArray
    points: IntArray
    epochs: IntArray

    @property
    def point_count(self) -> int:
        return len(np.unique(self.points))

    @property
    def epoch_weights(self) -> FloatArray:
        """w_n: one over the number of epochs at the same point, since they share echoes and any error of position."""
        return np.asarray(1 / np.bincount(self.points)[self.points])

    def only(self, chosen: NDArray[np.bool_] | IntArray) -> "Observations":
        return Observations(self.samples[chosen], self.positions[chosen], self.points[chosen], self.epochs[chosen])


def as_walk(site: Site, samples: ArrayLike, positions: ArrayLike | None) -> Walk:
    """The chosen epochs of a recording, checked against the site."""
    try:
        recording = np.asarray(samples)
        recording = recording if recording.dtype.kind == "c" else recording.astype(np.complex128)
        truth = np.full((len(recording), 2), np.nan) if positions is None else np.asarray(positions, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples and positions must be arrays of numbers: {error}.") from error
    shape = block_shape(site, 1)[1:]
    if shape[0] == 1 and recording.shape[1:] == shape[1:]:
        recording = recording[:, None]
    if recording.shape[1:] != shape:
        needed = ", ".join(map(str, shape))
        raise InputError(f"The samples have shape {recording.shape}, but the site needs (epochs, {needed}).")
    if truth.shape not in ((len(recording), 2), (len(recording), 3)):
        raise InputError(f"The positions have shape {truth.shape}, but the samples need ({len(recording)}, 2 or 3).")
    epochs = choose_epochs(site, truth)
    if truth.shape[1] == 2:
        if site.height_range is not None:
            raise InputError(
                "The positions have no heights, but user_height_m is a range. Give (x, y, z) for each epoch."
            )
        truth = np.column_stack([truth, np.full(len(truth), site.user_height)])
    chosen = recording[epochs].astype(np.complex128, copy=False)
    return Walk(site, chosen, truth[epochs], number_points(truth[epochs]), epochs)


def choose_epochs(site: Site, positions: FloatArray) -> IntArray:
    """The indices of the epochs that a calibration uses: spread evenly over those with a known position."""
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if not len(known):
        raise InputError(
            f"None of the {len(positions)} epochs has a known position, and a calibration needs them. "
            "Give the true (x, y) of each epoch, in metres, as `positions`."
        )
    mapping = [station.array.antennas for station in site.stations if measures_position(site, station)]
    most = min(MAX_POINTS, _MAP_ENTRIES // max(mapping)) if mapping else PATH_EPOCHS
    most = min(most, max(_SAMPLES // math.prod(block_shape(site, 1)), _LEAST_EPOCHS))
    return known[spread(len(known), most)]


def spread(count: int, most: int) -> IntArray:
    """At most `most` of the indices below `count`, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def number_points(positions: FloatArray, radius: float = SAME_POINT) -> IntArray:
    """Give epochs at the same place the same number, counting from 0 in order of appearance."""
    points = np.full(len(positions), -1)
    for epoch, position in enumerate(positions):
        if points[epoch] < 0:
            near = np.linalg.norm(positions - position, axis=1) < radius
            points[near & (points < 0)] = points.max() + 1
    return points


def with_calibration(station: Station, calibration: Calibration) -> Station:
    """The station with a calibration that is given in the model's order and phase sign."""
    gains = recorded_gains(station, calibration.gains)
    delays = calibration.delays
    delays = None if delays is None else recorded_delays(station, delays)
    return replace(station, calibration=replace(calibration, gains=gains, delays=delays))


def in_view(station: Station, positions: FloatArray) -> NDArray[np.bool_]:
    """Which positions lie on a side that the array receives from, and clear of the array itself."""
    clear = np.linalg.norm(positions - station.position, axis=1) > station.array.aperture
    if station.array.all_round:
        return np.asarray(clear)
    return np.asarray(clear & (station.pose.ahead(positions) > 0))
