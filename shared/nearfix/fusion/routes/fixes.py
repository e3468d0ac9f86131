"""From the hypotheses over routes to a fix: its probability, covariance, status, verdicts and echoes.

A hypothesis with the log ratio L has a probability in proportion to exp(L / T), and the case that none is right counts
as one of L = UNFOUND. The temperature T grows with the best L, because neither the errors nor the clutter are as
independent as the likelihood takes them to be.
"""

import math
from collections.abc import Mapping

import numpy as np

from nearfix.estimation.measurement import Report
from nearfix.fusion.consensus import NAMED_RIVAL, NEGLIGIBLE, OUTSIDE
from nearfix.fusion.kernels.modes import MOST_MODES
from nearfix.fusion.packing import site_sizes
from nearfix.fusion.results import Echo, Fix, Hypothesis, Status, Verdict, longest_semi_axis
from nearfix.fusion.routes.room import Found, Room
from nearfix.site.model import Site
from nearfix.support.text import quoted
from nearfix.types import FloatArray

# These are round numbers, chosen with simulated and ray-traced rooms in view.
UNFOUND = 8.0
"""The log ratio that chance pairings reach at a wrong position."""
TEMPERED_FROM = 15.0
"""T is the best log ratio over this, but at least 1."""
RIVAL_LIMIT = 0.05
"""The greatest probability that an ok fix may leave to other positions, and to none."""
LEAST_EXPLAINED = 0.35
"""The least share of the reported paths' summed amplitudes that an ok fix explains. A mirror image explains less."""
MANY_PAIRS, LEAST_EXPLAINED_BY_FEW = 14, 0.45
"""The same for a fix from fewer pairs than this, such as a lone station's, which chance can bring about more easily."""
LEAST_ECHOES = 2
"""With fewer, a fix rests on the direct paths, and `Consensus` is the judge of those."""
LEAST_OTHER_PAIRS = 2
"""So many pairs, which is enough for a position, must be left if any one wall is taken away."""
AS_BUILT_INFLATION = 2.0
"""The factor on the arrivals' variances for imperfect arrays, whose errors are alike in neighbouring directions."""
ECHOES_ONLY = "the direct path seems blocked, but its echoes are used"
FEW_ECHOES = "too few echoes off the walls bear this position out"


def fix_by_routes(room: Room, reports: Mapping[str, Report], found: Found, as_built: bool, lasting_bias: bool) -> Fix:
    """The fix at the likeliest hypothesis, which has pairs. `as_built` says whether the arrays seem imperfect."""
    site = room.site
    echoes, direct_paths = _paths(room, found)
    with_echoes = {echo.station for echo in echoes}
    verdicts = tuple(
        [_verdict(s.id, reports.get(s.id), direct_paths.get(s.id), s.id in with_echoes) for s in site.stations]
    )
    hypotheses = _modes(room, found, AS_BUILT_INFLATION if as_built else 1.0)
    best = hypotheses[0]
    reason = _why_degraded(room, found, hypotheses, verdicts, len(echoes))
    covariance = best.covariance if reason is None else _with_rivals(site, hypotheses)
    status: Status = "ok" if reason is None else "degraded"
    return Fix(status, best.position, covariance, verdicts, reason, hypotheses, lasting_bias, echoes)


def _with_rivals(site: Site, hypotheses: tuple[Hypothesis, ...]) -> FloatArray:
    """A degraded fix's covariance about the best hypothesis. It allows for the others, and that none is right."""
    anywhere = np.diag(site_sizes(site)[: site.dimensions] ** 2 / 12)
    covariance = max(1 - sum(one.probability for one in hypotheses), 0.0) * anywhere
    for one in hypotheses:
        offset = one.position - hypotheses[0].position
        covariance += one.probability * (one.covariance + np.outer(offset, offset))
    return np.asarray(covariance)


def probabilities(log_ratios: FloatArray) -> FloatArray:
    """Of each hypothesis. What they leave of 1 is that none is right."""
    best = max(float(log_ratios.max()), UNFOUND)
    temperature = max(best / TEMPERED_FROM, 1.0)
    weights = np.exp((log_ratios - best) / temperature)
    return np.asarray(weights / (weights.sum() + math.exp((UNFOUND - best) / temperature)))


def _paths(room: Room, found: Found) -> tuple[tuple[Echo, ...], dict[str, int]]:
    """The likeliest hypothesis's echoes, and by station id the index of each direct path."""
    site, routes = room.site, room.routes[found.pairs["route"]]
    indices = found.arrivals["index"][found.pairs["arrival"]].tolist()
    points = found.predictions["bounces"].copy()
    columns = (routes[name].tolist() for name in ("station", "bounces", "walls"))
    echoes, direct_paths = [], {}
    for p, (s, count, walls) in enumerate(zip(*columns, strict=True)):
        if count:
            ids = tuple([site.walls[w].id for w in walls[:count]])
            echoes.append(Echo(site.stations[s].id, indices[p], ids, points[p, :count]))
        else:
            direct_paths[site.stations[s].id] = indices[p]
    return tuple(echoes), direct_paths


def _modes(room: Room, found: Found, inflation: float) -> tuple[Hypothesis, ...]:
    """The best hypothesis and its rivals, each merged with the less likely ones within the site's `ok_error`."""
    size = room.site.dimensions
    ranked = found.leading
    positions, log_ratios = ranked["position"][:, :size], ranked["log_ratio"]
    is_near = np.linalg.norm(positions[:, None] - positions, axis=2) < room.site.ok_error
    # Several seeds lead to one hypothesis, so a mode counts only as much as its leader.
    leaders = np.flatnonzero(is_near.argmax(axis=1) == np.arange(len(ranked)))
    best, *others = probabilities(log_ratios[leaders]).tolist()
    offsets = positions[is_near[0]] - positions[0]
    shares = np.exp(log_ratios[is_near[0]] - log_ratios[0])
    covariance = room.covariance(found, inflation) + offsets.T * shares @ offsets / shares.sum()
    rivals = [
        Hypothesis(probability, positions[leader].copy(), inflation * ranked["covariance"][leader, :size, :size])
        for leader, probability in zip(leaders[1:MOST_MODES], others, strict=False)
        if probability > NEGLIGIBLE
    ]
    return Hypothesis(best, positions[0].copy(), covariance), *rivals


def _why_degraded(
    room: Room, found: Found, hypotheses: tuple[Hypothesis, ...], verdicts: tuple[Verdict, ...], echoes: int
) -> str | None:
    """Why the fix by routes is not ok, or None."""
    site = room.site
    best, *rivals = hypotheses
    used = {verdict.id: verdict.report for verdict in verdicts if verdict.report}
    if all(report.warning for report in used.values()):
        return "; ".join(f"station {name}: {report.warning}" for name, report in used.items())
    if found.best["outside_cost"] > OUTSIDE:
        limits = "area or range of heights" if site.height_range else "area"
        return f"the position is outside the site's {limits}: it may be a mirror image"
    if echoes < LEAST_ECHOES:
        return FEW_ECHOES
    if longest_semi_axis(best.covariance) > site.ok_ellipse:
        return f"the position is known only to {longest_semi_axis(_with_rivals(site, hypotheses)):.2f} m"
    if (elsewhere := 1 - best.probability) > RIVAL_LIMIT:
        if rivals and rivals[0].probability > NAMED_RIVAL * elsewhere:
            place = ", ".join(f"{value:.1f}" for value in rivals[0].position)
            return f"the measurements also fit another position, near ({place}) m"
        return FEW_ECHOES
    if room.explained(found) < (LEAST_EXPLAINED if len(found.pairs) >= MANY_PAIRS else LEAST_EXPLAINED_BY_FEW):
        return "the walls explain too few of the paths: the position may be a mirror image, or the room has changed"
    if len(found.pairs) - (counts := room.pairs_by_wall(found)).max() < LEAST_OTHER_PAIRS:
        return f"the position rests on the one wall {quoted(site.walls[counts.argmax()].id)}, which may have moved"
    return None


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
