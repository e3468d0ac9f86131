"""Which stations may have been knocked, and when that is proven of one."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nearfix.drift.causes import Knock, images_like, plainest_motion
from nearfix.drift.window import CauseFit, Window
from nearfix.model.coordinates import COORDINATES
from nearfix.model.geometry import TURN_TERMS

# These are round numbers, chosen in the rooms of `nearfix_simulator.knocks`.
WORTH_FITTING, MOST_FITS = 0.4, 4
PROMISING = 0.6
"""A knock is fitted if it promises odds of so much for each station that is judged, and this share of the nats of the
most promising one. If one then has any evidence, those of so many stations are, since they may be its rivals."""
TURN_NATS, ALARM_NATS = 18.0, 25.0
"""The evidence that names a turn about the vertical, and any other motion. Echoes imitate the others far better."""
CONTRADICTION = 0.15
"""The places since a knock that speak against it may have this share of the nats of those that speak for it."""
LEAST_LEAD, LEADING_SHARE = 4.0, 0.2
"""A station is a rival of the likeliest one unless it lags by so many nats, and by this share of them."""
IMAGE_SHARE = 0.6
"""An echo that has this share of a knock's evidence may be the cause, since the real one may be a double bounce."""
LEAST_SUPPORT = 5.0
"""The independent trials that an alarm needs. All the places in one patch make about three."""


class Suspicion(NamedTuple):
    nats: float
    knock: Knock
    """With the change of the pose that is suspected, from the site file's."""
    fit: CauseFit


def likeliest_knocks(
    window: Window, known: Mapping[int, Knock], earlier: Mapping[int, tuple[Knock, int]]
) -> dict[int, Suspicion]:
    """Of the stations whose `known` poses are judged: the one whose change has most evidence, and then its rivals.

    The `earlier` suspicions are followed up too, each from its knock and its first place.
    """
    found = [(s, _suspicion(window, s, knock, first)) for s, (knock, first) in earlier.items() if s in known]
    promises = sorted(window.promises(known).items(), key=lambda item: -item[1].nats) if known else []
    for s, promise in promises[:MOST_FITS]:
        has_evidence = any(each.nats > 0 for _, each in found)
        if has_evidence or promise.nats > max(math.log(WORTH_FITTING * len(known)), PROMISING * promises[0][1].nats):
            found.append((s, _suspicion(window, s, known[s], promise.first)))
    best: dict[int, Suspicion] = {}
    for s, suspicion in sorted(found, key=lambda item: -item[1].nats):
        best.setdefault(s, suspicion)
    greatest = max((each.nats for each in best.values()), default=0.0)
    return {s: each for s, each in best.items() if each.nats > greatest - max(LEAST_LEAD, LEADING_SHARE * greatest)}


def is_proven(window: Window, station: int, suspicion: Suspicion) -> bool:
    """Whether the evidence is ample, comes from more than one spot, and is not what an echo would give."""
    nats, knock, fit = suspicion
    fixes, is_turn = window.fixes, not np.delete(knock.terms, TURN_TERMS[0]).any()
    against, in_favour = (fixes.shares @ np.maximum(sign * fit.gains, 0) for sign in (-1, 1))
    if nats < (TURN_NATS if is_turn else ALARM_NATS) or fit.support.sum() < LEAST_SUPPORT:
        return False
    if against > CONTRADICTION * in_favour:
        return False
    if not knock.terms.any():  # the station is back where its file has it
        return True
    weights = np.zeros((len(fit.support), COORDINATES))
    weights[:, fixes.coordinates] = fit.support[:, None] * fixes.measured[:, station] / fixes.variances[:, station]
    images = images_like(knock, fixes.extent, fixes.positions, weights)
    # The levels speak for an echo even if it takes a route that none of the images does.
    by_geometry = max(0.0, *(window.fit(station, image, fit.first).nats for image in images))
    return by_geometry + window.baseline.weakness(fixes, station, fit.support) < IMAGE_SHARE * nats


def _suspicion(window: Window, station: int, knock: Knock, first: int) -> Suspicion:
    fit = window.fit(station, knock, first)
    terms, gain = plainest_motion(fit.unknowns, fit.covariance)
    return Suspicion(fit.nats + gain, Knock(knock.pose, terms), fit)
