"""Diffuse scatter: many weak scatterers that stay in one place, such as rough walls and furniture.

Scatterer i, at r_i from the user and r_im from antenna m, adds a spherical wave of the amplitude

    α · ξ_i / √((r_i² + ρ²)·(r_im² + ρ²)),

with the phase of its length r_i + r_im. This is the bistatic radar equation for a patch of the size ρ, which keeps a
scatterer beside the user or the station from outweighing all the others. ξ_i is complex Gaussian. Each station's α
gives its scatter the stated power relative to its direct path, in the median over the users' area.
"""

import numpy as np

from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.scenes.base import Scene, direct_gains
from nearfix_simulator.scenes.hardware import complex_normal
from nearfix_simulator.scenes.motion import user_area, walkable
from nearfix_simulator.scenes.room import Room
from nearfix_simulator.scenes.waves import Waves, pattern

SCATTERERS = 128
_PATCH_SHARE = 1 / 8
"""ρ, as a share of the diagonal of the box that holds the scatterers."""
_FURNITURE_HEIGHT = 2.0
_OPEN_MARGIN_SHARE = 0.1
_GRID_SIDE = 16


class DiffuseScatter:
    """The scatterers of one site in one scene. No obstacle shadows them."""

    def __init__(self, site: Site, scene: Scene, power_db: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.site = site
        self._places = _in_room(scene, rng) if isinstance(scene, Room) else _in_the_open(site, rng)
        self._patch = _PATCH_SHARE * float(np.linalg.norm(np.ptp(self._places, axis=0)))
        strengths, users = complex_normal(rng, SCATTERERS, 1), _grid_of_users(site, scene)
        self._gains = [self._scaled(station, strengths, users, 10 ** (power_db / 10)) for station in site.stations]

    def waves(self, user: FloatArray) -> list[Waves]:
        """The scattered waves at each station, from a user at (x, y, z)."""
        detours = np.linalg.norm(self._places - user, axis=1)
        return [Waves(self._places, detours, gains * self._spreading(user[None])) for gains in self._gains]

    def _spreading(self, points: FloatArray) -> FloatArray:
        """1/√(r² + ρ²) between each scatterer and each point, shape (scatterers, points)."""
        return np.asarray(1 / np.hypot(np.linalg.norm(self._places[:, None] - points, axis=-1), self._patch))

    def _scaled(self, station: Station, strengths: ComplexArray, users: FloatArray, power: float) -> ComplexArray:
        """α·ξ_i/√(r_im² + ρ²), shape (scatterers, antennas)."""
        gains = strengths * self._spreading(station.antenna_positions)
        received = np.mean(np.abs(gains) ** 2, axis=1) * pattern(station, self._places) ** 2
        scattered = received @ self._spreading(users) ** 2
        direct = np.array([np.mean(direct_gains(station, user) ** 2) for user in users]) * pattern(station, users) ** 2
        return np.asarray(gains * np.sqrt(power / np.median(scattered / direct)))


def _in_room(room: Room, rng: np.random.Generator) -> FloatArray:
    """Half of the scatterers lie on the room's surfaces, and the others stand on its floor as furniture."""
    rough = room.surface_points(rng, SCATTERERS // 2)
    top = min(room.lower[2] + _FURNITURE_HEIGHT, room.upper[2])
    return np.vstack([rough, rng.uniform(room.lower, (*room.upper[:2], top), (SCATTERERS - len(rough), 3))])


def _in_the_open(site: Site, rng: np.random.Generator) -> FloatArray:
    """Scatterers in and around the users' area, at about the users' height."""
    lower, upper = np.array(user_area(site))
    margin = _OPEN_MARGIN_SHARE * (upper - lower)
    heights = site.user_height + _FURNITURE_HEIGHT * rng.uniform(-0.5, 0.5, SCATTERERS)
    return np.column_stack([rng.uniform(lower - margin, upper + margin, (SCATTERERS, 2)), heights])


def _grid_of_users(site: Site, scene: Scene) -> FloatArray:
    """Points (x, y, z) all over the area: those where a user can stand, if there are any."""
    lower, upper = np.array(user_area(site))
    points = lower + (upper - lower) * (np.indices((_GRID_SIDE, _GRID_SIDE)).reshape(2, -1).T + 0.5) / _GRID_SIDE
    if (free := walkable(site, scene, points)).any():
        points = points[free]
    return np.column_stack([points, np.full(len(points), site.user_height)])
