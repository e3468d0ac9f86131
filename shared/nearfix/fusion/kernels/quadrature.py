"""Updates a two-dimensional hypothesis by the echoes in the walls. This goes beyond the paper.

With p(x) the hypothesis's density and L(x) the likelihood ratio of `walls`,

    W = ∫ p(x)·L(x) dx,    and the new density is p(x)·L(x) / W.

L has many narrow peaks, so W and the new mean and covariance are sums over points: a grid over the hypothesis's
Gaussian, or a row along its bearing if it rests on one path and is too long for a grid.
"""

import math

from nearfix.fusion.kernels.prediction import path_loss
from nearfix.fusion.kernels.records import DIRECT, HEIGHT, Candidate, FusionProblem, PackedHypothesis, QuadraturePoint
from nearfix.fusion.kernels.walls import wall_ratio
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inner
from nearfix.numerics.layout import RecordArray
from nearfix.types import IntArray

MOST_POINTS = 400
"""A bearing has this many over the site's extent. The finest grid has fewer: 25 by 13."""
STEP_M = 0.08
"""A grid's points are this far apart, within the limits below: twice `walls.IMAGE_SIGMA_M`."""
FINEST_MAJOR_STEP, FINEST_MINOR_STEP, COARSEST_STEP = 0.25, 0.5, 1.5
"""The limits of a grid's steps along the Gaussian's two axes, in standard deviations."""
GRID_SIGMAS = 3.1
"""The grid's radius in standard deviations, which holds 99% of the Gaussian."""
WIDEST_M = 1.0
"""The greatest standard deviation of a Gaussian that is covered with a grid."""
RETAINED_SHARE = 0.08
"""The share of its old covariance that a hypothesis keeps, for what lies between and beyond the grid's points."""
RANGE_GATE = 50.0
"""A point on a bearing is skipped if its inverse range is further from the path's, in squared standard deviations."""


@inner
def _lay_grid(hypothesis: PackedHypothesis, major: float, minor: float, points: RecordArray[QuadraturePoint]) -> int:
    """Lay points along the axes of the hypothesis's Gaussian, of these standard deviations. Returns their number."""
    state, covariance = hypothesis.state, hypothesis.covariance
    angle = 0.5 * math.atan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1])
    cosine, sine = math.cos(angle), math.sin(angle)
    major_step = min(max(STEP_M / major, FINEST_MAJOR_STEP), COARSEST_STEP)
    minor_step = min(max(STEP_M / minor, FINEST_MINOR_STEP), COARSEST_STEP)
    count = 0
    for i in range(-int(GRID_SIGMAS / major_step), int(GRID_SIGMAS / major_step) + 1):
        for k in range(-int(GRID_SIGMAS / minor_step), int(GRID_SIGMAS / minor_step) + 1):
            p, q = i * major_step, k * minor_step
            if p * p + q * q < GRID_SIGMAS * GRID_SIGMAS:
                point = points[count]
                point.x = state[0] + p * major * cosine - q * minor * sine
                point.y = state[1] + p * major * sine + q * minor * cosine
                point.weight = math.exp(-0.5 * (p * p + q * q))
                point.log_tx_amplitude = hypothesis.log_tx_amplitude
                count += 1
    return count


@inner
def _lay_bearing(problem: FusionProblem, path: Candidate, points: RecordArray[QuadraturePoint]) -> int:
    """Lay points where the cone of a line's path meets the users' plane inside the area. Returns their number."""
    site, station = problem.site, problem.stations[path.station]
    origin, axis = station.position, station.frame[0]
    position = problem.work[0].step  # as scratch space
    position[HEIGHT] = site.centre[HEIGHT]
    rise = site.centre[HEIGHT] - origin[HEIGHT]
    horizontal = math.sqrt(axis[0] ** 2 + axis[1] ** 2)  # the length of the axis's horizontal part
    side = 1.0 if axis[0] * path.direction[1] > axis[1] * path.direction[0] else -1.0
    count = 0
    for i in range(MOST_POINTS):
        r = (i + 1) * site.extent / MOST_POINTS
        along = (path.value[COSINE] * r - rise * axis[HEIGHT]) / horizontal
        across = side * math.sqrt(max(r * r - rise * rise - along * along, 0.0))
        position[0] = origin[0] + (along * axis[0] - across * axis[1]) / horizontal
        position[1] = origin[1] + (along * axis[1] + across * axis[0]) / horizontal
        squared_sigmas = 0.0
        if path.used[INVERSE_RANGE]:
            squared_sigmas = (1 / r - path.value[INVERSE_RANGE]) ** 2 / path.covariance[INVERSE_RANGE, INVERSE_RANGE]
        inside = site.lower[0] < position[0] < site.upper[0] and site.lower[1] < position[1] < site.upper[1]
        if inside and across != 0 and squared_sigmas < RANGE_GATE:
            point = points[count]
            point.x, point.y = position[0], position[1]
            point.weight = r / (1 + squared_sigmas / 3) ** 2  # the area of a sector, times Student's t of the range
            point.log_tx_amplitude = path.level + path_loss(station, position)
            count += 1
    return count


@inner
def update_by_walls(
    problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis, points: RecordArray[QuadraturePoint]
) -> float:
    """Give a hypothesis its mean and covariance after the echoes in the walls, and return ln W.

    `points` is scratch space of MOST_POINTS. A hypothesis that neither layout covers stays as it is, with W = 1.
    """
    state, covariance, inflation = hypothesis.state, hypothesis.covariance, hypothesis.inflation
    mean_variance = (covariance[0, 0] + covariance[1, 1]) / 2
    half_difference = math.sqrt((covariance[0, 0] - mean_variance) ** 2 + covariance[0, 1] ** 2)  # of the eigenvalues
    major = math.sqrt(inflation * (mean_variance + half_difference))
    minor = math.sqrt(inflation * max(mean_variance - half_difference, 1e-30))
    count = 0
    retained = added_variance = 0.0
    if major < WIDEST_M and hypothesis.paths > 0:
        count = _lay_grid(hypothesis, major, minor, points)
        retained = RETAINED_SHARE
    elif hypothesis.count == 1:
        for s in range(len(members)):
            if members[s] >= 0 and problem.stations[s].uses_walls and problem.candidates[members[s]].role == DIRECT:
                count = _lay_bearing(problem, problem.candidates[members[s]], points)
        added_variance = minor * minor + (problem.site.extent / MOST_POINTS) ** 2  # the row's width and its step
    prior_mass = mass = x = y = xx = xy = yy = 0.0  # the moments are about the present state
    for i in range(count):
        point = points[i]
        weight = point.weight * wall_ratio(problem, members, point)
        dx, dy = point.x - state[0], point.y - state[1]
        prior_mass += point.weight
        mass += weight
        x += weight * dx
        y += weight * dy
        xx += weight * dx * dx
        xy += weight * dx * dy
        yy += weight * dy * dy
    if not 0 < mass < math.inf:
        return 0.0
    x, y = x / mass, y / mass
    state[0] += x
    state[1] += y
    covariance[0, 0] = retained * covariance[0, 0] + (xx / mass - x * x + added_variance) / inflation
    covariance[1, 1] = retained * covariance[1, 1] + (yy / mass - y * y + added_variance) / inflation
    covariance[0, 1] = covariance[1, 0] = retained * covariance[0, 1] + (xy / mass - x * y) / inflation
    return math.log(mass / prior_mass)
