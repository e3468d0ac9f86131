"""Fusion over a site's walls, on reports made from geometry."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import LinearArray, Wall
from nearfix.fusion.consensus import Consensus
from nearfix.fusion.results import CHI2_95_3D
from nearfix.fusion.routes.packing import MOST_DOUBLE_BOUNCES
from nearfix.fusion.routes.room import Room
from nearfix.fusion.routes.search import search
from nearfix.fusion_centre import FusionCentre
from tests.fusion.reports import C, ceiling, coordinates, place, report, reports_from, squared_distance
from tests.walls.rooms import TURN, WALLS, echo_reports, hall, image, mirrored, shifted, users

USER = np.array([9.0, 7.0, 1.3]) @ TURN
STEP = 1e-5


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def moved_station(station, x=0.0, y=0.0, z=0.0, rotation=0.0, tilt=0.0, roll=0.0):
    angles = {"rotation": station.rotation + rotation, "tilt": station.tilt + tilt, "roll": station.roll + roll}
    return replace(station, position=tuple(np.add(station.position, (x, y, z))), **angles)


def test_the_linear_model_has_the_derivatives_of_the_image_method(rng):
    site = hall(position_sigma=0.01, rotation_sigma=0.001)
    room = Room(site)
    candidates = Consensus(site).decide(echo_reports(site, USER, rng)).candidates
    found = room.search(candidates, room.estimates(USER[None], 1e-4 * np.eye(3)[None]))
    routes, user = room.routes[found.pairs["route"]], np.array(found.best["position"])
    assert set(routes["bounces"]) == {0, 1, 2}

    def predicted(user=user, walls=WALLS, stations=site.stations):
        rows = [
            coordinates(stations[route["station"]], image(user, [walls[w] for w in route["walls"][: route["bounces"]]]))
            for route in routes
        ]
        return np.ravel(np.array(rows) * (1, 1, 1, C))

    def check(column, **change):
        np.testing.assert_allclose(column, (predicted(**change) - predicted()) / STEP, atol=2e-3)

    model = room.linearise(found)
    np.testing.assert_allclose(found.predictions["expected"].ravel(), predicted(), atol=1e-9)
    for k, step in enumerate(STEP * np.eye(3)):
        check(model.by_state[:, k], user=user + step)
        for w, wall in enumerate(WALLS):
            check(model.by_errors[:, 3 * w + k], walls=(*WALLS[:w], shifted(wall, *step), *WALLS[w + 1 :]))
    for column, term in {0: "x", 1: "y", 2: "rotation", 4: "z", 5: "tilt", 6: "roll"}.items():
        stations = (moved_station(site.stations[0], **{term: STEP}), *site.stations[1:])
        check(model.by_errors[:, room.wall_terms + column], stations=stations)


@pytest.mark.parametrize(
    ("fields", "stations", "direct"),
    [
        ({}, 4, False),
        ({}, 1, True),
        ({"timing_sigma": 3e-8}, 2, False),
        ({"array": LinearArray(32, 0.01), "heights": None, "tilt": 0.0}, 4, False),
        ({"array": LinearArray(256, 0.01), "heights": None, "tilt": 0.0, "subcarriers": None}, 4, False),
    ],
    ids=["panels", "one panel", "a poor shared clock", "lines with a band", "lines without"],
)
def test_echoes_locate_where_the_direct_paths_cannot(rng, fields, stations, direct):
    site = hall(**fields)
    centre, plain = FusionCentre(site), FusionCentre(replace(site, walls=()))
    right = right_without = 0
    for user in users(rng, 12, site):
        reports = dict(list(echo_reports(site, user, rng, direct=direct).items())[:stations])
        fix, unmapped = centre.fuse(reports), plain.fuse(reports)
        error, error_without = (np.linalg.norm(one.position - user[: site.dimensions]) for one in (fix, unmapped))
        assert fix.status != "ok" or error < 0.2
        right += fix.status == "ok"
        right_without += unmapped.status == "ok" and error_without < 0.2
    assert right >= 10
    assert right_without <= 2


def test_a_fix_names_each_echo_with_its_walls_and_bounces(rng):
    site = hall()
    reports = echo_reports(site, USER, rng, direct=False)
    fix = FusionCentre(site).fuse(reports)
    assert [(verdict.state, verdict.path) for verdict in fix.stations] == [("used", None)] * 4
    assert len(fix.echoes) > 30
    walls = {wall.id: wall for wall in WALLS}
    for echo in fix.echoes:
        station, route = site.station(echo.station), [walls[name] for name in echo.walls]
        source = image(USER, route)
        assert reports[echo.station].paths[echo.path].cosine == pytest.approx(coordinates(station, source)[0], abs=0.01)
        legs = np.diff([USER, *echo.bounces, station.position], axis=0)
        assert np.linalg.norm(legs, axis=1).sum() == pytest.approx(np.linalg.norm(source - station.position), abs=0.05)


def test_regions_allow_for_the_errors_of_walls_and_poses(rng):
    sigmas = np.array([0.03, 0.002, 0.002])
    walls = tuple(replace(wall, position_sigma=sigmas[0], rotation_sigma=sigmas[1]) for wall in WALLS)
    site = hall(walls=walls, position_sigma=0.02, rotation_sigma=0.002)
    centre, distances = FusionCentre(site), []
    for user in users(rng, 60, site):
        stations = [moved_station(s, *rng.normal(0, [0.02] * 3 + [0.002] * 3)) for s in site.stations]
        true_walls = [shifted(wall, *rng.normal(0, sigmas)) for wall in WALLS]
        fix = centre.fuse(echo_reports(replace(site, stations=stations), user, rng, walls=true_walls, direct=False))
        if fix.status == "ok":
            distances.append(squared_distance(fix, user))
    assert len(distances) > 50
    assert np.mean(np.less(distances, CHI2_95_3D)) > 0.88
    assert 1.5 < np.mean(distances) < 4.2  # χ² with three degrees of freedom has the mean 3


def test_a_moved_wall_loses_its_hits_misleads_no_fix_and_can_be_left_out(rng):
    site = hall()
    centre, true_walls = FusionCentre(site), (shifted(WALLS[0], 1.0), *WALLS[1:])
    hits = {wall.id: np.zeros(2) for wall in WALLS}
    for user in users(rng, 12, site):
        reports = echo_reports(site, user, rng, walls=true_walls, direct=False)
        fix = centre.fuse(reports)
        assert fix.status == "ok"
        assert np.linalg.norm(fix.position - user) < 0.1
        for name, counts in fix.wall_hits.items():
            hits[name] += counts
    rates = {name: found / expected for name, (found, expected) in hits.items()}
    assert rates.pop("west") < 0.15 < 0.8 < min(rates.values())
    fix = centre.without_walls(["west", "floor"]).fuse(reports)
    assert fix.status == "ok"
    assert {name for echo in fix.echoes for name in echo.walls} == {"south", "east", "north", "roof"}
    assert "floor" in centre.fuse(reports).wall_hits
    assert not centre.without_walls(list(hits)).fuse(reports).echoes


@pytest.mark.parametrize("offset", [0.1, 1.0])
def test_direct_paths_overrule_a_map_that_is_all_out_of_place(rng, offset):
    site = hall(walls=tuple(replace(wall, corners=np.add(wall.corners, (offset, offset, 0))) for wall in WALLS))
    centre = FusionCentre(site)
    for user in users(rng, 8, site):
        fix, priors = centre.solve(echo_reports(site, user, rng))
        assert fix.status == "ok"
        assert np.linalg.norm(fix.position - user) < 0.15
        assert len(priors) == 4


def test_without_a_map_an_image_behind_a_station_is_not_ok(rng):
    site = hall(walls=())
    inside = np.array([12.0, 2.5, 1.3]) @ TURN
    assert FusionCentre(site).fuse(reports_from(site, inside, rng)).status == "ok"
    reports = reports_from(site, mirrored(inside, WALLS[1]), rng)
    del reports["bs1"]
    reports |= {"bs1": echo_reports(site, inside, rng, direct=False)["bs1"]}
    fix = FusionCentre(site).fuse(reports)
    assert (fix.status, "behind station bs1" in fix.reason) == ("degraded", True)
    # With another station further back, that array does not hang on an outer wall.
    further = replace(site.stations[0], id="bs5", position=tuple(np.array([7.0, -6.0, 4.5]) @ TURN))
    assert FusionCentre(replace(site, stations=(*site.stations, further))).fuse(reports).status == "ok"


def test_routes_grow_no_faster_than_the_walls(rng):
    corners = rng.uniform((2, 2, 0), (22, 14, 4), (54, 1, 3)) @ TURN + rng.normal(0, 1.5, (54, 3, 3))
    site = hall(walls=(*WALLS, *(Wall(id=f"sheet {k}", corners=one) for k, one in enumerate(corners))))
    assert len(Room(site).routes) <= 4 * (1 + 60 + MOST_DOUBLE_BOUNCES)
    fix = FusionCentre(site).fuse(echo_reports(site, USER, rng, direct=False))
    assert fix.status == "ok"
    assert np.linalg.norm(fix.position - USER) < 0.05


def test_walls_suit_every_kind_of_site_with_one_compiled_search(rng):
    site = hall()
    assert FusionCentre(site).fuse({}).status == "none"
    unbounded = FusionCentre(replace(site, area=None)).fuse(echo_reports(site, USER, rng, direct=False))
    assert np.linalg.norm(unbounded.position - USER) < 0.05
    small = hall(array=LinearArray(2, 0.1), heights=None, tilt=0.0)
    reports = reports_from(small, (*USER[:2], 1.6), rng)
    with_walls, without = (FusionCentre(one).fuse(reports) for one in (small, replace(small, walls=())))
    np.testing.assert_array_equal(with_walls.position, without.position)
    station = ceiling(rng)
    distributed = replace(site, stations=(station,), height_range=None)
    assert FusionCentre(distributed).fuse({station.id: report(station, place(USER))}).status == "ok"
    assert len(search.signatures) == 1
