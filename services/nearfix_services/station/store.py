"""What a station stores of each snapshot: its samples, its estimate and its prior."""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import sqlalchemy as sa

from nearfix.errors import InputError
from nearfix.messages.binary import decode_record, stored_record
from nearfix.messages.fields import Receipt
from nearfix.messages.reports import UNREADABLE, StationPrior, read_report
from nearfix.messages.snapshots import Snapshot, stored_epoch, when
from nearfix.types import Algorithm
from nearfix_services.common.database import Database, StorageError
from nearfix_services.common.errors import ApiError
from nearfix_services.common.group_commit import Outcome
from nearfix_services.common.keys import Key
from nearfix_services.common.migrations import migrate
from nearfix_services.common.session import Session
from nearfix_services.common.settings import QueueLimit
from nearfix_services.station.admission import Admission
from nearfix_services.station.outbox import Outbox, outgoing
from nearfix_services.station.queue import Queue, Waiting
from nearfix_services.station.tables import channels, snapshots, station


class Pending(NamedTuple):
    """A snapshot that waits to be estimated."""

    id: int
    user: str
    epoch: int
    received_at: float
    record: bytes
    snapshot: Snapshot | None
    """None if the record is damaged."""


class Entry(NamedTuple):
    """A stored snapshot, and what is known of its channel: only None, until it has been estimated."""

    id: int
    epoch: int
    time_s: float | None
    record: bytes
    version: int
    algorithm: Algorithm | None
    site: int | None
    initial: bytes | None
    prior_revision: int | None
    prior: bytes | None
    refined: bytes | None

    @property
    def snapshot(self) -> Snapshot:
        return decode_record(self.record, 0, self.version)[0]


class Estimated(NamedTuple):
    id: int
    algorithm: Algorithm
    site: int
    digest: int
    initial: bytes | None
    packed_report: bytes | None
    """None if `initial` is stored as the report."""


class PriorState(NamedTuple):
    id: int
    revision: int | None
    """Of the last prior taken; 0 if there is none, and None if the snapshot has not been estimated."""
    digest: int | None


_IS_KEY = (snapshots.c.user == sa.bindparam("user")) & (snapshots.c.epoch == sa.bindparam("epoch"))
_BOTH = snapshots.outerjoin(channels)
_RECORD = snapshots.c.record, snapshots.c.version
_KEY = snapshots.c.user, snapshots.c.epoch
ENTRIES = sa.select(*snapshots.c[Entry._fields[:5]], *channels.c[Entry._fields[5:]]).select_from(_BOTH)
_KEYS = sa.func.json_each(sa.bindparam("keys")).table_valued("value")
_LISTED = _KEYS.join(
    snapshots,
    (snapshots.c.user == sa.func.json_extract(_KEYS.c.value, "$[0]"))
    & (snapshots.c.epoch == sa.func.json_extract(_KEYS.c.value, "$[1]")),
)
"""The snapshots whose keys come from `_listed`. As one value, the keys of any number of users take one statement."""
_FIND = ENTRIES.where(_IS_KEY)
_KNOWN = sa.select(*_KEY, *_RECORD).select_from(_LISTED)
_HIGHEST = sa.select(sa.func.max(snapshots.c.epoch)).where(snapshots.c.user == sa.bindparam("user"))
_STATES = sa.select(*_KEY, snapshots.c.id, channels.c.prior_revision, channels.c.digest).select_from(
    _LISTED.outerjoin(channels)
)
_PENDING_IDS = sa.select(snapshots.c.id).except_(sa.select(channels.c.id))
_PENDING = (
    sa.select(snapshots.c.id, snapshots.c.user, sa.func.length(snapshots.c.record))
    .where(snapshots.c.id.in_(_PENDING_IDS))
    .order_by(snapshots.c.id)
)
_READ = sa.select(snapshots.c.id, *_KEY, snapshots.c.received_at, *_RECORD).where(
    snapshots.c.id.in_(sa.bindparam("rows"))
)
_LAST_ID = sa.select(sa.func.max(snapshots.c.id))
_INSERT_SNAPSHOT = snapshots.insert()
_INSERT_CHANNEL = channels.insert().values(prior_revision=sa.literal_column("0"), report=sa.literal_column("''"))
_IS_ENTRY = channels.c.id == sa.bindparam("entry")
_SAVE_PRIOR = channels.update().where(_IS_ENTRY).values(refined=sa.null())
_SAVE_REFINED = (
    channels.update().where(_IS_ENTRY, channels.c.prior_revision == sa.bindparam("applied")).values(prior=sa.null())
)
_REPORT = sa.select(channels.c.packed_report, channels.c.report).where(_IS_ENTRY)


class StationStore:
    """No write here waits for the disk. Call the database's `sync` before promising anything to a sender."""

    def __init__(self, database: Database, station_id: str, limit: QueueLimit) -> None:
        self._database, self._limit = database, limit
        migrate(database, Path(__file__).parent / "versions")
        with database.write() as session:
            owner = session.value(sa.select(station.c.id))
            if owner is None:
                session.run(station.insert().values(id=station_id, attempts=0))
            elif owner != station_id:
                raise InputError(f'{database.label} belongs to the station "{owner}". Give each its own --data.')
            waiting = list(map(Waiting._make, session.run(_PENDING)))
            # A snapshot that may have ended the process has the first turn, so that its attempts are counted in a row.
            suspect = session.value(sa.select(station.c.suspect))
            first = next((each.user for each in waiting if each.id == suspect), None)
        self._pending = Queue(sorted(waiting, key=lambda each: each.user != first), self._read_pending)
        self.outbox = Outbox(database)

    @property
    def pending_count(self) -> int:
        return len(self._pending)

    @property
    def backlog(self) -> int:
        return self.pending_count + len(self.outbox)

    def accept(self, batches: list[list[Snapshot]]) -> list[Outcome]:
        """Store the batches in one transaction, each whole or not at all."""
        outcomes: list[Outcome] = []
        new: list[Snapshot] = []
        with self._database.write(durable=False) as session:
            self._database.require_space(session)
            found = session.run(_KNOWN, keys=_listed((s.user, stored_epoch(s)) for batch in batches for s in batch))
            known = {(user, epoch): decode_record(record, 0, version)[0] for user, epoch, record, version in found}
            room = Admission(self._limit, [self._pending, self.outbox.queue])
            for batch in batches:
                try:
                    fresh = _sift(session, batch, known)
                    room.admit(fresh.values())
                except ApiError as refusal:
                    outcomes.append(refusal)
                else:
                    known |= fresh
                    new += fresh.values()
                    outcomes.append(Receipt(accepted=len(batch), duplicates=len(batch) - len(fresh)))
            queued = _insert(session, new)
        self._pending.add([Waiting(p.id, p.user, len(p.record)) for p in queued], {p.id: p for p in queued})
        return outcomes

    def find(self, user: str, epoch: int) -> Entry | None:
        with self._database.read() as session:
            return next(map(Entry._make, session.run(_FIND, user=user, epoch=epoch)), None)

    def pending(self, limit: int, turn: int) -> list[Pending]:
        """The next snapshots that have no estimate yet, with up to `turn` of one user's in a row."""
        return self._pending.upcoming(limit, turn)

    def _read_pending(self, ids: list[int]) -> dict[int, Pending]:
        with self._database.read() as session:
            rows = session.run(_READ, rows=ids)
        return {row[0]: Pending._make((*row, record, decoded(record, version))) for *row, record, version in rows}

    def count_attempt(self, entry: int) -> int:
        """Note that this snapshot is about to be estimated, and return how many times that has now been noted."""
        attempts = sa.case((station.c.suspect == entry, station.c.attempts + 1), else_=1)
        with self._database.write(durable=False) as session:
            session.run(station.update().values(suspect=entry, attempts=attempts))
            return int(session.value(sa.select(station.c.attempts)))

    def save_estimates(self, entries: list[Pending], estimates: list[Estimated]) -> None:
        """Of the first of the entries that `pending` gave."""
        users = [entry.user for entry in entries[: len(estimates)]]
        with self._database.write(durable=False) as session:
            session.run_each(_INSERT_CHANNEL, [estimate._asdict() for estimate in estimates])
        self.outbox.add(
            [outgoing(e.id, user, e.site, e.initial, e.packed_report) for user, e in zip(users, estimates, strict=True)]
        )
        self._pending.remove(users)

    def failure(self, entry: int) -> str:
        """Why a snapshot has no estimate."""
        with self._database.read() as session:
            rows = session.run(_REPORT, entry=entry)
        return "".join(read_report(packed)[0].note if packed else json.loads(text)["error"] for packed, text in rows)

    def prior_states(self, keys: Iterable[Key]) -> dict[Key, PriorState]:
        with self._database.read() as session:
            return {row[:2]: PriorState._make(row[2:]) for row in session.run(_STATES, keys=_listed(keys))}

    def save_priors(self, priors: list[tuple[int, StationPrior]]) -> None:
        """By the ids of their snapshots."""
        rows = [{"entry": row, "prior_revision": p.revision, "prior": p.records or None} for row, p in priors]
        with self._database.write(durable=False) as session:
            session.run_each(_SAVE_PRIOR, rows)

    def save_refinements(self, refined: list[tuple[Entry, bytes | None]]) -> None:
        """Each unless a later prior has come meanwhile. On a full disk, the next reader works them out again."""
        if rows := [{"entry": e.id, "applied": e.prior_revision, "refined": packed} for e, packed in refined]:
            with suppress(StorageError), self._database.write(durable=False) as session:
                session.run_each(_SAVE_REFINED, rows)


def _listed(keys: Iterable[Key]) -> str:
    return json.dumps(list(keys), ensure_ascii=False)


def _insert(session: Session, new: list[Snapshot]) -> list[Pending]:
    if not new:
        return []
    now = time.time()
    records = [stored_record(snapshot) for snapshot in new]
    rows = [
        {"user": s.user, "epoch": stored_epoch(s), "time_s": s.time_s, "received_at": now, "record": record}
        | {"version": version}
        for s, (record, version) in zip(new, records, strict=True)
    ]
    session.run_each(_INSERT_SNAPSHOT, rows)
    first = session.value(_LAST_ID) - len(new) + 1  # one transaction's ids are consecutive
    return [Pending(first + n, s.user, stored_epoch(s), now, records[n][0], s) for n, s in enumerate(new)]


def decoded(record: bytes, version: int) -> Snapshot | None:
    """None if the record is damaged."""
    try:
        return decode_record(record, 0, version)[0]
    except (InputError, *UNREADABLE):
        return None


def _sift(session: Session, batch: list[Snapshot], known: dict[Key, Snapshot]) -> dict[Key, Snapshot]:
    """The snapshots of the batch that are new."""
    fresh: dict[Key, Snapshot] = {}
    for snapshot in batch:
        user, epoch = key = snapshot.user, stored_epoch(snapshot)
        earlier = known.get(key) or fresh.get(key)
        if earlier is None:
            fresh[key] = snapshot
        elif not earlier.same_as(snapshot):
            highest = max(epoch, session.value(_HIGHEST, user=user) or epoch)
            remedy = f"Go on from epoch {highest + 1}, or use another name."
            if snapshot.epoch is None:
                remedy = "Without an epoch, each of a user's snapshots needs a time of its own, to the microsecond."
            message = f'"{user}" already has a different snapshot {when(snapshot)}. {remedy}'
            raise ApiError(409, message, user=user, epoch=epoch)
    return fresh
