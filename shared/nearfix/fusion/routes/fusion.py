"""The fix of a site that has walls.

`Consensus` first fuses the direct paths alone. Its positions and those of `seeds` are then grown into hypotheses over
all routes. The best is the fix if its echoes bear it out. Where they do not, as when the map is wrong, the fix from the
direct paths stands, unless the echoes speak against it.
"""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nearfix.estimation.measurement import MEASUREMENT, Measurements, Report
from nearfix.fusion.consensus import Consensus, Decision
from nearfix.fusion.error_scale import LOG_ODDS_OF_IDEAL
from nearfix.fusion.kernels.records import AT_PLACE
from nearfix.fusion.results import Fix
from nearfix.fusion.routes.agreement import keeps_direct_paths, reconciled
from nearfix.fusion.routes.fixes import LEAST_ECHOES, MANY_PAIRS, UNFOUND, fix_by_routes, probabilities
from nearfix.fusion.routes.room import Found, Records, Room
from nearfix.model.coordinates import DELAY, UP_COSINE
from nearfix.site.model import Site


class Effort(NamedTuple):
    """How many of `Consensus`'s positions are grown, how many legs are crossed, and how many seeds are grown."""

    given: int
    anchors: int
    seeds: int


# These are round numbers, chosen with simulated and ray-traced rooms in view.
GIVEN_ONLY, QUICK, THOROUGH = Effort(1, 0, 0), Effort(1, 16, 3), Effort(4, 40, 6)
ANCHORS_PER_PATH = 3
"""The most, so that the search of a few paths costs little."""
CONCLUSIVE_SHARE = 0.65
"""A hypothesis that explains this share of the paths' amplitudes, with many pairs, ends the search early."""


class RouteFusion:
    """Fusion over the direct paths and the echoes off a site's walls."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._ids = [station.id for station in site.stations]
        self._consensus = Consensus(site)
        self._room = Room(site)
        # A cosine alone is matched by chance so often that even a wrong position explains most paths.
        self._has_cosines_only = not any({UP_COSINE, DELAY}.intersection(s.radio.measures) for s in site.stations)

    def without_walls(self, ids: Collection[str]) -> "RouteFusion":
        """A copy that uses no echo off the walls with these ids."""
        fusion = copy(self)
        fusion._room = self._room.without_walls(ids)
        return fusion

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix from one epoch's reports, by station id."""
        decision = self._consensus.decide(reports)
        return self._fix(reports, decision, self._consensus.fix(reports, decision))

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """The fix, and the priors of `Consensus` if the fix takes all of its direct paths as direct too."""
        priors = np.zeros(len(self._ids), MEASUREMENT)
        decision = self._consensus.decide(reports, priors)
        direct = self._consensus.fix(reports, decision)
        fix = self._fix(reports, decision, direct)
        if fix.status != "ok" or not keeps_direct_paths(fix, direct):
            return fix, {}  # each prior rests on all the other direct paths
        return fix, {self._ids[s]: priors[s : s + 1] for s, mask in enumerate(priors["observed"].tolist()) if mask}

    def _fix(self, reports: Mapping[str, Report], decision: Decision, direct: Fix) -> Fix:
        if not decision.complete or AT_PLACE in decision.candidates["role"]:
            return direct
        modes = decision.modes[: len(direct.hypotheses)]
        given = self._room.estimates(modes["position"], modes["covariance"])
        found, as_built = self._search_both_ways(decision, given, self._quick_efforts(direct))
        if not len(found.pairs):
            return direct
        # A wall's error is the same at the next step of a walk, like a pose's.
        fix = fix_by_routes(self._room, reports, found, as_built, lasting_bias=True)
        if fix.status == "ok":
            fix = replace(fix, wall_hits=self._hits(found))
            if direct.status != "ok":
                return fix
            return reconciled(fix, direct, self._site.ok_error, self._room.frame_covariance)
        if direct.status == "ok" and not self._is_contradicted(direct, found):
            found = self._room.search(decision.candidates, given[:1])
            return replace(direct, wall_hits=self._hits(found)) if len(found.pairs) else direct
        has_evidence = len(fix.echoes) >= LEAST_ECHOES and found.log_ratio > UNFOUND
        return fix if has_evidence or direct.status != "degraded" else direct

    def _quick_efforts(self, direct: Fix) -> list[Effort]:
        """An image in a face that the map lacks explains many echoes too, but seldom is one seen by all stations."""
        if self._has_cosines_only:
            return []
        is_unanimous = direct.status == "ok" and all(verdict.state != "rejected" for verdict in direct.stations)
        return [GIVEN_ONLY, QUICK] if is_unanimous else [QUICK]

    def _search_both_ways(self, decision: Decision, given: Records, quick: list[Effort]) -> tuple[Found, bool]:
        """The hypotheses, and whether the arrays are imperfect. Where the stations cannot tell, all the routes do.

        The direct paths alone cannot: where they are blocked, wide errors let the echoes agree by chance.
        """
        if decision.other_candidates is None:
            return self._search(decision.candidates, given, quick), decision.as_built
        both = decision.candidates, decision.other_candidates
        ideal, widened = reversed(both) if decision.as_built else both
        found = self._search(ideal, given, quick)
        if len(found.pairs):
            best = found.leading[:1]
            is_no_better = self._room.search(widened, best).log_ratio < found.log_ratio + LOG_ODDS_OF_IDEAL
            if is_no_better and self._room.explained(found) > CONCLUSIVE_SHARE:
                return found, False
        as_built = self._search(widened, given, quick)
        return (as_built, True) if as_built.log_ratio > found.log_ratio + LOG_ODDS_OF_IDEAL else (found, False)

    def _search(self, candidates: Records, given: Records, quick: list[Effort]) -> Found:
        """The hypotheses of the first `quick` effort that is conclusive, or else of a thorough one."""
        for effort in quick if len(candidates) >= MANY_PAIRS else []:
            found = self._search_with(candidates, given, effort)
            if len(found.pairs) >= MANY_PAIRS and self._room.explained(found) > CONCLUSIVE_SHARE:
                return found
        return self._search_with(candidates, given, THOROUGH)

    def _search_with(self, candidates: Records, given: Records, effort: Effort) -> Found:
        """The user's image in a wall has most of the same routes as the user. So one beyond a wall is mirrored back."""
        anchors = min(effort.anchors, ANCHORS_PER_PATH * len(candidates))
        found = self._room.search(candidates, given[: effort.given], anchors, effort.seeds)
        if len(found.pairs) and len(images := self._room.mirrored_inside((leading := found.leading)[:1])):
            return self._room.search(candidates, np.concatenate([leading, images], dtype=leading.dtype))
        return found

    def _is_contradicted(self, direct: Fix, found: Found) -> bool:
        """Whether some position away from a fix by direct paths is more likely than not."""
        hypotheses = found.hypotheses
        distances = np.linalg.norm(hypotheses["position"][:, : self._site.dimensions] - direct.position, axis=1)
        return bool(probabilities(hypotheses["log_ratio"])[distances > self._site.ok_error].sum() > 0.5)

    def _hits(self, found: Found) -> dict[str, tuple[int, int]]:
        counts = zip(self._site.walls, *(column.tolist() for column in self._room.hits(found)), strict=True)
        return {wall.id: (paired, expected) for wall, paired, expected in counts if expected}
