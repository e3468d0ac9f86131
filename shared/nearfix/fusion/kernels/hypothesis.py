"""One hypothesis: a state, and at most one candidate of each station, fused by iterated linearisation.

`members` holds the candidate of each station, or −1.
"""

import math

from nearfix.fusion.kernels.prediction import (
    accumulate,
    compare,
    distance_to,
    faces,
    invert,
    log_ratio,
    misfit,
    path_loss,
    predict,
    spread_prediction,
    trust,
)
from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, CLOCK, DIRECT, STATE, Problem, Record
from nearfix.model.coordinates import DELAY
from nearfix.numerics.jit import lean
from nearfix.types import FloatArray, IntArray

LEVEL_SCALE = 0.5
"""Nepers by which antenna patterns and unresolved echoes commonly change a direct path's amplitude."""
BOUNCE_LOSS = 0.6
"""Nepers, 5 dB, that a path typically loses in the floor or the ceiling."""
MOST_STEPS = 12
ROUNDS = 3
"""How often a hypothesis looks for more members. Each round narrows it, so that the next can take vaguer ones."""


@lean
def _sent(problem: Problem, candidate: Record, state: FloatArray) -> float:
    """ln(amplitude / noise) at one metre from a user whose path this is."""
    loss = path_loss(problem.stations[candidate.station], state) + BOUNCE_LOSS * (candidate.role == BOUNCE)
    return float(candidate.level + loss)


@lean
def faintness(problem: Problem, candidate: Record, hypothesis: Record) -> float:
    """The cue for a path that is weaker than free-space loss makes it, given the hypothesis's other paths."""
    sent = _sent(problem, candidate, hypothesis.state)
    return math.log(1 + (max(hypothesis.sent - sent, 0.0) / LEVEL_SCALE) ** 2)


@lean
def _log_odds(problem: Problem, candidate: Record, hypothesis: Record, distance: float, determinant: float) -> float:
    """Of a hypothesis with this member against one without, from the results of `compare`."""
    weights, odds = problem.setting.weights, candidate.log_odds + log_ratio(candidate, distance, determinant)
    if candidate.role != AT_PLACE:
        weight = weights.faintness if candidate.role == DIRECT else weights.bounce_faintness
        odds += weight * faintness(problem, candidate, hypothesis) + weights.misfit * misfit(candidate, distance)
    return float(odds)


@lean
def linearise(problem: Problem, members: IntArray, state: FloatArray, robust: bool) -> float:
    """Set the members' normal equations at a state. Returns the distance to the nearest array among them."""
    setting, work, nearest = problem.setting, problem.work[0], math.inf
    for i in range(STATE):
        work.pull[i] = 0.0
        for k in range(STATE):
            work.information[i, k] = 0.0
    for s in range(len(members)):
        if members[s] >= 0:
            candidate, station = problem.candidates[members[s]], problem.stations[s]
            predict(setting, station, candidate.role, state, work)
            distance = compare(candidate, work)[0]
            accumulate(setting.unknowns, candidate.count, trust(candidate, distance) if robust else 1.0, work)
            if candidate.role != AT_PLACE:
                nearest = min(nearest, distance_to(station, state))
    return nearest


@lean
def solve(problem: Problem, members: IntArray, hypothesis: Record) -> None:
    """Move a hypothesis to the state that its members agree on best, by reweighted Gauss-Newton steps."""
    setting, pull, state, covariance = problem.setting, problem.work[0].pull, hypothesis.state, hypothesis.covariance
    for s in range(len(members) if setting.unknowns > CLOCK else 0):
        if members[s] >= 0 and problem.candidates[members[s]].used[DELAY]:
            state[CLOCK] = problem.candidates[members[s]].value[DELAY] - distance_to(problem.stations[s], state)
            break
    determinant = 1.0
    for step in range(MOST_STEPS):
        nearest = linearise(problem, members, state, step > 0)
        determinant = invert(setting.unknowns, setting.vague, problem.work[0].information, covariance)
        move, length, gain = problem.work[0].residual, 0.0, 0.0
        for i in range(setting.unknowns):
            move[i] = 0.0
            for k in range(setting.unknowns):
                move[i] += covariance[i, k] * pull[k]
            length, gain = length + (i != CLOCK) * move[i] ** 2, gain + move[i] * pull[i]
        shrink = 1 / max(1.0, 2 * math.sqrt(length) / nearest)  # the linearisation holds only nearby
        for i in range(setting.unknowns):
            state[i] += shrink * move[i]
        if gain < (1e-2 if step else 1e-6):
            break
    hypothesis.log_determinant = math.log(determinant)


@lean
def associate(problem: Problem, members: IntArray, hypothesis: Record) -> bool:
    """Give each station without a member its likeliest candidate, if that is likelier than none. True if any joined."""
    setting, work, joined = problem.setting, problem.work[0], False
    for s in range(len(members)):
        heard, best = problem.heard[s], 0.0
        for c in range(heard.first, heard.last if members[s] < 0 else 0):
            candidate = problem.candidates[c]
            if c == heard.first or candidate.role != problem.candidates[c - 1].role:
                predict(setting, problem.stations[s], candidate.role, hypothesis.state, work)
                spread_prediction(setting.unknowns, hypothesis.covariance, 1.0, work)
            i = candidate.coordinates[0]
            far = (candidate.value[i] - work.expected[i]) ** 2 > 1e3 * (
                candidate.covariance[i, i] + work.pose_error[i, i]
            )
            if faces(candidate, work) and not far:
                distance, determinant = compare(candidate, work)
                odds = _log_odds(problem, candidate, hypothesis, distance, determinant)
                if odds > best:
                    best, members[s], joined = odds, c, True
    return joined


@lean
def audit(problem: Problem, members: IntArray, hypothesis: Record) -> int:
    """Count the members and set their likelihood ratio, integrated over the state by Laplace's method.

    Returns the station whose member is least likely, if it is less likely than none; else −1.
    """
    setting, work, worst, least = problem.setting, problem.work[0], -1, 0.0
    volume = 0.5 * (setting.unknowns * math.log(2 * math.pi) + hypothesis.log_determinant)
    hypothesis.count, hypothesis.log_ratio, hypothesis.cues.misfit = 0, volume - setting.log_volume, 0.0
    hypothesis.sent, inflation = -math.inf, 0.0
    for s in range(len(members)):
        if members[s] >= 0 and problem.candidates[members[s]].role != AT_PLACE:
            hypothesis.sent = max(hypothesis.sent, _sent(problem, problem.candidates[members[s]], hypothesis.state))
    for s in range(len(members)):
        if members[s] >= 0:
            candidate = problem.candidates[members[s]]
            predict(setting, problem.stations[s], candidate.role, hypothesis.state, work)
            distance, determinant = compare(candidate, work)
            ratio = log_ratio(candidate, distance, determinant)
            hypothesis.count += 1
            inflation += problem.stations[s].inflation if candidate.role == DIRECT else 1.0
            hypothesis.log_ratio += ratio if faces(candidate, work) else -math.inf
            hypothesis.cues.misfit += 0.0 if candidate.role == AT_PLACE else misfit(candidate, distance)
            odds = (
                _log_odds(problem, candidate, hypothesis, distance, determinant)
                if faces(candidate, work)
                else -math.inf
            )
            if not odds >= least:
                worst, least = s, odds
    hypothesis.inflation = inflation / hypothesis.count
    return worst


@lean
def settle(problem: Problem, members: IntArray, hypothesis: Record, alone: bool) -> bool:
    """Grow a proposal into a hypothesis, unless it is to stay `alone`. False if it falls apart."""
    rounds = ROUNDS
    while True:
        solve(problem, members, hypothesis)
        if not abs(hypothesis.state[0]) + abs(hypothesis.state[1]) + hypothesis.covariance[0, 0] < 1e30:
            return False
        worst = audit(problem, members, hypothesis)
        if alone:
            found = math.isfinite(hypothesis.log_ratio)
            hypothesis.log_ratio = 0.0  # one measurement is as likely from a user as from clutter
            return found
        if worst >= 0:
            if hypothesis.count <= 2:
                return False
            members[worst] = -1
        elif rounds > 0 and associate(problem, members, hypothesis):
            rounds -= 1
        else:
            return math.isfinite(hypothesis.log_ratio)
