"""Stores the stations' reports, and sets the time at which each epoch is due to be fused."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.messages.fields import Receipt
from nearfix.messages.reports import StationReport
from nearfix_services.common.agreement import fingerprint
from nearfix_services.common.database import Database, SqliteDatabase
from nearfix_services.common.errors import ApiError
from nearfix_services.common.group_commit import Outcome
from nearfix_services.common.keys import Key, in_range, in_span, ranges, spans
from nearfix_services.common.session import Row, Session
from nearfix_services.fusion.runs import CURRENT_REPORTS, OnWithdrawal, reconcile
from nearfix_services.fusion.tables import epochs, priors, reports, sites

_COUNT_DUE = sa.select(sa.func.count()).where(epochs.c.due_at >= 0)
_COUNT_PRIORS = sa.select(priors.c.station, sa.func.sum(priors.c["count"])).group_by(priors.c.station)
_STATES = sa.select(
    *epochs.c["user", "epoch", "id", "run_since"],
    sa.exists().where(reports.c.epoch_id == epochs.c.id, reports.c.station == sa.bindparam("station")),
).where(in_span(epochs))
_ADD_REPORT = reports.insert().values(body=sa.literal_column("''"))
_OF_REPORT = "epoch_id", "station", "stale", "received_at", "site", "packed"
_RECOUNT_SECONDS = 0.5


def _counting(count: sa.ColumnElement[int]) -> sa.Update:
    """Sets the count of reports in a range of epochs, and brings forward the time that they are due."""
    now, deadline = sa.bindparam("now", type_=sa.Double), sa.bindparam("deadline", type_=sa.Double)
    latest = sa.case((count >= sa.bindparam("stations", type_=sa.Integer), now), else_=deadline)
    due_at = sa.case((epochs.c.due_at < latest, epochs.c.due_at), else_=latest)
    return epochs.update().where(in_range(epochs.c.id)).values(reports=count, due_at=due_at).returning(epochs.c.due_at)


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
        max_queue: int,
        on_due: Callable[[float], None],
        on_withdrawal: OnWithdrawal,
    ) -> None:
        self._database, self._stations, self._deadline, self._on_due = database, stations, deadline, on_due
        self._max_queue, self._on_withdrawal = max_queue, on_withdrawal
        self._depths, self._counted_at = Depths(0, {}), -math.inf
        # The update changes nothing, but it locks a row that exists. In SQLite the transaction already holds them all.
        self._shared, zero = not isinstance(database, SqliteDatabase), sa.literal_column("0", sa.Integer)
        insert, unchanged = database.insert(epochs).values(reports=zero, revision=zero), {"reports": epochs.c.reports}
        self._lock_epochs = (
            insert.on_conflict_do_update(index_elements=["user", "epoch"], set_=unchanged)
            if self._shared
            else insert.on_conflict_do_nothing()
        )
        self._add_site = database.insert(sites).on_conflict_do_nothing()

    def accept(self, deliveries: list[Delivery]) -> list[Outcome]:
        """Store the deliveries in one transaction, which the caller must sync."""
        with self._database.write(durable=False) as session:
            self._database.require_space(session)
            if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
                self._depths, self._counted_at = count_queues(session), time.monotonic()
            refusals = [self._refusal(delivery.station) for delivery in deliveries]
            admitted = [delivery for delivery, refusal in zip(deliveries, refusals, strict=True) if refusal is None]
            duplicates, due_at = self._store(session, admitted)
        self._on_due(max(due_at - time.time(), 0))
        receipts = (Receipt(accepted=len(d.reports), duplicates=n) for d, n in zip(admitted, duplicates, strict=True))
        return [refusal or next(receipts) for refusal in refusals]

    def _refusal(self, station: str) -> ApiError | None:
        """A refused station keeps its reports, and in time refuses its own senders: nothing is dropped."""
        if self._depths.epochs >= self._max_queue:
            return ApiError(429, f"{self._depths.epochs} epochs wait to be fused. Send this later.", station=station)
        if (waiting := self._depths.priors.get(station, 0)) >= self._max_queue:
            message = f"{waiting} priors wait for {station}. Check that fusion can reach it at its url."
            return ApiError(429, message, station=station)
        return None

    def _store(self, session: Session, deliveries: list[Delivery]) -> tuple[list[int], float]:
        """How many reports of each delivery were repeats, and the earliest time that an epoch is due for the rest."""
        prints = {d.site: fingerprint(d.site) for d in deliveries if d.site is not None}
        # Replicas lock in one order, so they cannot deadlock.
        session.run_rows(self._add_site, ("fingerprint", "description"), sorted((p, s) for s, p in prints.items()))
        if self._shared:
            keys = {report[:2] for delivery in deliveries for report, _ in delivery.reports}
            session.run_rows(self._lock_epochs, ("user", "epoch"), sorted(keys))
        earliest, again = math.inf, list[tuple[int, StationReport, Row]]()
        for index, (station, batch, description) in enumerate(deliveries):
            site, new = None if description is None else prints[description], {}
            states = self._states(session, station, {report[:2] for report, _ in batch})
            for report, packed in batch:
                row, run_since, known = states[report[:2]]
                stale = run_since is not None and report.received_at < run_since
                values = row, station, stale, report.received_at, site, packed
                if known or row in new:
                    again.append((index, report, values))
                else:
                    new[row] = values
            session.run_rows(_ADD_REPORT, _OF_REPORT, list(new.values()))
            current = [row for row, _, stale, *_ in new.values() if not stale]
            earliest = min(earliest, self._schedule(session, _COUNT_ONE_MORE, current))
        duplicates = [0] * len(deliveries)
        for index, report, (row, station, _, received_at, site, packed) in again:
            columns = {"received_at": received_at, "site": site, "packed": packed}
            if reconcile(session, row, station, report, columns, self._deadline, self._on_withdrawal):
                earliest = min(earliest, self._schedule(session, _COUNT_ANEW, [row]))
            else:
                duplicates[index] += 1
        return duplicates, earliest

    def _states(self, session: Session, station: str, keys: set[Key]) -> dict[Key, Row]:
        """Of each epoch, its row, the start of its run and whether it has the station's report. Adds missing rows."""
        wanted = [span | {"station": station} for span in spans(keys)]
        if len(found := session.run_each(_STATES, wanted)) < len(keys):
            session.run_rows(self._lock_epochs, ("user", "epoch"), sorted(keys))
            found = session.run_each(_STATES, wanted)
        return {state[:2]: state[2:] for state in found}

    def _schedule(self, session: Session, counting: sa.Update, rows: list[int]) -> float:
        """Count the reports of these epochs, and return the earliest time that one is due."""
        now = time.time()
        values = {"stations": self._stations, "now": now, "deadline": now + self._deadline}
        due = session.run_each(counting, [bounds | values for bounds in ranges(rows)])
        return min([due_at for (due_at,) in due], default=math.inf)
