"""Reduces the weighted hypotheses, a mixture of Gaussians, to the fix and its rivals. This goes beyond the paper.

A *mode* merges the hypotheses within the site's `ok_error` of the heaviest one that is left, and has the sum of their
probabilities. Its position m is that of the one with the greatest density. Its covariance is their second moment,

    Σ wₕ · (inflationₕ · Pₕ + (xₕ − m)·(xₕ − m)ᵀ) / Σ wₕ,

over its leader and those that are *credible*: the heaviest of all, which together have the probability CREDIBLE_MASS.
"""

import math

import numpy as np

from nearfix.fusion.kernels.records import FusionProblem, Mode, PackedHypothesis, PackedSite, Workspace
from nearfix.numerics.cholesky import factor, root_determinant
from nearfix.numerics.jit import inner
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray

MOST_MODES = 4
"""The fix and three rivals."""
CREDIBLE_MASS = 0.97
"""A 95% region may ignore hypotheses that together have less than 5%. Ignoring 3% leaves a margin."""
TINY = 1e-300
"""Added to probabilities, which may all have underflowed, before they are normalised."""


@inner
def _is_near(site: PackedSite, a: PackedHypothesis, b: PackedHypothesis) -> bool:
    squared = 0.0
    for k in range(3):
        squared += (a.state[k] - b.state[k]) ** 2
    return squared < site.ok_error**2


@inner
def _log_peak_density(site: PackedSite, hypothesis: PackedHypothesis, work: Workspace) -> float:
    """ln(weight / √det(inflation · P)): the probability density at a hypothesis's own position, but for a constant."""
    for i in range(site.dimensions):
        for k in range(i + 1):
            work.state_factor[i, k] = hypothesis.inflation * hypothesis.covariance[i, k]
    factor(work.state_factor, site.dimensions)
    return hypothesis.log_weight - math.log(root_determinant(work.state_factor, site.dimensions))


@inner
def _add_moment(site: PackedSite, hypothesis: PackedHypothesis, mode: Mode, weight: float, total: FloatArray) -> None:
    """Add weight times the hypothesis's second moment about a mode's position to `total`, shape (3, 3)."""
    for i in range(site.dimensions):
        for k in range(site.dimensions):
            offset = (hypothesis.state[i] - mode.position[i]) * (hypothesis.state[k] - mode.position[k])
            own = hypothesis.covariance[min(i, k), max(i, k)]
            total[i, k] += weight * (offset + hypothesis.inflation * own)


@inner
def _merge_mode(
    site: PackedSite, hypotheses: RecordArray[PackedHypothesis], leading: int, work: Workspace, mode: Mode
) -> None:
    """Fill a zeroed mode from the hypothesis with the index `leading`, and those near it that are in no mode yet."""
    leader = hypotheses[leading]
    mode.outside_cost = leader.outside_cost
    mode.shorter_paths = leader.cues.shorter_paths
    # The heaviest may be a wide hypothesis, which takes direct paths for bounces, beside a narrow one that does not.
    densest, greatest_density = leading, _log_peak_density(site, leader, work)
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        if h != leading and hypothesis.credible and not hypothesis.merged and _is_near(site, hypothesis, leader):
            density = _log_peak_density(site, hypothesis, work)
            if density > greatest_density:
                densest, greatest_density = h, density
    for k in range(3):
        mode.position[k] = hypotheses[densest].state[k]
    total_weight = 0.0
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        if not hypothesis.merged and (h == leading or _is_near(site, hypothesis, leader)):
            hypothesis.merged = True
            mode.probability += hypothesis.probability
            if hypothesis.cues.direct_paths > 1 or hypothesis.count > hypothesis.paths:
                mode.confirmed += hypothesis.probability
            if hypothesis.credible or h == leading:
                weight = math.exp(hypothesis.log_weight - leader.log_weight)
                _add_moment(site, hypothesis, mode, weight, mode.covariance)
                total_weight += weight
    for i in range(3):
        for k in range(3):
            mode.covariance[i, k] /= total_weight


@inner
def _heaviest_unmerged(hypotheses: RecordArray[PackedHypothesis], skip_credible: np.bool_) -> int:
    """The index of the heaviest hypothesis that is in no mode, or −1. A NumPy flag compiles once for both values."""
    best = -1
    for h in range(len(hypotheses)):
        hypothesis = hypotheses[h]
        is_eligible = not hypothesis.merged and not (skip_credible and hypothesis.credible)
        if is_eligible and (best < 0 or hypothesis.log_weight > hypotheses[best].log_weight):
            best = h
    return best


@inner
def find_modes(
    problem: FusionProblem,
    hypotheses: RecordArray[PackedHypothesis],
    modes: RecordArray[Mode],
    overall_covariance: FloatArray,
) -> int:
    """Fill the zeroed `modes`, the fix first, and return their number.

    The zeroed `overall_covariance`, shape (3, 3), gets the second moment about the fix of all credible hypotheses, and
    of a user anywhere in the site if every station may be blocked.
    """
    site, work = problem.site, problem.work[0]
    all_blocked = 1.0  # the probability that no hypothesis has
    for h in range(len(hypotheses)):
        hypotheses[h].credible = hypotheses[h].merged = False
        all_blocked -= hypotheses[h].probability
    credible_mass = 0.0
    for _ in range(len(hypotheses)):
        hypothesis = hypotheses[_heaviest_unmerged(hypotheses, np.bool_(True))]
        hypothesis.credible = True
        credible_mass += hypothesis.probability + TINY
        if credible_mass + all_blocked >= CREDIBLE_MASS:
            break
    count = 0
    while count < len(modes):
        leading = _heaviest_unmerged(hypotheses, np.bool_(False))
        if leading < 0:
            break
        _merge_mode(site, hypotheses, leading, work, modes[count])
        count += 1
    fix = modes[0]
    all_blocked = max(all_blocked - (1 - CREDIBLE_MASS), 0.0)  # the part of it that the region may not ignore
    total = credible_mass + all_blocked
    for h in range(len(hypotheses)):
        if hypotheses[h].credible:
            _add_moment(site, hypotheses[h], fix, (hypotheses[h].probability + TINY) / total, overall_covariance)
    for k in range(site.dimensions):
        uniform_moment = (fix.position[k] - site.centre[k]) ** 2 + (site.upper[k] - site.lower[k]) ** 2 / 12
        overall_covariance[k, k] += all_blocked / total * uniform_moment
    return count
