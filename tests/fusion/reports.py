"""Sites of every kind, and their reports made from geometry alone: no channel and no estimator."""

import math
from dataclasses import replace

import numpy as np

from nearfix import Site, Station
from nearfix.estimation.measurement import Report, to_records
from nearfix.estimation.results import Path, Place
from nearfix.model.arrays import AntennaArray, LinearArray, PlanarArray

C = 299_792_458.0
SIGMAS = np.array([1e-3, 5e-3, 1e-3, 0.01 / C])
BAND = tuple((np.arange(32) - 15.5) * 6e6)
POSES = (((9, 0.4, 4.5), 0), ((31.6, 7, 5), 90), ((22, 19.6, 4.2), 180), ((0.4, 13, 4.8), -90))
PANEL, LINE = PlanarArray(8, 8, 0.01), LinearArray(256, 0.01)


def room_site(array=PANEL, heights=(0.2, 3.0), environment="open", **fields):
    stations = tuple(
        Station(id=f"bs{n}", array=array, position=place, rotation=math.radians(turn), **{"tilt": 0.25} | fields)
        for n, (place, turn) in enumerate(POSES, 1)
    )
    area = ((0, 0), (32, 20))
    return Site(stations=stations, area=area, user_height=1.6, height_range=heights, environment=environment)


def ceiling(rng):
    antennas = AntennaArray(rng.uniform((0, 0, 3), (32, 20, 3.2), (16, 3)), 0.3)
    return Station(id="ceiling", array=antennas, position=tuple(antennas.centre), rotation=0)


def with_station(site, index, **fields):
    return replace(site, stations=tuple(replace(s, **fields) if i == index else s for i, s in enumerate(site.stations)))


def coordinates(station, source, clock=0.0):
    ray = np.subtract(source, station.position)
    (u, _, v), r = station.frame @ ray / np.linalg.norm(ray), np.linalg.norm(ray)
    return np.array([u, 1 / r, v, r / C + clock])


def path_from(station, source, rng=None, clock=0.0, loss=1.0, sigmas=SIGMAS):
    observed, period = list(station.radio.observes), station.radio.periods[3]
    u, q, v, delay = coordinates(station, source, clock) + (0 if rng is None else rng.normal(0, sigmas))
    delay = (delay + period / 2) % period - period / 2 if 3 in observed else None
    gain = 100 * loss / math.dist(source, station.position)
    return Path(u, q, gain, np.diag(sigmas[observed] ** 2), v if 2 in observed else None, delay)


def report(station, *items, warning=None):
    return Report(to_records(items, station.radio.periods), 1.0, warning)


def reports_from(site, source, rng=None, clock=0.0, **options):
    return {s.id: report(s, path_from(s, source, rng, clock, **options)) for s in site.stations}


def place(position, weight=1.0, sigma=0.01, dimensions=2):
    return Place(np.array(position, float), sigma**2 * np.eye(dimensions), weight)


def squared_distance(fix, user):
    miss = fix.position - user[: len(fix.position)]
    return miss @ np.linalg.solve(fix.covariance, miss)
