"""A design, and the ways in which it may turn out once it is built."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nearfix.site.model import Site, Station
from nearfix.site.walls import Wall
from nearfix.types import FloatArray
from nearfix_simulator.scenes import Box, Impaired, Material, Scene, StatedRoom, stated_room
from nearfix_simulator.scenes.base import clear_power
from nearfix_simulator.scenes.waves import free_space_gain

REFERENCE_DISTANCE_M = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    site: Site
    obstacles: tuple[Box, ...]
    """They block and reflect, but fusion does not know of them."""
    material: Material
    """Of the stated walls."""
    snr_db: float
    """Per antenna and subcarrier, of a direct path from straight ahead at the reference distance."""
    blocked: int
    """How many stations, drawn anew for each fix, lose their direct path to something that passes."""
    imperfection_db: float | None
    diffuse_db: float | None
    seed: int

    @cached_property
    def room(self) -> StatedRoom:
        return stated_room(self.site, self.obstacles, self.material)

    def built(self, trial: int) -> tuple[Site, Scene]:
        """The site as its survey describes it in one trial, and the true surroundings.

        The survey's stations and walls are off by their stated standard deviations. Each trial also has its own
        hardware and scatter.
        """
        rng = np.random.default_rng([self.seed, trial])
        strengths = {"imperfection_db": self.imperfection_db, "diffuse_db": self.diffuse_db}
        scene = Impaired(self.room, hardware_seed=int(rng.integers(2**32)), **strengths)
        stations = tuple(_misplaced_station(station, rng) for station in self.site.stations)
        walls = tuple(_misplaced_wall(wall, rng) for wall in self.room.walls)
        return replace(self.site, stations=stations, walls=walls), scene

    def snr_db_at(self, user: FloatArray) -> float:
        """What `Scene.uplink` must be told, so that the noise is the same for every user and in every design."""
        reference = float(free_space_gain(self.site.stations[0], REFERENCE_DISTANCE_M)) ** 2
        return self.snr_db + 10 * math.log10(clear_power(self.site, user) / reference)


def _misplaced_station(station: Station, rng: np.random.Generator) -> Station:
    # The terms are `model.geometry.POSE_TERMS`. The offsets of the cosines describe hardware, not a pose.
    x, y, rotation, _, z, tilt, roll, _ = rng.multivariate_normal(np.zeros(8), station.full_pose_covariance).tolist()
    return replace(
        station,
        position=(station.position[0] + x, station.position[1] + y, station.position[2] + z),
        rotation=station.rotation + rotation,
        tilt=station.tilt + tilt,
        roll=station.roll + roll,
    )


def _misplaced_wall(wall: Wall, rng: np.random.Generator) -> Wall:
    shift, *leans = rng.multivariate_normal(np.zeros(3), wall.full_covariance)
    corners = np.array(wall.corners)
    moves = shift + (corners - wall.centre) @ wall.frame[:2].T @ leans
    return replace(wall, corners=tuple(map(tuple, (corners + np.outer(moves, wall.normal)).tolist())))
