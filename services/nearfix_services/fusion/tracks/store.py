"""What the rest of fusion asks of the tracks."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import sqlalchemy as sa

from nearfix.messages.limits import MAX_EPOCH
from nearfix.site.model import Site
from nearfix.timing import LONGEST_STEP
from nearfix.tracking import passes
from nearfix.tracking.packing import model_of, pack_fixes
from nearfix.tracking.records import STATE
from nearfix.tracking.results import Track
from nearfix_services.common.database import Database
from nearfix_services.common.session import Session
from nearfix_services.fusion.tables import stream
from nearfix_services.fusion.tracks.order import TimedFix
from nearfix_services.fusion.tracks.tables import END, OF_USER, READABLE, START, at, states, walk
from nearfix_services.fusion.tracks.writer import Writer, unpack_past

_PAGES = {backwards: walk(states.c.time_s, states.c.state, backwards=backwards) for backwards in (False, True)}
_PLACE_OF_EPOCH = sa.select(states.c.run, states.c.epoch).where(OF_USER, states.c.epoch == sa.bindparam("number"))
_STATE = sa.select(states.c.time_s, states.c.epoch, states.c.state, states.c.belief).where(OF_USER)
_NEWEST_FIRST = states.c.run.desc(), states.c.epoch.desc()
_NEWEST = _STATE.order_by(*_NEWEST_FIRST).limit(1)
_UP_TO = _STATE.where(states.c.time_s <= sa.bindparam("time"))
_NEWEST_TWO_BETWEEN = _UP_TO.where(states.c.time_s >= sa.bindparam("since")).order_by(*_NEWEST_FIRST).limit(2)
_LATEST_UP_TO = _UP_TO.order_by(states.c.time_s.desc(), states.c.epoch.desc()).limit(1)
_CHANGED = (
    sa.select(states.c.user, states.c.time_s, states.c.epoch, states.c.state)
    .where(states.c.event.between(sa.bindparam("first"), sa.bindparam("last")), READABLE)
    .order_by(states.c.event, states.c.run, states.c.epoch)
)
_LOCK = sa.select(stream.c.last_event).with_for_update()
_WITHDRAW = states.delete().where(
    states.c.user == sa.bindparam("name"), states.c.epoch.between(sa.bindparam("first"), sa.bindparam("last"))
)
_EXPIRED = (
    sa.select(states.c.user, states.c.epoch)
    .where(states.c.fused_at < sa.bindparam("before"))
    .order_by(states.c.fused_at)
    .limit(sa.bindparam("limit", type_=sa.Integer))
    .with_for_update(skip_locked=True)
)
_EXPIRE = states.delete().where(sa.tuple_(states.c.user, states.c.epoch).in_(_EXPIRED)).returning(states.c.epoch)


class Tracks:
    """Holds nothing in memory, so every replica serves the same tracks. States are given as JSON has them."""

    def __init__(self, database: Database, site: Site) -> None:
        self.site = site
        self._database = database
        self._model = model_of(site)
        self._writer = Writer(database, self._model)
        self._warm = False

    def warm_up(self) -> None:
        """Compile or load the kernel, which must not happen while a transaction holds its locks."""
        if not self._warm:
            passes.follow(self._model, passes.no_past(), *pack_fixes(self._model, [None]))
            self._warm = True

    def enter(self, session: Session, fixes: Iterable[TimedFix]) -> None:
        """Call in the transaction that stores these fixes, once it has their event ids and so the stream's lock."""
        by_user: dict[str, list[TimedFix]] = defaultdict(list)
        for fix in fixes:
            by_user[fix.user].append(fix)
        for user, own in by_user.items():
            self._writer.enter(session, user, own)

    def withdraw(self, session: Session, user: str, first_epoch: int, last_epoch: int = MAX_EPOCH) -> None:
        """Remove the states of epochs whose fixes no longer stand. Call after locking those epochs."""
        session.run(_LOCK)
        session.run(_WITHDRAW, name=user, first=first_epoch, last=last_epoch)

    def expire(self, before: float, limit: int) -> int:
        """Remove the states of fixes last fused before this Unix time, and count them."""
        with self._database.write(durable=False) as session:
            return len(session.run(_EXPIRE, before=before, limit=limit))

    def state(self, user: str, time: float | None = None) -> dict[str, Any] | None:
        """The newest state; or the last one up to a time, predicted to that time."""
        who = {"name": user, "d": self._model.dimensions}
        with self._database.read() as session:
            rows = session.run(_NEWEST, **who)
            if rows and time is not None and not 0 <= time - rows[0][0] <= LONGEST_STEP:
                # A clock that was set back passes a time twice, and the later pass is meant. The second row stands
                # in for a single state whose time is too early.
                rows = session.run(_NEWEST_TWO_BETWEEN, **who, since=time - LONGEST_STEP, time=time)
                rows = rows or session.run(_LATEST_UP_TO, **who, time=time)
        if not rows:
            return None
        when, epoch, state, belief = max(rows)
        if time is not None and time > when:
            predicted = passes.predict(self._model, unpack_past(state, belief), time - when)
            return self._fields(user, time, epoch, predicted.tobytes())
        return self._fields(user, when, epoch, state)

    def history(self, user: str, after: int | None, limit: int, *, descending: bool) -> list[dict[str, Any]]:
        """States in order, from just past the epoch `after`. If that has expired, so has all that was older."""
        who = {"name": user, "d": self._model.dimensions}
        with self._database.read() as session:
            if after is None:
                start = END if descending else START
            else:
                start = next(iter(session.run(_PLACE_OF_EPOCH, **who, number=after)), START)
            rows = session.run(_PAGES[descending], **who, **at(start), limit=limit)
        return [self._fields(user, when, epoch, state) for _, epoch, when, state in rows]

    def events(self, first: int, last: int, user: str | None) -> str:
        """Server-sent events of the states that were last changed by the fixes with these event ids."""
        with self._database.read() as session:
            rows = session.run(_CHANGED, first=first, last=last, d=self._model.dimensions)
        bodies = (json.dumps(self._fields(*row), separators=(",", ":")) for row in rows if user in (None, row[0]))
        return "".join(f"event: track\ndata: {body}\n\n" for body in bodies)

    def _fields(self, user: str, time: float, epoch: int, state: bytes) -> dict[str, Any]:
        track = Track(np.array([time]), np.frombuffer(state, STATE), self._model.dimensions)
        return {"user": user, "epoch": epoch, **track[0].to_dict()}
