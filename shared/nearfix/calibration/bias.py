"""Which account of a station's direction errors best predicts the points that are left out, one at a time.

At point n the measured cosines miss the true ones by

    y_n = J_n·x + b(c_n) + e_n.

x holds some terms of the pose (`pose`), b is the smooth bias of `site.direction_map`, and e_n is what echoes and noise
add, of variance s²·w_n. Let s²·K be the covariance of all the y_n, and P = K⁻¹. Leaving point n out gives the residual
r_n = P_nn⁻¹·(P·y)_n, of covariance s²·P_nn⁻¹, with no new fit. An account's loss at the point is −ln of Student's t
density of r_n, with the likeliest s. The bias's length ℓ and its size σ/s are those with the least total loss.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nearfix.calibration.held_out import ENOUGH_POINTS, helps
from nearfix.site.direction_map import DirectionMap, correlation
from nearfix.types import FloatArray, IntArray

_LENGTHS = (0.12, 0.2, 0.35, 0.6)
_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0)  # σ/s
_NU = 4.0  # the degrees of freedom of Student's t
_SCALE_STEPS = 8
_CHOSEN_ERRORS = 2.0  # standard errors by which an account must win, if it is the best of many that were tried
_DOUBTFUL_ERRORS = 3.0  # the same for a bias where no misfit showed, and for a move that a bias could explain
_DECIMALS = 6  # of the numbers in a map


@dataclass(frozen=True, eq=False)
class Misses:
    """Direct paths, a row for each. The last axis has the one or two cosines that the station measures."""

    cosines: FloatArray
    """The true ones. The measured ones hold e_n, so a fit to them would draw all towards the survey's middle."""
    misses: FloatArray
    """The measured cosines less the true ones."""
    variances: FloatArray
    """As the estimator gave them, averaged over the cosines. Only their ratios count."""
    sensitivities: FloatArray
    """J times the prior standard deviations of x, shape (rows, cosines, terms)."""

    def at_points(self, points: IntArray) -> "Misses":
        """A row for each distinct point, with the medians of its epochs."""
        groups = [np.flatnonzero(points == point) for point in np.unique(points)]
        columns = self.cosines, self.misses, self.variances, self.sensitivities
        return Misses(*(np.array([np.median(column[group], axis=0) for group in groups]) for column in columns))


@dataclass(frozen=True, eq=False)
class Account:
    """How one model predicts each point from the others."""

    losses: FloatArray
    residuals: FloatArray
    scale: float
    """s."""
    length: float
    size: float
    """σ/s. It is zero for a model without a bias."""


def pose_helps(misses: Misses, other_terms: list[int], is_imperfect: bool, least_bias: float) -> bool:
    """Whether all of the pose's terms predict better than the `other_terms` alone, given the bias if there is one.

    A pose can mimic part of a bias, and would then move a station that stands where it should.
    """
    in_place = replace(misses, sensitivities=misses.sensitivities[..., other_terms])
    weights = _relative_variances(misses)
    moved, moved_with_bias = _accounts(misses, weights)
    kept, kept_with_bias = _accounts(in_place, weights)
    if is_imperfect or _bias_helps(moved, moved_with_bias, is_imperfect, least_bias):
        improvements = _best(kept, kept_with_bias).losses - _best(moved, moved_with_bias).losses
        return helps(improvements, standard_errors=_DOUBTFUL_ERRORS)
    return helps(kept.losses - moved.losses)


def fit_bias(misses: Misses, is_imperfect: bool, least_bias: float) -> tuple[DirectionMap | None, FloatArray]:
    """The map, if it helps; and the bias that the other points predict for each, which is zero without a map."""
    weights = _relative_variances(misses)
    plain, first = _accounts(misses, weights)
    if not _bias_helps(plain, first, is_imperfect, least_bias):
        return None, np.zeros_like(misses.misses)
    # One step of reweighting for Student's t, so that a point with a strong echo does not bend the map.
    squares = np.sum(first.residuals**2, axis=1) / (first.scale**2 * weights)
    robust_weights = weights * (_NU + squares) / (_NU + misses.misses.shape[1])
    best = _predict(misses, robust_weights, first.length, (first.size,))
    padding = ((0, 0), (0, 2 - misses.misses.shape[1]))
    directions = DirectionMap(
        np.pad(misses.cosines, padding),
        np.pad(misses.misses, padding).round(_DECIMALS),
        np.maximum(first.scale * np.sqrt(robust_weights), 10.0**-_DECIMALS).round(_DECIMALS),
        min(first.size * first.scale, 1.0),
        first.length,
    )
    # A station knows only the cosines that it measures, so each row moves to where it would be measured without e_n.
    measured = directions.cosines + directions.at(directions.cosines)[0]
    return replace(directions, cosines=measured.round(_DECIMALS)), misses.misses - best.residuals


def _bias_helps(plain: Account, with_bias: Account, is_imperfect: bool, least_bias: float) -> bool:
    """An array that seems ideal is allowed only a bias that is sure, in errors larger than `least_bias`."""
    if len(plain.losses) < ENOUGH_POINTS:
        return False
    improvements = plain.losses - with_bias.losses
    if is_imperfect:
        return helps(improvements, standard_errors=_CHOSEN_ERRORS)
    return plain.scale > least_bias and helps(improvements, standard_errors=_DOUBTFUL_ERRORS)


def _relative_variances(misses: Misses) -> FloatArray:
    """w_n. Half of it is common to all points, since a path's own variance is only an estimate."""
    return np.asarray((1 + misses.variances / np.median(misses.variances)) / 2)


def _accounts(misses: Misses, weights: FloatArray) -> tuple[Account, Account]:
    """The account without a bias, and the best with one."""
    with_bias = [_predict(misses, weights, length, _SIZES) for length in _LENGTHS]
    return _predict(misses, weights, math.inf, (0.0,)), _best(*with_bias)


def _best(*accounts: Account) -> Account:
    return min(accounts, key=lambda account: account.losses.sum())


def _predict(misses: Misses, weights: FloatArray, length: float, sizes: tuple[float, ...]) -> Account:
    """The best account with a bias of this length and one of these sizes.

    Without x, K is A = size²·C + diag(w) for each cosine, and one eigendecomposition serves all sizes. Woodbury's
    identity then adds x: P = A⁻¹ − A⁻¹·J·G·Jᵀ·A⁻¹, with G = (Jᵀ·A⁻¹·J + s²·I)⁻¹.
    """
    y, design = misses.misses, misses.sensitivities
    whitening = 1 / np.sqrt(weights)
    values, vectors = np.linalg.eigh(
        correlation(misses.cosines, misses.cosines, length) * np.outer(whitening, whitening)
    )
    vectors *= whitening[:, None]
    rotated = np.tensordot(vectors.T, np.concatenate([y[..., None], design], axis=2), 1)
    prior = np.median(misses.variances) * np.eye(design.shape[2])  # so weak that a rough s² serves
    accounts = []
    for size in sizes:
        shrunk = vectors / (1 + size**2 * np.maximum(values, 0))
        solved = np.tensordot(shrunk, rotated, 1)
        solved_y, solved_design = solved[..., 0], solved[..., 1:]
        gains = solved_design @ np.linalg.pinv(np.einsum("nci,ncj->ij", design, solved_design) + prior, hermitian=True)
        blocks = np.sum(shrunk * vectors, axis=1)[:, None, None] * np.eye(y.shape[1]) * (1 + 1e-9)
        blocks -= gains @ solved_design.swapaxes(1, 2)
        projected = solved_y - gains @ np.einsum("nci,nc->i", design, solved_y)
        residuals = np.linalg.solve(blocks, projected[..., None])[..., 0]
        squares = np.abs(np.sum(residuals * projected, axis=1))
        scale = student_scale(squares, y.shape[1])
        losses = (_NU + y.shape[1]) / 2 * np.log1p(squares / (_NU * scale**2))
        losses += y.shape[1] * math.log(scale) - np.linalg.slogdet(blocks)[1] / 2
        accounts.append(Account(losses, residuals, scale, length, size))
    return _best(*accounts)


def student_scale(squares: FloatArray, dimensions: int) -> float:
    """The likeliest scale of Student's t for vectors with these squared lengths, by expectation-maximisation."""
    squares = np.maximum(squares, 1e-24)
    variance = float(np.median(squares)) / dimensions
    for _ in range(_SCALE_STEPS):
        variance = float(np.mean(squares * (_NU + dimensions) / (_NU + squares / variance))) / dimensions
    return math.sqrt(variance)
