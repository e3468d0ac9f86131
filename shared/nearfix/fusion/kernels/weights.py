"""How probable each hypothesis is.

Stations agree on a mirror image as well as on the user, so agreement alone proves only that there is a source. With
R the members' likelihood ratio as one source against clutter, a hypothesis of k paths weighs

    P(in the site) · exp(weights · cues) · W · R / (1 + Σ ε^(k′−1)·R′),

where the sum is over the hypotheses that share its most contested path, itself included, and ε is the chance that an
echo comes from an image that another station hears too. W is the likelihood ratio of its echoes in the walls, or 1
where those are not used. That every station is blocked weighs 1.
"""

import math

from nearfix.fusion.kernels.hypothesis import faintness
from nearfix.fusion.kernels.prediction import distance_to
from nearfix.fusion.kernels.quadrature import hear_walls
from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, Problem, Record, Records
from nearfix.numerics.jit import lean
from nearfix.types import IntArray

OUTSIDE_CAP = 15.0
"""The most log odds that lying outside the site costs, so that a user who did leave it is still found."""
EDGE_M = 0.1
"""Standard deviation of the site's stated edges."""
LEVEL_CAP = 1.5
"""The most nepers that count against a hypothesis at one station, whose gain may just be unlike the others'."""
CONTENDING = 8.0
"""The walls are heard for the hypotheses within so many nats of the heaviest. They seldom make up more."""
NEARER_SHARE = 0.1
"""A path that is surely shorter than the straight line by this share counts in full against a hypothesis."""


@lean
def confine(setting: Record, hypothesis: Record) -> None:
    """Cut a hypothesis to the site's box, axis by axis, keeping the moments of the truncated Gaussian."""
    state, covariance, hypothesis.outside = hypothesis.state, hypothesis.covariance, 0.0
    for i in range(setting.dimensions):
        sigma = math.sqrt(covariance[i, i] + EDGE_M**2)
        low, high = (setting.lower[i] - state[i]) / sigma, (setting.upper[i] - state[i]) / sigma
        if low < -6 and high > 6:
            continue
        mass = 0.5 * (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2)))
        if not mass > math.exp(-OUTSIDE_CAP):
            hypothesis.outside += OUTSIDE_CAP
            continue
        hypothesis.outside -= math.log(mass)
        scale = 1 / (math.sqrt(2 * math.pi) * mass)
        at_low, at_high = scale * math.exp(-0.5 * low * low), scale * math.exp(-0.5 * high * high)
        shift = at_low - at_high
        lost = min(max(shift * shift - low * at_low + high * at_high, 0.0), 0.999)
        gain = (covariance[0, i] / sigma, covariance[1, i] / sigma, covariance[2, i] / sigma)
        for a in range(setting.dimensions):
            state[a] += gain[a] * shift
            for b in range(setting.dimensions):
                covariance[a, b] -= lost * gain[a] * gain[b]


@lean
def _read_cues(problem: Problem, members: IntArray, hypothesis: Record) -> None:
    """Fill in the cues (see `records.CUES`) but the misfit, and start the weight with the odds of any places."""
    cues = hypothesis.cues
    cues.direct = cues.bounces = cues.weakness = cues.timed_weakness = cues.bounce_weakness = cues.lateness = 0.0
    cues.lead = cues.faintness = cues.bounce_faintness = cues.louder = cues.outshone = cues.nearer = 0.0
    hypothesis.log_base = 0.0
    for s in range(len(members)):
        if members[s] < 0:
            continue
        candidate = problem.candidates[members[s]]
        cues.lateness += candidate.lateness
        if candidate.role == AT_PLACE:
            hypothesis.log_base += candidate.log_odds
        elif candidate.role == BOUNCE:
            cues.bounces += 1
            cues.bounce_weakness += candidate.weakness
            cues.bounce_faintness += faintness(problem, candidate, hypothesis)
        else:
            timed = problem.stations[s].delay_resolution < math.inf
            cues.direct += 1
            cues.lead += candidate.lead
            cues.weakness += 0.0 if timed else candidate.weakness
            cues.timed_weakness += candidate.weakness if timed else 0.0
            cues.faintness += faintness(problem, candidate, hypothesis)
    cues.alone = hypothesis.count == 1 and cues.direct + cues.bounces == 1
    for s in range(len(members) if cues.direct + cues.bounces else 0):
        heard, distance = problem.heard[s], distance_to(problem.stations[s], hypothesis.state)
        cues.louder += min(max(heard.level + math.log(distance) - hypothesis.sent, 0.0), LEVEL_CAP)
        cues.outshone = max(cues.outshone, min(heard.sent - hypothesis.sent, LEVEL_CAP))
        cues.nearer += min(max((heard.nearest * distance - 1) / NEARER_SHARE, 0.0), 1.0)


@lean
def _score(cues: Record, weights: Record) -> float:
    return float(
        weights.direct * cues.direct
        + weights.bounces * cues.bounces
        + weights.alone * cues.alone
        + weights.lead * cues.lead
        + weights.weakness * cues.weakness
        + weights.timed_weakness * cues.timed_weakness
        + weights.bounce_weakness * cues.bounce_weakness
        + weights.lateness * cues.lateness
        + weights.misfit * cues.misfit
        + weights.faintness * cues.faintness
        + weights.bounce_faintness * cues.bounce_faintness
        + weights.louder * cues.louder
        + weights.outshone * cues.outshone
        + weights.nearer * cues.nearer
    )


@lean
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log(1 + math.exp(-abs(a - b)))


@lean
def weigh(problem: Problem, found: Records, members: IntArray, points: Records | None) -> None:
    """Confine every hypothesis to the site, and set its probability. `points` is as for `decision.decide`."""
    setting, candidates = problem.setting, problem.candidates
    for h in range(len(found)):
        hypothesis = found[h]
        confine(setting, hypothesis)
        _read_cues(problem, members[h], hypothesis)
        if (
            1 < hypothesis.count == hypothesis.cues.direct + hypothesis.cues.bounces
            and setting.log_coincidence > -math.inf
        ):
            as_image = hypothesis.log_ratio + (hypothesis.count - 1) * setting.log_coincidence
            for c in members[h]:
                if c >= 0:
                    path = candidates[candidates[c].twin]
                    path.log_images = _log_sum(path.log_images, as_image)
    best = -math.inf
    for h in range(len(found)):
        hypothesis, contested = found[h], 0.0
        for c in members[h]:
            if c >= 0:
                contested = max(contested, candidates[candidates[c].twin].log_images)
        hypothesis.log_base += hypothesis.log_ratio - contested - hypothesis.outside
        hypothesis.log_weight = hypothesis.log_base + _score(hypothesis.cues, setting.weights)
        if not hypothesis.log_weight > -1e12:  # nonsense in a report must not spoil the other hypotheses
            hypothesis.log_weight = -1e12
        best = max(best, hypothesis.log_weight)
    if points is not None:
        for h in range(len(found)):
            hypothesis = found[h]
            if hypothesis.log_weight > best - CONTENDING:
                # Missing echoes cost nothing, or they would favour the hypotheses that are too wide to be tried.
                evidence = max(hear_walls(problem, members[h], hypothesis, points), 0.0)
                hypothesis.log_base += evidence
                hypothesis.log_weight += evidence
    total = 0.0
    for hypothesis in found:
        total = _log_sum(total, hypothesis.log_weight)
    for hypothesis in found:
        hypothesis.probability = math.exp(hypothesis.log_weight - total)
