"""Specular paths among rectangles of any orientation, by the method of images."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from nearfix.types import ComplexArray, FloatArray, IntArray
from nearfix_simulator.scenes.base import BoolArray

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Faces:
    """Reflecting rectangles. On the axes of its own frame, each is a box of no thickness from `lower` to `upper`."""

    frames: FloatArray
    """Each face's three axes as rows, in the site's frame, shape (faces, 3, 3)."""
    lower: FloatArray
    upper: FloatArray
    normals: FloatArray
    """Unit vectors toward the side that reflects, in the site's frame, shape (faces, 3)."""
    permittivities: ComplexArray

    def __add__(self, other: "Faces") -> "Faces":
        return Faces(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def to_site(self, faces: IntArray, local: FloatArray) -> FloatArray:
        """Points that are given on their faces' axes, in the site's frame."""
        return np.asarray(np.einsum("...ij,...i->...j", self.frames.take(faces, axis=0), local), np.float64)

    def height(self, faces: IntArray, points: FloatArray) -> FloatArray:
        """How far the points lie in front of the faces' planes."""
        offsets = points - self._corners[:, 0].take(faces, axis=0)
        return np.asarray(np.einsum("...i,...i->...", offsets, self.normals.take(faces, axis=0)), np.float64)

    def beyond(self, faces: IntArray, points: FloatArray) -> FloatArray:
        """How far the points lie outside their faces, along each of a face's axes; zero within. Shape (..., 3)."""
        local = np.einsum("...ij,...j->...i", self.frames.take(faces, axis=0), points)
        outside = np.maximum(self.lower.take(faces, axis=0) - local, local - self.upper.take(faces, axis=0))
        return np.asarray(np.maximum(outside, 0))

    def hold(self, faces: IntArray, points: FloatArray) -> BoolArray:
        """Whether the points lie on their faces."""
        x, y, z = (self.beyond(faces, points) <= _TOLERANCE).T
        return np.asarray(x & y & z)

    def crossed(self, corners: FloatArray) -> BoolArray:
        """Whether each broken line (lines, corners, 3) passes through any face. Touching one is allowed."""
        heights = corners @ self.normals.T - np.sum(self._corners[:, 0] * self.normals, axis=1)
        before, after = heights[:, :-1], heights[:, 1:]
        changes_side = (np.minimum(before, after) < -_TOLERANCE) & (np.maximum(before, after) > _TOLERANCE)
        line, leg, face = np.nonzero(changes_side)
        share = before[changes_side] / (before[changes_side] - after[changes_side])
        crossings = corners[line, leg] + share[:, None] * (corners[line, leg + 1] - corners[line, leg])
        return np.isin(np.arange(len(corners)), line[self.hold(face, crossings)])

    @cached_property
    def facing(self) -> BoolArray:
        """Whether each of two faces has a part in front of the other, so that a wave may pass between them."""
        every = np.arange(len(self.normals))[:, None, None]
        in_front = (self.height(every, self._corners) > _TOLERANCE).any(axis=2)
        return np.asarray(in_front & in_front.T)

    @cached_property
    def _corners(self) -> FloatArray:
        """In the site's frame, each twice, shape (faces, 8, 3)."""
        is_upper = np.indices((2, 2, 2)).reshape(3, -1).T
        local = np.where(is_upper, self.upper[:, None], self.lower[:, None])
        return self.to_site(np.arange(len(local))[:, None], local)


@dataclass(frozen=True, eq=False)
class Routes:
    """Sequences of faces that a wave from one source may bounce off, all of one length."""

    faces: IntArray
    """Shape (routes, bounces)."""
    images: FloatArray
    """The source, then its image after each bounce, shape (routes, bounces + 1, 3)."""

    @staticmethod
    def direct(source: FloatArray) -> "Routes":
        return Routes(np.zeros((1, 0), dtype=np.int64), source[None, None])

    def __getitem__(self, chosen: BoolArray | IntArray) -> "Routes":
        return Routes(self.faces[chosen], self.images[chosen])

    def extended(self, faces: Faces) -> "Routes":
        """The routes with one more bounce, off any face that their last image lies in front of."""
        heights = faces.height(np.arange(len(faces.normals)), self.images[:, -1, None])
        reachable = faces.facing[self.faces[:, -1]] if self.faces.shape[1] else True
        route, face = np.nonzero((heights > _TOLERANCE) & reachable)
        image = self.images[route, -1] - 2 * heights[route, face, None] * faces.normals[face]
        return Routes(np.c_[self.faces[route], face], np.concatenate([self.images[route], image[:, None]], axis=1))

    def trace(self, faces: Faces, ends: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The corners from the source to the end of each ray that meets all its faces, and which rays those are.

        The shapes are (rays, bounces + 2, 3) and (routes, ends). A ray is dropped at the first face that it misses.
        """
        count, bounces = self.faces.shape
        route, end = np.divmod(np.arange(count * len(ends)), len(ends))
        corners = [ends.take(end, axis=0)]
        for bounce in range(bounces, 0, -1):
            face, image = self.faces[route, bounce - 1], self.images[:, bounce].take(route, axis=0)
            depth, height = -faces.height(face, image), faces.height(face, corners[0])
            corner = image + (depth / (depth + np.abs(height)))[:, None] * (corners[0] - image)
            met = np.flatnonzero((height > 0) & faces.hold(face, corner))
            route, end, corners = route[met], end[met], [points[met] for points in (corner, *corners)]
        exists = np.zeros((count, len(ends)), dtype=np.bool_)
        exists[route, end] = True
        return np.stack([self.images[route, 0], *corners], axis=1), exists


def obstructed(corners: FloatArray, lower: FloatArray, upper: FloatArray) -> BoolArray:
    """Whether each broken line (..., corners, 3) passes through any of the boxes (boxes, 3). Touching is allowed."""
    starts, steps = corners[..., :-1, :], np.diff(corners, axis=-2)
    steps[steps == 0] = 1e-30
    enter, leave = np.zeros(1), np.ones(1)
    for axis in range(3):
        start, step = starts[..., axis, None], steps[..., axis, None]
        first, second = (lower[:, axis] - start) / step, (upper[:, axis] - start) / step
        enter, leave = np.maximum(enter, np.minimum(first, second)), np.minimum(leave, np.maximum(first, second))
    return np.asarray(np.any(leave - enter > _TOLERANCE, axis=(-2, -1)))
