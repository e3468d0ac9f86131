"""A station that is turned or moved, as the other stations see it."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix.drift.monitor import Findings, Precautions
from nearfix_simulator.knocks.traffic import knocked, reports_from
from nearfix_simulator.knocks.watched import Watched
from nearfix_simulator.scenes import Impaired, OpenScene, Walker
from nearfix_simulator.sites import hall_room, hall_site
from tests.diagnosis.support import changed, line, ring_site
from tests.drift.support import SITE, is_inside


def epochs_of(site, places, scene=None, blocked=()):
    return reports_from(
        SITE, (scene or OpenScene()).uplinks(site, places, np.random.default_rng(1), 20, blocked).samples
    )


@pytest.fixture(scope="module")
def places():
    return np.random.default_rng(2).uniform(8, 40, (48, 2))


@pytest.fixture(scope="module")
def healthy(places):
    return epochs_of(SITE, places)


@pytest.mark.parametrize(
    ("degrees", "metres", "kind"), [(0.1, (0, 0, 0), "turned"), (-8, (0, 0, 0), "turned"), (0, (0.3, -0.2, 0), "moved")]
)
def test_a_knock_is_named_within_fifty_fixes_and_ends_when_undone(places, healthy, degrees, metres, kind):
    watched = Watched(SITE)
    watched.fuse(healthy)
    assert (watched.findings, watched.precautions) == (Findings(), Precautions())

    fixes = watched.fuse(epochs_of(knocked(SITE, "bs2", degrees, metres), places))
    ((name, change),) = watched.findings.poses.items()
    assert (name, change.kind, change.user) == ("bs2", kind, "ue")
    assert (change.turn_deg or [0])[0] == pytest.approx(degrees, rel=0.15)
    assert (change.move_m or metres)[:2] == pytest.approx(metres[:2], abs=0.03)
    assert len(healthy) <= change.first_epoch < watched.epoch
    inside = [is_inside(fix, place) for fix, place in zip(fixes, places, strict=True) if fix.status == "ok"]
    assert sum(inside) >= 0.8 * len(places)

    watched.fuse(healthy)
    assert (watched.findings, watched.precautions) == (Findings(), Precautions())


def test_a_user_who_stands_still_gives_no_alarm_but_honest_ellipses():
    watched, place = Watched(SITE), np.array([22.0, 30.0])
    fixes = watched.fuse(epochs_of(knocked(SITE, "bs2", 0.18), [place] * 32))
    assert not watched.findings.poses
    assert "bs2" in watched.precautions.pose_sigmas
    assert not any(is_inside(fix, place) for fix in fixes[:4])
    assert sum(fix.status == "ok" and is_inside(fix, place) for fix in fixes[8:]) >= 20


def test_the_echo_in_the_wall_behind_a_blocked_station_is_no_move():
    site, room = hall_site(), hall_room()
    rng, watched = np.random.default_rng(5), Watched(site)
    places = np.c_[rng.uniform(2, 7, 28), rng.uniform(6, 12, 28)]
    watched.fuse(reports_from(site, room.uplinks(site, places, rng, 20, ["bs4"]).samples))
    assert not watched.findings.poses


def test_imperfect_arrays_and_a_long_blockage_are_no_drift():
    scene = Impaired(OpenScene(layout_seed=1), imperfection_db=-10)
    walker, watched = Walker(SITE, scene, np.random.default_rng(3)), Watched(SITE)
    for blocked in ((), ("bs3",)):
        for reports in epochs_of(SITE, [walker.advance(0.4).copy() for _ in range(60)], scene, blocked):
            watched.fuse([reports])
            assert not watched.findings.poses


def test_a_move_that_imperfect_arrays_would_hide_shows_against_their_history():
    site = replace(SITE, ok_error=1.0, ok_ellipse=0.7)
    scene, rng = Impaired(OpenScene(layout_seed=3), imperfection_db=-13, diffuse_db=-13), np.random.default_rng(4)
    watched, places = Watched(site), rng.uniform(5, 45, (200, 2))
    fixes = watched.fuse(epochs_of(site, places[:150], scene))
    assert not watched.findings.poses
    fixes += watched.fuse(epochs_of(knocked(site, "bs3", metres=(0, 0.5, 0)), places[150:], scene))
    ((name, change),) = watched.findings.poses.items()
    assert (name, change.kind, change.move_m[1]) == ("bs3", "moved", pytest.approx(0.5, abs=0.15))
    # These lines report far smaller errors than they have, which the history shows too.
    inside = [is_inside(fix, place) for fix, place in zip(fixes[50:], places[50:], strict=True) if fix.status == "ok"]
    assert sum(inside) >= 0.85 * len(inside) > 20


def test_a_large_turn_is_named_on_a_straight_walk(healthy):
    watched = Watched(SITE)
    watched.fuse(healthy)
    watched.fuse(epochs_of(knocked(SITE, "bs2", 15), np.linspace((12, 25), (28, 25), 40)))
    assert {name: round(change.turn_deg[0]) for name, change in watched.findings.poses.items()} == {"bs2": 15}


def test_an_alarm_keeps_its_words_until_the_station_changes_again(places):
    watched, rng = Watched(SITE), np.random.default_rng(7)

    def alarms_after(degrees):
        samples = OpenScene(0).uplinks(knocked(SITE, "bs2", degrees), places, rng, 60).samples
        watched.fuse(reports_from(SITE, samples))
        return watched.findings.poses

    first = alarms_after(2.004)  # the alarm's rounding is far larger than these arrays' errors
    assert alarms_after(2.004) == first
    assert first["bs2"].turn_deg == pytest.approx((2, 0, 0), abs=0.02)
    assert alarms_after(2.1) == first
    assert alarms_after(-1)["bs2"].turn_deg == pytest.approx((-1, 0, 0), abs=0.02)


def test_one_of_twelve_stations_is_named():
    site = changed(ring_site(12), array=line(32))
    rng, watched = np.random.default_rng(6), Watched(site)
    for actual in (site, knocked(site, "s7", 3)):
        watched.fuse(reports_from(site, OpenScene().uplinks(actual, rng.uniform(-14, 14, (32, 2)), rng).samples))
        assert watched.findings.poses.keys() == (set() if actual is site else {"s7"})


def test_two_stations_that_check_nothing_are_not_taken_to_understate_their_errors(places):
    site = replace(SITE, stations=SITE.stations[1::2])
    watched = Watched(site)
    watched.fuse(reports_from(site, OpenScene().uplinks(site, places, np.random.default_rng(1), 20).samples))
    assert watched.precautions == Precautions()


def test_a_station_that_was_silent_throughout_the_history_has_a_bias_like_the_others():
    scene, rng = Impaired(OpenScene(layout_seed=3), imperfection_db=-13), np.random.default_rng(4)
    watched, epochs = Watched(SITE), epochs_of(SITE, rng.uniform(5, 45, (150, 2)), scene)
    for epoch, reports in enumerate(epochs):
        silent = replace(reports["bs4"], measurements=reports["bs4"].measurements[:0])
        watched.fuse([reports if epoch >= 110 else reports | {"bs4": silent}])
        assert not watched.findings.poses
