"""Each station's snapshots as the library's own receiver reads them, under settings that may be wrong.

A snapshot y's *focus* is |aᴴy|² / (‖a‖²·‖y‖²), where a is the response of the strongest path that the receiver finds.
A wrong order or sign of the antennas or subcarriers lowers it. A station that measures places has no such path, so
there a is the direct path from the true position, or without a truth the channel of the receiver's best place. If it
is calibrated, the better of the two counts, because its gains may hold only together with its echo map.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nearfix.adjustment.sightings import STRONG
from nearfix.diagnosis.evidence import Evidence, with_stations
from nearfix.diagnosis.samples import Mask, factors, flat, level, likeness, phases, same_scene
from nearfix.estimation.measurement import MEASUREMENT, Measurements, Report
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.results import ChannelEstimate, UnusableSamplesError
from nearfix.fusion.packing import site_extent
from nearfix.model.coordinates import COSINE, COSINES, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.receiver import Receiver
from nearfix.site.conventions import model_gains, to_samples
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

_PATHS = 3  # of a report's strong paths, any of which may be the direct one
_MOSTLY_CONSTANT = 0.5  # the share of the power in the samples' mean, above which that mean is not taken for a path
_STEADY_OVER_BAND = 0.6  # the squared mean of an antenna's phasors over the band, below which it has a delay of its own
_ASSUMED_RANGE = 0.25  # of the site's extent. Nearer than most users, so that their wavefronts stay convex against it.
_LOOSE_COSINE = 0.025  # what fusion is told of each bearing's error, so that a pose by tape and eye still gives a fix
_LOOSE_DELAY = 1e-6  # seconds: the same for the clocks
_POSE = {"id", "url", "position", "rotation", "tilt", "roll", "position_sigma", "rotation_sigma", "timing_sigma"}
_RADIO_FIELDS = [field.name for field in fields(Station) if field.name not in {*_POSE, "combiner"}]


@dataclass(frozen=True, eq=False)
class Reading:
    """What one station makes of its snapshots. The first axis of each array is the epochs."""

    radio: Radio
    heard: Mask
    focus: FloatArray
    paths: Measurements
    """The strong paths, shape (epochs, _PATHS). Where there are fewer, the gain is zero."""
    noise_variances: FloatArray

    def report(self, epoch: int) -> Report:
        return Report(self.paths[epoch][self.paths["gain"][epoch] != 0], self.noise_variances[epoch])

    @cached_property
    def loose_reports(self) -> dict[int, Report]:
        """By epoch, the paths with wide errors in their bearings, and very wide ones in their ranges and delays."""
        paths = self.paths.copy()
        paths["weight"] = 0
        for cosine in set(COSINES) & set(self.radio.observes):
            paths["covariance"][..., cosine, cosine] += _LOOSE_COSINE**2
        paths["covariance"][..., INVERSE_RANGE, INVERSE_RANGE] += paths["mean"][..., INVERSE_RANGE] ** 2
        paths["covariance"][..., DELAY, DELAY] += _LOOSE_DELAY**2 * (DELAY in self.radio.observes)
        loose = replace(self, paths=paths)
        return {epoch: loose.report(epoch) for epoch in np.flatnonzero(paths["gain"].any(axis=1)).tolist()}

    def rescaled(self, radio: Radio) -> "Reading":
        """As a radio with another carrier or spacing would read the same phases: the same, in resolution cells."""
        scales = np.nan_to_num(radio.resolution / self.radio.resolution, nan=1.0)
        paths = self.paths.copy()
        paths["mean"] *= scales
        paths["period"] *= scales
        paths["covariance"] *= np.outer(scales, scales)
        before, after = (1 - own["mean"][..., COSINE] ** 2 for own in (self.paths, paths))
        paths["gain"] *= after > paths["mean"][..., UP_COSINE] ** 2
        paths["mean"][..., INVERSE_RANGE] *= np.where(after > 0, before / after, 1)
        return replace(self, radio=radio, paths=paths)


class LearntPhases(NamedTuple):
    """A station's focus as given, and with antenna phases that are learnt from its samples."""

    station: Station
    before: float
    after: float
    has_delays: bool


def radio_key(station: Station) -> Hashable:
    """Equal for stations that read the same samples alike, wherever they stand."""
    combiner = None if station.combiner is None else station.combiner.tobytes()
    return combiner, *(getattr(station, name) for name in _RADIO_FIELDS)


def _receiver_key(site: Site, station: Station) -> Hashable:
    if measures_position(site, station):
        return station, site.area, site.user_height, site.height_range, radio_key(station)
    return radio_key(station)


class Reader:
    """Reads snapshots, and remembers the results, because most corrections leave most readings as they were."""

    def __init__(self) -> None:
        self._receivers: dict[Hashable, Receiver] = {}
        # The samples are kept beside each result, so that their id, which is in its key, stays theirs.
        self._readings: dict[Hashable, tuple[Reading, ComplexArray]] = {}
        self._estimates: dict[Hashable, tuple[list[ChannelEstimate | None], ComplexArray]] = {}

    def read(self, evidence: Evidence, column: int, *, thorough: bool = False) -> Reading:
        """With the receiver held to one path, which is many times quicker, unless `thorough`."""
        site, samples = evidence.site, evidence.samples[column]
        station, users = site.stations[column], evidence.true_users
        is_placed, learns = measures_position(site, station), evidence.unknown_gains and station.combiner is None
        thorough &= not is_placed
        key: Hashable = radio_key(station), id(samples), thorough, learns
        if is_placed or learns:
            key = key, station, site.area, site.user_height, None if users is None else users.tobytes()
        if key not in self._readings:
            if is_placed:
                reading = self._of_places(site, station, samples, users, learns)
            elif learns:
                reading = self._against_one_snapshot(site, station, samples, users, thorough)
            else:
                reading = self._of_paths(site, station, samples, thorough)
            if thorough:
                reading = replace(reading, focus=self.read(evidence, column).focus)
            self._readings[key] = reading, samples
        return self._readings[key][0]

    def estimates(self, site: Site, station: Station, samples: ComplexArray) -> list[ChannelEstimate | None]:
        """What the locator would estimate at each epoch; None where the snapshot is missing or unusable."""
        key = _receiver_key(site, station), id(samples)
        if key not in self._estimates:
            receiver, found = self._receiver(site, station, None), list[ChannelEstimate | None]([None] * len(samples))
            for epoch in np.flatnonzero(level(station, samples).any(axis=(1, 2))):
                with suppress(UnusableSamplesError):
                    found[epoch] = receiver.estimate(samples[epoch])
            self._estimates[key] = found, samples
        return self._estimates[key][0]

    def learnt_focus(self, evidence: Evidence, column: int) -> tuple[FloatArray, bool]:
        """The focus with antenna phases that are learnt from the other scenes, and whether they vary over the band."""
        site, samples = evidence.site, evidence.samples[column]
        station = replace(site.stations[column], calibration=None)
        if measures_position(site, site.stations[column]):
            return self._of_places(site, station, samples, evidence.true_users, learns=True).focus, False
        levelled = level(station, samples)
        first = self._against_one_snapshot(site, station, samples, None, thorough=False)
        waves = responses(station, first.paths[:, 0]) * first.paths["gain"][:, :1, None]
        gains = _of_other_scenes(levelled * waves.conj(), levelled)
        gains = phases(gains * gains[:, [np.abs(gains).sum(axis=(0, 2)).argmax()]].conj())  # the band's own part stays
        has_delays = np.mean(np.abs(gains.mean(axis=2)) ** 2) < _STEADY_OVER_BAND * np.mean(gains != 0)
        return self._of_paths(site, station, _recorded(station, levelled * gains.conj()), False).focus, bool(has_delays)

    def _receiver(self, site: Site, station: Station, paths: int | None) -> Receiver:
        key = _receiver_key(site, station), paths
        if key not in self._receivers:
            self._receivers[key] = Receiver(
                with_stations(site, lambda _: station, [station.id]), station.id, paths=paths
            )
        return self._receivers[key]

    def _of_paths(self, site: Site, station: Station, samples: ComplexArray, thorough: bool) -> Reading:
        levelled, receiver = level(station, samples), self._receiver(site, station, None if thorough else 1)
        reading = _blank(station, levelled)
        epochs, reports = np.flatnonzero(reading.heard), dict[int, Report]()
        if thorough:
            estimates = enumerate(self.estimates(site, station, samples))
            reports = {epoch: receiver.report(estimate) for epoch, estimate in estimates if estimate}
        elif len(epochs):
            with suppress(UnusableSamplesError):
                results = receiver.estimate_packed(list(np.nan_to_num(samples[epochs], posinf=0, neginf=0)))
                reports = {epoch: report for epoch, (_, report) in zip(epochs.tolist(), results, strict=True)}
        for epoch, report in reports.items():
            amplitudes = np.abs(report.measurements["gain"])
            strong = report.measurements[amplitudes >= STRONG * amplitudes.max(initial=0)][:_PATHS]
            reading.paths[epoch, : len(strong)], reading.noise_variances[epoch] = strong, report.noise_variance
        if not thorough and len(epochs):
            reading.focus[:] = likeness(flat(levelled), flat(responses(station, reading.paths[:, 0])))
            if (constant := abs(levelled[epochs].mean()) ** 2) > _MOSTLY_CONSTANT and len(epochs) > _PATHS:
                reading.focus[:] = np.minimum(reading.focus, 1 - constant)
        return reading

    def _against_one_snapshot(
        self, site: Site, station: Station, samples: ComplexArray, users: FloatArray | None, thorough: bool
    ) -> Reading:
        """Unknown phases cancel in the ratio of two snapshots, so one of them stands in for the calibration.

        It is the one with the most even amplitudes, and so the fewest echoes. Its wavefront is that of its true
        position, or else is assumed to be from broadside. An error there adds one offset to all the cosines.
        """
        levelled = level(station, samples)
        usable = levelled.any(axis=(1, 2)) & (users is None or np.isfinite(users).all(axis=1))
        anchor = int(np.argmax(usable * np.abs(levelled).mean(axis=(1, 2))))
        coordinates = np.zeros(4)
        coordinates[INVERSE_RANGE] = 1 / (_ASSUMED_RANGE * site_extent(site))
        if users is not None and usable.any():
            coordinates[:DELAY] = station.pose.direct_path(users[anchor])[:DELAY]
        strongest_antenna = levelled[anchor, np.abs(levelled[anchor]).sum(axis=1).argmax()]
        wave = station.radio.response(coordinates).reshape(levelled.shape[1:])
        corrected = levelled * phases(levelled[anchor] * strongest_antenna.conj()).conj() * wave
        corrected[anchor] = 0
        return self._of_paths(site, station, _recorded(station, corrected), thorough)

    def _of_places(
        self, site: Site, station: Station, samples: ComplexArray, users: FloatArray | None, learns: bool
    ) -> Reading:
        levelled = level(station, samples)
        reading = _blank(station, levelled)
        if users is not None and station.combiner is None:
            ranges = np.maximum(
                np.linalg.norm(users[:, None] - station.antenna_positions, axis=-1), station.array.wavelength
            )
            turns = ranges[..., None] * (station.radio.frequency + station.radio.offsets) / SPEED_OF_LIGHT
            matched = factors(np.nan_to_num(levelled * np.exp(2j * np.pi * turns)))[0]
            if learns:
                ratios = phases(matched)
                ratios *= (ratios @ factors(ratios[None])[1][0].conj()).conj()[:, None]  # each epoch has its own phase
                matched = matched * phases(_of_other_scenes(ratios, levelled)).conj()
            reading.focus[:] = likeness(matched, np.nan_to_num(np.abs(model_gains(station)) / ranges))
        if not learns and (users is None or station.combiner is not None or station.calibration is not None):
            plain = replace(station, sample_offset=0, sample_form="cartesian")
            for epoch, estimate in enumerate(self.estimates(site, station, samples)):
                if estimate is not None:
                    focus = likeness(levelled[epoch].ravel(), level(plain, estimate.channel[None]).ravel())
                    reading.focus[epoch] = max(reading.focus[epoch], float(focus))
        return reading


def responses(station: Station, paths: Measurements) -> ComplexArray:
    """What `level` would make of one path at each epoch, up to a factor. It is zero where there is no path."""
    radio, gains = station.radio, model_gains(station)
    waves = radio.response(paths["mean"], paths["behind"] != 0).reshape(len(paths), len(gains), -1)
    waves *= (paths["gain"] != 0)[:, None, None]
    return waves * np.abs(gains)[:, None] if radio.combiner is None else radio.combiner @ (waves * gains[:, None])


def _of_other_scenes(values: ComplexArray, levelled: ComplexArray) -> ComplexArray:
    """For each epoch, the sum of the values at the epochs that show another scene."""
    return np.asarray(np.tensordot(~same_scene(levelled), values, axes=1))


def _recorded(station: Station, levelled: ComplexArray) -> ComplexArray:
    """The inverse of `level`, for a station with no calibration."""
    shaped = levelled.reshape(len(levelled), *station.radio.sample_shape)
    return np.asarray(np.where(levelled.any(axis=(1, 2)), to_samples(station, shaped).T, np.nan).T)


def _blank(station: Station, levelled: ComplexArray) -> Reading:
    epochs = len(levelled)
    paths = np.zeros((epochs, _PATHS), MEASUREMENT)
    return Reading(station.radio, np.asarray(levelled.any(axis=(1, 2))), np.zeros(epochs), paths, np.zeros(epochs))
