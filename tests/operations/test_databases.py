"""Starting a service whose database is late, wrong or too old."""

import json
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from nearfix import InputError
from nearfix_services.common.postgres import PostgresDatabase
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.fusion import tables
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_simulator.sites import paper_site
from tests.support.postgres import PASSWORD
from tests.support.processes import FUSION, Network, eventually


def test_an_old_sqlite_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.34.1")
    with pytest.raises(InputError, match=r"SQLite 3\.34\.1, but the services need 3\.35"):
        SqliteDatabase(tmp_path / "station.sqlite")
    assert not any(tmp_path.iterdir())


@pytest.mark.postgres
def test_fusion_waits_for_postgres_and_can_be_stopped_meanwhile(postgres, tmp_path):
    with Network(paper_site(), tmp_path, {"NEARFIX_DATABASE": postgres.new_database()}) as network:
        postgres.control("stop")
        try:
            network.start(FUSION, wait=False)
            eventually(lambda: "Waiting for the database" in network.log(FUSION))
            assert network.stop(FUSION) == 0
            network.start(FUSION, wait=False)
            eventually(lambda: network.log(FUSION).count("Waiting for the database") >= 2)
        finally:
            postgres.control("start")
        network.wait_ready(FUSION)
        assert json.loads(network.log(FUSION).splitlines()[0])["level"] == "warning"
        assert PASSWORD not in network.log(FUSION)


@pytest.mark.postgres
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda url: url.replace(PASSWORD, "wrong"), "password authentication failed"),
        (lambda url: url + "x", "does not exist"),
        (lambda url: url + "?colour=red", "colour"),
    ],
)
def test_a_mistake_in_the_url_is_not_waited_for(postgres, mistake, cause):
    with pytest.raises(InputError, match=cause):
        open_database(FusionSettings(database=mistake(postgres.new_database())))


@pytest.mark.postgres
def test_a_database_is_refused_unless_it_can_hold_every_name(postgres):
    with pytest.raises(InputError, match="encoding LATIN1"):
        open_database(FusionSettings(database=postgres.new_database("LATIN1")))
    with closing(open_database(FusionSettings(database=postgres.new_database("SQL_ASCII")))) as database:
        with database.write() as session:
            session.run(tables.users.insert(), user="wózek-ł", epoch=0, updated_at=0)
        assert [summary.user for summary in Archive(database).users("", 9)] == ["wózek-ł"]


@pytest.mark.postgres
@pytest.mark.parametrize(("default", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
def test_commits_wait_for_the_disk_whatever_the_servers_default(postgres, default, used):
    url = f"{postgres.new_database()}?options=-csynchronous_commit%3D{default}"
    with closing(open_database(FusionSettings(database=url))) as database, database.write() as session:
        assert session.value(sa.text("SHOW synchronous_commit")) == used


@pytest.mark.postgres
def test_a_server_that_does_not_sync_is_warned_of(postgres, caplog):
    url = postgres.new_database()
    with closing(PostgresDatabase(url)) as database:

        def set_fsync(value):
            with database.read() as session:
                session.run(sa.text(f"ALTER SYSTEM SET fsync = {value}"))
                session.run(sa.text("SELECT pg_reload_conf()"))
                eventually(lambda: session.value(sa.text("SHOW fsync")) == value)

        set_fsync("off")
        try:
            open_database(FusionSettings(database=url)).close()
        finally:
            set_fsync("on")
    assert [record.settings for record in caplog.records if "power cut" in record.message] == [["fsync"]]
