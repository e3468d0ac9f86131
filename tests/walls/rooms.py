"""A hall that is square to no axis and has a sloping roof, and its reports by the image method in plain NumPy."""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np

from nearfix import Site, Station, Wall
from tests.fusion.reports import BAND, PANEL, C, path_from, report

ANGLE = math.radians(37)
TURN = np.array([[math.cos(ANGLE), math.sin(ANGLE), 0], [-math.sin(ANGLE), math.cos(ANGLE), 0], [0, 0, 1]])
FOOT = [(0, 0, 0), (24, 0, 0), (24, 16, 0), (0, 16, 0)]
EAVES = [(0, 0, 6), (24, 0, 6), (24, 16, 8), (0, 16, 8)]
FACES = {
    **{
        name: (FOOT[k - 1], FOOT[k], EAVES[k], EAVES[k - 1])
        for k, name in enumerate(("west", "south", "east", "north"))
    },
    "floor": FOOT,
    "roof": EAVES,
}
WALLS = tuple(
    Wall(id=name, corners=corners @ TURN, position_sigma=0.002, rotation_sigma=1e-4) for name, corners in FACES.items()
)
POSES = (((7, 0.4, 4.5), 0), ((23.6, 6, 5), 90), ((16, 15.6, 4.2), 180), ((0.4, 11, 4.8), -90))
SIGMAS = np.array([2e-3, 1.0, 2e-3, 0.01 / C])
LOSS = 0.5


def hall(array=PANEL, heights=(0.2, 3.0), walls=WALLS, **fields):
    fields = {"tilt": 0.25, "subcarriers": BAND, "direction_sigma": 0.0} | fields
    stations = tuple(
        Station(id=f"bs{n}", array=array, position=tuple(place @ TURN), rotation=math.radians(turn) + ANGLE, **fields)
        for n, (place, turn) in enumerate(POSES, 1)
    )
    corners = (FOOT @ TURN)[:, :2]
    area = tuple(corners.min(axis=0)), tuple(corners.max(axis=0))
    return Site(stations=stations, area=area, user_height=1.6, height_range=heights, walls=walls)


def users(rng, count, site):
    low, high = (0.8, 2.2) if site.height_range else (1.6, 1.6)
    return rng.uniform((2, 2, low), (22, 14, high), (count, 3)) @ TURN


def mirrored(point, wall):
    return point - 2 * ((point - wall.centre) @ wall.normal) * wall.normal


def image(user, route):
    """The user's image in the walls of a route, which are listed from the user's end."""
    return user if not route else image(mirrored(user, route[0]), route[1:])


def exists(user, route, end):
    """Whether a ray from the user reaches `end` over these walls, by following it backwards."""
    if not route:
        return True
    wall, source = route[-1], image(user, route)
    near, far = (end - wall.centre) @ wall.normal, (source - wall.centre) @ wall.normal
    bounce = end + near / (near - far) * (source - end)
    is_on_wall = np.all(np.abs(wall.frame[:2] @ (bounce - wall.centre)) < wall.size / 2)
    return near * far < 0 and is_on_wall and exists(user, route[:-1], bounce)


def echo_reports(site, user, rng, *, walls=WALLS, direct=True, clutter=2):
    """Each station's twelve strongest paths from in front, on a clock of its own, and some scatter."""
    routes = [route for bounces in range(0 if direct else 1, 3) for route in permutations(walls, bounces)]
    reports = {}
    for station in site.stations:
        position = np.array(station.position)
        sources = [(image(user, route), LOSS ** len(route)) for route in routes if exists(user, route, position)]
        sources += [(position + 10 * (station.frame[1] + rng.normal(0, 0.5, 3)), 0.05) for _ in range(clutter)]
        sources = [(source, loss) for source, loss in sources if (source - position) @ station.frame[1] > 1]
        sources.sort(key=lambda one: -one[1] / math.dist(one[0], position))
        clock = rng.uniform(-2e-8, 2e-8)
        paths = []
        for source, loss in sources[:12]:
            late = (math.dist(user, source) + math.dist(user, position)) / C if loss < LOSS**2 else 0.0
            paths.append(path_from(station, source, rng, clock + late, loss, SIGMAS))
        reports[station.id] = report(station, *paths)
    return reports


def shifted(wall, a, b=0.0, c=0.0):
    """The wall moved along its normal by a + b·s + c·t."""
    s, t = wall.frame[:2] @ (wall.corners - wall.centre).T
    return replace(wall, corners=wall.corners + np.outer(a + b * s + c * t, wall.normal))
