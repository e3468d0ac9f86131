"""Stations of one, two and three antennas on one clock: their replies and their map, all real processes."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from nearfix import LinearArray
from tests.support.processes import FUSION, Network, eventually, free_ports
from tests.support.small_stations import WAVELENGTH, small_site

pytestmark = pytest.mark.browser

HOME = (11.0, 6.0)
STATIONS = zip(small_site(1).stations, (1, 2, 3), strict=False)
SITE = replace(small_site(1), stations=[replace(s, array=LinearArray(n, WAVELENGTH)) for s, n in STATIONS])


@pytest.fixture
def network(tmp_path):
    with Network(SITE, tmp_path, {"NEARFIX_DEADLINE_S": "2"}) as network:
        (port,) = free_ports(1)
        url = f"http://127.0.0.1:{port}"
        network.add("simulator", ["simulate", network.site_file, "--serve", "--port", port, "--users", 0], url)
        network.launches[FUSION].variables["NEARFIX_SIMULATOR"] = url
        network.start(FUSION, *network.station_ids).start("simulator")
        user = {"ue1": {"position_m": HOME, "walking": False}}
        network.http.patch(f"{url}/v1/world", json={"users": user, "blockage_every_s": 0}).raise_for_status()
        yield network


def epochs_at(network, station, stage):
    page = network.get(station, "/v1/users/ue1/channels?subcarrier=0").json()
    return [item["epoch"] for item in page["channels"] if item["stage"] in (stage, "refined")]


def test_a_bare_delay_has_no_angle_in_replies_and_is_drawn_as_an_arc(network, visit):
    screen = visit(network.url(FUSION))
    screen.wait_for_fix_near(HOME, 0.2)
    screen.pause_when(lambda: screen.text("#fix-status") == "ok" and screen["#delay .ray.used"].count())

    expect(screen["#power-empty"]).to_contain_text("no direction")
    expect(screen["#path-columns th"]).to_have_text(["Path", "Delay", "Power", "Role"])
    assert ["A" in ray.get_attribute("d") for ray in screen["#site .ray.used"].all()] == [True, False, False]
    screen.station_row("bs2").locator(".choose").click()
    expect(screen["#path-columns th"]).to_have_text(["Path", "Angle", "Delay", "Power", "Role"])

    epoch = int(screen.text("#epoch").split()[1])
    with network.fusion_client() as fusion:
        paths = [verdict.paths[verdict.path] for verdict in fusion.fix("ue1", epoch).stations]
    assert [path.angle_deg is None for path in paths] == [True, False, False]
    assert [path.range_m for path in paths[:2]] == [None, None]
    for name, antennas, stage in (("bs1", 1, "initial"), ("bs2", 2, "refined")):
        at = eventually(lambda name=name, stage=stage: epochs_at(network, name, stage))[
            0
        ]  # not every epoch has a prior
        reply = network.wait_for(name, f"/v1/users/ue1/channels/{at}?stage={stage}")
        assert (len(reply["channel"]["re"]), len(reply["channel"]["re"][0])) == (antennas, 64)
