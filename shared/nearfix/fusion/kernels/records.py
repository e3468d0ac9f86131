"""The records that fusion's kernels work on.

The state is (x, y, z, clock) in metres, where the clock is c times the user's offset from the site's clock. Delays
are in metres too. Odds and likelihoods are natural logarithms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Record = Any
Records = NDArray[Any]

HEIGHT, CLOCK, STATE = 2, 3, 4
DIRECT, BOUNCE, AT_PLACE = 0, 1, 2
"""A candidate's role: the direct path, the echo in the floor or ceiling, or a place."""
STRONG = 0.316
"""A strong path has at least this share of its station's greatest amplitude: it is within 10 dB."""
WALL_PLACES = 32
"""In so many places near an edge of the site's area, a wall is tried."""
_VECTOR, _MATRIX = (np.float64, (4,)), (np.float64, (4, 4))


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, list(fields.items())), align=True)


CUES = _record(
    direct=float,  # how many stations' paths it takes as direct
    bounces=float,  # and how many as echoes from the floor or ceiling
    alone=float,  # 1 if it has a single path
    lead=float,  # Σ ln(the path's amplitude / the strongest from another direction), over direct paths without a delay
    weakness=float,  # Σ ln(the station's strongest amplitude / the path's), over direct paths without a delay
    timed_weakness=float,  # the same over those with a delay
    bounce_weakness=float,  # the same over the echoes
    lateness=float,  # Σ ln(1 + delay after the station's first strong path / the delay's resolution)
    misfit=float,  # Σ (the path's greatest log likelihood − its log likelihood here)
    faintness=float,  # Σ ln(1 + (A − a)²/LEVEL_SCALE²) over direct paths: a = ln(amplitude × distance), A the greatest
    bounce_faintness=float,  # the same over the echoes
    louder=float,  # Σ over stations of how far its strongest path exceeds the direct path that A predicts, in nepers
    outshone=float,  # how far the greatest ln(amplitude × range) of any path exceeds A
    nearer=float,  # how many stations hear a strong path that is shorter than the straight line
)
"""What tells a user from a mirror image or a scatterer. A hypothesis has a value of each, and a model a weight."""

SETTING = _record(
    unknowns=np.int64,  # how many leading entries of the state are solved for
    dimensions=np.int64,  # of a fix
    lower=_VECTOR,  # the box that users are in
    upper=_VECTOR,
    centre=_VECTOR,
    vague=_VECTOR,  # 1 / variance of each entry of the state before any measurement
    log_volume=float,  # of the states that a user can have
    extent=float,  # the site's diagonal
    farthest=float,  # no user is further from a station
    ok_error=float,
    tail=float,  # this field and those below are `environments.Environment`'s
    log_coincidence=float,
    own_share=float,
    weights=CUES,
)

STATION = _record(
    position=(np.float64, (3,)),
    frame=(np.float64, (3, 3)),  # rows: axis, ahead, up
    turns=(np.float64, (3, 3, 3)),  # derivative of each row of the frame by rotation, tilt and roll
    pose_covariance=(np.float64, (8, 8)),  # over `model.geometry.POSE_TERMS`
    uncertain=np.bool_,  # whether that is not zero
    two_sided=np.bool_,  # whether it hears from behind and cannot tell
    usable=np.int64,  # the mask of a path's coordinates that say where the user is
    timing_variance=float,
    periods=_VECTOR,
    beam=float,  # its resolution in the cosine
    delay_resolution=float,
    bounce_m2=float,  # by how much the squared length of an echo in the floor or ceiling exceeds r²; 0 to ignore those
    hears_walls=np.bool_,  # whether its paths are compared with the user's images in the walls
    pattern=float,  # its antennas' amplitude is taken to fall as this power of the cosine of the angle from ahead
    inflation=float,  # of a covariance that rests on its paths
    aperture=float,
    samples=float,  # in a snapshot
)

HEARD = _record(
    first=np.int64,  # its candidates are first to last − 1
    last=np.int64,
    level=float,  # ln(amplitude / noise) of its strongest path; −inf without one
    sent=float,  # the greatest ln(amplitude / noise × shortest credible range) of its paths
    nearest=float,  # the greatest inverse range that one of its strong paths surely has
)
"""One station at one epoch."""

CANDIDATE = _record(
    station=np.int64,
    index=np.int64,  # of its measurement in the report
    role=np.int64,
    twin=np.int64,  # the candidate that takes the same path as direct
    side=float,  # 1 in front of the array, −1 behind it
    used=(np.int8, (4,)),  # 1 for each coordinate that counts
    count=np.int64,  # of those
    coordinates=(np.int64, (4,)),  # and a list of them
    value=_VECTOR,  # of all four
    covariance=_MATRIX,
    delay_period=float,
    tail=float,  # degrees of freedom of its error, which follows Student's t
    log_scale=float,  # ln(that density's constant / the density of clutter here)
    log_odds=float,  # that it is the direct path, against its station being blocked
    level=float,
    lead=float,
    weakness=float,
    lateness=float,
    direction=(np.float64, (3,)),  # a first guess of its source, in the site's frame
    reach=float,
    log_images=float,  # ln(1 + Σ likelihood ratios of the mirror images that would explain it)
)
"""A measurement, or an alias of one, that may be the user."""

HYPOTHESIS = _record(
    state=_VECTOR,
    covariance=_MATRIX,
    log_determinant=float,  # of the covariance
    count=np.int64,  # of its members
    inflation=float,  # its members' mean
    sent=float,  # A, the greatest ln(amplitude / noise × distance) of its paths
    log_ratio=float,  # likelihood of the members as one source, over that as clutter
    outside=float,  # −ln P(it lies in the box)
    log_base=float,  # its log weight before the cues
    cues=CUES,
    log_weight=float,
    probability=float,
    stage=np.int64,  # how far `decision` has got with it
    kept=np.bool_,  # whether the fix's 95% region must allow for it
)
"""A position, and at most one candidate of each station as its members."""

MODE = _record(
    probability=float,
    position=(np.float64, (3,)),
    covariance=(np.float64, (3, 3)),
    confirmed=float,  # the part of that probability in which a place, or two direct paths, point here
    outside=float,  # the leading hypothesis's
    nearer=float,  # and that cue of it
)
"""The hypotheses within the site's `ok_error` of a leading one, taken together."""

POINT = _record(
    x=float,
    y=float,
    weight=float,  # in proportion to its probability under the hypothesis
    sent=float,  # as the hypothesis's, for a user here
)
"""One of the positions that stand for a hypothesis in a sum."""

WORK = _record(
    expected=_VECTOR,  # from `predict`: a measurement's mean,
    jacobian=_MATRIX,  # its derivative by the state,
    pose_error=_MATRIX,  # the covariance that the station's pose and clock add,
    by_pose=(np.float64, (4, 8)),
    ahead=float,  # and the cosine of the angle from straight ahead
    innovation=_MATRIX,  # from `compare`: the covariance of the residual, made diagonal,
    residual=_VECTOR,  # and the residual and the Jacobian after the same row operations
    slopes=_MATRIX,
    information=_MATRIX,  # the normal equations
    pull=_VECTOR,
    image_cosines=(np.float64, (WALL_PLACES,)),  # for each place of one wall: the image's cosine at one station,
    wall_factors=(np.float64, (WALL_PLACES,)),  # that station's likelihood ratio,
    wall_ratios=(np.float64, (WALL_PLACES,)),  # and the product over the stations
)


class Problem(NamedTuple):
    """Everything that fusion knows at one epoch."""

    setting: Record
    stations: Records
    heard: Records
    candidates: Records
    work: Records
    """One WORK, which the kernels overwrite."""
