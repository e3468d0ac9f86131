"""The errors that the very latest fixes show by themselves. That needs neither a second place nor a history.

In a fix's own set of stations, (Q·e)ᵢ / Qᵢᵢ is how far the coordinate i is from what all the others predict, and 1/Qᵢᵢ
is its variance if the stations report rightly. This is Baarda's test for one wrong observation.
"""

import numpy as np

from nearfix.drift.agreement import SetAgreement
from nearfix.drift.linearisation import Linearisation
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.model.geometry import OFFSET_TERMS, PLACE_TERMS, POSE_TERMS
from nearfix.types import FloatArray

LATEST, LEAST_OFF, OFF = 7, 5, 6.25
"""A station is off if five of the latest seven fixes have it 2.5 standard deviations from the others."""
OTHERS_AGREE = 3.0
"""The greatest χ² for each degree of freedom that the rest may have, for the fault to be this one's."""
_WIDENED_BY = {COSINE: OFFSET_TERMS[:1], UP_COSINE: OFFSET_TERMS[1:], DELAY: PLACE_TERMS}


def latest_sigmas(fixes: Linearisation, errors: FloatArray) -> FloatArray:
    """Of each station's coordinates, the size of the error if it is off, and else zero."""
    agreement = SetAgreement(fixes, np.ones(errors.shape[1:]), np.zeros(fixes.used.shape))
    pulls, variances = agreement.residuals(errors, np.zeros(len(errors), np.int64))
    squares = pulls**2 / variances
    rest = (agreement.misfits(errors)[:, :1, None] - squares) / np.maximum(agreement.freedom[:, :1, None] - 1, 1)
    is_off = np.count_nonzero((squares > OFF) & (rest < OTHERS_AGREE), axis=0) >= LEAST_OFF
    return np.asarray(is_off * np.quantile(np.abs(pulls / variances), 0.75, axis=0))


def as_pose_sigmas(fixes: Linearisation, sigmas: FloatArray) -> FloatArray:
    """Errors of the stations' coordinates, as errors of their POSE_TERMS that would give them."""
    terms = np.zeros((len(sigmas), len(POSE_TERMS)))
    for coordinate, own in zip(fixes.coordinates.tolist(), sigmas.T, strict=True):
        terms[:, _WIDENED_BY.get(coordinate, [])] = own[:, None]
    return terms
