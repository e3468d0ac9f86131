"""Looks at a sample of the station's snapshots for lost antennas and lost phases. Fusion asks for the result."""

import math
import time
from collections import deque

import numpy as np

from nearfix.drift.antennas import SNAPSHOTS, ArrayMonitor
from nearfix.estimation.measurement import Measurements
from nearfix.messages.drift import ArrayCondition
from nearfix.messages.snapshots import Snapshot
from nearfix.site.model import Station
from nearfix_services.common.worker import Worker

_MOST_SAMPLES = 2**20
"""Fewer snapshots are held back if they are large."""
_CPU_SHARE, _SHORTEST_PAUSE = 0.005, 0.5
"""The pause after a look keeps the watch to this share of one core, however many snapshots there are."""
_LONGEST_PAUSE = 5.0


class ArrayWatch:
    """It stores nothing: fusion keeps a finding until a station has judged its array anew."""

    def __init__(self, station: Station) -> None:
        self.worker = Worker("array", self.step)
        self.condition = ArrayCondition()
        self._monitor = ArrayMonitor(station)
        most = min(max(_MOST_SAMPLES // math.prod(station.snapshot_shape), 1), 2 * SNAPSHOTS)
        self._latest: deque[tuple[str, int, Snapshot, Measurements]] = deque(maxlen=most)

    def offer(self, user: str, epoch: int, snapshot: Snapshot, estimate: Measurements) -> None:
        self._latest.append((user, epoch, snapshot, estimate))

    def step(self) -> float:
        start = time.thread_time()
        if count := len(self._latest):
            for _ in range(count):
                user, epoch, snapshot, estimate = self._latest.popleft()
                self._monitor.add(user, epoch, np.asarray(snapshot.samples, np.complex128), estimate)
            self._monitor.assess()
            self.condition = ArrayCondition(is_judged=self._monitor.is_judged, change=self._monitor.change)
        return min(max((time.thread_time() - start) / _CPU_SHARE, _SHORTEST_PAUSE), _LONGEST_PAUSE)
