"""The measurement model: what a station should measure of a user, and how well a candidate agrees.

    z = h(state) + e,    e ~ Student's t with ν degrees of freedom and the scale matrix S = C + Q

C is the candidate's own covariance, and Q is the covariance of h. With d² = eᵀ·S⁻¹·e over n coordinates,

    ln p(z | state) = constant − ½·ln det S − (ν + n)/2 · ln(1 + d²/ν).

h extends the paper's transform from a position to an angle and a range (Section V-A) to three dimensions and a delay.
The paper moves each measurement into x and y. Here the state is moved into the measurement's coordinates instead, where
the error stays near Gaussian even if the range is unknown. The pose's error and Student's t go beyond the paper.
"""

import math

from nearfix.fusion.kernels.records import (
    AT_PLACE,
    BOUNCE,
    CLOCK,
    HEIGHT,
    STATE_SIZE,
    Candidate,
    PackedSite,
    PackedStation,
    Workspace,
)
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.cholesky import factor, root_determinant, whiten
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray

LEAST_AHEAD = 0.2
"""Below this cosine from straight ahead (78°), real antennas' patterns differ too much to correct for."""
SIDE_TOLERANCE = 0.02
"""A user may seem this far on the wrong side of an array's plane, as a cosine (about 1°)."""
BOUNCE_SPREAD = 0.45
"""The relative standard deviation of a station's `bounce_excess_m2`, since the floor's distance is not known."""
DIAGONAL_LOADING = 1e-13
"""The share by which the diagonal of the normal equations is raised, to keep it definite in spite of rounding."""
LEAST_SQUARED_DISTANCE = 1e-18
"""In m². It keeps 1/r finite for a state at the station itself."""
_POSE_POSITION = (0, 1, 4)  # indices into `model.geometry.POSE_TERMS`: x, y, z
_POSE_ANGLES = (2, 5, 6)  # rotation, tilt, roll
_POSE_COSINE_OFFSET, _POSE_UP_COSINE_OFFSET = 3, 7


@inner
def dot(a: FloatArray, x: float, y: float, z: float) -> float:
    return float(a[0] * x + a[1] * y + a[2] * z)


@inner
def wrapped(gap: float, period: float) -> float:
    """The alias of a gap that is nearest to zero. The period may be infinite."""
    return gap - period * math.floor(gap / period + 0.5) if period < math.inf else gap


@inner
def distance_to(station: PackedStation, state: FloatArray) -> float:
    origin = station.position
    x, y, z = state[0] - origin[0], state[1] - origin[1], state[2] - origin[2]
    return math.sqrt(x * x + y * y + z * z + LEAST_SQUARED_DISTANCE)


@inner
def pattern_loss(station: PackedStation, ahead: float) -> float:
    """Nepers that a station's antennas lose towards a direction, from the cosine of its angle from straight ahead."""
    return -station.pattern_exponent * math.log(max(ahead, LEAST_AHEAD))


@inner
def path_loss(station: PackedStation, state: FloatArray) -> float:
    """Nepers that the direct path loses, by its length and the antennas' pattern, against one metre straight ahead."""
    origin = station.position
    distance = distance_to(station, state)
    ahead = dot(station.frame[1], state[0] - origin[0], state[1] - origin[1], state[2] - origin[2]) / distance
    return math.log(distance) + pattern_loss(station, ahead)


@inner
def predict(site: PackedSite, station: PackedStation, role: int, state: FloatArray, work: Workspace) -> None:
    """Set h(state), its Jacobian J and its covariance Q in `work`, for a measurement in this role.

    For a place, h is the state itself. For a path of length r, with d the vector from the station to the user over r,

        h = (axis·d, 1/r, up·d, r + clock).

    A bounce is longer than the straight line, by an amount that is known only roughly, which adds to Q.
    """
    expected, jacobian = work.expected, work.jacobian
    origin, frame = station.position, station.frame
    excess = station.bounce_excess_m2 if role == BOUNCE else 0.0
    x, y, z = state[0] - origin[0], state[1] - origin[1], state[2] - origin[2]
    r = math.sqrt(x * x + y * y + z * z + excess + LEAST_SQUARED_DISTANCE)
    q = 1 / r
    d = (q * x, q * y, q * z)
    if role == AT_PLACE:
        work.ahead = 1.0
        for i in range(COORDINATES):
            expected[i] = state[i]
            for k in range(STATE_SIZE):
                jacobian[i, k] = 1.0 if i == k else 0.0
    else:
        work.ahead = dot(frame[1], *d)
        u = dot(frame[0], *d)
        v = dot(frame[2], *d)
        expected[COSINE] = u
        expected[INVERSE_RANGE] = q
        expected[UP_COSINE] = v
        expected[DELAY] = r + state[CLOCK]
        for k in range(3):
            jacobian[COSINE, k] = q * (frame[0, k] - u * d[k])
            jacobian[INVERSE_RANGE, k] = -q * q * d[k]
            jacobian[UP_COSINE, k] = q * (frame[2, k] - v * d[k])
            jacobian[DELAY, k] = d[k]
        jacobian[COSINE, CLOCK] = jacobian[INVERSE_RANGE, CLOCK] = jacobian[UP_COSINE, CLOCK] = 0.0
        jacobian[DELAY, CLOCK] = 1.0
    for i in range(COORDINATES):
        for k in range(COORDINATES):
            work.expected_covariance[i, k] = 0.0
    work.expected_covariance[DELAY, DELAY] = station.timing_variance
    work.covariance_is_constant = not station.has_pose_error and role != BOUNCE
    if station.has_pose_error:
        _add_pose_error(station, role, d, work)
    if role == BOUNCE:
        length_sigma = BOUNCE_SPREAD * excess * q / 2
        shift = (-expected[COSINE] * q * length_sigma, -q * q * length_sigma, 0.0, length_sigma)  # ∂h/∂r · σ
        for i in range(COORDINATES):
            for k in range(COORDINATES):
                work.expected_covariance[i, k] += shift[i] * shift[k]
    if site.dimensions == 2:  # the height is known, even where the clock after it is solved for
        for i in range(COORDINATES):
            jacobian[i, HEIGHT] = 0.0


@inner
def _add_pose_error(station: PackedStation, role: int, direction: tuple[float, float, float], work: Workspace) -> None:
    """Add G·Σ·Gᵀ to Q, with G the derivative of h by the station's pose and Σ the pose's covariance."""
    covariance, by_pose, pose = work.expected_covariance, work.pose_jacobian, station.pose_covariance
    for i in range(COORDINATES):
        is_cosine = role != AT_PLACE and i in (COSINE, UP_COSINE)
        for k in range(3):
            by_pose[i, _POSE_POSITION[k]] = -work.jacobian[i, k]
            # The two cosines have the same indices as the frame's rows that they are measured along.
            by_pose[i, _POSE_ANGLES[k]] = dot(station.frame_derivatives[i, k], *direction) if is_cosine else 0.0
        by_pose[i, _POSE_COSINE_OFFSET] = 1.0 if is_cosine and i == COSINE else 0.0
        by_pose[i, _POSE_UP_COSINE_OFFSET] = 1.0 if is_cosine and i == UP_COSINE else 0.0
        for a in range(len(pose)):
            product = 0.0  # (G·Σ)[i, a]
            for b in range(len(pose)):
                product += pose[a, b] * by_pose[i, b]
            for k in range(i + 1):
                covariance[i, k] += product * by_pose[k, a]
                covariance[k, i] = covariance[i, k]


@inner
def add_state_error(unknowns: int, covariance: FloatArray, scale: float, work: Workspace) -> None:
    """Add scale·J·P·Jᵀ to the last prediction's Q, for a state that is known only to the covariance P."""
    jacobian = work.jacobian
    work.covariance_is_constant = False
    for i in range(COORDINATES):
        for a in range(unknowns):
            product = 0.0  # scale·(J·P)[i, a]
            for b in range(unknowns):
                product += scale * covariance[a, b] * jacobian[i, b]
            for k in range(COORDINATES):
                work.expected_covariance[i, k] += product * jacobian[k, a]


@inner
def compare(candidate: Candidate, work: Workspace) -> float:
    """d², the squared Mahalanobis distance of a candidate from the last prediction.

    It leaves the Cholesky factor L of S in the candidate, and the whitened residual L⁻¹·e in `work`. L is made again
    only if S may have changed.
    """
    lower, residual = candidate.residual_factor, work.white_residual
    for row in range(candidate.count):
        i = candidate.coordinates[row]
        residual[row] = candidate.value[i] - work.expected[i]
        if i == DELAY:
            residual[row] = wrapped(residual[row], candidate.delay_period)
    if not (candidate.factor_is_constant and work.covariance_is_constant):
        for row in range(candidate.count):
            for column in range(row + 1):
                i, k = candidate.coordinates[row], candidate.coordinates[column]
                lower[row, column] = candidate.covariance[i, k] + work.expected_covariance[i, k]
        factor(lower, candidate.count)
        candidate.factor_is_constant = work.covariance_is_constant
    return whiten(lower, candidate.count, residual)


@inner
def on_same_side(candidate: Candidate, work: Workspace) -> bool:
    """Whether the last prediction is on the side of the array that the candidate comes from."""
    return candidate.side * work.ahead > -SIDE_TOLERANCE


@inner
def misfit(candidate: Candidate, squared_distance: float) -> float:
    """(ν + n)/2 · ln(1 + d²/ν): the nats by which the likelihood at d² is below its peak."""
    nu = candidate.degrees_of_freedom
    return 0.5 * (nu + candidate.count) * math.log(1 + squared_distance / nu)


@inner
def log_peak_ratio(candidate: Candidate) -> float:
    """ln(the peak of a candidate's likelihood / its density as clutter), with the S of its last `compare`."""
    return candidate.log_scale - math.log(root_determinant(candidate.residual_factor, candidate.count))


@inner
def student_t_weight(candidate: Candidate, squared_distance: float) -> float:
    """(ν + n) / (ν + d²), the weight of a residual in reweighted least squares, but at most a Gaussian's 1."""
    nu = candidate.degrees_of_freedom
    return min(1.0, (nu + candidate.count) / (nu + squared_distance))


@inner
def add_to_normal_equations(unknowns: int, candidate: Candidate, weight: float, work: Workspace) -> None:
    """Add weight·Jᵀ·S⁻¹·J to Λ and weight·Jᵀ·S⁻¹·e to η, for the last compared candidate."""
    columns = work.white_jacobian
    for i in range(unknowns):
        for row in range(candidate.count):
            columns[i, row] = work.jacobian[candidate.coordinates[row], i]
        whiten(candidate.residual_factor, candidate.count, columns[i])
        for row in range(candidate.count):
            weighted = weight * columns[i, row]
            work.gradient[i] += weighted * work.white_residual[row]
            for k in range(i + 1):  # the factorisation reads only the lower triangle
                work.information[i, k] += weighted * columns[k, row]


@inner
def factor_normal_equations(site: PackedSite, work: Workspace) -> None:
    """Set `work.state_factor` to the Cholesky factor of Λ plus the prior's precision."""
    for i in range(site.unknowns):
        for k in range(i + 1):
            work.state_factor[i, k] = work.information[i, k]
        work.state_factor[i, i] += site.prior_precision[i] + DIAGONAL_LOADING * abs(work.information[i, i])
    factor(work.state_factor, site.unknowns)
