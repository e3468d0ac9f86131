"""The reports that fusion does not have yet, and the removal of the snapshots whose reports it has."""

import time
from typing import NamedTuple

import sqlalchemy as sa

from nearfix_services.common.database import Database
from nearfix_services.station.packing import report_in
from nearfix_services.station.queue import Queue
from nearfix_services.station.tables import channels, snapshots

_LIMIT = sa.bindparam("limit", type_=sa.Integer)
_LAST_REPORTED = (
    sa.select(channels.c.id).where(channels.c.reported_at.is_not(None)).order_by(channels.c.id.desc()).limit(1)
)
_IS_UNREPORTED = channels.c.id > sa.bindparam("after")
_OLDEST = (
    sa.select(*channels.c["id", "site", "initial", "packed_report", "report"])
    .where(_IS_UNREPORTED)
    .order_by(channels.c.id)
    .limit(_LIMIT)
)
_MARK_REPORTED = channels.update().where(channels.c.id == sa.bindparam("entry"))
_DROP_REPORTS = (
    channels.update()
    .where(channels.c.id.between(sa.bindparam("first"), sa.bindparam("last")))
    .where(channels.c.packed_report.is_not(None), channels.c.initial.is_not(None))
    .values(packed_report=sa.null())
)
_LAST_EXPIRED = (
    sa.select(channels.c.id)
    .where(channels.c.reported_at < sa.bindparam("before"))
    .order_by(channels.c.reported_at.desc(), channels.c.id.desc())
    .limit(1)
    .correlate(None)
    .scalar_subquery()
)
_EXPIRED = sa.select(channels.c.id).where(channels.c.id <= _LAST_EXPIRED).order_by(channels.c.id).limit(_LIMIT)
_EXPIRE = snapshots.delete().where(snapshots.c.id.in_(_EXPIRED)).returning(snapshots.c.id)


class Outgoing(NamedTuple):
    id: int
    site: int
    message: bytes
    """A packed report, or else JSON of version 1."""
    is_json: bool


def outgoing(row: int, site: int, initial: bytes | None, packed_report: bytes | None, text: str = "") -> Outgoing:
    """From the columns of a channel."""
    return Outgoing(row, site, text.encode() or packed_report or report_in(initial) or b"", bool(text))


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database
        with database.read() as session:
            self._delivered = self._saved = int(session.value(_LAST_REPORTED) or 0)
            count = session.value(sa.select(sa.func.count()).where(_IS_UNREPORTED), after=self._delivered)
        self._queue = Queue(count, self._read)

    def __len__(self) -> int:
        return len(self._queue)

    def add(self, reports: list[Outgoing]) -> None:
        """Call once their channels are committed."""
        self._queue.add(reports)

    def oldest(self, limit: int) -> list[Outgoing]:
        return self._queue.oldest(limit)

    def _read(self, limit: int) -> list[Outgoing]:
        with self._database.read() as session:
            return [outgoing(*row) for row in session.run(_OLDEST, after=self._delivered, limit=limit)]

    def remove(self, oldest: list[Outgoing]) -> None:
        """Fusion has these. Until `save_progress`, a restart sends them again, and fusion knows them for repeats."""
        self._delivered = oldest[-1].id
        self._queue.remove(len(oldest))

    def save_progress(self) -> None:
        if (last := self._delivered) > self._saved:
            with self._database.write(durable=False) as session:
                session.run(_MARK_REPORTED, entry=last, reported_at=time.time())
                session.run(_DROP_REPORTS, first=self._saved + 1, last=last)
            self._saved = last

    def expire(self, before: float, limit: int) -> int:
        """Remove up to `limit` snapshots whose report fusion took before this time, and say how many."""
        with self._database.write(durable=False) as session:
            return len(session.run(_EXPIRE, before=before, limit=limit))
