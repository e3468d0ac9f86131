"""The search for hypotheses. The likeliest candidates, the *seeds*, propose positions alone and in pairs.

A pair proposes the point where its two bearings cross in the horizontal plane: with the stations at a and b and the
directions e and f, it is a + t·e with t = ((b − a) × f) / (e × f). `hypothesis.grow_hypothesis` takes it from there.

The paper starts from one reference, the most precise station (steps 4 and 5 of Algorithm 3), and is lost if that
station's path is an echo. Here every seed and every pair of seeds is such a reference.
"""

import math

import numpy as np

from nearfix.fusion.kernels.hypothesis import grow_hypothesis
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    CLOCK,
    HEIGHT,
    HYPOTHESIS,
    Candidate,
    FusionProblem,
    PackedHypothesis,
)
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray, IntArray

SEEDS = 24
"""The usual number of seeds. Fixing it keeps the cost linear in the stations. Any candidate can still join."""
LEAST_MEASUREMENTS = 4
"""At least so many measurements are seeds, with all their aliases, even if that makes more than SEEDS."""
MOST_SEEDS = 160
"""There are never more seeds than this. A fix whose search was cut short here is not ok."""
TIE_BREAK = 0.01
"""Nats for each neper of level, so that of paths with equal odds the stronger is a seed first."""
PARALLEL_SINE = 0.05
"""Bearings that differ by less (3°) give no useful crossing."""
DIVERGING_SINE, DIVERGING_SIGMAS, DIVERGING_SHARE = 0.5, 5.0, 0.2
"""Two bearings cannot meet if they differ by over 30° plus so many standard deviations, and cross further behind the
station than this share of the site's extent."""


@inner
def choose_seeds(candidates: RecordArray[Candidate]) -> IntArray:
    """The indices of the candidates with the best odds, best first, each with the aliases that follow it."""
    seeds = np.empty(len(candidates), np.int64)
    is_seed = np.zeros(len(candidates), np.bool_)
    count = measurements = 0
    while count < len(candidates) and (count < SEEDS or measurements < LEAST_MEASUREMENTS):
        best, best_rank = 0, -math.inf
        for c in range(len(candidates)):
            rank = candidates[c].log_odds + TIE_BREAK * candidates[c].level
            if not is_seed[c] and not rank <= best_rank:
                best, best_rank = c, rank
        measurements += 1
        leader = candidates[best]
        for c in range(best, len(candidates)):
            alias = candidates[c]
            if alias.station != leader.station or alias.index != leader.index or alias.role != leader.role:
                break
            if not is_seed[c]:
                is_seed[c] = True
                seeds[count] = c
                count += 1
    return seeds[: min(count, MOST_SEEDS)]


@inner
def _range_variance(candidate: Candidate) -> float:
    """Of a candidate's first guess of its distance, in m². A place counts as exact."""
    if candidate.role == AT_PLACE:
        return 0.0
    if not candidate.used[INVERSE_RANGE]:
        return math.inf
    return float(candidate.covariance[INVERSE_RANGE, INVERSE_RANGE] * candidate.distance**4)


@inner
def _propose(problem: FusionProblem, first: Candidate, second: Candidate, state: FloatArray) -> bool:
    """Set `state` where two bearings cross, or else where the more precise range points. False if they cannot meet."""
    if _range_variance(second) < _range_variance(first) or not first.used[COSINE]:
        first, second = second, first
    site = problem.site
    a, b = problem.stations[first.station].position, problem.stations[second.station].position
    e, f = first.direction, second.direction
    distance = first.distance
    sine = e[0] * f[1] - e[1] * f[0]
    if abs(sine) > PARALLEL_SINE and first.role != AT_PLACE and second.used[COSINE]:
        crossing = ((b[0] - a[0]) * f[1] - (b[1] - a[1]) * f[0]) / sine
        diverging = DIVERGING_SINE + DIVERGING_SIGMAS * math.sqrt(first.covariance[COSINE, COSINE])
        if crossing > 0:
            distance = crossing
        elif abs(sine) > diverging and crossing < -DIVERGING_SHARE * site.extent:
            return False
    for k in range(3):
        state[k] = a[k] + distance * e[k]
    state[HEIGHT] = min(max(state[HEIGHT], site.lower[HEIGHT]), site.upper[HEIGHT])
    state[CLOCK] = 0.0
    return True


@inner
def _is_new(members: IntArray, row: int) -> bool:
    """Whether this row of `members` differs from every row above it."""
    for earlier in range(row):
        s = 0
        while s < members.shape[1] and members[earlier, s] == members[row, s]:
            s += 1
        if s == members.shape[1]:
            return False
    return True


@inner
def find_hypotheses(problem: FusionProblem, seeds: IntArray) -> tuple[RecordArray[PackedHypothesis], IntArray]:
    """Every distinct hypothesis that a proposal grows into, and their members, shape (hypotheses, stations)."""
    candidates = problem.candidates
    most = len(seeds) * (len(seeds) + 1) // 2
    hypotheses = np.empty(most, HYPOTHESIS)
    members = np.empty((most, len(problem.stations)), np.int64)
    covered = np.zeros(len(seeds) * len(seeds), np.bool_)  # for each pair of seeds: whether some hypothesis holds both
    count = intp(0)
    for i in range(len(seeds)):
        for k in range(i + 1):  # with k = i, the seed proposes alone
            first, second = candidates[seeds[i]], candidates[seeds[k]]
            if covered[i * len(seeds) + k] or (i != k and first.station == second.station):
                continue
            hypothesis, chosen = hypotheses[count], members[count]
            if not _propose(problem, first, second, hypothesis.state):
                continue
            for s in range(len(chosen)):
                chosen[s] = -1
            chosen[first.station] = seeds[i]
            chosen[second.station] = seeds[k]
            if not grow_hypothesis(problem, chosen, hypothesis, i == k):
                continue
            changed = hypothesis.count > 2 or chosen[first.station] != seeds[i] or chosen[second.station] != seeds[k]
            if changed and not _is_new(members, count):
                continue
            for m in range(i, len(seeds)):  # a later pair of its members would only find it again
                if chosen[candidates[seeds[m]].station] == seeds[m]:
                    for n in range(m):
                        if chosen[candidates[seeds[n]].station] == seeds[n]:
                            covered[m * len(seeds) + n] = True
            count += 1
    return hypotheses[:count], members[:count]
