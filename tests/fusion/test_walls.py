"""Echoes in the walls, on reports made from geometry: they sharpen a fix, and an area that is no room does no harm."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix.fusion.results import longest_semi_axis
from nearfix.fusion_centre import FusionCentre
from nearfix.model.arrays import LinearArray
from tests.fusion.reports import coordinates, path_from, report, room_site, squared_distance, with_station

ROOM = room_site(LinearArray(64, 0.01), None, "reflective", tilt=0.0)
BETWEEN = np.array([14.8, 10.5, 1.6])
"""Nearly on the line from bs1 to bs3, where their bearings hardly cross."""
SIGMAS = np.array([1.5e-3, 0.05, 0, 0])


def heard(site, user, direct, beyond=0.0, rng=None):
    """Direct paths at the `direct` stations, and the images in walls this far outside the area, unless it is None."""
    images = []
    for axis, edge in [] if beyond is None else [(0, -beyond), (0, 32 + beyond), (1, -beyond), (1, 20 + beyond)]:
        images.append(np.where(np.arange(3) == axis, 2 * edge - user, user))
    reports = {}
    for station in site.stations:
        sources = [(user, 1.0)] * (station.id in direct) + [(image, 0.4) for image in images]
        paths = []
        for source, loss in sources:
            ahead = station.frame[1] @ (source - station.position) * coordinates(station, source)[1]
            if ahead > 0.3:
                paths.append(path_from(station, source, rng, loss=loss * np.sqrt(ahead), sigmas=SIGMAS))
        reports[station.id] = report(station, *paths)
    return reports


def reach(fix):
    return longest_semi_axis(fix.hypotheses[0].covariance)


def test_echoes_in_the_walls_settle_what_two_opposite_stations_cannot():
    bare, helped = (FusionCentre(ROOM).fuse(heard(ROOM, BETWEEN, {"bs1", "bs3"}, beyond)) for beyond in (None, 0.0))
    assert (bare.status, helped.status) == ("degraded", "ok")
    assert reach(helped) < reach(bare) / 3
    assert helped.position == pytest.approx(BETWEEN[:2], abs=0.03)
    assert [verdict.state for verdict in helped.stations] == ["used", "rejected", "used", "rejected"]


@pytest.mark.parametrize(("beyond", "direct"), [(0.0, 2), (0.15, 2), (0.7, 2), (4.0, 3), (None, 3)])
def test_the_ellipse_holds_the_user_wherever_the_walls_really_are(beyond, direct):
    rng, fusion = np.random.default_rng(1), FusionCentre(ROOM)
    users = rng.uniform((6, 4, 1.6), (26, 16, 1.6), (80, 3))
    fixes = [fusion.fuse(heard(ROOM, user, ("bs1", "bs3", "bs2")[:direct], beyond, rng)) for user in users]
    distances = [squared_distance(fix, user) for fix, user in zip(fixes, users, strict=True) if fix.status == "ok"]
    assert len(distances) > 40
    assert np.mean(np.less(distances, 5.99)) > 0.93


@pytest.mark.parametrize("roll", [0.0, 0.2])
def test_one_bearing_and_the_walls_give_a_position_but_no_ok(roll):
    site = with_station(ROOM, 0, roll=roll)
    fix = FusionCentre(site).fuse(heard(site, BETWEEN, {"bs1"}))
    assert fix.status == "degraded"
    assert fix.position == pytest.approx(BETWEEN[:2], abs=0.1)


@pytest.mark.parametrize("fields", [{"area": None}, {"environment": "open"}])
def test_only_a_room_with_an_area_has_walls(fields):
    site, direct = replace(ROOM, **fields), ("bs1", "bs2", "bs3", "bs4")
    bare, echoed = (FusionCentre(site).fuse(heard(site, BETWEEN, direct, beyond)) for beyond in (None, 0.0))
    assert reach(echoed) == pytest.approx(reach(bare), rel=0.02)
