"""What a second report of one station for one user and epoch means.

Of the same snapshot, it is a repeat, or a fresh estimate by a station that has lost its data. Of another snapshot,
it shows that the radios count epochs anew. The user's fixes from that epoch on are then withdrawn, and their
reports marked as stale, until reports of the new run replace them.
"""

import logging
import time
from collections.abc import Callable

import sqlalchemy as sa

from nearfix.messages.reports import StationReport
from nearfix_services.common.session import Session
from nearfix_services.fusion.stored import stored_report
from nearfix_services.fusion.tables import epochs, reports, users

log = logging.getLogger(__name__)

TOGETHER_SECONDS = 1.0
"""Snapshots that stations accepted within this time of each other are of one run."""

_ROW, _SINCE = sa.bindparam("row", type_=sa.BigInteger), sa.bindparam("since", type_=sa.Double)
_IS_REPORT = (reports.c.epoch_id == _ROW) & (reports.c.station == sa.bindparam("name"))
_STORED = sa.select(reports.c.packed, reports.c.body, reports.c.stale).where(_IS_REPORT)
_REPLACE = reports.update().where(_IS_REPORT).values(body="", stale=False)
_IS_USER = users.c.user == sa.bindparam("name")
# The start of the user's present run, if this epoch was last fused before it.
_RUN_UNDER_WAY = sa.select(users.c.restarted_at).where(
    _IS_USER, users.c.restarted_at > sa.select(epochs.c.fused_at).where(epochs.c.id == _ROW).scalar_subquery()
)
_NOTE_RESTART = users.update().where(_IS_USER)
_CLOCKS_AHEAD = sa.select(reports.c.station).where(
    reports.c.epoch_id == _ROW, reports.c.received_at > sa.bindparam("latest")
)
_BEFORE = sa.cast(sa.bindparam("before"), sa.Double)
_IS_AFFECTED = (
    (epochs.c.user == sa.bindparam("name"))
    & (epochs.c.epoch >= sa.bindparam("first"))
    & (_BEFORE.is_(None) | (epochs.c.fused_at < _BEFORE) & ~epochs.c.withdrawn | (epochs.c.id == _ROW))
)
_MARK = reports.update().where(reports.c.epoch_id.in_(sa.select(epochs.c.id).where(_IS_AFFECTED))).values(stale=True)
_MARK_EARLIER = _MARK.where(reports.c.received_at < _SINCE)
_MARK_STATION = _MARK.where(reports.c.station == sa.bindparam("ahead"), reports.c.received_at > sa.bindparam("latest"))
_OF_EPOCH = reports.c.epoch_id == epochs.c.id
CURRENT_REPORTS = sa.select(sa.func.count()).where(_OF_EPOCH, ~reports.c.stale).scalar_subquery()
_NOW = sa.bindparam("now", type_=sa.Double)
_WITHDRAW = (
    epochs.update()
    .where(_IS_AFFECTED, sa.exists().where(_OF_EPOCH, reports.c.stale))
    .values(
        withdrawn=True,
        run_since=_SINCE,
        reports=CURRENT_REPORTS,
        due_at=sa.case((CURRENT_REPORTS > 0, sa.bindparam("due", type_=sa.Double))),
        fused_at=sa.func.coalesce(epochs.c.fused_at, _NOW),  # or retention would never take it
    )
    .returning(epochs.c.epoch)
)

OnWithdrawal = Callable[[Session, str, int, int], None]
"""Is told the user, and the first and last epoch that were withdrawn."""


def is_repeat(report: StationReport, earlier: StationReport) -> bool:
    """Whether the station has only sent its earlier report again."""
    comparable = bool(earlier.digest and report.digest)
    return earlier.received_at == report.received_at and (not comparable or _same_snapshot(report, earlier))


def _same_snapshot(report: StationReport, earlier: StationReport) -> bool:
    return earlier.digest == report.digest if earlier.digest and report.digest else earlier.records == report.records


def reconcile(
    session: Session,
    row: int,
    station: str,
    report: StationReport,
    columns: dict[str, object],
    deadline: float,
    on_withdrawal: OnWithdrawal,
) -> bool:
    """Store the report, by its `columns`, in place of the station's last for this locked epoch; False for a repeat."""
    ((packed, body, stale),) = session.run(_STORED, row=row, name=station)
    earlier = stored_report(report.user, report.epoch, packed, body)
    if is_repeat(report, earlier):
        return False
    # A damaged report has no time, and says nothing of runs.
    if not _same_snapshot(report, earlier) and not stale and earlier.received_at:
        _restart(session, row, report, abs(report.received_at - earlier.received_at), deadline, on_withdrawal)
    session.run(_REPLACE, row=row, name=station, **columns)
    return True


def _restart(
    session: Session, row: int, report: StationReport, gap: float, deadline: float, on_withdrawal: OnWithdrawal
) -> None:
    """The stations' clocks only spare reports of the new run that came first. A wrong clock spares too few."""
    user, now, margin = report.user, time.time(), min(TOGETHER_SECONDS, gap / 2)
    since, latest = report.received_at - margin, report.received_at + margin
    # Epochs of a new run may come out of order. A straggler must not withdraw what that run has made since.
    before = session.value(_RUN_UNDER_WAY, name=user, row=row)
    affected = {"name": user, "first": report.epoch, "before": before, "row": row}
    session.run(_MARK_EARLIER, since=since, **affected)
    for (station,) in session.run(_CLOCKS_AHEAD, row=row, latest=latest):
        session.run(_MARK_STATION, ahead=station, latest=latest, **affected)
    withdrawn = [epoch for (epoch,) in session.run(_WITHDRAW, since=since, due=now + deadline, now=now, **affected)]
    if before is None:
        # It locks the stream's row, which the fuser also does before the user's.
        on_withdrawal(session, user, report.epoch, max(withdrawn, default=report.epoch))
        session.run(_NOTE_RESTART, name=user, epoch=report.epoch, restarted_at=now)
        log.info("Epochs are counted anew", extra={"user": user, "epoch": report.epoch, "withdrawn": len(withdrawn)})
    else:
        for epoch in withdrawn:
            on_withdrawal(session, user, epoch, epoch)
