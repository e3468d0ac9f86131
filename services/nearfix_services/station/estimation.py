"""Works through the accepted snapshots, turning each into a stored estimate and a report."""

import gc
import itertools
import logging
import math
import time
import zlib
from collections.abc import Callable, Iterator

from prometheus_client import Counter, Histogram

from nearfix.estimation.measurement import MEASUREMENT, Measurements, Report
from nearfix.messages.limits import MAX_PATHS
from nearfix.messages.reports import StationReport
from nearfix.messages.snapshots import Snapshot
from nearfix.messages.soundness import are_sound, only_sound
from nearfix.receiver import Receiver
from nearfix.site.model import Station
from nearfix.types import Algorithm
from nearfix_services.common.metrics import SECONDS
from nearfix_services.common.worker import Worker
from nearfix_services.station.array_watch import ArrayWatch
from nearfix_services.station.packing import pack, pack_as_report
from nearfix_services.station.store import Estimated, Pending, StationStore

log = logging.getLogger(__name__)

ESTIMATES = Counter("nearfix_estimates_total", "Snapshots estimated", ["outcome"])
_OK, _FAILED = ESTIMATES.labels("ok"), ESTIMATES.labels("failed")
ESTIMATE_SECONDS = Histogram("nearfix_estimate_seconds", "Time to estimate one snapshot", buckets=SECONDS)

BATCH = 64
BATCH_SAMPLES = 2**17
"""A batch of large snapshots is shorter, so that a long queue takes no more memory than a short one."""
GROUP, GROUP_SAMPLES = 16, 2**12
"""Small snapshots go to the estimator together, up to so many and so many samples, since each call has a fixed cost."""
BATCH_SECONDS = 0.08
"""What is done after this much computing is reported, so that a slow algorithm does not hold back a whole batch."""
MAX_ATTEMPTS = 3
_MOST_BYTES = MAX_PATHS * MEASUREMENT.itemsize

Outcome = tuple[Measurements, Report, float] | Exception
"""A snapshot's estimate, its report and the seconds they took; or why there are none."""


def group_size(station: Station) -> int:
    """How many of this station's snapshots are worked on together."""
    return min(max(GROUP_SAMPLES // math.prod(station.snapshot_shape), 1), GROUP)


class Estimation:
    """A snapshot that breaks the estimator is reported with no paths and an error, and the queue moves on.

    That holds even if it takes the process down: the batch that was under way is redone one snapshot at a time,
    with each attempt noted first, and a snapshot that has been fatal `MAX_ATTEMPTS` times is given up.
    """

    def __init__(
        self,
        store: StationStore,
        receivers: Callable[[Algorithm], Receiver],
        algorithm: Algorithm,
        site: int,
        on_reports: Callable[[], None],
        array_watch: ArrayWatch | None = None,
    ) -> None:
        """`site` is the number of the site that the receivers belong to."""
        self.worker = Worker("estimation", self.step)
        self.warm = False
        self._store, self._receivers, self._algorithm, self._on_reports = store, receivers, algorithm, on_reports
        self._site, station = site, receivers(algorithm).station
        self._batch = min(max(BATCH_SAMPLES // math.prod(station.snapshot_shape), 1), BATCH)
        self._group = group_size(station)
        self._array_watch = array_watch
        self._suspects = min(store.pending_count, self._batch)

    def step(self) -> float:
        if not self.warm:
            self._receivers(self._algorithm).warm_up()
            are_sound(b"")
            gc.freeze()  # or each full collection pauses to walk all that the libraries have loaded
            self.warm = True
            log.info("Ready", extra={"backlog": self._store.backlog})
        # Doing each stage for all before the next keeps its code and tables in the processor's cache.
        entries = self._store.pending(1 if self._suspects else self._batch, self._group)
        snapshots, outcomes = [entry.snapshot for entry in entries], list[Outcome]()
        earliest, stop = time.monotonic() + BATCH_SECONDS, time.thread_time() + BATCH_SECONDS
        for group in self._groups(snapshots):
            if self._suspects > 0 and self._store.count_attempt(entries[0].id) > MAX_ATTEMPTS:
                outcomes.append(RuntimeError(f"the station stopped {MAX_ATTEMPTS} times while working on it"))
            else:
                outcomes += self._estimate(group)
            if time.monotonic() > earliest and time.thread_time() > stop:  # the thread's clock costs a system call
                break
        if not outcomes:
            return math.inf
        reported = [b"" if isinstance(o, Exception) else o[1].measurements.tobytes()[:_MOST_BYTES] for o in outcomes]
        if not are_sound(b"".join(reported)):
            reported = [only_sound(records) for records in reported]
        done = list(map(self._pack, entries, outcomes, reported))
        self._store.save_estimates(entries, done)
        self._on_reports()
        self._suspects = max(self._suspects - len(done), 0)
        _record(entries, outcomes)
        for entry, outcome in zip(entries, outcomes, strict=False):
            if self._array_watch and entry.snapshot and not isinstance(outcome, Exception):
                self._array_watch.offer(entry.user, entry.epoch, entry.snapshot, outcome[0])
        return 0 if self._store.pending_count else math.inf

    def _groups(self, snapshots: list[Snapshot | None]) -> Iterator[list[Snapshot]]:
        """Runs of snapshots that one call can estimate, in order. A damaged snapshot is an empty group."""
        for _, alike in itertools.groupby(snapshots, lambda s: s and (s.algorithm, s.pilot, s.noise_variance)):
            run = list(alike)
            size = self._group if run[0] and (run[0].algorithm or self._algorithm) == "default" else 1
            for first in range(0, len(run), size):
                yield [snapshot for snapshot in run[first : first + size] if snapshot]

    def _estimate(self, group: list[Snapshot]) -> list[Outcome]:
        if not group:
            return [ValueError("its stored copy is damaged")]
        first, start = group[0], time.perf_counter()
        try:
            found = self._receivers(first.algorithm or self._algorithm).estimate_packed(
                [snapshot.samples for snapshot in group],
                pilot=first.pilot,
                noise_variance=first.noise_variance,
                carriers=[snapshot.carriers for snapshot in group],
            )
        except Exception as error:  # only the snapshot at fault fails
            return [error] if len(group) == 1 else [self._estimate([snapshot])[0] for snapshot in group]
        seconds, broken = (
            (time.perf_counter() - start) / len(group),
            ArithmeticError("its noise variance is not finite"),
        )
        return [(each, report, seconds) if 0 <= report.noise_variance < math.inf else broken for each, report in found]

    def _pack(self, entry: Pending, outcome: Outcome, records: bytes) -> Estimated:
        row, user, epoch, received_at, record, snapshot = entry
        asked, time_s = (snapshot.algorithm, snapshot.time_s) if snapshot else (None, None)
        digest, algorithm = zlib.crc32(record) or 1, asked or self._algorithm
        if isinstance(outcome, Exception):
            _FAILED.inc()
            log.error("Could not estimate a snapshot", extra={"user": user, "epoch": epoch}, exc_info=outcome)
            note = str(outcome).partition("\n")[0][:300] or type(outcome).__name__
            failure = StationReport(user, epoch, received_at, b"", 0.0, digest, time_s, asked, True, note)
            return Estimated(row, algorithm, self._site, digest, None, failure.pack())
        estimate, report, _ = outcome
        noise, note = report.noise_variance, report.warning or ""
        packed = StationReport(user, epoch, received_at, records, noise, digest, time_s, asked, False, note).pack()
        if report.measurements is estimate and len(records) == estimate.nbytes:
            return Estimated(row, algorithm, self._site, digest, pack_as_report(packed), None)
        return Estimated(row, algorithm, self._site, digest, pack(estimate, noise), packed)


def _record(entries: list[Pending], outcomes: list[Outcome]) -> None:
    made = [(entry, o[2]) for entry, o in zip(entries, outcomes, strict=False) if not isinstance(o, Exception)]
    _OK.inc(len(made))
    for _, seconds in made:
        ESTIMATE_SECONDS.observe(seconds)
    if log.isEnabledFor(logging.DEBUG):
        for entry, _ in made:
            log.debug("Estimated", extra={"user": entry.user, "epoch": entry.epoch})
