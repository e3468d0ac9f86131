"""Drift in the services: from the alarm to a mended site, and what the database keeps of it."""

import json
import shlex
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nearfix import Wall, load_site
from nearfix.drift.monitor import Findings, SiteMonitor
from nearfix.drift.wording import alarm
from nearfix.messages.drift import ArrayCondition, Change
from nearfix_services.fusion.drift.store import FindingStore
from nearfix_services.fusion.drift.watch import DriftWatch
from nearfix_simulator.knocks.traffic import knocked
from nearfix_simulator.scenes import OpenScene
from tests.cli.support import nearfix
from tests.services.support import PAIR, SITE, deliveries, fuse_what_is_due, new_inbox, reports_of, send
from tests.support.processes import FUSION, Network, eventually

USER = "-tag 'one'"


def drifts(network):
    return {
        each["id"]: each["drift"] for each in network.get(FUSION, "/v1/stations").json()["stations"] if each["drift"]
    }


def test_the_alarm_outlasts_a_crash_and_its_two_commands_mend_the_site(tmp_path):
    rng = np.random.default_rng(8)
    places = rng.uniform(8, 38, (120, 2))
    samples = OpenScene().uplinks(knocked(SITE, "bs2", 2), places, rng, 20).samples
    with Network(SITE, tmp_path) as network:
        network.start()
        send(network, samples[:40], 0, USER)
        ((name, drift),) = eventually(lambda: drifts(network)).items()
        assert (name, drift["kind"], drift["turn_deg"][0]) == ("bs2", "turned", pytest.approx(2, abs=0.1))
        assert network.metric(FUSION, "nearfix_station_drift") == 1
        assert network.metric(FUSION, "nearfix_station_drift", station="bs2", kind="turned") == 1
        (logged,) = [json.loads(line) for line in network.log(FUSION).splitlines() if '"Drift"' in line]
        assert (logged["level"], logged["commands"]) == ("warning", drift["commands"])

        network.kill(FUSION)
        network.start(FUSION)
        assert drifts(network) == {"bs2": drift}

        send(network, samples[40:-1], 40, USER)
        for command in drift["commands"]:
            nearfix(*shlex.split(command)[1:], cwd=tmp_path)
        mended = load_site(tmp_path / "site-mended.toml")
        assert np.degrees(mended.stations[1].rotation - SITE.stations[1].rotation) == pytest.approx(2, abs=0.05)
        (tmp_path / "site-mended.toml").replace(network.site_file)
        network.kill(FUSION, "bs2")
        network.start(FUSION, "bs2")
        fix = send(network, samples[-1:], 119, USER)
        assert (drifts(network), [station["state"] for station in fix["stations"]]) == ({}, ["used"] * 4)
        assert fix["position_m"] == pytest.approx(places[-1], abs=0.02)

        samples[:, 2] *= np.exp(2j * np.pi * rng.random(256))
        send(network, samples[:32], 0, "after a restart")
        assert eventually(lambda: drifts(network))["bs3"]["kind"] == "phases"
        assert "lost its antennas' phases" in send(network, samples[:1], 120, USER)["stations"][2]["reason"]


def watch_of(database, site=SITE, links=None):
    """One replica's, with the precautions that it has asked for."""
    taken = []
    watch = DriftWatch(database, site, "site.toml", links or {}, list, taken.append)
    watch.attach()
    return watch, taken


def test_replicas_watch_each_others_fixes_and_share_one_alarm(database):
    (first, _), (second, taken) = watch_of(database), watch_of(database)
    rng = np.random.default_rng(9)
    for epoch, samples in enumerate(
        OpenScene().uplinks(knocked(SITE, "bs4", -1), rng.uniform(8, 38, (24, 2)), rng).samples
    ):
        new_inbox(database).accept(deliveries(reports_of(samples, 1000.0), [epoch]))
    fuse_what_is_due(database)
    first.look()
    second.look()
    assert first.alarms.stations == second.alarms.stations
    assert list(first.alarms.stations) == list(taken[-1].pose_sigmas) == ["bs4"]
    assert list(watch_of(database)[1][-1].pose_sigmas) == ["bs4"]
    assert watch_of(database, knocked(SITE, "bs1", 1))[0].alarms.stations == first.alarms.stations
    assert watch_of(database, knocked(SITE, "bs4", -1))[0].alarms.stations == {}


def test_the_history_outlasts_a_restart_unless_a_station_has_changed(database, monkeypatch):
    remembered = []
    monkeypatch.setattr(SiteMonitor, "remember", lambda _, fixes: remembered.append([fix.epoch for fix in fixes]))
    rng = np.random.default_rng(9)

    def serve(site, epochs):
        for epoch in epochs:
            samples = OpenScene().uplinks(site, rng.uniform(8, 38, (1, 2)), rng).samples[0]
            new_inbox(database).accept(deliveries(reports_of(samples, 1000.0), [epoch]))
        fuse_what_is_due(database)

    serve(SITE, range(3))  # before any watch, as under an earlier release
    watch_of(database)[0].step()
    serve(SITE, range(3, 9))
    (watch, _) = watch_of(database)
    watch.step()
    assert remembered == [[], list(range(3, 9))]

    serve(knocked(SITE, "bs4", -1), range(9, 39))
    time.sleep(watch.step())
    watch.step()
    assert list(watch.alarms.stations) == ["bs4"]
    serve(knocked(SITE, "bs4", -1), range(39, 42))
    for site in (SITE, knocked(SITE, "bs4", -1)):
        watch_of(database, site)[0].step()
    assert remembered[2:] == [[39, 40, 41], []]


def test_an_arrays_drift_stands_until_its_station_has_judged_it_sound(database):
    lost = Change(kind="antennas", antennas=[3], user="ue", first_epoch=5)
    link = SimpleNamespace(array=ArrayCondition(is_judged=True, change=lost))
    alarms = watch_of(database, PAIR, {"bs3": link})[0].alarms.stations
    assert "has lost 1 antenna: 3" in alarms["bs3"].message
    for link.array in (None, ArrayCondition()):  # the station is down, and has just started
        assert watch_of(database, PAIR, {"bs3": link})[0].alarms.stations == alarms
    link.array = ArrayCondition(is_judged=True)
    assert watch_of(database, PAIR, {"bs3": link})[0].alarms.stations == {}


def test_a_walls_findings_end_when_the_site_file_moves_it(database):
    def walled(y):
        return replace(SITE, walls=(Wall(id="south", corners=((0, y, -1), (50, y, -1), (50, y, 3), (0, y, 3))),))

    gone = Change(kind="wall", hit_rate=0.02, user="ue", first_epoch=5)
    found = Findings(walls={"south": gone}, hit_rates={"south": 0.7})
    FindingStore(database, walled(0)).save(Findings(), found)
    assert FindingStore(database, walled(0)).load()[0] == found
    assert FindingStore(database, walled(-1)).load()[0] == Findings()
    assert "correct its entry" in alarm(walled(0).walls[0], gone, 0.0, "site.toml").message
