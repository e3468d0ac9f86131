"""Fuses the epochs that are due. Replicas share the work by skipping the rows that another has locked."""

import functools
import gc
import logging
import time
from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import sqlalchemy as sa
from prometheus_client import Counter, Histogram

from nearfix.messages.soundness import are_sound
from nearfix.messages.version1 import prior_as_json
from nearfix.site.model import Site
from nearfix.types import Algorithm
from nearfix_services.common.database import Database
from nearfix_services.common.metrics import SECONDS
from nearfix_services.common.session import Row, Session
from nearfix_services.common.worker import Worker
from nearfix_services.fusion.archive import Event
from nearfix_services.fusion.feed import Feed
from nearfix_services.fusion.notices import announce
from nearfix_services.fusion.sites import SiteCheck
from nearfix_services.fusion.solver import Received, Solution, Solver
from nearfix_services.fusion.stored import stored_report
from nearfix_services.fusion.tables import epochs, fixes, priors, reports, stream, users
from nearfix_services.fusion.tracks import TimedFix, Tracks
from nearfix_services.fusion.turns import Turns

log = logging.getLogger(__name__)

FIXES = Counter("nearfix_fixes_total", "Revisions of fixes made", ["status"])
VERDICTS = Counter("nearfix_verdicts_total", "What became of each station in those fixes", ["station", "state"])
LATENCY = Histogram("nearfix_fix_latency_seconds", "From the last snapshot's acceptance to its fix", buckets=SECONDS)
_fixes, _verdicts = functools.cache(FIXES.labels), functools.cache(VERDICTS.labels)

_BATCH_REPORTS = 256
_BATCH_SECONDS = 0.04
"""Reports wait for the locks that a batch holds, so it is cut short after this long."""
_POLL_SECONDS = 0.5
"""How soon a replica notices the work that a dead one left."""

_NEXT_DUE = sa.select(sa.func.min(epochs.c.due_at)).where(epochs.c.due_at > sa.bindparam("now"))
_REPORTS = sa.select(*reports.c["epoch_id", "station", "site", "packed", "body"]).where(
    reports.c.epoch_id.in_(sa.bindparam("rows")), ~reports.c.stale
)
_SETTLE = (
    epochs.update()
    .where(epochs.c.id == sa.bindparam("row"))
    .values(revision=epochs.c.revision + 1, due_at=sa.null(), withdrawn=sa.false())
)
_USED = sa.bindparam("used", type_=sa.BigInteger)
_LAST_USED = sa.case((stream.c.last_event < _USED, _USED), else_=stream.c.last_event)
_TAKE_EVENTS = stream.update().values(last_event=_LAST_USED + sa.bindparam("count")).returning(stream.c.last_event)
_ADD_FIX, _ADD_PRIOR = fixes.insert(), priors.insert()


class Fused(NamedTuple):
    row: int
    user: str
    epoch: int
    revision: int
    received: dict[str, Received]
    solution: Solution


class Fuser:
    """A revision, its event and its priors are one transaction: after a crash there are all of them or none."""

    def __init__(
        self,
        database: Database,
        site: Site,
        algorithm: Algorithm,
        feed: Feed,
        tracks: Tracks,
        replica: str,
        on_fixes: Callable[[set[str]], None],
    ) -> None:
        """`on_fixes` is called after each commit, with the stations that have new priors."""
        self.worker = Worker("fusion", self.step)
        self.warm = False
        self.sites, self.solver = SiteCheck(site), Solver(site, algorithm)
        self._database, self._feed, self._replica, self._on_fixes = database, feed, replica, on_fixes
        self._tracks, self._tracking, self._has_period = tracks, False, site.epoch_period is not None
        self._turns = Turns(max(_BATCH_REPORTS // len(site.stations), 8))
        insert = database.insert(users)
        highest = sa.case((insert.excluded.epoch > users.c.epoch, insert.excluded.epoch), else_=users.c.epoch)
        changes = {"epoch": highest, "updated_at": insert.excluded.updated_at}
        self._note_user = insert.on_conflict_do_update(index_elements=["user"], set_=changes)

    def step(self) -> float:
        if not self.warm:
            self.solver.warm_up()
            are_sound(b"")
            if self._has_period:
                self._start_tracking()
            gc.freeze()  # or each full collection pauses to walk all that the libraries have loaded
            self.warm = True
            log.info("Ready")
        now = time.time()
        with self._database.write() as session:
            due = self._turns.take(session, now)
            solved = self._solve(session, due) if due else []
            premature = not self._tracking and any(fused.solution.time_s is not None for fused in solved)
            events = self._save(session, solved) if solved and not premature else []
            next_due: float | None = session.value(_NEXT_DUE, now=now)
            if events:
                self._feed.expect(events)
        if premature:
            self._start_tracking()
            return 0
        if solved:
            self._feed.offer(events)
            self._on_fixes({name for fused in solved for name in fused.solution.priors})
            _record(solved)
        if len(solved) < len(due) or self._turns.may_have_more:
            return 0
        return _POLL_SECONDS if next_due is None else min(max(next_due - time.time(), 0), _POLL_SECONDS)

    def _start_tracking(self) -> None:
        """Only once a fix has a time, and never while a transaction holds its locks: it may have to compile."""
        self._tracks.warm_up()
        self._tracking = True

    def _solve(self, session: Session, due: list[Row]) -> list[Fused]:
        keys = {row: (user, epoch) for row, user, epoch, _ in due}
        received: dict[int, dict[str, Received]] = defaultdict(dict)
        for row, station, site, packed, body in session.run(_REPORTS, rows=list(keys)):
            if station in self.sites.fingerprints:
                differences = self.sites.differences(session, station, site)
                received[row][station] = Received(stored_report(*keys[row], packed, body), site is None, differences)
        solved, stop = [], time.monotonic() + _BATCH_SECONDS
        for row, user, epoch, revision in due:
            solution = self.solver.solve(user, epoch, revision + 1, received[row])
            solved.append(Fused(row, user, epoch, revision + 1, received[row], solution))
            if time.monotonic() > stop:
                break
        return solved

    def _save(self, session: Session, solved: list[Fused]) -> list[Event]:
        first = session.value(_TAKE_EVENTS, used=self._feed.highest, count=len(solved)) - len(solved) + 1
        now = time.time()  # under the counter's lock, so that times rise with the ids
        events, fix_rows, settled, timed, highest = [], [], [], [], dict[str, int]()
        for event, (row, user, epoch, revision, _, solution) in enumerate(solved, first):
            events.append(Event(event, user, epoch, now, solution.body, solution.measurements))
            content = {"body": solution.body, "measurements": solution.measurements, "wall_hits": solution.wall_hits}
            fix_rows.append({"event": event, "epoch_id": row, "revision": revision, "made_at": now, **content})
            time_s = (solution.received_at or now) if solution.time_s is None else solution.time_s
            settled.append({"row": row, "fused_at": now, "time_s": time_s})
            highest[user] = max(highest.get(user, epoch), epoch)
            if solution.time_s is not None:
                timed.append(TimedFix(event, user, epoch, solution.time_s, solution.received_at, solution.fix))
        session.run_each(_SETTLE, settled)
        session.run_each(_ADD_FIX, fix_rows)
        session.run_each(
            _ADD_PRIOR, [row | {"replica": self._replica, "created_at": now} for row in _prior_rows(solved, first)]
        )
        session.run_each(self._note_user, [{"user": u, "epoch": e, "updated_at": now} for u, e in highest.items()])
        self._tracks.enter(session, timed)
        announce(session)
        return events


def _prior_rows(solved: list[Fused], first: int) -> list[dict[str, object]]:
    """A station is answered in the version that it spoke."""
    rows: list[dict[str, object]] = []
    packed: dict[str, list[tuple[int, bytes]]] = defaultdict(list)
    for event, fused in enumerate(solved, first):
        for name, prior in fused.solution.priors.items():
            if fused.received[name].is_version_1:
                rows.append({"station": name, "event": event, "body": prior_as_json(prior), "count": 1, "packed": None})
            else:
                packed[name].append((event, prior.pack()))
    for name, own in packed.items():
        joined = b"".join([data for _, data in own])
        rows.append({"station": name, "event": own[0][0], "body": "", "count": len(own), "packed": joined})
    return rows


def _record(solved: list[Fused]) -> None:
    made = [fused.solution.fix for fused in solved]
    for status, count in Tally(fix.status for fix in made).items():
        _fixes(status).inc(count)
    for labels, count in Tally([(verdict.id, verdict.state) for fix in made for verdict in fix.stations]).items():
        _verdicts(*labels).inc(count)
    for fused in solved:
        LATENCY.observe(fused.solution.latency)
    if log.isEnabledFor(logging.DEBUG):
        for (_, user, epoch, revision, *_), fix in zip(solved, made, strict=True):
            log.debug("Fused", extra={"user": user, "epoch": epoch, "revision": revision, "status": fix.status})
