"""From a site, its fixes and their times to what the kernels take."""

import math
from array import array
from collections.abc import Iterable

import numpy as np

from nearfix.errors import InputError
from nearfix.fusion.results import Fix, Hypothesis
from nearfix.site.model import Site
from nearfix.timing import check_times
from nearfix.tracking.records import CANDIDATE, EPOCH, MOST_CANDIDATES, Model, Records
from nearfix.types import FloatArray

_LEAST_VARIANCE = 1e-16
"""Square metres. It keeps a fix with no covariance invertible."""


def model_of(site: Site) -> Model:
    return Model(site.dimensions, float(site.ok_error), float(site.ok_ellipse))


def pack_fixes(model: Model, fixes: Iterable[Fix | None]) -> tuple[Records, Records]:
    """EPOCH records without their steps, and their CANDIDATE records.

    A spare candidate follows the last, so that `first` is a valid index even for an epoch that has none.
    """
    d = model.dimensions
    counts = array("i")
    ok = array("b")
    lasting_bias = array("b")
    numbers = array("d")
    for fix in fixes:
        count = 0
        for place in _hypotheses(fix):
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
        lasting_bias.append(fix is not None and count > 0 and bool(fix.lasting_bias))

    rows = np.frombuffer(numbers).reshape(-1, 1 + d + d * d)
    covariances = rows[:, 1 + d :].reshape(-1, d, d)
    candidates = np.zeros(len(rows) + 1, CANDIDATE)
    candidates["probability"][:-1] = rows[:, 0]
    candidates["position"][:-1, :d] = rows[:, 1 : 1 + d]
    candidates["covariance"][:-1, :d, :d] = model.fix_scale * covariances + _LEAST_VARIANCE * np.eye(d)
    return _new_epochs(counts, ok, lasting_bias), candidates


def _new_epochs(counts: Iterable[int], ok: Iterable[int], lasting_bias: Iterable[int]) -> Records:
    """EPOCH records of fixes whose candidates lie one after the other."""
    count = np.fromiter(counts, np.int64)
    epochs = np.zeros(len(count), EPOCH)
    epochs["count"] = count
    epochs["first"] = np.cumsum(count) - count
    epochs["ok"] = np.fromiter(ok, np.int64)
    epochs["lasting_bias"] = np.fromiter(lasting_bias, np.int64)
    return epochs


def join_fixes(fixes: Iterable[tuple[float, bytes, int, int]]) -> tuple[Records, Records]:
    """What `pack_fixes` gives, with the times judged, from each fix's time, candidates, `ok` and `lasting_bias`."""
    times, packed, ok, lasting_bias = zip(*fixes, strict=True)
    epochs = _new_epochs((len(own) // CANDIDATE.itemsize for own in packed), ok, lasting_bias)
    candidates = np.frombuffer(bytearray().join([*packed, bytes(CANDIDATE.itemsize)]), CANDIDATE)
    epochs["step"], epochs["fault"] = check_times(np.array(times), *likeliest_places(epochs, candidates))
    return epochs, candidates


def likeliest_places(epochs: Records, candidates: Records) -> tuple[FloatArray, FloatArray]:
    """Each fix's position and total variance, or NaN: what `nearfix.timing` judges the times by."""
    positions = candidates["position"][epochs["first"]]
    variances = np.einsum("cii->c", candidates["covariance"])[epochs["first"]]
    positions[epochs["count"] == 0] = np.nan
    variances[epochs["count"] == 0] = np.nan
    return positions, variances


def _hypotheses(fix: Fix | None) -> tuple[Hypothesis, ...]:
    """A fix's rival positions, which say more than a covariance that spans them all.

    If the caller has changed the fix's position, the rivals no longer belong to it, and it stands alone.
    """
    if fix is None or fix.position is None or fix.covariance is None:
        return ()
    if fix.hypotheses and np.array_equal(fix.hypotheses[0].position, fix.position):
        return fix.hypotheses[:MOST_CANDIDATES]
    return (Hypothesis(1.0, fix.position, fix.covariance),)
