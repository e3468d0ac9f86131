"""What `locate` has to say about one epoch, and what every format of it offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from nearfix.fusion.results import Fix
from nearfix.site.model import Site
from nearfix.tracking.results import Track, TrackState
from nearfix.types import IntArray


class Row(NamedTuple):
    """Errors are distances from the true position in metres, where both are known."""

    user: str
    epoch: int
    time: float | None
    fix: Fix
    error: float | None
    state: TrackState | None = None
    state_error: float | None = None

    def fix_fields(self) -> dict[str, Any]:
        """As the REST API has it."""
        return {"user": self.user, "epoch": self.epoch, "revision": 1, "time_s": self.time, **self.fix.to_dict()}

    def best_fields(self) -> dict[str, Any]:
        """The same of the track's state if there is a track, for the formats that hold one position an epoch."""
        return {"user": self.user, "epoch": self.epoch, **self.state.to_dict()} if self.state else self.fix_fields()


@dataclass(frozen=True)
class Contents:
    """What all the rows of a run have in common."""

    site: Site
    epoch_width: int = 1
    with_errors: bool = False
    with_times: bool = False
    with_track: bool = False
    user_width: int = 0
    """Of the longest name, if the recording names its users."""


class UserTrack(NamedTuple):
    user: str
    rows: IntArray
    """The place in the recording of each of the track's states."""
    track: Track


class Formatter(ABC):
    """Gives text that ends in a line break, or none."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents

    def header(self) -> str:
        return ""

    @abstractmethod
    def line(self, row: Row) -> str: ...

    def footer(self, tracks: list[UserTrack]) -> str:
        return ""
