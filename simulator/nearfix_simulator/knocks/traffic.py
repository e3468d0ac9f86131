"""A drawn site's traffic: first as its file describes it, and then after each kind of knock at one station."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nearfix.estimation.measurement import Report
from nearfix.model.geometry import moved, pose_step
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.fitting.trials import KINDS, draw_impairments, draw_site
from nearfix_simulator.scenes import Scene, Walker, random_room

RADIOS = (
    "4 × 8, 100 MHz",
    "8 × 8, 400 MHz, 3D",
    "2 × 4, 50 MHz",
    "32 in line, 100 MHz",
    "64 in line, 28 GHz",
)
"""Of the fitting's KINDS."""
HEALTHY_EPOCHS = (200, 600)
"""The least and the most before the knock."""
KNOCKED_EPOCHS = 100
FIXES_A_SECOND = 5.0
"""Of each user."""
BLOCKAGE_STARTS, BLOCKAGE_ENDS = 0.004, 0.05
"""The chances at each epoch that a body steps between a user and a station, and that it steps away."""
_BATCH = 600
"""The epochs whose samples are held at once."""


class KnockSize(NamedTuple):
    degrees: float = 0.0
    metres: float = 0.0


KNOCKS = {
    "Turned by 2°": KnockSize(degrees=2),
    "Turned by 5°": KnockSize(degrees=5),
    "Turned by 15°": KnockSize(degrees=15),
    "Moved by 0.5 m": KnockSize(metres=0.5),
}


class TrueEpoch(NamedTuple):
    truth: FloatArray
    reports: dict[str, Report]


@dataclass(frozen=True, eq=False)
class Traffic:
    site: Site
    station: str
    """The id of the one that is knocked."""
    healthy: list[TrueEpoch]
    knocked: dict[str, list[TrueEpoch]]
    """For each of the KNOCKS, what follows the healthy epochs."""


def knocked(site: Site, name: str, degrees: float = 0.0, metres: Sequence[float] = (0.0, 0.0, 0.0)) -> Site:
    """The site with this station turned about the vertical, and moved."""
    step = pose_step((math.radians(degrees), 0, 0), metres)
    return replace(site, stations=tuple(moved(s, step) if s.id == name else s for s in site.stations))


def reports_from(site: Site, samples: ComplexArray) -> list[dict[str, Report]]:
    """What the stations report of these samples, shape (epochs, stations, antennas[, subcarriers])."""
    found = {s.id: Receiver(site, s.id).estimate_packed(list(samples[:, i])) for i, s in enumerate(site.stations)}
    return [{name: own[epoch][1] for name, own in found.items()} for epoch in range(len(samples))]


class _Users:
    """One to three who walk about, and take turns to send."""

    def __init__(self, site: Site, scene: Scene, rng: np.random.Generator) -> None:
        self._site, self._scene, self._rng, self._snr_db = site, scene, rng, rng.uniform(10, 20)
        self._walkers = [Walker(site, scene, rng) for _ in range(rng.integers(1, 4))]
        self._is_blocked = np.zeros((len(self._walkers), len(site.stations)), bool)

    def send(self, actual: Site, count: int) -> list[TrueEpoch]:
        """So many epochs, which the `actual` stations receive, and read by the site's file."""
        batches = [range(count)[first : first + _BATCH] for first in range(0, count, _BATCH)]
        return [each for epochs in batches for each in self._send_batch(actual, epochs)]

    def _send_batch(self, actual: Site, epochs: range) -> list[TrueEpoch]:
        places, samples = [], []
        for epoch in epochs:
            user = epoch % len(self._walkers)
            is_blocked = self._is_blocked[user]
            is_blocked ^= self._rng.random(len(is_blocked)) < np.where(is_blocked, BLOCKAGE_ENDS, BLOCKAGE_STARTS)
            blocked = [actual.stations[s].id for s in np.flatnonzero(is_blocked)]
            places.append(self._walkers[user].advance(1 / FIXES_A_SECOND).copy())
            samples.append(self._scene.uplink(actual, places[-1], self._rng, self._snr_db, blocked).samples)
        return list(map(TrueEpoch, places, reports_from(self._site, np.array(samples))))


def draw_traffic(radio: str, seed: int, room: int, *, ideal: bool, healthy_epochs: int | None = None) -> Traffic:
    """The room with this number. Unless it is `ideal`, it has imperfect arrays and diffuse scatter.

    The number of `healthy_epochs` is drawn unless it is given.
    """
    rng = np.random.default_rng([seed, room, RADIOS.index(radio), ideal])
    site = draw_site(KINDS[radio], "reflective", rng)
    scene: Scene = random_room(site, rng, int(rng.integers(3, 9)))
    if not ideal:
        site, scene = draw_impairments(site, scene, rng, seed, room)
    users, station = _Users(site, scene, rng), site.stations[rng.integers(len(site.stations))]
    sign, heading = rng.choice([-1, 1]), station.rotation + rng.uniform(0, math.pi)  # along its wall, or off it
    way = np.array([math.cos(heading), math.sin(heading), 0])
    healthy = users.send(site, healthy_epochs or int(rng.integers(*HEALTHY_EPOCHS)))
    after = {
        name: deepcopy(users, {id(site): site, id(scene): scene}).send(
            knocked(site, station.id, sign * knock.degrees, knock.metres * way), KNOCKED_EPOCHS
        )
        for name, knock in KNOCKS.items()
    }
    return Traffic(site, station.id, healthy, after)
