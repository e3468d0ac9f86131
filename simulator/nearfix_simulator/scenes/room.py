"""Rooms: reflecting walls, floor and ceiling, with boxes that reflect and cast shadows."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import Array
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray, IntArray
from nearfix_simulator.scenes.base import BoolArray, Scene
from nearfix_simulator.scenes.materials import (
    BRICK,
    CONCRETE,
    GLASS,
    METAL,
    PLASTERBOARD,
    WOOD,
    Material,
    reflection_gain,
)
from nearfix_simulator.scenes.motion import user_area
from nearfix_simulator.scenes.rays import Faces, Routes, obstructed
from nearfix_simulator.scenes.waves import Waves, free_space_gain

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Box:
    """An obstacle between two corners. Nothing passes through it or bends around it."""

    lower: Point
    upper: Point
    material: Material | None = CONCRETE
    """None absorbs everything."""

    def __post_init__(self) -> None:
        _check_corners("An obstacle", self.lower, self.upper)


@dataclass(frozen=True)
class Room(Scene):
    """A box-shaped room between two corners. A side with no material is open, which makes a street or a yard.

    Antennas are vertically polarised. Every antenna has its own exact length for every path, and its own shadows.
    Across a line or a panel, a path's reflection coefficients are those near the middle.
    """

    lower: Point
    upper: Point
    obstacles: tuple[Box, ...] = ()
    x_walls: Material | None = CONCRETE
    """The two walls at the least and the greatest x."""
    y_walls: Material | None = CONCRETE
    floor: Material | None = CONCRETE
    ceiling: Material | None = CONCRETE
    bounces: int = 2

    def __post_init__(self) -> None:
        _check_corners("A room", self.lower, self.upper)

    def is_free(self, points: FloatArray, clearance: float = 0.0) -> BoolArray:
        lower, upper = (corners[:, :2] for corners in self._boxes)
        place = points[..., None, :]
        in_obstacle = np.all((place >= lower - clearance) & (place <= upper + clearance), axis=-1).any(axis=-1)
        in_room = (points > np.add(self.lower[:2], clearance)) & (points < np.subtract(self.upper[:2], clearance))
        return np.asarray(in_room.all(axis=-1) & ~in_obstacle)

    def propagate(self, site: Site, user: FloatArray, rng: np.random.Generator) -> list[Waves]:
        antennas = [self._viewpoints(station) for station in site.stations]
        probes = [places[self._probes(s.array)] for s, places in zip(site.stations, antennas, strict=True)]
        orders = [Routes.direct(user)]
        for _ in range(self.bounces):
            orders.append(orders[-1].extended(self._faces))
        heard = zip(*(self._waves(site, antennas, probes, routes) for routes in orders), strict=True)
        return [Waves.joined(waves) for waves in heard]

    def surface_points(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Points drawn evenly from all that reflects, shape (count, 3). There are none if nothing does."""
        faces = self._faces
        areas = np.sort(faces.upper - faces.lower, axis=1)[:, 1:].prod(axis=1)
        if not len(areas):
            return np.empty((0, 3))
        chosen = rng.choice(len(areas), count, p=areas / areas.sum())
        return faces.to_site(chosen, rng.uniform(faces.lower[chosen], faces.upper[chosen]))

    def _viewpoints(self, station: Station) -> FloatArray:
        """Where rays are traced to, for each antenna."""
        return station.antenna_positions

    def _stopped(self, corners: FloatArray) -> BoolArray:
        """Whether something solid is in the way of each ray (rays, corners, 3)."""
        return obstructed(corners, *self._boxes)

    def _probes(self, array: Array) -> IntArray:
        """Antennas closer together than any obstacle is thick. They tell which few routes need tracing to all."""
        wanted = 1 + 2 * math.ceil(array.aperture / self._thinnest)

        def spread(antennas: int) -> IntArray:
            count = min(wanted, antennas)
            return np.arange(count) * (antennas - 1) // max(count - 1, 1)

        if array.lattice is None:
            return np.arange(array.antennas)
        rows, columns = array.grid_shape
        grid = (spread(rows)[:, None] * columns + spread(columns)).ravel()
        if array.kind == "panel" and len(grid) == 9:
            return grid[::2]  # of three by three, the corners and the middle
        return grid

    def _waves(self, site: Site, antennas: list[FloatArray], probes: list[FloatArray], routes: Routes) -> list[Waves]:
        """The routes that reach each station. The direct one is always among them, if only with gains of zero."""
        faces, is_direct = self._faces, not routes.faces.size and len(routes.faces) == 1
        corners, reached = self._clear_rays(routes, np.concatenate(probes))
        reflections = np.zeros(reached.shape, np.complex128)
        bounces = routes.faces[reached.nonzero()[0]]
        reflections[reached] = reflection_gain(corners, faces.normals[bounces], faces.permittivities[bounces])
        edges = np.cumsum([len(places) for places in probes])[:-1]
        shares = zip(np.split(reached, edges, axis=1), np.split(reflections, edges, axis=1), strict=True)
        waves = []
        for station, places, (seen, reflection) in zip(site.stations, antennas, shares, strict=True):
            own = np.flatnonzero(seen.any(axis=1) | is_direct)
            heard, seen, reflection = routes[own], seen[own], reflection[own]
            sources = heard.images[:, -1]
            gains = free_space_gain(station, np.linalg.norm(sources[:, None] - places, axis=-1))
            if station.array.lattice is not None:
                count = seen.shape[1]
                middle = np.where(seen, np.abs(np.arange(count) - count // 2), count).argmin(axis=1)
                reflection = reflection[np.arange(len(seen)), middle, None]
                if len(partly := np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))):
                    gains[partly] *= self._clear_rays(heard[partly], places)[1]
            waves.append(Waves(sources, np.zeros(len(sources)), gains * reflection))
        return waves

    def _clear_rays(self, routes: Routes, ends: FloatArray) -> tuple[FloatArray, BoolArray]:
        """As `Routes.trace`, less the rays that an obstacle stops."""
        corners, reached = routes.trace(self._faces, ends)
        reached[reached] = clear = ~self._stopped(corners)
        return corners[clear], reached

    @cached_property
    def _boxes(self) -> tuple[FloatArray, FloatArray]:
        corners = np.array([(box.lower, box.upper) for box in self.obstacles], dtype=np.float64).reshape(-1, 2, 3)
        return corners[:, 0], corners[:, 1]

    @cached_property
    def _thinnest(self) -> float:
        lower, upper = self._boxes
        return float(np.min(upper - lower, initial=1.0))

    @cached_property
    def _faces(self) -> Faces:
        return self._build_faces()

    def _build_faces(self) -> Faces:
        shell = (self.x_walls, self.x_walls, self.y_walls, self.y_walls, self.floor, self.ceiling)
        solids = [(self.lower, self.upper, shell, -1.0)]
        solids += [(box.lower, box.upper, (box.material,) * 6, 1.0) for box in self.obstacles]
        rows, permittivities = [], []
        for lower, upper, materials, outward in solids:
            for side, material in enumerate(materials):
                if material is not None:
                    axis, is_upper = divmod(side, 2)
                    row = np.array([lower, upper, (0, 0, 0)], dtype=np.float64)
                    row[:2, axis] = row[is_upper, axis]
                    row[2, axis] = outward if is_upper else -outward
                    rows.append(row)
                    permittivities.append(material.permittivity)
        table = np.array(rows).reshape(-1, 3, 3)
        frames = np.tile(np.eye(3), (len(table), 1, 1))
        return Faces(frames, table[:, 0], table[:, 1], table[:, 2], np.array(permittivities, dtype=np.complex128))


def random_room(site: Site, rng: np.random.Generator, obstacles: int | None = None) -> Room:
    """A room around the site's stations and area, with drawn margins, height, materials and obstacles.

    The obstacles (three to seven unless given) are pillars, racks and crates that keep clear of the arrays.
    """
    area = np.array(user_area(site))
    antennas = np.concatenate([station.antenna_positions for station in site.stations])
    distributed = np.concatenate([[s.array.all_round] * s.array.antennas for s in site.stations])
    plan = np.concatenate([area, antennas[:, :2]])
    heights = np.append(antennas[:, 2], site.height_range or site.user_height)
    from_the_floor = heights.min() >= 0 and min(antennas[:, 2].min(), site.user_height) >= 0.3
    floor = 0.0 if from_the_floor else float(heights.min()) - 1.5  # other sites count heights from their arrays
    ceiling = float(heights.max()) + rng.uniform(1.0, 4.5)
    (west, south), (east, north) = plan.min(0) - rng.uniform(0.3, 1.5, 2), plan.max(0) + rng.uniform(0.3, 1.5, 2)
    scale = math.sqrt(np.prod(area[1] - area[0])) / 20

    def pick(*materials: Material) -> Material:
        return materials[rng.integers(len(materials))]

    wanted = int(rng.integers(3, 8)) if obstacles is None else obstacles
    boxes: list[Box] = []
    for _ in range(100 * wanted):
        size, top, material = (
            (np.full(2, rng.uniform(0.4, 1.0)), ceiling, CONCRETE),
            (rng.permutation([rng.uniform(0.6, 1.2), rng.uniform(2, 5)]), floor + rng.uniform(2, 3.5), METAL),
            (rng.uniform(0.8, 2.2, 2), floor + rng.uniform(0.8, 2.2), pick(WOOD, METAL, PLASTERBOARD)),
        )[rng.integers(3)]
        centre, half = rng.uniform(area[0], area[1]), scale * size / 2
        (x0, y0), (x1, y1) = np.maximum(centre - half, area[0]).tolist(), np.minimum(centre + half, area[1]).tolist()
        beside = np.any(np.abs(antennas[:, :2] - centre) > half + 1.5 * scale, axis=1)
        if np.all(beside | (distributed & (antennas[:, 2] > top + 0.5))):
            boxes.append(Box((x0, y0, floor), (x1, y1, min(top, ceiling)), material))
        if len(boxes) == wanted:
            break
    return Room(
        (float(west), float(south), floor),
        (float(east), float(north), ceiling),
        tuple(boxes),
        x_walls=pick(CONCRETE, BRICK, PLASTERBOARD, GLASS),
        y_walls=pick(CONCRETE, BRICK, PLASTERBOARD, GLASS),
        floor=pick(CONCRETE, CONCRETE, WOOD),
        ceiling=pick(CONCRETE, PLASTERBOARD, METAL),
    )


def _check_corners(what: str, lower: Point, upper: Point) -> None:
    if not all(low < high for low, high in zip(lower, upper, strict=True)):
        raise InputError(
            f"{what} runs from {lower} to {upper}, but each of x, y and z must grow from one to the other."
        )
