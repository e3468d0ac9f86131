"""Gives each report that was numbered by its time an epoch, which it shares with the other stations' reports.

The epochs are always those that `recordings.matching` makes of all stored stamps. So a new report may also take stored
ones from one epoch to another. An epoch is named after its earliest stamp, and keeps that name once it has a fix.
"""

import time
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.recordings.matching import REACH, group_by_time, microseconds
from nearfix_services.common.database import Database
from nearfix_services.common.keys import Key
from nearfix_services.common.session import Session
from nearfix_services.fusion.runs import CURRENT_REPORTS
from nearfix_services.fusion.tables import epochs, reports

_CHANGED = REACH + 1
"""In windows. An epoch that a new stamp changes has a stamp this near to it."""
_READ = _CHANGED + 2 + REACH + 1
"""In windows. That epoch, the gap beside it and all that decides this gap lie in epochs whose names are this near."""
_ONE_QUERY_MICROSECONDS = 5_000_000
"""New stamps that are closer than this are looked up together."""

_LOCK_USER = sa.select(sa.func.pg_advisory_xact_lock(sa.bindparam("key", type_=sa.BigInteger)))
_NEARBY = (
    sa.select(reports.c.stamp, reports.c.station, *epochs.c["id", "epoch", "revision", "due_at"])
    .join(reports)
    .where(
        epochs.c.user == sa.bindparam("name"),
        epochs.c.epoch.between(sa.bindparam("first"), sa.bindparam("last")),
        reports.c.stamp.is_not(None),
        ~reports.c.stale,
    )
    .with_for_update(of=epochs)
)
_TAKE_OUT = (
    reports.delete()
    .where(reports.c.epoch_id.in_(sa.bindparam("rows")))
    .where(sa.tuple_(reports.c.epoch_id, reports.c.station).in_(sa.bindparam("keys")))
    .returning(reports)
)
_IS_EMPTY = epochs.c.id.in_(sa.bindparam("rows")) & (CURRENT_REPORTS == 0)
_REMOVE_UNFUSED = epochs.delete().where(_IS_EMPTY, epochs.c.revision == 0)
_WITHDRAW = (
    epochs.update()
    .where(_IS_EMPTY)
    .values(withdrawn=True, due_at=sa.null(), fused_at=sa.func.coalesce(epochs.c.fused_at, sa.bindparam("now")))
    .returning(epochs.c.user, epochs.c.epoch)
)


class Stamp(NamedTuple):
    """Names one user's report."""

    microseconds: int
    station: str


class _Home(NamedTuple):
    """The epoch in which a stored report is."""

    row: int
    epoch: int
    revision: int
    due_at: float | None


class Matches(NamedTuple):
    epochs: dict[tuple[str, Stamp], int]
    """By user and stamp, for every new report."""
    changed: list[int]
    """The rows of the epochs that stored reports have left or joined."""


class Matcher:
    def __init__(self, database: Database, match_within: float) -> None:
        self._window = microseconds(match_within)
        # A report brings its epoch's deadline along, and its revision too, or its station would ignore later priors.
        insert = database.insert(epochs)
        old, new = epochs.c, insert.excluded
        revision = sa.case((new.revision > old.revision, new.revision), else_=old.revision)
        due_at = sa.case((new.due_at < old.due_at, new.due_at), else_=sa.func.coalesce(old.due_at, new.due_at))
        self._open_epoch = insert.on_conflict_do_update(
            index_elements=["user", "epoch"], set_={"revision": revision, "due_at": due_at}
        ).returning(*epochs.c["user", "epoch", "id"])
        insert = database.insert(reports)
        changes = {column.name: insert.excluded[column.name] for column in reports.c if not column.primary_key}
        self._put_report = insert.on_conflict_do_update(index_elements=["epoch_id", "station"], set_=changes)

    def match(self, session: Session, new: Iterable[tuple[str, Stamp]]) -> Matches:
        """Call before locking any epoch. The users' other reports wait until the transaction ends."""
        by_user: dict[str, set[Stamp]] = defaultdict(set)
        for user, stamp in new:
            by_user[user].add(stamp)
        if session.dialect.name == "postgresql":  # SQLite has one writer
            keys = sorted({zlib.crc32(user.encode()) for user in by_user})  # in one order, so as not to deadlock
            session.run_each(_LOCK_USER, [{"key": key} for key in keys])
        matches = Matches({}, [])
        for user, stamps in by_user.items():
            homes = self._nearby(session, user, stamps)
            names = self._names(stamps, homes)
            matches.epochs.update({(user, stamp): names[stamp] for stamp in stamps})
            moving = {stamp: home for stamp, home in homes.items() if names.get(stamp, home.epoch) != home.epoch}
            if moving:
                matches.changed.extend(self._move(session, user, moving, names))
        return matches

    def _nearby(self, session: Session, user: str, stamps: set[Stamp]) -> dict[Stamp, _Home]:
        margin, spans = _READ * self._window, list[dict[str, int]]()
        for moment, _ in sorted(stamps):
            if not spans or moment - margin > spans[-1]["last"] + _ONE_QUERY_MICROSECONDS:
                spans.append({"first": moment - margin})
            spans[-1]["last"] = moment + margin
        rows = session.run_each(_NEARBY, [{"name": user, **span} for span in spans])
        return {Stamp(*row[:2]): _Home(*row[2:]) for row in rows}

    def _names(self, new: set[Stamp], homes: dict[Stamp, _Home]) -> dict[Stamp, int]:
        """The epoch of every stamp that the new ones may affect."""
        stamps, arrivals = sorted(new | homes.keys()), sorted(stamp.microseconds for stamp in new)
        moments = [stamp.microseconds for stamp in stamps]
        with_fix = {home.epoch for home in homes.values() if home.revision}
        names, margin = dict[Stamp, int](), _CHANGED * self._window
        for group in group_by_time(moments, [stamp.station for stamp in stamps], self._window):
            own = [moments[place] for place in group]
            if bisect_left(arrivals, own[0] - margin) < bisect_left(arrivals, own[-1] + margin + 1):
                name = next((moment for moment in own if moment in with_fix), own[0])
                names.update({stamps[place]: name for place in group})
        return names

    def _move(self, session: Session, user: str, moving: dict[Stamp, _Home], names: dict[Stamp, int]) -> set[int]:
        sources: dict[int, list[_Home]] = defaultdict(list)
        for stamp, home in moving.items():
            sources[names[stamp]].append(home)
        opened = [
            {"user": user, "epoch": name, "reports": 0, "revision": max(home.revision for home in homes)}
            | {"due_at": min((home.due_at for home in homes if home.due_at is not None), default=None)}
            for name, homes in sources.items()
        ]
        rows = {name: row for _, name, row in session.run_each(self._open_epoch, opened)}
        left = list({home.row for home in moving.values()})
        taken = session.run(_TAKE_OUT, rows=left, keys=[(home.row, stamp.station) for stamp, home in moving.items()])
        moved = [dict(zip(reports.c.keys(), row, strict=True)) for row in taken]
        for report in moved:
            report["epoch_id"] = rows[names[Stamp(report["stamp"], report["station"])]]
        session.run_each(self._put_report, moved)
        return {*left, *rows.values()}


def close_empty(session: Session, rows: list[int]) -> list[Key]:
    """Of these epochs, remove those that have lost all their reports, and return the ones whose fix is withdrawn."""
    if not rows:
        return []
    session.run(_REMOVE_UNFUSED, rows=rows)
    return session.run(_WITHDRAW, rows=rows, now=time.time())
