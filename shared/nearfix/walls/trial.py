"""Whether a map helps, on epochs that it was not learnt from.

Their positions are known from their direct paths, or from a survey. So the direct paths are taken out of their
reports, all of them and then all but one, and what is left is fused with the map and without it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.fusion.results import Fix
from nearfix.fusion.routes.room import Room
from nearfix.fusion_centre import FusionCentre
from nearfix.site.model import Site
from nearfix.types import FloatArray
from nearfix.walls.adjustment import pair_all
from nearfix.walls.sightings import Reports, Sighting

SIGNIFICANT = 2.0
"""The fixes that the map wins must outnumber those that it loses by this many standard deviations of chance."""
MOST_HARM = 0.05
"""The greatest share of fixes that the map may add to those that are ok yet wrong."""


@dataclass(frozen=True)
class WallTrial:
    """Counts of fixes from the held-out epochs. A fix is right if it is within the site's `ok_error`."""

    fixes: int
    right_without: int
    right_with: int
    changed: int
    """Those that are right with the map or without it, but not both ways."""
    misleading_without: int
    """Those that are ok but not right."""
    misleading_with: int

    @property
    def helps(self) -> bool:
        is_better = self.right_with - self.right_without > SIGNIFICANT * math.sqrt(self.changed)
        return is_better and self.misleading_with - self.misleading_without <= MOST_HARM * self.fixes


def try_map(without: Site, mapped: Site, held_out: Sequence[Sighting]) -> WallTrial:
    """Compare two sites that differ in their walls."""
    room = Room(replace(without, walls=()))
    cases = [(reports, one.position) for k, one in enumerate(held_out) for reports in _harder(room, one, k)]
    outcomes = []
    for site in (without, mapped):
        centre = FusionCentre(site)
        outcomes.append(np.array([_outcome(site, centre.fuse(reports), place) for reports, place in cases], bool))
    (right_without, misleading_without), (right_with, misleading_with) = (one.reshape(-1, 2).T for one in outcomes)
    counts = (right_without, right_with, right_with != right_without, misleading_without, misleading_with)
    return WallTrial(len(cases), *(int(np.count_nonzero(count)) for count in counts))


def _harder(room: Room, sighting: Sighting, turn: int) -> Iterator[Reports]:
    """A sighting's reports with no direct path, and with one. The stations take turns to keep theirs."""
    for found in pair_all(room, [sighting]):
        direct = [
            (room.site.stations[s].id, index)
            for s, index in found.arrivals[found.pairs["arrival"]][["station", "index"]].tolist()
        ]
        for hidden in (direct, [path for k, path in enumerate(direct) if k != turn % len(direct)]):
            reports = dict(sighting.reports)
            for name, index in hidden:
                reports[name] = replace(reports[name], measurements=np.delete(reports[name].measurements, index))
            yield reports


def _outcome(site: Site, fix: Fix, truth: FloatArray) -> tuple[bool, bool]:
    """Whether a fix is right, and whether it is ok yet wrong."""
    is_right = fix.position is not None and np.linalg.norm(fix.position - truth[: site.dimensions]) < site.ok_error
    return bool(is_right), fix.status == "ok" and not is_right
