"""The estimator of paths for a snapshot of several looks.

1. The compiled estimator of one look finds the *seeds*: the paths in one packet (`search`). It also says whether the
   array is imperfect. If so, it stops at the strongest path's misfit. In a site with walls, a second pass then adds
   echoes at other delays.
2. The seeds, the gains and the packets' timings are fitted to all looks together (`fit`).
3. The pursuit of `paths.kernels.pursuit` goes on over all looks, one path at a time (`detection`). It adds the paths
   that only the other looks show; or all paths, where there are no seeds.
"""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfix.estimation.looks.detection import Detector
from nearfix.estimation.looks.fit import NO_PENALTY, Fit, LookFitter, Penalty
from nearfix.estimation.looks.responses import Responses
from nearfix.estimation.looks.search import LookSearch
from nearfix.estimation.looks.snapshot import OnCarriers, gather_looks
from nearfix.estimation.measurement import to_paths
from nearfix.estimation.paths.bias import add_bias
from nearfix.estimation.paths.estimator import ChannelEstimator, check_options, preparations
from nearfix.estimation.paths.kernels import pursuit
from nearfix.estimation.paths.misfit import wrapped_delays
from nearfix.estimation.paths.priors import match_prior
from nearfix.estimation.results import ChannelEstimate, Path, Place, Prior
from nearfix.model.coordinates import DELAY
from nearfix.site.model import Station
from nearfix.types import ComplexArray

MAX_PATHS = 12
"""The most paths up to which any are added to the seeds, when their number is not given."""
WEAK_ECHOES = 6
"""So many echoes are tried beyond an imperfect array's seeds. In simulated rooms, fusion with walls gains from them."""
JOINT_STEPS = 2
"""Paths that are at their optimum for one look lie within its error of that for all. Newton's steps converge from there
at once, and any more would only creep along what the samples hardly tell. One step leaves less than a misfit's bias."""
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
    `weak_echoes` cost half as much time again, and only fusion with walls has a use for them.
    A path's gain is its RMS over the looks that are not missing, and its delay is that in the first packet.
    """

    def __init__(
        self, station: Station, single: ChannelEstimator, imperfect: bool | None, *, weak_echoes: bool
    ) -> None:
        super().__init__(station)
        self.radio = radio = single.radio
        self.single = single
        self._imperfect, self._weak_echoes = imperfect, weak_echoes
        self._direction_sigma = station.direction_sigma
        self._space, codebook, self._blank_record = preparations(single)
        self._search = LookSearch(single, codebook, imperfect)
        weights = single.antenna_weights
        self._responses = Responses(radio, weights, self._space.free[: self._space.free_count].tolist())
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
            fit = fitter.empty()
            for _ in range(int(paths)):
                fit = self._with_path(fitter, fit) or fit
            fit = fitter.refine(fit) if len(fit.coordinates) else fit
            is_imperfect = self._is_imperfect(detector, fit)
        else:
            fit, is_imperfect = self._find_paths(fitter, detector, noise_variance, min(MAX_PATHS, most_paths))
        if not len(fit.coordinates):
            return ChannelEstimate(self.silence(), (), detector.noise_variance(fit) * fitter.looks.scale**2)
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

    def _find_paths(
        self, fitter: LookFitter, detector: Detector, noise_variance: float | None, most_paths: int
    ) -> tuple[Fit, bool]:
        """The fit, and whether the array is taken as imperfect."""
        seeded, is_imperfect = self._seeded(fitter, detector, noise_variance, most_paths)
        fit = self._pursue(fitter, detector, seeded, most_paths, is_imperfect)
        if fit is not seeded:
            min_fall = detector.negligible_fall(fit) if is_imperfect else 0.0
            fit = self._without_needless_paths(fitter, detector, fitter.refine(fit, min_fall), min_fall)
        elif is_imperfect:
            return fit, True
        if is_imperfect or self._is_imperfect(detector, fit):
            return self._without_unresolved_paths(fitter, detector, fit), True
        return fit, False

    def _is_imperfect(self, detector: Detector, fit: Fit) -> bool:
        if self._imperfect is None:
            return len(fit.coordinates) > 0 and detector.shows_misfit(fit)
        return self._imperfect

    def _seeded(
        self, fitter: LookFitter, detector: Detector, noise_variance: float | None, most_paths: int
    ) -> tuple[Fit, bool]:
        """The paths that one look shows, fitted to all looks; and whether the array is known by now to be imperfect.

        Paths that may be hiding a misfit are not taken, so that `_pursue` tests each of them with all looks.
        """
        looks = fitter.looks
        seeds = self._search.seeds(looks, noise_variance and noise_variance / looks.scale**2)
        if len(seeds):
            fit = fitter.evaluate(seeds["mean"].copy(), seeds["behind"] != 0, np.zeros(looks.packet_count))
            is_imperfect = bool(self._imperfect or seeds["weight"][0] > 0)
            if is_imperfect or not detector.may_hide_misfit(fit):
                fit = self._retimed(fitter, fit, least_cells=0.0)
                if is_imperfect and self._weak_echoes and DELAY in fitter.free:
                    fit = self._with_echoes(fitter, detector, fit, min(WEAK_ECHOES, most_paths - len(seeds)))
                return fitter.refine(fit, steps=1 if is_imperfect else JOINT_STEPS), is_imperfect
        return fitter.empty(), bool(self._imperfect)

    def _with_echoes(self, fitter: LookFitter, detector: Detector, fit: Fit, count: int) -> Fit:
        """The fit with up to so many echoes that are weaker than the strongest path's misfit, but arrive apart."""
        if count < 1 or not len(echoes := self._search.echoes(fit.residual, fit.factors.spectral, count)):
            return fit
        first = len(fit.coordinates)
        coordinates, behind = np.vstack([fit.coordinates, echoes["mean"]]), np.append(fit.behind, echoes["behind"] != 0)
        grown = fitter.evaluate(coordinates, behind, fit.timings)
        is_kept = np.tril(fitter.correlations(grown)).max(axis=1) <= MOST_CORRELATION
        is_kept[:first] = True
        is_kept[first:] &= detector.are_echoes(grown, first)
        return self._only(fitter, grown, is_kept) if is_kept[first:].any() else fit

    def _pursue(self, fitter: LookFitter, detector: Detector, seeded: Fit, most_paths: int, is_imperfect: bool) -> Fit:
        """Add paths until the next is noise or a patch. A signal gets its strongest path even if that is neither."""
        accepted = fit = seeded
        has_seeds = len(seeded.coordinates) > 0
        looks_ahead = not has_seeds and bool(self._usable_rows.sum() <= pursuit.MAX_SAMPLES_WITHOUT_WHITENESS_TEST)
        must_be_resolved = is_imperfect and (has_seeds or DELAY not in fitter.free)
        strongest = None
        while len(fit.coordinates) < most_paths and fit.energy > detector.rounding_energy:
            grown = self._with_path(fitter, fit, detector.least_energy(fit, is_imperfect, looks_ahead), is_imperfect)
            if grown is None or (must_be_resolved and fitter.correlations(grown)[-1].max() > MOST_CORRELATION):
                break
            strongest = strongest or grown
            if detector.is_path(fit, grown):
                accepted = grown
            elif len(grown.coordinates) - len(accepted.coordinates) > LOOK_AHEAD * looks_ahead:
                break
            fit = grown
        if not len(accepted.coordinates) and strongest is not None and (self._imperfect or detector.is_signal(seeded)):
            return strongest
        return accepted

    def _with_path(self, fitter: LookFitter, fit: Fit, least_energy: float = 0.0, is_rough: bool = False) -> Fit | None:
        """The fit with the strongest path of its residual, if that explains `least_energy`, after a few steps.

        The steps end early among many paths, or if the fit `is_rough` anyway.
        """
        if fit.energy < least_energy:
            return None
        aligned = len(fit.coordinates) > 0 or not fitter.has_timings
        starts = self._search.starts(fitter.looks, fit.residual, aligned, least_energy)
        is_interim = len(fit.coordinates) >= pursuit.FEW_PATHS or (is_rough and len(fit.coordinates) > 0)
        trials = []
        for start, behind in starts:
            grown = fitter.evaluate(np.vstack([fit.coordinates, start]), np.append(fit.behind, behind), fit.timings)
            grown = self._retimed(fitter, grown)
            trials.append(fitter.refine(grown, pursuit.INTERIM_SHARE * (fit.energy - grown.energy) * is_interim))
        return min(trials, key=lambda trial: trial.energy, default=None)

    def _retimed(self, fitter: LookFitter, fit: Fit, least_cells: float = 0.5) -> Fit:
        """The fit with each packet's timing searched again. Changes of up to `least_cells` are left to the steps."""
        if not fitter.has_timings:
            return fit
        timings = self._search.best_delays(fitter.looks, fitter.matched(fit))
        is_new = np.abs(wrapped_delays(self.radio, timings - fit.timings)) > least_cells * self.radio.resolution[DELAY]
        if not is_new.any():
            return fit
        return fitter.evaluate(fit.coordinates, fit.behind, np.where(is_new, timings, fit.timings))

    def _without_needless_paths(self, fitter: LookFitter, detector: Detector, fit: Fit, min_fall: float) -> Fit:
        """Drop the least significant path for as long as the others, refitted, explain the snapshot as well."""
        while len(fit.coordinates) > 1:
            needed = fitter.needed_energies(fit)
            threshold = pursuit.DROP_SHARE * max(detector.significant_energy(fit), detector.rounding_energy)
            if needed.min() > SURELY_NEEDED * threshold:
                break
            fewer = fitter.refine(self._only(fitter, fit, np.arange(len(needed)) != needed.argmin()), min_fall)
            if fewer.energy - fit.energy > threshold:
                break
            fit = fewer
        return fit

    def _without_unresolved_paths(self, fitter: LookFitter, detector: Detector, fit: Fit) -> Fit:
        """Drop the weaker of two paths within a beam. Only an ideal array can tell such a pair from its own misfit."""
        while (is_unresolved := fitter.correlations(fit) > MOST_CORRELATION).any():
            is_kept = np.zeros(len(fit.coordinates), bool)
            for path in np.argsort(-fit.path_energies):
                is_kept[path] = not is_unresolved[path, is_kept].any()
            fit = self._only(fitter, fit, is_kept)
            fit = fitter.refine(fit, detector.negligible_fall(fit))
        return fit

    def _only(self, fitter: LookFitter, fit: Fit, is_kept: NDArray[np.bool_]) -> Fit:
        return fit if is_kept.all() else fitter.evaluate(fit.coordinates[is_kept], fit.behind[is_kept], fit.timings)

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
        return None if looks is None else LookFitter(self.radio, self._responses, self._space, looks)

    def _detector(self, fitter: LookFitter, noise_variance: float) -> Detector:
        return Detector(self.radio, self._space, fitter, noise_variance / fitter.looks.scale**2, self._imperfect)

    def _fit_of(self, fitter: LookFitter, paths: list[Path]) -> Fit:
        """The gains and timings that go with these paths."""
        coordinates, behind = np.array([path.coordinates for path in paths]), np.array([path.behind for path in paths])
        fit = self._retimed(fitter, fitter.evaluate(coordinates, behind, np.zeros(fitter.looks.packet_count)))
        return fitter.refine(fit, hold_paths=True) if fitter.has_timings else fit
