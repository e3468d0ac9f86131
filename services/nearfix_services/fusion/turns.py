"""Which of the epochs that are due fusion takes up next, so that one user's backlog delays no other."""

import time
from collections import Counter

import sqlalchemy as sa

from nearfix_services.common.session import Row, Session
from nearfix_services.fusion.tables import epochs

_SURVEY_SHARE = 0.1
"""Going through a backlog takes time in proportion to its length, and may take this share of fusion's."""

_IS_DUE = epochs.c.due_at <= sa.bindparam("now")
_BACKLOG = sa.select(epochs.c.id, epochs.c.user).where(_IS_DUE).order_by(epochs.c.due_at)
_TAKE = sa.select(*epochs.c["id", "user", "epoch", "revision"]).where(_IS_DUE).with_for_update(skip_locked=True)
_OLDEST = _TAKE.order_by(epochs.c.due_at).limit(sa.bindparam("limit", type_=sa.Integer))
_CHOSEN = _TAKE.where(epochs.c.id.in_(sa.bindparam("rows")))


class Turns:
    """The oldest come first. Under a backlog, at most every second batch goes to the users with the fewest waiting."""

    def __init__(self, batch: int) -> None:
        self._batch, self._is_behind, self._next_survey = batch, False, 0.0
        self.may_have_more = False
        """Whether the last call may have left epochs that are due."""

    def take(self, session: Session, now: float) -> list[Row]:
        """Lock a batch of epochs, skipping those that another replica has, and return (row, user, epoch, revision)."""
        if self._is_behind and (start := time.monotonic()) >= self._next_survey:
            backlog = session.run(_BACKLOG, now=now)
            waiting = Counter(user for _, user in backlog)
            backlog.sort(key=lambda row: waiting[row[1]])
            rows = [row for row, _ in backlog[: self._batch]]
            self._next_survey = start + (time.monotonic() - start) / _SURVEY_SHARE
            self._is_behind, self.may_have_more = False, len(backlog) > len(rows)
            chosen = session.run(_CHOSEN, now=now, rows=rows) if rows else []
            return sorted(chosen, key=lambda due: rows.index(due[0]))
        oldest = session.run(_OLDEST, now=now, limit=self._batch)
        self._is_behind = self.may_have_more = len(oldest) == self._batch
        return oldest
