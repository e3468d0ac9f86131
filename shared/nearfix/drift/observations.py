"""What is kept of the latest fixes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nearfix.estimation.measurement import MEASUREMENT
from nearfix.site.model import Site

WallHits = Mapping[str, tuple[int, int]]
"""As `Fix.wall_hits`."""
_NOTHING = bytes(MEASUREMENT.itemsize)


class Observation(NamedTuple):
    """What is kept of one fix."""

    user: str
    epoch: int
    position: tuple[float, float, float]
    used: tuple[bool, ...]
    """For each station, whether the fix took one of its measurements as direct."""
    records: bytes
    """One measurement for each station: that one, or else its strongest, or else zeros."""
    wall_hits: WallHits
    serial: int = 0
    """Its number among all users' fixes, where a monitor needs their order."""

    @property
    def compares_stations(self) -> bool:
        """Whether two or more have a measurement."""
        return bool(np.count_nonzero(np.frombuffer(self.records, MEASUREMENT)["observed"]) > 1)

    def square(self, size: float) -> tuple[int, int]:
        """Which square it lies in, of a grid of this many metres."""
        return round(self.position[0] / size), round(self.position[1] / size)

    @classmethod
    def of(
        cls,
        site: Site,
        key: tuple[str, int],
        position: Sequence[float],
        reports: Sequence[tuple[bytes, int | None]],
        wall_hits: WallHits,
    ) -> "Observation":
        """`key` is the user and epoch. `reports` has each station's packed measurements, and its verdict's `path`."""
        size = MEASUREMENT.itemsize
        chosen = [records[(path or 0) * size :][:size] or _NOTHING for records, path in reports]
        x, y, z, *_ = *position, site.user_height
        return cls(*key, (x, y, z), tuple([path is not None for _, path in reports]), b"".join(chosen), wall_hits)


class Places:
    """The latest fix in each square of `size` metres, of `most` squares. So a user who stands still counts once."""

    def __init__(self, size: float, most: int) -> None:
        self._size, self._most = size, most
        self._by_square: dict[tuple[int, int], Observation] = {}

    def add(self, observation: Observation) -> None:
        square = observation.square(self._size)
        self._by_square.pop(square, None)
        self._by_square[square] = observation
        if len(self._by_square) > self._most:
            del self._by_square[next(iter(self._by_square))]

    def in_order(self) -> list[Observation]:
        """The oldest first."""
        return list(self._by_square.values())


def to_record(since_change: Sequence[tuple[str, int]]) -> tuple[str, int]:
    """Of these (user, epoch) at different places, the user who has the most, and that user's first epoch."""
    ((user, _),) = Counter(user for user, _ in since_change).most_common(1)
    return user, min(epoch for name, epoch in since_change if name == user)
