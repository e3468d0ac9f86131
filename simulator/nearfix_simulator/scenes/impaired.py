"""Any scene, with imperfect arrays and diffuse scatter."""

from functools import lru_cache

import numpy as np

from nearfix.errors import InputError
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.scenes.base import BoolArray, Scene
from nearfix_simulator.scenes.diffuse import DiffuseScatter
from nearfix_simulator.scenes.hardware import Hardware
from nearfix_simulator.scenes.waves import Waves

IMPERFECTION_RANGE_DB = (-60.0, -3.0)
DIFFUSE_RANGE_DB = (-60.0, 20.0)

_hardware = lru_cache(maxsize=256)(Hardware)


class Impaired(Scene):
    """A scene whose stations have imperfect arrays, and whose surroundings scatter diffusely.

    `imperfection_db` is the power by which a lone path's response differs from the ideal array's, relative to that
    response and averaged over the field of view. Real arrays have about −20 to −7 dB. `diffuse_db` is the scatter's
    power relative to the direct path's, for the median user. None leaves either out.

    `hardware_seed` decides the arrays and the scatterers. Neither takes a draw from the generator of an uplink, so
    the same generator gives the same clocks and noise at every strength.
    """

    def __init__(
        self,
        scene: Scene,
        *,
        imperfection_db: float | None = None,
        diffuse_db: float | None = None,
        hardware_seed: int = 0,
    ) -> None:
        check_strengths(imperfection_db, diffuse_db)
        self.scene = scene
        self._imperfection_db, self._diffuse_db, self._seed = imperfection_db, diffuse_db, hardware_seed
        self._scatter: DiffuseScatter | None = None

    def is_free(self, points: FloatArray, clearance: float = 0.0) -> BoolArray:
        return self.scene.is_free(points, clearance)

    def propagate(self, site: Site, user: FloatArray, rng: np.random.Generator) -> list[Waves]:
        specular = self.scene.propagate(site, user, rng)
        if self._diffuse_db is None:
            return specular
        scatter = self._scatter
        if scatter is None or scatter.site is not site:
            scatter = self._scatter = DiffuseScatter(site, self.scene, self._diffuse_db, self._seed)
        return [Waves.joined(parts) for parts in zip(specular, scatter.waves(user), strict=True)]

    def receive(self, station: Station, waves: Waves, gains: ComplexArray) -> ComplexArray:
        if self._imperfection_db is None:
            return self.scene.receive(station, waves, gains)
        offsets = tuple(station.radio.offsets.tolist())
        hardware = _hardware(station.id, station.array, offsets, self._imperfection_db, self._seed)
        patterned = waves._replace(gains=waves.gains * hardware.patterns(station, waves.sources))
        # The chains' gains come after the coupling, so an antenna whose chain is dead still disturbs its neighbours.
        outputs = hardware.outputs(self.scene.receive(station, patterned, np.ones_like(gains)))
        return outputs * (gains if outputs.ndim == 1 else gains[:, None])


def check_strengths(imperfection_db: float | None, diffuse_db: float | None) -> None:
    """Raise InputError for a strength that the models do not cover."""
    for name, value, (least, most), hint in (
        ("imperfection", imperfection_db, IMPERFECTION_RANGE_DB, "Real arrays have about -20 to -7 dB"),
        ("diffuse scatter", diffuse_db, DIFFUSE_RANGE_DB, "At -10 dB it has a tenth of the direct path's power"),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(
                f"The {name} is {value:g} dB, but it must be between {least:g} and {most:g} dB. {hint}. "
                "Leave it out to have none."
            )
