"""What a station should measure of a user, and how well a candidate agrees: z = h(state) + error."""

import math

from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, CLOCK, HEIGHT, STATE, Record
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import lean
from nearfix.types import FloatArray

LEAST_AHEAD = 0.2
"""Nearer to an array's plane than this cosine, antenna patterns differ too much to correct for."""
BOUNCE_SPREAD = 0.45
"""The relative standard deviation of a station's `bounce_m2`."""
_POSE_POSITION, _POSE_TURNS, _POSE_OFFSETS = (0, 1, 4), (2, 5, 6), (3, 7)  # places in `model.geometry.POSE_TERMS`


@lean
def dot(a: FloatArray, x: float, y: float, z: float) -> float:
    return float(a[0] * x + a[1] * y + a[2] * z)


@lean
def wrapped(gap: float, period: float) -> float:
    """The alias of a gap that is nearest to zero. The period may be infinite."""
    return gap - period * math.floor(gap / period + 0.5) if period < math.inf else gap


@lean
def distance_to(station: Record, state: FloatArray) -> float:
    origin = station.position
    return math.sqrt((state[0] - origin[0]) ** 2 + (state[1] - origin[1]) ** 2 + (state[2] - origin[2]) ** 2 + 1e-18)


@lean
def pattern_loss(station: Record, ahead: float) -> float:
    """Nepers that a station's antennas lose towards a direction, from the cosine of its angle from straight ahead."""
    return float(-station.pattern * math.log(max(ahead, LEAST_AHEAD)))


@lean
def path_loss(station: Record, state: FloatArray) -> float:
    """Nepers that the direct path loses, by its length and the antennas' pattern, against one metre straight ahead."""
    origin, distance = station.position, distance_to(station, state)
    ahead = dot(station.frame[1], state[0] - origin[0], state[1] - origin[1], state[2] - origin[2]) / distance
    return math.log(distance) + pattern_loss(station, ahead)


@lean
def predict(setting: Record, station: Record, role: int, state: FloatArray, work: Record) -> None:
    """Fill `work` with h(state), its Jacobian (4, 4) and the covariance that the station's pose and clock add.

    A place is the position itself. A path is (axis·d, 1/r, up·d, r + clock), with d the ray to the user over its
    length r. An echo in the floor or ceiling is the same with a longer r, which is known only roughly.
    """
    expected, jacobian, origin = work.expected, work.jacobian, station.position
    is_place, excess = role == AT_PLACE, station.bounce_m2 * (role == BOUNCE)
    q = 1 / math.sqrt(distance_to(station, state) ** 2 + excess)
    d = (q * (state[0] - origin[0]), q * (state[1] - origin[1]), q * (state[2] - origin[2]))
    if is_place:
        work.ahead = 1.0
        for i in range(COORDINATES):
            expected[i] = state[i]
            for k in range(STATE):
                jacobian[i, k] = i == k
    else:
        frame = station.frame
        u, work.ahead, v = dot(frame[0], *d), dot(frame[1], *d), dot(frame[2], *d)
        expected[COSINE], expected[INVERSE_RANGE], expected[UP_COSINE], expected[DELAY] = u, q, v, 1 / q + state[CLOCK]
        for k in range(3):
            jacobian[COSINE, k], jacobian[UP_COSINE, k] = q * (frame[0, k] - u * d[k]), q * (frame[2, k] - v * d[k])
            jacobian[INVERSE_RANGE, k], jacobian[DELAY, k], jacobian[k, CLOCK] = -q * q * d[k], d[k], 0.0
        jacobian[DELAY, CLOCK] = 1.0
    _pose_error(station, is_place, d, work)
    if role == BOUNCE:
        sigma = BOUNCE_SPREAD * excess * q / 2  # of r
        by_length = (-expected[COSINE] * q * sigma, -q * q * sigma, 0.0, sigma)
        for i in range(COORDINATES):
            for k in range(COORDINATES):
                work.pose_error[i, k] += by_length[i] * by_length[k]
    if setting.dimensions == 2:
        for i in range(COORDINATES):
            jacobian[i, HEIGHT] = 0.0


@lean
def _pose_error(station: Record, is_place: bool, direction: tuple[float, float, float], work: Record) -> None:
    """G·Σ·Gᵀ, with G the derivative of h by the pose and Σ the pose's covariance, and the clock's variance."""
    error, by_pose, pose = work.pose_error, work.by_pose, station.pose_covariance
    for i in range(COORDINATES):
        for k in range(COORDINATES):
            error[i, k] = 0.0
    error[DELAY, DELAY] = station.timing_variance
    if not station.uncertain:
        return
    for i in range(COORDINATES):
        is_cosine = not is_place and i in (COSINE, UP_COSINE)
        for k in range(3):
            by_pose[i, _POSE_POSITION[k]] = -work.jacobian[i, k]
            by_pose[i, _POSE_TURNS[k]] = dot(station.turns[i, k], *direction) if is_cosine else 0.0
        for k in range(2):
            by_pose[i, _POSE_OFFSETS[k]] = is_cosine and i == 2 * k
        for a in range(len(pose)):
            moved = 0.0
            for b in range(len(pose)):
                moved += pose[a, b] * by_pose[i, b]
            for k in range(i + 1):
                error[i, k] += moved * by_pose[k, a]
                error[k, i] = error[i, k]


@lean
def spread_prediction(unknowns: int, covariance: FloatArray, scale: float, work: Record) -> None:
    """Add scale·J·P·Jᵀ to the last prediction's covariance, for a state that is known only to the covariance P."""
    jacobian, error = work.jacobian, work.pose_error
    for i in range(COORDINATES):
        for a in range(unknowns):
            moved = 0.0
            for b in range(unknowns):
                moved += scale * covariance[a, b] * jacobian[i, b]
            for k in range(COORDINATES):
                error[i, k] += moved * jacobian[k, a]


@lean
def compare(candidate: Record, work: Record) -> tuple[float, float]:
    """The squared Mahalanobis distance of a candidate from the last prediction, and the determinant behind it.

    Gaussian elimination leaves independent rows in `work`.
    """
    count, innovation, residual, slopes = candidate.count, work.innovation, work.residual, work.slopes
    distance, determinant = 0.0, 1.0
    for row in range(count):
        i = candidate.coordinates[row]
        residual[row] = candidate.value[i] - work.expected[i]
        if i == DELAY:
            residual[row] = wrapped(residual[row], candidate.delay_period)
        for column in range(count):
            k = candidate.coordinates[column]
            innovation[row, column] = candidate.covariance[i, k] + work.pose_error[i, k]
        for k in range(STATE):
            slopes[row, k] = work.jacobian[i, k]
        least = 1e-14 * innovation[row, row] + 1e-60
        for above in range(row):
            factor = innovation[row, above] / innovation[above, above]
            residual[row] -= factor * residual[above]
            for k in range(above, count):
                innovation[row, k] -= factor * innovation[above, k]
            for k in range(STATE):
                slopes[row, k] -= factor * slopes[above, k]
        innovation[row, row] = variance = max(innovation[row, row], least)
        distance, determinant = distance + residual[row] ** 2 / variance, determinant * variance
    return distance, determinant


@lean
def faces(candidate: Record, work: Record) -> bool:
    """Whether the last prediction is on the side of the array that the candidate comes from."""
    return bool(candidate.side * work.ahead > -0.02)


@lean
def misfit(candidate: Record, distance: float) -> float:
    """(ν + n)/2 · ln(1 + d²/ν): how far Student's t in n coordinates has fallen at the squared distance d²."""
    return float(0.5 * (candidate.tail + candidate.count) * math.log(1 + distance / candidate.tail))


@lean
def log_ratio(candidate: Record, distance: float, determinant: float) -> float:
    """The candidate's likelihood as the direct path over that as clutter, from the results of `compare`."""
    return float(candidate.log_scale - 0.5 * math.log(determinant) - misfit(candidate, distance))


@lean
def trust(candidate: Record, distance: float) -> float:
    """The weight that Student's t gives a residual in least squares. It never exceeds a Gaussian's."""
    return float(min(1.0, (candidate.tail + candidate.count) / (candidate.tail + distance)))


@lean
def accumulate(unknowns: int, count: int, weight: float, work: Record) -> None:
    """Add the last comparison to the normal equations: weight·JᵀS⁻¹J and weight·JᵀS⁻¹e."""
    slopes, information, pull = work.slopes, work.information, work.pull
    for row in range(count):
        precision = weight / work.innovation[row, row]
        for i in range(unknowns):
            pull[i] += precision * slopes[row, i] * work.residual[row]
            for k in range(unknowns):
                information[i, k] += precision * slopes[row, i] * slopes[row, k]


@lean
def invert(unknowns: int, vague: FloatArray, information: FloatArray, covariance: FloatArray) -> float:
    """Set covariance = (information + diag(vague))⁻¹ in the leading block, and return its determinant."""
    for i in range(unknowns):
        for k in range(unknowns):
            covariance[i, k] = information[i, k]
        covariance[i, i] += vague[i] + 1e-13 * abs(information[i, i])
    determinant = 1.0
    for p in range(unknowns):
        pivot = 1 / max(covariance[p, p], vague[p])
        determinant, covariance[p, p] = determinant * pivot, 1.0
        for k in range(unknowns):
            covariance[p, k] *= pivot
        for i in range(unknowns):
            if i != p:
                factor, covariance[i, p] = covariance[i, p], 0.0
                for k in range(unknowns):
                    covariance[i, k] -= factor * covariance[p, k]
    return determinant
