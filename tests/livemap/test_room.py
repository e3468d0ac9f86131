"""The map of a site with walls and a floor plan, all real processes."""

import io
import math
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from nearfix import FloorPlan, Wall
from nearfix.messages.drift import Drift
from nearfix_simulator.scenes import stated_room
from nearfix_simulator.sites import walled_factory_site
from tests.livemap.screen import LAPTOP, PHONE, numbers
from tests.support.processes import FUSION, Network

pytestmark = pytest.mark.browser

HOME = (17.0, 7.0, 1.5)
MARKUP = "<img src=x>"
TURN = math.radians(30)
ORIGIN, EDGES = np.array([8, 1]), np.array([[math.cos(TURN), math.sin(TURN)], [-math.sin(TURN), math.cos(TURN)]])


def floor_plan():
    """12 × 6 m of white paper, turned by TURN, whose top left quarter is red."""
    image, file = Image.new("RGB", (40, 40), "white"), io.BytesIO()
    image.paste("red", (0, 0, 20, 20))
    image.save(file, "PNG")
    return FloorPlan(image=file.getvalue(), corners=(ORIGIN, ORIGIN + (12, 6) @ EDGES), rotation=TURN)


FACTORY = walled_factory_site()
LEARNT = Wall(id=MARKUP, corners=((2, 2, 0), (4, 2, 0), (4, 2, 1), (2, 2, 1)), covariance=1e-6 * np.eye(3))
SITE = replace(FACTORY, stations=FACTORY.stations[:2], walls=(*FACTORY.walls, LEARNT), floor_plan=floor_plan())


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Fusion holds one fix, of a user whose direct paths are all blocked."""
    with Network(SITE, tmp_path_factory.mktemp("map"), {"NEARFIX_DEADLINE_S": "2"}) as network:
        uplink = stated_room(SITE).uplink(SITE, HOME, np.random.default_rng(0), blocked=network.station_ids)
        network.start().submit("ue", 1, uplink.samples)
        network.complete_fix("ue", 1)
        yield network


def test_walls_and_the_floor_plan_are_drawn_where_they_are(network, visit):
    screen = visit(network.url(FUSION))
    expect(screen["#site .face"]).to_have_count(5)
    expect(screen["#site .face.learnt"]).to_have_text(MARKUP)
    middles = [screen.pixels(SITE, place) for place in ((15, 0), (30, 9), (15, 18), (0, 9), (3, 2))]
    np.testing.assert_allclose(screen.centres("#site .face"), middles, atol=1)

    screen.page.wait_for_function("performance.getEntriesByName(new URL('map/floor-plan', location)).length")
    screen["#site .rays-layer"].evaluate("(layer) => layer.remove()")
    pixels = np.array(Image.open(io.BytesIO(screen.page.screenshot())).convert("RGB"), dtype=int)
    rows, columns = np.nonzero(pixels[..., 0] - pixels[..., 1:].max(axis=-1) > 25)
    left, top, right, bottom = screen.boxes("#site")[0]
    on_map = (left < columns) & (columns < right) & (top < rows) & (rows < bottom)
    middle = np.median(columns[on_map]), np.median(rows[on_map])
    assert middle == pytest.approx(screen.pixels(SITE, ORIGIN + (3, 4.5) @ EDGES), abs=4)


def test_a_blocked_user_is_ok_and_each_echo_runs_over_its_bounces(network, visit):
    screen = visit(network.url(FUSION))
    screen.wait_for_fix_near(HOME[:2], 0.1)
    expect(screen["#fix-status"]).to_have_text("ok")
    expect(screen.station_row("bs1").locator(".why")).to_contain_text("off the walls, and no direct path")
    expect(screen["#paths"]).to_contain_text("echo")
    assert screen["#site .ray.used"].count() == 0

    (east,) = [wall.corners[0][0] for wall in SITE.walls if wall.id == "east"]
    station, user = np.array(SITE.stations[0].position[:2]), np.array(HOME[:2])
    image = np.array([2 * east - user[0], user[1]])
    bounce = station + (image - station) * (east - station[0]) / (image[0] - station[0])
    drawn = screen["#site .ray.echo"].evaluate_all("(rays) => rays.map((ray) => ray.getAttribute('d'))")
    routes = [np.reshape(numbers(d.replace("h0", " ")), (-1, 2)) + screen.boxes("#site")[0, :2] for d in drawn]
    assert len(routes) == len(network.complete_fix("ue", 1)["echoes"])
    expected = [screen.pixels(SITE, place) for place in (user, bounce, station)]
    assert any(len(route) == 3 and np.allclose(route, expected, atol=3) for route in routes)


@pytest.mark.parametrize("size", [{"viewport": LAPTOP}, PHONE], ids=["laptop", "phone"])
def test_drift_is_shown_with_its_commands_until_it_ends(network, visit, size):
    commands = [f"nearfix record site.toml --user '{MARKUP}' --out {'long' * 40}.npz", "nearfix calibrate site.toml"]
    facts = {"user": MARKUP, "first_epoch": 1, "since": 0, "commands": commands}
    turned, gone = (Drift(kind=kind, message=f"{MARKUP} {kind}", **facts) for kind in ("turned", "wall"))
    health = network.get(FUSION, "/v1/stations").json()
    health["stations"][1]["drift"] = turned.model_dump()
    health["walls"][2]["drift"] = gone.model_dump()

    screen = visit(network.url(FUSION), **size)
    screen.page.route("**/v1/stations*", lambda route: route.fulfill(json=health))
    expect(screen["#drifts p"]).to_have_text([f"Drift {MARKUP} turned", f"Drift {MARKUP} wall"])
    expect(screen["#drifts code"]).to_have_text(2 * commands)
    expect(screen.station_row("bs2").locator(".health")).to_have_text("turned")
    expect(screen["#site .station.drifted"]).to_have_attribute("data-key", "bs2")
    expect(screen["#site .face.untrusted"]).to_have_text("north")
    assert screen.clashing_labels() == []
    assert screen.unexplained_colours() == []
    assert screen.page.evaluate("document.documentElement.scrollWidth") == size["viewport"]["width"]

    screen.page.unroute("**/v1/stations*")
    expect(screen["#drifts"]).to_be_hidden()
    expect(screen["#site .face.untrusted, #site .station.drifted"]).to_have_count(0)
