"""`nearfix backup` beside services that are writing, and services started from what it wrote."""

import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest
import sqlalchemy as sa

from nearfix import InputError
from nearfix_cli.commands.backup import backup, restore
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_simulator.sites import paper_site
from tests.cli.support import nearfix
from tests.support.processes import FUSION, Network, eventually

SITE = replace(paper_site(), stations=paper_site().stations[:1])


@contextmanager
def under_load(network, samples):
    """Posts epochs of "busy" throughout the block. Gives the list of those accepted so far."""
    accepted, done = [], threading.Event()

    def post():
        while not done.wait(0.01):
            network.submit("busy", len(accepted), samples)
            accepted.append(len(accepted))

    with ThreadPoolExecutor(1) as pool:
        posting = pool.submit(post)
        try:
            eventually(lambda: len(accepted) > 5 or posting.done())
            yield accepted
        finally:
            done.set()
        posting.result()


def has_fix(network, user, epoch):
    return network.get(FUSION, f"/v1/users/{user}/fixes/{epoch}").is_success


def test_services_under_load_are_backed_up_and_come_back_from_it(tmp_path, samples):
    with Network(SITE, tmp_path).start() as network:
        network.submit("kept", 1, samples)
        fix = network.complete_fix("kept", 1)
        channel = network.wait_for("bs1", "/v1/users/kept/channels/1")
        with under_load(network, samples) as accepted:
            promised = list(accepted)
            nearfix("backup", tmp_path / "bs1.backup", "--data", tmp_path / "bs1")
            backup(tmp_path / "fusion.backup", data=tmp_path / FUSION)
        network.submit("later", 1, samples)
        network.complete_fix("later", 1)

        with pytest.raises(InputError, match="Stop that service first"):
            restore(tmp_path / "fusion.backup", data=tmp_path / FUSION, replace=True)
        network.kill(FUSION, "bs1")
        assert (tmp_path / FUSION / "fusion.sqlite-wal").stat().st_size, "the kill should leave a journal in the way"
        restore(tmp_path / "fusion.backup", data=tmp_path / FUSION, replace=True)
        shutil.rmtree(tmp_path / "bs1")
        nearfix("restore", tmp_path / "bs1.backup", "--data", tmp_path / "bs1")
        network.start()

        assert network.complete_fix("kept", 1) == fix
        assert network.wait_for("bs1", "/v1/users/kept/channels/1?stage=" + channel["stage"]) == channel
        for epoch in promised:
            network.complete_fix("busy", epoch)
            network.wait_for("bs1", f"/v1/users/busy/channels/{epoch}")
        assert not has_fix(network, "later", 1)
        network.submit("later", 2, samples)
        network.complete_fix("later", 2)


@pytest.mark.postgres
def test_postgres_is_backed_up_and_restored_under_a_running_replica(postgres, tmp_path, samples):
    url = postgres.new_database()
    with Network(SITE, tmp_path, {"NEARFIX_DATABASE": url}).start() as network:
        network.submit("kept", 1, samples)
        fix = network.complete_fix("kept", 1)
        with under_load(network, samples):
            backup(tmp_path / "fusion.backup", database=url)
        network.submit("later", 1, samples)
        network.complete_fix("later", 1)

        with pytest.raises(InputError, match="--replace"):
            restore(tmp_path / "fusion.backup", database=url)
        assert has_fix(network, "later", 1)
        restore(tmp_path / "fusion.backup", database=url, replace=True)
        assert network.complete_fix("kept", 1) == fix
        assert not has_fix(network, "later", 1)

        network.kill(FUSION)
        network.launches[FUSION].variables["NEARFIX_DATABASE"] = elsewhere = postgres.new_database()
        restore(tmp_path / "fusion.backup", database=elsewhere)
        network.start(FUSION)
        assert network.complete_fix("kept", 1) == fix
        network.submit("later", 2, samples)
        network.complete_fix("later", 2)


@pytest.mark.postgres
def test_a_failed_restore_leaves_postgres_as_it_was(postgres, tmp_path):
    url, file = postgres.new_database(), tmp_path / "fusion.backup"
    with pytest.raises(InputError, match="no data of nearfix"):
        backup(file, database=url)
    with closing(open_database(FusionSettings(database=url))) as database:
        backup(file, database=url)
        with pytest.raises(InputError, match="--database URL"):
            restore(file, data=tmp_path / "data")
        with database.write() as session:
            session.run(sa.text("UPDATE schema_version SET version_num = 'marked'"))
        (tmp_path / "cut.backup").write_bytes(file.read_bytes()[:-40])
        with pytest.raises(InputError, match="pg_restore"):
            restore(tmp_path / "cut.backup", database=url, replace=True)
        with database.write() as session:
            session.run(sa.text("CREATE TABLE mine (id integer)"))
        with pytest.raises(InputError, match=r"lacks \(mine\)"):
            restore(file, database=url, replace=True)
        with database.read() as session:
            assert session.value(sa.text("SELECT version_num FROM schema_version")) == "marked"


@pytest.mark.postgres
def test_data_in_a_refused_encoding_moves_to_utf8_by_backup(postgres, tmp_path, monkeypatch):
    old, new = postgres.new_database("LATIN1"), postgres.new_database()
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("nearfix_services.common.postgres.PostgresDatabase.check_settings", lambda *_: None)
        with closing(open_database(FusionSettings(database=old))) as database, database.write() as session:
            session.run(sa.text("INSERT INTO users VALUES ('wózek', 0, 0)"))
    backup(tmp_path / "fusion.backup", database=old)
    restore(tmp_path / "fusion.backup", database=new)
    with closing(open_database(FusionSettings(database=new))) as database, database.read() as session:
        assert session.value(sa.text('SELECT "user" FROM users')) == "wózek"


@pytest.fixture
def saved(tmp_path):
    """The data folder of a stopped fusion, and its backup."""
    data, file = tmp_path / "Süd #1?", tmp_path / "it's saved"
    open_database(FusionSettings(data=data)).close()
    backup(file, data=data)
    return data, file


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.sqlite")}


def test_a_backup_replaces_no_file(saved, tmp_path):
    data, file = saved
    before = file.read_bytes(), contents(data)
    for out in (file, data / "fusion.sqlite", data / "fusion.sqlite-journal"):
        with pytest.raises(InputError, match="Choose a"):
            backup(out, data=data)
    with pytest.raises(InputError, match="neither"):
        backup(tmp_path / "new", data=tmp_path)
    assert (file.read_bytes(), contents(data)) == before


def test_restoring_keeps_the_database_that_it_replaces(saved):
    data, file = saved
    (data / "fusion.sqlite").write_bytes(b"damaged")
    with pytest.raises(InputError, match="--replace"):
        restore(file, data=data)
    restore(file, data=data, replace=True)
    (aside,) = data.glob("replaced-*")
    assert contents(aside) == {"fusion.sqlite": b"damaged"}
    assert contents(data) == {"fusion.sqlite": file.read_bytes()}


@pytest.mark.parametrize("kind", [1, 4096, 8192, 16384, "empty", "foreign"])
def test_a_bad_backup_changes_nothing(saved, kind):
    data, file = saved
    before = contents(data)
    file.write_bytes(file.read_bytes()[:-kind] if isinstance(kind, int) else b"")
    if kind == "foreign":
        with closing(sqlite3.connect(file)) as connection:
            connection.execute("CREATE TABLE notes (text)")
    with pytest.raises(InputError, match="not a backup"):
        restore(file, data=data, replace=True)
    assert contents(data) == before
