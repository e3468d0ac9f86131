"""How probable each hypothesis is. This goes beyond the paper, which forms one hypothesis and takes it as true.

Stations agree on a mirror image as well as on the user, so agreement alone proves only that there is a source. A
hypothesis therefore has the weight

    P(inside the site) · exp(Σ weightᵢ · cueᵢ) · O · W · R / (1 + Σ ε^(k′−1) · R′).

- R is the likelihood of its members as one source, over that as clutter (`hypothesis`).
- The denominator allows that those members are not mere clutter, but come from a mirror image. Its sum runs over the
  hypotheses of k′ ≥ 2 paths and no place that hold one given path, this one included, and ε is the chance that another
  station receives the same image. Of the hypothesis's paths, the one with the greatest sum is taken.
- O is the product of the odds of its places and of its stations' own odds for a bounce, or 1 without any.
- W is the likelihood ratio of its echoes in the walls (`walls`), but at least 1.

The case that every station is blocked has the weight 1, and a probability is a weight over the sum of all weights.
"""

import math

from nearfix.fusion.kernels.cue_values import score, set_hypothesis_cues
from nearfix.fusion.kernels.quadrature import update_by_walls
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    BOUNCE,
    FusionProblem,
    PackedHypothesis,
    PackedSite,
    QuadraturePoint,
)
from nearfix.numerics.jit import inner
from nearfix.numerics.layout import RecordArray
from nearfix.types import IntArray

OUTSIDE_CAP = 15.0
"""The most nats that lying outside the site costs on one axis, so that a user who did leave it is still found."""
EDGE_M = 0.1
"""The standard deviation of the site's stated edges."""
WELL_INSIDE_SIGMAS = 6.0
"""This far from both edges, truncation would change a probability by under 2e-9, and is skipped."""
MOST_VARIANCE_LOST = 0.999
"""The greatest share of a variance that truncation removes, so that the covariance stays definite."""
WALLS_WITHIN = 8.0
"""Evaluate the wall reflections only within this many nats of the best hypothesis. They rarely add more."""
LEAST_LOG_WEIGHT = -1e12
"""It replaces −inf and NaN, so that one corrupt measurement does not spoil the other hypotheses' probabilities."""


@inner
def _truncate_to_site(site: PackedSite, hypothesis: PackedHypothesis) -> None:
    """Set −ln P(inside the site's box), and give the hypothesis the mean and covariance that it has if it is inside.

    Axis by axis, with the edges at α and β standard deviations from the mean, the standard normal has the mass
    Z = Φ(β) − Φ(α) between them. Truncated, its mean is m = (φ(α) − φ(β)) / Z, and its variance falls by
    m² − (α·φ(α) − β·φ(β)) / Z. The other axes follow by their covariance with this one.
    """
    state, covariance = hypothesis.state, hypothesis.covariance
    for i in range(site.unknowns):
        for k in range(site.unknowns):
            hypothesis.fitted_covariance[i, k] = covariance[i, k]
    for i in range(len(state)):
        hypothesis.fitted_state[i] = state[i]
    hypothesis.outside_cost = 0.0
    for i in range(site.dimensions):
        sigma = math.sqrt(covariance[i, i] + EDGE_M**2)
        alpha = (site.lower[i] - state[i]) / sigma
        beta = (site.upper[i] - state[i]) / sigma
        if alpha < -WELL_INSIDE_SIGMAS and beta > WELL_INSIDE_SIGMAS:
            continue
        mass = 0.5 * (math.erfc(alpha / math.sqrt(2)) - math.erfc(beta / math.sqrt(2)))
        if not mass > math.exp(-OUTSIDE_CAP):  # clearly outside, where it stays
            hypothesis.outside_cost += OUTSIDE_CAP
            continue
        hypothesis.outside_cost -= math.log(mass)
        scale = 1 / (math.sqrt(2 * math.pi) * mass)
        at_alpha = scale * math.exp(-0.5 * alpha * alpha)
        at_beta = scale * math.exp(-0.5 * beta * beta)
        mean = at_alpha - at_beta
        variance_lost = min(max(mean * mean - alpha * at_alpha + beta * at_beta, 0.0), MOST_VARIANCE_LOST)
        slope = (covariance[0, i] / sigma, covariance[1, i] / sigma, covariance[2, i] / sigma)
        for a in range(site.dimensions):
            state[a] += slope[a] * mean
            for b in range(site.dimensions):
                covariance[a, b] -= variance_lost * slope[a] * slope[b]


@inner
def _log_add(a: float, b: float) -> float:
    """ln(exp a + exp b), without overflow."""
    return max(a, b) + math.log(1 + math.exp(-abs(a - b)))


@inner
def weigh(
    problem: FusionProblem,
    hypotheses: RecordArray[PackedHypothesis],
    members: IntArray,
    points: RecordArray[QuadraturePoint] | None,
) -> None:
    """Set each hypothesis's cues, weight and probability, and update its position by the site's box and the walls.

    `members` has shape (hypotheses, stations). `points` is scratch space for the walls, or None if they are not used.
    """
    site, candidates = problem.site, problem.candidates

    # For each path, the denominator's sum over the mirror images that would explain it.
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        if hypothesis.count > 1 and hypothesis.paths == hypothesis.count and site.log_coincidence > -math.inf:
            log_ratio_as_image = hypothesis.log_ratio + (hypothesis.count - 1) * site.log_coincidence
            for s in range(members.shape[1]):
                if members[h, s] >= 0:
                    path = candidates[candidates[members[h, s]].as_direct]
                    path.log_image_ratio = _log_add(path.log_image_ratio, log_ratio_as_image)

    # The weights, but for W.
    best = -math.inf
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        _truncate_to_site(site, hypothesis)
        set_hypothesis_cues(problem, members[h], hypothesis)
        log_own_odds = log_denominator = 0.0
        for s in range(members.shape[1]):
            if members[h, s] >= 0:
                member = candidates[members[h, s]]
                log_denominator = max(log_denominator, candidates[member.as_direct].log_image_ratio)
                if member.role == AT_PLACE:
                    log_own_odds += member.log_odds
                elif member.role == BOUNCE:
                    log_own_odds += problem.stations[s].log_bounce_odds
        hypothesis.log_base = log_own_odds + hypothesis.log_ratio - log_denominator - hypothesis.outside_cost
        hypothesis.log_weight = hypothesis.log_base + score(hypothesis.cues, site.weights)
        if not hypothesis.log_weight > LEAST_LOG_WEIGHT:
            hypothesis.log_weight = LEAST_LOG_WEIGHT
        best = max(best, hypothesis.log_weight)

    if points is not None:
        for h in range(len(hypotheses)):
            hypothesis = hypotheses[h]
            if hypothesis.log_weight > best - WALLS_WITHIN:
                # Missing echoes cost nothing, or they would favour the hypotheses that are too wide to be evaluated.
                log_wall_ratio = max(update_by_walls(problem, members[h], hypothesis, points), 0.0)
                hypothesis.log_base += log_wall_ratio
                hypothesis.log_weight += log_wall_ratio

    log_total = 0.0  # the case that every station is blocked
    for h in range(len(hypotheses)):
        log_total = _log_add(log_total, hypotheses[h].log_weight)
    for h in range(len(hypotheses)):
        hypotheses[h].probability = math.exp(hypotheses[h].log_weight - log_total)
