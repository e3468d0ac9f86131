"""The snapshots that wait for one station, and the thread that sends them."""

import threading
import time
from collections import deque

from nearfix.client import ServiceError, StationClient
from nearfix.front_ends.protocol import Skips
from nearfix.messages.snapshots import Snapshot

_BATCH = 100
_MOST_BYTES = 2**28
_RETRY_SECONDS = 0.25
_BUSY, _CONFLICT = 429, 409
_CONFLICT_REASON = (
    "the station holds another snapshot of that user and epoch. For a new capture, raise --first-epoch. To go on with "
    "one that was fed before, add --skip-old."
)


class Outbox:
    """A snapshot stays until the station has stored it, or `capacity` newer ones push it out."""

    def __init__(self, station: str, client: StationClient, capacity: int, drops: Skips) -> None:
        self.station, self._client, self._capacity, self._drops = station, client, capacity, drops
        self._changed = threading.Condition()
        self._queue: deque[tuple[float, Snapshot]] = deque()
        self._sending: list[tuple[float, Snapshot]] = []
        self.sent = 0
        self.outage: tuple[float, ServiceError] | None = None
        """Since when the station does not answer, and why."""
        self.refusal: ServiceError | None = None
        """What it will go on refusing, which ends the sending."""

    def __len__(self) -> int:
        with self._changed:
            return len(self._queue) + len(self._sending)

    @property
    def lag(self) -> float:
        """Seconds for which the oldest snapshot has waited."""
        with self._changed:
            oldest = self._sending or self._queue
            return time.monotonic() - oldest[0][0] if oldest else 0.0

    def put(self, snapshot: Snapshot, *, waits_if_slow: bool, waits_if_down: bool) -> None:
        """If the outbox is full, the caller waits or the oldest snapshot goes."""
        capacity = max(min(self._capacity, _MOST_BYTES // snapshot.samples.nbytes), 1)
        with self._changed:
            self._changed.wait_for(
                lambda: len(self._queue) < capacity or not (waits_if_down if self.outage else waits_if_slow)
            )
            self._queue.append((time.monotonic(), snapshot))
            while len(self._queue) > capacity:
                self._queue.popleft()
                cause = "does not answer" if self.outage else "is too slow"
                self._drops.add(self.station, f"the station {cause}, and --buffer is full.", unit="snapshot")
            self._changed.notify_all()

    def run(self) -> None:
        """Send until the station refuses for good."""
        while self.refusal is None:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                self._sending = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH))]
                self._changed.notify_all()
            error = self._send()
            with self._changed:
                self._queue.extendleft(reversed(self._sending))
                self._sending = []
                if error is None or error.status == _BUSY:
                    self.outage = None
                elif error.status is None or error.status >= 500 or error.status == 408:
                    self.outage = self.outage or (time.monotonic(), error)
                else:
                    self.refusal = error
                self._changed.notify_all()
            if error:
                time.sleep(_RETRY_SECONDS)

    def _send(self) -> ServiceError | None:
        """What is done with leaves `_sending`. One conflict fails a whole batch, which then goes one by one."""
        count = len(self._sending)
        while self._sending:
            try:
                self._client.send([snapshot for _, snapshot in self._sending[:count]])
                self.sent += count
            except ServiceError as error:
                if error.status != _CONFLICT:
                    return error
                if count > 1:
                    count = 1
                    continue
                self._drops.add(self.station, _CONFLICT_REASON, unit="snapshot")
            with self._changed:
                del self._sending[:count]
        return None
