"""Brings a track up to date with new fixes.

A track is the filter run over the latest fix of each epoch, by run and epoch, whatever order they came in.
Each row keeps the filter's belief, so a late or revised fix reruns it from there, until the states come out as before.
"""

import logging
import time
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from nearfix.timing import LOOK_BACK, REASONS, Fault
from nearfix.tracking import passes
from nearfix.tracking.packing import join_fixes, pack_fixes
from nearfix.tracking.records import COMPONENT, STATE, Model, Records
from nearfix.types import IntArray
from nearfix_services.common.database import Database
from nearfix_services.common.session import Session
from nearfix_services.fusion.tracks.order import TimedFix, runs_of
from nearfix_services.fusion.tracks.tables import END, OF_USER, VERSION, Place, at, states, walk

log = logging.getLogger(__name__)


class _Row(NamedTuple):
    run: int
    epoch: int
    time_s: float
    ok: int
    lasting_bias: int
    candidates: bytes
    state: bytes = b""
    """Empty, like the belief, while the fix is new."""
    belief: bytes = b""


_PAGE = 64
_FIX = states.c.time_s, states.c.ok, states.c.lasting_bias, states.c.candidates
_FIXES_BEFORE = walk(*_FIX, backwards=True)
_PAST = walk(states.c.state, states.c.belief, backwards=True)
_ONWARDS = walk(*_FIX, states.c.state, states.c.belief, inclusive=True)
_CHANGE = states.update().where(OF_USER, states.c.epoch == sa.bindparam("number"))


def unpack_past(state: bytes, components: bytes) -> passes.Past:
    belief = passes.no_belief()
    stored = np.frombuffer(components, COMPONENT)
    belief[: len(stored)] = stored
    return passes.Past(np.frombuffer(state, STATE), belief)


class Writer:
    def __init__(self, database: Database, model: Model) -> None:
        self._model = model
        insert = database.insert(states)
        changes = {column.name: insert.excluded[column.name] for column in states.c if not column.primary_key}
        self._put = insert.on_conflict_do_update(index_elements=["user", "epoch"], set_=changes)

    def enter(self, session: Session, user: str, fixes: list[TimedFix]) -> None:
        """Store one user's fixes, and make each state that they change."""
        who = {"name": user, "d": self._model.dimensions}
        event = max(fix.event for fix in fixes)
        runs = runs_of(session, who, fixes)
        epochs, candidates = pack_fixes(self._model, [fix.fix for fix in fixes])
        shared = {"user": user, "version": VERSION, "dimensions": who["d"], "fused_at": time.time(), "event": event}
        blank = {"follows": 0, "state": b"", "belief": b""}
        fields = epochs[["first", "count", "ok", "lasting_bias"]].tolist()
        rows = [
            {"run": run, "epoch": fix.epoch, "time_s": fix.time, "received_at": fix.received_at, **shared, **blank}
            | {"ok": ok, "lasting_bias": lasting_bias, "candidates": candidates[first : first + count].tobytes()}
            for fix, run, (first, count, ok, lasting_bias) in zip(fixes, runs, fields, strict=True)
        ]
        session.run_each(self._put, rows)
        stale: list[Place] = sorted((run, fix.epoch) for run, fix in zip(runs, fixes, strict=True))
        while stale:
            settled = self._rerun(session, who, stale[0], event)
            stale = [place for place in stale if place > settled]

    def _rerun(self, session: Session, who: dict[str, object], start: Place, event: int) -> Place:
        """Run the filter from a place on, and return the place beyond which nothing can have changed."""
        earlier = [_Row(*row) for row in reversed(session.run(_FIXES_BEFORE, **who, **at(start), limit=LOOK_BACK))]
        before = session.run(_PAST, **who, **at(start), limit=1)
        past = unpack_past(*before[0][2:]) if before else passes.no_past()
        since_new = 0
        while rows := [_Row(*row) for row in session.run(_ONWARDS, **who, **at(start), limit=_PAGE + 1)]:
            page = rows[:_PAGE]
            fixes = [(row.time_s, row.candidates, row.ok, row.lasting_bias) for row in earlier + page]
            epochs, candidates = join_fixes(fixes)
            made, beliefs = passes.follow(self._model, past, epochs, candidates, len(earlier))
            changes = []
            settled = END if len(rows) <= _PAGE else None
            for i, row in enumerate(page):
                since_new += 1
                if not row.state:
                    since_new = 0
                    _log_fault(who["name"], row, epochs["fault"][: len(earlier) + i + 1])
                components = beliefs[i][: max(np.count_nonzero(beliefs[i]["weight"]), 1)]
                if not _is_unchanged(row, made[i], components):
                    packed = {"state": made[i].tobytes(), "belief": components.tobytes()}
                    follows = int(len(earlier) + i > 0)
                    changes.append({**who, "number": row.epoch, "event": event, "follows": follows, **packed})
                elif since_new >= LOOK_BACK:  # until then, the new fix still bears on the times and the bias
                    settled = row.run, row.epoch
                    break
            session.run_each(_CHANGE, changes)
            if settled:
                return settled
            earlier = page[-LOOK_BACK:]
            past = passes.Past(made[-1:], beliefs[-1])
            start = rows[-1].run, rows[-1].epoch
        return END


def _log_fault(user: object, row: _Row, faults: IntArray) -> None:
    """`faults` ends with the row's own. One that lasts is logged only as it begins."""
    fault = Fault(faults[-1])
    if fault != Fault.NONE and fault not in faults[-LOOK_BACK:-1]:
        level = logging.WARNING if fault >= Fault.STEP_BACK else logging.INFO
        log.log(level, "In a track, %s", REASONS[fault], extra={"user": user, "epoch": row.epoch, "time_s": row.time_s})


def _is_unchanged(row: _Row, state: Records, new: Records) -> bool:
    """Whether a row has this finding, and this belief to ten nanometres, with all covariances to a millionth."""
    old = np.frombuffer(row.belief, COMPONENT)
    if len(new) != len(old):
        return False
    stored = np.frombuffer(row.state, STATE)[0]
    if stored["finding"] != state["finding"]:
        return False
    if np.abs(state["covariance"] - stored["covariance"]).max() > 1e-6 * np.abs(stored["covariance"]).max():
        return False
    plain = [name for name in COMPONENT.names or () if name != "covariance"]
    sizes = np.abs(old["covariance"]).max(axis=(1, 2), keepdims=True)
    return all(np.abs(new[name] - old[name]).max() < 1e-8 for name in plain) and bool(
        (np.abs(new["covariance"] - old["covariance"]) <= 1e-6 * sizes).all()
    )
