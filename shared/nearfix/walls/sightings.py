"""The epochs that walls are learnt from: those at which the user's position is known."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.measurement import Report
from nearfix.estimation.results import UnusableSamplesError
from nearfix.fusion.consensus import Consensus
from nearfix.fusion.packing import site_extent
from nearfix.fusion.routes.room import Records
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.site.walls import Wall
from nearfix.types import FloatArray

SURVEY_SIGMA_M = 0.02
"""What is assumed of a true position's error on each axis, as by a tape."""
ROUGH_SHARE = 0.04
"""A fix will do if it is ok but for a 95% region that reaches this share of the site's diagonal."""
SAME_PLACE_M = 0.25
"""Only one epoch is kept in each square of this side. A user who stands still would make a wall of any scatterer."""
_ANY_WALL = Wall(id="any", corners=((0, 0, 0), (1, 0, 0), (0, 1, 0)))

Reports = dict[str, Report]


@dataclass(frozen=True, eq=False)
class Sighting:
    """One epoch's paths, and where they came from."""

    reports: Reports
    candidates: Records
    """As `Consensus` lists them, with the allowances for imperfect arrays where it found those."""
    position: FloatArray
    """(x, y, z)."""
    covariance: FloatArray
    """Shape (3, 3)."""
    is_surveyed: bool


def full_reporter(site: Site) -> Callable[[Iterable[ArrayLike | None]], Reports]:
    """A function from one epoch's samples to the reports that its stations would send in a site with walls."""
    with_walls = replace(site, walls=(_ANY_WALL,))
    receivers = [Receiver(with_walls, station.id) for station in site.stations]

    def report(epoch: Iterable[ArrayLike | None]) -> Reports:
        reports = {}
        for receiver, samples in zip(receivers, epoch, strict=True):
            try:
                if samples is not None:
                    reports[receiver.station.id] = receiver.report(receiver.estimate(samples))
            except UnusableSamplesError:
                continue
        return reports

    return report


def sightings(site: Site, epochs: Iterable[tuple[Reports, FloatArray | None]]) -> Iterator[Sighting]:
    """One for each epoch at a new place, from its reports and its true position, if it has one."""
    rough = max(site.ok_ellipse, ROUGH_SHARE * site_extent(site))
    consensus = Consensus(replace(site, walls=(), ok_ellipse=rough, ok_error=max(site.ok_error, rough)))
    size = site.dimensions
    visited = set()
    for reports, truth in epochs:
        decision = consensus.decide(reports)
        position = np.array([0.0, 0.0, site.user_height])
        covariance = np.zeros((3, 3))
        if truth is not None:
            position[:size] = truth[:size]
            covariance[:size, :size] = SURVEY_SIGMA_M**2 * np.eye(size)
        elif (fix := consensus.fix(reports, decision)).status == "ok":
            position[:size] = fix.position
            covariance[:size, :size] = fix.covariance
        else:
            continue
        if (place := tuple(np.floor(position[:2] / SAME_PLACE_M))) not in visited:
            visited.add(place)
            yield Sighting(reports, decision.candidates, position, covariance, truth is not None)
