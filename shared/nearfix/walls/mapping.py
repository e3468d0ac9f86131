"""The rounds of learning: propose planes, adjust all, and drop those that the paths do not bear out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from nearfix.fusion.routes.room import Found, Room
from nearfix.site.model import Site
from nearfix.site.walls import MAX_WALLS, Wall
from nearfix.walls.adjustment import Plane, adjusted_planes, pair_all
from nearfix.walls.faces import Bounces, collect_bounces, is_hidden, is_same_plane, wall_round
from nearfix.walls.proposals import propose
from nearfix.walls.sightings import Sighting

MOST_ROUNDS = 5
STEPS = 3
"""Of the adjustment, in each round."""
MOST_NEW_WALLS = 8
"""In one round."""
MOST_WALLS = 24
"""Fusion's cost grows with the routes, and the weakest of so many walls add little."""
LEAST_BOUNCES = 6
"""Twice as many single bounces as a plane has unknowns."""
LEAST_NATS = 30.0
"""The least sum of their log ratios. Chance alone stays below this."""
STRONG_SHARE = 0.5
"""A wall is strong if it has this share of the greatest such sum."""
MOST_MISFIT, MOST_MISFIT_RATIO = 1.5, 2.5
"""Among much scatter, any plane finds paths near its echoes by chance, but those fit loosely. So a wall that is not
strong is dropped if its `Bounces.misfit` exceeds the first number, and also the second times the best strong wall's."""


class Mapper:
    """Learns the walls of a site beyond those that it states. `walls` holds them, with the best supported first."""

    def __init__(self, site: Site) -> None:
        self._stated = tuple(wall for wall in site.walls if not wall.is_learnt)
        self._site = site
        self._rng = np.random.default_rng(0)
        self.walls: list[Wall] = []

    def grow(self, sightings: Sequence[Sighting], rounds: int = MOST_ROUNDS) -> None:
        """Add walls until a round finds none that lasts."""
        for _ in range(rounds):
            room, epochs = self._pair(sightings)
            known = len(self.walls)
            most = min(known + MOST_NEW_WALLS, MOST_WALLS, MAX_WALLS - len(self._stated))
            for plane, points in propose(room, epochs, self._rng) if epochs and known < most else ():
                wall = wall_round(plane, points, "new")
                same = [k for k, other in enumerate(self.walls) if is_same_plane(other, wall)]
                if same:
                    self._extend(same[0], wall)
                elif not any(is_same_plane(other, wall) for other in self._stated):
                    self.walls.append(wall)
                if len(self.walls) == most:
                    break
            for _ in range(STEPS):
                self._adjust(sightings)
            if len(self.walls) <= known:
                return

    def finished(self, sightings: Sequence[Sighting]) -> Site:
        """The site with the walls that are no ghosts of others, adjusted once more."""
        every_wall = self.walls
        room, epochs = self._pair(sightings)
        self.walls = []
        if every_wall and epochs:
            for wall, bounces in zip(every_wall, collect_bounces(room, epochs)[len(self._stated) :], strict=True):
                if len(bounces.ends) and not is_hidden(bounces, [*self._stated, *self.walls]):
                    self.walls.append(wall)
        self._adjust(sightings)
        site = self._with_walls()
        self.walls = every_wall  # while more are sought, a ghost still accounts for its paths
        return site

    def _with_walls(self) -> Site:
        taken = {wall.id for wall in self._stated}
        names = (name for k in range(1, 2 * MAX_WALLS) if (name := f"learnt-{k}") not in taken)
        learnt = (replace(wall, id=name) for wall, name in zip(self.walls, names, strict=False))
        return replace(self._site, walls=(*self._stated, *learnt))

    def _pair(self, sightings: Sequence[Sighting]) -> tuple[Room, list[Found]]:
        room = Room(self._with_walls())
        return room, pair_all(room, sightings)

    def _adjust(self, sightings: Sequence[Sighting]) -> None:
        """One step of the adjustment, after which each wall that lasts has a new plane, extent and hit rate."""
        if not self.walls:
            return
        room, epochs = self._pair(sightings)
        self.walls = []
        if not epochs:
            return
        first = len(self._stated)
        paired, expected = np.sum([room.hits(found) for found in epochs], axis=0)[:, first:]
        all_bounces = collect_bounces(room, epochs)
        hit_rates = paired / np.maximum(expected, 1)
        learnt = zip(adjusted_planes(room, epochs), all_bounces[first:], hit_rates, strict=True)
        lasting = compress(learnt, _borne_out(all_bounces)[first:])
        for plane, bounces, hit_rate in sorted(lasting, key=lambda one: -one[1].evidence):
            widened = replace(plane, covariance=max(bounces.misfit, 1.0) * plane.covariance)
            wall = wall_round(widened, bounces.points, "adjusted", hit_rate)
            if same := [k for k, other in enumerate(self.walls) if is_same_plane(other, wall)]:
                self._extend(same[0], wall)
            else:
                self.walls.append(wall)

    def _extend(self, index: int, other: Wall) -> None:
        """Let a wall also cover another in the same plane."""
        wall = self.walls[index]
        plane = Plane(wall.centre, wall.frame, wall.full_covariance)
        self.walls[index] = wall_round(plane, np.array(wall.corners + other.corners), wall.id, wall.hit_rate)


def _borne_out(walls: Sequence[Bounces]) -> list[bool]:
    """Whether each wall has the evidence to last."""
    strong = STRONG_SHARE * max(wall.evidence for wall in walls)
    least = min((wall.misfit for wall in walls if wall.evidence >= strong), default=0.0)
    most_misfit = max(MOST_MISFIT, MOST_MISFIT_RATIO * least)
    return [
        len(wall.ends) >= LEAST_BOUNCES
        and wall.evidence >= LEAST_NATS
        and (wall.evidence >= strong or wall.misfit <= most_misfit)
        for wall in walls
    ]
