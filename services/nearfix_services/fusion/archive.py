"""Reads the fixes that have been made, and removes the old ones."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.messages.replies import UserSummary
from nearfix_services.common.database import Database
from nearfix_services.fusion.stored import fix_json
from nearfix_services.fusion.tables import epochs, fixes, priors, stream, users


@dataclass
class Event:
    """One revision of a fix, with its place in the stream."""

    id: int
    user: str
    epoch: int
    made_at: float
    stored: str
    measurements: bytes | None

    @cached_property
    def body(self) -> str:
        return fix_json(self.stored, self.measurements)


class FixInTime(NamedTuple):
    """The latest revision of a fix, with its place in the order of time."""

    time: float
    row: int
    stored: str
    measurements: bytes | None


_LIMIT = sa.bindparam("limit", type_=sa.Integer)
_IS_LATEST = (fixes.c.epoch_id == epochs.c.id) & (fixes.c.revision == epochs.c.revision)
_LATEST = (
    sa.select(epochs.c.epoch, fixes.c.body, fixes.c.measurements)
    .join(fixes, _IS_LATEST)
    .where(epochs.c.user == sa.bindparam("user"), ~epochs.c.withdrawn)
)
_FIX = _LATEST.where(epochs.c.epoch == sa.bindparam("epoch"))
_IN_TIME = (
    sa.select(epochs.c.time_s, epochs.c.id, fixes.c.body, fixes.c.measurements)
    .join(fixes, _IS_LATEST)
    .where(
        sa.tuple_(epochs.c.time_s, epochs.c.id)
        > sa.tuple_(sa.bindparam("time", type_=sa.Double), sa.bindparam("row", type_=sa.BigInteger)),
        epochs.c.time_s < sa.bindparam("until"),
        ~epochs.c.withdrawn,
    )
    .order_by(epochs.c.time_s, epochs.c.id)
    .limit(_LIMIT)
)
_EVENTS = (
    sa.select(fixes.c.event, epochs.c.user, epochs.c.epoch, fixes.c.made_at, fixes.c.body, fixes.c.measurements)
    .join(epochs)
    .where(fixes.c.event > sa.bindparam("after"))
    .order_by(fixes.c.event)
    .limit(_LIMIT)
)
_LAST_EVENT = sa.select(stream.c.last_event)
_NEWEST = (
    sa.select(fixes.c.event, fixes.c.made_at)
    .where(fixes.c.event <= sa.bindparam("highest", type_=sa.BigInteger), fixes.c.made_at <= sa.bindparam("latest"))
    .order_by(fixes.c.event.desc())
    .limit(1)
)
_SKIP_EVENTS = stream.update().where(stream.c.last_event < sa.bindparam("used")).values(last_event=sa.bindparam("used"))
_EXPIRED_EPOCHS = (
    sa.select(epochs.c.id)
    .where(epochs.c.due_at.is_(None), epochs.c.fused_at < sa.bindparam("before"))
    .limit(_LIMIT)
    .with_for_update(skip_locked=True)
)
_EXPIRED_USERS = (
    sa.select(users.c.user).where(users.c.updated_at < sa.bindparam("before")).with_for_update(skip_locked=True)
)
_EXPIRE_EPOCHS = epochs.delete().where(epochs.c.id.in_(_EXPIRED_EPOCHS)).returning(epochs.c.id)
_EXPIRE_USERS = users.delete().where(users.c.user.in_(_EXPIRED_USERS))
_MOST, _MOST_BYTES = sa.bindparam("most", type_=sa.BigInteger), sa.bindparam("most_bytes", type_=sa.Double)
_PRIOR_COUNT = sa.func.sum(priors.c["count"])
_PRIOR_BYTES = sa.func.sum(sa.func.coalesce(sa.func.length(priors.c.packed), sa.func.length(priors.c.body)))
_STATIONS_OVER_LIMIT = (
    sa.select(priors.c.station).group_by(priors.c.station).having((_PRIOR_COUNT > _MOST) | (_PRIOR_BYTES > _MOST_BYTES))
)
_FOR_STATION, _NEWEST_FIRST = priors.c.station == sa.bindparam("name"), priors.c.event.desc()
_IS_BEYOND = (_PRIOR_COUNT.over(order_by=_NEWEST_FIRST) > _MOST) | (
    _PRIOR_BYTES.over(order_by=_NEWEST_FIRST) > _MOST_BYTES
)
_RANKED = sa.select(priors.c.event, _IS_BEYOND.label("beyond")).where(_FOR_STATION).subquery()
_TRIM_PRIORS = (
    priors.delete()
    .where(_FOR_STATION, priors.c.event.in_(sa.select(_RANKED.c.event).where(_RANKED.c.beyond)))
    .returning(priors.c["count"])
)


class Archive:
    def __init__(self, database: Database) -> None:
        self._database = database

    def fix(self, user: str, epoch: int) -> str | None:
        """The latest revision, as JSON."""
        with self._database.read() as session:
            rows = session.run(_FIX, user=user, epoch=epoch)
        return fix_json(*rows[0][1:]) if rows else None

    def history(
        self, user: str, after: int | None, limit: int, *, descending: bool, times: tuple[float, float] | None = None
    ) -> list[tuple[int, str]]:
        """(epoch, latest revision), from just past `after` in the direction asked for, and within these `times`."""
        query = _LATEST.order_by(epochs.c.epoch.desc() if descending else epochs.c.epoch).limit(limit)
        if times is not None:
            query = query.where(epochs.c.time_s >= times[0], epochs.c.time_s < times[1])
        if after is not None:
            query = query.where(epochs.c.epoch < after if descending else epochs.c.epoch > after)
        with self._database.read() as session:
            rows = session.run(query, user=user)
        return [(epoch, fix_json(body, measurements)) for epoch, body, measurements in rows]

    def in_time(self, user: str | None, after: tuple[float, int], until: float, limit: int) -> list[FixInTime]:
        """One user's fixes or everybody's, by time, from just past a (time, row) up to a time."""
        query = _IN_TIME if user is None else _IN_TIME.where(epochs.c.user == user)
        with self._database.read() as session:
            return list(map(FixInTime._make, session.run(query, time=after[0], row=after[1], until=until, limit=limit)))

    def users(self, after: str, limit: int) -> list[UserSummary]:
        query = (
            sa.select(*users.c["user", "epoch", "updated_at"])
            .where(users.c.user > after)
            .order_by(users.c.user)
            .limit(limit)
        )
        with self._database.read() as session:
            return [UserSummary(user=user, epoch=epoch, updated_at=when) for user, epoch, when in session.run(query)]

    def last_event(self) -> int:
        with self._database.read() as session:
            return int(session.value(_LAST_EVENT))

    def events(self, after: int, limit: int) -> list[Event]:
        with self._database.read() as session:
            return [Event(*row) for row in session.run(_EVENTS, after=after, limit=limit)]

    def newest(self, highest: int, latest: float) -> tuple[int, float]:
        """The id and time of the last event that is past neither; zeros if there is none."""
        with self._database.read() as session:
            event, made_at = next(iter(session.run(_NEWEST, highest=highest, latest=latest)), (0, 0.0))
        return event, made_at

    def skip_events(self, used: int) -> None:
        """See to it that no id up to this one is given out."""
        with self._database.write() as session:
            session.run(_SKIP_EVENTS, used=used)

    def drop_priors(self, reachable: Collection[str]) -> int:
        """Remove the priors for any other station, and say how many there were."""
        query = priors.delete().where(*(priors.c.station != name for name in reachable)).returning(priors.c["count"])
        with self._database.write(durable=False) as session:
            return sum(count for (count,) in session.run(query))

    def trim_priors(self, most: int, most_bytes: float) -> dict[str, int]:
        """Remove each station's oldest priors beyond these limits, and say how many it lost."""
        limits, lost = {"most": most, "most_bytes": most_bytes}, dict[str, int]()
        with self._database.read() as session:
            stations = session.run(_STATIONS_OVER_LIMIT, **limits)
        for (name,) in stations:
            with self._database.write(durable=False) as session:
                lost[name] = sum(count for (count,) in session.run(_TRIM_PRIORS, name=name, **limits))
        return lost

    def expire(self, before: float, limit: int) -> int:
        """Remove epochs last fused before this time. Unfused reports and undelivered priors stay."""
        with self._database.write(durable=False) as session:
            session.run(_EXPIRE_USERS, before=before)
            return len(session.run(_EXPIRE_EPOCHS, before=before, limit=limit))
