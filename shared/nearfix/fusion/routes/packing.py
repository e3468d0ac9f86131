"""A site's walls and routes as the records that the kernels read."""

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.packing import is_timed, site_extent
from nearfix.fusion.routes.records import ROUTE, WALL, PackedWall
from nearfix.fusion.routes.search import presences
from nearfix.model.coordinates import DELAY
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

STATED_EDGE_M = 0.5
"""A stated wall may reach this much further than it is said to."""
LEARNT_EDGE_M, LEARNT_EDGE_SHARE = 2.0, 0.15
"""A learnt wall ends at the last bounce that was seen. It may reach this much further, plus this share of its size."""
STATED_HIT_RATE = 0.6
"""What is assumed of a wall whose hit rate nobody has measured."""
LEAST_STRENGTH, STRENGTH_PER_HIT_RATE = 0.1, 0.5
"""A bounce keeps 0.1 to 0.6 of a route's weight, as building materials keep of a wave's amplitude."""
SHARED_CLOCK_CELLS = 0.05
"""A station whose clock errs by more than this share of its resolution in delay does better with a clock of its own."""
MOST_DOUBLE_BOUNCES = 96
"""For each station. Their number grows as the square of the walls, so only the weightiest are kept."""
_ROUTES_AT_ONCE = 32
"""So many routes get their second bounce at a time, which keeps the memory in proportion to the walls."""
_GRID = (12, 12, 2)
"""The points in x, y and z over which a route's weight is averaged."""


def pack_walls(site: Site) -> NDArray[np.void]:
    """A `PackedWall` for each wall."""
    records = np.zeros(len(site.walls), WALL)
    for index, wall in enumerate(site.walls):
        packed: PackedWall = records[index]
        packed.centre = wall.centre
        packed.frame = wall.frame
        packed.half_size = wall.size / 2
        packed.edge_width = LEARNT_EDGE_M + LEARNT_EDGE_SHARE * wall.size.max() if wall.is_learnt else STATED_EDGE_M
        hit_rate = STATED_HIT_RATE if wall.hit_rate is None else wall.hit_rate
        packed.strength = LEAST_STRENGTH + STRENGTH_PER_HIT_RATE * hit_rate
        packed.covariance = wall.full_covariance
    return records


def pack_routes(site: Site, walls: NDArray[np.void]) -> NDArray[np.void]:
    """A `Route` for each likely way from a user to a station: station by station, and the direct one first."""
    routes = np.zeros(len(site.stations), ROUTE)
    routes["station"] = np.arange(len(routes))
    routes["position"] = [station.position for station in site.stations]
    routes["frame"] = [station.frame for station in site.stations]
    routes["strength"] = 1
    # A small station reports only its first arrival, which is the direct path or an echo that is hardly longer.
    single = _extended(routes[[not station.radio.is_small for station in site.stations]], walls)
    double = single[:0]
    for first in range(0, len(single), _ROUTES_AT_ONCE):
        longer = _extended(single[first : first + _ROUTES_AT_ONCE], walls)
        double = _weightiest(site, walls, np.concatenate([double, longer], dtype=ROUTE))
    routes = np.concatenate([routes, single, double], dtype=ROUTE)
    return routes[np.argsort(routes["station"], kind="stable")]


def assign_clocks(site: Site) -> IntArray:
    """For each station, the clock that its delays are on: 1 is the site's, and 0 means that it measures none."""
    clocks = np.zeros(len(site.stations), np.int64)
    for s, station in enumerate(site.stations):
        radio = station.radio
        if is_timed(station) and (
            radio.is_small or (station.timing_sigma or 0.0) <= SHARED_CLOCK_CELLS * radio.resolution[DELAY]
        ):
            clocks[s] = 1
        elif DELAY in radio.measures:
            clocks[s] = max(clocks.max(), 1) + 1
    return clocks


def _weightiest(site: Site, walls: NDArray[np.void], routes: NDArray[np.void]) -> NDArray[np.void]:
    """For each station, up to MOST_DOUBLE_BOUNCES of the routes: those that are often there, strong and short."""
    users = _grid(site)
    lengths = np.linalg.norm(routes["position"] - users.mean(axis=0), axis=1) + site_extent(site) / 4
    weights = presences(walls, routes, users) * routes["strength"] / lengths
    ranked = np.lexsort((-weights, routes["station"]))
    routes, weights = routes[ranked], weights[ranked]
    ranks = np.arange(len(routes)) - np.searchsorted(routes["station"], routes["station"])
    return np.asarray(routes[(ranks < MOST_DOUBLE_BOUNCES) & (weights > 0)])


def _extended(routes: NDArray[np.void], walls: NDArray[np.void]) -> NDArray[np.void]:
    """Each route with one more bounce at the user's end, off any wall but the one that it has there."""
    old, new = np.divmod(np.arange(len(routes) * len(walls)), max(len(walls), 1))
    is_other = (routes["bounces"][old] == 0) | (routes["walls"][old, 0] != new)
    longer, new = routes[old[is_other]], new[is_other]
    normals = walls["frame"][new, 2]
    heights = np.sum((longer["position"] - walls["centre"][new]) * normals, axis=1)
    longer["position"] -= 2 * heights[:, None] * normals
    longer["frame"] -= 2 * (longer["frame"] @ normals[:, :, None]) * normals[:, None]
    longer["walls"] = np.column_stack([new, longer["walls"][:, :-1]])
    longer["bounces"] += 1
    longer["strength"] *= walls["strength"][new]
    return np.asarray(longer)


def _grid(site: Site) -> FloatArray:
    """Points all over the area, or without one over the box round the walls and the stations. Shape (points, 3)."""
    places = [*(corner for wall in site.walls for corner in wall.corners), *(s.position for s in site.stations)]
    corners = np.array(site.area) if site.area else np.array(places)[:, :2]
    lower, upper = (
        np.append(pick(corners, axis=0), pick(site.height_range or site.user_height)) for pick in (np.min, np.max)
    )
    axes = [np.unique(np.linspace(low, high, count)) for low, high, count in zip(lower, upper, _GRID, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
