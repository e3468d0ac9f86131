"""Calibrating a station that measures position, with every choice made by cross-validation over the surveyed points.

`mapping` fits the gains alone, and the gains with an echo map. Each is kept if it lowers the mean logarithm of the
held-out errors. The held-out epochs then set how far the likelihood L is believed: a place's weight is proportional to
L^(1/T), with the temperature T that best predicts whether the first place is right, and its covariance is widened until
95% of the errors lie within their 95% regions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from nearfix.calibration.combined import gains_behind_combiner
from nearfix.calibration.mapping import Survey, fit_gains, fit_map, narrowband, without_map
from nearfix.calibration.results import RoomReport
from nearfix.calibration.walk import FOLDS, Observations, spread, with_calibration
from nearfix.estimation.places.area import search_bounds
from nearfix.estimation.places.band import Band
from nearfix.estimation.places.estimator import UNSURVEYED, PlaceEstimator
from nearfix.estimation.places.field import direct_channel
from nearfix.estimation.places.likelihood import weights
from nearfix.estimation.places.search import Peaks
from nearfix.estimation.results import UnusableSamplesError
from nearfix.site.conventions import model_gains
from nearfix.site.echo_map import EchoMap, Trust
from nearfix.site.model import Calibration, Site, Station
from nearfix.types import ComplexArray, FloatArray

SURE = 0.98
"""The weight with which a place alone makes an ok fix."""

_Kind = Literal["declared", "gains", "map"]

_TRIED = 1000  # held-out epochs
_TEMPERATURES = np.geomspace(1, 16, 33)
_MISLEADING = 0.005  # the share of held-out epochs that may be sure of a wrong place
_PRIOR_POINTS = 20  # held-out points that count as much as what is assumed without a survey
_MAP_BENEFIT = 0.03  # the fall in the mean log error, so about 3%, for which a map is kept
_MAX_WRONGLY_NOTED = 0.15  # share of the epochs; if more are far off, the model is at fault and not the notes
_TEMPERATURE_PRIOR = 2.0  # weight of ln²(T / the unsurveyed T): a standard deviation of a half in ln T
_LEAST_PROBABILITY = 1e-4  # so that no single epoch decides the temperature
_LEAST_FIT_QUANTILE = 0.02


@dataclass(frozen=True, eq=False)
class RoomFit:
    station: Station
    """Calibrated on all points."""
    held_out_fits: dict[int, Station]
    """Calibrated without the points of each fold."""
    used: NDArray[np.bool_]
    """The epochs that were not found to lie elsewhere."""
    report: RoomReport


@dataclass(frozen=True, eq=False)
class _Validation:
    """How one kind of model did on the held-out epochs."""

    peaks: dict[int, Peaks]
    errors: FloatArray
    """In the order of `peaks`."""
    cells: int
    folds: dict[int, tuple[ComplexArray, EchoMap]]


def learn_room(site: Site, station: Station, observed: Observations, progress: Callable[[float], None]) -> RoomFit:
    """Fit the delays, and the gains and the echo map if they help."""
    samples, delays = narrowband(station, observed) if station.combiner is None else (observed.samples[..., 0], None)
    aligned = (
        observed.samples if delays is None else observed.samples * Band(station.radio.offsets).turns(delays).conj()
    )
    tried = np.flatnonzero(inside(site, station, observed.positions))
    tried = tried[spread(len(tried), _TRIED)]

    def fit(kind: _Kind, chosen: NDArray[np.bool_]) -> tuple[ComplexArray, EchoMap]:
        if kind == "declared":
            return model_gains(station), without_map(station, np.ones(station.array.antennas))
        if station.combiner is None:
            return (fit_map if kind == "map" else fit_gains)(
                Survey.of(station, samples[chosen], observed.positions[chosen])
            )
        direct = direct_channel(station.antenna_positions, station.array.wavelength, observed.positions[chosen])
        gains = gains_behind_combiner(station.radio, observed.only(chosen), direct)[0]
        return gains * (model_gains(replace(station, calibration=None)) != 0), without_map(station, np.ones(len(gains)))

    def calibrated(model: tuple[ComplexArray, EchoMap], trust: Trust) -> Station:
        calibration = Calibration(model[0], delays=delays, echo_map=replace(model[1], trust=trust))
        return with_calibration(station, calibration)

    def validate(kind: _Kind, start: float, share: float) -> _Validation:
        peaks: dict[int, Peaks] = {}
        folds: dict[int, tuple[ComplexArray, EchoMap]] = {}
        cells = 1
        for held in np.unique(observed.points % FOLDS).tolist():
            folds[held] = model = fit(kind, observed.points % FOLDS != held)
            estimator = PlaceEstimator(site, calibrated(model, model[1].trust), model[0])
            for epoch in tried[observed.points[tried] % FOLDS == held].tolist():
                try:
                    peaks[epoch] = estimator.peaks(aligned[epoch].reshape(station.radio.sample_shape))
                except UnusableSamplesError:
                    continue
            cells = estimator.cells
            progress(start + share * (held + 1) / FOLDS)
        errors = [_distances(site, found, observed.positions[epoch])[0] for epoch, found in peaks.items()]
        return _Validation(peaks, np.array(errors), cells, folds)

    plain = validate("gains", 0.0, 0.2)
    mapped = validate("map", 0.2, 0.55) if station.combiner is None else None
    kind: _Kind = "map" if mapped is not None and _better(site, mapped.errors, plain.errors) else "gains"
    if kind == "gains" and not _better(site, plain.errors, (declared := validate("declared", 0.75, 0.1)).errors):
        kind, plain = "declared", declared
    helps = kind == "map"
    best = mapped if mapped is not None and helps else plain
    epochs = np.array(list(best.peaks), dtype=np.int64)
    wrongly_noted = _noted_wrongly(site, best)
    used = ~np.isin(np.arange(len(observed.points)), epochs[wrongly_noted])
    trust = _trust(site, best, observed.only(epochs), ~wrongly_noted)
    sure = np.array([weights(found.scores, best.cells, trust.temperature)[0] > SURE for found in best.peaks.values()])
    sure &= np.array([found.fits[0] >= trust.least_fit for found in best.peaks.values()])
    final = calibrated(fit(kind, used), trust)
    progress(1.0)
    report = RoomReport(observed.epochs[epochs], plain.errors, None if mapped is None else mapped.errors, helps, sure)
    return RoomFit(final, {fold: calibrated(model, trust) for fold, model in best.folds.items()}, used, report)


def inside(site: Site, station: Station, positions: FloatArray) -> NDArray[np.bool_]:
    """Which positions lie in the area that the station searches."""
    low, high = search_bounds(site, station)[:, :2]
    margin = station.array.wavelength / 8
    return np.asarray(np.all((positions[:, :2] > low - margin) & (positions[:, :2] < high + margin), axis=1))


def _distances(site: Site, peaks: Peaks, truth: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.norm((peaks.positions - truth)[:, : site.dimensions], axis=1))


def _better(site: Site, errors: FloatArray, others: FloatArray) -> bool:
    """Whether the errors are the smaller by their geometric mean, all that are plainly wrong counting alike."""
    if len(errors) != len(others) or not len(errors):
        return len(errors) > len(others)
    first, second = (np.log(np.clip(some, 1e-6, 2 * site.ok_error)).mean() for some in (errors, others))
    return bool(first < second - _MAP_BENEFIT)


def _noted_wrongly(site: Site, validation: _Validation) -> NDArray[np.bool_]:
    """The held-out epochs that fit a distant place as well as most fit their own."""
    wrong = validation.errors > site.ok_error
    if wrong.mean() > _MAX_WRONGLY_NOTED:
        return np.zeros(len(wrong), dtype=bool)
    margins = np.array([found.scores[0] - found.scores[1:].max(initial=0) for found in validation.peaks.values()])
    return np.asarray(wrong & (margins > np.quantile(margins[~wrong], 0.25)))


def _trust(site: Site, validation: _Validation, observed: Observations, kept: NDArray[np.bool_]) -> Trust:
    """The trust that the held-out epochs bear out. `observed` holds those, in the validation's order."""
    peaks = [found for found, keep in zip(validation.peaks.values(), kept, strict=True) if keep]
    observed = observed.only(kept)
    errors = validation.errors[kept]
    assumed = UNSURVEYED[site.environment]
    right = errors < site.ok_error / 2
    if not right.any():
        return Trust(float(_TEMPERATURES[-1]), assumed.widening, 0.0)

    # The temperature that best predicts whether the first place is right, or the lowest above it that rarely misleads.
    probabilities = np.array(
        [[weights(found.scores, validation.cells, t)[0] for found in peaks] for t in _TEMPERATURES]
    )
    log_likelihoods = (
        np.log(np.maximum(np.where(right, probabilities, 1 - probabilities), _LEAST_PROBABILITY))
        @ observed.epoch_weights
    )
    first = np.argmax(log_likelihoods - _TEMPERATURE_PRIOR * np.log(_TEMPERATURES / assumed.temperature) ** 2)
    misleading = np.mean((probabilities > SURE) & (errors > site.ok_error), axis=1)
    temperature = _TEMPERATURES[first + np.argmax(np.append(misleading[first:-1] <= _MISLEADING, True))]

    misses = [
        (found.positions[0] - truth)[: site.dimensions] for found, truth in zip(peaks, observed.positions, strict=True)
    ]
    squares = np.array(
        [miss @ np.linalg.solve(found.covariances[0], miss) for found, miss in zip(peaks, misses, strict=True)]
    )
    count = observed.only(right).point_count
    widening = np.quantile(squares[right], min(0.95 * (1 + 1 / count), 1)) / chdtri(site.dimensions, 0.05)
    widening = max(widening, 1.0, (count * widening + _PRIOR_POINTS * assumed.widening) / (count + _PRIOR_POINTS))

    fits = np.array([found.fits[0] for found in peaks])[right]
    # Below nearly all that the survey reached, by a margin that grows as the points get fewer.
    least = np.quantile(fits, _LEAST_FIT_QUANTILE) * (0.95 - 0.5 / math.sqrt(count))
    return Trust(float(temperature), float(widening), float(least))
