"""Which of several hypotheses about one place gives the fix its position."""

import math

import numpy as np
import pytest

from nearfix import Site, Station
from nearfix.fusion.consensus import Consensus
from nearfix.model.arrays import LinearArray
from nearfix.receiver import Receiver
from nearfix_simulator.scenes import Room

STREET = Room((-1.0, -1.0, 0.0), (91.0, 21.0, 15.0), x_walls=None, ceiling=None)
POSES = (((0, 8, 1.5), -90), ((90, 13, 1.5), 90), ((25, 0, 1.5), 0), ((62, 20, 1.5), 180))
STATIONS = tuple(
    Station(id=f"bs{n}", array=LinearArray(256, 0.005), position=place, rotation=math.radians(turn))
    for n, (place, turn) in enumerate(POSES)
)


@pytest.mark.parametrize("heights", [None, (1.3, 1.7)])
def test_a_sharp_hypothesis_is_preferred_to_a_heavier_vague_one(heights):
    """Nothing is blocked, but the ground's echo fades and bends direct paths until they look like that echo."""
    area, rng = ((0, 0), (90, 20)), np.random.default_rng(0)
    site = Site(stations=STATIONS, area=area, user_height=1.5, height_range=heights, environment="reflective")
    fusion, size, errors = Consensus(site), site.dimensions, []
    receivers = {station.id: Receiver(site, station.id) for station in STATIONS}
    for user in rng.uniform((15, 3), (75, 17), (400, 2)):
        received = zip(receivers.items(), STREET.uplink(site, user, rng).samples, strict=True)
        reports = {name: receiver.report(receiver.estimate(samples)) for (name, receiver), samples in received}
        found, fix = fusion.decide(reports).hypotheses, fusion.fuse(reports)
        places, covariances = found["state"][:, :size], found["covariance"][:, :size, :size]
        heaviest = places[found["probability"].argmax()]
        density = found["probability"] / np.sqrt(np.linalg.det(covariances * found["inflation"][:, None, None]))
        near = found["credible"] & (np.linalg.norm(places - heaviest, axis=1) < site.ok_error)
        assert fix.position == pytest.approx(places[(density * near).argmax()], abs=1e-6)
        if math.dist(fix.position[:2], heaviest[:2]) > 0.01:
            errors.append([math.dist(place[:2], user) for place in (fix.position, heaviest)])
    chosen, passed_over = np.median(errors, axis=0)
    assert len(errors) >= 3
    assert chosen < passed_over
