"""Knocks in rooms, with imperfect arrays and users who walk."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import Locator, PlanarArray, load_site, save_site
from nearfix.drift.wording import alarm
from nearfix.fusion_centre import FusionCentre
from nearfix.model.geometry import moved, pose_step
from nearfix_simulator.knocks.__main__ import main
from nearfix_simulator.knocks.traffic import knocked, reports_from
from nearfix_simulator.knocks.watched import Watched, observed
from nearfix_simulator.scenes import Impaired, Walker, random_positions
from nearfix_simulator.sites import factory_room, factory_site
from tests.cli.support import nearfix
from tests.diagnosis.support import band, changed
from tests.drift.support import is_inside

SITE = replace(
    changed(factory_site(), array=PlanarArray(6, 6, 0.0107), subcarriers=band(range(-8, 8), 12.5e6)),
    height_range=None,
    ok_error=2.0,
    ok_ellipse=1.4,
)
SCENE = Impaired(factory_room(), imperfection_db=-13)


def samples_of(site, places, blocked=()):
    return SCENE.uplinks(site, places, np.random.default_rng(1), 15, blocked).samples


@pytest.fixture(scope="module")
def places():
    return random_positions(SITE, SCENE, np.random.default_rng(2), 320)


@pytest.fixture(scope="module")
def history(places):
    return reports_from(SITE, samples_of(SITE, places[:200]))


@pytest.fixture
def watched(history):
    watched = Watched(SITE)
    watched.fuse(history)
    assert not watched.findings.poses
    return watched


def test_two_degrees_are_named_within_fifty_fixes_and_the_alarms_command_mends_them(watched, places, tmp_path):
    samples = samples_of(knocked(SITE, "bs2", 2), places[200:])
    fixes = watched.fuse(reports_from(SITE, samples[:48]))
    ((name, change),) = watched.findings.poses.items()
    assert (name, change.kind, change.turn_deg) == ("bs2", "turned", pytest.approx((2, 0, 0), abs=0.4))
    inside = [is_inside(fix, place) for fix, place in zip(fixes, places[200:], strict=False) if fix.status == "ok"]
    assert sum(inside) >= 0.85 * len(inside) > 20

    save_site(SITE, tmp_path / "site.toml")
    np.savez(tmp_path / "drift.npz", samples=samples[:80])
    nearfix(*alarm(SITE.station(name), change, 0.0, "site.toml").commands[1].split()[1:], cwd=tmp_path)
    mended = load_site(tmp_path / "site-mended.toml")

    def error(site, recording):
        fixes = map(Locator(site).locate, recording)
        return np.median([math.dist(fix.position, place) for fix, place in zip(fixes, places[280:], strict=True)])

    healthy = error(SITE, samples_of(SITE, places[280:]))
    assert error(mended, samples[80:]) < 1.25 * healthy < error(SITE, samples[80:])


def test_fixes_from_before_a_restart_serve_as_the_history(history, places):
    centre, afresh, restarted = FusionCentre(SITE), Watched(SITE), Watched(SITE)
    restarted.monitor.remember(observed(SITE, 0, centre.fuse(reports), reports) for reports in history)
    after = reports_from(SITE, samples_of(knocked(SITE, "bs2", 2), places[200:248]))
    for watched in (afresh, restarted):
        watched.fuse(after)
    assert (list(afresh.findings.poses), list(restarted.findings.poses)) == ([], ["bs2"])


def test_a_tilt_is_named_and_fusion_corrects_the_pose_by_it(watched, places):
    tipped = moved(SITE.stations[2], pose_step((0, math.radians(8), 0)))
    actual = replace(SITE, stations=(*SITE.stations[:2], tipped, SITE.stations[3]))
    watched.fuse(reports_from(SITE, samples_of(actual, places[200:248])))
    assert watched.findings.poses.keys() == {"bs3"}
    assert watched.precautions.applied(SITE).stations[2].tilt == pytest.approx(tipped.tilt, abs=math.radians(1))


@pytest.mark.parametrize(("loss_db", "named"), [(2, {"bs2"}), (5, set())])
def test_a_shifted_path_is_an_echo_if_it_stays_weak_whatever_route_it_takes(watched, places, loss_db, named):
    samples = samples_of(knocked(SITE, "bs2", 2), places[200:280])
    samples[:, 1] *= 10 ** (-loss_db / 20)
    watched.fuse(reports_from(SITE, samples))
    assert watched.findings.poses.keys() == named
    assert "bs2" in watched.precautions.pose_sigmas


def test_a_long_blockage_of_each_station_in_turn_is_no_knock(watched):
    walker = Walker(SITE, SCENE, np.random.default_rng(3))
    for station in SITE.stations:
        walk = [walker.advance(0.2).copy() for _ in range(60)]
        for reports in reports_from(SITE, samples_of(SITE, walk, [station.id])):
            watched.fuse([reports])
            assert not watched.findings.poses


def test_the_experiment_prints_a_row_for_each_change(capsys):
    main(["--rooms", "1", "--radio", "64 in line, 28 GHz", "--ideal", "--seed", "1", "--healthy-epochs", "620"])
    rows = {line.split(" | ")[0][2:]: line.split(" | ")[1:] for line in capsys.readouterr().out.splitlines()[2:]}
    assert len(rows) == 5
    assert rows["None, in 620 epochs"][2] == "0"
    assert rows["Turned by 5°"][1:3] == ["1", "0"]
