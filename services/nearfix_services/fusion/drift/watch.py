"""Follows the stored fixes, whichever replica made them, and tells the solver what to allow for."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from nearfix.drift.monitor import Findings, Precautions, SiteMonitor
from nearfix.messages.drift import Change
from nearfix.messages.replies import StationHealth
from nearfix.site.model import Site
from nearfix_services.common.database import Database
from nearfix_services.common.worker import Worker
from nearfix_services.fusion.drift.alarms import Alarms
from nearfix_services.fusion.drift.fixes import StoredFixes
from nearfix_services.fusion.drift.store import FindingStore
from nearfix_services.fusion.link import Link

_CPU_SHARE, _CPU_SHARE_WITH_SUSPECTS = 0.02, 0.15
"""The pause after a look keeps the watch to this share of one core, however many fixes there are."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0
"""In seconds. The former lets the fix that woke the watch reach its readers first."""
_POLL_SECONDS = 0.5
"""How soon the other replicas' fixes and findings are seen, and the stations' word on their arrays."""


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
        self._links, self._fixes = links, StoredFixes(database, site)
        self._health, self._take_precautions = health, take_precautions
        self._store, self._monitor = FindingStore(database, site), SiteMonitor(site)
        self._findings, self._rested_at = Findings(), 0.0
        self._marked: Mapping[str, Change] | None = None
        """The changes of the poses that the history in the database is of."""

    def attach(self) -> None:
        """Call before the first fix, which then allows for what was found before a restart."""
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
        self._keep_history()
        return _POLL_SECONDS

    def look(self) -> None:
        news = self._fixes.new()
        for observation in news:
            self._monitor.add(observation)
        stored, times = self._store.load()
        strangers = {health.id for health in self._health() if health.site_differences}
        arrays = dict(stored.arrays)
        for name, link in self._links.items():
            if (word := link.array) is not None and word.is_judged and name not in strangers:
                arrays.pop(name, None)
                if word.change is not None:
                    arrays[name] = word.change
        found = replace(stored, arrays=arrays)
        if news or found != self._findings:
            self._findings, precautions = self._monitor.assess(found, strangers)
            self._take_precautions(precautions)
        if self._findings != stored:
            self._store.save(stored, self._findings)
            stored, times = self._store.load()
        self.alarms.show(stored, times)

    def _keep_history(self) -> None:
        """Take up the fixes from before a restart, and mark which would serve after the next one."""
        if self._marked != self._findings.poses:
            since = self._fixes.mark(self._findings.poses)
            if self._marked is None:
                self._monitor.remember(self._fixes.earlier(since))
            self._marked = self._findings.poses
