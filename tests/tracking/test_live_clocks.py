"""Fusion's tracks when the times are wrong. One fix at a time through `Tracker.update` is the truth."""

import logging
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa

from nearfix import Tracker
from nearfix_services.common.postgres import PostgresDatabase
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.tracks.clocks import StationClocks
from nearfix_services.fusion.tracks.tables import states
from tests.services.test_upgrade import insert, old_layout
from tests.tracking.clocks import EPOCHS, LASTING, PASSING, SECONDS, UNIX
from tests.tracking.test_consensus import TRUE, WRONG
from tests.tracking.test_live_store import Replica, serve
from tests.tracking.walks import loop, noisy_fixes, site_in

TRUTH = loop(SECONDS)[0]
FIXES = noisy_fixes(TRUTH, np.random.default_rng(1), 0.01)
CLOCKS = {name: PASSING[name] for name in ("set back", "rebooted", "one a year ahead", "the last in 1970")}
CLOCKS |= {name: LASTING[name][0] for name in ("whole seconds", "milliseconds")} | {"backwards": -SECONDS}


def items(times, rows=EPOCHS, epochs=EPOCHS):
    return [(int(epochs[row]), float(times[row]), FIXES[row]) for row in rows]


@pytest.fixture
def replica(tmp_path):
    with closing(open_database(FusionSettings(data=tmp_path))) as database:
        yield Replica(database)


@pytest.mark.parametrize("name", CLOCKS)
def test_late_fixes_with_wrong_times_end_in_the_track_of_their_epochs(replica, name):
    late = [20, 60, 99, 100, 150]
    for rows in [*np.array_split(np.setdiff1d(EPOCHS, late), 8), *([row] for row in late)]:
        replica.enter(items(CLOCKS[name], rows))
    tracker = Tracker(site_in(2))
    expected = [tracker.update(fix, time) for fix, time in zip(FIXES, CLOCKS[name], strict=True)]
    found = replica.states()
    assert [(state["epoch"], state["reason"]) for state in found] == [(i, s.reason) for i, s in enumerate(expected)]
    np.testing.assert_allclose([s["position_m"] for s in found], [s.position for s in expected], rtol=0, atol=1e-6)
    assert replica.tracks.state("ue") == found[-1]


def test_a_prediction_draws_on_the_present_pass_of_the_clock_and_not_on_a_stray_time(replica):
    times = UNIX - 10 * (EPOCHS >= 120)
    times[190] = UNIX[5]
    replica.enter(items(times))
    for row in (10, 130, 180, 199):
        state = replica.tracks.state("ue", times[row] + 0.05)
        assert (state["epoch"], state["status"]) == (row, "ok")


def test_a_time_of_1970_deletes_nothing_after_the_start_has_expired(replica):
    replica.enter(items(UNIX, range(50)))
    replica.tracks.expire(np.inf, 20)
    before = replica.states()
    replica.enter([(50, 0.0, FIXES[50])])
    replica.enter(items(UNIX, range(51, 55)))
    assert replica.states()[:30] == before
    assert replica.tracks.state("ue")["status"] == "ok"


@pytest.mark.parametrize("epochs", [(EPOCHS + 900) % 1000, (EPOCHS * 7) % 403], ids=["once", "into the gaps"])
def test_epochs_that_wrap_on_a_sound_clock_do_not_break_the_track(replica, epochs):
    for row in range(130):
        replica.enter(items(UNIX, [row], epochs))
    assert [(s["epoch"], s["status"]) for s in replica.states()] == [(epoch, "ok") for epoch in epochs[:130]]


def test_a_lasting_fault_is_logged_once(replica, caplog):
    for rows in np.array_split(EPOCHS, 20):
        replica.enter(items(UNIX.astype(np.float32), rows))
    (warning,) = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert ("do not advance" in warning.getMessage(), warning.user) == (True, "ue")


def test_epochs_from_the_clock_times_a_period_give_a_state_that_says_so(replica):
    replica = Replica(replica.database, epoch_period=0.1)
    assert "epoch_period_s" not in serve(replica).get("/v1/users/ue/track").text
    replica.enter([(1_700_000_000_000, 1.7e11, FIXES[0]), (1_700_000_000_100, 1.7e11 + 10, FIXES[1])])
    state = serve(replica).get("/v1/users/ue/track").json()
    assert (state["status"], state["position_m"]) == ("degraded", list(FIXES[1].position))
    assert "epoch period" in state["reason"]


@pytest.mark.parametrize("name", WRONG)
def test_one_of_two_stations_never_outvotes_the_other(name, caplog):
    clocks = StationClocks()
    stamps = [{"bad": bad, "good": good} for bad, good in zip(WRONG[name].tolist(), TRUE.tolist(), strict=True)]
    times = [clocks.time_of("ue", epoch, own, received_at=own["good"] + 1) for epoch, own in enumerate(stamps)]
    np.testing.assert_allclose(times, TRUE, rtol=0, atol=0.101)
    assert [record.station for record in caplog.records] == ["bad"]


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def test_tracks_stored_by_time_keep_their_order_and_go_on(request, replica, tmp_path, kind):
    epochs = (EPOCHS + 95) % 100
    for row in range(10):
        replica.enter(items(UNIX, [row], epochs))
    replica.enter(items(UNIX, range(3)), user="other")
    old_columns = [column for column in states.c if column.name not in ("run", "lasting_bias")]
    with replica.database.read() as session:
        rows = session.run(sa.select(*old_columns))
    url = request.getfixturevalue("postgres").new_database() if kind == "postgres" else None
    old = PostgresDatabase(url) if url else SqliteDatabase(tmp_path / "old" / "fusion.sqlite")
    with old_layout(old, "fusion", tmp_path, version=3):
        for row in rows:
            insert(old, "track_states", **{column.name: cell for column, cell in zip(old_columns, row, strict=True)})
    with closing(open_database(FusionSettings(database=url) if url else FusionSettings(data=tmp_path / "old"))) as new:
        upgraded = Replica(new)
        assert upgraded.states("other") == replica.states("other")
        for each in (upgraded, replica):
            each.enter(items(UNIX, [10], epochs))
        assert upgraded.states() == replica.states()
        assert [state["epoch"] for state in upgraded.states()] == list(epochs[:11])
