"""The position and the clocks that best fit a set of pairs, and how likely they make the reports.

Each pair's residual e follows Student's t, with the variances S of its arrival plus those of its prediction. With
d² = Σ eᵢ² / Sᵢ over n coordinates, Gauss-Newton steps with the weights (ν + n) / (ν + d²) maximise

    Σ over the pairs of  ln odds + ln t(e; S) − ln(the density of clutter).

A clock appears only in its own stations' delays, so it is eliminated from the normal equations. The position and the
clocks are then integrated out by Laplace's method, so that a pair earns nothing for what it alone has fitted.
"""

import math

from nearfix.fusion.kernels.prediction import wrapped
from nearfix.fusion.routes.records import Arrival, Estimate, Pair, RouteProblem
from nearfix.fusion.routes.tracing import as_point, predict
from nearfix.model.coordinates import COORDINATES, DELAY
from nearfix.numerics.cholesky import factor, invert, root_determinant, solve
from nearfix.numerics.jit import inlined, inner
from nearfix.numerics.layout import RecordArray

DEGREES_OF_FREEDOM = 4.0
"""ν. The tails are heavy, because many an echo is two that the radio cannot resolve."""
SETTLED = 0.05
"""The fit ends at a step whose squared length is less than this, in standard deviations."""
EDGE_M = 0.1
"""The standard deviation of the site's stated edges."""
OUTSIDE_CAP = 15.0
"""The most nats that lying outside the site costs on one axis, so that a user who did leave it is still found."""
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@inner
def misfit(arrival: Arrival, squared_distance: float) -> float:
    """The nats by which the likelihood at d² is below its peak."""
    return 0.5 * (DEGREES_OF_FREEDOM + arrival.count) * math.log(1 + squared_distance / DEGREES_OF_FREEDOM)


@inlined
def _linearise(problem: RouteProblem, pairs: RecordArray[Pair], estimate: Estimate) -> None:
    """Set the pairs' residuals and weights, and the normal equations of the position with the clocks eliminated."""
    normal, prediction, size = problem.normal, problem.predictions[0], problem.site.dimensions
    for j in range(3):
        for k in range(3):
            normal[j, k] = estimate.prior_precision[j] if j == k else 0.0
        normal[3, j] = estimate.prior_precision[j] * (estimate.prior_mean[j] - estimate.position[j])
    for clock in problem.clocks:
        clock.information = clock.gradient = 0.0
        for k in range(3):
            clock.coupling[k] = 0.0
    for p in range(estimate.count):
        pair = pairs[p]
        arrival = problem.arrivals[pair.arrival]
        clock = problem.clocks[arrival.clock]
        predict(problem.routes[pair.route], as_point(estimate.position), prediction)
        pair.squared_distance = 0.0
        for i in range(COORDINATES):
            residual = arrival.value[i] - prediction.expected[i]
            if i == DELAY:
                residual = wrapped(residual - clock.offset, arrival.delay_period)
            pair.residual[i] = residual * arrival.used[i]
            pair.squared_distance += pair.residual[i] ** 2 / pair.variance[i]
        pair.weight = min((DEGREES_OF_FREEDOM + arrival.count) / (DEGREES_OF_FREEDOM + pair.squared_distance), 1.0)
        for i in range(COORDINATES):
            precision = pair.weight * arrival.used[i] / pair.variance[i]
            for j in range(size):
                weighted = precision * prediction.jacobian[i, j]
                normal[3, j] += weighted * pair.residual[i]
                for k in range(j + 1):
                    normal[j, k] += weighted * prediction.jacobian[i, k]
                if i == DELAY:
                    clock.coupling[j] += weighted
            if i == DELAY:
                clock.information += precision
                clock.gradient += precision * pair.residual[i]
    for clock in problem.clocks:
        if clock.information > 0:
            for j in range(size):
                share = clock.coupling[j] / clock.information
                normal[3, j] -= share * clock.gradient
                for k in range(j + 1):
                    normal[j, k] -= share * clock.coupling[k]


@inner
def fit(problem: RouteProblem, pairs: RecordArray[Pair], estimate: Estimate, most_steps: int) -> None:
    """Move the estimate and the problem's clocks to the best fit of its pairs, and set its covariance and its ratio."""
    site, normal, size = problem.site, problem.normal, problem.site.dimensions
    step = normal[3]
    for steps in range(most_steps + 1):
        _linearise(problem, pairs, estimate)
        factor(normal, size)
        squared_step = solve(normal, size, step)
        for clock in problem.clocks:
            if clock.information > 0:
                squared_step += clock.gradient**2 / clock.information
        if squared_step < SETTLED or steps == most_steps:
            break
        for k in range(size):
            estimate.position[k] += step[k]
        for clock in problem.clocks:
            if clock.information > 0:
                clock.offset += clock.gradient / clock.information
                for k in range(size):
                    clock.offset -= clock.coupling[k] * step[k] / clock.information
    invert(normal, size, estimate.covariance)

    log_ratio = -math.log(root_determinant(normal, size))
    estimate.outside_cost = 0.0
    for k in range(size):
        log_ratio += HALF_LOG_TWO_PI - math.log(min(site.upper[k] - site.lower[k], site.extent))
        outside = max(site.lower[k] - estimate.position[k], estimate.position[k] - site.upper[k], 0.0)
        estimate.outside_cost += min(0.5 * outside**2 / (estimate.covariance[k, k] + EDGE_M**2), OUTSIDE_CAP)
    for clock in problem.clocks:
        if clock.information > 0:
            log_ratio += HALF_LOG_TWO_PI - 0.5 * math.log(clock.information * site.extent**2)
    for p in range(estimate.count):
        pair = pairs[p]
        arrival = problem.arrivals[pair.arrival]
        determinant = 1.0
        for i in range(COORDINATES):
            determinant *= pair.variance[i] if arrival.used[i] else 1.0
        pair.log_ratio = pair.log_odds + arrival.log_scale - 0.5 * math.log(determinant)
        pair.log_ratio -= misfit(arrival, pair.squared_distance)
        log_ratio += pair.log_ratio
    estimate.log_ratio = log_ratio - estimate.outside_cost
