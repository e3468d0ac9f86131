"""Proposals from delays alone, for stations that have no bearing, or only a vague one. This goes beyond the paper.

Three stations at sᵢ on one clock measure the delays ρᵢ = |x − sᵢ| + clock, in metres. With the first station as the
origin, r = |x| and dᵢ = ρᵢ − ρ₀, squaring |x − sᵢ| = r + dᵢ gives two equations that are linear in (x, y, r):

    sᵢ·x + dᵢ·r = (|sᵢ|² − dᵢ²) / 2,    i = 1, 2.

At the users' height their solutions form a line, and |x| = r is a quadratic along it. Its roots are the points, at most
two, where the hyperbolas cross. `hypothesis.grow_hypothesis` takes each from there.

Every triple proposes, because four delays that disagree do not say which of them is an echo. But an echo is later and
weaker than the direct path would be. So a hypothesis loses weight for each small station that it takes for blocked, as
far as that station's first arrival is not.
"""

import math

import numpy as np

from nearfix.fusion.kernels.cue_values import tx_level
from nearfix.fusion.kernels.hypothesis import grow_hypothesis
from nearfix.fusion.kernels.prediction import add_state_error, predict, wrapped
from nearfix.fusion.kernels.records import (
    BOUNCE,
    CLOCK,
    DIRECT,
    HEIGHT,
    HYPOTHESIS,
    Candidate,
    FusionProblem,
    PackedHypothesis,
)
from nearfix.model.coordinates import DELAY
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray, IntArray

TIMED_SEEDS = 10
"""The likeliest seeds with a delay that form triples, of which there are then at most 120."""
SAME_SIGMAS = 1.0
"""Two fits of the same members are one hypothesis if they end within this many standard deviations in x and in y."""
EARLY_BY_CHANCE = 0.02
"""The probability that a first arrival precedes the direct path all the same: it is noise, or a clock is wrong."""
ECHO_LOSS, STRONG_ECHO_COST = 0.8, 2.0
"""An echo is seldom within so many nepers (7 dB) of the direct path's level. At that level it costs so many nats."""
TINY = 1e-12
"""Keeps a division finite where three stations coincide, or a hyperbola has become a ray."""


@inner
def _equation(problem: FusionProblem, first: Candidate, other: Candidate) -> tuple[float, float, float, float]:
    """(a, b, d, e) in a·x + b·y + d·r = e, for a user at the middle height."""
    origin, position = problem.stations[first.station].position, problem.stations[other.station].position
    a, b, c = position[0] - origin[0], position[1] - origin[1], position[HEIGHT] - origin[HEIGHT]
    d = wrapped(other.value[DELAY] - first.value[DELAY], other.delay_period)
    z = problem.site.centre[HEIGHT] - origin[HEIGHT]
    return a, b, d, (a * a + b * b + c * c - d * d) / 2 - c * z


@inner
def _cross(problem: FusionProblem, first: Candidate, second: Candidate, third: Candidate, crossings: FloatArray) -> int:
    """Write the crossings to the rows of `crossings`, and return their number.

    Errors can make the hyperbolas miss each other. The point of their closest approach then stands for both roots.
    """
    origin = problem.stations[first.station].position
    a1, b1, d1, e1 = _equation(problem, first, second)
    a2, b2, d2, e2 = _equation(problem, first, third)
    nx, ny, nr = b1 * d2 - d1 * b2, d1 * a2 - a1 * d2, a1 * b2 - b1 * a2  # the line's direction
    norm = nx * nx + ny * ny + nr * nr + TINY
    mx, my, mr = e1 * a2 - e2 * a1, e1 * b2 - e2 * b1, e1 * d2 - e2 * d1
    x, y, r = (my * nr - mr * ny) / norm, (mr * nx - mx * nr) / norm, (mx * ny - my * nx) / norm  # a point on it
    z = problem.site.centre[HEIGHT] - origin[HEIGHT]
    squared = nx * nx + ny * ny - nr * nr
    squared += math.copysign(TINY, squared)
    half_linear = x * nx + y * ny - r * nr
    root = math.sqrt(max(half_linear**2 - squared * (x * x + y * y + z * z - r * r), 0.0))
    count = 0
    for k in range(2 if root > 0 else 1):
        t = (-half_linear + (2 * k - 1) * root) / squared
        if 0 < r + t * nr < problem.site.max_range:
            crossings[count, 0] = origin[0] + x + t * nx
            crossings[count, 1] = origin[1] + y + t * ny
            crossings[count, HEIGHT] = problem.site.centre[HEIGHT]
            count += 1
    return count


@inner
def _is_known(hypotheses: RecordArray[PackedHypothesis], members: IntArray, row: int) -> bool:
    """Whether an earlier hypothesis has this one's members and place. The same delays can fit two places."""
    new = hypotheses[row]
    for earlier in range(row):
        is_same = True
        for s in range(members.shape[1]):
            is_same = is_same and members[earlier, s] == members[row, s]
        for k in range(2):
            gap = hypotheses[earlier].state[k] - new.state[k]
            is_same = is_same and gap * gap < SAME_SIGMAS**2 * new.covariance[k, k]
        if is_same:
            return True
    return False


@inner
def _log_echo_evidence(problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis) -> float:
    """At most 0: how well the first arrivals that a hypothesis takes for echoes bear that out, in nats."""
    site, work = problem.site, problem.work[0]
    total = 0.0
    for s in range(len(members)):
        station, report = problem.stations[s], problem.reports[s]
        is_echo = members[s] < 0 or problem.candidates[members[s]].role == BOUNCE
        if not (is_echo and station.reports_first_arrival and report.stop > report.start):
            continue
        path = problem.candidates[report.start]
        if hypothesis.count > 2:  # fewer members may leave the distances, and so the levels, open
            shortfall = hypothesis.log_tx_amplitude - tx_level(station, path, hypothesis.state)
            total -= STRONG_ECHO_COST * min(max(1 - shortfall / ECHO_LOSS, 0.0), 1.0)
        if members[s] < 0 and path.used[DELAY]:
            predict(site, station, intp(DIRECT), hypothesis.state, work)
            add_state_error(site.unknowns, hypothesis.covariance, 1.0, work)
            variance = station.inflation * (path.covariance[DELAY, DELAY] + work.expected_covariance[DELAY, DELAY])
            lateness = wrapped(path.value[DELAY] - work.expected[DELAY], path.delay_period)
            total += math.log(max(0.5 * math.erfc(-lateness / math.sqrt(2 * variance)), EARLY_BY_CHANCE))
    return total


@inner
def add_triples(
    problem: FusionProblem,
    seeds: IntArray,
    found: RecordArray[PackedHypothesis],
    found_members: IntArray,
    crossings: FloatArray,
) -> tuple[RecordArray[PackedHypothesis], IntArray]:
    """The hypotheses that were `found` and then those that triples grow into, and the members of them all.

    Each one's ln R gains the evidence of the echoes. `crossings` is scratch space, shape (2, 3).
    """
    candidates = problem.candidates
    timed = np.empty(TIMED_SEEDS, np.int64)
    size = 0
    for seed in seeds:
        if size < TIMED_SEEDS and candidates[seed].used[DELAY]:
            timed[size] = seed
            size += 1
    count = len(found)
    most = count + 1 + size * (size - 1) * (size - 2) // 3
    hypotheses = np.empty(most, HYPOTHESIS)
    members = np.empty((most, len(problem.stations)), np.int64)
    for h in range(count):
        hypotheses[h] = found[h]
        for s in range(members.shape[1]):
            members[h, s] = found_members[h, s]
    for i in range(size):
        for j in range(i):
            for k in range(j):
                first, second, third = candidates[timed[k]], candidates[timed[j]], candidates[timed[i]]
                if first.station == second.station or third.station in (first.station, second.station):
                    continue
                for n in range(_cross(problem, first, second, third, crossings)):
                    hypothesis, chosen = hypotheses[count], members[count]
                    for axis in range(3):
                        hypothesis.state[axis] = crossings[n, axis]
                    hypothesis.state[CLOCK] = 0.0
                    for s in range(len(chosen)):
                        chosen[s] = -1
                    chosen[first.station] = timed[k]
                    chosen[second.station] = timed[j]
                    chosen[third.station] = timed[i]
                    is_possible = grow_hypothesis(problem, chosen, hypothesis, np.bool_(False))
                    if is_possible and not _is_known(hypotheses, members, count):
                        count += 1
    for h in range(count):
        hypotheses[h].log_ratio += _log_echo_evidence(problem, members[h], hypotheses[h])
    return hypotheses[:count], members[:count]
