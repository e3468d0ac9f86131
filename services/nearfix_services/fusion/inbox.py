"""Stores the stations' reports, and sets the time at which each epoch is due to be fused."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.messages.fields import Receipt
from nearfix.messages.reports import StationReport
from nearfix.recordings.matching import is_numbered_by_time
from nearfix_services.common.agreement import fingerprint
from nearfix_services.common.database import Database
from nearfix_services.common.errors import ApiError
from nearfix_services.common.group_commit import Outcome
from nearfix_services.common.keys import Key
from nearfix_services.common.session import Session
from nearfix_services.common.settings import QueueLimit
from nearfix_services.fusion.matching import Matcher, Matches, Stamp, close_empty
from nearfix_services.fusion.runs import CURRENT_REPORTS, OnWithdrawal, is_repeat, reconcile
from nearfix_services.fusion.stored import stored_report
from nearfix_services.fusion.tables import epochs, priors, reports, sites

_COUNT_DUE = sa.select(sa.func.count()).where(epochs.c.due_at >= 0)
_COUNT_PRIORS = sa.select(priors.c.station, sa.func.sum(priors.c["count"])).group_by(priors.c.station)
_ROWS = sa.bindparam("rows", type_=sa.BigInteger)
_STORED = sa.select(*reports.c["epoch_id", "packed", "body"]).where(
    reports.c.epoch_id.in_(_ROWS), reports.c.station == sa.bindparam("name")
)
_ADD_REPORT = reports.insert().values(body=sa.literal_column("''"))
_RECOUNT_SECONDS = 0.5


def _counting(count: sa.ColumnElement[int]) -> sa.Update:
    """Sets the count of reports in some epochs, and brings forward the time that they are due."""
    now, deadline = sa.bindparam("now", type_=sa.Double), sa.bindparam("deadline", type_=sa.Double)
    latest = sa.case((count >= sa.bindparam("stations", type_=sa.Integer), now), else_=deadline)
    due_at = sa.case((epochs.c.due_at < latest, epochs.c.due_at), else_=latest)
    return epochs.update().where(epochs.c.id.in_(_ROWS)).values(reports=count, due_at=due_at).returning(epochs.c.due_at)


_COUNT_ONE_MORE, _COUNT_ANEW = _counting(epochs.c.reports + 1), _counting(CURRENT_REPORTS)


class Delivery(NamedTuple):
    station: str
    reports: list[tuple[StationReport, bytes]]
    """Each with its packed form."""
    site: bytes | None
    """The description of the site that they were made with; None in version 1."""


class Depths(NamedTuple):
    """The lengths of fusion's queues."""

    epochs: int
    priors: dict[str, int]


def count_queues(session: Session) -> Depths:
    return Depths(session.value(_COUNT_DUE), dict(session.run(_COUNT_PRIORS)))


class Inbox:
    """An epoch is due at once when every station has reported, and otherwise a deadline after the first report
    that its last revision lacks. `on_due` is told the seconds until then.
    """

    def __init__(
        self,
        database: Database,
        stations: int,
        deadline: float,
        limit: QueueLimit,
        on_due: Callable[[float], None],
        on_withdrawal: OnWithdrawal,
        match_within: float | None = None,
    ) -> None:
        self._matcher = None if match_within is None else Matcher(database, match_within)
        self._database, self._stations, self._deadline, self._on_due = database, stations, deadline, on_due
        self._limit, self._on_withdrawal = limit, on_withdrawal
        self._waiting, self._counted_at = 0, -math.inf
        # Adds the rows that are missing. The update changes nothing, but it locks and returns a row that exists.
        zero = sa.literal_column("0", sa.Integer)
        self._lock_epochs = (
            database.insert(epochs)
            .values(reports=zero, revision=zero)
            .on_conflict_do_update(index_elements=["user", "epoch"], set_={"revision": epochs.c.revision})
            .returning(*epochs.c["user", "epoch", "id", "run_since"])
        )
        self._add_site = database.insert(sites).on_conflict_do_nothing()

    def accept(self, deliveries: list[Delivery]) -> list[Outcome]:
        """Store the deliveries in one transaction, which the caller must sync."""
        with self._database.write(durable=False) as session:
            self._database.require_space(session)
            if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
                self._waiting, self._counted_at = session.value(_COUNT_DUE), time.monotonic()
            refusals = [self._refusal(delivery) for delivery in deliveries]
            admitted = [delivery for delivery, refusal in zip(deliveries, refusals, strict=True) if refusal is None]
            duplicates, due_at = self._store(session, admitted)
        self._on_due(max(due_at - time.time(), 0))
        receipts = (Receipt(accepted=len(d.reports), duplicates=n) for d, n in zip(admitted, duplicates, strict=True))
        return [refusal or next(receipts) for refusal in refusals]

    def _refusal(self, delivery: Delivery) -> ApiError | None:
        """A refused station keeps its reports, and in time refuses its own senders: nothing is dropped."""
        # The queue's size is estimated from this delivery's reports, since adding it up would mean reading it all.
        report_bytes = sum(len(packed) for _, packed in delivery.reports) / max(len(delivery.reports), 1)
        if self._waiting >= self._limit.items or self._waiting * self._stations * report_bytes >= self._limit.size:
            return ApiError(429, f"{self._waiting} epochs wait to be fused. Send this later.", station=delivery.station)
        return None

    def _store(self, session: Session, deliveries: list[Delivery]) -> tuple[list[int], float]:
        """How many reports of each delivery were repeats, and the earliest time that an epoch is due for the rest."""
        prints = {d.site: fingerprint(d.site) for d in deliveries if d.site is not None}
        # Replicas lock in one order, so they cannot deadlock.
        described = sorted((key, description) for description, key in prints.items())
        session.run_each(self._add_site, [{"fingerprint": key, "description": text} for key, text in described])
        matches = self._match(session, deliveries)
        placed = [_placed(delivery, matches) for delivery in deliveries]
        locked = self._lock(session, {report[:2] for batch in placed for report, _, _ in batch})
        earliest, duplicates = self._schedule(session, _COUNT_ANEW, matches.changed), [0] * len(deliveries)
        differing: list[tuple[int, int, StationReport, dict[str, object]]] = []
        contested: set[tuple[int, str]] = set()
        for index, ((station, _, description), batch) in enumerate(zip(deliveries, placed, strict=True)):
            site = None if description is None else prints[description]
            found = session.run(_STORED, name=station, rows=[locked[report[:2]][0] for report, _, _ in batch])
            stored = {row: (packed, body) for row, packed, body in found}
            new, current = [], []
            for report, packed, stamp in batch:
                row, run_since = locked[report[:2]]
                columns: dict[str, object] = {"received_at": report.received_at, "site": site, "packed": packed}
                columns["stamp"] = stamp
                if row not in stored:
                    stale = run_since is not None and report.received_at < run_since
                    new.append({"epoch_id": row, "station": station, "stale": stale, **columns})
                    stored[row] = packed, ""
                    if not stale:
                        current.append(row)
                elif (row, station) not in contested and is_repeat(report, stored_report(*report[:2], *stored[row])):
                    duplicates[index] += 1
                else:
                    contested.add((row, station))
                    differing.append((index, row, report, columns))
            session.run_each(_ADD_REPORT, new)
            earliest = min(earliest, self._schedule(session, _COUNT_ONE_MORE, current))
        # These come last, since a new run must find all of its reports stored.
        for index, row, report, columns in differing:
            if reconcile(session, row, deliveries[index].station, report, columns, self._deadline, self._on_withdrawal):
                earliest = min(earliest, self._schedule(session, _COUNT_ANEW, [row]))
            else:
                duplicates[index] += 1
        for user, epoch in close_empty(session, matches.changed):
            self._on_withdrawal(session, user, epoch, epoch)
        return duplicates, earliest

    def _match(self, session: Session, deliveries: list[Delivery]) -> Matches:
        if self._matcher is None:
            return Matches({}, [])
        timed = (
            (report.user, Stamp(report.epoch, delivery.station))
            for delivery in deliveries
            for report, _ in delivery.reports
            if is_numbered_by_time(report.epoch, report.time_s)
        )
        return self._matcher.match(session, timed)

    def _lock(self, session: Session, keys: set[Key]) -> dict[Key, tuple[int, float | None]]:
        """Lock these epochs, and return the row of each and the start of its run."""
        locked = session.run_each(self._lock_epochs, [{"user": user, "epoch": epoch} for user, epoch in sorted(keys)])
        return {(user, epoch): (row, run_since) for user, epoch, row, run_since in locked}

    def _schedule(self, session: Session, counting: sa.Update, rows: list[int]) -> float:
        """Count the reports of these epochs, and return the earliest time that one is due."""
        if not rows:
            return math.inf
        now = time.time()
        due = session.run(counting, rows=rows, stations=self._stations, now=now, deadline=now + self._deadline)
        return min(float(due_at) for (due_at,) in due)


def _placed(delivery: Delivery, matches: Matches) -> list[tuple[StationReport, bytes, int | None]]:
    """Each report under fusion's epoch, its packed form with its station's, and its stamp if it was matched by time."""
    placed: list[tuple[StationReport, bytes, int | None]] = []
    for report, packed in delivery.reports:
        epoch = matches.epochs.get((report.user, Stamp(report.epoch, delivery.station))) if matches.epochs else None
        placed.append((report, packed, None) if epoch is None else (report._replace(epoch=epoch), packed, report.epoch))
    return placed
