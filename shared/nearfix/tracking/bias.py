"""The part of the fixes' error that persists, and that a track therefore cannot average out.

Along each of its principal axes, a state is a weighted mean Σⱼ kⱼ·zⱼ of nearby fixes with standard deviations σⱼ. The
filter takes their errors to be independent. If a share b of each one's variance is a bias common to all, the state's
variance p lacks the terms with i ≠ j of b·Σᵢⱼ kᵢ·kⱼ·σᵢ·σⱼ:

    excess = b·((Σⱼ kⱼ·σⱼ)² − Σⱼ (kⱼ·σⱼ)²)

b is what the fixes' stated covariance has beyond their scatter from epoch to epoch. That covers an array's misfit, a
room's echoes and the error of the stations' poses alike. The echoes' part alone fades as the user walks, so b does too
for fixes that have no other (`Fix.lasting_bias`). Only covariances change.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.timing import LONGEST_STEP, LOOK_BACK
from nearfix.tracking.packing import likeliest_places
from nearfix.tracking.records import Model, Records
from nearfix.types import FloatArray, IntArray

REACH = LOOK_BACK - 1
"""How many epochs to either side of a state are looked at. A live track reads that many to judge its times."""
_GATE = 16.0
"""Squared Mahalanobis distance beyond which a fix is not noisy but wrong, or the user has turned or jumped."""
_ECHO_DISTANCE = 0.1
"""Metres of walking over which an echo's error decorrelates: about a wavelength at 3 GHz."""
_PRIOR_COUNT = 1.0
"""The scatter is averaged with so many values of zero, so that an error persists until the fixes show otherwise."""


def excess_covariances(
    model: Model, states: Records, epochs: Records, candidates: Records, first: int, *, hindsight: bool = False
) -> FloatArray:
    """What a bias adds to each state's covariance, of shape (states, d, d). NaN where the state has not taken its fix.

    `states` are those of epochs[first:first + len(states)]. With `hindsight` they draw on later epochs too.
    """
    d = model.dimensions
    rows = first + np.arange(len(states))
    positions = likeliest_places(epochs, candidates)[0][:, :d]
    has_fix = epochs["count"] > 0
    noise = np.where(has_fix[:, None, None], candidates["covariance"][epochs["first"], :d, :d], np.eye(d))
    has_state = np.isfinite(states["position"][:, 0])
    covariances = np.where(has_state[:, None, None], states["covariance"][:, :d, :d], np.eye(d))
    variances, axes = np.linalg.eigh(covariances)

    lags = np.arange(-REACH, (REACH if hindsight else 0) + 1)
    wanted = rows[:, None] + lags[np.argsort(np.abs(lags))]  # (states, neighbours), the nearest first
    neighbours = np.clip(wanted, 0, len(epochs) - 1)
    projectors = (axes[:, :, None] * axes[:, None]).reshape(-1, d * d, d)
    fix_variances = np.abs(noise.reshape(-1, d * d)[neighbours] @ projectors)  # (states, neighbours, axes)

    # A fix's Kalman gain is P·R⁻¹, and it has that share of the weight which the nearer fixes leave.
    gains = np.clip(variances[:, None] / np.maximum(model.state_scale * fix_variances, 1e-300), 0, 1)
    is_fix = has_fix[neighbours] & (neighbours == wanted)
    gains *= is_fix[..., None]
    weights = gains.copy()
    weights[:, 1:] *= np.cumprod(1 - gains[:, :-1], axis=1)
    stated = fix_variances / model.fix_scale
    terms = weights * np.sqrt(stated)
    stated, is_lasting = _by_majority(stated, is_fix & (epochs["lasting_bias"][neighbours] > 0), is_fix)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)  # fixes out of reach are taken to be like these
    cross_terms = (weights * np.sqrt(stated)).sum(axis=1) ** 2 - (terms**2).sum(axis=1)

    times = _elapsed(epochs["step"])
    mean_lag = np.einsum("sn,sna->s", np.abs(times[neighbours] - times[rows, None]), weights)
    mean_lag /= np.maximum(weights[:, 1:].sum(axis=(1, 2)), 1e-300)  # of the fixes other than the state's own
    echo_correlation = np.exp(-_evident_speeds(states) * mean_lag / _ECHO_DISTANCE)
    lasting = np.einsum("sn,sna->s", is_lasting, weights) / d
    share = persistent_share(positions, noise / model.fix_scale, epochs["step"], rows - REACH, rows + lags[-1])
    excess = (share * (lasting + (1 - lasting) * echo_correlation))[:, None] * cross_terms
    excess = np.maximum(np.minimum(excess, stated[:, 0] - variances), 0)  # a state is no worse than its own fix

    matrices: FloatArray = (projectors @ excess[..., None]).reshape(-1, d, d)
    from_fix = _squared_distances(positions[rows] - states["position"][:, :d], covariances + noise[rows])
    matrices[~(from_fix < _GATE)] = np.nan
    return matrices


def persistent_share(
    positions: FloatArray, covariances: FloatArray, steps: FloatArray, firsts: IntArray, lasts: IntArray
) -> FloatArray:
    """b for each window of epochs from firsts[i] to lasts[i]. `positions` is NaN for an epoch without a fix.

    The scatter is a fix's distance from the line through the fixes before and after it, which neither a bias nor a
    steady velocity changes. If the errors are white, its squared Mahalanobis distance has a mean of 1 a dimension.
    """
    fixed = np.flatnonzero(np.isfinite(positions[:, 0]))
    before, middle, after = fixed[:-2], fixed[1:-1], fixed[2:]
    times = _elapsed(steps)
    breaks = np.cumsum(steps > LONGEST_STEP)
    spans = times[after] - times[before]
    late = np.divide(times[middle] - times[before], spans, out=np.full(len(spans), 0.5), where=spans > 0)[:, None]
    misses = (1 - late) * (positions[before] - positions[middle]) + late * (positions[after] - positions[middle])
    late = late[..., None]
    expected = covariances[middle] + (1 - late) ** 2 * covariances[before] + late**2 * covariances[after]
    scatter = _squared_distances(misses, expected)
    usable = (scatter < _GATE) & (breaks[before] == breaks[after])

    starts = np.searchsorted(before[usable], firsts)
    ends = np.maximum(np.searchsorted(after[usable], lasts, side="right"), starts)
    sums = np.append(0, np.cumsum(scatter[usable])) / positions.shape[1]
    white_share: FloatArray = (sums[ends] - sums[starts]) / (ends - starts + _PRIOR_COUNT)
    return np.maximum(1 - white_share, 0)


def held(excess: FloatArray, earlier: FloatArray) -> FloatArray:
    """Replace each NaN excess with the last one before it, or with `earlier`. A coasting track keeps its bias."""
    known = np.concatenate([earlier[None], excess])
    latest = np.maximum.accumulate(np.where(np.isnan(known[:, 0, 0]), 0, np.arange(len(known))))
    filled: FloatArray = known[latest[1:]]
    return filled


def _by_majority(
    variances: FloatArray, is_lasting: NDArray[np.bool_], is_fix: NDArray[np.bool_]
) -> tuple[FloatArray, NDArray[np.bool_]]:
    """The neighbours' variances and kinds of bias, given that arrays do not change from one epoch to the next.

    Where most fixes have a lasting bias, the rest have overlooked theirs, and get the harmonic mean of those variances.
    """
    count = is_lasting.sum(axis=1, keepdims=True)
    overlooked = is_fix & ~is_lasting & (2 * count > is_fix.sum(axis=1, keepdims=True))
    if not overlooked.any():
        return variances, is_lasting
    information = (is_lasting[..., None] / np.maximum(variances, 1e-30)).sum(axis=1, keepdims=True)
    typical = count[..., None] / np.maximum(information, 1e-30)
    return np.maximum(variances, overlooked[..., None] * typical), is_lasting | overlooked


def _elapsed(steps: FloatArray) -> FloatArray:
    """Seconds since the first epoch. No time passes in a step that no track bridges."""
    return np.cumsum(np.where(steps <= LONGEST_STEP, steps, 0))


def _evident_speeds(states: Records) -> FloatArray:
    """Each state's speed, less what its velocity's own error would give a user who stands."""
    squared = (states["velocity"] ** 2).sum(axis=1) - np.einsum("sii->s", states["velocity_covariance"])
    speeds: FloatArray = np.sqrt(np.fmax(squared, 0))
    return speeds


def _squared_distances(misses: FloatArray, covariances: FloatArray) -> FloatArray:
    """missᵀ·C⁻¹·miss for each row. The ridge keeps a covariance of lower rank invertible."""
    ridge = 1e-12 * np.einsum("eii->e", covariances)[:, None, None] * np.eye(misses.shape[1])
    squared: FloatArray = np.einsum("ei,ei->e", misses, np.linalg.solve(covariances + ridge, misses[..., None])[..., 0])
    return squared
