"""The stored fixes, whichever replica made them, as the monitor takes them."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json, to_json

from nearfix.drift.observations import Observation
from nearfix.messages.drift import Change
from nearfix.messages.reports import UNREADABLE
from nearfix.site.model import Site
from nearfix_services.common.agreement import fingerprint, shared_description
from nearfix_services.common.database import Database
from nearfix_services.fusion.stored import unpack_measurements
from nearfix_services.fusion.tables import findings, fixes, stream

log = logging.getLogger(__name__)

_MOST_NEW = 32
"""Of the fixes since the last look, only the latest count."""
_MOST_EARLIER = 2000
"""After a restart, so many are read again, spread evenly over those that are kept."""

_LAST_EVENT = sa.select(stream.c.last_event)
_FIRST_EVENT = sa.select(sa.func.min(fixes.c.event))
_FIXES = sa.select(*fixes.c["event", "body", "measurements", "wall_hits"])
_NEW = _FIXES.where(fixes.c.event > sa.bindparam("after")).order_by(fixes.c.event.desc()).limit(_MOST_NEW)
_IS_MARK = findings.c.topic == "history"
_MARK = sa.select(findings.c.body).where(_IS_MARK, findings.c.fingerprint == sa.bindparam("state"))
_UNMARK = findings.delete().where(_IS_MARK, findings.c.fingerprint != sa.bindparam("state"))


class StoredFixes:
    """Fixes make a history only while the stations' entries and their known changes stay the same.

    So one row of the findings, of the topic "history", marks the event since which that is so.
    """

    def __init__(self, database: Database, site: Site) -> None:
        self._database, self._site = database, site
        self._stations = b"".join(shared_description(site, station) for station in site.stations)
        self._put = database.insert(findings).on_conflict_do_nothing()
        with database.read() as session:
            self._last_event: int = session.value(_LAST_EVENT)

    def new(self) -> list[Observation]:
        """Those since the last call, the oldest first."""
        with self._database.read() as session:
            rows = session.run(_NEW, after=self._last_event)
        self._last_event = rows[0][0] if rows else self._last_event
        return list(self._observations(reversed(rows)))

    def mark(self, changes: Mapping[str, Change]) -> int:
        """Say that these changes of the poses are known now. Returns the event since which they have been."""
        state = fingerprint(self._stations + to_json(sorted(changes.items())))
        row = {
            "topic": "history",
            "name": "",
            "fingerprint": state,
            "since": time.time(),
            "body": str(self._last_event),
        }
        with self._database.write() as session:
            session.run_each(self._put, [row])
            session.run(_UNMARK, state=state)
            return int(session.value(_MARK, state=state))

    def earlier(self, since: int) -> list[Observation]:
        """Some of those after this event that `new` will not give, the oldest first."""
        with self._database.read() as session:
            kept = range(max(since + 1, session.value(_FIRST_EVENT) or 0), self._last_event + 1)
            events = kept[:: len(kept) // _MOST_EARLIER + 1]
            rows = session.run(_FIXES.where(fixes.c.event.in_(events)).order_by(fixes.c.event))
        return list(self._observations(rows))

    def _observations(self, rows: Iterable[Any]) -> Iterator[Observation]:
        for event, body, measurements, wall_hits in rows:
            try:
                if measurements and (observation := self._observation(body, measurements, wall_hits)):
                    yield observation
            except UNREADABLE:
                log.exception("Could not read a stored fix", extra={"event": event})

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
