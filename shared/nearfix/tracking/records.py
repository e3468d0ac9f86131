"""The records that the tracker's kernels take and give, and the constants of its model.

Records have room for three dimensions. With d of them, a mean holds the position in [:d] and the velocity in [d:2d].
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import Status

Records = NDArray[Any]

CANDIDATE = np.dtype([("probability", "<f8"), ("position", "<f8", 3), ("covariance", "<f8", (3, 3))])
"""A place where one fix says that the user may be."""

EPOCH = np.dtype([("time", "<f8"), ("first", "<i8"), ("count", "<i4"), ("ok", "<i4")])
"""A fix: `count` candidates from the index `first` on, the likeliest first. Its status is "none" if there are none."""

COMPONENT = np.dtype(
    [
        ("weight", "<f8"),
        ("choices", "<i2"),  # how its last three fixes were taken, as digits in base 3: right, wrong or a jump
        ("mode", "<i2"),  # 0 is steady, 1 is manoeuvring
        ("confirmed", "<i4"),  # whether it has taken an ok fix since it was last vague
        ("age", "<f8"),  # seconds since it began
        ("since_fix", "<f8"),  # seconds since it took a fix
        ("since_ok", "<f8"),  # and an ok one
        ("mean", "<f8", 6),
        ("covariance", "<f8", (6, 6)),
    ]
)
"""One Gaussian of a belief. A belief is `COMPONENTS` of them, the heaviest first, and the unused with no weight."""
COMPONENTS = 12
MOST_CANDIDATES = 4

FINDINGS: tuple[tuple[Status, str | None], ...] = (
    ("ok", None),
    ("none", "no recent fix has a position"),
    ("degraded", "an ok fix lies elsewhere: it is wrong, or the user has jumped"),
    ("degraded", "the fixes fit more than one track"),
    ("degraded", "too uncertain for lack of good fixes"),
    ("degraded", "no ok fix has confirmed the track"),
)
"""A state's status and reason. Databases hold the index, so add only at the end."""

STATE = np.dtype(
    [
        ("finding", "<i8"),  # an index of FINDINGS
        ("position", "<f8", 3),
        ("velocity", "<f8", 3),
        ("covariance", "<f8", (3, 3)),
        ("velocity_covariance", "<f8", (3, 3)),
    ]
)


class Model(NamedTuple):
    """How users move and fixes err. The defaults suit people and robots indoors."""

    dimensions: int = 2
    wrong_distance: float = 0.5
    """Metres. An ok state has 95% of its weight within this distance."""
    widest: float = 0.35
    """Metres. The longest semi-axis of an ok state's 95% region."""
    steady_acceleration: float = 0.015
    """Spectral density of the white acceleration, in m²/s³."""
    manoeuvre_acceleration: float = 1.2
    manoeuvre_rate: float = 0.2
    """How often a steady user begins to manoeuvre, per second."""
    steady_rate: float = 1.0
    """And the reverse."""
    jump_rate: float = 0.02
    """Per second."""
    slow_speed: float = 1.5
    """Standard deviation of each part of a new track's velocity, in m/s."""
    fast_speed: float = 15.0
    """The same, for the share `fast_share` of new tracks."""
    fast_share: float = 0.02
    wrong_if_ok: float = 0.02
    """The probability that an ok fix has nothing to do with the user's position."""
    wrong_if_degraded: float = 0.15
    wrong_density: float = 0.2
    """Of wrong fixes, per square metre, or cubic metre in three dimensions."""
    wrong_density_cap: float = 0.1
    """Its limit, as a share of the peak density of the predicted fix. Without it a vague track would take no fix."""
    wrong_run: float = 0.3
    """Seconds for which wrong degraded fixes typically go on."""
    patience: float = 0.65
    """Seconds after its last ok fix for which a track does not jump."""
    lifetime: float = 60.0
    """Seconds after its last fix at which a track ends."""
    fix_scale: float = 0.8
    """Multiplies the covariance of the fixes, which is cautious."""
    filter_scale: float = 1.2
    """Multiplies the covariance of the states. An echo biases neighbouring fixes alike, so errors average out less."""
    smoother_scale: float = 1.5
