"""The reports that fusion does not have yet, and the removal of the snapshots whose reports it has."""

import threading
import time
from typing import NamedTuple

import sqlalchemy as sa

from nearfix_services.common.database import Database
from nearfix_services.station.packing import report_in
from nearfix_services.station.queue import Queue, Waiting
from nearfix_services.station.tables import channels, snapshots

_TURN = 32
"""Reports of one user in a row."""
_MARKED_TOGETHER = 2000

_IS_CHOSEN = channels.c.id.in_(sa.bindparam("rows"))
_MESSAGE_BYTES = sa.func.length(channels.c.report) + sa.func.coalesce(
    sa.func.length(channels.c.packed_report), sa.func.length(channels.c.initial), 0
)
_UNREPORTED = (
    sa.select(channels.c.id, snapshots.c.user, _MESSAGE_BYTES)
    .join(snapshots)
    .where(channels.c.reported_at.is_(None))
    .order_by(channels.c.id)
)
_READ = (
    sa.select(channels.c.id, snapshots.c.user, *channels.c["site", "initial", "packed_report", "report"])
    .join(snapshots)
    .where(_IS_CHOSEN)
)
_MARK_REPORTED = (
    channels.update()
    .where(_IS_CHOSEN)
    .values(packed_report=sa.case((channels.c.initial.is_(None), channels.c.packed_report)))
)
_EXPIRED = (
    sa.select(channels.c.id)
    .where(channels.c.reported_at < sa.bindparam("before"))
    .order_by(channels.c.reported_at)
    .limit(sa.bindparam("limit", type_=sa.Integer))
)
_EXPIRE = snapshots.delete().where(snapshots.c.id.in_(_EXPIRED)).returning(snapshots.c.id)


class Outgoing(NamedTuple):
    id: int
    user: str
    site: int
    message: bytes
    """A packed report, or else JSON of version 1."""
    is_json: bool


def outgoing(
    row: int, user: str, site: int, initial: bytes | None, packed_report: bytes | None, text: str = ""
) -> Outgoing:
    """From the columns of a channel."""
    return Outgoing(row, user, site, text.encode() or packed_report or report_in(initial) or b"", bool(text))


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database
        with database.read() as session:
            self.queue = Queue(map(Waiting._make, session.run(_UNREPORTED)), self._read)
        self._delivered: list[int] = []
        """The channels whose delivery has yet to be saved."""
        self._saving = threading.Lock()

    def __len__(self) -> int:
        return len(self.queue)

    def add(self, reports: list[Outgoing]) -> None:
        """Call once their channels are committed."""
        self.queue.add([Waiting(r.id, r.user, len(r.message)) for r in reports], {r.id: r for r in reports})

    def upcoming(self, limit: int) -> list[Outgoing]:
        return self.queue.upcoming(limit, _TURN)

    def _read(self, rows: list[int]) -> dict[int, Outgoing]:
        with self._database.read() as session:
            return {row[0]: outgoing(*row) for row in session.run(_READ, rows=rows)}

    def remove(self, first: list[Outgoing]) -> None:
        """Fusion has these. Until `save_progress`, a restart sends them again, and fusion knows them for repeats."""
        self._delivered.extend([report.id for report in first])
        self.queue.remove([report.user for report in first])

    def save_progress(self) -> None:
        with self._saving:
            while rows := self._delivered[:_MARKED_TOGETHER]:
                with self._database.write(durable=False) as session:
                    session.run(_MARK_REPORTED, rows=rows, reported_at=time.time())
                del self._delivered[: len(rows)]

    def expire(self, before: float, limit: int) -> int:
        """Remove up to `limit` snapshots whose report fusion took before this time, and say how many."""
        with self._database.write(durable=False) as session:
            return len(session.run(_EXPIRE, before=before, limit=limit))
