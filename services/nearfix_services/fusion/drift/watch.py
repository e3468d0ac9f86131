"""Follows the stored fixes, whichever replica made them, and tells the solver what to allow for."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import sqlalchemy as sa
from pydantic_core import from_json

from nearfix.drift.monitor import Findings, Precautions, SiteMonitor
from nearfix.drift.observations import Observation
from nearfix.messages.replies import StationHealth
from nearfix.messages.reports import UNREADABLE
from nearfix.site.model import Site
from nearfix_services.common.database import Database
from nearfix_services.common.worker import Worker
from nearfix_services.fusion.drift.alarms import Alarms
from nearfix_services.fusion.drift.store import FindingStore
from nearfix_services.fusion.link import Link
from nearfix_services.fusion.stored import unpack_measurements
from nearfix_services.fusion.tables import fixes, stream

log = logging.getLogger(__name__)

_MOST_FIXES = 32
"""Of the fixes since the last look, only the latest count."""
_CPU_SHARE, _CPU_SHARE_WITH_SUSPECTS = 0.02, 0.15
"""The pause after a look keeps the watch to this share of one core, however many fixes there are."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0
"""In seconds. The former lets the fix that woke the watch reach its readers first."""
_POLL_SECONDS = 0.5
"""How soon the other replicas' fixes and findings are seen, and the stations' word on their arrays."""

_LAST_EVENT = sa.select(stream.c.last_event)
_LATEST = (
    sa.select(*fixes.c["event", "body", "measurements", "wall_hits"])
    .where(fixes.c.event > sa.bindparam("after"))
    .order_by(fixes.c.event.desc())
    .limit(_MOST_FIXES)
)


class DriftWatch:
    def __init__(
        self,
        database: Database,
        site: Site,
        site_file: str,
        links: Mapping[str, Link],
        health: Callable[[], list[StationHealth]],
        take_precautions: Callable[[Precautions], None],
    ) -> None:
        self.worker = Worker("drift", self.step)
        self.alarms = Alarms(site, site_file)
        self._database, self._site, self._links = database, site, links
        self._health, self._take_precautions = health, take_precautions
        self._store, self._monitor = FindingStore(database, site), SiteMonitor(site)
        self._last_event, self._rested_at = 0, 0.0
        self._findings = Findings()

    def attach(self) -> None:
        """Call before the first fix. Earlier fixes may be of another site file, so only their findings are taken up."""
        with self._database.read() as session:
            self._last_event = session.value(_LAST_EVENT)
        self.look()

    def on_fixes(self) -> None:
        self.worker.wake(max(self._rested_at - time.monotonic(), _SHORTEST_PAUSE))

    def step(self) -> float:
        if (left := self._rested_at - time.monotonic()) > 0:
            return left
        start = time.thread_time()
        self.look()
        share = _CPU_SHARE_WITH_SUSPECTS if self._monitor.has_suspects else _CPU_SHARE
        self._rested_at = time.monotonic() + min((time.thread_time() - start) / share, _LONGEST_PAUSE)
        return _POLL_SECONDS

    def look(self) -> None:
        has_news = self._read_fixes()
        stored, times = self._store.load()
        strangers = {health.id for health in self._health() if health.site_differences}
        arrays = dict(stored.arrays)
        for name, link in self._links.items():
            if (word := link.array) is not None and word.is_judged and name not in strangers:
                arrays.pop(name, None)
                if word.change is not None:
                    arrays[name] = word.change
        found = replace(stored, arrays=arrays)
        if has_news or found != self._findings:
            self._findings, precautions = self._monitor.assess(found, strangers)
            self._take_precautions(precautions)
        if self._findings != stored:
            self._store.save(stored, self._findings)
            stored, times = self._store.load()
        self.alarms.show(stored, times)

    def _read_fixes(self) -> bool:
        with self._database.read() as session:
            rows = session.run(_LATEST, after=self._last_event)
        for event, body, measurements, wall_hits in reversed(rows):
            self._last_event = event
            try:
                if measurements and (observation := self._observation(body, measurements, wall_hits)):
                    self._monitor.add(observation)
            except UNREADABLE:
                log.exception("Could not read a stored fix", extra={"event": event})
        return bool(rows)

    def _observation(self, body: str, measurements: bytes, wall_hits: str | None) -> Observation | None:
        """The published algorithm's covariances leave out the room, so its residuals say nothing."""
        fix = from_json(body)
        verdicts = fix["stations"]
        is_of_this_site = [verdict["id"] for verdict in verdicts] == [station.id for station in self._site.stations]
        if fix["position_m"] is None or fix["algorithm"] == "published" or not is_of_this_site:
            return None
        paths = [verdict["path"] for verdict in verdicts]
        reports = list(zip(unpack_measurements(measurements, len(verdicts)), paths, strict=True))
        key = fix["user"], fix["epoch"]
        return Observation.of(self._site, key, fix["position_m"], reports, from_json(wall_hits or "{}"))
