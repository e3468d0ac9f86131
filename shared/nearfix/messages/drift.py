"""What the services say of a site that has changed since its file was written."""

from typing import Literal

from pydantic import Field

from nearfix.messages.fields import Message

DriftKind = Literal["turned", "moved", "phases", "antennas", "wall"]
ArrayState = Literal["sound", "changed", "unknown"]


class Change(Message):
    """What has happened to a station or a wall, and by how much."""

    kind: DriftKind
    """A station was turned or moved, or has lost its antennas' phases or some antennas; or a wall has gone or moved."""
    turn_deg: tuple[float, float, float] | None = None
    """What to add to the station's rotation_deg, tilt_deg and roll_deg."""
    move_m: tuple[float, float, float] | None = None
    """What to add to its position_m."""
    phase_error_deg: float | None = None
    """The RMS over its antennas. Null if they surround the user, where it cannot be measured without a position."""
    antennas: list[int] = Field(default_factory=list)
    """Those that are lost, counted from 0 as in the samples."""
    hit_rate: float | None = None
    """Of the echoes that a wall should give, the share that the stations still report."""
    user: str
    first_epoch: int
    """From this epoch on, that user's snapshots were all taken after the change."""


class Drift(Change):
    """A change that fusion has noticed, and how to mend the site."""

    since: float
    """When it was noticed, in seconds of Unix time."""
    message: str
    """The same in a sentence, for people."""
    commands: list[str]
    """Two lines for a POSIX shell, which record that user and write a mended site file."""


class ArrayCondition(Message):
    """What a station makes of its own antennas."""

    is_judged: bool = False
    """Whether it has had snapshots from enough directions to tell, since it started."""
    change: Change | None = None

    @property
    def state(self) -> ArrayState:
        if self.change is not None:
            return "changed"
        return "sound" if self.is_judged else "unknown"


class WallHealth(Message):
    id: str
    drift: Drift | None = None
    """While it has any, fusion uses no echo off this wall."""
