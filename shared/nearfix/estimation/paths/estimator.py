"""The default channel estimator: the paper's VNNCE, extended to every radio. `kernels` has the mathematics."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.measurement import MEASUREMENT, Measurements, observed_mask, to_paths
from nearfix.estimation.paths.general_codebook import build_general_codebook
from nearfix.estimation.paths.kernels import entry
from nearfix.estimation.paths.kernels.fit import GAIN_UNKNOWNS, ParameterSpace, PathFit
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook
from nearfix.estimation.paths.misfit import MAX_PATHS, IdealFits, MisfitModel, SnapshotFit
from nearfix.estimation.paths.preparation import prepare
from nearfix.estimation.paths.priors import match_prior, with_prior
from nearfix.estimation.results import ChannelEstimate, Place, Prior, UnusableSamplesError, as_snapshot, superpose
from nearfix.model.arrays import MIN_ANTENNAS, Array
from nearfix.model.coordinates import COORDINATES, COSINE, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import UNKNOWN_COSINE_VARIANCE, Radio
from nearfix.numerics.layout import RecordArray
from nearfix.support.workers import usable_cores
from nearfix.types import ComplexArray

CHUNK = 64
"""Snapshots of a batch that a thread takes at a time: enough that threads seldom wait for the interpreter."""
_UNUSABLE = f"The samples hold NaN, infinity or a value above {entry.LARGEST:g}."
_NO_CHANNELS = np.empty((0, 0, 0), np.complex128)


class ChannelEstimator:
    """Finds the paths in snapshots y = W·Σ g_l·a(path l) + n of one radio, each with its covariance. n is white.

    `subcarriers` are offsets from the carrier in hertz; with them, samples and channels have a last axis over the band.
    The `combiner` W has shape (outputs, antennas). `antenna_weights`, shape (antennas,), are the amplitudes of the
    antennas' responses; those at zero are ignored. Some simulators leave out the `squint`, or make each wavefront a
    `plane_wave`. One estimator can serve many threads.

    An `imperfect` array gets fewer paths, whose covariances include a bias. None judges each snapshot of a band by its
    misfit, and takes an array on one subcarrier for ideal. `direction_sigma` is that bias in radians, if it is known.
    """

    def __init__(
        self,
        array: Array,
        *,
        antenna_weights: ArrayLike | None = None,
        subcarriers: ArrayLike | None = None,
        combiner: ArrayLike | None = None,
        squint: bool = True,
        plane_wave: bool = False,
        imperfect: bool | None = None,
        direction_sigma: float | None = None,
    ) -> None:
        radio = Radio(array, subcarriers, combiner, squint=squint, plane_wave=plane_wave)
        weights = np.ones(array.antennas) if antenna_weights is None else np.array(antenna_weights, dtype=np.float64)
        if weights.shape != (array.antennas,) or not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError(f"antenna_weights must be {array.antennas} finite numbers, none of them negative.")
        if not weights.all():
            radio = Radio(array, subcarriers, combiner, squint=squint, plane_wave=plane_wave, live=weights > 0)
        if not (weights.any() and radio.measures):
            live = np.count_nonzero(weights)
            raise InputError(f"Only {live} antennas work, but a path needs two, or one with a band of subcarriers.")
        self.radio = radio
        self.array = array
        self.antenna_weights = weights
        row_powers = weights**2 if radio.combiner is None else np.abs(radio.combiner) ** 2 @ weights**2
        if not row_powers.any():
            raise InputError("The combiner hears none of the antennas that work.")
        self._usable_rows = (row_powers > 0).astype(np.float64)
        self._radio_gain = math.sqrt(row_powers.mean())  # the kernels see a radio of unit gain
        self._kernel_radio, self._codebook, self._spaces = prepare(radio, weights / self._radio_gain)
        space = self._spaces[0]
        subcarrier_count = len(radio.offsets)
        usable_samples = int(self._usable_rows.sum()) * subcarrier_count
        self._most_paths = max(usable_samples // (GAIN_UNKNOWNS + int(space.free_count)), 1)
        self._can_detect = usable_samples >= MIN_ANTENNAS or not radio.is_small
        self._snapshots_shape = (-1, radio.sample_shape[0], subcarrier_count)
        self._channels_shape = (-1, array.antennas, subcarrier_count)
        self._misfit = None
        may_be_imperfect = imperfect or direction_sigma or (imperfect is None and len(radio.offsets) > 1)
        if may_be_imperfect and not radio.is_small:  # a small radio shows no misfit; its report allows for one
            self._misfit = MisfitModel(radio, row_powers, bool(imperfect or direction_sigma), direction_sigma)
        blank = np.zeros(1, MEASUREMENT)
        blank["observed"] = observed_mask(radio.observes)
        blank["period"] = radio.live_periods
        for cosine in {COSINE, UP_COSINE}.intersection(radio.observes):  # the fit replaces those that it measures
            blank["covariance"][0, cosine, cosine] = UNKNOWN_COSINE_VARIANCE
        blank["covariance"][0, INVERSE_RANGE, INVERSE_RANGE] = space.spans[INVERSE_RANGE] ** 2
        self._blank_record = bytearray(blank.tobytes())

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        """Estimate the channel from samples of shape (antennas or outputs[, subcarriers]).

        The path count and the noise variance per sample are found from the data unless given.
        """
        return self._estimate_each(as_snapshot(samples, self.radio.sample_shape)[None], paths, noise_variance)[0]

    def estimate_batch(
        self,
        samples: ArrayLike,
        *,
        paths: int | None = None,
        noise_variance: float | None = None,
        workers: int | None = None,
    ) -> list[ChannelEstimate]:
        """Estimate each snapshot along the first axis of `samples`, on `workers` threads (default: every core)."""
        if workers is not None and workers < 1:
            raise InputError(f"workers is {workers!r}, but it must be at least 1.")
        snapshots = as_snapshot(samples, self.radio.sample_shape, batch=True)
        workers = workers or usable_cores()
        size = min(CHUNK, math.ceil(len(snapshots) / workers)) or 1
        chunks = [snapshots[first : first + size] for first in range(0, len(snapshots), size)]
        solve = partial(self._estimate_each, paths=paths, noise_variance=noise_variance)
        if workers == 1:
            return list(chain.from_iterable(map(solve, chunks)))
        with ThreadPoolExecutor(workers) as pool:
            return list(chain.from_iterable(pool.map(solve, chunks)))

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        """Fit the samples again, knowing from other stations where the direct path is.

        The prior is soft, so it counts by its covariance. Returns None, and `estimate` stands, when no path agrees
        with it: the station is blocked, or the prior is wrong.
        """
        if isinstance(prior, Place):
            return None
        snapshot = as_snapshot(samples, self.radio.sample_shape).reshape(self._snapshots_shape[1:])
        match = match_prior(self.radio, self._spaces[0], estimate.paths, prior)
        if match is None:
            return None
        paths, prior_mean, prior_precision = match
        fit = PathFit(
            gains=np.array([path.gain for path in paths], dtype=np.complex128),
            coordinates=np.array([path.coordinates for path in paths], dtype=np.float64),
            sides=np.array([-1.0 if path.behind else 1.0 for path in paths]),
            mean_slopes=np.zeros((len(paths), COORDINATES)),
        )
        spaces = with_prior(self._spaces, prior_mean, prior_precision)
        refined = self._refit(snapshot, fit, spaces, float(estimate.noise_variance))
        if self._misfit is not None and any(path.misfit for path in paths):
            self._misfit.with_bias(snapshot, refined)
        channel = refined.channel.reshape(self.radio.channel_shape)
        return ChannelEstimate(channel, to_paths(refined.records), refined.noise_variance)

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        """The sum of an estimate's paths at each antenna, times its weight, shape (antennas[, subcarriers])."""
        return np.asarray((self.antenna_weights * superpose(self.radio, estimate.paths).T).T)

    def _blank_records(self, *shape: int) -> Measurements:
        """Records with what all of this radio's paths share. Repeating bytes is quicker than NumPy's own filling."""
        return np.ndarray(shape, MEASUREMENT, self._blank_record * math.prod(shape))

    def _measure(
        self, snapshots: ComplexArray, paths: int | None, noise_variance: float | None, channels: ComplexArray
    ) -> list[tuple[Measurements, float]]:
        """Each snapshot's paths as records, and its noise variance. Fills `channels`, unless that is empty."""
        check_options(self, paths, noise_variance)
        if not self._can_detect and noise_variance is None:
            paths = 1  # two or three samples cannot tell a path from noise, so they are taken to hold one
        snapshots = snapshots.reshape(self._snapshots_shape)
        if self._misfit is None:
            return self._pursue(snapshots, paths, noise_variance, channels)
        found, fits = [], IdealFits(self._pursue_one, self._refit_records)
        for n, snapshot in enumerate(snapshots):
            fit = self._misfit.estimate(fits, snapshot, paths, noise_variance)
            found.append((fit.records, fit.noise_variance))
            if len(channels):
                channels[n] = fit.channel
        return found

    def _pursue_one(self, snapshot: ComplexArray, paths: int | None, noise_variance: float | None) -> SnapshotFit:
        channels = np.empty((1, *self._channels_shape[1:]), np.complex128)
        ((records, variance),) = self._pursue(snapshot[None], paths, noise_variance, channels)
        return SnapshotFit(records, variance, channels[0])

    def _refit_records(
        self, snapshot: ComplexArray, records: Measurements, noise_variance: float | None
    ) -> SnapshotFit:
        sides = np.where(records["behind"], -1.0, 1.0)
        fit = PathFit(records["gain"].copy(), records["mean"].copy(), sides, np.zeros((len(records), COORDINATES)))
        return self._refit(snapshot, fit, self._spaces, noise_variance or 0.0)

    def _refit(
        self, snapshot: ComplexArray, fit: PathFit, spaces: RecordArray[ParameterSpace], noise_variance: float
    ) -> SnapshotFit:
        """The best fit of as many paths as `fit` has, starting from those."""
        records = self._blank_records(len(fit.gains))
        channel = np.empty(self._channels_shape[1:], np.complex128)
        variance = entry.refine(
            self._kernel_radio,
            spaces,
            self._usable_rows,
            self._radio_gain,
            snapshot,
            fit,
            noise_variance,
            records,
            channel,
        )
        if variance == entry.UNUSABLE:
            raise UnusableSamplesError(_UNUSABLE)
        return SnapshotFit(records, variance, channel)

    def _pursue(
        self, snapshots: ComplexArray, paths: int | None, noise_variance: float | None, channels: ComplexArray
    ) -> list[tuple[Measurements, float]]:
        """As `_measure`, for an ideal array."""
        capacity = min(MAX_PATHS, self._most_paths) if paths is None else int(paths)
        records = self._blank_records(len(snapshots), capacity)
        summaries = np.empty((len(snapshots), 2))
        entry.estimate(
            self._kernel_radio,
            self._codebook,
            self._spaces,
            self._usable_rows,
            self._radio_gain,
            snapshots,
            paths is not None,
            float(noise_variance or 0.0),
            records,
            channels,
            summaries,
        )
        found = []
        for n, (count, variance) in enumerate(summaries.tolist()):
            if count == entry.UNUSABLE:
                raise UnusableSamplesError(_UNUSABLE)
            found.append((records[n, : int(count)], variance))
        return found

    def _estimate_each(
        self, snapshots: ComplexArray, paths: int | None, noise_variance: float | None
    ) -> list[ChannelEstimate]:
        channels = np.empty((len(snapshots), *self.radio.channel_shape), np.complex128)
        found = self._measure(snapshots, paths, noise_variance, channels.reshape(self._channels_shape))
        return [ChannelEstimate(channels[n], to_paths(records), noise) for n, (records, noise) in enumerate(found)]


def measure(
    estimator: ChannelEstimator, snapshots: ComplexArray, paths: int | None, noise_variance: float | None
) -> list[tuple[Measurements, float]]:
    """Each checked snapshot's paths as records, and its noise variance: `estimate_batch` without the channels."""
    return estimator._measure(np.ascontiguousarray(snapshots, np.complex128), paths, noise_variance, _NO_CHANNELS)


def check_options(estimator: ChannelEstimator, paths: int | None, noise_variance: float | None) -> int:
    """Raise InputError for unfit options of `estimate`. Returns the most paths that the radio can fit."""
    if paths is not None and not (isinstance(paths, Integral) and 1 <= int(paths) <= estimator._most_paths):
        raise InputError(f"paths is {paths!r}, but this array can fit from 1 to {estimator._most_paths} paths.")
    if noise_variance is not None and not 0 < noise_variance < math.inf:
        raise InputError(f"noise_variance is {noise_variance!r}, but it must be positive and finite.")
    return estimator._most_paths


def preparations(estimator: ChannelEstimator) -> tuple[ParameterSpace, GeneralCodebook, Measurements]:
    """What the estimator of looks shares: the parameter space, a general codebook, and a path's blank record."""
    codebook = estimator._codebook
    if not isinstance(codebook, GeneralCodebook):
        codebook = build_general_codebook(estimator.radio, estimator.antenna_weights)
    return estimator._spaces[0], codebook, estimator._blank_records(1)
