"""A wall: a flat face that reflects, of any orientation, which the user states or `nearfix calibrate` learns."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearfix.errors import InputError
from nearfix.site.values import check_number, check_numbers
from nearfix.support.printing import brief_repr
from nearfix.support.text import quoted
from nearfix.types import FloatArray

MAX_WALLS = 64
"""Routes of two bounces grow as the square of the walls."""
MAX_CORNERS = 64
STATED_POSITION_SIGMA = 0.03
"""In metres: a wall as a tape or a building's plan gives it."""
STATED_ROTATION_SIGMA = math.radians(0.2)
"""A builder's tolerance for plumb is about 1 cm in 3 m."""
_FLATNESS = 0.01
"""The corners may leave their plane by this share of the face's diagonal, as rounded numbers do."""
_LEAST_WIDTH_M = 1e-3


@dataclass(frozen=True, kw_only=True)
class Wall:
    """A flat face that reflects on both sides: a wall, a floor, a ceiling, or the side of a machine."""

    id: str
    corners: tuple[tuple[float, float, float], ...]
    """Three or more, in order round its edge, in metres in the site's frame."""
    position_sigma: float = STATED_POSITION_SIGMA
    """Standard deviation of its place along its normal, in metres."""
    rotation_sigma: float = STATED_ROTATION_SIGMA
    """Standard deviation of its lean about each of its two axes, in radians."""
    covariance: tuple[tuple[float, ...], ...] | None = None
    """Of a learnt wall, the error that learning left, which adds to those two. See `full_covariance`."""
    hit_rate: float | None = None
    """Of a learnt wall, the share of its expected single bounces that the stations reported."""

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not self.id or not self.id.isprintable():
            raise InputError(f"A wall's id is {self.id!r:.60}, but it must be printable text, such as 'north'.")
        try:
            self._check()
        except InputError as error:
            raise InputError(f"in wall {quoted(self.id)}, {error}") from None

    @property
    def is_learnt(self) -> bool:
        return self.covariance is not None

    @cached_property
    def frame(self) -> FloatArray:
        """Rows: the unit vector along its longest edge, the one across that in its plane, and its normal."""
        corners = np.array(self.corners)
        edges = np.roll(corners, -1, axis=0) - corners
        normal = self._area_vector / np.linalg.norm(self._area_vector)
        # Of edges that are equal but for rounding, the first is taken.
        lengths = np.linalg.norm(edges, axis=1)
        across = np.cross(normal, edges[np.argmax(lengths > 0.999 * lengths.max())])
        across /= np.linalg.norm(across)
        return np.array([np.cross(across, normal), across, normal])

    @property
    def normal(self) -> FloatArray:
        """A unit vector, shape (3,). Which of the two sides it points to has no meaning."""
        return np.array(self.frame[2])

    @cached_property
    def centre(self) -> FloatArray:
        """The middle of the rectangle that is set round the corners along `frame`, shape (3,)."""
        local = np.array(self.corners) @ self.frame.T
        return np.asarray((local.min(axis=0) + local.max(axis=0)) / 2 @ self.frame)

    @cached_property
    def size(self) -> FloatArray:
        """That rectangle's two sides in metres, shape (2,)."""
        return np.asarray(np.ptp(np.array(self.corners) @ self.frame[:2].T, axis=0))

    @property
    def full_covariance(self) -> FloatArray:
        """Of (a, b, c), where the true face lies a + b·s + c·t along the normal from the stated one, shape (3, 3).

        s and t are metres from the centre along the first two rows of `frame`.
        """
        stated = np.diag([self.position_sigma, self.rotation_sigma, self.rotation_sigma]) ** 2
        return stated if self.covariance is None else stated + np.array(self.covariance)

    @cached_property
    def _area_vector(self) -> FloatArray:
        corners = np.array(self.corners) - self.corners[0]
        return np.asarray(np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0) / 2)

    def _check(self) -> None:
        expected = f"3 to {MAX_CORNERS} points (x, y, z) in metres"
        numbers = check_numbers("corners", self.corners, None, expected)
        if np.shape(self.corners)[1:] != (3,) or not 3 <= len(self.corners) <= MAX_CORNERS:
            raise InputError(f"corners is {self.corners!r:.60}, but it must be {expected}.")
        corners = np.reshape(numbers, (-1, 3))
        object.__setattr__(self, "corners", tuple(map(tuple, corners.tolist())))
        diagonal = float(np.linalg.norm(np.ptp(corners, axis=0)))
        if np.linalg.norm(self._area_vector) <= _LEAST_WIDTH_M * diagonal:
            raise InputError("the corners enclose no area. Give them in order round the edge, and not all in one line.")
        if (bulge := float(np.ptp(corners @ self.normal))) > _FLATNESS * diagonal:
            raise InputError(f"the corners are {bulge:.2g} m out of one plane. Give each flat part as its own wall.")
        for name in ("position_sigma", "rotation_sigma"):
            check_number(name, getattr(self, name), "a standard deviation", least=0)
        if self.covariance is not None:
            matrix = np.reshape(check_numbers("covariance", self.covariance, 9, "a matrix of 3 x 3"), (3, 3))
            unit = matrix / (np.abs(matrix).max() or 1.0)
            if np.abs(unit - unit.T).max() > 1e-6 or np.linalg.eigvalsh(unit)[0] < -1e-6:
                raise InputError("the covariance must be symmetric and positive semi-definite.")
            object.__setattr__(self, "covariance", tuple(map(tuple, matrix.tolist())))
        if self.hit_rate is not None:
            (rate,) = check_numbers("hit_rate", self.hit_rate, 1, "a share from 0 to 1")
            if not 0 <= rate <= 1:
                raise InputError(f"hit_rate is {rate}, but it must be a share from 0 to 1.")
            object.__setattr__(self, "hit_rate", rate)


def checked_walls(walls: object) -> tuple[Wall, ...]:
    """A site's walls in their normal order: the stated ones, and then the learnt ones."""
    if not isinstance(walls, tuple | list) or not all(isinstance(wall, Wall) for wall in walls):
        raise InputError(f"walls is {walls!r:.60}, but it must be a sequence of Wall.")
    if len(walls) > MAX_WALLS:
        raise InputError(f"there are {len(walls)} walls, but the limit is {MAX_WALLS}. Keep the largest.")
    seen: set[str] = set()
    for wall in walls:
        if wall.id in seen:
            raise InputError(f"two walls have the id {quoted(wall.id)}. Give each its own.")
        seen.add(wall.id)
    return tuple(sorted(walls, key=lambda wall: wall.is_learnt))
