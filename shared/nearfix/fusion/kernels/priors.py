"""The priors that go back to the stations. A station's own report is left out of its prior, or it would count twice."""

import math

import numpy as np

from nearfix.fusion.kernels.hypothesis import linearise
from nearfix.fusion.kernels.prediction import accumulate, compare, invert, predict, spread_prediction, trust
from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, STATE, Problem, Record, Records
from nearfix.measurement import PATH, PLACE
from nearfix.model.coordinates import COORDINATES, COSINE, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inner
from nearfix.types import IntArray


@inner
def leave_one_out(problem: Problem, members: IntArray, hypothesis: Record, priors: Records) -> None:
    """For each member's station, write the measurement that the other members predict into its zeroed record.

    With Λ and η the others' normal equations at the fix, the mean is h + J·Λ⁻¹·η and the covariance J·Λ⁻¹·Jᵀ, plus
    the pose's error, plus a share of the station's own variances.
    """
    setting, work, covariance = problem.setting, problem.work[0], np.zeros((STATE, STATE))
    state = hypothesis.state
    linearise(problem, members, state, setting.unknowns > 0)
    for s in range(len(members)):
        if members[s] < 0 or problem.candidates[members[s]].role == BOUNCE:
            continue
        candidate, station, prior = problem.candidates[members[s]], problem.stations[s], priors[s]
        predict(setting, station, candidate.role, state, work)
        weight = trust(candidate, compare(candidate, work)[0])
        accumulate(setting.unknowns, candidate.count, -weight, work)
        invert(setting.unknowns, setting.vague, work.information, covariance)
        spread_prediction(setting.unknowns, covariance, hypothesis.inflation, work)
        size = setting.dimensions if candidate.role == AT_PLACE else 2 + (station.usable >> UP_COSINE & 1)
        mean = prior["mean"]
        for i in range(COORDINATES):
            prior["period"][i] = math.inf
        for i in range(3 if candidate.role == AT_PLACE else size):
            mean[i] = work.expected[i]
            for a in range(setting.unknowns):
                for b in range(setting.unknowns):
                    mean[i] += work.jacobian[i, a] * covariance[a, b] * work.pull[b]
        for i in range(size):
            for k in range(size):
                prior["covariance"][i, k] = work.pose_error[min(i, k), max(i, k)]
            own = candidate.covariance[i, i] if candidate.covariance[i, i] < 1 else 1.0
            prior["covariance"][i, i] += 1e-7 * work.pose_error[i, i] + setting.own_share * own
        if candidate.role != AT_PLACE:
            length = max(math.sqrt(mean[COSINE] ** 2 + mean[UP_COSINE] ** 2), 1.0)
            mean[COSINE], mean[UP_COSINE] = mean[COSINE] / length, mean[UP_COSINE] / length
            mean[INVERSE_RANGE] = max(mean[INVERSE_RANGE], 0.0)
        prior["kind"], prior["observed"] = PLACE if candidate.role == AT_PLACE else PATH, (1 << size) - 1
        prior["behind"], prior["weight"] = candidate.side < 0, candidate.role == AT_PLACE
        accumulate(setting.unknowns, candidate.count, weight, work)
