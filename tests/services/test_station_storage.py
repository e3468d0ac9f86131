"""A station's queue and database, without HTTP."""

import math
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from nearfix import InputError, Locator, Snapshot, load_site
from nearfix.fusion_centre import FusionCentre
from nearfix.messages.reports import StationPrior, read_report
from nearfix.receiver import Receiver
from nearfix_services.common.database import StorageError
from nearfix_services.common.migrations import VERSION_TABLE
from nearfix_services.common.settings import QueueLimit
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.fusion.solver import Received, Solver
from nearfix_services.station import tables
from nearfix_services.station.estimation import MAX_ATTEMPTS, Estimation
from nearfix_services.station.packing import unpack
from nearfix_services.station.refinement import apply_prior, take_priors
from nearfix_services.station.store import StationStore
from nearfix_simulator.sites import paper_site

EXAMPLES = Path(__file__).parents[2] / "examples"
POISON = 7.0
"""A noise variance that marks a snapshot."""


@pytest.fixture
def database(tmp_path):
    with closing(SqliteDatabase(tmp_path / "station.sqlite")) as database:
        yield database


class Breaking(Receiver):
    def __init__(self, error, environment="open"):
        super().__init__(replace(paper_site(), environment=environment), "bs1")
        self.error = error

    def estimate_packed(self, samples, **options):
        if options.get("noise_variance") == POISON:
            raise self.error
        return super().estimate_packed(samples, **options)


def work_through(store, receiver):
    estimation = Estimation(store, lambda _: receiver, "default", 1, lambda: None)
    while estimation.step() != math.inf:
        pass
    return [read_report(row.message)[0] for row in store.outbox.upcoming(100)]


def accept_three(store, walk):
    store.accept([[Snapshot("ue", e, walk.samples[e, 0], noise_variance=POISON if e == 1 else None) for e in range(3)]])


def test_a_snapshot_that_breaks_the_estimator_is_reported_as_such(database, walk):
    store = StationStore(database, "bs1", QueueLimit(10))
    accept_three(store, walk)
    reports = work_through(store, Breaking(ArithmeticError("diverged")))
    assert [(bool(r.records), r.note) for r in reports] == [(True, ""), (False, "diverged"), (True, "")]


def test_snapshots_that_are_estimated_together_get_what_each_would_alone(database, walk):
    samples = walk.samples[:6, 0].copy()
    samples[2], samples[4, 7] = np.nan, np.nan
    store, receiver = StationStore(database, "bs1", QueueLimit(10)), Receiver(paper_site(), "bs1")
    store.accept([[Snapshot("ue", e, row, 2j if e == 5 else 1, has_gaps=e in (2, 4)) for e, row in enumerate(samples)]])
    reports = work_through(store, receiver)
    assert [report.failed for report in reports] == [False, False, True, False, False, False]
    for epoch in (0, 1, 3, 4, 5):
        alone = receiver.estimate(samples[epoch], pilot=2j if epoch == 5 else 1)
        assert reports[epoch].records == receiver.records(alone).tobytes()


def test_a_snapshot_that_ends_the_process_is_given_up(database, walk):
    accept_three(StationStore(database, "bs1", QueueLimit(10)), walk)
    for _ in range(MAX_ATTEMPTS):
        with pytest.raises(SystemExit):
            work_through(StationStore(database, "bs1", QueueLimit(10)), Breaking(SystemExit()))
    reports = work_through(StationStore(database, "bs1", QueueLimit(10)), Breaking(SystemExit()))
    assert [bool(report.records) for report in reports] == [True, False, True]
    assert "stopped 3 times" in reports[1].note


def test_a_damaged_snapshot_does_not_block_the_queue(database, walk):
    accept_three(StationStore(database, "bs1", QueueLimit(10)), walk)
    with database.write() as session:
        session.run(tables.snapshots.update().where(tables.snapshots.c.epoch == 0).values(record=b"cut"))
    reports = work_through(StationStore(database, "bs1", QueueLimit(10)), Receiver(paper_site(), "bs1"))
    assert [report.note for report in reports] == ["its stored copy is damaged", "", ""]


def test_in_a_room_the_stations_reports_fuse_to_the_librarys_fix(tmp_path):
    site = load_site(EXAMPLES / "raytraced.toml")
    samples, reports = np.load(EXAMPLES / "raytraced.npz")["samples"][:8], {}
    for index, station in enumerate(site.stations):
        with closing(SqliteDatabase(tmp_path / f"{station.id}.sqlite")) as database:
            store = StationStore(database, station.id, QueueLimit(10))
            store.accept([[Snapshot("ue", epoch, rows[index]) for epoch, rows in enumerate(samples)]])
            reports[station.id] = [
                Received(report, False, []) for report in work_through(store, Receiver(site, station.id))
            ]
    solver, locator = Solver(site, "default"), Locator(site)
    for epoch, rows in enumerate(samples):
        fix = solver.solve("ue", epoch, 1, {name: found[epoch] for name, found in reports.items()}).fix
        expected = locator.locate(rows)
        assert fix.status == expected.status
        assert fix.position is expected.position is None or fix.position == pytest.approx(expected.position, abs=1e-6)
        assert [(s.state, s.path) for s in fix.stations] == [(s.state, s.path) for s in expected.stations]


def test_a_refused_batch_does_not_spoil_the_others_of_its_group(database, walk):
    a, b = walk.samples[0, :2]
    batches = [[Snapshot("x", 0, a)], [Snapshot("y", 0, a), Snapshot("x", 0, b)], [Snapshot("x", 0, a)]]
    store = StationStore(database, "bs1", QueueLimit(10))
    first, refused, repeated = store.accept(batches)
    assert (first.duplicates, refused.status, repeated.duplicates) == (0, 409, 1)
    assert (bool(store.find("x", 0)), store.find("y", 0)) == (True, None)


@pytest.fixture
def estimated(database, walk, reports):
    """A store with one estimated snapshot, its receiver, and the prior that fusion makes for it."""
    store, receiver = StationStore(database, "bs1", QueueLimit(10)), Receiver(paper_site(), "bs1")
    store.accept([[Snapshot("ue", 0, walk.samples[0, 0])]])
    (report,) = work_through(store, receiver)
    _, priors = FusionCentre(paper_site()).solve({name: report.to_report() for name, report in reports.items()})
    return store, receiver, StationPrior("ue", 0, 1, priors["bs1"].tobytes(), report.digest)


def refined(store, receiver, entry):
    """The packed estimate that a reader of this entry gets."""
    if entry.prior is None:
        return entry.refined
    packed = apply_prior(receiver, entry.snapshot, entry.initial, entry.prior)
    store.save_refinements([(entry, packed)])
    return packed


def test_the_highest_revision_of_a_prior_holds_whatever_the_order(estimated):
    store, receiver, prior = estimated

    def is_refined_after(revision, **changes):
        take_priors(store, [[prior._replace(revision=revision, **changes)]])
        return refined(store, receiver, store.find("ue", 0)) is not None

    assert not is_refined_after(9, digest=prior.digest + 1)  # it answers another run's snapshot
    assert is_refined_after(2)
    assert is_refined_after(1, records=b"")
    assert not is_refined_after(4, records=b"")
    assert not is_refined_after(3)


def test_a_channel_is_refined_once_and_a_slow_reader_does_not_undo_a_later_prior(estimated):
    store, receiver, prior = estimated
    take_priors(store, [[prior]])
    slow = store.find("ue", 0)
    first = refined(store, receiver, slow)
    assert refined(store, None, store.find("ue", 0)) == first is not None
    take_priors(store, [[prior._replace(revision=2, records=b"")]])
    refined(store, receiver, slow)
    assert refined(store, receiver, store.find("ue", 0)) is None


def test_the_keys_of_a_batch_are_found_exactly_and_by_the_whole_index(database, walk):
    store, plans = StationStore(database, "bs1", QueueLimit(10)), []
    keys = [('a"\\', -(2**63)), ("7", 2**63 - 1), ("7", 2**63 - 2), ("ü\U0001f4e1", 0), ("null", 1)]
    batch = [Snapshot(*key, walk.samples[0, 0]) for key in keys]
    assert store.accept([batch[:4]])[0].duplicates == 0

    @sa.event.listens_for(database.engine, "before_cursor_execute")
    def explain(_, cursor, statement, values, *__):
        if "json_each" in statement:
            plans.append(str(cursor.execute(f"EXPLAIN QUERY PLAN {statement}", values).fetchall()))

    assert set(store.prior_states([*keys, ("7", 0)])) == set(keys[:4])
    assert store.accept([batch])[0].duplicates == 4
    assert plans
    assert all("(user=? AND epoch=?)" in plan for plan in plans)  # and so not by reading a user's whole history


def test_retention_removes_only_what_fusion_has(database, walk):
    store = StationStore(database, "bs1", QueueLimit(10))
    accept_three(store, walk)
    work_through(store, Receiver(paper_site(), "bs1"))
    store.accept([[Snapshot("ue", 3, walk.samples[3, 0])]])
    store.outbox.remove(store.outbox.upcoming(1))
    store.outbox.save_progress()
    assert store.outbox.expire(before=0, limit=10) == 0
    assert store.outbox.expire(before=math.inf, limit=10) == 1
    assert [epoch for epoch in range(4) if store.find("ue", epoch)] == [1, 2, 3]
    restarted = StationStore(database, "bs1", QueueLimit(10))
    assert (len(restarted.outbox), restarted.pending_count) == (2, 1)


@pytest.mark.parametrize("environment", ["open", "reflective"])
def test_a_restart_sends_the_same_reports_until_their_delivery_is_saved(database, walk, environment):
    store, receiver = StationStore(database, "bs1", QueueLimit(10)), Breaking(ArithmeticError("diverged"), environment)
    accept_three(store, walk)
    work_through(store, receiver)
    store.outbox.remove(sent := store.outbox.upcoming(9))
    assert StationStore(database, "bs1", QueueLimit(10)).outbox.upcoming(9) == sent
    store.outbox.save_progress()
    restarted = StationStore(database, "bs1", QueueLimit(10))
    assert (restarted.outbox.upcoming(9), restarted.backlog) == ([], 0)
    assert restarted.failure(restarted.find("ue", 1).id) == "diverged"
    measurements, noise_variance = unpack(restarted.find("ue", 2).initial)
    expected = receiver.estimate(walk.samples[2, 0])
    assert (measurements.tobytes(), noise_variance) == (receiver.records(expected).tobytes(), expected.noise_variance)


def test_users_take_turns_at_the_estimator_and_in_the_outbox_also_after_a_restart(database, walk):
    store = StationStore(database, "bs1", QueueLimit(1000))
    store.accept([[Snapshot("archive", epoch, walk.samples[0, 0]) for epoch in range(300)]])
    store.accept([[Snapshot("live", 0, walk.samples[1, 0])]])
    Estimation(store, lambda _: Receiver(paper_site(), "bs1"), "default", 1, lambda: None).step()
    store = StationStore(database, "bs1", QueueLimit(1000))
    estimation = Estimation(store, lambda _: Receiver(paper_site(), "bs1"), "default", 1, lambda: None)
    for _ in range(2):
        estimation.step()
    assert store.find("live", 0).initial
    assert store.pending_count > 200

    work_through(store, Receiver(paper_site(), "bs1"))
    store.accept([[Snapshot("late", 0, walk.samples[1, 0])]])
    work_through(store, Receiver(paper_site(), "bs1"))
    store.outbox.remove(sent := store.outbox.upcoming(50))
    assert {report.user for report in sent} == {"archive", "live", "late"}
    store.outbox.save_progress()
    sent += StationStore(database, "bs1", QueueLimit(1000)).outbox.upcoming(1000)
    assert [read_report(r.message)[0].epoch for r in sent if r.user == "archive"] == list(range(300))
    assert len(sent) == 302


@pytest.mark.parametrize("limit", [QueueLimit(20), QueueLimit(1000, 20 * 4096)], ids=["items", "bytes"])
def test_a_full_queue_refuses_the_user_who_filled_it_and_keeps_a_little_room_for_others(database, walk, limit):
    def accepted(users):
        outcomes = [store.accept([[Snapshot(user, n, walk.samples[0, 0])]])[0] for n, user in enumerate(users)]
        return sum(getattr(outcome, "status", 202) == 202 for outcome in outcomes)

    store = StationStore(database, "bs1", limit)
    assert accepted(["archive"] * 30) == 20
    store = StationStore(database, "bs1", limit)
    assert accepted("abcde") == 2
    work_through(store, Receiver(paper_site(), "bs1"))
    store.outbox.remove(store.outbox.upcoming(99))
    assert accepted(["other"] * 30) == 20


def test_the_upgrade_keeps_what_fusion_had_and_what_it_lacked(database, walk):
    store = StationStore(database, "bs1", QueueLimit(10))
    store.accept([[Snapshot("ue", epoch, walk.samples[epoch, 0]) for epoch in range(7)]])
    work_through(store, Receiver(paper_site(), "bs1"))
    with database.write() as session:  # as version 3 noted two deliveries
        session.run(sa.text("UPDATE channels SET reported_at = 10 * id WHERE id IN (3, 5)"))
        session.run(sa.text("DROP INDEX snapshots_with_times"))
        session.run(sa.text("ALTER TABLE snapshots DROP COLUMN time_s"))
        session.run(sa.text(f"UPDATE {VERSION_TABLE} SET version_num = 'station_0003'"))
    store = StationStore(database, "bs1", QueueLimit(10))
    assert [read_report(row.message)[0].epoch for row in store.outbox.upcoming(9)] == [5, 6]
    assert [store.outbox.expire(before, 9) for before in (29, 31, 51, math.inf)] == [0, 3, 2, 0]


def test_new_work_is_refused_before_the_disk_is_full(tmp_path):
    with closing(SqliteDatabase(tmp_path / "s.sqlite", min_free_mb=1e12)) as database:
        store = StationStore(database, "bs1", QueueLimit(10))
        with pytest.raises(StorageError, match="free"):
            store.accept([[Snapshot("ue", 0, np.ones(256, complex))]])
        with pytest.raises(StorageError, match="free"):
            database.check_writable()


def test_data_on_a_read_only_disk_is_refused_with_no_advice_to_abandon_it(tmp_path, monkeypatch):
    SqliteDatabase(tmp_path / "station.sqlite").close()
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write whatever the permissions
    with pytest.raises(InputError, match=r"read-only\. Mend the disk"):
        SqliteDatabase(tmp_path / "station.sqlite")


def test_a_durable_write_is_committed_with_a_sync_even_after_a_write_without_one(database):
    for durable, level in ((False, 1), (True, 2)):
        with database.write(durable=durable) as session:
            assert session.value(sa.text("PRAGMA synchronous")) == level


def test_a_transaction_that_fails_leaves_nothing(database):
    StationStore(database, "bs1", QueueLimit(10))

    def fail_midway():
        with database.write() as session:
            session.run(tables.station.delete())
            session.run(sa.text("SELECT * FROM absent"))

    with pytest.raises(StorageError, match="absent"):
        fail_midway()
    with database.write() as session:
        assert session.value(sa.select(tables.station.c.id)) == "bs1"


def test_the_migrations_build_the_schema_that_the_code_uses(database):
    StationStore(database, "bs1", QueueLimit(10))
    with database.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []


def test_data_of_another_process_station_or_release_is_refused(database, tmp_path):
    StationStore(database, "bs1", QueueLimit(10))
    with pytest.raises(InputError, match="Another process"):
        SqliteDatabase(tmp_path / "station.sqlite")
    with pytest.raises(InputError, match='belongs to the station "bs1"'):
        StationStore(database, "bs2", QueueLimit(10))
    with closing(sqlite3.connect(tmp_path / "station.sqlite")) as connection, connection:
        connection.execute(f"UPDATE {VERSION_TABLE} SET version_num = 'station_0099'")
    with pytest.raises(InputError, match=r"station_0099.*Upgrade nearfix"):
        StationStore(database, "bs1", QueueLimit(10))


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "station.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match="not a database"):
        SqliteDatabase(path)
    assert path.read_text() == "notes " * 100
