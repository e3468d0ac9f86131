"""Between a point in the site and the coordinates of its direct path at an array."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nearfix.model.coordinates import COORDINATES, COSINE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.support.printing import brief_repr
from nearfix.types import FloatArray

POSE_TERMS = ("x", "y", "rotation", "cosine offset", "z", "tilt", "roll", "up cosine offset")
"""What a pose's covariance is over, in metres and radians. The offsets are constant errors of a path's cosines."""
PLACE_TERMS = [0, 1, 4]
TURN_TERMS = [2, 5, 6]
OFFSET_TERMS = [3, 7]


class _Placed(Protocol):
    """A dataclass with a pose's fields: a Pose, or a Station."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def position(self) -> tuple[float, float, float]: ...
    @property
    def rotation(self) -> float: ...
    @property
    def tilt(self) -> float: ...
    @property
    def roll(self) -> float: ...


_PlacedT = TypeVar("_PlacedT", bound=_Placed)


def pose_step(turn: ArrayLike = 0.0, move: ArrayLike = 0.0) -> FloatArray:
    """The POSE_TERMS of a change of (rotation, tilt, roll) in radians, and of (x, y, z) in metres."""
    step = np.zeros(len(POSE_TERMS))
    step[TURN_TERMS], step[PLACE_TERMS] = turn, move
    return step


def moved(start: _PlacedT, step: FloatArray) -> _PlacedT:
    """A pose or a station after a step in the POSE_TERMS. The offsets belong to the gains, and are not applied."""
    x, y, z = (start.position + step[PLACE_TERMS]).tolist()
    rotation, tilt, roll = (step[TURN_TERMS] + np.array([start.rotation, start.tilt, start.roll])).tolist()
    return replace(start, position=(x, y, z), rotation=rotation, tilt=tilt, roll=roll)


def frame(rotation: float, tilt: float = 0.0, roll: float = 0.0) -> FloatArray:
    """Rows: an array's axis, ahead and up, in the site's frame.

    `rotation` turns the axis counter-clockwise from +X, with ahead on its left. `tilt` then tips the face down, and
    `roll` lifts the far end of the axis. All are in radians.
    """
    (cr, sr), (ct, st), (cl, sl) = ((math.cos(angle), math.sin(angle)) for angle in (rotation, tilt, roll))
    turned = np.array([[cr, sr, 0], [-sr, cr, 0], [0, 0, 1]])
    tipped = np.array([[1, 0, 0], [0, ct, -st], [0, st, ct]])
    return np.asarray(np.array([[cl, 0, sl], [0, 1, 0], [-sl, 0, cl]]) @ tipped @ turned)


@dataclass(frozen=True, eq=False)
class Pose:
    """Where an array's centre is, in metres, and how it is turned, in radians as for a `Station`.

    Points are in the site's frame, and have shape (..., 3).
    """

    position: tuple[float, float, float]
    rotation: float
    tilt: float = 0.0
    roll: float = 0.0
    axes: FloatArray = field(default_factory=lambda: np.eye(3))
    """The array's own `axes`."""

    __repr__ = brief_repr

    @cached_property
    def frame(self) -> FloatArray:
        """Rows: the axis, ahead and up that paths are given on, in the site's frame."""
        return self.axes @ frame(self.rotation, self.tilt, self.roll)

    @cached_property
    def hinges(self) -> FloatArray:
        """Rows: the unit vectors about which rotation, tilt and roll turn the array, in the site's frame."""
        axis, ahead, _ = frame(self.rotation, self.tilt)
        return np.array([(0.0, 0.0, 1.0), -axis, -ahead])

    def direct_path(self, point: ArrayLike) -> FloatArray:
        """The coordinates (u, 1/r, v, r/c) of the straight path from a point, shape (..., 4)."""
        direction, length = self._ray(point)
        return np.stack([direction @ self.frame[0], 1 / length, direction @ self.frame[2], length / SPEED_OF_LIGHT], -1)

    def ahead(self, point: ArrayLike) -> FloatArray:
        """The cosine of a point's angle from straight ahead, shape (...); negative behind the array."""
        return np.asarray(self._ray(point)[0] @ self.frame[1])

    def position_jacobian(self, point: ArrayLike) -> FloatArray:
        """Derivative of `direct_path` by the point, shape (..., 4, 3)."""
        direction, length = self._ray(point)
        q = 1 / length[..., None]
        by_u, by_v = (q * (unit - (direction @ unit)[..., None] * direction) for unit in self.frame[::2])
        return np.stack([by_u, -q * q * direction, by_v, direction / SPEED_OF_LIGHT], axis=-2)

    def pose_jacobian(self, point: ArrayLike) -> FloatArray:
        """Derivative of `direct_path` by the terms of `Station.full_pose_covariance`, shape (..., 4, 8)."""
        direction, length = self._ray(point)
        jacobian = np.zeros((*length.shape, COORDINATES, len(POSE_TERMS)))
        jacobian[..., PLACE_TERMS] = -self.position_jacobian(point)
        for coordinate, unit, offset in ((COSINE, self.frame[0], 3), (UP_COSINE, self.frame[2], 7)):
            jacobian[..., coordinate, TURN_TERMS] = np.cross(unit, direction) @ self.hinges.T
            jacobian[..., coordinate, offset] = 1
        return jacobian

    def _ray(self, point: ArrayLike) -> tuple[FloatArray, FloatArray]:
        ray = np.asarray(point, dtype=np.float64) - self.position
        length = np.asarray(np.maximum(np.linalg.norm(ray, axis=-1), 1e-12))
        return ray / length[..., None], length
