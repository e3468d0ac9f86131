"""Fusion's queues on both databases, without HTTP."""

import json
import math
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from nearfix import InputError
from nearfix.fusion_centre import FusionCentre
from nearfix_services.common.agreement import shared_description
from nearfix_services.common.migrations import VERSION_TABLE
from nearfix_services.fusion import tables
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.inbox import count_queues
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.solver import Received, Solver
from tests.services.support import SITE, count, deliveries, fuse_what_is_due, new_inbox, served


def received(reports):
    return {name: Received(report, False, []) for name, report in reports.items()}


def test_a_complete_epoch_is_fused_at_once_and_a_repeat_makes_no_revision(database, reports):
    inbox, archive = new_inbox(database), Archive(database)
    inbox.accept(deliveries(reports, [0], ["bs1", "bs2", "bs3", "bs3"]))
    fuse_what_is_due(database)
    assert archive.fix("ue", 0) is None
    for duplicates in ([1, 1, 1, 0], [1, 1, 1, 1]):
        assert [receipt.duplicates for receipt in inbox.accept(deliveries(reports, [0]))] == duplicates
        fuse_what_is_due(database)
        assert json.loads(archive.fix("ue", 0))["revision"] == archive.last_event() == 1


def test_a_batch_takes_as_many_statements_as_one_report_whether_new_or_repeated(database, reports):
    statements = []
    sa.event.listen(database.engine, "before_execute", lambda *_: statements.append(1))

    def cost(epochs):
        inbox, before = new_inbox(database), len(statements)
        inbox.accept(deliveries(reports, epochs, ["bs1"]))
        return len(statements) - before

    cost([-1])
    assert [cost(range(0, 600, 3)), cost(range(0, 600, 3))] == [cost([1]), cost([1])]


def test_racing_replicas_make_each_revision_once_and_end_with_every_report(database, reports):
    def replica(station):
        inbox, rng = new_inbox(database, deadline=0), random.Random(station)
        for first in range(0, 60, 6):
            inbox.accept(deliveries(reports, rng.sample(range(first, first + 6), 6), [station]))
            fuse_what_is_due(database)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(replica, reports))
    fuse_what_is_due(database)
    events = Archive(database).events(0, 1000)
    assert [event.id for event in events] == list(range(1, len(events) + 1))
    for epoch in range(60):
        fixes = [json.loads(event.body) for event in events if event.epoch == epoch]
        reported = [sum(station["state"] != "missing" for station in fix["stations"]) for fix in fixes]
        assert [fix["revision"] for fix in fixes] == list(range(1, len(fixes) + 1))
        assert reported == sorted({*reported, 4})


def test_full_queues_refuse_reports(database, reports):
    new_inbox(database).accept(deliveries(reports, range(3), ["bs1"]))
    assert new_inbox(database, max_queue=3).accept(deliveries(reports, [3], ["bs2"]))[0].status == 429
    assert new_inbox(database, max_bytes=500).accept(deliveries(reports, [3], ["bs2"]))[0].status == 429
    # Reports that complete the waiting epochs are refused too, but their deadline empties the queue.
    new_inbox(database).accept(deliveries(reports, range(3)))
    fuse_what_is_due(database)
    assert new_inbox(database, max_queue=3).accept(deliveries(reports, [3], ["bs1"]))[0].accepted == 1


def test_a_user_with_one_epoch_is_fused_ahead_of_anothers_backlog(database, reports):
    new_inbox(database).accept(deliveries(reports, range(300)))
    new_inbox(database).accept(deliveries(reports, [0], user="live"))
    fuse_what_is_due(database)
    users = [event.user for event in Archive(database).events(0, 1000)]
    assert len(users) == 301
    assert users.index("live") <= 64


def test_the_oldest_priors_give_way_when_too_many_wait(database, reports):
    def waiting():
        with database.read() as session:
            return session.run(sa.select(tables.priors.c.event, tables.priors.c.packed).filter_by(station="bs1"))

    for epoch in range(4):
        new_inbox(database).accept(deliveries(reports, [epoch]))
        fuse_what_is_due(database)
    archive = Archive(database)
    assert archive.trim_priors(4, 1e9) == {}
    assert archive.trim_priors(3, 1e9) == dict.fromkeys(reports, 1)
    assert archive.trim_priors(3, 2.5 * len(waiting()[0][1])) == dict.fromkeys(reports, 1)
    assert sorted(event for event, _ in waiting()) == [3, 4]


def test_retention_spares_unfused_reports_and_undelivered_priors(database, reports):
    inbox, archive = new_inbox(database), Archive(database)
    new_inbox(database, deadline=0).accept(deliveries(reports, [0, 1], ["bs1", "bs3"]))
    fuse_what_is_due(database)
    inbox.accept(deliveries(reports, [1], ["bs2"]))
    priors = count(database, tables.priors)
    assert archive.expire(before=0, limit=10) == 0
    assert archive.expire(before=math.inf, limit=10) == 1
    assert [event.epoch for event in archive.events(0, 10)] == [1]
    assert count(database, tables.reports) == 3
    assert count(database, tables.priors) == priors > 0


def test_the_migrations_build_the_schema_that_the_code_uses(database):
    with database.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []


def test_a_station_whose_estimator_failed_is_rejected_and_loses_its_prior(reports):
    broken = reports["bs2"]._replace(records=b"", failed=True, note="diverged")
    solution = Solver(SITE, "default").solve("ue", 0, 2, received(reports | {"bs2": broken}))
    assert (solution.fix.status, solution.fix.stations[1].state) == ("ok", "rejected")
    assert "diverged" in solution.fix.stations[1].reason
    assert [name for name, prior in solution.priors.items() if not prior.records] == ["bs2"]


def test_a_failure_of_the_mathematics_gives_a_fix_with_no_position(reports, monkeypatch):
    monkeypatch.setattr(FusionCentre, "solve", lambda *_: 1 / 0)
    solution = Solver(SITE, "default").solve("ue", 0, 1, received(reports))
    fix = solution.fix
    assert (fix.status, fix.reason, solution.priors) == ("none", "fusion failed: ZeroDivisionError", {})


@pytest.mark.parametrize("damage", [{"packed": b"cut"}, {"packed": None, "body": "{"}])
def test_a_stored_report_that_cannot_be_read_costs_one_station_until_it_is_sent_again(database, reports, damage):
    new_inbox(database).accept(deliveries(reports, [0, 1]))
    with database.write() as session:
        session.run(tables.reports.update().where(tables.reports.c.station == "bs2").values(damage))
    fuse_what_is_due(database)
    for fix in (served(database, 0), served(database, 1)):
        assert (fix["status"], fix["stations"][1]["reason"]) == (
            "ok",
            "it has no estimate: its stored report is damaged",
        )
    new_inbox(database).accept(deliveries(reports, [0], ["bs2"]))
    fuse_what_is_due(database)
    assert [station["state"] for station in served(database, 0)["stations"]] == ["used"] * 4


def test_priors_for_a_station_that_has_left_are_dropped(database, reports):
    new_inbox(database).accept(deliveries(reports, range(3)))
    fuse_what_is_due(database)
    assert Archive(database).drop_priors(["bs1", "bs2", "bs3"]) == 3
    with database.read() as session:
        assert count_queues(session).priors == {"bs1": 3, "bs2": 3, "bs3": 3}


def moved(site, index=1):
    stations = list(site.stations)
    stations[index] = replace(stations[index], position=(20.05, 50.0, 0.0))
    return replace(site, stations=tuple(stations))


def test_a_station_on_another_site_is_rejected_and_the_rest_still_fuse(database, reports):
    other = moved(SITE)
    sent = [d._replace(site=shared_description(other, other.station(d.station))) for d in deliveries(reports, [0])]
    new_inbox(database).accept(sent)
    fuse_what_is_due(database)
    fix = served(database, 0)
    assert (fix["status"], [s["state"] for s in fix["stations"]]) == ("ok", ["used", "rejected", "used", "used"])
    assert all(word in fix["stations"][1]["reason"] for word in ("another site file", "position_m", "20.05"))


def test_an_edit_leaves_stored_fixes_alone_and_gives_no_ok_fix_from_reports_made_before_it(database, reports):
    new_inbox(database).accept(deliveries(reports, [0]))
    fuse_what_is_due(database)
    before = served(database, 0)
    new_inbox(database).accept(deliveries(reports, [1]))
    fuse_what_is_due(database, replace(SITE, user_height=1.0))
    assert served(database, 0) == before
    assert served(database, 1)["status"] == "none"
    assert "user_height_m" in served(database, 1)["reason"]


@pytest.mark.parametrize("url", ["mysql://me:hunter2@127.0.0.1/x", "hunter2"])
def test_a_database_that_cannot_be_used_is_named_without_its_password(url):
    with pytest.raises(InputError, match="postgresql://") as refusal:
        open_database(FusionSettings(database=url))
    assert "hunter2" not in str(refusal.value)
