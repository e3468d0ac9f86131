"""The records that fusion's kernels work on.

The state is (x, y, z, clock) in metres, where the clock is c times the user's offset from the site's clock. A path's
four coordinates are those of `model.coordinates`, but its delay is in metres too.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.kernels.cues import CUES, Cues
from nearfix.numerics.layout import Matrix3, Matrix4, RecordArray, Vector3, Vector4, record_dtype
from nearfix.types import FloatArray, IntArray

HEIGHT, CLOCK = 2, 3
"""Indices into the state."""
STATE_SIZE = 4
DIRECT, BOUNCE, AT_PLACE = 0, 1, 2
"""A candidate's role: the direct path, its echo in the floor or ceiling, or a place."""
STRONG = 0.316
"""A strong path has at least this share of its station's greatest amplitude: it is within 10 dB."""
WALL_OFFSETS = 32
"""The number of distances from an edge of the site's area at which a wall is tried."""


class PackedSite:
    """What fusion needs of the site as a whole."""

    unknowns: int  # how many leading entries of the state are solved for
    dimensions: int  # of a fix: 2 or 3
    lower: Vector4  # the corners and the centre of the box that users are in
    upper: Vector4
    centre: Vector4
    prior_precision: Vector4  # 1 / variance of each entry of the state before any measurement
    log_volume: float  # ln of the volume of the states that a user can have
    extent: float  # the site's diagonal
    max_range: float  # no user is further from a station
    vaguest_inverse_range: float  # a long range is used only if its inverse has a smaller standard deviation
    ok_error: float
    degrees_of_freedom: float  # this field and those below are from `environments.EnvironmentModel`
    log_coincidence: float
    own_variance_share: float
    weights: Annotated[Cues, CUES]


class PackedStation:
    """What fusion needs of a station's pose and radio."""

    position: Vector3
    frame: Matrix3  # rows: the unit vectors axis, ahead and up
    frame_derivatives: Annotated[FloatArray, (np.float64, (3, 3, 3))]  # of each row, by rotation, tilt and roll
    pose_covariance: Annotated[FloatArray, (np.float64, (8, 8))]  # over `model.geometry.POSE_TERMS`
    has_pose_error: bool  # whether that is not zero
    two_sided: bool  # whether it also receives from behind, and cannot tell the two sides apart
    usable_mask: int  # bit i is set if a path's coordinate i says where the user is
    timing_variance: float  # of its clock, in m²
    periods: Vector4  # the steps between a path's aliases, in the units of a measurement
    cosine_resolution: float
    delay_resolution: float  # infinite on one subcarrier
    bounce_excess_m2: float  # (length of the echo in the floor or ceiling)² − r²; 0 if no path is taken for that echo
    log_bounce_odds: float  # added to the fitted log odds that a path is that echo
    reports_first_arrival: bool  # whether its one path is the earliest, and on the site's clock
    uses_walls: bool  # whether its paths are compared with the user's images in the walls
    pattern_exponent: float  # an antenna's amplitude falls as this power of the cosine of the angle from ahead
    inflation: float  # the factor on a covariance that rests on its direct paths
    aperture: float
    samples: float  # their number in a snapshot


class ReportSummary:
    """One station's report at one epoch."""

    start: int  # its candidates are those from start to stop − 1
    stop: int
    noise_amplitude: float
    peak_amplitude: float  # of its strongest path, corrected for the antennas' pattern
    peak_level: float  # the same as a level; −inf without a path
    least_tx_level: float  # the transmit level that its paths need, each at the shortest range that it may have
    sure_inverse_range: float  # the greatest inverse range that one of its strong paths surely has; else 0


class Candidate:
    """A measurement, or an alias of one, in one role in which it may come from the user."""

    station: int
    index: int  # of its measurement in the station's report
    role: int
    as_direct: int  # the candidate that takes the same path as direct; itself, unless it is a bounce
    side: float  # 1 in front of the array, −1 behind it; 0 for a delay alone, which has no side
    used: Annotated[NDArray[np.int8], (np.int8, (4,))]  # 1 for each coordinate that is compared with a prediction
    count: int  # of those coordinates
    coordinates: Annotated[IntArray, (np.int64, (4,))]  # their indices
    value: Vector4  # of all four coordinates
    covariance: Matrix4
    residual_factor: Matrix4  # L, with L·Lᵀ = S, the covariance of its residual e at the last `prediction.compare`
    factor_is_constant: bool  # whether that was made from a Q that does not depend on the state
    delay_period: float
    degrees_of_freedom: float  # of the Student's t that its error follows
    log_scale: float  # ln(that density's constant / the density of clutter at its value)
    level: float  # as received, with no correction for the antennas' pattern
    cues: Annotated[Cues, CUES]  # those that its own report decides; the others are zero
    log_odds: float  # that it has this role, against its station being blocked, from its own report alone
    direction: Vector3  # a first guess of its source: a unit vector in the site's frame, and a distance
    distance: float
    log_image_ratio: float  # ln(1 + Σ likelihood ratios of the mirror images that would explain its path)


class PackedHypothesis:
    """A state of the user, fitted to its *members*: at most one candidate of each station."""

    state: Vector4
    covariance: Matrix4  # before inflation
    fitted_state: Vector4  # the same two as the members alone gave them, before the site's box and the walls
    fitted_covariance: Matrix4
    log_determinant: float  # of the fitted covariance
    count: int  # of its members
    paths: int  # how many of them are paths, and not places
    inflation: float  # the mean of its members'
    log_tx_amplitude: float  # A, the greatest transmit level of its paths; −inf without one
    misfit: float  # the sum of its paths' `prediction.misfit`
    log_ratio: float  # ln R: the likelihood of the members as one source, over that as clutter
    outside_cost: float  # −ln P(it lies in the site's box)
    cues: Annotated[Cues, CUES]
    log_base: float  # its log weight without the cues
    log_weight: float
    probability: float
    credible: bool  # whether it is among the heaviest, which the fix's 95% region must allow for
    merged: bool  # whether it is part of a mode


class Mode:
    """The hypotheses within the site's `ok_error` of a leading one, taken together."""

    probability: float
    position: Vector3
    covariance: Matrix3
    confirmed: float  # the part of that probability in which a place, or two direct paths, point here
    outside_cost: float  # the leading hypothesis's
    shorter_paths: float  # and that cue of it


class StationOutcome:
    """What became of a station in the heaviest hypothesis."""

    kind: int  # one of those in `decision`
    index: int  # of its member's measurement in its report; −1 without a member
    squared_distance: float  # without a member: the least d² of its candidates from the position


class QuadraturePoint:
    """One of the positions that stand for a hypothesis in an integral."""

    x: float
    y: float
    weight: float  # in proportion to its probability under the hypothesis
    log_tx_amplitude: float  # as the hypothesis's, for a user here


class Workspace:
    """Scratch arrays, so that the inner kernels allocate nothing."""

    # Set by `prediction.predict`:
    expected: Vector4  # h(state)
    jacobian: Matrix4  # J = ∂h/∂state
    expected_covariance: Matrix4  # Q, the covariance of h
    covariance_is_constant: bool  # whether Q holds only the station's clock error, and so is the same at any state
    pose_jacobian: Annotated[FloatArray, (np.float64, (4, 8))]  # G = ∂h/∂pose
    ahead: float  # the cosine of the user's angle from straight ahead
    # Set by `prediction.compare`, over the coordinates that a candidate uses:
    white_residual: Vector4  # L⁻¹·e
    # The normal equations Λ·step = η, and what solving them needs:
    white_jacobian: Matrix4  # (L⁻¹·J)ᵀ
    information: Matrix4  # Λ
    gradient: Vector4  # η
    state_factor: Matrix4  # the Cholesky factor of a matrix over the state
    state_covariance: Matrix4
    step: Vector4
    # For each offset of one wall:
    image_cosines: Annotated[FloatArray, (np.float64, (WALL_OFFSETS,))]  # the cosine of the image at one station
    station_ratios: Annotated[FloatArray, (np.float64, (WALL_OFFSETS,))]  # that station's likelihood ratio
    wall_ratios: Annotated[FloatArray, (np.float64, (WALL_OFFSETS,))]  # the product of those over the stations


SITE = record_dtype(PackedSite)
STATION = record_dtype(PackedStation)
REPORT_SUMMARY = record_dtype(ReportSummary)
CANDIDATE = record_dtype(Candidate)
HYPOTHESIS = record_dtype(PackedHypothesis)
MODE = record_dtype(Mode)
STATION_OUTCOME = record_dtype(StationOutcome)
QUADRATURE_POINT = record_dtype(QuadraturePoint)
WORKSPACE = record_dtype(Workspace)


class FusionProblem(NamedTuple):
    """Everything that fusion knows at one epoch."""

    site: PackedSite
    stations: RecordArray[PackedStation]
    reports: RecordArray[ReportSummary]
    """One for each station."""
    candidates: RecordArray[Candidate]
    work: RecordArray[Workspace]
    """One record, which the kernels overwrite."""
