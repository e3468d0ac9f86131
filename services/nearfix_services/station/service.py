"""The parts of a station, joined: snapshot → disk → estimate → outbox → fusion, and prior → disk."""

import functools
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from pydantic import TypeAdapter

from nearfix.client import path_segment
from nearfix.errors import InputError
from nearfix.messages import reports
from nearfix.messages.limits import MAX_SAMPLES
from nearfix.messages.snapshots import Snapshot
from nearfix.messages.version1 import ReportBatch
from nearfix.site.model import Site
from nearfix.support.importing import import_factory
from nearfix_services.common.database import StorageError
from nearfix_services.common.group_commit import GroupCommit, Outcome
from nearfix_services.common.metrics import QUEUE_DEPTH
from nearfix_services.common.peer import Form, Peer, json_list
from nearfix_services.common.retention import retention_worker
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.common.worker import Worker, running
from nearfix_services.station.array_watch import ArrayWatch
from nearfix_services.station.estimation import Estimation
from nearfix_services.station.history import History
from nearfix_services.station.refinement import take_priors
from nearfix_services.station.settings import StationSettings
from nearfix_services.station.sites import Sites
from nearfix_services.station.store import StationStore

_REPORT_BATCH = 256
_PROGRESS_SECONDS = 0.5
"""Deliveries share the transaction that notes them."""
_HEAD_START_SECONDS, _FEW = 0.001, 16
"""A receipt waits this long at most for the estimates, which are the more urgent, if they are few enough to be done."""
_VERSION_1 = json_list(TypeAdapter(ReportBatch).validate_json)


class StationService:
    def __init__(self, site: Site, station_id: str, settings: StationSettings) -> None:
        self.station = site.station(station_id)
        if site.fusion_url is None:
            raise InputError('A station needs to know where fusion is. Add [fusion] with a "url" to the site file.')
        if settings.data is None:
            raise InputError("A station needs a folder for its data. Pass --data, or set NEARFIX_DATA.")

        if math.prod(shape := self.station.snapshot_shape) > MAX_SAMPLES:
            raise InputError(
                f"Station {station_id} has snapshots of shape {shape}, but a service takes at most {MAX_SAMPLES} "
                "samples in one. Send every second subcarrier, and list those in the site file."
            )

        self._fusion = Peer(site.fusion_url, settings.station_token, settings.trust())
        self._reports_route = f"/v1/stations/{path_segment(station_id)}/reports"
        self._last_report: float | None = None

        estimator = import_factory(settings.estimator) if settings.estimator else None
        self.database = SqliteDatabase(settings.data / "station.sqlite", settings.min_free_mb)
        self.store = StationStore(self.database, station_id, settings.queue_limit)
        self.history = History(self.database, site.match_within)
        self.sites = Sites(self.database, site, station_id, estimator)
        receivers = functools.partial(self.sites.receiver, self.sites.current)
        self._reporter = Worker("reports", self._report)
        self._retention = retention_worker(self.store.outbox.expire, settings.retention_s)
        self._progress = Worker("progress", self._save_progress)
        self.array = ArrayWatch(self.station)
        self.estimation = Estimation(
            self.store, receivers, settings.algorithm, self.sites.current, self._reporter.wake, self.array
        )
        self.snapshots = GroupCommit("snapshots", self._accept, self.database.sync)
        self.priors = GroupCommit("priors", functools.partial(take_priors, self.store), self.database.sync)
        QUEUE_DEPTH.labels("snapshots").set_function(lambda: self.store.pending_count)
        QUEUE_DEPTH.labels("reports").set_function(lambda: len(self.store.outbox))

    @contextmanager
    def running(self) -> Iterator[None]:
        workers = self.snapshots.worker, self.estimation.worker, self._reporter, self.priors.worker, self._retention
        with closing(self.database):
            with running(*workers, self._progress, self.array.worker):
                yield
            with suppress(StorageError):
                self.store.outbox.save_progress()

    @property
    def last_report_age(self) -> float | None:
        return None if self._last_report is None else time.monotonic() - self._last_report

    def _accept(self, batches: list[list[Snapshot]]) -> list[Outcome]:
        outcomes = self.store.accept(batches)
        self.estimation.worker.wake()
        if self.store.pending_count <= _FEW:
            self.estimation.worker.give_way(_HEAD_START_SECONDS)
        return outcomes

    def _report(self) -> float:
        waiting = self.store.outbox.upcoming(_REPORT_BATCH)
        if not waiting:
            return math.inf
        # A batch is of one form, and speaks for one site.
        (site, is_json), alike = next(itertools.groupby(waiting, lambda row: (row.site, row.is_json)))
        batch = list(alike)
        join = functools.partial(reports.join, reports.REPORTS, site=self.sites.description(site))
        form = _VERSION_1 if is_json else Form(reports.MEDIA_TYPE, join, reports.decode_reports)
        unsent = deque(row.message for row in batch)
        try:
            self._fusion.deliver(self._reports_route, unsent, form)
        finally:
            if delivered := batch[: len(batch) - len(unsent)]:
                self.store.outbox.remove(delivered)
                self._progress.wake(_PROGRESS_SECONDS)
                self._last_report = time.monotonic()
        return 0 if len(self.store.outbox) else math.inf

    def _save_progress(self) -> float:
        self.store.outbox.save_progress()
        return math.inf
