"""What a route should measure of a user, whether it exists, and how much that depends on walls and poses.

With r the distance from the route's virtual station to the user, and d the unit vector that way,

    h = (axis·d, 1/r, up·d, r).

A wall that lies a + b·s + c·t further along its normal n than it is thought to, at the point (s, t) of its plane,
changes h as much as moving the source by −2·n·(a + b·s + c·t) + 2·D·(b·along + c·across), where the source is at (s, t)
and the height D over the wall. For the second bounce, the source is the user's image in the first wall.
"""

import math

from nearfix.fusion.kernels.records import PackedStation
from nearfix.fusion.routes.records import WALL_TERMS, PackedWall, Prediction, Route
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inner
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray

Point = tuple[float, float, float]

LEAST_SQUARED_DISTANCE = 1e-12
"""In m². It keeps 1/r finite for a user at the station itself."""
_POSE_POSITION = (0, 1, 4)  # indices into `model.geometry.POSE_TERMS`: x, y, z
_POSE_ANGLES = (2, 5, 6)  # rotation, tilt, roll
_POSE_COSINE_OFFSET, _POSE_UP_COSINE_OFFSET = 3, 7


@inner
def as_point(vector: FloatArray) -> Point:
    return vector[0], vector[1], vector[2]


@inner
def row(matrix: FloatArray, i: int) -> Point:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2]


@inner
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def plus(a: Point, scale: float, b: Point) -> Point:
    """a + scale·b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inner
def minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def height_over(wall: PackedWall, point: Point) -> float:
    return dot(row(wall.frame, 2), minus(point, as_point(wall.centre)))


@inner
def predict(route: Route, user: Point, prediction: Prediction) -> None:
    """Set h, its Jacobian, and the angle from straight ahead."""
    ray = minus(user, as_point(route.position))
    r = math.sqrt(dot(ray, ray) + LEAST_SQUARED_DISTANCE)
    q = 1 / r
    u = q * dot(row(route.frame, 0), ray)
    v = q * dot(row(route.frame, 2), ray)
    prediction.ahead = q * dot(row(route.frame, 1), ray)
    prediction.expected[COSINE] = u
    prediction.expected[INVERSE_RANGE] = q
    prediction.expected[UP_COSINE] = v
    prediction.expected[DELAY] = r
    for k in range(3):
        d = q * ray[k]
        prediction.jacobian[COSINE, k] = q * (route.frame[0, k] - u * d)
        prediction.jacobian[INVERSE_RANGE, k] = -q * q * d
        prediction.jacobian[UP_COSINE, k] = q * (route.frame[2, k] - v * d)
        prediction.jacobian[DELAY, k] = d


@inner
def trace(walls: RecordArray[PackedWall], route: Route, user: Point, prediction: Prediction) -> float:
    """Set the route's bounces, and return 1 if all are on their walls. That falls to 0 over each wall's `edge_width`.

    From the user, the ray heads for the virtual station. At each wall it turns towards that target's mirror image.
    """
    source = user
    target = as_point(route.position)
    presence = 1.0
    for b in range(route.bounces):
        wall = walls[route.walls[b]]
        before = height_over(wall, source)
        beyond = height_over(wall, target)
        if not before * beyond < 0:
            return 0.0
        source = plus(source, before / (before - beyond), minus(target, source))
        offset = minus(source, as_point(wall.centre))
        along = abs(dot(row(wall.frame, 0), offset)) - wall.half_size[0]
        across = abs(dot(row(wall.frame, 1), offset)) - wall.half_size[1]
        nearness = 1 - max(along, across, 0.0) / wall.edge_width
        if nearness <= 0:
            return 0.0
        presence *= nearness * nearness
        target = plus(target, -2 * beyond, row(wall.frame, 2))
        for k in range(3):
            prediction.bounces[b, k] = source[k]
    return presence


@inner
def set_errors(
    walls: RecordArray[PackedWall], station: PackedStation, route: Route, user: Point, prediction: Prediction
) -> None:
    """After `predict`: set h's derivatives by the errors of walls and pose, and the variance that those give it."""
    for i in range(COORDINATES):
        source = user
        slope = row(prediction.jacobian, i)  # ∂hᵢ/∂source
        variance = station.timing_variance if i == DELAY else 0.0
        for b in range(route.bounces):
            wall = walls[route.walls[b]]
            normal = row(wall.frame, 2)
            offset = minus(source, as_point(wall.centre))
            height = dot(normal, offset)
            by_shift = -2 * dot(slope, normal)
            prediction.by_walls[b, i, 0] = by_shift
            for k in range(2):
                axis = row(wall.frame, k)
                prediction.by_walls[b, i, k + 1] = by_shift * dot(axis, offset) + 2 * height * dot(slope, axis)
            for j in range(WALL_TERMS):
                for k in range(WALL_TERMS):
                    variance += prediction.by_walls[b, i, j] * wall.covariance[j, k] * prediction.by_walls[b, i, k]
            source = plus(source, -2 * height, normal)
            slope = plus(slope, by_shift, normal)
        if station.has_pose_error:
            ray = minus(source, as_point(station.position))
            # The two cosines have the same indices as the frame's rows that they are measured along.
            scale = prediction.expected[INVERSE_RANGE] if i in (COSINE, UP_COSINE) else 0.0
            for k in range(3):
                turn = station.frame_derivatives[min(i, UP_COSINE), k]
                prediction.by_pose[i, _POSE_POSITION[k]] = -slope[k]
                prediction.by_pose[i, _POSE_ANGLES[k]] = scale * dot(as_point(turn), ray)
            prediction.by_pose[i, _POSE_COSINE_OFFSET] = 1.0 if i == COSINE else 0.0
            prediction.by_pose[i, _POSE_UP_COSINE_OFFSET] = 1.0 if i == UP_COSINE else 0.0
            for j in range(len(station.pose_covariance)):
                for k in range(len(station.pose_covariance)):
                    variance += prediction.by_pose[i, j] * station.pose_covariance[j, k] * prediction.by_pose[i, k]
        prediction.variance[i] = variance
