"""The estimator of paths for a snapshot of several looks. It is the pursuit of `paths.kernels.pursuit`, over `fit`."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.looks.detection import Detector
from nearfix.estimation.looks.fit import NO_PENALTY, Fit, LookFitter, Penalty
from nearfix.estimation.looks.search import LookSearch
from nearfix.estimation.looks.snapshot import OnCarriers, gather_looks
from nearfix.estimation.measurement import to_paths
from nearfix.estimation.paths.bias import add_bias
from nearfix.estimation.paths.estimator import ChannelEstimator, check_options, preparations
from nearfix.estimation.paths.kernels import pursuit
from nearfix.estimation.paths.misfit import wrapped_delays
from nearfix.estimation.paths.priors import match_prior
from nearfix.estimation.results import ChannelEstimate, Path, Place, Prior
from nearfix.model.coordinates import COORDINATES, DELAY
from nearfix.site.model import Station
from nearfix.types import ComplexArray

MAX_PATHS = 12
"""The most paths that are looked for when their number is not given."""
LOOK_AHEAD = 2
"""On a small array, a few paths of like strength pass for noise until all are fitted. So the pursuit goes on for this
many insignificant paths, and keeps them if a significant one follows."""
MOST_CORRELATION = 0.25
"""Two paths' responses that correlate by more than a first sidelobe does lie within a beam of each other. In simulated
rooms with imperfect arrays, fitting such a pair gave a worse direction than fitting one path."""
SURELY_NEEDED = 10.0
"""A path is not tried for dropping if, with the others held, it is this many times above the threshold."""


class LookEstimator(OnCarriers):
    """Finds the paths that a station's looks share.

    `single` is the estimator of one look, for an ideal array. `imperfect` is as for a `ChannelEstimator`.
    A path's gain is its RMS over the looks that are not missing, and its delay is that in the first packet.
    """

    def __init__(self, station: Station, single: ChannelEstimator, imperfect: bool | None) -> None:
        super().__init__(station)
        self.radio = radio = single.radio
        self.single = single
        self._imperfect = imperfect
        self._direction_sigma = station.direction_sigma
        self._space, codebook, self._blank_record = preparations(single)
        self._search = LookSearch(single, codebook)
        weights = single.antenna_weights
        self._usable_rows = (weights if radio.combiner is None else np.abs(radio.combiner) @ weights) > 0

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        most_paths = check_options(self.single, paths, noise_variance)
        fitter = self._fitter(samples)
        if fitter is None:
            return ChannelEstimate(self.silence(), (), 0.0)
        detector = self._detector(fitter, noise_variance or 0.0)
        if isinstance(paths, Integral):
            fit = self._empty_fit(fitter)
            for _ in range(int(paths)):
                fit = self._with_path(fitter, fit) or fit
        else:
            fit = self._pursue(fitter, detector, min(MAX_PATHS, most_paths))
        if not len(fit.coordinates):
            return ChannelEstimate(self.silence(), (), detector.noise_variance(fit) * fitter.looks.scale**2)
        fit = fitter.refine(fit)
        if paths is None:
            fit = self._without_needless_paths(fitter, detector, fit)
        is_imperfect = detector.shows_misfit(fit) if self._imperfect is None else self._imperfect
        if is_imperfect and paths is None:
            fit = self._without_unresolved_paths(fitter, fit)
        return self._result(fitter, detector, fit, is_imperfect)

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        """As `ChannelEstimator.refine`."""
        match = None if isinstance(prior, Place) else match_prior(self.radio, self._space, estimate.paths, prior)
        fitter = self._fitter(samples)
        if match is None or fitter is None:
            return None
        paths, mean, precision = match
        detector = self._detector(fitter, estimate.noise_variance)
        fit = self._fit_of(fitter, paths)
        penalty = Penalty(mean, precision * detector.noise_variance(fit) / 2)
        is_imperfect = any(path.misfit for path in paths)
        return self._result(fitter, detector, fitter.refine(fit, penalty=penalty), is_imperfect, penalty)

    def fitted_channel(self, samples: ArrayLike, estimate: ChannelEstimate) -> ComplexArray:
        fitter = self._fitter(samples)
        if fitter is None or not estimate.paths:
            return self.silence()
        channels = fitter.channels(self._fit_of(fitter, list(estimate.paths)))
        return fitter.looks.restored(channels, self.radio.channel_shape)

    def _pursue(self, fitter: LookFitter, detector: Detector, most_paths: int) -> Fit:
        """Add paths until the next is noise or a patch. A signal gets its strongest path even if that is neither."""
        accepted = fit = empty = self._empty_fit(fitter)
        is_small = self._usable_rows.sum() <= pursuit.MAX_SAMPLES_WITHOUT_WHITENESS_TEST
        has_one_delay = DELAY not in fitter.free
        strongest = None
        while len(fit.coordinates) < most_paths and fit.energy > detector.rounding_energy:
            grown = self._with_path(fitter, fit)
            if grown is None or (
                has_one_delay and self._imperfect and fitter.correlations(grown).max() > MOST_CORRELATION
            ):
                break
            strongest = strongest or grown
            if detector.is_path(fit, grown):
                accepted = grown
            elif len(grown.coordinates) - len(accepted.coordinates) > LOOK_AHEAD * is_small:
                break
            fit = grown
        if accepted is empty and strongest is not None and (self._imperfect or detector.is_signal(empty)):
            return strongest
        return accepted

    def _with_path(self, fitter: LookFitter, fit: Fit) -> Fit | None:
        """The fit with the strongest path of its residual, after a few steps."""
        aligned = len(fit.coordinates) > 0 or not fitter.has_timings
        trials = []
        for start, behind in self._search.starts(fitter.looks, fit.residual, aligned):
            grown = fitter.evaluate(np.vstack([fit.coordinates, start]), np.append(fit.behind, behind), fit.timings)
            grown = self._retimed(fitter, grown)
            is_interim = len(grown.coordinates) > pursuit.FEW_PATHS
            trials.append(fitter.refine(grown, pursuit.INTERIM_SHARE * (fit.energy - grown.energy) * is_interim))
        return min(trials, key=lambda trial: trial.energy, default=None)

    def _retimed(self, fitter: LookFitter, fit: Fit) -> Fit:
        """The fit with each packet's timing searched again, and changed where the paths then explain more."""
        if not fitter.has_timings:
            return fit
        timings = self._search.best_delays(fitter.looks, fitter.matched(fit))
        is_new = np.abs(wrapped_delays(self.radio, timings - fit.timings)) > self.radio.resolution[DELAY] / 2
        if not is_new.any():
            return fit
        trial = fitter.evaluate(fit.coordinates, fit.behind, np.where(is_new, timings, fit.timings))
        trial = fitter.refine(trial, hold_paths=True)
        is_better = fitter.packet_energies(trial) > fitter.packet_energies(fit)
        return fitter.evaluate(fit.coordinates, fit.behind, np.where(is_better, trial.timings, fit.timings))

    def _without_needless_paths(self, fitter: LookFitter, detector: Detector, fit: Fit) -> Fit:
        """Drop the least significant path for as long as the others, refitted, explain the snapshot as well."""
        while len(fit.coordinates) > 1:
            needed = fitter.needed_energies(fit)
            threshold = pursuit.DROP_SHARE * max(detector.significant_energy(fit), detector.rounding_energy)
            if needed.min() > SURELY_NEEDED * threshold:
                break
            fewer = self._without(fitter, fit, int(needed.argmin()))
            if fewer.energy - fit.energy > threshold:
                break
            fit = fewer
        return fit

    def _without_unresolved_paths(self, fitter: LookFitter, fit: Fit) -> Fit:
        """Drop the weaker of two paths within a beam. Only an ideal array can tell such a pair from its own misfit."""
        while (correlations := fitter.correlations(fit)).max() > MOST_CORRELATION:
            pair = np.array(np.unravel_index(correlations.argmax(), correlations.shape))
            fit = self._without(fitter, fit, int(pair[fitter.path_energies(fit)[pair].argmin()]))
        return fit

    def _without(self, fitter: LookFitter, fit: Fit, path: int) -> Fit:
        return fitter.refine(
            fitter.evaluate(np.delete(fit.coordinates, path, 0), np.delete(fit.behind, path), fit.timings)
        )

    def _result(
        self, fitter: LookFitter, detector: Detector, fit: Fit, is_imperfect: bool, penalty: Penalty = NO_PENALTY
    ) -> ChannelEstimate:
        looks, noise_variance = fitter.looks, detector.noise_variance(fit)
        packet, timing_variance = self._reference_packet(fitter, detector, fit)
        records = self._blank_record.repeat(len(fit.coordinates))
        records["mean"] = fit.coordinates
        records["mean"][:, DELAY] = wrapped_delays(self.radio, fit.coordinates[:, DELAY] + fit.timings[packet])
        records["behind"] = fit.behind
        records["gain"] = looks.scale * np.sqrt(np.mean(np.abs(fit.gains) ** 2, axis=0))
        rows, columns = np.ix_(fitter.free, fitter.free)
        records["covariance"][:, rows, columns] = fitter.covariances(fit, noise_variance, packet, penalty)
        records["covariance"][:, DELAY, DELAY] += timing_variance
        if is_imperfect:
            add_bias(
                records, self.radio, detector.leftovers(fit), self._direction_sigma, detector.lasting_leftovers(fit)
            )
        paths = to_paths(records[np.argsort(-records["gain"].real, kind="stable")])
        channel = looks.restored(fitter.channels(fit), self.radio.channel_shape)
        return ChannelEstimate(channel, paths, noise_variance * looks.scale**2)

    def _reference_packet(self, fitter: LookFitter, detector: Detector, fit: Fit) -> tuple[int, float]:
        """The packet whose timing the delays have, and the variance of that timing about the first packet's.

        Stations can compare their delays only for the same packet. Where the first is missing or too weak to time, the
        next stands in, as uncertain as the others' timings are scattered.
        """
        if DELAY not in fitter.free:
            return 0, 0.0
        energies = fitter.packet_energies(fit)
        timed = np.flatnonzero(detector.is_timed(fit) | (energies == energies.max()))
        if fitter.looks.numbers[fitter.looks.packets == timed[0]][0] < self.polarizations:
            return 0, 0.0
        gaps = wrapped_delays(self.radio, fit.timings[timed[1:]] - fit.timings[timed[0]])
        return int(timed[0]), float(np.mean(gaps**2) if len(gaps) else self._space.spans[DELAY] ** 2)

    def _fitter(self, samples: ArrayLike) -> LookFitter | None:
        looks = gather_looks(self.radio, samples, self._usable_rows, self.polarizations, self.hops)
        return None if looks is None else LookFitter(self.radio, self.single.antenna_weights, self._space, looks)

    def _detector(self, fitter: LookFitter, noise_variance: float) -> Detector:
        return Detector(self.radio, self._space, fitter, noise_variance / fitter.looks.scale**2, self._imperfect)

    def _empty_fit(self, fitter: LookFitter) -> Fit:
        return fitter.evaluate(np.zeros((0, COORDINATES)), np.zeros(0, bool), np.zeros(fitter.looks.packet_count))

    def _fit_of(self, fitter: LookFitter, paths: list[Path]) -> Fit:
        """The gains and timings that go with these paths."""
        coordinates, behind = np.array([path.coordinates for path in paths]), np.array([path.behind for path in paths])
        fit = self._retimed(fitter, fitter.evaluate(coordinates, behind, np.zeros(fitter.looks.packet_count)))
        return fitter.refine(fit, hold_paths=True) if fitter.has_timings else fit
