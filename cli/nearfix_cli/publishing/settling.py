"""Holds each epoch's fix and track state back until they are final.

Fusion revises a fix when a late report comes. A fix is final when no station is missing from it, or when it has
waited for the settling time. A user's epochs leave in the order in which they came.
"""

from dataclasses import dataclass, field
from typing import Any

from nearfix_cli.publishing.source import Event, Kind

SLIM_FIX = ("user", "epoch", "time_s", "revision", "status", "reason", "position_m", "covariance_m2", "ellipse_95")
MOST_HELD = 20_000
"""Epochs. Beyond this they leave at once, which bounds the memory at some tens of megabytes."""


@dataclass
class _Held:
    resume_after: int
    """The stream's last id before anything of this epoch came."""
    since: float
    lacks_station: bool = True
    bodies: dict[Kind, dict[str, Any]] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        """Every station has reported, and a fix with a time has its track state."""
        return not self.lacks_station and ("track" in self.bodies or self.bodies["fix"]["time_s"] is None)


class Settling:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._held: dict[str, dict[int, _Held]] = {}
        """By user and epoch, oldest first."""
        self._count = 0
        self._last_id: int | None = None

    @property
    def place(self) -> int | None:
        """The id after which the stream gives again all that is still held. None before the stream has begun."""
        if self._last_id is None:
            return None
        oldest = (next(iter(epochs.values())) for epochs in self._held.values())
        return min([self._last_id, *(held.resume_after for held in oldest)])

    def add(self, event: Event, now: float) -> None:
        if (body := event.body) is not None:
            epochs = self._held.setdefault(body["user"], {})
            if body["epoch"] not in epochs:
                epochs[body["epoch"]] = _Held(self._last_id or 0, now)
                self._count += 1
            held = epochs[body["epoch"]]
            if event.kind == "fix":
                held.lacks_station = any(station["state"] == "missing" for station in body["stations"])
                held.bodies["fix"] = {key: body.get(key) for key in SLIM_FIX}
            else:
                held.bodies["track"] = body
        if event.id is not None:
            if event.id < (self._last_id or 0):  # fusion's database was replaced, and its ids count from lower
                for held in (held for epochs in self._held.values() for held in epochs.values()):
                    held.resume_after = min(held.resume_after, event.id)
            self._last_id = event.id

    def release(self, now: float) -> list[tuple[Kind, dict[str, Any]]]:
        """Remove and return what has become final: each epoch's fix, then its track state."""
        final: list[tuple[Kind, dict[str, Any]]] = []
        for user, epochs in list(self._held.items()):
            while epochs:
                epoch, held = next(iter(epochs.items()))
                if not (held.is_complete or now - held.since >= self._seconds or self._count > MOST_HELD):
                    break
                final += sorted(held.bodies.items())
                del epochs[epoch]
                self._count -= 1
            if not epochs:
                del self._held[user]
        return final
