"""Fusion's entry point, and the summary of the hypotheses that a fix is made from."""

import math

import numpy as np

from nearfix.fusion.kernels.candidates import list_candidates
from nearfix.fusion.kernels.prediction import compare, faces, predict
from nearfix.fusion.kernels.priors import leave_one_out
from nearfix.fusion.kernels.proposals import MOST_SEEDS, choose_seeds, find_hypotheses
from nearfix.fusion.kernels.records import BOUNCE, HEARD, MODE, WORK, Problem, Record, Records
from nearfix.fusion.kernels.weights import weigh
from nearfix.numerics.jit import intp, kernel, lean
from nearfix.types import FloatArray, IntArray

MODES = 4
HELD = 0.97
"""A fix's region allows for the likeliest hypotheses that together have this probability. The rest may miss it."""
BEHIND, ECHO = -1.0, -2.0
FREE, KEPT, GATHERED = intp(0), intp(1), intp(2)


@lean
def _heaviest(found: Records, stage: int) -> int:
    """The heaviest hypothesis that is not past a stage, or −1."""
    best = -1
    for h in range(len(found)):
        if found[h].stage <= stage and (best < 0 or found[h].log_weight > found[best].log_weight):
            best = h
    return best


@lean
def _is_near(setting: Record, a: Record, b: Record) -> bool:
    squared = 0.0
    for k in range(3):
        squared += (a.state[k] - b.state[k]) ** 2
    return bool(squared < setting.ok_error**2)


@lean
def _log_peak(setting: Record, hypothesis: Record) -> float:
    """ln of the probability density at a hypothesis's own position, but for a constant."""
    c, size = hypothesis.covariance, setting.dimensions
    determinant = c[0, 0] * c[1, 1] - c[0, 1] ** 2
    if size == 3:
        mixed = 2 * c[0, 1] * c[0, 2] * c[1, 2] - c[0, 0] * c[1, 2] ** 2 - c[1, 1] * c[0, 2] ** 2
        determinant = determinant * c[2, 2] + mixed
    if not determinant > 0:
        return -math.inf
    return float(hypothesis.log_weight - 0.5 * (math.log(determinant) + size * math.log(hypothesis.inflation)))


@lean
def _densest(setting: Record, found: Records, leader: int) -> int:
    """Of the kept hypotheses near a leader, the one whose position is likeliest.

    The heaviest may be a vague one, which takes direct paths for echoes in the floor, beside a sharp one that does not.
    """
    best, highest = leader, _log_peak(setting, found[leader])
    for h in range(len(found)):
        if found[h].stage == KEPT and _is_near(setting, found[h], found[leader]):
            peak = _log_peak(setting, found[h])
            if peak > highest:
                best, highest = h, peak
    return best


@lean
def _add_moment(setting: Record, hypothesis: Record, centre: FloatArray, weight: float, total: FloatArray) -> None:
    """Add weight times the hypothesis's second moment about a centre."""
    for i in range(setting.dimensions):
        for k in range(setting.dimensions):
            offset = (hypothesis.state[i] - centre[i]) * (hypothesis.state[k] - centre[k])
            own = hypothesis.covariance[min(i, k), max(i, k)]
            total[i, k] += weight * (offset + hypothesis.inflation * own)


@lean
def _summarise(setting: Record, found: Records, modes: Records, overall: FloatArray) -> int:
    """Gather the hypotheses in modes, and set the covariance about the first mode if any of them may be true.

    Returns the number of modes.
    """
    held, nowhere, count = 0.0, 1.0, 0
    for hypothesis in found:
        hypothesis.stage, hypothesis.kept, nowhere = FREE, False, nowhere - hypothesis.probability
    for _ in range(len(found)):
        hypothesis = found[_heaviest(found, FREE)]
        hypothesis.stage, hypothesis.kept, held = KEPT, True, held + hypothesis.probability + 1e-300
        if held + nowhere >= HELD:
            break
    for _ in range(MODES):
        h = _heaviest(found, KEPT)
        if h < 0:
            break
        mode, leader, mass = modes[count], found[h], 0.0
        mode.outside, mode.nearer = leader.outside, leader.cues.nearer
        densest = found[_densest(setting, found, h)]
        for k in range(3):
            mode.position[k] = densest.state[k]
        for other in range(len(found)):
            hypothesis = found[other]
            if hypothesis.stage != GATHERED and (other == h or _is_near(setting, hypothesis, leader)):
                hypothesis.stage = GATHERED
                mode.probability += hypothesis.probability
                if hypothesis.cues.direct > 1 or hypothesis.count > hypothesis.cues.direct + hypothesis.cues.bounces:
                    mode.confirmed += hypothesis.probability
                if hypothesis.kept or other == h:
                    weight = math.exp(hypothesis.log_weight - leader.log_weight)
                    _add_moment(setting, hypothesis, mode.position, weight, mode.covariance)
                    mass += weight
        for k in range(9):
            mode.covariance[k // 3, k % 3] /= mass
        count += 1
    nowhere = max(nowhere - (1 - HELD), 0.0)
    for hypothesis in found:
        if hypothesis.kept:
            weight = (hypothesis.probability + 1e-300) / (held + nowhere)
            _add_moment(setting, hypothesis, modes[0].position, weight, overall)
    for k in range(setting.dimensions):
        anywhere = (modes[0].position[k] - setting.centre[k]) ** 2 + (setting.upper[k] - setting.lower[k]) ** 2 / 12
        overall[k, k] += nowhere / (held + nowhere) * anywhere
    return count


@lean
def _judge(problem: Problem, members: IntArray, state: FloatArray, used: IntArray, distances: FloatArray) -> None:
    for s in range(len(members)):
        heard = problem.heard[s]
        if members[s] >= 0 and problem.candidates[members[s]].role == BOUNCE:
            distances[s] = ECHO
            continue
        if members[s] >= 0:
            used[s] = problem.candidates[members[s]].index
            continue
        distances[s] = BEHIND if heard.last > heard.first else math.nan
        for c in range(heard.first, heard.last):
            candidate = problem.candidates[c]
            predict(problem.setting, problem.stations[s], candidate.role, state, problem.work[0])
            if faces(candidate, problem.work[0]) and candidate.role != BOUNCE:
                distance = compare(candidate, problem.work[0])[0]
                distances[s] = distance if distances[s] == BEHIND else min(distances[s], distance)


@kernel
def decide(
    settings: Records,
    stations: Records,
    records: Records,
    starts: IntArray,
    noises: FloatArray,
    priors: Records,
    points: Records | None,
) -> tuple[Records, Records, FloatArray, bool, IntArray, FloatArray]:
    """Fuse one epoch. Station s has the measurements records[starts[s]:starts[s + 1]] and noise variance noises[s].

    `settings` holds one SETTING. If `priors` has a measurement record for each station, those of the used stations
    are filled in. `points` is room for `quadrature.hear_walls`, or None if no station hears walls, and then that is not
    compiled. Returns
    - the hypotheses, and their modes with the fix's first; both are empty if there is no position;
    - the covariance (3, 3) about the fix that allows for its rivals;
    - whether the search was complete;
    - for each station the index of the measurement used, or −1;
    - for the others, the least squared Mahalanobis distance of a candidate from the fix; or BEHIND, ECHO or NaN.
    """
    setting, heard, work = settings[0], np.empty(len(stations), HEARD), np.empty(1, WORK)
    candidates = list_candidates(setting, stations, records, starts, noises, heard)
    problem = Problem(setting, stations, heard, candidates, work)
    seeds = choose_seeds(candidates)
    found, members = find_hypotheses(problem, seeds)
    modes, overall, count = np.zeros(MODES, MODE), np.zeros((3, 3)), 0
    used, distances = np.empty(len(stations), np.int64), np.empty(len(stations))
    for s in range(len(stations)):
        used[s], distances[s] = -1, math.nan
    if len(found):
        weigh(problem, found, members, points)
        count, best = _summarise(setting, found, modes, overall), 0
        for h in range(len(found)):
            best = h if found[h].log_weight > found[best].log_weight else best
        _judge(problem, members[best], found[best].state, used, distances)
        if len(priors) and found[best].count > 1:
            leave_one_out(problem, members[best], found[best], priors)
    return found, modes[:count], overall, len(seeds) < MOST_SEEDS, used, distances
