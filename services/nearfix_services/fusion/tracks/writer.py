"""Brings a track up to date with new fixes.

A track is the filter run over the latest fix of each epoch, in the order of time, whatever order they came in. Each row
keeps the filter's belief, so a late or revised fix reruns it from there, until a belief comes out as it was.
"""

import time
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from nearfix.fusion.results import Fix
from nearfix.tracking import passes
from nearfix.tracking.packing import pack_fixes
from nearfix.tracking.records import CANDIDATE, COMPONENT, EPOCH, Model, Records
from nearfix_services.common.database import Database
from nearfix_services.common.session import Row, Session
from nearfix_services.fusion.tracks.tables import END, OF_USER, START, TIME_OF_EPOCH, VERSION, Place, states, walk

_PAGE = 64
_BEFORE = walk(states.c.belief, backwards=True)
_ONWARDS = walk(states.c.ok, states.c.candidates, states.c.belief, inclusive=True)
_OLDEST, _NEWEST = walk(states.c.follows), walk(states.c.received_at, backwards=True)
_CHANGE = states.update().where(OF_USER, states.c.epoch == sa.bindparam("number"))
_FORGET = states.delete().where(states.c.user == sa.bindparam("name"))


class TimedFix(NamedTuple):
    event: int
    user: str
    epoch: int
    time: float
    """Of the snapshots, in seconds."""
    received_at: float
    """When a station accepted the last of them, in Unix time."""
    fix: Fix


def unpack_belief(when: float, packed: bytes) -> passes.Belief:
    components, stored = passes.Belief.empty().components, np.frombuffer(packed, COMPONENT)
    components[: len(stored)] = stored
    return passes.Belief(components, when)


class Writer:
    def __init__(self, database: Database, model: Model) -> None:
        self._model = model
        insert = database.insert(states)
        changes = {column.name: insert.excluded[column.name] for column in states.c if not column.primary_key}
        self._put = insert.on_conflict_do_update(index_elements=["user", "epoch"], set_=changes)

    def enter(self, session: Session, user: str, fixes: list[TimedFix]) -> None:
        """Store one user's fixes, and make each state that they change."""
        who, event = {"name": user, "d": self._model.dimensions}, max(fix.event for fix in fixes)
        if self._counts_again(session, who, min(fixes, key=lambda fix: fix.time)):
            session.run(_FORGET, name=user)
        left = session.run_each(TIME_OF_EPOCH, [who | {"number": fix.epoch} for fix in fixes])
        epochs, candidates = pack_fixes(self._model, [fix.fix for fix in fixes])
        shared = {"user": user, "version": VERSION, "dimensions": who["d"], "fused_at": time.time(), "event": event}
        blank = {"follows": 0, "state": b"", "belief": b""}
        rows = [
            {"epoch": fix.epoch, "time_s": fix.time, "received_at": fix.received_at, "ok": ok, **shared, **blank}
            | {"candidates": candidates[first : first + count].tobytes()}
            for fix, (_, first, count, ok) in zip(fixes, epochs.tolist(), strict=True)
        ]
        session.run_each(self._put, rows)
        stale: list[Place] = sorted({*left, *((fix.time, fix.epoch) for fix in fixes)})
        while stale:
            settled = self._rerun(session, who, stale[0], event)
            stale = [place for place in stale if place > settled]

    def _counts_again(self, session: Session, who: dict[str, object], fix: TimedFix) -> bool:
        """Whether a fresh snapshot lies in the part of the track that has expired: its radio's time has restarted."""
        oldest = session.run(_OLDEST, **who, time=START[0], number=0, limit=1)
        if not oldest or fix.time >= oldest[0][0] or not oldest[0][2]:
            return False
        newest = session.run(_NEWEST, **who, time=END[0], number=0, limit=1)
        return bool(newest) and fix.received_at > newest[0][2]

    def _rerun(self, session: Session, who: dict[str, object], start: Place, event: int) -> Place:
        """Run the filter from a place on, and return the place at which it agreed with what was stored."""
        before = session.run(_BEFORE, **who, time=start[0], number=start[1], limit=1)
        belief, follows = unpack_belief(before[0][0], before[0][2]) if before else passes.Belief.empty(), bool(before)
        while True:
            rows = session.run(_ONWARDS, **who, time=start[0], number=start[1], limit=_PAGE + 1)
            if not rows:
                return END
            page, changes, settled = rows[:_PAGE], [], END if len(rows) <= _PAGE else None
            made, after = passes.follow(self._model, belief, *_unpack_fixes(page))
            for i, (when, epoch, _, _, stored) in enumerate(page):
                components = after[i][: max(np.count_nonzero(after[i]["weight"]), 1)]
                if _agree(components, np.frombuffer(stored, COMPONENT)):
                    settled = when, epoch
                    break
                packed = {"state": made[i].tobytes(), "belief": components.tobytes()}
                changes.append({**who, "number": epoch, "event": event, "follows": int(follows), **packed})
                follows = True
            session.run_each(_CHANGE, changes)
            if settled:
                return settled
            belief, start = passes.Belief(after[-1], page[-1][0]), rows[-1][:2]


def _unpack_fixes(rows: list[Row]) -> tuple[Records, Records]:
    times, _, ok, packed, _ = zip(*rows, strict=True)
    epochs, counts = np.zeros(len(rows), EPOCH), [len(part) // CANDIDATE.itemsize for part in packed]
    epochs["time"], epochs["ok"], epochs["count"], epochs["first"] = times, ok, counts, np.cumsum(counts) - counts
    return epochs, np.frombuffer(bytearray().join([*packed, bytes(CANDIDATE.itemsize)]), CANDIDATE)


def _agree(new: Records, old: Records) -> bool:
    """Whether two beliefs are the same to ten nanometres, and their covariances to a millionth."""
    if len(new) != len(old):
        return False
    plain = [name for name in COMPONENT.names or () if name != "covariance"]
    sizes = np.abs(old["covariance"]).max(axis=(1, 2), keepdims=True)
    return all(np.abs(new[name] - old[name]).max() < 1e-8 for name in plain) and bool(
        (np.abs(new["covariance"] - old["covariance"]) <= 1e-6 * sizes).all()
    )
