"""Rooms from a site's walls, against the box-shaped room, its own turned copy, and shadows worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import LinearArray, PlanarArray, Site, Station, Wall
from nearfix_simulator.scenes import Room, stated_room
from nearfix_simulator.scenes.waves import channel

USER = np.array([8.0, 7.0, 1.2])
PANEL = Station(id="a", array=PlanarArray(4, 4, 0.05), position=(5, 1, 2.5), rotation=0.2, tilt=0.3)
HALL = [(0, 0), (20, 0), (20, 10), (0, 10)]


def upright(name, start, end, top=4):
    return Wall(id=name, corners=((*start, 0), (*end, 0), (*end, top), (*start, top)))


def level(name, outline, z):
    return Wall(id=name, corners=tuple((*corner, z) for corner in outline))


def shell(name, outline, top=4):
    sides = [upright(f"{name} {n}", outline[n - 1], outline[n], top) for n in range(len(outline))]
    return [*sides, level(f"{name} top", outline, top)]


def hall(*walls, station=PANEL):
    walls = [*shell("hall", HALL), level("floor", HALL, 0), *walls]
    return Site(stations=[station], walls=walls, area=((0, 0), (20, 10)), user_height=1.2)


def waves(site, user=USER, room=None):
    return (room or stated_room(site)).propagate(site, np.array(user), np.random.default_rng(0))[0]


def test_six_walls_are_the_box_shaped_room_however_they_are_turned():
    site = hall()
    expected = channel(PANEL, waves(site, room=Room((0, 0, 0), (20, 10, 4))))
    for angle in (0, math.radians(37)):
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        station = replace(PANEL, position=tuple(turn @ PANEL.position), rotation=PANEL.rotation + angle)
        walls = [replace(wall, corners=tuple(map(tuple, wall.corners @ turn.T))) for wall in site.walls]
        found = waves(replace(site, stations=[station], walls=walls), turn @ USER)
        assert len(found.sources) == 25
        np.testing.assert_allclose(channel(station, found), expected, rtol=1e-6)


def test_a_sloping_roof_mirrors_the_user():
    roof = Wall(id="roof", corners=((0, 0, 4), (20, 0, 4), (20, 10, 9), (0, 10, 9)))
    normal = np.array([0, -1, 2]) / math.sqrt(5)
    image = USER - 2 * ((USER - (0, 0, 4)) @ normal) * normal
    np.testing.assert_allclose(waves(Site(stations=[PANEL], walls=[roof])).sources, [USER, image])


@pytest.mark.parametrize(("top", "is_seen"), [(1.7, True), (2.0, False)])
def test_a_face_blocks_what_passes_through_it(top, is_seen):
    found = waves(hall(upright("screen", (5.5, 4.5), (7.5, 3.5), top)))  # the direct path is 1.85 m high there
    assert (np.abs(found.gains[0]) > 0).tolist() == [is_seen] * 16
    assert len(found.sources) > 5


def test_a_partition_lets_no_echo_through():
    assert not waves(hall(upright("partition", (0, 5), (20, 5)))).gains.any()


@pytest.mark.parametrize("array", [PANEL.array, LinearArray(16, 0.05)], ids=["panel", "line"])
def test_an_array_in_the_plane_of_its_wall_sees_the_room_and_not_what_is_behind(array):
    site = hall(station=replace(PANEL, array=array, position=(5, 0, 2.5)))
    assert waves(site).gains[0].all()
    assert not waves(site, (8, -3, 1.2)).gains.any()
    assert stated_room(site).is_free(USER[:2])


def test_nobody_stands_in_a_wall_or_in_a_machine():
    machine = shell("machine", [(12, 3), (15, 4), (14, 7), (11, 6)], 2)
    room = stated_room(hall(*machine, station=replace(PANEL, position=(13, 5, 3.8))))
    places = np.array([(8, 7), (13, 5), (13.5, 3.4), (13.5, 3), (0.1, 5)])
    assert room.is_free(places, 0.2).tolist() == [True, False, False, True, False]
