"""The gains, delays and pose of a station that measures paths, refined under the full multi-path model.

Each round runs the estimator with the current gains, and fits the pose to the directions of the direct paths that it
finds. It then subtracts the echoes e that it found, and fits the gains g and the delays τ to minimise

    Σ_n w_n·Σ_{m,k} |y[n, m, k] − e[n, m, k] − α_n·g_m·exp(−j·2π·f_k·τ_m)·a[n, m, k]|².

The direct path's response a takes its range from the known position, and its direction is freed of the fitted cosine
offsets. Otherwise a linear and a quadratic phase across the gains would shift every path alike, and never be corrected.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration.alignment import Alignment
from nearfix.calibration.bias import pose_helps
from nearfix.calibration.combined import normal_matrix
from nearfix.calibration.direct_paths import DirectPath, direct_paths, most_show_misfit
from nearfix.calibration.directions import as_misses
from nearfix.calibration.pose import OFFSET_TERMS, PoseFit, PoseProblem, displacement, moved
from nearfix.calibration.walk import Observations, with_calibration
from nearfix.estimation.places.band import Band
from nearfix.estimation.results import superpose
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.model.coordinates import DELAY
from nearfix.model.radio import Radio
from nearfix.site.conventions import model_gains
from nearfix.site.model import Calibration, Station
from nearfix.types import ComplexArray, FloatArray

_ECHO_FLOORS = (0.15, 0.05, 0.02, 0.005, 0.0)
"""For each round, the weakest path that counts, relative to the strongest.

A ripple in the gains looks like a weak echo beside every path. Modelled as one, it would never be corrected.
"""
_IMPERFECT_ROUNDS = 2  # after these, the weaker echoes of an array that still shows a misfit cannot be told from it
_ROUNDS = 3  # of alternating least squares between the gains and the epochs' factors
_TOO_STRONG = 3.0  # times the upper quartile of the antennas' amplitudes
_SIGNIFICANT = 3.5  # standard deviations by which a gain must differ from zero
_DEAD_LIMITS = np.array([0.02, 0.3])  # of the gains' upper quartile: always dead below, and never dead above
_TOO_NOISY = 5.0  # times the median of the gains' standard deviations
_USUAL_LEVEL = 0.7  # of the coherent antennas' median amplitude


@dataclass(frozen=True, eq=False)
class StationFit:
    station: Station
    """With its fitted pose and calibration."""
    used: NDArray[np.bool_]
    """The epochs whose direct path lay where their position said."""
    scatter: float
    """The median miss of the direct paths that were found, as a share of the tolerance."""
    incoherent: int
    """How many antennas carry as much power as the others, yet do not follow the direct path."""
    is_imperfect: bool
    """Whether most direct paths show a misfit even with these gains."""


def refine_calibration(problem: PoseProblem, observed: Observations, start: Alignment) -> StationFit | None:
    """The calibrated station, or None if too few epochs show a direct path."""
    declared = problem.declared
    station = start.station
    gains = start.gains
    delays = start.delays
    radio = declared.radio
    levels = np.sqrt(np.mean(np.abs(observed.samples) ** 2, axis=(0, 2)))
    if radio.combiner is None and not problem.keep_gains:
        # A very strong antenna could pull the paths towards its own noise, so the first round leaves it out.
        gains = np.where(levels > _TOO_STRONG * np.quantile(levels[levels > 0], 0.75), 0, gains)
    for done, floor in enumerate(_ECHO_FLOORS[-1:] if problem.keep_gains else _ECHO_FLOORS, 1):
        gains = gains * (model_gains(replace(declared, calibration=None)) != 0)
        if np.count_nonzero(gains) < MIN_ANTENNAS:
            return None
        gains = gains / np.sqrt(np.mean(np.abs(gains[gains != 0]) ** 2))
        found = direct_paths(problem, station, Calibration(gains, delays=delays), observed, floor)
        if len(found) < problem.least_epochs:
            return None
        epochs = np.array(list(found))
        paths = list(found.values())
        part = observed.only(epochs)
        misses = np.array([found_path.miss for found_path in paths])
        is_imperfect = most_show_misfit(paths)
        fit, is_moved = _fit_pose(problem, station, paths, part, is_imperfect)
        if fit.inliers.sum() < problem.least_epochs:
            return None
        residuals = misses - problem.sensitivities(station, part.positions) @ fit.step
        station = moved(station, fit.step) if is_moved else declared
        if problem.keep_gains:
            break

        coordinates = station.pose.direct_path(part.positions)
        coordinates[:, problem.cosines] += residuals
        coordinates[:, DELAY] = [found_path.path.delay or 0.0 for found_path in paths]
        direct = radio.response(coordinates, station.pose.ahead(part.positions) < 0)[fit.inliers]
        direct = direct.reshape(*direct.shape[:2], -1)
        paths = [one for one, kept in zip(paths, fit.inliers, strict=True) if kept]
        part = part.only(fit.inliers)
        hardware = gains[:, None] * (1 if delays is None else Band(radio.offsets).turns(delays))
        echoes = hardware * np.reshape([superpose(radio, found_path.echoes) for found_path in paths], direct.shape)
        path_gains = np.array([found_path.path.gain for found_path in paths])
        if radio.combiner is None:
            gains, delays = _fit_antennas(radio, part, (part.samples - echoes) * direct.conj(), path_gains)
        else:
            gains = _fit_combined(radio.combiner, part, part.samples - radio.combiner @ echoes, direct, path_gains)
        if is_imperfect and done >= _IMPERFECT_ROUNDS:
            break

    used = np.isin(np.arange(len(observed.epochs)), epochs[fit.inliers])
    gains = gains * (model_gains(replace(declared, calibration=None)) != 0)
    terms = problem.term_count
    if np.count_nonzero(gains) < MIN_ANTENNAS:
        return None
    station = with_calibration(station, Calibration(gains, fit.covariance[:terms, :terms], delays))
    if is_moved:
        station = replace(station, position_sigma=0.0, rotation_sigma=0.0)
    scatter = float(np.median(np.abs(residuals) / problem.tolerance))
    incoherent = 0 if radio.combiner is not None else _count_incoherent(gains, levels)
    return StationFit(station, used, scatter, incoherent, is_imperfect)


def _fit_pose(
    problem: PoseProblem, station: Station, paths: list[DirectPath], observed: Observations, is_imperfect: bool
) -> tuple[PoseFit, bool]:
    """The step from `station`, and whether it leaves the declared pose. Otherwise it leads back there.

    A pose that is declared uncertain is always fitted, since the walk can at least narrow it.
    """
    declared = problem.declared
    misses = np.array([one.miss for one in paths])
    measurements = observed.positions, misses, np.array([one.variances for one in paths]), observed.epoch_weights
    fit = problem.with_survey(station, problem.fit(station, *measurements))
    if (
        problem.keep_pose
        or declared.position_sigma
        or declared.rotation_sigma
        or fit.inliers.sum() < problem.least_epochs
    ):
        return fit, not problem.keep_pose
    all_terms = np.arange(len(problem.scales))
    from_declared = misses - problem.sensitivities(station, observed.positions) @ displacement(station, declared)
    kept = [
        replace(one, miss=miss) for one, miss, inlier in zip(paths, from_declared, fit.inliers, strict=True) if inlier
    ]
    observed = observed.only(fit.inliers)
    with_offsets = replace(problem, keep_gains=False)  # so that a constant bias does not pass for a move
    at_points = as_misses(
        with_offsets if is_imperfect else problem, station, kept, observed.positions, all_terms
    ).at_points(observed.points)
    if pose_helps(at_points, OFFSET_TERMS, is_imperfect, problem.least_bias):
        return fit, True
    return replace(problem, keep_pose=True).fit(station, *measurements), False


def _robust_weights(misfits: FloatArray, epoch_weights: FloatArray) -> FloatArray:
    """Each epoch's weight, from its mean squared misfit. No few epochs outweigh the rest."""
    return np.asarray(epoch_weights / (misfits + np.quantile(misfits, 0.25) + 1e-12))


def _fit_antennas(
    radio: Radio, observed: Observations, ratios: ComplexArray, path_gains: ComplexArray
) -> tuple[ComplexArray, FloatArray | None]:
    """g and τ in ratios[n, m, k] ≈ α_n·g_m·exp(−j·2π·f_k·τ_m), from α ≈ `path_gains`. A dead antenna has g = 0."""
    present = observed.samples != 0
    delays = None
    ratios = ratios * present
    if len(radio.offsets) > 1:
        band = Band(radio.offsets)
        delays = band.peak(
            np.abs(band.profile(np.tensordot(observed.epoch_weights * path_gains.conj(), ratios, 1))) ** 2
        )
        ratios *= band.turns(delays).conj()
    values = ratios.sum(axis=2) / np.maximum(present.sum(axis=2), 1)
    counted = present.any(axis=2)
    weights = observed.epoch_weights
    for _ in range(_ROUNDS):
        power = np.maximum((weights * np.abs(path_gains) ** 2) @ counted, 1e-100)
        gains = (weights * path_gains.conj()) @ values / power
        misfits = np.abs(values - path_gains[:, None] * gains) ** 2 * counted
        # Epochs at one point share their echoes, so their errors add in full.
        sigmas = np.sqrt((weights * np.abs(path_gains)) ** 2 / observed.epoch_weights @ misfits) / power
        usual_sigma = np.median(sigmas[power > 1e-100])
        typical = np.quantile(np.abs(gains), 0.75)
        magnitudes = np.abs(gains)
        dead = magnitudes < np.clip(_SIGNIFICANT * sigmas, *(_DEAD_LIMITS * typical))
        # At a few points an antenna may merely be in a fade, which leaves its gain as uncertain as the others'.
        dead &= (magnitudes < _DEAD_LIMITS[0] * typical) | (typical - magnitudes > _SIGNIFICANT * usual_sigma)
        noisy = sigmas > np.maximum(_TOO_NOISY * usual_sigma, magnitudes / _SIGNIFICANT)
        gains[dead | noisy] = 0
        path_gains = values @ gains.conj() / np.maximum(counted @ np.abs(gains) ** 2, 1e-100)
        weights = _robust_weights(np.mean(misfits * (gains != 0), axis=1), observed.epoch_weights)
    return gains, None if delays is None else delays * (gains != 0)


def _fit_combined(
    combiner: ComplexArray,
    observed: Observations,
    samples: ComplexArray,
    direct: ComplexArray,
    path_gains: ComplexArray,
) -> ComplexArray:
    """g in samples[n] ≈ α_n·W·diag(g)·direct[n], from α ≈ `path_gains`."""
    weights = observed.epoch_weights
    projections = np.sum(direct.conj() * (combiner.conj().T @ samples), axis=2)
    for _ in range(_ROUNDS):
        channels = (direct * (np.sqrt(weights) * path_gains)[:, None, None]).swapaxes(1, 2).reshape(-1, direct.shape[1])
        gains = np.linalg.solve(normal_matrix(combiner, channels), (weights * path_gains.conj()) @ projections)
        predicted = combiner @ (gains[:, None] * direct)
        path_gains = projections @ gains.conj() / np.sum(np.abs(predicted) ** 2, axis=(1, 2))
        weights = _robust_weights(
            np.mean(np.abs(samples - path_gains[:, None, None] * predicted) ** 2, axis=(1, 2)), observed.epoch_weights
        )
    return np.asarray(gains)


def _count_incoherent(gains: ComplexArray, levels: FloatArray) -> int:
    """How many antennas are not weak, yet have under half the usual share of their amplitude in the direct path."""
    direct = np.abs(gains) / np.maximum(levels, 1e-100)
    usual = np.quantile(direct[levels > 0], 0.9)
    return int(np.sum((direct < usual / 2) & (levels > _USUAL_LEVEL * np.median(levels[direct >= usual / 2]))))
