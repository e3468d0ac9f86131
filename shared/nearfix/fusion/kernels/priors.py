"""The priors that go back to the stations: each one's measurement as the *other* stations predict it.

With Λ and η the other members' normal equations at the fix, and h, J and Q from `prediction`,

    mean = h + J·Λ⁻¹·η,    covariance = inflation · J·Λ⁻¹·Jᵀ + Q + a share of the station's own variances.

This is the geometry of the third stage of the paper's joint design (Section V-C). The paper fixes the direct path at
the fused position. Here the prior has a covariance, and omits the station's own report, which would count twice.
"""

import math

import numpy as np

from nearfix.estimation.measurement import PATH, PLACE, Measurements
from nearfix.fusion.kernels.hypothesis import linearise
from nearfix.fusion.kernels.prediction import (
    add_state_error,
    add_to_normal_equations,
    compare,
    factor_normal_equations,
    predict,
    student_t_weight,
)
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    BOUNCE,
    Candidate,
    FusionProblem,
    PackedHypothesis,
    PackedSite,
    PackedStation,
    Workspace,
)
from nearfix.model.coordinates import COORDINATES, COSINE, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.cholesky import invert
from nearfix.numerics.jit import inner
from nearfix.types import IntArray

SUBTRACTION_MARGIN = 1e-15
"""A few rounding errors. The diagonal of Λ is raised by this share, so that it stays positive when a member leaves."""
PRIOR_LOADING = 1e-7
"""The share by which a prior's variances are raised. Three coordinates of a 2D position have a singular covariance."""
MOST_OWN_VARIANCE = 1.0
"""It stands in for a station's own variance where that is greater, or unknown."""


@inner
def _write_prior(site: PackedSite, station: PackedStation, member: Candidate, work: Workspace, prior: np.void) -> None:
    """Fill a zeroed measurement from the prediction, η and Λ⁻¹ in `work`. It has no delay."""
    is_place = member.role == AT_PLACE
    path_size = 3 if station.usable_mask >> UP_COSINE & 1 else 2
    size = site.dimensions if is_place else path_size
    mean, covariance = prior["mean"], prior["covariance"]
    prior["kind"] = PLACE if is_place else PATH
    prior["observed"] = (1 << size) - 1
    prior["behind"] = 1 if member.side < 0 else 0
    prior["weight"] = 1.0 if is_place else 0.0
    for i in range(COORDINATES):
        prior["period"][i] = math.inf
    for i in range(3 if is_place else size):  # a place has a height even where that is known
        mean[i] = work.expected[i]
        for a in range(site.unknowns):
            for b in range(site.unknowns):
                mean[i] += work.jacobian[i, a] * work.state_covariance[a, b] * work.gradient[b]
    for i in range(size):
        for k in range(size):
            covariance[i, k] = work.expected_covariance[min(i, k), max(i, k)]
        own = member.covariance[i, i] if member.covariance[i, i] < MOST_OWN_VARIANCE else MOST_OWN_VARIANCE
        covariance[i, i] += PRIOR_LOADING * work.expected_covariance[i, i] + site.own_variance_share * own
    if not is_place:  # the linear step may have left the directions and ranges that exist
        length = max(math.sqrt(mean[COSINE] ** 2 + mean[UP_COSINE] ** 2), 1.0)
        mean[COSINE] /= length
        mean[UP_COSINE] /= length
        mean[INVERSE_RANGE] = max(mean[INVERSE_RANGE], 0.0)


@inner
def leave_one_out(
    problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis, priors: Measurements
) -> None:
    """Write a prior for each station whose member is a direct path or a place. `priors` is zeroed, shape (stations,).

    Each member is subtracted from the normal equations of all and then added again, so the cost is linear.
    """
    site, work = problem.site, problem.work[0]
    linearise(problem, members, hypothesis.state, np.bool_(True))  # a literal True would compile it again
    for i in range(site.unknowns):
        work.information[i, i] *= 1 + SUBTRACTION_MARGIN
    for s in range(len(members)):
        if members[s] < 0 or problem.candidates[members[s]].role == BOUNCE:
            continue
        member, station = problem.candidates[members[s]], problem.stations[s]
        if member.role != AT_PLACE and not member.used[COSINE]:  # a prior has no delay, and this has nothing else
            continue
        predict(site, station, member.role, hypothesis.state, work)
        weight = student_t_weight(member, compare(member, work))
        add_to_normal_equations(site.unknowns, member, -weight, work)
        factor_normal_equations(site, work)
        invert(work.state_factor, site.unknowns, work.state_covariance)
        add_state_error(site.unknowns, work.state_covariance, hypothesis.inflation, work)
        _write_prior(site, station, member, work, priors[s])
        add_to_normal_equations(site.unknowns, member, weight, work)
