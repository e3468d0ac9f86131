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
from tests.livemap.screen import LAPTOP, PHONE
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


@pytest.mark.parametrize("size", [{"viewport": LAPTOP}, PHONE], ids=["laptop", "phone"])
def test_drift_is_shown_with_its_commands_until_it_ends(network, visit, size):
    commands = [f"nearfix record site.toml --user '{MARKUP}' --out {'long' * 40}.npz", "nearfix calibrate site.toml"]
    facts = {"user": MARKUP, "first_epoch": 1, "since": 0, "commands": commands}
    turned, gone = (Drift(kind=kind, message=f"{MARKUP} {kind}", **facts) for kind in ("turned", "wall"))
    health = network.get(FUSION, "/v1/stations").json()
    health["stations"][1]["drift"] = turned.model_dump()
    health["walls"] = [{"id": "north", "drift": gone.model_dump()}]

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
