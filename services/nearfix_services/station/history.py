"""Finds a user's stored snapshots by epoch or by time, and gives them back as they were sent."""

import logging
from typing import Any, NamedTuple

import sqlalchemy as sa

from nearfix.messages.limits import MAX_EPOCH, MAX_TIME, MIN_EPOCH
from nearfix.messages.snapshots import Snapshot
from nearfix.recordings.matching import is_numbered_by_time, microseconds
from nearfix_services.common.database import Database
from nearfix_services.station.store import ENTRIES, Entry, decoded
from nearfix_services.station.tables import snapshots

log = logging.getLogger(__name__)


class Selection(NamedTuple):
    """One user's snapshots. One that has no time counts by the Unix time at which the station accepted it."""

    name: str
    first: int = MIN_EPOCH
    last: int = MAX_EPOCH
    since: float = -2 * MAX_TIME
    until: float = 2 * MAX_TIME
    """The first time that is left out."""


_TIME = sa.func.coalesce(snapshots.c.time_s, snapshots.c.received_at)


def _selected(columns: sa.Select[Any]) -> sa.Select[Any]:
    """The statement that takes its values from a `Selection` and a limit."""
    conditions = (
        snapshots.c.user == sa.bindparam("name"),
        snapshots.c.epoch.between(sa.bindparam("first"), sa.bindparam("last")),
        sa.bindparam("since") <= _TIME,
        sa.bindparam("until") > _TIME,
    )
    return columns.where(*conditions).order_by(snapshots.c.epoch).limit(sa.bindparam("limit", type_=sa.Integer))


_TIMES = _selected(sa.select(snapshots.c.epoch, snapshots.c.time_s))
_ENTRIES = _selected(ENTRIES)
_RECORDS = _TIMES.with_only_columns(snapshots.c.epoch, snapshots.c.record, snapshots.c.version)
_MOST_NEARBY = 1000


class History:
    def __init__(self, database: Database, match_within: float | None) -> None:
        self._database, self._window = database, microseconds(match_within or 0)

    def times(self, selection: Selection, limit: int) -> list[tuple[int, float | None]]:
        """(epoch, time_s) of the first snapshots, by epoch."""
        with self._database.read() as session:
            return session.run(_TIMES, **selection._asdict(), limit=limit)

    def snapshots(self, selection: Selection, limit: int) -> list[Snapshot]:
        """The first snapshots that can be read, by epoch. There are none only if none is left."""
        while True:
            with self._database.read() as session:
                rows = session.run(_RECORDS, **selection._asdict(), limit=limit)
            found = {epoch: decoded(record, version) for epoch, record, version in rows}
            for epoch in (epoch for epoch, snapshot in found.items() if snapshot is None):
                log.error("Left out a damaged snapshot", extra={"user": selection.name, "epoch": epoch})
            if any(found.values()) or not found or max(found) == selection.last:
                return [snapshot for snapshot in found.values() if snapshot]
            selection = selection._replace(first=max(found) + 1)

    def entries(self, selection: Selection, limit: int) -> list[Entry]:
        """The first snapshots, by epoch, with what is known of their channels."""
        with self._database.read() as session:
            return list(map(Entry._make, session.run(_ENTRIES, **selection._asdict(), limit=limit)))

    def own_epoch(self, user: str, epoch: int) -> int:
        """What this station calls a fix's epoch. Where snapshots are matched by time, it is its nearest in time."""
        if not self._window:
            return epoch
        first, last = max(epoch - self._window, MIN_EPOCH), min(epoch + self._window, MAX_EPOCH)
        nearby = self.times(Selection(user, first, last), _MOST_NEARBY)
        fitting = [own for own, time_s in nearby if own == epoch or is_numbered_by_time(own, time_s)]
        return min(fitting, key=lambda own: abs(own - epoch), default=epoch)
