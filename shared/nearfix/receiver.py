"""One station's processing: from its radio's samples to a report, and from a prior to a refined channel."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.guest import GuestEstimator, as_guests_see_it
from nearfix.estimation.looks.guest import LookGuest
from nearfix.estimation.looks.snapshot import OnCarriers, without_gaps_in_looks
from nearfix.estimation.measurement import Measurements, Report, to_records
from nearfix.estimation.paths.estimator import ChannelEstimator, measure
from nearfix.estimation.paths.misfit import is_imperfect
from nearfix.estimation.paths.power import beam_powers, delay_profile
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.protocol import EstimatorFactory, RefiningEstimator
from nearfix.estimation.results import ChannelEstimate, Path, Place, Prior, UnusableSamplesError, as_snapshot
from nearfix.fusion.direction_bias import with_bias
from nearfix.fusion.report import Reporter
from nearfix.model.coordinates import UP_COSINE
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.site.conventions import is_plain, model_delays, model_gains, to_model, to_recorded
from nearfix.site.looks import look_hops
from nearfix.site.model import Site, Station, one_look
from nearfix.types import Algorithm, ComplexArray, FloatArray, check_algorithm


class Receiver:
    """The estimator of one station, behind its radio's conventions, calibration and dead antennas.

    Samples and channels are as the radio records them; paths and places are in the model's conventions. The estimator
    is the one that `estimator` makes; or else the published VNNCE, if that is the `algorithm`; or else nearfix's own
    for what the station measures, paths or places.

    Where a station's looks hop, `carriers` gives each one's carrier in hertz, shape (station.looks,).
    """

    def __init__(
        self,
        site: Site,
        station_id: str,
        algorithm: Algorithm = "default",
        *,
        paths: int | None = None,
        estimator: EstimatorFactory | None = None,
    ) -> None:
        self.station = station = site.station(station_id)
        self._paths, radio, gains = paths, station.radio, model_gains(station)
        is_published = check_algorithm(algorithm) == "published"
        is_surrounding = not is_published and measures_position(site, station)
        self.measures_position = is_surrounding and estimator is None
        # nearfix's own estimators have the gains' amplitudes in their model, because dividing by them would colour the
        # noise. The others know of no gains, so all of them is taken out of the samples.
        vnnce = None if is_published or is_surrounding else _vnnce(site, station, gains)
        removed = gains + (gains == 0)
        self._estimator: RefiningEstimator | OnCarriers
        if estimator is not None:
            guest_station = as_guests_see_it(station, None if radio.combiner is None else radio.combiner * gains)
            self._estimator = GuestEstimator(estimator(guest_station), guest_station)
            if station.look_count > 1:
                own = None if is_surrounding else _look_estimator(site, guest_station, model_gains(guest_station))
                self._estimator = LookGuest(station, self._estimator, own)
        elif station.look_count > 1:
            if is_published:
                raise InputError(
                    f'The published VNNCE takes one look, but station "{station.id}" has {station.look_count}. '
                    "Use the default algorithm."
                )
            self._estimator = _look_estimator(site, station, gains, is_surrounding=is_surrounding)
            removed = np.ones_like(gains) if is_surrounding else np.exp(1j * np.angle(gains))
        elif is_published:
            array = radio.as_published(f'The published VNNCE, at station "{station.id}",')
            self._estimator = PublishedEstimator(array, antenna_weights=gains != 0)
        elif vnnce is not None:
            self._estimator, removed = vnnce, np.exp(1j * np.angle(gains))
        else:
            from nearfix.estimation.places.estimator import PlaceEstimator  # it loads much of SciPy

            self._estimator, removed = PlaceEstimator(site, station, gains), np.ones_like(gains)
        across_band = (slice(None), *[None] * (radio.subcarriers is not None))
        self._removed: ComplexArray = removed[across_band] * _delay_phases(station)
        """The factor that is taken out of the samples, unless a combiner hides it, and put back in the channel."""
        self._is_dead = (gains == 0)[across_band]
        if station.look_count > 1:
            self._is_dead = self._is_dead[..., None]
        has_no_gains = bool(np.all(self._removed == 1)) and not self._is_dead.any()
        self._plain = is_plain(station) and has_no_gains and station.look_count == 1
        self._beamforming = radio if vnnce is None else vnnce.radio
        self._reporter = Reporter(site, station, vnnce)

    def estimate(
        self,
        samples: ArrayLike,
        *,
        pilot: complex = 1,
        noise_variance: float | None = None,
        carriers: ArrayLike | None = None,
    ) -> ChannelEstimate:
        """Estimate the channel h from samples y = h·pilot + n; `noise_variance` is that of n."""
        estimator, removed = self._on(carriers)
        snapshot, variance = self._prepare(samples, pilot, removed), _over_pilot(noise_variance, pilot)
        return self._finish(estimator.estimate(snapshot, paths=self._paths, noise_variance=variance), removed)

    def estimate_packed(
        self,
        batch: Sequence[ArrayLike],
        *,
        pilot: complex = 1,
        noise_variance: float | None = None,
        carriers: Sequence[ArrayLike | None] = (),
    ) -> list[tuple[Measurements, Report]]:
        """For each snapshot, with its `carriers`, the `records` and the `report` of `estimate`, at less cost."""
        if not isinstance(self._estimator, ChannelEstimator):
            estimates = [
                self.estimate(samples, pilot=pilot, noise_variance=noise_variance, carriers=own)
                for samples, own in zip_longest(batch, carriers)
            ]
            return [(self.records(estimate), self.report(estimate)) for estimate in estimates]
        snapshots = self._prepare_all(batch, pilot)
        found = measure(self._estimator, snapshots, self._paths, _over_pilot(noise_variance, pilot))
        return [(records, self._reporter.report_records(records, variance)) for records, variance in found]

    def records(self, estimate: ChannelEstimate) -> Measurements:
        """An estimate's paths or places, from which `channel` rebuilds it."""
        return to_records((*estimate.paths, *estimate.places), self.station.radio.periods)

    def report(self, estimate: ChannelEstimate) -> Report:
        """What fusion needs of an estimate."""
        return self._reporter.report(estimate)

    def refine(
        self,
        samples: ArrayLike,
        estimate: ChannelEstimate,
        prior: Prior | Place,
        *,
        pilot: complex = 1,
        carriers: ArrayLike | None = None,
    ) -> ChannelEstimate | None:
        """The estimate refined by a prior from fusion, or None if the samples contradict the prior."""
        estimator, removed = self._on(carriers)
        refined = estimator.refine(self._prepare(samples, pilot, removed), estimate, with_bias(self.station, prior))
        return None if refined is None else self._finish(refined, removed)

    def channel(
        self,
        estimate: ChannelEstimate,
        samples: ArrayLike | None = None,
        *,
        pilot: complex = 1,
        carriers: ArrayLike | None = None,
    ) -> ComplexArray:
        """The channel that an estimate's paths or places make, shape (antennas[, subcarriers][, looks]).

        Paths do not hold each look's gains, so a station with several looks fits those to the `samples` again.
        """
        estimator, removed = self._on(carriers)
        if not isinstance(estimator, OnCarriers):
            return to_recorded(self.station, removed * estimator.channel(estimate))
        if samples is None:
            raise InputError(f'Station "{self.station.id}" has several looks, so its channel needs the samples too.')
        return to_recorded(
            self.station, removed * estimator.fitted_channel(self._prepare(samples, pilot, removed), estimate)
        )

    def power_map(self, samples: ArrayLike, cosines: ArrayLike, inverse_ranges: ArrayLike) -> FloatArray:
        """Power from each angle and range, level with the array, shape (inverse_ranges, cosines)."""
        return self._beams(samples, np.ravel(cosines), np.ravel(inverse_ranges)[:, None], 0.0)

    def direction_map(self, samples: ArrayLike, cosines: ArrayLike, up_cosines: ArrayLike) -> FloatArray:
        """Power from each direction in the far field, shape (up_cosines, cosines). `cosines` may differ by row."""
        return self._beams(samples, cosines, 0.0, np.ravel(up_cosines)[:, None])

    def delay_profile(self, samples: ArrayLike, delays: ArrayLike) -> FloatArray:
        """The antennas' mean power at each delay, in seconds on the station's clock."""
        return delay_profile(self.station.radio, np.nan_to_num(self._prepare(samples, 1)), delays)

    def place_map(
        self, samples: ArrayLike, xs: ArrayLike, ys: ArrayLike, *, carriers: ArrayLike | None = None
    ) -> FloatArray:
        """The share of the power that each place explains, shape (ys, xs), at a station that measures position."""
        from nearfix.estimation.looks.places import LookPlaceEstimator
        from nearfix.estimation.places.estimator import PlaceEstimator

        estimator, removed = self._on(carriers)
        if not isinstance(estimator, PlaceEstimator | LookPlaceEstimator):
            raise InputError(f'Station "{self.station.id}" measures paths, not positions.')
        return estimator.power_map(self._prepare(samples, 1, removed), xs, ys)

    def warm_up(self) -> None:
        """Compile or load the kernels now, instead of in the first estimate."""
        if isinstance(vnnce := getattr(self._estimator, "single", self._estimator), ChannelEstimator):
            up = 0.0 if UP_COSINE in vnnce.radio.observes else None
            lone_path = ChannelEstimate(np.empty(0, np.complex128), (Path(0.3, 0.0, 1.0, np.eye(2), up),), 0.0)
            samples = vnnce.radio.combine(vnnce.channel(lone_path))
            vnnce.refine(samples, vnnce.estimate(samples, paths=1), Prior(0.3, 0.0, np.eye(2 + (up is not None)), up))

    def _beams(self, samples: ArrayLike, u: ArrayLike, q: ArrayLike, v: ArrayLike) -> FloatArray:
        return beam_powers(self._beamforming, np.nan_to_num(self._prepare(samples, 1)), u, q, v)

    def _on(self, carriers: ArrayLike | None) -> tuple[RefiningEstimator | OnCarriers, ComplexArray]:
        """The estimator for a snapshot on these carriers, and the factor that is taken out of its samples."""
        station = self.station
        if not isinstance(self._estimator, OnCarriers):
            if carriers is not None:
                look_hops(station, carriers)  # which refuses them
            return self._estimator, self._removed
        hops, removed = look_hops(station, carriers), self._removed[..., None]
        if (delays := model_delays(station)) is not None:  # an antenna's own delay turns its gain on another carrier
            turns = np.outer(delays, np.repeat(hops, station.polarizations_used))
            removed = removed * np.exp(-2j * np.pi * turns).reshape(*self._is_dead.shape[:-1], -1)
        return self._estimator.at_hops(hops), removed

    def _prepare(self, samples: ArrayLike, pilot: complex, removed: ComplexArray | None = None) -> ComplexArray:
        snapshot = as_snapshot(samples, self.station.snapshot_shape, looks=self.station.looks)
        if pilot == 0 or not cmath.isfinite(pilot):
            raise InputError(f"The pilot is {pilot}, but it must be finite and not zero.")
        if self._plain and pilot == 1 and math.isfinite(np.vdot(snapshot, snapshot).real):
            return snapshot
        with np.errstate(invalid="ignore", over="ignore"):
            snapshot = to_model(self.station, snapshot, pilot)
            if self.station.radio.combiner is None:
                snapshot = np.where(self._is_dead, 0, snapshot) / (self._on(None)[1] if removed is None else removed)
        if self.station.look_count > 1:
            return without_gaps_in_looks(snapshot)
        return np.ascontiguousarray(snapshot if self.measures_position else _without_gaps(snapshot))

    def _prepare_all(self, batch: Sequence[ArrayLike], pilot: complex) -> ComplexArray:
        if self._plain and pilot == 1 and len(batch) > 1:
            snapshots = as_snapshot(batch, self.station.snapshot_shape, batch=True)  # type: ignore[arg-type]
            if math.isfinite(np.vdot(snapshots, snapshots).real):
                return snapshots
        return np.array([self._prepare(samples, pilot) for samples in batch])

    def _finish(self, estimate: ChannelEstimate, removed: ComplexArray) -> ChannelEstimate:
        if self._plain:
            return estimate
        return replace(estimate, channel=to_recorded(self.station, estimate.channel * removed))


def _vnnce(site: Site, station: Station, gains: ComplexArray) -> ChannelEstimator:
    """The default estimator of paths, for samples from which the gains' phases have been taken, or for a combiner's."""
    radio = station.radio
    return ChannelEstimator(
        radio.array,
        antenna_weights=np.abs(gains),
        subcarriers=radio.subcarriers,
        combiner=None if radio.combiner is None else radio.combiner * np.exp(1j * np.angle(gains)),
        squint=radio.squint,
        plane_wave=radio.plane_wave,
        imperfect=is_imperfect(site, station),
        direction_sigma=station.direction_sigma,
    )


def _look_estimator(site: Site, station: Station, gains: ComplexArray, *, is_surrounding: bool = False) -> OnCarriers:
    """nearfix's own estimator for a station with several looks. These modules load much of SciPy."""
    if is_surrounding:
        from nearfix.estimation.looks.places import LookPlaceEstimator

        return LookPlaceEstimator(site, station, gains)
    from nearfix.estimation.looks.estimator import LookEstimator

    single = _vnnce(site, replace(one_look(station), direction_sigma=0.0), gains)
    return LookEstimator(station, single, is_imperfect(site, station), weak_echoes=bool(site.walls))


def _delay_phases(station: Station) -> ComplexArray | float:
    """exp(−j·2π·f_k·τ_m) for the antennas' own delays τ_m, shape (antennas, subcarriers); 1 if there are none."""
    delays, radio = model_delays(station), station.radio
    if delays is None or radio.subcarriers is None:
        return 1.0
    if radio.combiner is not None:
        raise InputError(f'Station "{station.id}" has antenna delays, which a combiner hides. Remove them.')
    return np.asarray(np.exp(-2j * np.pi * np.outer(delays, radio.offsets)))


def _over_pilot(noise_variance: float | None, pilot: complex) -> float | None:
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
