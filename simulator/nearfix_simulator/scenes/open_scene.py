"""The paper's scene: free space with a few weak scatterers."""

import zlib
from dataclasses import dataclass

import numpy as np

from nearfix.model.arrays import NEAREST_APERTURES
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray
from nearfix_simulator.scenes.base import Scene, direct_gains
from nearfix_simulator.scenes.waves import Waves

_STEEPEST = 0.9
_FURTHEST_APERTURES = 300


@dataclass(frozen=True)
class OpenScene(Scene):
    """A direct path with free-space loss to each station, plus point scatterers.

    A scatterer's angle from the array's axis is uniform in (0, π), and its amplitude between zero and
    `scatterer_gain` times the direct path's. Its range is between 1.2 apertures and the Rayleigh distance. For an
    array that is not a line, it also lies up to 0.9 rad above or below, and may be up to 300 apertures away.
    """

    scatterers: int = 1
    """For each station."""
    scatterer_gain: float = 1 / 3
    layout_seed: int | None = None
    """Keeps the scatterers in one place. Without it they are drawn anew for every snapshot, as in the paper."""

    def propagate(self, site: Site, user: FloatArray, rng: np.random.Generator) -> list[Waves]:
        return [self._waves(station, user, rng) for station in site.stations]

    def _waves(self, station: Station, user: FloatArray, rng: np.random.Generator) -> Waves:
        array, count, direct = station.array, self.scatterers, direct_gains(station, user)
        layout = rng
        if self.layout_seed is not None:
            layout = np.random.default_rng([self.layout_seed, zlib.crc32(station.id.encode())])
        is_line = array.kind == "line"
        nearest = NEAREST_APERTURES * array.aperture
        furthest = max(array.rayleigh_distance, nearest if is_line else _FURTHEST_APERTURES * array.aperture)
        angles, ranges = layout.uniform(0, np.pi, count), layout.uniform(nearest, furthest, count)
        shares = layout.uniform(0, self.scatterer_gain, count) * np.exp(2j * np.pi * rng.random(count))
        rises = np.zeros(count) if is_line else layout.uniform(-_STEEPEST, _STEEPEST, count)
        directions = np.c_[np.cos(rises) * np.cos(angles), np.cos(rises) * np.sin(angles), np.sin(rises)]
        places = station.position + ranges[:, None] * directions @ station.frame
        detours = np.linalg.norm(places - user, axis=1)
        gains = direct.mean() * shares * np.exp(1j * array.wavenumber * (ranges + detours))
        return Waves(
            np.vstack([user, places]), np.append(0, detours), np.vstack([direct, np.outer(gains, np.ones_like(direct))])
        )
