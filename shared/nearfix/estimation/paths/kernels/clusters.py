"""Paths within a few beams of each other: which they are, and restarts of a close pair. This goes beyond the paper.

E = ‖y − Σ g_l·a(p_l)‖² has several local minima in the coordinates of two paths within a beam. The pursuit first fits
such a pair as one path. The residual then peaks on either side of the pair, so the next paths start in the wrong
places, and Newton steps seldom lead back. A restart puts two paths at

    p = p̄ ± δ,    p̄ = Σ |g_l|²·p_l / Σ |g_l|² over the cluster,

for each δ of SPLITS, refines them, and keeps the lowest E.
"""

import numpy as np

from nearfix.estimation.paths.kernels.fit import (
    TINY,
    ParameterSpace,
    PathFit,
    copy_path,
    copy_paths,
    new_fit,
    path_power,
)
from nearfix.estimation.paths.kernels.newton import TOLERANCE, refine_paths
from nearfix.estimation.paths.kernels.signals import Signal, evaluate
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inlined, inner
from nearfix.types import FloatArray, IntArray

NEIGHBOUR_CORRELATION = 0.1
"""Paths whose responses may correlate by more than this are neighbours. That is about three beams in one coordinate."""
DEFOCUS_BEAMS = 4
"""A path that is one beam of q out of focus spreads over this many beams to either side in angle, at broadside."""
SPLITS = ((0.2, 0.0), (0.0, 0.2), (0.5, 0.7), (0.5, -0.7))
"""The values of δ, in beams of u and of q."""
MIN_SINE_SQUARED = 0.2
"""A beam of q widens as 1/sin²θ towards the array's axis. For δ it stops at five times its width at broadside."""
CLOSE_BEAMS = 1.1
"""Two paths whose cosines are within this many beams may be in the wrong local minimum."""
SIMILAR_POWER_RATIO = 0.15
"""Two paths whose powers are within this ratio (8 dB) are at such risk only within half of CLOSE_BEAMS."""


@inner
def neighbours(space: ParameterSpace, fit: PathFit, count: int, p: FloatArray) -> IntArray:
    """The indices, ascending, of those of the first `count` paths that are neighbours of a path at the coordinates p.

    The correlation is bounded by the envelope of the sidelobes, Π min(1, 1 / (π·gap)) over u, v and τ, with each gap in
    beams. A difference in q spreads a path in angle, which narrows the gaps in u and v.
    """
    found = np.empty(count, np.int64)
    size = 0
    for path in range(count):
        other = fit.coordinates[path]
        defocus = DEFOCUS_BEAMS * abs(other[INVERSE_RANGE] - p[INVERSE_RANGE]) / space.resolution[INVERSE_RANGE]
        envelope = 1.0
        for c in (COSINE, UP_COSINE, DELAY):
            difference = abs(other[c] - p[c])
            gap = min(difference, abs(space.periods[c] - difference)) / space.resolution[c]
            if c != DELAY:
                gap -= defocus * (1 - p[c] ** 2)
            envelope /= max(1.0, np.pi * gap)
        if envelope > NEIGHBOUR_CORRELATION:
            found[size] = path
            size += 1
    return found[:size]


@inner
def _strongest(fit: PathFit, paths: IntArray) -> int:
    strongest = paths[0]
    for n in range(1, len(paths)):
        if path_power(fit, paths[n]) > path_power(fit, strongest):
            strongest = paths[n]
    return int(strongest)


@inner
def _restart_as_pair(
    signal: Signal, space: ParameterSpace, fit: PathFit, cluster: IntArray, count: int, max_energy: float
) -> bool:
    """Replace the paths of `cluster` by two, in the rows of its first two, if that brings E below `max_energy`.

    `count` is the number of paths with the pair in place. Returns whether it was replaced; if not, the fit is as it
    was. In both cases the caller must evaluate the cluster's paths again.
    """
    best = new_fit(len(fit.gains))
    copy_paths(fit, best, len(fit.gains))
    least_energy = max_energy
    mean_u = mean_q = 0.0
    total_power = TINY
    total_gain = 0j
    for n in range(len(cluster)):
        power = path_power(fit, cluster[n])
        mean_u += power * fit.coordinates[cluster[n], COSINE]
        mean_q += power * fit.coordinates[cluster[n], INVERSE_RANGE]
        total_power += power
        total_gain += fit.gains[cluster[n]]
    mean_u /= total_power
    mean_q /= total_power
    beam_u = space.resolution[COSINE]
    beam_q = space.resolution[INVERSE_RANGE] / max(1 - mean_u * mean_u, MIN_SINE_SQUARED)
    pair = cluster[:2]
    for split_u, split_q in SPLITS:
        for n in range(2):
            sign = -1 if n == 0 else 1
            u = mean_u + sign * split_u * beam_u
            q = mean_q + sign * split_q * beam_q
            fit.gains[pair[n]] = 0.5 * total_gain
            fit.coordinates[pair[n], COSINE] = min(max(u, -1.0), 1.0)
            fit.coordinates[pair[n], INVERSE_RANGE] = min(max(q, 0.0), space.spans[INVERSE_RANGE])
        energy = evaluate(signal, fit, pair, count)
        energy = refine_paths(signal, space, fit, pair, count, energy, TOLERANCE, 0.0)
        if energy < least_energy:
            least_energy = energy
            copy_paths(fit, best, count)
    copy_paths(best, fit, len(fit.gains))
    return least_energy < max_energy


@inlined
def merge_triple(
    signal: Signal, space: ParameterSpace, fit: PathFit, count: int, energy: float, max_energy: float
) -> tuple[int, float]:
    """If the newest of `count` paths is the third of a cluster, take two instead where they leave E < `max_energy`.

    Returns the number of paths and E.
    """
    newest = count - 1
    centre = _strongest(fit, neighbours(space, fit, count, fit.coordinates[newest]))
    cluster = neighbours(space, fit, count, fit.coordinates[centre])
    if len(cluster) != 3 or cluster[2] != newest:
        return count, energy
    merged = _restart_as_pair(signal, space, fit, cluster, count - 1, max_energy)
    new_count = count - 1 if merged else count
    return new_count, evaluate(signal, fit, cluster, new_count)


@inlined
def restart_pairs(signal: Signal, space: ParameterSpace, fit: PathFit, count: int, energy: float) -> float:
    """Restart each close pair among `count` paths, and keep the result if it lowers E beyond TOLERANCE. Returns E."""
    pair = np.empty(2, np.int64)
    for i in range(count):
        for j in range(i):
            gap = abs(fit.coordinates[i, COSINE] - fit.coordinates[j, COSINE]) / space.resolution[COSINE]
            similar = SIMILAR_POWER_RATIO < path_power(fit, i) / (path_power(fit, j) + TINY) < 1 / SIMILAR_POWER_RATIO
            if gap < (CLOSE_BEAMS / 2 if similar else CLOSE_BEAMS):
                pair[0], pair[1] = j, i
                _restart_as_pair(signal, space, fit, pair, count, energy * (1 - TOLERANCE / space.sample_count))
                energy = evaluate(signal, fit, pair, count)
    return energy


@inlined
def split_strongest(
    signal: Signal, space: ParameterSpace, fit: PathFit, count: int, max_energy: float
) -> tuple[int, float]:
    """Take the strongest of `count` paths as two where they leave E < `max_energy`. Returns their number and E."""
    pair = np.empty(2, np.int64)
    pair[0], pair[1] = _strongest(fit, np.arange(count)), count
    copy_path(fit, pair[0], fit, count)
    fit.gains[count] = 0j
    split = _restart_as_pair(signal, space, fit, pair, count + 1, max_energy)
    new_count = count + 1 if split else count
    return new_count, evaluate(signal, fit, pair, new_count)
