"""The room that a site file states: faces of any orientation, which reflect on both sides and let nothing through."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nearfix.site.model import Site, Station
from nearfix.site.walls import Wall
from nearfix.types import FloatArray, IntArray
from nearfix_simulator.scenes.base import BoolArray
from nearfix_simulator.scenes.materials import CONCRETE, Material
from nearfix_simulator.scenes.motion import user_area
from nearfix_simulator.scenes.rays import Faces
from nearfix_simulator.scenes.room import Box, Room

_LEVEL = math.sqrt(0.5)
"""A face whose normal has a larger vertical part than this is a floor or a ceiling, which bars no way."""
_MOUNT_DEPTH_M = 0.25
"""A station this close to a face's plane hangs on it. Site files often put the two at the very same coordinate."""
_MOUNT_GAP_M = 1e-3
_FACES_AWAY = 0.5
"""An array whose direction ahead has this cosine with a face's normal, or more, has its back to that face."""
_MARGIN_M = 0.01
_NODES = 200
"""Along each side of the grid on which walled-in places are found."""
_SIGHT_STRIDE, _SIGHT_ANTENNAS = 7, 4
"""Whether a station sees into a region is tried at every seventh node, from four of its antennas."""
_OFF_ROUND_NUMBERS = (math.sqrt(5) - 1) / 2
"""Of a step. It keeps the grid's nodes off the walls."""


@dataclass(frozen=True, kw_only=True)
class StatedRoom(Room):
    """A site's walls, each as the rectangle round its corners, and any obstacles. `lower` and `upper` hold it all."""

    site: Site
    material: Material = CONCRETE

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        return tuple(wall for wall in self.site.walls if not wall.is_learnt)

    def is_free(self, points: FloatArray, clearance: float = 0.0) -> BoolArray:
        """Also false where walls shut a place off from every station, as inside a machine."""
        places = self._at_user_height(points.reshape(-1, 2))
        upright = np.flatnonzero(np.abs(self._sheets.normals[:, 2]) < _LEVEL)
        gaps = np.linalg.norm(self._sheets.beyond(upright, places[:, None]), axis=-1)
        is_open = (gaps > clearance).all(axis=1) & np.isin(self._regions_of(places), self._regions_in_sight)
        return np.asarray(super().is_free(points, clearance) & is_open.reshape(points.shape[:-1]))

    def _viewpoints(self, station: Station) -> FloatArray:
        """Antennas that lie in or behind the face that they hang on look out from just in front of it."""
        places = station.antenna_positions
        for index, normal in enumerate(self._sheets.normals):
            face = np.full(len(places), index)
            hangs = np.linalg.norm(self._sheets.beyond(face, places), axis=1) < _MOUNT_DEPTH_M
            if hangs.any():
                side = self._side(station, index)
                depths = np.maximum(_MOUNT_GAP_M - side * self._sheets.height(face, places), 0)
                places = places + np.outer(hangs * depths, side * normal)
        return places

    def _side(self, station: Station, index: int) -> float:
        """1 if the station serves the side that a face's normal points to, else −1."""
        normal = self._sheets.normals[index]
        middle = self._at_user_height(np.mean(user_area(self.site), axis=0, keepdims=True))[0]
        own, users = self._sheets.height(np.full(2, index), np.array([station.position, middle]))
        ahead = 0.0 if station.array.all_round else float(station.frame[1] @ normal)
        if abs(ahead) >= _FACES_AWAY:
            return math.copysign(1, ahead)
        return math.copysign(1, users if abs(normal[2]) >= _LEVEL or abs(own) < _MOUNT_GAP_M else own)

    def _stopped(self, corners: FloatArray) -> BoolArray:
        return super()._stopped(corners) | self._sheets.crossed(corners)

    def _build_faces(self) -> Faces:
        return super()._build_faces() + self._sheets + _rectangles(self.walls, self.material, -1)

    @cached_property
    def _sheets(self) -> Faces:
        """One side of each wall."""
        return _rectangles(self.walls, self.material, 1)

    def _at_user_height(self, points: FloatArray) -> FloatArray:
        """A little above it, since users and walls may both stand on zero."""
        return np.column_stack([points, np.full(len(points), self.site.user_height + _MOUNT_GAP_M)])

    @cached_property
    def _grid(self) -> tuple[FloatArray, FloatArray]:
        """The first node and the steps, in x and y."""
        steps = np.subtract(self.upper, self.lower)[:2] / (_NODES - 2)
        return self.lower[:2] - _OFF_ROUND_NUMBERS * steps, steps

    def _nodes(self, numbers: IntArray) -> FloatArray:
        first, steps = self._grid
        return self._at_user_height(first + steps * np.column_stack(np.divmod(numbers, _NODES)))

    @cached_property
    def _regions(self) -> IntArray:
        """For each node, a number that it shares with all that can be reached from it without crossing a wall."""
        numbers = np.arange(_NODES**2).reshape(_NODES, _NODES)
        starts, ends = np.append(numbers[:-1], numbers[:, :-1]), np.append(numbers[1:], numbers[:, 1:])
        joined = ~self._sheets.crossed(np.stack([self._nodes(starts), self._nodes(ends)], axis=1))
        links = coo_array((np.ones(joined.sum()), (starts[joined], ends[joined])), shape=(numbers.size,) * 2)
        return np.asarray(connected_components(links, directed=False)[1])

    def _regions_of(self, points: FloatArray) -> IntArray:
        """The region of a corner of each point's cell that the point has in view, or −1 if it has none."""
        first, steps = self._grid
        column, row = np.clip((points[:, :2] - first) // steps, 0, _NODES - 2).astype(np.int64).T
        cells = column * _NODES + row
        regions = np.full(len(points), -1)
        for corner in (0, 1, _NODES, _NODES + 1):
            hidden = self._sheets.crossed(np.stack([points, self._nodes(cells + corner)], axis=1))
            regions = np.where(hidden, regions, self._regions[cells + corner])
        return regions

    @cached_property
    def _regions_in_sight(self) -> IntArray:
        """Those of which some station can see a part."""
        numbers = np.arange(0, _NODES**2, _SIGHT_STRIDE)
        nodes = self._nodes(numbers)
        seen = np.zeros(len(numbers), np.bool_)
        for station in self.site.stations:
            places = self._viewpoints(station)
            for place in places[:: math.ceil(len(places) / _SIGHT_ANTENNAS)]:
                seen |= ~self._sheets.crossed(np.stack([nodes, np.broadcast_to(place, nodes.shape)], axis=1))
        return np.unique(self._regions[numbers[seen]])


def stated_room(site: Site, obstacles: Sequence[Box] = (), material: Material = CONCRETE) -> StatedRoom:
    """The room of the site's stated walls, all of one material. Learnt walls are no part of it."""
    low, high = site.height_range or (site.user_height, site.user_height)
    (west, south), (east, north) = user_area(site)
    points = np.vstack(
        [
            [(west, south, low), (east, north, high)],
            *(wall.corners for wall in site.walls if not wall.is_learnt),
            *(station.antenna_positions for station in site.stations),
        ]
    )
    (x0, y0, z0), (x1, y1, z1) = (points.min(axis=0) - _MARGIN_M).tolist(), (points.max(axis=0) + _MARGIN_M).tolist()
    return StatedRoom(
        (x0, y0, z0),
        (x1, y1, z1),
        tuple(obstacles),
        x_walls=None,
        y_walls=None,
        floor=None,
        ceiling=None,
        site=site,
        material=material,
    )


def _rectangles(walls: Sequence[Wall], material: Material, side: int) -> Faces:
    frames = np.reshape([wall.frame for wall in walls], (-1, 3, 3))
    centres = np.reshape([wall.frame @ wall.centre for wall in walls], (-1, 3))
    halves = np.reshape([np.append(wall.size / 2, 0) for wall in walls], (-1, 3))
    permittivities = np.full(len(walls), material.permittivity, np.complex128)
    return Faces(frames, centres - halves, centres + halves, side * frames[:, 2], permittivities)
