"""The walls that a room's stations give away, where nobody has stated or learnt any.

All stations that face a wall agree on the user's image in it. `area_m` rules that image out, but only if the wall is
square to the site's axes. An array that looks into the site from its edge is likely to hang on a wall, so a position
behind it, which the other stations receive through its plane, may be such an image.
"""

import math
from collections.abc import Collection, Iterable

import numpy as np

from nearfix.site.model import Site

EDGE_M = 1.0
"""An array is at the edge of the site if no station is further behind it than this."""
IN_FRONT = 0.1
"""A station is clearly in front of an array if the cosine of its angle from straight ahead exceeds this."""
SQUARE = math.radians(5)
"""An array is square to the site's axes if it faces along one of them to within this."""


class WallMounts:
    """The arrays of a site that may hang on a wall which the site's area does not follow."""

    def __init__(self, site: Site) -> None:
        self._facing: dict[str, set[str]] = {}
        """For each such array, the stations that are clearly in front of it."""
        if site.environment != "reflective":
            return
        positions = np.array([station.position for station in site.stations])
        for station in site.stations:
            ahead, offsets = station.frame[1], positions - station.position
            is_square = np.abs(ahead[:2]).min() <= math.sin(SQUARE) * np.linalg.norm(ahead[:2]) + 1e-9
            if (offsets @ ahead).min() > -EDGE_M and not (site.area and is_square):
                is_in_front = offsets @ ahead > IN_FRONT * np.linalg.norm(offsets, axis=1) + EDGE_M
                self._facing[station.id] = {site.stations[s].id for s in np.flatnonzero(is_in_front)}

    def wall_before(self, behind: Iterable[str], used: Collection[str]) -> str | None:
        """Of the arrays that a position is `behind`, one whose wall would hide it from all the `used` stations."""
        return next((name for name in behind if name in self._facing and self._facing[name].issuperset(used)), None)
