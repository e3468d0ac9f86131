"""The map as the demo shows it: the paper's four stations, fusion and the simulator, all real processes."""

import itertools
import math

import numpy as np
import pytest
from playwright.sync_api import expect

from nearfix_simulator.sites import paper_site
from tests.livemap.screen import PHONE, lengths, numbers
from tests.support.processes import FUSION, Network, eventually, free_ports

pytestmark = pytest.mark.browser

SITE = paper_site()
HOME = (25, 18)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    # A long deadline, so that a busy machine does not make stations go missing.
    with Network(SITE, tmp_path_factory.mktemp("map"), {"NEARFIX_DEADLINE_S": "2"}) as network:
        (port,) = free_ports(1)
        url = f"http://127.0.0.1:{port}"
        network.add("simulator", ["simulate", network.site_file, "--serve", "--port", port, "--rate", 3], url)
        network.launches[FUSION].variables["NEARFIX_SIMULATOR"] = url
        yield network.start(FUSION, "bs1").start("bs2", "bs3", "bs4").start("simulator")


def world(network):
    return network.get("simulator", "/v1/world").json()


def users(network):
    return {user["user"]: user for user in world(network)["users"]}


def latest_fix(network):
    return network.get(FUSION, "/v1/users/ue1/fixes?order=desc&limit=1").json()["fixes"][0]


@pytest.fixture
def watch(network, visit):
    """Opens the map on one user, who stands at HOME."""
    change = {
        "snr_db": 20,
        "algorithm": "default",
        "blockage_every_s": 0,
        "blocked": dict.fromkeys(network.station_ids, False),
        "users": dict.fromkeys(users(network)) | {"ue1": {"position_m": HOME, "walking": False}},
    }
    network.http.patch(network.url("simulator") + "/v1/world", json=change).raise_for_status()

    def watch(**options):
        screen = visit(network.url(FUSION), **options)
        screen.wait_for_fix_near(HOME, 0.01)
        return screen

    return watch


def test_the_site_is_to_scale_and_the_used_paths_meet_at_the_fix(watch):
    screen = watch()
    expect(screen["#summary"]).to_have_text("4 stations · 256 antennas · 100 GHz · open site")
    for station in SITE.stations:
        assert screen.marker(station.id) == pytest.approx(screen.pixels(SITE, station.position[:2]), abs=1)
        arrow = screen.centre(f'#site [data-key="{station.id}"] .boresight') - screen.marker(station.id)
        facing = (0, 1) if station.id in ("bs1", "bs2") else (-1, 0)  # down the screen, or to its left
        assert arrow / np.linalg.norm(arrow) == pytest.approx(facing, abs=0.01)
    home = screen.pixels(SITE, HOME)
    eventually(lambda: np.abs(screen.centres("#site .spot") - home).max(axis=1).min() < 1)
    midpoints = eventually(lambda: len(found := screen.centres("#site .ray.used")) == 4 and found.tolist())
    np.testing.assert_allclose(midpoints, [(screen.marker(s.id) + home) / 2 for s in SITE.stations], atol=1.5)
    expect(screen["#site .ray.other"].first).to_be_attached()
    expect(screen["#stations .health"]).to_have_text(["ready"] * 4)


def test_the_close_up_and_the_plots_show_the_truth_the_bound_and_the_latency(watch, network):
    screen = watch()

    def readout():
        return lengths(" ".join(screen["#fix-x, #fix-y, #fix-error"].all_text_contents()))

    x, y, error = eventually(lambda: len(found := readout()) == 3 and found)
    assert error == pytest.approx(math.dist((x, y), HOME), abs=1e-4)
    expect(screen["#inset .ellipse"]).to_be_visible()
    expect(screen["#inset .truth-mark"]).to_be_attached()
    expect(screen["#inset-scale"]).to_contain_text("mm")
    bound = network.get("simulator", "/v1/world?after=0").json()["truths"][-1]["bound_m"]
    eventually(lambda: lengths(screen.text("#errors-note"))[1:] == pytest.approx([bound], rel=0.02))
    for series in ("#errors .series.error", "#errors .series.bound", "#latency .series"):
        eventually(lambda series=series: (np.ptp(screen.boxes(series)[:, ::2], axis=1) > 5).any())
    expect(screen["#latency-note"]).to_contain_text("median")


def test_a_chosen_station_shows_its_power_map_and_its_channel_before_and_after_the_prior(watch):
    screen = watch()
    screen.page.mouse.click(*screen.marker("bs4"))
    expect(screen["#detail-station"]).to_have_text("bs4")
    screen.station_row("bs2").locator(".choose").click()
    expect(screen["#detail-station"]).to_have_text("bs2")
    angle = math.degrees(math.atan2(18 - 50, 25 - 20)) + 180
    direct = screen["#paths tr"].filter(has_text="used").locator("td").nth(1)
    eventually(lambda: numbers(direct.text_content()) == pytest.approx([angle], abs=0.02))
    assert screen.in_heat_map("#power .peak.used")[0] == pytest.approx(angle / 180, abs=0.005)
    assert 180 * screen.hottest()[0] == pytest.approx(angle, abs=1)
    before, after = eventually(lambda: len(found := numbers(screen.text("#channel-note"))) == 2 and found)
    assert max(before, after) < -25  # the samples themselves are at about -20 dB
    for stage in ("before", "after"):
        expect(screen[f"#channel .series.{stage}"]).to_have_count(2)


def test_a_dragged_user_is_found_where_it_was_dropped_and_walks_on_leaving_a_trail(watch, network):
    screen = watch()
    screen.drag(screen.marker("ue1"), screen.pixels(SITE, (12, 33)))
    eventually(lambda: math.dist(users(network)["ue1"]["position_m"], (12, 33)) < 0.3)
    dropped = users(network)["ue1"]["position_m"]
    screen.wait_for_fix_near(dropped, 0.01)
    screen['#site [data-key="ue1"]'].press("ArrowRight")
    eventually(lambda: users(network)["ue1"]["position_m"][0] > dropped[0] + 0.5)
    screen.button("Walk").click()
    expect(screen.button("Stop")).to_be_visible()
    start = screen.pixels(SITE, dropped)
    eventually(lambda: math.dist(screen.marker("ue1"), start) > 30)
    strokes = """() => [...document.querySelectorAll("#site .trail")].map((path) => path.getTotalLength())"""
    assert sum(screen.page.evaluate(strokes)) > 15


@pytest.mark.parametrize("name", ["<b>x</b>", "a/b?c#d %2F"])
def test_an_added_user_is_named_as_typed_and_can_be_removed(watch, network, name):
    screen = watch()
    screen["#new-user"].fill(name)
    screen.button("Add user").click()
    expect(screen["#fix-user"]).to_have_text(name)
    expect(screen.button(name)).to_have_text(name)
    expect(screen.button(f"User {name}")).to_have_text(name)
    expect(screen["#channel-note"]).to_contain_text("NMSE")
    expect(screen["b"]).to_have_count(0)
    screen.button("ue1").click()
    screen.wait_for_fix_near(HOME, 0.01)
    screen.button(name).click()
    screen.button("Remove").click()
    expect(screen.button(name)).to_have_count(0)
    expect(screen["#fix-user"]).to_have_text("ue1")
    assert list(users(network)) == ["ue1"]


def test_a_blocked_station_is_rejected_with_a_reason_until_it_is_cleared(watch, network):
    screen = watch()
    row = screen.station_row("bs2")
    row.get_by_role("button", name="Block", exact=True).click()
    expect(row.locator(".badge")).to_have_text("rejected")
    eventually(lambda: row.locator(".why").text_content().lower() == str(latest_fix(network)["stations"][1]["reason"]))
    expect(screen["#site .ray.used"]).to_have_count(3)
    expect(screen["#site .ray.rejected"].first).to_be_attached()
    screen.wait_for_fix_near(HOME, 0.01)
    row.get_by_role("button", name="Blocked", exact=True).click()
    expect(row.locator(".badge")).to_have_text("used")


def test_an_echo_that_was_used_is_named_as_one_and_no_path_is_called_direct(watch):
    def hide_bs1(route):  # as when the floor's echo stands in for a blocked path
        reply = route.fetch().json()
        for truth in reply["world"]["truths"]:
            truth["los"]["bs1"] = False
        route.fulfill(json=reply)

    screen = watch()
    expect(screen["#paths"]).to_contain_text("used")
    assert "direct" not in " ".join(screen["#stations, #paths"].all_text_contents()).lower()
    screen.page.route("**/map/simulator?after=*", hide_bs1)
    screen.pause_when(lambda: "mistaken" in screen.text("#paths"))
    screen.page.unroute_all(behavior="wait")
    expect(screen.station_row("bs1").locator(".why")).to_have_text(
        "An echo was taken as direct: the direct path is blocked"
    )
    expect(screen["#site .ray.mistaken"]).to_have_count(1)
    assert screen.unexplained_colours() == []


def test_the_track_coasts_through_a_blockage(watch, network):
    screen = watch()
    screen.button("Walk").click()
    screen.button("Blockages").click()
    eventually(lambda: world(network)["blockage_every_s"] == 15)
    network.http.patch(network.url("simulator") + "/v1/world", json={"blockage_every_s": 4}).raise_for_status()
    screen.pause_when(lambda: screen.text("#fix-reason").startswith("Every direct path is blocked."))
    assert screen.text("#fix-status") != "ok"
    assert screen.text("#track-status") in ("ok", "degraded")
    assert screen.centre("#site .region") == pytest.approx(screen.marker("ue1"), abs=15)


def test_a_lower_snr_widens_the_ellipse(watch, network):
    screen = watch()

    def semi_major():
        return numbers(screen.text("#fix-ellipse"))[0]

    before = semi_major()
    left, top, right, bottom = screen.boxes("#snr")[0]
    screen.page.mouse.click(left + (right - left) / 3, (top + bottom) / 2)
    snr = eventually(lambda: (now := world(network))["snr_db"] != 20 and now)["snr_db"]
    assert -5 < snr < 5
    eventually(lambda: numbers(screen.text("#snr-value")) == [snr])
    eventually(lambda: semi_major() / before == pytest.approx(10 ** ((20 - snr) / 20), rel=0.3))


def test_the_algorithms_can_be_switched_and_switched_back(watch, network):
    screen = watch()
    for algorithm in ("published", "default"):
        screen.button(algorithm.capitalize()).click()
        expect(screen.button(algorithm.capitalize())).to_have_attribute("aria-pressed", "true")
        expect(screen[f'#fix-status[title*="{algorithm} algorithms"]']).to_be_visible()
        assert latest_fix(network)["algorithm"] == algorithm
        screen.wait_for_fix_near(HOME, 0.05)


def test_a_laptop_shows_every_panel_at_once(watch):
    screen = watch()
    cards = screen.boxes(".card:not(.delay)")
    assert len(cards) == 7
    assert np.all((cards >= 0) & (cards <= (1366, 768, 1366, 768)))
    for one, other in itertools.combinations(cards, 2):
        assert np.any(one[2:] <= other[:2]) or np.any(other[2:] <= one[:2])
    assert screen.boxes("#stations li")[-1, 3] <= screen.boxes(".card.stations")[0, 3]
    screen.pause_when(screen["#heat"].is_visible)
    assert screen.clashing_labels() == []
    assert screen.unexplained_colours() == []


def test_a_phone_needs_no_sideways_scrolling_and_a_finger_drags_a_user(watch, network):
    screen = watch(**PHONE)
    boxes = screen.boxes(".card, .top > *, #controls > *, #stations button, .readouts dd, table")
    assert 0 <= boxes[:, 0].min() < boxes[:, 2].max() <= 360
    assert screen.page.evaluate("document.documentElement.scrollWidth") == 360
    screen.swipe(screen.marker("ue1"), screen.pixels(SITE, (15, 38)))
    screen.wait_for_fix_near((15, 38), 0.5)
    assert screen.page.evaluate("scrollY") == 0
    screen.station_row("bs3").locator(".block").tap()
    eventually(lambda: world(network)["blocked"]["bs3"])


def test_a_dead_station_is_shown_as_down_and_then_as_ready(watch, network):
    screen = watch()
    network.kill("bs1")
    try:
        expect(screen.station_row("bs1").locator(".health")).to_have_text("down")
        expect(screen.station_row("bs1").locator(".badge")).to_have_text("missing")
        expect(screen["#stations-note"]).to_have_text("3 of 4 ready")
        expect(screen["#power-empty"]).to_be_visible()
        query = {"station": "bs1", "user": "ue1", "epoch": 1}
        problem = network.get(FUSION, "/map/detail", params=query).json()["problem"]
        assert problem == f"Fusion cannot connect to {network.url('bs1')}."
        assert "Errno" not in screen.text("body")
    finally:
        network.start("bs1")
    expect(screen["#stations-note"]).to_have_text("4 of 4 ready")
    expect(screen["#heat"]).to_be_visible()


def test_the_controls_go_with_the_simulator_and_return_with_it(watch, network):
    screen = watch()
    network.kill("simulator")
    try:
        expect(screen["#banner"]).to_contain_text("The simulator is not answering")
        expect(screen["#controls"]).to_be_hidden()
        expect(screen["#link"]).to_have_text("Live")
        expect(screen["#fix-reason"]).to_contain_text("The last fix was")
    finally:
        network.start("simulator")
    expect(screen["#controls"]).to_be_visible()
    expect(screen["#banner"]).to_be_hidden()
    expect(screen["#fix-error"]).to_contain_text("mm")
