"""Fusion in a site with walls: the echoes of each fix, and a wall that is moved and put back."""

import shlex
from contextlib import closing
from dataclasses import replace

import numpy as np

from nearfix import PlanarArray, calibrate, load_site
from nearfix.messages.replies import FixMessage
from nearfix.messages.reports import StationReport
from nearfix_services.common.agreement import shared_description
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.drift.watch import DriftWatch
from nearfix_services.fusion.feed import Feed
from nearfix_services.fusion.fuser import Fuser
from nearfix_services.fusion.inbox import Delivery
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.tracks import Tracks
from nearfix_simulator.knocks.traffic import reports_from
from nearfix_simulator.scenes import random_positions, stated_room
from nearfix_simulator.sites import walled_factory_site
from tests.cli.support import nearfix
from tests.services.support import new_inbox, send
from tests.support.processes import FUSION, Network, eventually

RADIO = {"array": PlanarArray(6, 6, 0.0107), "subcarriers": tuple(6.25e6 * np.arange(-16.0, 16.0)), "url": None}
SITE = replace(walled_factory_site(), stations=tuple(replace(s, **RADIO) for s in walled_factory_site().stations))
DESCRIPTIONS = {station.id: shared_description(SITE, station) for station in SITE.stations}
CEILING = max(SITE.walls, key=lambda wall: wall.centre[2])
RAISED = replace(CEILING, corners=tuple((x, y, z + 3) for x, y, z in CEILING.corners))
REBUILT = replace(SITE, walls=tuple(RAISED if wall is CEILING else wall for wall in SITE.walls))


def samples_in(site, count, rng):
    return stated_room(site).uplinks(site, random_positions(SITE, stated_room(SITE), rng, count), rng, 10).samples


def traffic(site, count, rng):
    return reports_from(SITE, samples_in(site, count, rng))


class Fusion:
    """The service's parts, with no threads."""

    def __init__(self, database):
        self._inbox, self._archive, self._epoch = new_inbox(database), Archive(database), 0
        self._fuser = Fuser(database, SITE, "default", Feed(self._archive), Tracks(database, SITE), "", lambda _: None)
        self.watch = DriftWatch(database, SITE, "site.toml", {}, list, self._fuser.solver.take_precautions)

    def serve(self, epochs):
        """The fixes of these epochs."""
        fixes = []
        for reports in epochs:
            for name, own in reports.items():
                report = StationReport("ue", self._epoch, 1000.0, own.measurements.tobytes(), own.noise_variance)
                self._inbox.accept([Delivery(name, [(report, report.pack())], DESCRIPTIONS[name])])
            self._fuser.step()
            fixes.append(FixMessage.model_validate_json(self._archive.fix("ue", self._epoch)))
            self._epoch += 1
            if self._epoch % 16 == 0:
                self.watch.look()
        return fixes


def bounces_off(wall, fixes):
    return [echo.bounces_m[echo.walls.index(wall.id)] for fix in fixes for echo in fix.echoes if wall.id in echo.walls]


def test_a_wall_that_has_moved_is_distrusted_until_it_is_back(tmp_path):
    rng = np.random.default_rng(1)
    healthy = traffic(SITE, 48, rng)
    changed = traffic(REBUILT, 32, rng)
    with closing(open_database(FusionSettings(data=tmp_path))) as database:
        fusion = Fusion(database)
        heights = [z for _, _, z in bounces_off(CEILING, fusion.serve(healthy))]
        assert len(heights) > 48
        np.testing.assert_allclose(heights, CEILING.centre[2], atol=0.1)
        assert fusion.watch.alarms.walls == {}

        fusion.serve(changed)
        ((name, drift),) = fusion.watch.alarms.walls.items()
        assert (name, drift.kind, drift.hit_rate < 0.1, drift.first_epoch >= 48) == (CEILING.id, "wall", True, True)
        assert bounces_off(CEILING, fusion.serve(healthy[:16])) == []

        fusion.serve(healthy[16:] + healthy[:16])
        assert fusion.watch.alarms.walls == {}
        assert bounces_off(CEILING, fusion.serve(healthy[:4]))


def test_the_two_commands_of_a_learnt_walls_alarm_learn_it_anew(tmp_path):
    def ceilings(site):
        return {wall.id: round(wall.centre[2]) for wall in site.walls if np.ptp(np.array(wall.corners)[:, 2]) < 0.5}

    def alarms():
        return {w["id"]: w["drift"] for w in network.get(FUSION, "/v1/stations").json()["walls"] if w["drift"]}

    rng = np.random.default_rng(2)
    learnt = calibrate(replace(SITE, walls=()), samples_in(SITE, 60, rng), keep_poses=True).site
    samples = samples_in(REBUILT, 128, rng)
    with Network(learnt, tmp_path) as network:
        network.start()
        for first in range(0, 112, 16):
            send(network, samples[first : first + 16], first, "ue")
        ((name, drift),) = eventually(alarms).items()
        assert ceilings(learnt)[name] == 7
        for command in drift["commands"]:
            nearfix(*shlex.split(command)[1:], cwd=tmp_path)
        mended = load_site(tmp_path / "site-mended.toml")
        assert {7, 10} & set(ceilings(mended).values()) == {10}

        (tmp_path / "site-mended.toml").replace(network.site_file)
        network.kill(FUSION, *network.station_ids)
        network.start()
        fix = send(network, samples[112:], 112, "ue")
        assert (fix["status"], alarms()) == ("ok", {})
        assert any(ceilings(mended).get(wall) == 10 for echo in fix["echoes"] for wall in echo["walls"])
