"""The image and the Compose project for real: built in a fresh clone, started, stopped and cut off."""

import json
import math
import os
import secrets
import shutil
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from dotenv import dotenv_values

from nearfix_simulator.sites import walled_factory_site
from tests.deploy.stack import Stack
from tests.deploy.support import AWKWARD_IDS, ROOT, run, site_with, with_combiners
from tests.support.processes import eventually, free_ports, snapshot_json
from tests.support.tools import find_compose, succeeds

pytestmark = [pytest.mark.docker, pytest.mark.containers]

IDS = ["bs1", "bs2", "bs3", "bs4"]
PLACE = (22.0, 17.0)
OFFICIAL, STAND_IN = "python:3.11-slim", "nearfix-base"

POST_FROM_INSIDE = """
import json, sys, httpx
httpx.post("http://127.0.0.1:8000/v1/snapshots", json=json.load(sys.stdin)).raise_for_status()
"""


def on_free_ports(site):
    fusion_url, *urls = (f"http://127.0.0.1:{port}" for port in free_ports(1 + len(site.stations)))
    stations = tuple(replace(station, url=url) for station, url in zip(site.stations, urls, strict=True))
    return replace(site, stations=stations, fusion_url=fusion_url)


def base_image():
    """One that is already here, or else the stand-in, which is kept for the next run. Tests pull nothing."""
    for name in (OFFICIAL, STAND_IN):
        if succeeds("docker", "image", "inspect", name):
            return name
    if not shutil.which("mmdebstrap"):
        pytest.skip(f"needs a base image: run `docker pull {OFFICIAL}`, or install mmdebstrap to have one made")
    run(ROOT / "deploy" / "make-base-image.sh", STAND_IN)
    return STAND_IN


@pytest.fixture(scope="module")
def image(repository, tmp_path_factory):
    """Built by Compose in a fresh clone, once. NEARFIX_TEST_IMAGE names one to use instead."""
    if name := os.environ.get("NEARFIX_TEST_IMAGE"):
        yield name
        return
    name, base, clone = f"nearfix-test:{secrets.token_hex(4)}", base_image(), tmp_path_factory.mktemp("clone")
    run("git", "clone", "--quiet", repository, clone)
    run(clone / "deploy" / "download-wheels.sh", base, variables={"PYTHON": sys.executable})
    options, variables = ["--image", name, "--build", "."], {"NEARFIX_BASE_IMAGE": base}
    Stack(find_compose(), clone, site_with(IDS), options, variables).compose("build")
    yield name
    succeeds("docker", "image", "rm", name)


@pytest.fixture(scope="module")
def stack(compose, image, tmp_path_factory):
    """The demo, as checked in but for its ports and the image's name."""
    folder, options = tmp_path_factory.mktemp("demo"), ["--image", image, "--build", ROOT]
    with Stack(compose, folder, on_free_ports(site_with(IDS)), options) as running:
        yield running


def snapshot(station, user, epoch):
    """A user at PLACE at 20 dB SNR, from the distance to each antenna."""
    x, y = (station.position[:2] + np.outer(station.array.offsets, station.axis[:2])).T
    channel = np.exp(-2j * np.pi * np.hypot(x - PLACE[0], y - PLACE[1]) / station.array.wavelength)
    rng = np.random.default_rng([epoch, *station.id.encode()])
    samples = channel + math.sqrt(0.005) * (rng.standard_normal((len(channel), 2)) @ [1, 1j])
    return snapshot_json(user, epoch, samples if station.combiner is None else station.combiner @ samples)


def post(stack, user, epoch, ids):
    for station in map(stack.site.station, ids):
        reply = stack.http.post(f"{station.url}/v1/snapshots", json=snapshot(station, user, epoch))
        assert reply.status_code == 202, reply.text


def heard(fix):
    return [station["id"] for station in fix["stations"] if station["state"] != "missing"]


def good_fix(stack, user, epoch, ids):
    """The fix, once it holds the reports of just these stations. It must be near PLACE."""
    fix = stack.wait_for(f"{stack.map_url}/v1/users/{user}/fixes/{epoch}", lambda fix: heard(fix) == ids)
    assert fix["status"] == "ok"
    assert math.dist(fix["position_m"], PLACE) < 0.02
    return fix


def refined_channel(stack, station_id, user, epoch):
    url = f"{stack.site.station(station_id).url}/v1/users/{user}/channels/{epoch}"
    return stack.wait_for(url, lambda channel: channel["stage"] == "refined")


def wait_for_state(stack, station_id, state):
    def reached(body):
        return any((station["id"], station["state"]) == (station_id, state) for station in body["stations"])

    stack.wait_for(f"{stack.map_url}/v1/stations", reached)


def inside(stack, service, *command, stdin=None):
    return run("docker", "exec", "--interactive", stack.container(service), *command, stdin=stdin)


def simulated_truths(stack, after=0):
    """True positions by user and epoch."""
    reply = stack.wait_for(f"{stack.map_url}/map/simulator?after={after}", lambda body: body["simulator"] == "up")
    return {(truth["user"], truth["epoch"]): truth["position_m"] for truth in reply["world"]["truths"]}


def check_simulated_fixes(stack, within=0.01):
    """Of the simulator's next epochs, twenty get a fix from every station, near the truth.

    Not each one need: on a busy machine a simulated radio drops the snapshots that wait too long.
    """
    last = max((epoch for _, epoch in simulated_truths(stack)), default=0)
    stack.http.patch(f"{stack.map_url}/map/simulator", json={"blockage_every_s": 0}).raise_for_status()

    def errors():
        time.sleep(1)
        fixes = stack.wait_for(f"{stack.map_url}/v1/users/ue1/fixes?order=desc&limit=40")["fixes"]
        truths = simulated_truths(stack, last)
        found = [
            math.dist(fix["position_m"], truth) if fix["position_m"] else math.inf
            for fix in fixes
            if len(heard(fix)) == len(stack.site.stations) and (truth := truths.get(("ue1", fix["epoch"])))
        ]
        return len(found) >= 20 and found

    assert np.median(eventually(errors, 180)) < within


def check_nothing_was_compiled(stack):
    assert inside(stack, "station-bs1", "find", "/data/kernels", "-name", "*.nbc")
    for service in ("fusion", "station-bs1"):
        assert inside(stack, service, "diff", "--recursive", "--brief", "/opt/image/kernels", "/data/kernels") == ""


# These two come first, so that the demo's containers do not run beside theirs.
def test_any_site_runs_with_tokens_and_a_frozen_service_is_restarted(compose, image, tmp_path):
    ids = [AWKWARD_IDS[0], AWKWARD_IDS[1]]
    site, options = on_free_ports(site_with(ids)), ["--image", image, "--no-simulator", "--tokens"]
    site = replace(site, stations=(with_combiners(site, 192, 256).stations[0], site.stations[1]))
    with Stack(compose, tmp_path, site, options, environment={"RESTART_AFTER_CHECKS": "2"}) as own:
        assert own.http.get(f"{own.map_url}/v1/users").status_code == 401
        own.http.headers["authorization"] = f"Bearer {dotenv_values(tmp_path / '.env')['NEARFIX_CLIENT_TOKEN']}"
        post(own, "ue", 1, ids)
        before = good_fix(own, "ue", 1, ids)
        refined_channel(own, ids[0], "ue", 1)

        inside(own, "fusion", "bash", "-c", 'kill -STOP "$(cat /tmp/nearfix.pid)"')
        eventually(lambda: time.sleep(0.5) or own.inspect("fusion")["RestartCount"] == 1, 120)
        assert good_fix(own, "ue", 1, ids) == before


def test_the_factory_gives_fixes_in_three_dimensions(compose, image, tmp_path):
    with Stack(compose, tmp_path, on_free_ports(walled_factory_site()), ["--image", image]) as factory:
        check_simulated_fixes(factory, within=0.1)
        assert set(map(len, simulated_truths(factory).values())) == {3}
        check_nothing_was_compiled(factory)


def test_it_says_where_the_map_is(stack):
    eventually(lambda: f"Open the live map at {stack.map_url}" in stack.compose("logs", "fusion"))
    assert "<title>" in stack.http.get(stack.map_url).text


def test_simulated_users_get_fixes_near_the_truth(stack):
    check_simulated_fixes(stack)


def test_priors_come_back_and_refine_the_channels(stack):
    post(stack, "refined", 1, IDS)
    good_fix(stack, "refined", 1, IDS)
    for station in stack.site.stations:
        direct = refined_channel(stack, station.id, "refined", 1)["paths"][0]
        assert direct["range_m"] == pytest.approx(math.dist(station.position[:2], PLACE), abs=0.02)


def test_containers_are_confined(stack):
    assert len(stack.services) == 6
    for service in stack.services:
        host = stack.inspect(service)["HostConfig"]
        assert inside(stack, service, "id", "-u").strip() == "10001"
        assert host["ReadonlyRootfs"]
        assert host["Memory"] > 0
        assert host["RestartPolicy"]["Name"] == "unless-stopped"
        assert "max-size" in host["LogConfig"]["Config"]
        assert all(port["HostIp"] == "127.0.0.1" for ports in (host["PortBindings"] or {}).values() for port in ports)


def test_containers_use_the_kernels_compiled_into_the_image(stack):
    check_nothing_was_compiled(stack)


def test_a_station_stops_and_comes_back_with_its_data(stack):
    post(stack, "stopped", 1, IDS)
    before = refined_channel(stack, "bs2", "stopped", 1)

    stack.compose("stop", "station-bs2")
    try:
        wait_for_state(stack, "bs2", "down")
        post(stack, "stopped", 2, ["bs1", "bs3", "bs4"])
        good_fix(stack, "stopped", 2, ["bs1", "bs3", "bs4"])
    finally:
        stack.compose("start", "station-bs2")

    wait_for_state(stack, "bs2", "ready")
    assert refined_channel(stack, "bs2", "stopped", 1) == before
    post(stack, "stopped", 3, IDS)
    good_fix(stack, "stopped", 3, IDS)


def test_a_station_cut_off_delivers_once_it_is_back(stack):
    network, container = f"{stack.name}_default", stack.container("station-bs3")
    run("docker", "network", "disconnect", network, container)
    try:
        wait_for_state(stack, "bs3", "down")
        body = json.dumps(snapshot(stack.site.station("bs3"), "cut", 1))
        inside(stack, "station-bs3", "python", "-c", POST_FROM_INSIDE, stdin=body)
        post(stack, "cut", 1, ["bs1", "bs2", "bs4"])
        without = good_fix(stack, "cut", 1, ["bs1", "bs2", "bs4"])
    finally:
        run("docker", "network", "connect", "--alias", "station-bs3", network, container)

    assert good_fix(stack, "cut", 1, IDS)["revision"] > without["revision"]
    refined_channel(stack, "bs3", "cut", 1)
    wait_for_state(stack, "bs3", "ready")


def test_down_and_up_keep_the_fixes_and_the_demo_goes_on(stack):
    post(stack, "kept", 1, IDS)
    before = good_fix(stack, "kept", 1, IDS)
    with stack.http.stream("GET", f"{stack.map_url}/v1/stream") as stream:
        assert stream.status_code == 200
        stack.compose("down")
    stack.up()
    assert good_fix(stack, "kept", 1, IDS) == before
    check_simulated_fixes(stack)


def test_a_backup_taken_in_a_container_is_restored_to_its_volume(stack):
    post(stack, "saved", 1, IDS)
    before = good_fix(stack, "saved", 1, IDS)
    stack.compose("exec", "-T", "fusion", "nearfix", "backup", "/data/fusion.backup", "--data", "/data")
    post(stack, "saved", 2, IDS)
    good_fix(stack, "saved", 2, IDS)
    stack.compose("stop", "fusion")
    stack.compose("run", "--rm", "-T", "fusion", "restore", "/data/fusion.backup", "--data", "/data", "--replace")
    stack.up()
    assert good_fix(stack, "saved", 1, IDS) == before
    assert stack.http.get(f"{stack.map_url}/v1/users/saved/fixes/2").status_code == 404
