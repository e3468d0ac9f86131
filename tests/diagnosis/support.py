"""Sites as they really are, recordings of them, and the same sites as people mistype them."""

import math
import re
from functools import cache

import numpy as np
import pytest

from nearfix import LinearArray, Locator, Site, Station
from nearfix.diagnosis import diagnose_epochs
from nearfix.model.arrays import PlanarArray
from nearfix.site.model import Calibration
from nearfix_simulator.scenes import random_positions
from nearfix_simulator.sites import factory_room, factory_site, hall_room, hall_site, paper_site
from tests.calibration.scenarios import OPEN, changed

both_ways = pytest.mark.parametrize("known", [True, False], ids=["truth", "no truth"])


def line(antennas=None, spacing=0.5):
    return lambda s: LinearArray(antennas or s.array.antennas, s.array.wavelength, spacing * s.array.wavelength)


def panel(rows, columns):
    return lambda s: PlanarArray(rows, columns, s.array.wavelength)


def band(indices, spacing=3.125e6):
    return tuple(float(k * spacing) for k in indices)


def rotation(rule):
    return lambda s: math.radians(rule(math.degrees(s.rotation)))


def position(rule):
    return lambda s: tuple(map(float, rule(*s.position)))


def with_random_gains(site, rng, which=None):
    return changed(site, which, calibration=lambda s: Calibration(np.exp(2j * np.pi * rng.random(s.array.antennas))))


def ring_site(count):
    """Stations around a 30 m square of users, unevenly so that no two orders of them are alike."""
    angles = 2 * np.pi * (np.arange(count) + 0.3 * np.sin(np.arange(count) ** 2)) / count
    stations = tuple(
        Station(
            id=f"s{n}",
            array=LinearArray(128, 0.005),
            position=((25 + n % 4) * math.cos(angle), (25 + n % 4) * math.sin(angle), 0.0),
            rotation=angle + math.pi / 2,
        )
        for n, angle in enumerate(angles.tolist())
    )
    return Site(stations=stations, area=((-15.0, -15.0), (15.0, 15.0)), environment="open")


# Not the paper's layout exactly: that one is its own mirror image, which makes some causes ambiguous.
FIELD = changed(paper_site(), [1], position=(28.0, 52.0, 0.0), rotation=math.radians(170))
HALL = hall_site()
FACTORY = changed(factory_site(), array=panel(4, 8), subcarriers=band(np.arange(32) - 15.5, 6.25e6))
"""Smaller than the built-in one, to be quick."""
PANELS = Site(
    stations=tuple(
        Station(
            id=f"bs{n + 1}", array=PlanarArray(4, 4, 0.05), position=(x, y, 3.0), rotation=n * math.pi / 2, tilt=0.25
        )
        for n, (x, y) in enumerate([(6.0, 0.0), (12.0, 5.0), (6.0, 10.0), (0.0, 5.0)])
    ),
    area=((1.0, 1.0), (11.0, 9.0)),
    user_height=1.0,
)
"""On one subcarrier, at the midpoints of a hall's walls."""


def record(site, seed=1, count=16, scene=OPEN, **options):
    """(samples, positions) of users all over the site."""
    rng = np.random.default_rng(seed)
    positions = random_positions(site, scene, rng, count)
    return scene.uplinks(site, positions, rng, **options).samples, positions


@cache
def _recorded(name):
    site, scene, count = {
        "field": (FIELD, OPEN, 16),
        "hall": (HALL, hall_room(), 8),
        "factory": (FACTORY, factory_room(), 6),
    }[name]
    return record(site, 1, count, scene)


def recorded(name):
    return tuple(array.copy() for array in _recorded(name))


def examine(site, samples, positions=None, known=True, **options):
    return diagnose_epochs(site, samples.__getitem__, len(samples), positions if known else None, **options)


def only_hint(site, samples, positions=None, known=True):
    """The one finding, which must state a fit that rises, and the mended site."""
    diagnosis = examine(site, samples, positions, known)
    assert len(diagnosis.findings) == 1, diagnosis
    (finding,) = diagnosis.findings
    assert finding.after > finding.before
    assert re.search(r"from [\d.]+%? to [\d.]+", finding.message)
    return finding, diagnosis.mended


def typical_error(site, samples, positions):
    """The median distance in plan from the site's fixes to the truth."""
    locator = Locator(site)
    fixes = [locator.locate(epoch).position for epoch in samples[:5]]
    return np.median(
        [np.inf if fix is None else np.linalg.norm(fix[:2] - at[:2]) for fix, at in zip(fixes, positions, strict=False)]
    )
