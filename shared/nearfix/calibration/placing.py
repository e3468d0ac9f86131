"""Where the users of a walk were, from the stations' `bearings` or from the fixes of the stations that are trusted.

A station that has lost its phases measures its cosines with an offset, which can be anything up to a grating lobe.
But placing one epoch anywhere fixes the offsets of all stations at once. So a few clear epochs are each tried all over
the area, and scored by how well the other epochs' bearings then cross. The adjustment starts from the best of them.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from nearfix.adjustment import OFFSET_TERMS, Adjustment, Sightings, adjust
from nearfix.adjustment.geometry import Geometry, Search
from nearfix.adjustment.sightings import wrapped
from nearfix.adjustment.solver import WIDE_ALLOWANCE
from nearfix.calibration.bearings import Bearings
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.trial import trial
from nearfix.calibration.walk import Walk, number_points, point_weights
from nearfix.errors import InputError
from nearfix.types import FloatArray

_ANCHORS = 6  # epochs that are tried all over the area
_STARTS = 4  # of those, the best that are adjusted
_ANCHOR_CELLS = 120
_PROBES = 16  # epochs that score an anchor's place
_PROBE_CELLS = 300
_PROBE_ALLOWANCE = 0.07  # in a cosine: about what half of an anchor's cell is, seen from a station


def adjust_bearings(walk: Walk, problems: Sequence[PoseProblem], bearings: Sequence[Bearings]) -> list[Adjustment]:
    """The adjustments of these stations from several starts, the one in which they agree most closely first."""
    site = replace(walk.site, stations=tuple(problem.declared for problem in problems))
    sightings = Sightings.none(len(walk.epochs), len(problems))
    clarity = np.zeros(sightings.cosines.shape[:2])
    weights = np.ones_like(clarity)
    for s, own in enumerate(bearings):
        rows, size = walk.rows(own.epochs), own.cosines.shape[1]
        sightings.cosines[rows, s, :size] = own.cosines
        sightings.variances[rows, s, :size] = own.variances
        clarity[rows, s] = own.coherence / np.median(own.coherence)
        weights[rows, s] = point_weights(own.directions)
    priors = np.array([problem.prior() for problem in problems])
    epoch_weights = weights.max(axis=1)

    def from_offsets(offsets: FloatArray | float, allowance: float) -> Adjustment:
        terms = np.zeros(priors.shape[:2])
        terms[:, OFFSET_TERMS] = offsets
        return adjust(
            site, sightings, priors, noted=walk.noted, weights=epoch_weights, terms=terms, allowance=allowance
        )

    is_lost = np.array([not problem.keep_gains for problem in problems])
    if is_lost.any():
        starts = _offsets(Geometry(site), sightings, is_lost, clarity.min(axis=1), epoch_weights)
        found = [from_offsets(offsets, WIDE_ALLOWANCE) for offsets in starts]
    else:
        found = [from_offsets(0.0, factor * WIDE_ALLOWANCE) for factor in (1, 3)]
    return sorted(found, key=lambda adjustment: adjustment.log_miss)


def surveyed_by(trusted: Collection[int], walk: Walk) -> Walk:
    """The epochs whose position was noted, or at which the stations with these indices alone give an ok fix."""
    users = np.full(walk.positions.shape, np.nan)
    try:
        fixes = trial(walk.site, walk.site, walk, trusted).fixes
    except InputError:  # the site cannot locate anyone as it is
        fixes = ()
    for row, fix in enumerate(fixes):
        if fix.status == "ok" and fix.position is not None:
            users[row] = np.append(fix.position, walk.site.user_height)[:3]
    placed = walk.with_users(users)
    return replace(placed, is_noted=np.ones(len(placed.epochs), dtype=bool))


def _offsets(
    geometry: Geometry, sightings: Sightings, is_lost: np.ndarray, clarity: FloatArray, weights: FloatArray
) -> list[FloatArray]:
    """The likeliest offsets, each of shape (stations, 2). `clarity` is high for epochs that all stations see well."""
    terms = np.zeros((len(is_lost), 8))
    search = Search(geometry, terms, _PROBE_CELLS)
    places = geometry.cells(_ANCHOR_CELLS)[0]
    places = np.unique(np.column_stack([places[:, :2], np.full(len(places), geometry.bounds[:, 2].mean())]), axis=0)
    expected = geometry.predict(terms, places).cosines
    # A user who stands for most of the walk must not be all of the probes, nor all of the anchors.
    shares = np.cumsum(weights) / weights.sum()
    probes = sightings.only(np.unique(np.searchsorted(shares, (np.arange(_PROBES) + 0.5) / _PROBES)))
    clearest = np.argsort(-clarity)
    distinct = np.unique(number_points(sightings.cosines[clearest, :, 0], _PROBE_ALLOWANCE), return_index=True)[1]
    trials = []
    for anchor in clearest[np.sort(distinct)[:_ANCHORS]]:
        offsets = wrapped(sightings.cosines[anchor] - expected, geometry.periods)
        offsets *= is_lost[:, None] & sightings.measured[anchor]
        shifted = (probes.cosines - offsets[:, None]).reshape(-1, *probes.cosines.shape[1:])
        costs = search.best(Sightings(shifted, np.tile(probes.variances, (len(places), 1, 1))), _PROBE_ALLOWANCE)[1]
        totals = costs.reshape(len(places), -1).sum(axis=1)
        trials.append((totals.min(), offsets[totals.argmin()]))
    return [offsets for _, offsets in sorted(trials, key=lambda trial: trial[0])[:_STARTS]]
