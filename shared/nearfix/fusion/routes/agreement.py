"""What to report when the direct paths alone give an ok fix, and all the routes together give one too.

A map can be out of date, and the direct paths do not depend on it. So the echoes move a position only where they add
much to it, and only within what the direct paths allow.
"""

from dataclasses import replace

import numpy as np

from nearfix.fusion.consensus import AGREES
from nearfix.fusion.results import Fix
from nearfix.types import FloatArray

WORTHWHILE = 0.5
"""The echoes move the position if they cut the sum of its variances to this share."""
SELF_CHECKED = 3
"""So many direct paths that meet in one point overrule the echoes."""
DISAGREEMENT = "the direct paths and the echoes disagree on the position: a wall or a station may have moved"


def keeps_direct_paths(by_routes: Fix, direct: Fix) -> bool:
    """Whether the fix by routes takes as direct every path that the other rests on."""
    verdicts = zip(by_routes.stations, direct.stations, strict=True)
    return all(own.path == other.path for own, other in verdicts if other.state == "used")


def reconciled(by_routes: Fix, direct: Fix, ok_error: float, frame_covariance: FloatArray) -> Fix:
    """One fix from two that are both ok. The error of the site's frame is in both, and so does not help to choose."""
    first, second = direct.hypotheses[0], by_routes.hypotheses[0]
    gap = second.position - first.position
    agree = gap @ np.linalg.solve(first.covariance + second.covariance, gap) < AGREES
    if keeps_direct_paths(by_routes, direct):
        if agree and np.trace(second.covariance - frame_covariance) < WORTHWHILE * np.trace(first.covariance):
            return by_routes
        return replace(direct, stations=by_routes.stations, echoes=by_routes.echoes, wall_hits=by_routes.wall_hits)
    paths = {(verdict.id, verdict.path) for verdict in direct.stations if verdict.state == "used"}
    still_direct = paths & {(verdict.id, verdict.path) for verdict in by_routes.stations}
    as_echoes = paths & {(echo.station, echo.path) for echo in by_routes.echoes}
    is_image = as_echoes and not still_direct
    if agree or is_image:
        return by_routes
    if still_direct and len(paths - as_echoes) >= SELF_CHECKED:
        return replace(direct, wall_hits=by_routes.wall_hits)
    if np.linalg.norm(gap) < ok_error / 2:
        return by_routes
    covariance = (first.covariance + second.covariance + np.outer(gap, gap)) / 2
    hypotheses = replace(first, probability=0.5), replace(second, probability=0.5)
    return replace(direct, status="degraded", reason=DISAGREEMENT, covariance=covariance, hypotheses=hypotheses)
