"""Where users can be, how they move, and when they are hidden."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.site.model import Area, Site
from nearfix.types import FloatArray
from nearfix_simulator.scenes.base import BoolArray, Scene

WALKING_SPEED = 1.4
BLOCKAGE_SECONDS = 1.0

_HARDEST_TURN = 6.5  # m/s²
_SMALLEST_ROOM = 1.0
_TURNS = np.radians([0, *(sign * degrees for degrees in range(15, 181, 15) for sign in (1, -1))])


def user_area(site: Site) -> Area:
    """The site's area or, if it gives none, a box that spans the stations and the ground in front of them."""
    if site.area is not None:
        return site.area
    spread = [s.antenna_positions[:, :2] for s in site.stations if s.array.all_round]
    if spread and np.ptp(corners := np.concatenate(spread), axis=0).min() > _SMALLEST_ROOM:
        reach = 0.0
    else:
        centres = np.array([station.position[:2] for station in site.stations])
        reach = max(float(np.ptp(centres, axis=0).max()) / 2, 8 * max(s.array.aperture for s in site.stations))
        reach = max(reach, *(abs(station.position[2] - site.user_height) for station in site.stations))
        corners = np.concatenate([centres, centres + reach * np.array([s.frame[1, :2] for s in site.stations])])
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    widening = np.maximum(reach - (upper - lower), 0) / 2
    (west, south), (east, north) = (lower - widening).tolist(), (upper + widening).tolist()
    return (west, south), (east, north)


def walkable(site: Site, scene: Scene, points: FloatArray) -> BoolArray:
    """Whether each (x, y) is inside the area, in front of every line and panel, and clear of arrays and obstacles."""
    lower, upper = np.array(user_area(site))
    margin = float(np.min(upper - lower)) / 50
    allowed = np.all((points > lower + margin) & (points < upper - margin), axis=-1) & scene.is_free(points, margin)
    low, high = site.height_range or (site.user_height, site.user_height)
    for station in site.stations:
        if station.array.all_round:
            places = station.antenna_positions
            in_the_way = places[(places[:, 2] > low - margin) & (places[:, 2] < high + margin), :2]
            allowed &= np.all(np.linalg.norm(points[..., None, :] - in_the_way, axis=-1) > margin, axis=-1)
        else:
            offsets, ahead, height = points - station.position[:2], station.frame[1], station.position[2]
            allowed &= offsets @ ahead[:2] + min((low - height) * ahead[2], (high - height) * ahead[2]) > margin
            allowed &= np.linalg.norm(offsets, axis=-1) > 2 * station.array.aperture
    return np.asarray(allowed)


def random_positions(site: Site, scene: Scene, rng: np.random.Generator, count: int) -> FloatArray:
    """Places drawn uniformly from the walkable ones: shape (count, 3) where the height is a range, else (count, 2)."""
    lower, upper = user_area(site)
    found = np.empty((0, 2))
    while len(found) < count:
        points = rng.uniform(lower, upper, (4096, 2))
        found = np.concatenate([found, points[walkable(site, scene, points)]])
        if not len(found):
            raise InputError(
                f"No place in the area from {lower} to {upper} is in front of every station and clear of the arrays. "
                "Users stand on the left of an array's axis: check rotation_deg, tilt_deg and area_m in the site file."
            )
    if site.height_range is None:
        return found[:count]
    return np.column_stack([found[:count], height_at(site.height_range, rng.random(count))])


def height_at(height_range: tuple[float, float], share: ArrayLike) -> FloatArray:
    """The height this share of the way up a range, keeping a little clear of its ends."""
    low, high = height_range
    return np.asarray(low + (high - low) * (0.02 + 0.96 * np.asarray(share, dtype=np.float64)))


def nearest_walkable(site: Site, scene: Scene, point: ArrayLike) -> FloatArray:
    """The (x, y) itself if it is walkable, or else the nearest place on a fine grid that is."""
    wanted = np.array(point, dtype=np.float64)
    if walkable(site, scene, wanted):
        return wanted
    lower, upper = user_area(site)
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 120).T), axis=-1).reshape(-1, 2)
    distances = np.linalg.norm(grid - np.clip(wanted, lower, upper), axis=-1)
    return np.array(grid[np.where(walkable(site, scene, grid), distances, np.inf).argmin()])


def in_blockage(seconds: float, every: float) -> bool:
    """Whether all of a user's direct paths are cut at this time, as they are at the end of each period `every`."""
    return every > 0 and (seconds + 1e-6) % every >= every - BLOCKAGE_SECONDS


class Walker:
    """A user who strolls from one drawn place to the next, at one height, in curves, and around whatever is ahead.

    `speed` is in m/s. By default it is 1.4, or less in an area so small that the curves would be too sharp for that.
    """

    def __init__(self, site: Site, scene: Scene, rng: np.random.Generator, speed: float | None = None) -> None:
        start = random_positions(site, scene, rng, 1)[0]
        self.place: FloatArray = start[:2]
        self.height: float | None = float(start[2]) if len(start) > 2 else None
        """None where the site fixes it."""
        self._site, self._scene, self._rng = site, scene, rng
        self._heading = rng.uniform(0, 2 * math.pi)
        self._goal, self._patience = self.place, 0.0
        lower, upper = np.array(user_area(site))
        self._sight = float(np.min(upper - lower)) / 12
        self.speed = min(WALKING_SPEED, math.sqrt(_HARDEST_TURN * self._sight / 4)) if speed is None else speed

    @property
    def position(self) -> FloatArray:
        """(x, y), and z where the site's height is a range."""
        return self.place if self.height is None else np.append(self.place, self.height)

    def advance(self, seconds: float) -> FloatArray:
        """Walk on for this long, and return the new position."""
        distance = self.speed * seconds
        steps = math.ceil(distance / (self._sight / 8))
        for _ in range(steps):
            self._step(distance / steps)
        return self.position

    def _step(self, length: float) -> None:
        self._patience -= length
        if self._patience < 0 or math.dist(self._goal, self.place) < 2 * self._sight:
            self._goal = random_positions(self._site, self._scene, self._rng, 1)[0, :2]
            self._patience = 1.5 * math.dist(self._goal, self.place)
        x, y = self._goal - self.place
        share = length / self._sight
        toward_goal = math.remainder(math.atan2(y, x) - self._heading, 2 * math.pi)
        headings = self._heading + 0.4 * share * toward_goal + _TURNS
        directions = np.stack([np.cos(headings), np.sin(headings)], axis=-1)
        ahead = self.place + np.linspace(length, self._sight, 6)[:, None, None] * directions
        clear_run = walkable(self._site, self._scene, ahead).cumprod(axis=0).sum(axis=0)
        turn = _TURNS[clear_run.argmax()]
        self._heading = headings[0] + np.clip(turn, -4 * share, 4 * share)
        moved = self.place + length * np.array([math.cos(self._heading), math.sin(self._heading)])
        if walkable(self._site, self._scene, moved):
            self.place = moved
        else:
            self._heading = headings[0] + turn
