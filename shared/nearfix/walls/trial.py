"""Whether a map helps, on epochs that it was not learnt from.

Their positions are known from their direct paths, or from a survey. So each is fused with the map and without it in
three ways: as it is, with all direct paths taken out of its reports, and with all but one taken out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.estimation.measurement import Report
from nearfix.fusion.results import Fix, longest_semi_axis
from nearfix.fusion.routes.room import Room
from nearfix.fusion_centre import FusionCentre
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.site.model import Site, Station
from nearfix.walls.adjustment import pair_all
from nearfix.walls.sightings import Reports, Sighting

SIGNIFICANT = 2.0
"""The fixes that the map wins must outnumber those that it loses by this many standard deviations of chance."""
MOST_HARM = 0.03
"""The greatest share of fixes that the map may add to those that are ok yet wrong."""
SAME_PATH_CELLS = 0.5
"""Reported paths within this many resolution cells of the direct one are pieces of it, and are hidden with it."""
MISLEADING, WRONG, RIGHT, RIGHT_AND_OK = range(4)
"""The grades of a fix, from the worst. A misleading one is ok yet wrong."""


@dataclass(frozen=True)
class WallTrial:
    """Counts of fixes from the held-out epochs. A fix is right if it is within the site's `ok_error`.

    Where the position itself is known less well than that, it must be within the longest semi-axis of its 95% region.
    """

    fixes: int
    better: int
    """Those that have a higher grade with the map."""
    worse: int
    misleading_without: int
    misleading_with: int

    @property
    def helps(self) -> bool:
        is_better = self.better - self.worse > SIGNIFICANT * math.sqrt(self.better + self.worse)
        return is_better and self.misleading_with - self.misleading_without <= MOST_HARM * self.fixes


def try_map(without: Site, mapped: Site, held_out: Sequence[Sighting]) -> WallTrial:
    """Compare two sites that differ in their walls."""
    room = Room(replace(without, walls=()))
    cases = [(reports, one) for k, one in enumerate(held_out) for reports in _cases(room, one, k)]
    before, after = (
        np.array([_grade(centre.site, centre.fuse(reports), one) for reports, one in cases])
        for centre in (FusionCentre(without), FusionCentre(mapped))
    )
    counts = (after > before, after < before, before == MISLEADING, after == MISLEADING)
    return WallTrial(len(cases), *(int(np.count_nonzero(count)) for count in counts))


def _cases(room: Room, sighting: Sighting, turn: int) -> Iterator[Reports]:
    """A sighting's reports as they are, with no direct path, and with one. The stations take turns to keep theirs."""
    yield sighting.reports
    for found in pair_all(room, [sighting]):
        direct = found.arrivals[found.pairs["arrival"]][["station", "index"]].tolist()
        for hidden in (direct, [path for k, path in enumerate(direct) if k != turn % len(direct)]):
            reports = dict(sighting.reports)
            for s, index in hidden:
                station = room.site.stations[s]
                reports[station.id] = _without_path(station, reports[station.id], index)
            yield reports


def _without_path(station: Station, report: Report, index: int) -> Report:
    means = report.measurements["mean"]
    cells = ((means - means[index]) / station.radio.resolution)[:, [COSINE, UP_COSINE, DELAY]]
    return replace(report, measurements=report.measurements[np.linalg.norm(cells, axis=1) > SAME_PATH_CELLS])


def _grade(site: Site, fix: Fix, known: Sighting) -> int:
    size = site.dimensions
    tolerance = max(site.ok_error, longest_semi_axis(known.covariance[:size, :size]))
    if fix.position is not None and np.linalg.norm(fix.position - known.position[:size]) < tolerance:
        return RIGHT_AND_OK if fix.status == "ok" else RIGHT
    return MISLEADING if fix.status == "ok" else WRONG
