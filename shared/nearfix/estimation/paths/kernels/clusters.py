"""Paths within a few beams of each other: which they are, and a second try at a close pair.

The pursuit first takes such a pair for one path. That leaves their beat in the residual, whose peaks lie beside them,
so the next paths start in the wrong places. Newton steps seldom lead back, and the pair is started anew instead.
"""

import numpy as np

from nearfix.estimation.paths.kernels.fit import Fit, Space, copy_path, copy_paths, new_fit, power
from nearfix.estimation.paths.kernels.newton import TOLERANCE, descend
from nearfix.estimation.paths.kernels.signals import Signal, evaluate
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, IntArray

COUPLED = 0.1
"""Paths whose responses may correlate by more than this are neighbours."""
SPLITS = ((0.2, 0.0), (0.0, 0.2), (0.5, 0.7), (0.5, -0.7))
"""Half the gaps that a pair is started from, in beams of the cosine and of the wavefront's curvature."""
CLOSE = 1.1
"""Beams within which a pair may have settled in the wrong one of several optima."""
ALIKE = 0.15
"""A pair whose powers are within this ratio does so only within half that."""


@inner
def neighbours(space: Space, fit: Fit, count: int, where: FloatArray) -> IntArray:
    """Those of the first `count` paths that are coupled with one at `where`, by the envelope of the sidelobes."""
    found, size = np.empty(count, np.int64), 0
    for i in range(count):
        other, envelope = fit.coordinates[i], 1.0
        sweep = 4 * abs(other[INVERSE_RANGE] - where[INVERSE_RANGE]) / space.beams[INVERSE_RANGE]
        for c in (COSINE, UP_COSINE, DELAY):
            gap = abs(other[c] - where[c])
            gap = min(gap, abs(space.periods[c] - gap)) / space.beams[c] - sweep * (1 - where[c] ** 2) * (c != DELAY)
            envelope /= max(1.0, np.pi * gap)
        found[size] = i
        size += envelope > COUPLED
    return found[:size]


@inner
def _strongest(fit: Fit, paths: IntArray) -> int:
    best = paths[0]
    for i in paths:
        best = i if power(fit, i) > power(fit, best) else best
    return int(best)


@inner
def _refit_as_pair(signal: Signal, space: Space, fit: Fit, cluster: IntArray, count: int, ceiling: float) -> bool:
    """Replace a cluster by two paths, in the places of its first two, if `count` paths then leave less than `ceiling`.

    Otherwise the paths stay. In both cases the cluster must be evaluated again.
    """
    best, pair, least = new_fit(len(fit.gains)), cluster[:2], ceiling
    copy_paths(fit, best, len(fit.gains))
    u, q, total, gain = 0.0, 0.0, 1e-300, 0j
    for i in cluster:
        u, q = u + power(fit, i) * fit.coordinates[i, COSINE], q + power(fit, i) * fit.coordinates[i, INVERSE_RANGE]
        total, gain = total + power(fit, i), gain + fit.gains[i]
    u, q = u / total, q / total
    beam, ring = space.beams[COSINE], space.beams[INVERSE_RANGE] / max(1 - u * u, 0.2)
    for beams, rings in SPLITS:
        for n in range(2):
            where, sign, fit.gains[pair[n]] = fit.coordinates[pair[n]], 2 * n - 1, 0.5 * gain
            where[COSINE] = min(max(u + sign * beams * beam, -1.0), 1.0)
            where[INVERSE_RANGE] = min(max(q + sign * rings * ring, 0.0), space.spans[INVERSE_RANGE])
        energy = descend(signal, space, fit, pair, count, evaluate(signal, fit, pair, count), TOLERANCE, 0.0)
        if energy < least:
            least = energy
            copy_paths(fit, best, count)
    copy_paths(best, fit, len(fit.gains))
    return least < ceiling


@inner
def merge_triple(
    signal: Signal, space: Space, fit: Fit, count: int, energy: float, ceiling: float
) -> tuple[int, float]:
    """If the newest of `count` paths is the third of a cluster, take two instead where they leave less than `ceiling`.

    Returns the number of paths and the residual's energy.
    """
    leader = _strongest(fit, neighbours(space, fit, count, fit.coordinates[count - 1]))
    cluster = neighbours(space, fit, count, fit.coordinates[leader])
    if len(cluster) != 3 or cluster[2] != count - 1:
        return count, energy
    count -= _refit_as_pair(signal, space, fit, cluster, count - 1, ceiling)
    return count, evaluate(signal, fit, cluster, count)


@inner
def retry_pairs(signal: Signal, space: Space, fit: Fit, count: int, energy: float) -> float:
    """Start anew any two of `count` paths that are CLOSE, and keep the better fit. Returns the residual's energy."""
    pair = np.empty(2, np.int64)
    for i in range(count):
        for j in range(i):
            gap = abs(fit.coordinates[i, COSINE] - fit.coordinates[j, COSINE]) / space.beams[COSINE]
            alike = ALIKE < power(fit, i) / (power(fit, j) + 1e-300) < 1 / ALIKE
            if gap < (CLOSE / 2 if alike else CLOSE):
                pair[0], pair[1] = j, i
                _refit_as_pair(signal, space, fit, pair, count, energy * (1 - TOLERANCE / space.samples))
                energy = evaluate(signal, fit, pair, count)
    return energy


@inner
def split_strongest(signal: Signal, space: Space, fit: Fit, count: int, ceiling: float) -> tuple[int, float]:
    """Take the strongest of `count` paths as two where they leave less than `ceiling`. Returns as `merge_triple`."""
    pair = np.empty(2, np.int64)
    pair[0], pair[1] = _strongest(fit, np.arange(count)), count
    copy_path(fit, pair[0], fit, count)
    fit.gains[count] = 0j
    count += _refit_as_pair(signal, space, fit, pair, count + 1, ceiling)
    return count, evaluate(signal, fit, pair, count)
