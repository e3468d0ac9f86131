"""The parts of fusion, joined: reports → inbox → fuser → feed, and priors → each station's link."""

import functools
import logging
import math
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from prometheus_client import Counter

from nearfix.errors import InputError
from nearfix.messages.drift import WallHealth
from nearfix.messages.replies import StationHealth, StationList
from nearfix.site.model import Site
from nearfix_services.common.database import Database, StorageError
from nearfix_services.common.group_commit import GroupCommit
from nearfix_services.common.metrics import QUEUE_DEPTH
from nearfix_services.common.migrations import migrate
from nearfix_services.common.peer import Peer
from nearfix_services.common.postgres import PostgresDatabase
from nearfix_services.common.retention import retention_worker
from nearfix_services.common.settings import QueueLimit
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.common.worker import Worker, running
from nearfix_services.fusion import notices
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.drift.watch import DriftWatch
from nearfix_services.fusion.feed import Feed
from nearfix_services.fusion.fuser import Fuser
from nearfix_services.fusion.inbox import Inbox, count_queues
from nearfix_services.fusion.link import LINGER_SECONDS, Link
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.sites import in_words
from nearfix_services.fusion.tracks import Tracks

log = logging.getLogger(__name__)

DROPPED_PRIORS = Counter("nearfix_priors_dropped_total", "Priors given up because too many waited", ["station"])

_SWEEP_SECONDS, _TRIM_SECONDS = 60, 5
_HEAD_START_SECONDS = 0.003
"""A receipt waits this long at most for the fix that its report completes, and then finds the disk synced."""


def open_database(settings: FusionSettings) -> Database:
    database: Database
    if settings.database is not None:
        database = PostgresDatabase(settings.database.get_secret_value())
    elif settings.data is not None:
        database = SqliteDatabase(settings.data / "fusion.sqlite", settings.min_free_mb)
    else:
        raise InputError("Fusion needs a place for its data. Pass --data DIR, or --database with a PostgreSQL URL.")
    migrate(database, Path(__file__).parent / "versions")
    return database


class FusionService:
    """Holds no state that matters: all of it is in the database."""

    def __init__(self, site: Site, settings: FusionSettings, site_file: str) -> None:
        self.site, self.tokens = site, settings.tokens_by_station(site)
        trust = settings.trust()
        self.database = database = open_database(settings)
        shared = isinstance(database, PostgresDatabase)
        replica = uuid.uuid4().hex[:12] if shared else ""
        self.archive = Archive(database)
        self.feed = Feed(self.archive, alone=not shared)
        self.tracks = Tracks(database, site)
        self.fuser = Fuser(database, site, settings.algorithm, self.feed, self.tracks, replica, self._on_fixes)
        self._links: dict[str, Link] = {}
        for name, url in ((station.id, station.url) for station in site.stations if station.url):
            peers = Peer(url, self.tokens.get(name), trust), Peer(url, settings.client_token, trust)
            self._links[name] = Link(name, *peers, self.fuser.sites.descriptions[name], database, replica)
        limits = settings.deadline_s, settings.queue_limit
        inbox = Inbox(database, len(site.stations), *limits, self._on_due, self.tracks.withdraw, site.match_within)
        self.reports = GroupCommit("reports", inbox.accept, database.sync)
        precautions = self.fuser.solver.take_precautions
        self._drift = DriftWatch(database, site, site_file, self._links, self._station_health, precautions)
        self._workers = [
            self._drift.worker,
            self.reports.worker,
            self.fuser.worker,
            self.feed.worker,
            retention_worker(self.archive.expire, settings.retention_s),
            retention_worker(self.tracks.expire, settings.retention_s),
            Worker("departed stations", self._drop_priors),
            Worker("unreachable stations", functools.partial(self._trim_priors, settings.queue_limit)),
            *(worker for link in self._links.values() for worker in (link.courier, link.watcher)),
        ]
        if isinstance(database, PostgresDatabase):
            self._workers.append(notices.listener(database, self.feed.worker.wake))
            self._workers.append(Worker("frozen replicas", database.evict_frozen_replicas))
        QUEUE_DEPTH.labels("epochs").set_function(lambda: self._depths()[0])
        QUEUE_DEPTH.labels("priors").set_function(lambda: self._depths()[1])

    @contextmanager
    def running(self) -> Iterator[None]:
        self.feed.attach()
        self._drift.attach()
        with closing(self.database), running(*self._workers):
            yield

    def site_health(self) -> StationList:
        alarms = self._drift.alarms
        return StationList(
            stations=[
                each.model_copy(update={"drift": alarms.stations.get(each.id)}) for each in self._station_health()
            ],
            walls=[WallHealth(id=wall.id, drift=alarms.walls.get(wall.id)) for wall in self.site.walls],
        )

    def _station_health(self) -> list[StationHealth]:
        return [self._health(station.id) for station in self.site.stations]

    def _health(self, name: str) -> StationHealth:
        """What a station that cannot be asked runs on shows in its reports."""
        unasked = StationHealth(id=name, state="unknown", reason="It has no url in the site file.")
        health = self._links[name].health if name in self._links else unasked
        differences = health.site_differences if health.state == "ready" else self.fuser.sites.latest.get(name)
        if not differences:
            return health
        reason = f"{health.reason or ''} It {in_words(differences)}.".lstrip()
        return health.model_copy(update={"site_differences": differences, "reason": reason})

    def _drop_priors(self) -> float:
        """Now and then, since a replica on an older site file may still make some."""
        if count := self.archive.drop_priors(self._links):
            log.info("Dropped priors for stations that have left the site, or have no url", extra={"count": count})
        return _SWEEP_SECONDS

    def _trim_priors(self, limit: QueueLimit) -> float:
        """A prior only refines a channel, so the oldest are given up sooner than hold back any fix."""
        for name, count in self.archive.trim_priors(*limit).items():
            DROPPED_PRIORS.labels(name).inc(count)
            message = "Dropped the oldest priors for a station. Check that fusion can reach it at its url"
            log.warning(message, extra={"station": name, "count": count})
        return _TRIM_SECONDS

    def _on_due(self, seconds: float) -> None:
        self.fuser.worker.wake(seconds)
        if not seconds:
            self.fuser.worker.give_way(_HEAD_START_SECONDS)

    def _on_fixes(self, stations: set[str]) -> None:
        self._drift.on_fixes()
        for name in stations:
            self._links[name].courier.wake(LINGER_SECONDS)

    def _depths(self) -> tuple[float, float]:
        try:
            with self.database.read() as session:
                depths = count_queues(session)
        except StorageError:
            return math.nan, math.nan
        return depths.epochs, sum(depths.priors.values())
