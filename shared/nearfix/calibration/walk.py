"""A walk: epochs whose positions are known or not, and one station's samples of them."""

import math
from collections.abc import Mapping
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

SURVEY_POINTS = 32
"""So many known points make a walk a survey, whose other epochs would add little."""
MIN_POINTS = 12
"""In the whole walk, a quarter of which is held out. So many make a survey too, if they have most of the epochs."""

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
    """Shape (epochs, 3). Where none was noted, it is NaN until the user has been found."""
    points: IntArray
    """The number of each epoch's point."""
    epochs: IntArray
    """Each epoch's index in the recording, ascending."""
    numbers: IntArray
    """Each epoch's number, by which a message names it."""
    is_noted: NDArray[np.bool_]
    """Which positions were measured by other means than the stations that are being calibrated."""
    is_survey: bool
    """Whether all positions are true ones, by which a calibration can be judged."""

    @property
    def noted(self) -> FloatArray:
        """The positions that were noted, and NaN for the others."""
        return np.where(self.is_noted[:, None], self.positions, np.nan)

    @property
    def point_count(self) -> int:
        return len(np.unique(self.points))

    def only(self, chosen: NDArray[np.bool_] | IntArray) -> "Walk":
        return replace(
            self,
            samples=self.samples[chosen],
            positions=self.positions[chosen],
            points=self.points[chosen],
            epochs=self.epochs[chosen],
            numbers=self.numbers[chosen],
            is_noted=self.is_noted[chosen],
        )

    def since(self, first: int) -> "Walk":
        """From the epoch with this index in the recording on."""
        return self.only(self.epochs >= first).renumbered()

    def renumbered(self) -> "Walk":
        """With its points numbered afresh, so that the folds are of even size."""
        return replace(self, points=number_points(self.positions))

    def thinned(self, most: int) -> "Walk":
        """At most so many epochs, evenly spread."""
        return self if len(self.epochs) <= most else self.only(_spread_over_both(self.is_noted, most))

    def with_users(self, users: FloatArray) -> "Walk":
        """The walk with these positions where none was noted, and without the epochs that then still have none."""
        positions = np.where(self.is_noted[:, None], self.positions, users)
        return replace(self, positions=positions).only(np.flatnonzero(np.isfinite(positions).all(axis=1))).renumbered()

    def rows(self, epochs: IntArray) -> IntArray:
        """The places in this walk of the epochs with these indices in the recording."""
        return np.searchsorted(self.epochs, epochs)

    def recorded(self, station: Station, column: int) -> ComplexArray:
        """A column without its padding, shape (epochs, *station.snapshot_shape)."""
        return self.samples[(slice(None), column, *corner(self.site, station))]

    def observations(self, station: Station, column: int) -> "Observations":
        """The usable epochs of a column, as this station's settings read it, with one look of each."""
        samples = to_model(one_look(station), strongest_look(station, self.recorded(station, column)))
        samples = np.atleast_3d(samples)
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
        return point_weights(self.points)

    def only(self, chosen: NDArray[np.bool_] | IntArray) -> "Observations":
        return Observations(self.samples[chosen], self.positions[chosen], self.points[chosen], self.epochs[chosen])


def as_walk(site: Site, samples: ArrayLike, positions: ArrayLike | None, numbers: IntArray | None = None) -> Walk:
    """The chosen epochs of a recording, checked against the site. Without `numbers`, they are counted from 0."""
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
    if not len(recording):
        raise InputError("There are no epochs. Record a few dozen, with users all over the area.")
    epochs = choose_epochs(site, truth)
    truth = truth[epochs]
    is_noted = np.asarray(np.isfinite(truth).all(axis=1))
    if truth.shape[1] == 2:
        if site.height_range is not None and is_noted.any():
            raise InputError(
                "The positions have no heights, but user_height_m is a range. Give (x, y, z) for each epoch."
            )
        truth = np.column_stack([truth, np.full(len(truth), site.user_height)])
    truth[~is_noted] = np.nan
    chosen = recording[epochs].astype(np.complex128, copy=False)
    numbers = epochs if numbers is None else numbers[epochs]
    return Walk(site, chosen, truth, number_points(truth), epochs, numbers, is_noted, bool(is_noted.all()))


def choose_epochs(site: Site, positions: FloatArray) -> IntArray:
    """The indices of the epochs that a calibration uses, evenly spread. Of a survey, only those with a position."""
    is_noted = np.asarray(np.isfinite(positions).all(axis=1))
    noted = np.flatnonzero(is_noted)
    fitting = max(_SAMPLES // math.prod(block_shape(site, 1)), _LEAST_EPOCHS)
    mapping = [station.array.antennas for station in site.stations if measures_position(site, station)]
    most = min(MAX_POINTS, _MAP_ENTRIES // max(mapping)) if mapping else PATH_EPOCHS
    surveyed = noted[spread(len(noted), min(most, fitting))]
    points = len(np.unique(number_points(positions[surveyed])))
    # An uncalibrated station that measures places can learn nothing from the other epochs.
    needs_survey = all(measures_position(site, station) and station.calibration is None for station in site.stations)
    if points >= (1 if needs_survey else MIN_POINTS if 2 * len(noted) > len(positions) else SURVEY_POINTS):
        return surveyed
    return _spread_over_both(is_noted, min(PATH_EPOCHS, fitting))


def _spread_over_both(is_noted: NDArray[np.bool_], most: int) -> IntArray:
    """At most `most` indices. The noted epochs get up to half of them, however few of the epochs they are."""
    noted, others = np.flatnonzero(is_noted), np.flatnonzero(~is_noted)
    noted = noted[spread(len(noted), max(most // 2, most - len(others)))]
    return np.union1d(noted, others[spread(len(others), most - len(noted))])


def spread(count: int, most: int) -> IntArray:
    """At most `most` of the indices below `count`, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def number_points(positions: FloatArray, radius: float = SAME_POINT) -> IntArray:
    """Give epochs at the same place the same number, counting from 0 in order of appearance. NaN is no place."""
    points = np.full(len(positions), -1)
    for epoch, position in enumerate(positions):
        if points[epoch] < 0:
            near = np.linalg.norm(positions - position, axis=1) < radius
            near[epoch] = True
            points[near & (points < 0)] = points.max() + 1
    return points


def point_weights(points: IntArray) -> FloatArray:
    """For each epoch, one over the number of epochs at its point."""
    return np.asarray(1 / np.bincount(points)[points])


def with_stations(site: Site, changed: Mapping[int, Station]) -> Site:
    """The site with other stations at these indices."""
    return replace(site, stations=tuple(changed.get(i, station) for i, station in enumerate(site.stations)))


def with_calibration(station: Station, calibration: Calibration) -> Station:
    """The station with a calibration that is given in the model's order and phase sign."""
    gains = recorded_gains(station, calibration.gains)
    delays = calibration.delays
    delays = None if delays is None else recorded_delays(station, delays)
    return replace(station, calibration=replace(calibration, gains=gains, delays=delays))


def with_measures(site: Site, calibrated: Station, uncalibrated: Station) -> Station:
    """State what the station was calibrated to measure, wherever a later edit of the area could change that."""
    if not uncalibrated.array.all_round or uncalibrated.plane_wave or uncalibrated.radio.is_small:
        return calibrated
    return replace(calibrated, measures="places" if measures_position(site, uncalibrated) else "paths")


def in_view(station: Station, positions: FloatArray) -> NDArray[np.bool_]:
    """Which positions lie on a side that the array receives from, and clear of the array itself."""
    clear = np.linalg.norm(positions - station.position, axis=1) > station.array.aperture
    if station.array.all_round:
        return np.asarray(clear)
    return np.asarray(clear & (station.pose.ahead(positions) > 0))
