"""Where a fix belongs in its track.

A track follows the epoch numbers, so that a wrong time cannot move a fix. But a radio may count its epochs anew, so the
order is by run and then by epoch. A new run begins only where the epoch falls while both the time and the moment of
arrival say that the fix is the newest. Nothing is ever deleted on the evidence of a time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.fusion.results import Fix
from nearfix.timing import LONGEST_STEP
from nearfix_services.common.session import Session
from nearfix_services.fusion.tracks.tables import END, OF_USER, at, states, walk


class TimedFix(NamedTuple):
    event: int
    user: str
    epoch: int
    time: float
    """Of the snapshots, in seconds."""
    received_at: float
    """When a station accepted the last of them, in Unix time."""
    fix: Fix


class _Stored(NamedTuple):
    run: int
    epoch: int
    time_s: float
    received_at: float
    follows: int


_NUMBER = sa.bindparam("number", type_=sa.BigInteger)
_STORED = sa.select(*states.c[_Stored._fields]).where(OF_USER).limit(1)
_BELOW = _STORED.where(states.c.epoch < _NUMBER).order_by(states.c.epoch.desc())
_ABOVE = _STORED.where(states.c.epoch > _NUMBER).order_by(states.c.epoch)
_NEWEST = walk(*states.c[_Stored._fields[2:]], backwards=True)
_KNOWN = sa.select(states.c.epoch, states.c.run).where(
    OF_USER, states.c.epoch.in_(sa.bindparam("numbers", expanding=True))
)


def runs_of(session: Session, who: Mapping[str, object], fixes: Sequence[TimedFix]) -> list[int]:
    """The run of each of one user's fixes. A revised fix stays where it is."""
    rows = session.run(_NEWEST, **who, **at(END), limit=1)
    if not rows:
        return [0] * len(fixes)
    newest = _Stored(*rows[0])
    known: dict[int, int] = dict(session.run(_KNOWN, **who, numbers=[fix.epoch for fix in fixes]))
    return [known[fix.epoch] if fix.epoch in known else _run_of_new(session, who, fix, newest) for fix in fixes]


def _run_of_new(session: Session, who: Mapping[str, object], fix: TimedFix, newest: _Stored) -> int:
    if fix.epoch >= newest.epoch:
        return newest.run
    neighbours = [_Stored(*row) for query in (_BELOW, _ABOVE) for row in session.run(query, **who, number=fix.epoch)]
    if not neighbours:  # they have just expired
        return newest.run
    step = fix.time - newest.time_s
    waited = fix.received_at - newest.received_at
    if neighbours[0].epoch < fix.epoch:
        # Among the stored epochs, a fix is late unless its time fits the newest state better than its neighbours.
        counts_anew = 0 < step <= min(waited + LONGEST_STEP, *(abs(fix.time - row.time_s) for row in neighbours))
    else:
        # Below them, it may also repeat an epoch that has expired: then the radio's time has restarted too.
        counts_anew = step > 0 or bool(neighbours[0].follows)
    return newest.run + 1 if waited > 0 and counts_anew else neighbours[0].run
