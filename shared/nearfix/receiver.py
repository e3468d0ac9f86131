"""One station's processing: from its radio's samples to a report, and from a prior to a refined channel."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.paths.estimator import ChannelEstimator, measure
from nearfix.estimation.paths.power import beam_powers, delay_profile
from nearfix.estimation.results import ChannelEstimate, Path, Place, Prior, UnusableSamplesError, as_snapshot, superpose
from nearfix.fusion.report import Reporter
from nearfix.measurement import Measurements, Report, to_records
from nearfix.model.coordinates import UP_COSINE
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.site.conventions import is_plain, model_delays, model_gains, to_model, to_recorded
from nearfix.site.model import Site
from nearfix.types import Algorithm, ComplexArray, FloatArray, check_algorithm


class Receiver:
    """The estimator of one station, behind its radio's conventions, calibration and dead antennas.

    Samples and channels are as the radio records them; paths and places are in the model's conventions. A station that
    `measures_position` finds places, and any other finds paths.
    """

    def __init__(self, site: Site, station_id: str, algorithm: Algorithm = "default", *, paths: int | None = None):
        self.station = station = site.station(station_id)
        self._paths, self._places, radio = paths, None, station.radio
        gains, delays = model_gains(station), model_delays(station)
        across_band = (slice(None), *[None] * (radio.subcarriers is not None))
        # The hardware is split in what is `undone` in the samples and what the estimator has in its model. Only phases
        # are undone, because dividing by amplitudes would colour the noise; and nothing can be, behind a combiner.
        undone, self._estimator = np.exp(1j * np.angle(gains)), None
        if check_algorithm(algorithm) == "published":
            array = radio.as_published(f'The published VNNCE, at station "{station.id}",')
            self._estimator, undone = PublishedEstimator(array, antenna_weights=gains != 0), gains + (gains == 0)
        elif station.array.all_round:
            from nearfix.estimation.places.estimator import PlaceEstimator, measures_position  # it loads much of SciPy

            if measures_position(site, station):
                self._places, undone = PlaceEstimator(site, station, gains), np.ones_like(gains)
        self._undone: ComplexArray = undone[across_band]
        if delays is not None and radio.subcarriers is not None:
            if radio.combiner is not None:
                raise InputError(f'Station "{station.id}" has antenna delays, which a combiner hides. Remove them.')
            self._undone = self._undone * np.exp(-2j * np.pi * np.outer(delays, radio.offsets))
        self._modelled = (gains / undone)[across_band]
        self._plain = is_plain(station) and bool(np.all(self._undone == 1))
        self._default = None
        if self._places is None and self._estimator is None:
            combiner = None if radio.combiner is None else radio.combiner * undone
            band = {"subcarriers": radio.subcarriers, "combiner": combiner}
            self._default = ChannelEstimator(
                radio.array, antenna_weights=np.abs(gains), squint=radio.squint, plane_wave=radio.plane_wave, **band
            )
        self._reporter = Reporter(site, station, self._default)
        self.measures_position = self._places is not None

    def estimate(
        self, samples: ArrayLike, *, pilot: complex = 1, noise_variance: float | None = None
    ) -> ChannelEstimate:
        """Estimate the channel h from samples y = h·pilot + n; `noise_variance` is that of n."""
        snapshot, known = self._prepare(samples, pilot), _known_noise(noise_variance, pilot)
        if self._places is not None:
            return self._finish(self._places.estimate(snapshot))
        return self._finish(self._path_estimator.estimate(snapshot, paths=self._paths, noise_variance=known))

    def estimate_packed(
        self, batch: Sequence[ArrayLike], *, pilot: complex = 1, noise_variance: float | None = None
    ) -> list[tuple[Measurements, Report]]:
        """For each snapshot's samples, the `records` and the `report` of `estimate`, at less cost."""
        if self._default is None:
            estimates = [self.estimate(samples, pilot=pilot, noise_variance=noise_variance) for samples in batch]
            return [(self.records(estimate), self.report(estimate)) for estimate in estimates]
        found = measure(
            self._default, self._prepare_all(batch, pilot), self._paths, _known_noise(noise_variance, pilot)
        )
        return [(records, self._reporter.report_records(records, variance)) for records, variance in found]

    def records(self, estimate: ChannelEstimate) -> Measurements:
        """An estimate's paths or places, from which `channel` rebuilds it."""
        return to_records((*estimate.paths, *estimate.places), self.station.radio.periods)

    def report(self, estimate: ChannelEstimate) -> Report:
        """What fusion needs of an estimate."""
        return self._reporter.report(estimate)

    def refine(
        self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place, *, pilot: complex = 1
    ) -> ChannelEstimate | None:
        """The estimate refined by a prior from fusion, or None if the samples contradict the prior."""
        snapshot, refined = self._prepare(samples, pilot), None
        if isinstance(prior, Place):
            refined = self._places.refine(snapshot, prior) if self._places else None
        elif self._places is None:
            refined = self._path_estimator.refine(snapshot, estimate, prior)
        return None if refined is None else self._finish(refined)

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        """The channel that an estimate's paths or places make at the antennas, shape (antennas[, subcarriers])."""
        if self._places is not None:
            return to_recorded(self.station, self._undone * self._places.channel(estimate.places))
        return to_recorded(self.station, self._undone * self._modelled * superpose(self.station.radio, estimate.paths))

    def power_map(self, samples: ArrayLike, cosines: ArrayLike, inverse_ranges: ArrayLike) -> FloatArray:
        """Power from each angle and range, level with the array, shape (inverse_ranges, cosines)."""
        return self._beams(samples, np.ravel(cosines), np.ravel(inverse_ranges)[:, None], 0.0)

    def direction_map(self, samples: ArrayLike, cosines: ArrayLike, up_cosines: ArrayLike) -> FloatArray:
        """Power from each direction in the far field, shape (up_cosines, cosines). `cosines` may differ by row."""
        return self._beams(samples, cosines, 0.0, np.ravel(up_cosines)[:, None])

    def delay_profile(self, samples: ArrayLike, delays: ArrayLike) -> FloatArray:
        """The antennas' mean power at each delay, in seconds on the station's clock."""
        return delay_profile(self.station.radio, np.nan_to_num(self._prepare(samples, 1)), delays)

    def place_map(self, samples: ArrayLike, xs: ArrayLike, ys: ArrayLike) -> FloatArray:
        """The share of the power that each place explains, shape (ys, xs), at a station that measures position."""
        if self._places is None:
            raise InputError(f'Station "{self.station.id}" measures paths, not positions.')
        return self._places.power_map(self._prepare(samples, 1), xs, ys)

    def warm_up(self) -> None:
        """Compile or load the kernels now, instead of in the first estimate."""
        if self._default is not None:
            radio = self._default.radio
            up = 0.0 if UP_COSINE in radio.observes else None
            samples = radio.combine(self._modelled * superpose(radio, (Path(0.3, 0.0, 1.0, np.eye(2), up),)))
            prior = Prior(0.3, 0.0, np.eye(2 + (up is not None)), up)
            self._default.refine(samples, self._default.estimate(samples, paths=1), prior)

    @property
    def _path_estimator(self) -> ChannelEstimator | PublishedEstimator:
        estimator = self._default or self._estimator
        assert estimator is not None
        return estimator

    def _beams(self, samples: ArrayLike, u: ArrayLike, q: ArrayLike, v: ArrayLike) -> FloatArray:
        radio = self._default.radio if self._default else self.station.radio
        return beam_powers(radio, np.nan_to_num(self._prepare(samples, 1)), u, q, v)

    def _prepare(self, samples: ArrayLike, pilot: complex) -> ComplexArray:
        snapshot = as_snapshot(samples, self.station.snapshot_shape)
        if pilot == 0 or not cmath.isfinite(pilot):
            raise InputError(f"The pilot is {pilot}, but it must be finite and not zero.")
        if self._plain and pilot == 1 and math.isfinite(np.vdot(snapshot, snapshot).real):
            return snapshot
        with np.errstate(invalid="ignore", over="ignore"):
            snapshot = to_model(self.station, snapshot, pilot)
            if self.station.radio.combiner is None:
                snapshot = np.where(self._modelled == 0, 0, snapshot) / self._undone
        return np.ascontiguousarray(snapshot if self._places else _without_gaps(snapshot))

    def _prepare_all(self, batch: Sequence[ArrayLike], pilot: complex) -> ComplexArray:
        if self._plain and pilot == 1 and len(batch) > 1:
            snapshots = as_snapshot(batch, self.station.snapshot_shape, batch=True)  # type: ignore[arg-type]
            if math.isfinite(np.vdot(snapshots, snapshots).real):
                return snapshots
        return np.array([self._prepare(samples, pilot) for samples in batch])

    def _finish(self, estimate: ChannelEstimate) -> ChannelEstimate:
        if self._plain:
            return estimate
        return replace(estimate, channel=to_recorded(self.station, estimate.channel * self._undone))


def _known_noise(noise_variance: float | None, pilot: complex) -> float | None:
    return None if noise_variance is None else noise_variance / abs(pilot) / abs(pilot)


def _without_gaps(snapshot: ComplexArray) -> ComplexArray:
    """A sample that is not finite costs its antenna, which then reads zero, as a dead one does."""
    gaps = np.asarray(~np.isfinite(snapshot).reshape(len(snapshot), -1).all(axis=1))
    if not gaps.any():
        return snapshot
    snapshot = snapshot.copy()
    snapshot[gaps] = 0
    if gaps.sum() >= np.count_nonzero(snapshot.reshape(len(snapshot), -1).any(axis=1)):
        raise UnusableSamplesError(f"The samples of {gaps.sum()} antennas of {len(gaps)} hold NaN or infinity.")
    return snapshot
