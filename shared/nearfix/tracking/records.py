"""The records that the tracker's kernels take and give, and the constants of its model.

Records have room for three dimensions. With d of them, a mean holds the position in [:d] and the velocity in [d:2d].
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import Status
from nearfix.timing import LONGEST_STEP, REASONS, Fault

Records = NDArray[Any]

CANDIDATE = np.dtype([("probability", "<f8"), ("position", "<f8", 3), ("covariance", "<f8", (3, 3))])
"""A place where one fix says that the user may be."""

EPOCH = np.dtype(
    [
        ("step", "<f8"),  # seconds since the epoch before; infinite if that is unknown, which ends the track
        ("fault", "<i8"),  # of its time: a `nearfix.timing.Fault`
        ("first", "<i8"),  # the index of its fix's likeliest candidate
        ("count", "<i4"),  # of its fix's candidates, which is 0 if there is no position
        ("ok", "<i4"),  # whether its fix is
        ("lasting_bias", "<i8"),  # its fix's `Fix.lasting_bias`
    ]
)

MODES = 2
STEADY, MANOEUVRING = range(MODES)
"""The modes of motion."""

COMPONENT = np.dtype(
    [
        ("weight", "<f8"),
        ("history", "<i2"),  # how it took its last three fixes, as digits in base 3: right, wrong or a jump
        ("mode", "<i2"),  # STEADY or MANOEUVRING
        ("confirmed", "<i4"),  # whether it has taken an ok fix since it began, or last moved by over `ok_error` at once
        ("age", "<f8"),  # seconds since it began
        ("since_fix", "<f8"),  # seconds since it took a fix
        ("since_ok", "<f8"),  # seconds since it took an ok one
        ("mean", "<f8", 6),
        ("covariance", "<f8", (6, 6)),
    ]
)
"""One Gaussian of a belief. A belief is `COMPONENTS` of them, the heaviest first, and the unused with no weight."""
COMPONENTS = 12
MOST_CANDIDATES = 4


class Finding(IntEnum):
    """Why a state has its status. Databases hold the number, so add only at the end."""

    OK = 0
    NO_TRACK = 1
    FIX_ELSEWHERE = 2
    AMBIGUOUS = 3
    UNCERTAIN = 4
    UNCONFIRMED = 5
    STEP_BACK = 6
    STANDING = 7
    TOO_FAST = 8
    TOO_SLOW = 9
    OUT_OF_RANGE = 10
    LOST_TO_CLOCK = 11


FINDINGS: dict[int, tuple[Status, str | None]] = {
    Finding.OK: ("ok", None),
    Finding.NO_TRACK: ("none", "no recent fix has a position"),
    Finding.FIX_ELSEWHERE: ("degraded", "an ok fix lies elsewhere: it is wrong, or the user has jumped"),
    Finding.AMBIGUOUS: ("degraded", "the fixes fit more than one track"),
    Finding.UNCERTAIN: ("degraded", "too uncertain for lack of good fixes"),
    Finding.UNCONFIRMED: ("degraded", "no ok fix has confirmed the track"),
    Finding.STEP_BACK: ("degraded", REASONS[Fault.STEP_BACK]),
    Finding.STANDING: ("degraded", REASONS[Fault.STANDING]),
    Finding.TOO_FAST: ("degraded", REASONS[Fault.TOO_FAST]),
    Finding.TOO_SLOW: ("degraded", REASONS[Fault.TOO_SLOW]),
    Finding.OUT_OF_RANGE: ("degraded", REASONS[Fault.OUT_OF_RANGE]),
    Finding.LOST_TO_CLOCK: ("none", "the fix has no position, and its time cannot be joined to the earlier ones"),
}
"""Each finding's status and reason."""

STATE = np.dtype(
    [
        ("finding", "<i8"),  # a Finding
        ("position", "<f8", 3),
        ("velocity", "<f8", 3),
        ("covariance", "<f8", (3, 3)),
        ("velocity_covariance", "<f8", (3, 3)),
    ]
)


class Model(NamedTuple):
    """How users move and fixes err. The defaults suit people and robots indoors."""

    dimensions: int = 2
    ok_error: float = 0.5
    """Metres. An ok state has 95% of its weight within this distance."""
    ok_ellipse: float = 0.35
    """Metres. The longest semi-axis of an ok state's 95% region."""
    steady_acceleration: float = 0.015
    """Spectral density of the white acceleration, in m²/s³."""
    manoeuvre_acceleration: float = 1.2
    """The same during a manoeuvre."""
    manoeuvre_rate: float = 0.2
    """How often a steady user begins to manoeuvre, per second."""
    steady_rate: float = 1.0
    """How often a manoeuvre ends, per second."""
    jump_rate: float = 0.02
    """How often a user jumps to an unrelated position, per second."""
    slow_speed: float = 1.5
    """Standard deviation of each part of a new track's velocity, in m/s."""
    fast_speed: float = 15.0
    """The same, for the share `fast_share` of new tracks."""
    fast_share: float = 0.02
    wrong_if_ok: float = 0.02
    """The probability that an ok fix has nothing to do with the user's position."""
    wrong_if_degraded: float = 0.15
    """The same for a degraded fix."""
    clutter_density: float = 0.2
    """Of wrong fixes, per square metre, or cubic metre in three dimensions."""
    clutter_density_cap: float = 0.1
    """Its limit, as a share of the peak density of the predicted fix. Without it a vague track would take no fix."""
    wrong_run_duration: float = 0.3
    """Seconds for which wrong degraded fixes typically go on."""
    jump_delay: float = 0.65
    """Seconds after its last ok fix for which a track does not jump."""
    lifetime: float = LONGEST_STEP
    """Seconds after its last fix at which a track ends."""
    fix_scale: float = 0.8
    """Multiplies the covariance of the fixes, which is cautious."""
    state_scale: float = 1.2
    """Multiplies the covariance of the states, so that one which rests on a single fix is about as wide as that."""
