"""The direction error of arrays whose misfit passes for noise, from how much the stations disagree over a walk.

On one subcarrier a large array shows no misfit, so its paths claim the accuracy of an ideal one. One epoch has too few
spare measurements to refute that, but a walk has enough. The stations' common error σ is the one that maximises

    Σ over the points of ln p(reports | σ),

which is fusion's own evidence (`fusion.error_scale`). It is kept if it makes the points of each fold likelier when it
is chosen at the others. Ideal arrays only lose evidence by it, and so keep their accuracy.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nearfix.calibration.agreement import agreement, reports_of, users_of
from nearfix.calibration.directions import direction_sigma
from nearfix.calibration.held_out import folds, helps
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.results import CalibrationResult, unchanged
from nearfix.calibration.walk import MIN_POINTS, Walk, point_weights, with_stations
from nearfix.estimation.paths.misfit import is_imperfect
from nearfix.estimation.places.area import measures_position
from nearfix.fusion.consensus import Consensus
from nearfix.fusion.error_scale import log_evidence
from nearfix.fusion.results import Fix
from nearfix.site.model import Site, Station
from nearfix.support.text import listing
from nearfix.types import FloatArray

_EPOCHS = 160
_DOUBLINGS = 8  # of σ, from the error of the slightest imperfection to about three beams


def with_hidden_bias(result: CalibrationResult, walk: Walk, chosen: Sequence[int]) -> CalibrationResult:
    """The result with a `direction_sigma` at those of the `chosen` stations that may hide a bias, if that helps."""
    site = result.site
    hiding = [i for i in chosen if _may_hide_bias(site, site.stations[i])]
    cosines = sum(min(station.array.dimensions, 2) for station in site.stations)
    if not hiding or cosines <= site.dimensions:  # with none to spare, the stations cannot disagree
        return result
    walk = walk.thinned(_EPOCHS)
    as_ideal, fixes = _log_evidences(site, walk)
    located = walk.with_users(users_of(site, fixes))
    if located.point_count < MIN_POINTS:
        return result
    as_ideal, weights = as_ideal[walk.rows(located.epochs)], point_weights(located.points)

    least = min(PoseProblem(site.stations[i]).least_bias for i in hiding)
    trials, gains, trial_fixes = list[Site](), list[FloatArray](), list[list[Fix]]()
    for doublings in range(_DOUBLINGS + 1):
        sigma = direction_sigma(least * 2**doublings, located.point_count)
        trials.append(with_stations(site, {i: replace(site.stations[i], direction_sigma=sigma) for i in hiding}))
        evidences, fixes = _log_evidences(trials[-1], located)
        gains.append(evidences - as_ideal)
        trial_fixes.append(fixes)
        if doublings and weights @ gains[-1] < weights @ gains[-2]:
            break

    def best(counts: FloatArray) -> int:
        return int(np.argmax(np.array(gains) @ counts))

    held_out_gains = np.zeros(len(weights))
    for _, is_held, _ in folds(located.points):
        held_out_gains[is_held] = gains[best(weights * ~is_held)][is_held]
    if not helps(held_out_gains, located.points):
        return result

    ids = [site.stations[i].id for i in hiding]
    if result.declined:
        is_held = next(folds(located.points))[1]
        held_out, tried = located.only(is_held), trials[best(weights * ~is_held)]
        result = replace(
            unchanged(site, result.declined, result.notes),
            held_out=held_out.epochs,
            before=agreement(site, held_out),
            after=agreement(tried, held_out),
            users=located.positions,
        )
    kept = best(weights)
    is_used = np.array([[v.state == "used" for v in fix.stations] for fix in trial_fixes[kept]])
    note = (
        f"The directions of {listing(ids, 'and')} disagree by more than noise explains, as those of real arrays do. "
        "Their direction_sigma_deg is now set, and the ellipses include it."
    )
    return replace(
        result,
        site=trials[kept],
        declined=None,
        used={name: located.epochs[is_used[:, i]] for name, i in zip(ids, hiding, strict=True)} | result.used,
        heard=dict.fromkeys(ids, len(located.epochs)) | result.heard,
        notes=(*result.notes, note),
    )


def _may_hide_bias(site: Site, station: Station) -> bool:
    is_plain = not (station.radio.is_small or measures_position(site, station))
    return is_plain and station.subcarriers is None and is_imperfect(site, station) is None


def _log_evidences(site: Site, walk: Walk) -> tuple[FloatArray, list[Fix]]:
    """For each epoch, ln p(reports) less that of mere clutter; and the fix."""
    fusion, reports = Consensus(site), reports_of(site, walk)[0]
    decisions = list(map(fusion.decide, reports))
    return np.array([log_evidence(one.hypotheses) for one in decisions]), list(map(fusion.fix, reports, decisions))
