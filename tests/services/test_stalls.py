"""Replicas and databases that freeze or stall, on a real PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
import sqlalchemy as sa
from fastapi.testclient import TestClient

from nearfix_services.common.database import StorageError
from nearfix_services.fusion.app import create_fusion_app
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from tests.services.support import SITE, deliveries, fuse_what_is_due, new_inbox, served
from tests.support.processes import PATIENCE, eventually
from tests.support.relay import Relay

pytestmark = pytest.mark.postgres


@pytest.fixture(autouse=True)
def _no_ping(monkeypatch):
    """The driver's ping holds the interpreter's lock, so a relay in this process could not pass it on."""
    monkeypatch.setattr("nearfix_services.common.postgres.PostgresDatabase.wait_until_up", lambda _: None)


def opened(url):
    return closing(open_database(FusionSettings(database=url)))


def through(relay, postgres, url):
    return url.replace(f":{postgres.port}/", f":{relay.port}/")


@pytest.mark.parametrize("statement", [b"UPDATE stream", b"INSERT INTO fixes", b"COMMIT\0"])
def test_a_replica_that_freezes_in_mid_statement_does_not_hold_the_others(postgres, reports, monkeypatch, statement):
    monkeypatch.setattr("nearfix_services.common.postgres.SILENCE_SECONDS", 0.3)
    url = postgres.new_database()
    with (
        opened(url) as healthy,
        ThreadPoolExecutor() as pool,
        Relay(postgres.port) as relay,
        opened(through(relay, postgres, url)) as frozen,
        closing(sa.create_engine(healthy.engine.url, poolclass=sa.NullPool).connect()) as stranger,
    ):
        stranger.execute(sa.text("SELECT * FROM stream"))  # somebody else's open transaction, which must be spared
        new_inbox(healthy).accept(deliveries(reports, range(3)))
        assert Archive(frozen).last_event() == 0
        relay.freeze_at = statement
        cut_off = pool.submit(fuse_what_is_due, frozen)
        assert relay.frozen.wait(PATIENCE)

        def has_taken_over():
            healthy.evict_frozen_replicas()
            with healthy.read() as session:
                return len(session.run(sa.text("SELECT id FROM epochs FOR UPDATE SKIP LOCKED"))) == 3

        eventually(has_taken_over)
        monkeypatch.undo()
        fuse_what_is_due(healthy)
        relay.thaw()
        assert isinstance(cut_off.exception(PATIENCE), StorageError)
        assert [served(healthy, epoch)["revision"] for epoch in range(3)] == [1, 1, 1]
        assert Archive(frozen).last_event() == stranger.scalar(sa.text("SELECT last_event FROM stream")) == 3


def test_no_route_hangs_on_a_frozen_database_and_all_work_again_once_it_thaws(postgres, monkeypatch):
    monkeypatch.setattr("nearfix_services.common.postgres.READ_SECONDS", 1)
    monkeypatch.setattr("nearfix_services.common.group_commit.WAIT_SECONDS", 1)
    site = replace(SITE, stations=tuple(replace(station, url=None) for station in SITE.stations))
    paths = ["/readyz", "/v1/users", "/v1/users/ue/fixes/0?wait=1", "/v1/users/ue/track"] * 8
    with ThreadPoolExecutor(len(paths) + 2) as pool, Relay(postgres.port) as relay:
        settings = FusionSettings(database=through(relay, postgres, postgres.new_database()))
        with TestClient(create_fusion_app(site, settings), base_url="http://localhost") as http:
            eventually(lambda: http.get("/readyz").is_success)
            relay.frozen.set()
            try:
                calls = [pool.submit(http.get, path) for path in paths]
                calls += [
                    pool.submit(http.post, "/v1/stations/bs1/reports", json=[]),
                    pool.submit(http.get, "/metrics"),
                ]
                assert [call.result(PATIENCE).status_code for call in calls] == [503] * (len(paths) + 1) + [200]
            finally:
                relay.thaw()
            eventually(lambda: http.get("/v1/users").is_success)
            eventually(lambda: http.post("/v1/stations/bs1/reports", json=[]).status_code == 202)
