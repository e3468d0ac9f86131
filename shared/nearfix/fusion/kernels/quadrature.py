"""Updates a hypothesis by the walls' echoes. Their likelihood has many peaks, so it is summed over points."""

import math

from nearfix.fusion.kernels.prediction import path_loss
from nearfix.fusion.kernels.records import DIRECT, HEIGHT, Problem, Record, Records
from nearfix.fusion.kernels.walls import wall_ratio
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import lean
from nearfix.types import IntArray

MOST_POINTS = 400
STEP_M = 0.08
"""Points are this far apart, where their number allows."""
REACH = 3.1
"""Standard deviations that a region's points span on each side."""
WIDEST_M = 1.0
"""The greatest standard deviation of a region that is covered with points."""
UNRESOLVED = 0.08
"""The share of a region's covariance that it keeps, for what lies between and beyond its points."""


@lean
def _cover_region(hypothesis: Record, major: float, minor: float, points: Records) -> int:
    """Lay a grid along the axes of the hypothesis's Gaussian. Returns the number of points."""
    state, covariance, count = hypothesis.state, hypothesis.covariance, 0
    angle = 0.5 * math.atan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1])
    cosine, sine = math.cos(angle), math.sin(angle)
    along, across = min(max(STEP_M / major, 0.25), 1.5), min(max(STEP_M / minor, 0.5), 1.5)  # in standard deviations
    for i in range(-int(REACH / along), int(REACH / along) + 1):
        for k in range(-int(REACH / across), int(REACH / across) + 1):
            p, q = i * along, k * across
            if p * p + q * q < REACH * REACH:
                point, count = points[count], count + 1
                point.x = state[0] + p * major * cosine - q * minor * sine
                point.y = state[1] + p * major * sine + q * minor * cosine
                point.weight, point.sent = math.exp(-0.5 * (p * p + q * q)), hypothesis.sent
    return count


@lean
def _follow_bearing(problem: Problem, path: Record, points: Records) -> int:
    """Lay points where a line's cone meets the users' plane inside the area. Returns their number."""
    setting, station, place, count = problem.setting, problem.stations[path.station], problem.work[0].expected, 0
    origin, axis = station.position, station.frame[0]
    rise, level = setting.centre[HEIGHT] - origin[HEIGHT], math.sqrt(axis[0] ** 2 + axis[1] ** 2)
    side = 1.0 if axis[0] * path.direction[1] > axis[1] * path.direction[0] else -1.0
    for i in range(MOST_POINTS):
        r = (i + 1) * setting.extent / MOST_POINTS
        along = (path.value[COSINE] * r - rise * axis[HEIGHT]) / level
        aside = side * math.sqrt(max(r * r - rise * rise - along * along, 0.0))
        place[0] = origin[0] + (along * axis[0] - aside * axis[1]) / level
        place[1], place[HEIGHT] = origin[1] + (along * axis[1] + aside * axis[0]) / level, setting.centre[HEIGHT]
        miss = (1 / r - path.value[INVERSE_RANGE]) ** 2 / path.covariance[INVERSE_RANGE, INVERSE_RANGE]
        miss = miss if path.used[INVERSE_RANGE] else 0.0
        inside = setting.lower[0] < place[0] < setting.upper[0] and setting.lower[1] < place[1] < setting.upper[1]
        if inside and aside != 0 and miss < 50:
            point, count = points[count], count + 1
            point.x, point.y, point.sent = place[0], place[1], path.level + path_loss(station, place)
            point.weight = r / (1 + miss / 3) ** 2  # the area of a sector, times Student's t of the range
    return count


@lean
def hear_walls(problem: Problem, members: IntArray, hypothesis: Record, points: Records) -> float:
    """Give a 2D hypothesis its mean and covariance after the walls' echoes. Returns ln of their likelihood ratio.

    `points` is room for MOST_POINTS of POINT. A hypothesis that is too wide to cover stays as it is, with a ratio of 1.
    """
    state, covariance, inflation = hypothesis.state, hypothesis.covariance, hypothesis.inflation
    middle = (covariance[0, 0] + covariance[1, 1]) / 2
    spread = math.sqrt((covariance[0, 0] - middle) ** 2 + covariance[0, 1] ** 2)
    major, minor = math.sqrt(inflation * (middle + spread)), math.sqrt(inflation * max(middle - spread, 1e-30))
    count, kept, blur = 0, 0.0, minor * minor + (problem.setting.extent / MOST_POINTS) ** 2
    if major < WIDEST_M and hypothesis.sent > -math.inf:
        count, kept, blur = _cover_region(hypothesis, major, minor, points), UNRESOLVED, 0.0
    elif hypothesis.count == 1:
        for s in range(len(members)):
            if members[s] >= 0 and problem.stations[s].hears_walls and problem.candidates[members[s]].role == DIRECT:
                count = _follow_bearing(problem, problem.candidates[members[s]], points)
    before = after = x = y = xx = xy = yy = 0.0
    for i in range(count):
        point = points[i]
        weight, dx, dy = point.weight * wall_ratio(problem, members, point), point.x - state[0], point.y - state[1]
        before, after, x, y = before + point.weight, after + weight, x + weight * dx, y + weight * dy
        xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
    if not 0 < after < math.inf:
        return 0.0
    x, y = x / after, y / after
    state[0], state[1] = state[0] + x, state[1] + y
    covariance[0, 0] = kept * covariance[0, 0] + (xx / after - x * x + blur) / inflation
    covariance[1, 1] = kept * covariance[1, 1] + (yy / after - y * y + blur) / inflation
    covariance[0, 1] = covariance[1, 0] = kept * covariance[0, 1] + (xy / after - x * y) / inflation
    return math.log(after / before)
