"""The fix of a site that has walls.

`Consensus` first fuses the direct paths alone. Its positions and those of `seeds` are then grown into hypotheses over
all routes. A hypothesis with the log ratio L has a probability in proportion to exp(L / T), and the case that none is
right counts as one of L = UNFOUND. The temperature T grows with the best L, because neither the errors nor the clutter
are as independent as the likelihood takes them to be.

The best hypothesis is the fix if its echoes bear it out. Where they do not, as when the map is wrong, the fix from the
direct paths stands, unless the echoes speak against it.
"""

import math
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from nearfix.estimation.measurement import MEASUREMENT, Measurements, Report
from nearfix.fusion.consensus import NEGLIGIBLE, OUTSIDE, Consensus, Decision
from nearfix.fusion.kernels.modes import MOST_MODES
from nearfix.fusion.kernels.records import AT_PLACE
from nearfix.fusion.packing import site_sizes
from nearfix.fusion.results import Echo, Fix, Hypothesis, Verdict, longest_semi_axis
from nearfix.fusion.routes.room import Found, Room
from nearfix.site.model import Site
from nearfix.types import FloatArray

# These are round numbers, chosen with simulated and ray-traced rooms in view.
MOST_SEEDS = 8
UNFOUND = 8.0
"""The log ratio that chance pairings reach at a wrong position."""
TEMPERED_FROM = 20.0
"""T is the best log ratio over this, but at least 1."""
RIVAL_LIMIT = 0.05
"""The greatest probability that an ok fix may leave to other positions, and to none."""
LEAST_EXPLAINED = 0.35
"""The least share of the reported paths' summed amplitudes that an ok fix explains. A mirror image explains less."""
LEAST_ECHOES = 2
INFLATION, AS_BUILT_INFLATION = 1.3, 3.0
"""The factors on the arrivals' variances for Student's tails; and for imperfect arrays, whose errors are alike in
neighbouring directions."""
ECHOES_ONLY = "the direct path seems blocked, but its echoes are used"


class RouteFusion:
    """Fusion over the direct paths and the echoes off a site's walls."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._ids = [station.id for station in site.stations]
        self._consensus = Consensus(site)
        self._room = Room(site)
        self._uniform_covariance = np.diag(site_sizes(site)[: site.dimensions] ** 2 / 12)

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
        """The fix, and the priors that `Consensus` gives for those direct paths which the fix takes as direct too."""
        priors = np.zeros(len(self._ids), MEASUREMENT)
        decision = self._consensus.decide(reports, priors)
        direct = self._consensus.fix(reports, decision)
        fix = self._fix(reports, decision, direct)
        if fix.status != "ok":
            return fix, {}
        is_agreed = [
            own.path is not None and own.path == other.path
            for own, other in zip(fix.stations, direct.stations, strict=True)
        ]
        if any(v.state == "used" and not agreed for v, agreed in zip(direct.stations, is_agreed, strict=True)):
            return fix, {}  # each prior rests on all the other direct paths
        return fix, {self._ids[s]: priors[s : s + 1] for s, mask in enumerate(priors["observed"].tolist()) if mask}

    def _fix(self, reports: Mapping[str, Report], decision: Decision, direct: Fix) -> Fix:
        if not decision.complete or AT_PLACE in decision.candidates["role"]:
            return direct  # with no candidates at all the search still runs, so that a warm-up compiles it
        modes = decision.modes[: len(direct.hypotheses)]
        given = self._room.estimates(modes["position"], modes["covariance"])
        found = self._room.search(decision.candidates, given, MOST_SEEDS)
        if not len(found.pairs):
            return direct
        fix = self._fix_by_routes(reports, found, direct, decision.as_built)
        if fix.status == "ok":
            return replace(fix, wall_hits=self._hits(found))
        log_ratios = found.hypotheses["log_ratio"]
        if direct.status == "ok" and not self._is_contradicted(direct, found):
            if log_ratios.argmax() > 0:
                found = self._room.search(decision.candidates, given[:1], 0)
            return replace(direct, wall_hits=self._hits(found)) if len(found.pairs) else direct
        has_evidence = len(fix.echoes) >= LEAST_ECHOES and log_ratios.max() > UNFOUND
        return fix if has_evidence or direct.status != "degraded" else direct

    def _is_contradicted(self, direct: Fix, found: Found) -> bool:
        """Whether the hypotheses near a fix from direct paths are much less likely than one elsewhere."""
        hypotheses = found.hypotheses
        distances = np.linalg.norm(hypotheses["position"][:, : self._site.dimensions] - direct.position, axis=1)
        return bool(_probabilities(hypotheses["log_ratio"])[distances > self._site.ok_error].max(initial=0) > 0.5)

    def _fix_by_routes(self, reports: Mapping[str, Report], found: Found, direct: Fix, as_built: bool) -> Fix:
        echoes, direct_paths = self._paths(found)
        with_echoes = {echo.station for echo in echoes}
        verdicts = tuple(
            _verdict(name, reports.get(name), direct_paths.get(name), name in with_echoes) for name in self._ids
        )
        hypotheses = self._modes(found, AS_BUILT_INFLATION if as_built else INFLATION)
        best = hypotheses[0]
        reason = self._why_degraded(found, hypotheses, verdicts, len(echoes))
        if reason is None:
            return Fix("ok", best.position, best.covariance, verdicts, None, hypotheses, direct.lasting_bias, echoes)
        covariance = (1 - sum(one.probability for one in hypotheses)) * self._uniform_covariance
        for one in hypotheses:
            offset = one.position - best.position
            covariance += one.probability * (one.covariance + np.outer(offset, offset))
        return Fix("degraded", best.position, covariance, verdicts, reason, hypotheses, direct.lasting_bias, echoes)

    def _paths(self, found: Found) -> tuple[tuple[Echo, ...], dict[str, int]]:
        """The likeliest hypothesis's echoes, and by station id the index of each direct path."""
        routes = self._room.routes[found.pairs["route"]]
        indices = found.arrivals["index"][found.pairs["arrival"]].tolist()
        echoes, direct_paths = [], {}
        columns = (routes[name].tolist() for name in ("station", "bounces", "walls"))
        for s, count, walls, index, bounces in zip(*columns, indices, found.predictions["bounces"], strict=True):
            if count:
                ids = tuple(self._site.walls[w].id for w in walls[:count])
                echoes.append(Echo(self._ids[s], index, ids, bounces[:count].copy()))
            else:
                direct_paths[self._ids[s]] = index
        return tuple(echoes), direct_paths

    def _modes(self, found: Found, inflation: float) -> tuple[Hypothesis, ...]:
        """The best hypothesis and its rivals, each merged with the less likely ones within the site's `ok_error`."""
        size = self._site.dimensions
        ranked = found.hypotheses[np.argsort(-found.hypotheses["log_ratio"], kind="stable")]
        ranked = ranked[np.isfinite(ranked["log_ratio"])]
        positions = ranked["position"][:, :size]
        weights = _probabilities(ranked["log_ratio"])
        is_near = np.linalg.norm(positions[:, None] - positions, axis=2) < self._site.ok_error
        leaders = np.flatnonzero(~np.tril(is_near, -1).any(axis=1))
        # Several seeds lead to one hypothesis, so a mode counts only as much as its leader.
        probabilities = weights[leaders] / (weights[leaders].sum() + 1 - weights.sum())
        modes = []
        for leader, probability in zip(leaders[:MOST_MODES].tolist(), probabilities.tolist(), strict=False):
            if leader == 0:
                offsets = positions[is_near[0]] - positions[0]
                shares = np.exp(ranked["log_ratio"][is_near[0]] - ranked["log_ratio"][0])
                covariance = self._room.covariance(found, inflation) + offsets.T * shares @ offsets / shares.sum()
                modes.append(Hypothesis(probability, positions[0].copy(), covariance))
            elif probability > NEGLIGIBLE:
                covariance = inflation * ranked["covariance"][leader, :size, :size]
                modes.append(Hypothesis(probability, positions[leader].copy(), covariance))
        return tuple(modes)

    def _why_degraded(
        self, found: Found, hypotheses: tuple[Hypothesis, ...], verdicts: tuple[Verdict, ...], echoes: int
    ) -> str | None:
        """Why the fix by routes is not ok, or None."""
        site = self._site
        best, *rivals = hypotheses
        used = [verdict.report for verdict in verdicts if verdict.report]
        if all(report.warning for report in used):
            return "; ".join(f"station {v.id}: {v.report.warning}" for v in verdicts if v.report)
        if found.best["outside_cost"] > OUTSIDE:
            limits = "area or range of heights" if site.height_range else "area"
            return f"the position is outside the site's {limits}: it may be a mirror image"
        if echoes < LEAST_ECHOES:
            return "too few echoes off the walls bear this position out"
        if (semi_axis := longest_semi_axis(best.covariance)) > site.ok_ellipse:
            return f"the position is known only to {semi_axis:.2f} m"
        if 1 - best.probability > RIVAL_LIMIT:
            if rivals and rivals[0].probability > (1 - best.probability) / 3:
                place = ", ".join(f"{value:.1f}" for value in rivals[0].position)
                return f"the measurements also fit another position, near ({place}) m"
            return "too few echoes off the walls bear this position out"
        if found.explained < LEAST_EXPLAINED:
            return "the walls explain too few of the paths: the position may be a mirror image, or the room has changed"
        return None

    def _hits(self, found: Found) -> dict[str, tuple[int, int]]:
        counts = zip(self._site.walls, *(column.tolist() for column in self._room.hits(found)), strict=True)
        return {wall.id: (paired, expected) for wall, paired, expected in counts if expected}


def _probabilities(log_ratios: FloatArray) -> FloatArray:
    """Of each hypothesis. What they leave of 1 is that none is right."""
    best = max(float(log_ratios.max()), UNFOUND)
    temperature = max(best / TEMPERED_FROM, 1.0)
    weights = np.exp((log_ratios - best) / temperature)
    return np.asarray(weights / (weights.sum() + math.exp((UNFOUND - best) / temperature)))


def _verdict(station_id: str, report: Report | None, direct_path: int | None, has_echoes: bool) -> Verdict:
    if report is None:
        return Verdict(station_id, "missing", "no report")
    if direct_path is not None:
        return Verdict(station_id, "used", report.warning, direct_path, report)
    if has_echoes:
        return Verdict(station_id, "used", report.warning or ECHOES_ONLY, None, report)
    if not len(report.measurements):
        return Verdict(station_id, "rejected", report.warning or "no path above the noise")
    return Verdict(station_id, "rejected", "no path comes from the position, directly or off the walls")
