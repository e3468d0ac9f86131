"""Drawn sites, rooms and users, with what each station estimates there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nearfix.estimation.measurement import Measurements, Report, to_records
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.estimation.paths.misfit import is_imperfect
from nearfix.fusion.allowances import SHARES, EchoModel
from nearfix.fusion.packing import site_extent
from nearfix.fusion.report import Reporter
from nearfix.model.arrays import LinearArray, PlanarArray
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Environment, Site, Station
from nearfix.types import FloatArray
from nearfix_simulator.scenes import Impaired, OpenScene, Room, Scene, random_positions, random_room

USERS = 25
"""In each room."""
GAIN_SIGMA_DB = 1.0
"""By how much the stations of a site differ in their gain over their noise."""
IMPERFECTION_DB, DIFFUSE_DB = (-19.0, -7.0), (-15.0, -3.0)
"""The ranges of the strengths in a room that is not ideal."""
HIDDEN = (0.5, 0.25, 0.15, 0.08, 0.02)
"""How often 0 to 4 stations lose their direct path, besides those that the room's obstacles block."""


class Kind(NamedTuple):
    """A radio, and the rooms that it is tried in."""

    rows: int
    columns: int
    frequency: float
    bandwidth: float
    length: float
    """Of a typical room, in metres."""
    any_height: bool = False
    one_clock: bool = False


KINDS = {
    "256 in line, 60 GHz": Kind(1, 256, 60e9, 0, 26),
    "256 in line, 28 GHz": Kind(1, 256, 28e9, 0, 34),
    "64 in line, 28 GHz": Kind(1, 64, 28e9, 0, 26),
    "16 in line, 28 GHz": Kind(1, 16, 28e9, 0, 20),
    "8 × 8, 400 MHz, 3D": Kind(8, 8, 28e9, 400e6, 30, any_height=True),
    "the same on one clock": Kind(8, 8, 28e9, 400e6, 30, any_height=True, one_clock=True),
    "4 × 8, 100 MHz": Kind(4, 8, 3.75e9, 100e6, 15),
    "2 × 4, 50 MHz": Kind(2, 4, 3.75e9, 50e6, 15),
    "16 × 16, one subcarrier, 3D": Kind(16, 16, 28e9, 0, 20, any_height=True),
    "32 in line, 100 MHz": Kind(1, 32, 3.75e9, 100e6, 20),
}


@dataclass(frozen=True, eq=False)
class Trial:
    """One user in one room."""

    user: FloatArray
    """(x, y, z)."""
    seen: list[bool]
    """Whether each station has a direct path."""
    estimates: list[tuple[Measurements, float]]
    """Each station's paths and noise variance."""


@dataclass(frozen=True, eq=False)
class Setup:
    """A site in one room, and its trials."""

    kind: str
    site: Site
    trials: list[Trial]
    is_ideal: bool = True
    """Whether its arrays are ideal, and its room has mirror reflections alone."""

    def reporters(self) -> list[Reporter]:
        estimator = _estimator(self.site)
        return [Reporter(self.site, station, estimator) for station in self.site.stations]

    def reports(self, shares: FloatArray = SHARES) -> Iterator[dict[str, Report]]:
        """For each trial, what its stations tell fusion. In a room, their allowances have these `shares`."""
        reporters = self.reporters()
        echoes = EchoModel(self.site.stations[0].radio, site_extent(self.site))
        for trial in self.trials:
            reports = {}
            for station, reporter, (paths, noise) in zip(self.site.stations, reporters, trial.estimates, strict=True):
                if self.site.environment == "reflective" and len(paths):
                    paths, causes = reporter.offer(paths)
                    echoes.widen(paths, causes, shares)
                reports[station.id] = Report(paths, noise)
            yield reports


def draw_site(kind: Kind, environment: Environment, rng: np.random.Generator) -> Site:
    """Four stations, one somewhere on each side of a drawn rectangle, from the users' height to well above it."""
    length = kind.length * rng.uniform(0.75, 1.25)
    width, wavelength = length * rng.uniform(0.55, 0.8), SPEED_OF_LIGHT / kind.frequency
    user_height = 1.6 if kind.any_height else rng.uniform(0.9, 1.6)
    rise = rng.uniform(1.5, 3.5) if kind.any_height else rng.choice([0, 1, 1, 1]) * rng.uniform(0.03, 0.12) * length
    a, b, c, d = rng.uniform(0.2, 0.8, 4)
    places = ((a * length, 0.0), (length, b * width), (c * length, width), (0.0, d * width))
    count = 64 if kind.bandwidth < 2e8 else 128
    band = tuple(((np.arange(count) - (count - 1) / 2) * kind.bandwidth / count).tolist())
    stations = tuple(
        Station(
            id=f"bs{side + 1}",
            array=PlanarArray(*kind[:2], wavelength) if kind.rows > 1 else LinearArray(kind.columns, wavelength),
            position=(*place, user_height + rise * rng.uniform(0.85, 1.15)),
            rotation=side * math.pi / 2,
            tilt=math.atan(2 * rise / length) * (kind.rows > 1),
            subcarriers=band if kind.bandwidth else None,
            timing_sigma=0.0 if kind.one_clock else None,
        )
        for side, place in enumerate(places)
    )
    area, heights = ((0.0, 0.0), (length, width)), (0.2, 3.0) if kind.any_height else None
    return Site(stations=stations, area=area, user_height=user_height, height_range=heights, environment=environment)


def draw_impairments(site: Site, scene: Scene, rng: np.random.Generator, seed: int, room: int) -> tuple[Site, Scene]:
    """With imperfect arrays and diffuse scatter of drawn strengths. An ok fix may then be 1 m off."""
    imperfection_db, diffuse_db = rng.uniform(*IMPERFECTION_DB), rng.uniform(*DIFFUSE_DB)
    impaired = Impaired(scene, imperfection_db=imperfection_db, diffuse_db=diffuse_db, hardware_seed=1000 * seed + room)
    return replace(site, ok_error=1.0, ok_ellipse=0.7), impaired


def draw_setup(
    kind: str, environment: Environment, seed: int, room: int, hidden: int | None = None, *, ideal: bool = True
) -> Setup:
    """The room with this number, at an SNR from 10 to 20 dB. `hidden` fixes how many direct paths are taken away.

    Unless it is `ideal`, it has imperfect arrays and diffuse scatter.
    """
    rng = np.random.default_rng([seed, room, list(KINDS).index(kind)])
    site = draw_site(KINDS[kind], environment, rng)
    scene: Scene = (
        random_room(site, rng, int(rng.integers(3, 13)))
        if environment == "reflective"
        else OpenScene(int(rng.integers(1, 4)))
    )
    walls = (scene.lower[:2], scene.upper[:2]) if isinstance(scene, Room) else None
    estimator, trials, snr_db = _estimator(site), [], rng.uniform(10, 20)
    if not ideal:
        site, scene = draw_impairments(site, scene, rng, seed, room)
    as_built = site
    if (line := site.stations[0].array.as_uniform_line()) and room % 4:
        # A simulated line receives alike from all sides. Most real ones have the pattern of a panel with one row.
        facing = PlanarArray(1, line.antennas, line.wavelength)
        as_built = replace(site, stations=tuple(replace(station, array=facing) for station in site.stations))
    periods, gains = site.stations[0].radio.periods, 10 ** (rng.normal(0, GAIN_SIGMA_DB, 4) / 10)
    for user in random_positions(site, scene, rng, USERS):
        count = rng.choice(len(HIDDEN), p=HIDDEN) if hidden is None else hidden
        uplink = scene.uplink(as_built, user, rng, snr_db, [site.stations[s].id for s in rng.permutation(4)[:count]])
        estimates = [estimator.estimate(samples) for samples in uplink.samples]
        packed = [
            (to_records(e.paths, periods), e.noise_variance / gain) for e, gain in zip(estimates, gains, strict=True)
        ]
        trials.append(Trial(np.append(user, site.user_height)[:3], uplink.los.tolist(), packed))
    if walls and room % 3 == 1:  # some sites state their walls, and the others an area inside them
        site = replace(site, area=walls)
    return Setup(kind, site, trials, ideal)


def _estimator(site: Site) -> ChannelEstimator:
    """The stations are alike, so they share one."""
    station = site.stations[0]
    return ChannelEstimator(station.array, subcarriers=station.subcarriers, imperfect=is_imperfect(site, station))
