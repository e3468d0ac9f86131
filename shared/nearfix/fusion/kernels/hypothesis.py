"""One hypothesis: choose at most one candidate of each station, its *members*, and fit the user's state to them.

The state minimises the members' negative log likelihood under the model of `prediction`,

    Σ (ν + n)/2 · ln(1 + d²(state) / ν).

The state is (x, y, z, clock) in metres. A member has n coordinates, the residual's covariance S, the squared
Mahalanobis distance d² from its prediction h(state), and ν degrees of freedom in Student's t. Its *role* says what it
is taken for: the direct path, a bounce off the floor or ceiling, or a place, which one station measured alone.

The steps are those of Gauss-Newton with the weights w of Student's t, and the state's covariance is
P = (Σ w·Jᵀ·S⁻¹·J + a weak prior's precision)⁻¹. The prior only keeps an unmeasured coordinate finite. For Gaussian
errors and a linear h this is the paper's product of Gaussians (Claim 3, and step 7 of Algorithm 3). The paper's fixed
gate on d² (step 6) becomes a test of odds: a candidate is a member if it is likelier than its station being blocked.

Odds are natural logarithms, so zero is even.
Throughout, `members` has shape (stations,) and holds each station's index into the candidates, or −1 for none.
"""

import math

import numpy as np

from nearfix.fusion.kernels.cue_values import excess_loss, tx_level
from nearfix.fusion.kernels.prediction import (
    add_state_error,
    add_to_normal_equations,
    compare,
    distance_to,
    factor_normal_equations,
    log_peak_ratio,
    misfit,
    on_same_side,
    predict,
    student_t_weight,
)
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    CLOCK,
    DIRECT,
    STATE_SIZE,
    Candidate,
    FusionProblem,
    PackedHypothesis,
    PackedSite,
    PackedStation,
)
from nearfix.model.coordinates import DELAY
from nearfix.numerics.cholesky import invert, root_determinant, solve
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, IntArray

MOST_STEPS = 12
"""Of Gauss-Newton, in one fit."""
CONVERGED = 1e-2
"""A fit ends once a step's squared length is below this, in standard deviations of the state: a tenth of one."""
CONVERGED_AT_ONCE = 1e-6
"""The same for the first step, which is stricter because that step does not use the weights of Student's t."""
MOST_ROUNDS = 3
"""How often a hypothesis looks for more members. Each round narrows it, so that the next can take less precise ones."""
COARSE_GATE = 1e3
"""A candidate whose first coordinate alone has a greater d² (32 standard deviations) is not compared in full."""
DIVERGED = 1e30
"""A fit whose position is not below this has failed."""


@inner
def linearise(problem: FusionProblem, members: IntArray, state: FloatArray, reweight: bool | np.bool_) -> float:
    """Set the members' normal equations at a state, with the weights of Student's t if `reweight` is set.

    Returns the distance in metres to the nearest station whose member is a path, or infinity.
    """
    site, work = problem.site, problem.work[0]
    for i in range(STATE_SIZE):
        work.gradient[i] = 0.0
        for k in range(STATE_SIZE):
            work.information[i, k] = 0.0
    nearest = math.inf
    for s in range(len(members)):
        if members[s] >= 0:
            member, station = problem.candidates[members[s]], problem.stations[s]
            predict(site, station, member.role, state, work)
            squared_distance = compare(member, work)
            weight = student_t_weight(member, squared_distance) if reweight else 1.0
            add_to_normal_equations(site.unknowns, member, weight, work)
            if member.role != AT_PLACE:
                nearest = min(nearest, distance_to(station, state))
    return nearest


@inner
def _fit_state(problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis) -> None:
    """Move a hypothesis from its present state to the one that fits its members best, and set ln det P.

    The Cholesky factor of P⁻¹ stays in `work.state_factor`.
    """
    site, work = problem.site, problem.work[0]
    state, step = hypothesis.state, work.step
    if site.unknowns > CLOCK:  # start the clock where the first delay fits exactly
        for s in range(len(members)):
            if members[s] >= 0 and problem.candidates[members[s]].used[DELAY]:
                state[CLOCK] = problem.candidates[members[s]].value[DELAY] - distance_to(problem.stations[s], state)
                break
    for iteration in range(MOST_STEPS):
        # At a rough start every residual is large, so the first step weighs all members alike.
        nearest = linearise(problem, members, state, iteration > 0)
        factor_normal_equations(site, work)
        for i in range(site.unknowns):
            step[i] = work.gradient[i]
        squared_sigmas = solve(work.state_factor, site.unknowns, step)
        squared_metres = 0.0
        for i in range(site.dimensions):
            squared_metres += step[i] ** 2
        # The linearisation holds only nearby, so move by at most half the distance to the nearest station.
        damping = 1 / max(1.0, 2 * math.sqrt(squared_metres) / nearest)
        for i in range(site.unknowns):
            state[i] += damping * step[i]
        if squared_sigmas < (CONVERGED if iteration > 0 else CONVERGED_AT_ONCE):
            break
    hypothesis.log_determinant = -2 * math.log(root_determinant(work.state_factor, site.unknowns))


@inner
def _position_score(
    site: PackedSite, station: PackedStation, candidate: Candidate, hypothesis: PackedHypothesis, its_misfit: float
) -> float:
    """A member's share of the weighted cues that depend on the position. `Candidate.log_odds` has the others.

    A cue is a feature that tells a user from an echo, and its weight is fitted (`cues`). The misfit is in the
    likelihood already; as a cue, it corrects for errors whose tails are not those of the model.
    """
    if candidate.role == AT_PLACE:
        return 0.0
    score = site.weights.misfit * its_misfit
    if candidate.role == DIRECT:
        score += site.weights.excess_loss * excess_loss(station, candidate, hypothesis)
    return score


@inner
def _add_members(problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis) -> bool:
    """Give each station without a member its likeliest candidate, if that is likelier than none. True if any joined.

    A candidate's odds are its own, times its likelihood ratio against clutter, times the factor of the position's cues.
    """
    site, work = problem.site, problem.work[0]
    joined = False
    for s in range(len(members)):
        if members[s] >= 0:
            continue
        station, report = problem.stations[s], problem.reports[s]
        best_odds = 0.0
        for c in range(report.start, report.stop):
            candidate = problem.candidates[c]
            if c == report.start or candidate.role != problem.candidates[c - 1].role:  # else the prediction stands
                predict(site, station, candidate.role, hypothesis.state, work)
                add_state_error(site.unknowns, hypothesis.covariance, 1.0, work)
            i = candidate.coordinates[0]
            variance = candidate.covariance[i, i] + work.expected_covariance[i, i]
            is_far = i != DELAY and (candidate.value[i] - work.expected[i]) ** 2 > COARSE_GATE * variance
            if is_far or not on_same_side(candidate, work):
                continue
            its_misfit = misfit(candidate, compare(candidate, work))
            log_odds = candidate.log_odds + log_peak_ratio(candidate) - its_misfit
            if log_odds > best_odds:  # the position's cues are penalties, so they could not make it better
                log_odds += _position_score(site, station, candidate, hypothesis, its_misfit)
            if log_odds > best_odds:
                best_odds = log_odds
                members[s] = c
                joined = True
    return joined


@inner
def _set_log_evidence(problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis) -> int:
    """Set ln R, the members' likelihood as one source over that as clutter, and the hypothesis's other totals.

    The source is anywhere in the site's volume V, and Laplace's method integrates over it:

        R = √det(2π·P) / V · Π p(z | fitted state) / p(z | clutter).

    Each path implies a transmit level, by its amplitude and its free-space loss. The greatest is that of the least
    obstructed path, and is kept as the reference for the others' excess loss. The inflation is the factor by which
    `modes` later widens P for the echoes' heavy tails. A bounce and a place allow for their own errors, and have 1.

    Returns the station whose member has the worst odds, if that member is less likely than none; else −1.
    """
    site, work = problem.site, problem.work[0]
    hypothesis.count = hypothesis.paths = 0
    hypothesis.log_tx_amplitude = -math.inf
    for s in range(len(members)):
        if members[s] >= 0:
            member = problem.candidates[members[s]]
            hypothesis.count += 1
            if member.role != AT_PLACE:
                hypothesis.paths += 1
                level = tx_level(problem.stations[s], member, hypothesis.state)
                hypothesis.log_tx_amplitude = max(hypothesis.log_tx_amplitude, level)
    hypothesis.log_ratio = 0.5 * (site.unknowns * math.log(2 * math.pi) + hypothesis.log_determinant) - site.log_volume
    hypothesis.misfit = hypothesis.inflation = 0.0
    worst, worst_odds = -1, 0.0
    for s in range(len(members)):
        if members[s] >= 0:
            member, station = problem.candidates[members[s]], problem.stations[s]
            predict(site, station, member.role, hypothesis.state, work)
            its_misfit = misfit(member, compare(member, work))
            log_ratio = log_peak_ratio(member) - its_misfit if on_same_side(member, work) else -math.inf
            hypothesis.log_ratio += log_ratio
            hypothesis.inflation += station.inflation if member.role == DIRECT else 1.0
            if member.role != AT_PLACE:
                hypothesis.misfit += its_misfit
            log_odds = member.log_odds + log_ratio + _position_score(site, station, member, hypothesis, its_misfit)
            if not log_odds >= worst_odds:  # so that NaN counts as worse
                worst, worst_odds = s, log_odds
    hypothesis.inflation /= hypothesis.count
    return worst


@inner
def grow_hypothesis(
    problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis, single: bool | np.bool_
) -> bool:
    """Fit a proposal, then drop unlikely members and add likely ones, with a new fit after each change.

    A `single` proposal keeps its one member and takes no other. Returns False if the fit fails, or if fewer than two
    members of any other proposal would remain.
    """
    rounds = 0
    while True:
        _fit_state(problem, members, hypothesis)
        if not abs(hypothesis.state[0]) + abs(hypothesis.state[1]) < DIVERGED:
            return False
        unlikely = _set_log_evidence(problem, members, hypothesis)
        if unlikely >= 0 and not single:
            if hypothesis.count <= 2:
                return False
            members[unlikely] = -1
            continue
        invert(problem.work[0].state_factor, problem.site.unknowns, hypothesis.covariance)
        is_possible = math.isfinite(hypothesis.log_ratio)
        if single:
            hypothesis.log_ratio = 0.0  # one measurement is as likely from a user as from clutter
            return is_possible
        if rounds == MOST_ROUNDS or not _add_members(problem, members, hypothesis):
            return is_possible
        rounds += 1
