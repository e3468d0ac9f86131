"""From a site and its fixes to what the kernels take."""

import math
from array import array
from collections.abc import Iterable

import numpy as np

from nearfix.errors import InputError
from nearfix.fusion.results import Fix, Hypothesis
from nearfix.site.model import Site
from nearfix.tracking.records import CANDIDATE, EPOCH, MOST_CANDIDATES, Model, Records

_LEAST_VARIANCE = 1e-16


def model_of(site: Site) -> Model:
    return Model(site.dimensions, float(site.ok_error), float(site.ok_ellipse))


def pack_fixes(model: Model, fixes: Iterable[Fix | None]) -> tuple[Records, Records]:
    """EPOCH records without their times, and their CANDIDATE records followed by a spare one."""
    d, counts, ok, numbers = model.dimensions, array("i"), array("b"), array("d")
    for fix in fixes:
        count = 0
        for place in _places(fix):
            if np.shape(place.position) != (d,) or np.shape(place.covariance) != (d, d):
                raise InputError(
                    f"Fix {len(counts)} has a position of shape {np.shape(place.position)} and a covariance of shape "
                    f"{np.shape(place.covariance)}, but the site's fixes have {d} dimensions. Track with the same site."
                )
            values = [place.probability, *np.ravel(place.position).tolist(), *np.ravel(place.covariance).tolist()]
            if place.probability > 0 and math.isfinite(sum(values)):
                numbers.extend(values)
                count += 1
        counts.append(count)
        ok.append(fix is not None and count > 0 and fix.status == "ok")
    epochs, rows = np.zeros(len(counts), EPOCH), np.frombuffer(numbers).reshape(-1, 1 + d + d * d)
    epochs["count"], epochs["ok"], epochs["first"] = counts, ok, np.cumsum(counts) - counts
    candidates = np.zeros(len(rows) + 1, CANDIDATE)
    candidates["probability"][:-1], candidates["position"][:-1, :d] = rows[:, 0], rows[:, 1 : 1 + d]
    covariances = rows[:, 1 + d :].reshape(-1, d, d)
    candidates["covariance"][:-1, :d, :d] = model.fix_scale * covariances + _LEAST_VARIANCE * np.eye(d)
    return epochs, candidates


def _places(fix: Fix | None) -> tuple[Hypothesis, ...]:
    """A degraded fix's own covariance spans its rivals, so its hypotheses say more; unless it was moved since."""
    if fix is None or fix.position is None or fix.covariance is None:
        return ()
    if fix.hypotheses and np.array_equal(fix.hypotheses[0].position, fix.position):
        return fix.hypotheses[:MOST_CANDIDATES]
    return (Hypothesis(1.0, fix.position, fix.covariance),)
