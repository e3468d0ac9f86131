"""The leading candidates propose positions, alone and in pairs, and each proposal grows into a hypothesis."""

import math

import numpy as np

from nearfix.fusion.kernels.hypothesis import settle
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    CLOCK,
    HEIGHT,
    HYPOTHESIS,
    Problem,
    Record,
    Records,
)
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inner, intp, lean
from nearfix.types import FloatArray, IntArray

SEEDS = 24
"""So many candidates propose, which keeps the cost linear in the stations. Any candidate can join a proposal."""
LEAST_MEASUREMENTS = 4
"""So many measurements propose with all their aliases, even if that makes more than SEEDS."""
MOST_SEEDS = 160
"""But never more than this. A fix whose search was cut short here is not ok."""


@inner
def choose_seeds(candidates: Records) -> IntArray:
    """The candidates that propose: those with the best odds, and among equals the loudest."""
    seeds, count, measurements = np.empty(len(candidates), np.int64), 0, 0
    waiting = np.ones(len(candidates), np.bool_)
    while count < len(candidates) and (count < SEEDS or measurements < LEAST_MEASUREMENTS):
        best, highest = 0, -math.inf
        for c in range(len(candidates)):
            key = candidates[c].log_odds + (0.0 if candidates[c].role == AT_PLACE else 0.01 * candidates[c].level)
            if waiting[c] and not key <= highest:
                best, highest = c, key
        leader, measurements = candidates[best], measurements + 1
        for c in range(best, len(candidates)):
            other = candidates[c]
            if other.station != leader.station or other.index != leader.index or other.role != leader.role:
                break
            if waiting[c]:
                seeds[count], waiting[c], count = c, False, count + 1
    return seeds[: min(count, MOST_SEEDS)]


@lean
def _range_variance(candidate: Record) -> float:
    if candidate.role == AT_PLACE:
        return 0.0
    if not candidate.used[INVERSE_RANGE]:
        return math.inf
    return float(candidate.covariance[INVERSE_RANGE, INVERSE_RANGE] * candidate.reach**4)


@lean
def _propose(problem: Problem, a: Record, b: Record, state: FloatArray) -> bool:
    """Start where two bearings cross, or where the surer range points if they do not. False if they cannot meet."""
    if _range_variance(b) < _range_variance(a):
        a, b = b, a
    setting, origin, other = problem.setting, problem.stations[a.station].position, problem.stations[b.station].position
    e, f, reach = a.direction, b.direction, a.reach
    sine = e[0] * f[1] - e[1] * f[0]
    if abs(sine) > 0.05 and a.role != AT_PLACE:
        crossing = ((other[0] - origin[0]) * f[1] - (other[1] - origin[1]) * f[0]) / sine
        if crossing > 0:
            reach = crossing
        elif abs(sine) > 0.5 + 5 * math.sqrt(a.covariance[COSINE, COSINE]) and crossing < -0.2 * setting.extent:
            return False
    for k in range(3):
        state[k] = origin[k] + reach * e[k]
    state[HEIGHT], state[CLOCK] = min(max(state[HEIGHT], setting.lower[HEIGHT]), setting.upper[HEIGHT]), 0.0
    return True


@lean
def _is_new(members: IntArray, count: int) -> bool:
    """Whether row `count` differs from every row above it."""
    for h in range(count):
        s = 0
        while s < members.shape[1] and members[h, s] == members[count, s]:
            s += 1
        if s == members.shape[1]:
            return False
    return True


@inner
def find_hypotheses(problem: Problem, seeds: IntArray) -> tuple[Records, IntArray]:
    """Every hypothesis that a proposal grows into, and their members, shape (hypotheses, stations)."""
    candidates, most, count = problem.candidates, len(seeds) * (len(seeds) + 1) // 2, intp(0)
    found, members = np.empty(most, HYPOTHESIS), np.empty((most, len(problem.stations)), np.int64)
    tried = np.zeros((len(seeds), len(seeds)), np.bool_)
    for i in range(len(seeds)):
        for k in range(i + 1):
            a, b = candidates[seeds[i]], candidates[seeds[k]]
            if tried[i, k] or (i != k and a.station == b.station) or not _propose(problem, a, b, found[count].state):
                continue
            trial = members[count]
            for s in range(len(trial)):
                trial[s] = seeds[i] if s == a.station else seeds[k] if s == b.station else -1
            if not settle(problem, trial, found[count], i == k):
                continue
            grown = found[count].count > 2 or trial[a.station] != seeds[i] or trial[b.station] != seeds[k]
            if grown and not _is_new(members, count):
                continue
            for m in range(i, len(seeds)):  # pairs that this hypothesis holds would only find it again
                for n in range(m if trial[candidates[seeds[m]].station] == seeds[m] else 0):
                    tried[m, n] |= trial[candidates[seeds[n]].station] == seeds[n]
            count += 1
    return found[:count], members[:count]
