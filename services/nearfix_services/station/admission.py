"""Whether a station's queues have room for new snapshots."""

from collections.abc import Collection, Sequence
from typing import Any

from nearfix.messages.snapshots import Snapshot
from nearfix_services.common.errors import ApiError
from nearfix_services.common.settings import QueueLimit
from nearfix_services.station.queue import Queue

RESERVE = 0.1
"""Full queues take this much more, as a part of the limit, from users who have little in them."""
LITTLE = 0.01
"""Of the limit."""


class Admission:
    """Counts the snapshots that one transaction admits, together with what waits in the queues."""

    def __init__(self, limit: QueueLimit, queues: Sequence[Queue[Any]]) -> None:
        self._limit, self._queues = limit, queues
        self._count, self._size = sum(map(len, queues)), sum(queue.size for queue in queues)

    def admit(self, batch: Collection[Snapshot]) -> None:
        """Raise ApiError unless all fit. The last batch may pass the limit in bytes, so that none is too large."""
        if len(batch) > self._limit.items:
            raise ApiError(413, f"The batch is longer than the station's queue of {self._limit.items}. Split it.")
        if batch and not self._fits(batch, 1):
            users = {snapshot.user for snapshot in batch}
            if not (self._fits(batch, 1 + RESERVE) and all(map(self._has_little, users))):
                waiting = f"{self._count} snapshots ({self._size / 1e6:.0f} MB)"
                raise ApiError(429, f"{waiting} still wait to be estimated or to reach fusion. Send this later.")
        self._count += len(batch)
        self._size += sum(snapshot.samples.nbytes for snapshot in batch)

    def _fits(self, batch: Collection[Snapshot], factor: float) -> bool:
        return self._count + len(batch) <= factor * self._limit.items and self._size < factor * self._limit.size

    def _has_little(self, user: str) -> bool:
        counts, sizes = zip(*(queue.share_of(user) for queue in self._queues), strict=True)
        return bool(sum(counts) <= LITTLE * self._limit.items and sum(sizes) <= LITTLE * self._limit.size)
