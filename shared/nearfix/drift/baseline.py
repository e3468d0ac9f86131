"""What each station's errors usually are, so that a change is judged against the site's own history.

An error is a bias φᵀ·w (see `biases`) and noise of κ times the reported variance. Each w has the prior variance β times
the station's typical reported one. κ and β are learnt in turn with w: κ from the median of the standardised residuals,
and β as MacKay does, from |w|² over the number γ of the weights that the fixes determine.

A blocked station often receives an echo from nearly the user's direction, which imitates a knock for as long as the
blockage lasts. But an echo is weaker, and a knock weakens nothing. So each station has a usual level too.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.agreement import SetAgreement
from nearfix.drift.biases import MODES, Biases
from nearfix.drift.linearisation import Linearisation
from nearfix.model.coordinates import COSINE, COSINES
from nearfix.types import FloatArray, IntArray

# These are round numbers, chosen in the rooms of `nearfix_simulator.knocks`.
HIDDEN_ERROR, HIDDEN_TRIALS = 0.01, 4.0
"""An array may have this error in its cosines whatever it reports, so the learning starts from it. After so many
independent trials, the error that is expected where the fixes cannot tell is half as large."""
UNREPEATABLE = 0.15
"""The share of a bias's prior standard deviation that remains however long the history is."""
USUAL_PLACES = 20
"""A station's usual level needs so many places, and what is expected of κ has the weight of as many."""
UNDERSTATED, LEAST_TRIALS = 2.5, 12.0
"""The stations understate their errors if so many trials show so many times the variance that they report."""
DIRECT_ODDS, NATS_PER_DB, GREATEST_LOSS_DB = 3.5, 0.5, 12.0
"""The log odds that a path of the usual level is direct, and how they fall as it is weaker."""
DIRECT_LOSS_DB = 1.0
"""Direct paths fade, so their mean may lie this far below the usual level, which is their upper quartile."""
_MEDIAN_SQUARE = 0.5
"""Of Student's t with the errors' few degrees of freedom."""
_LEAST_RATIO = 1e-3
"""By which one iteration multiplies κ, even if the samples have no noise at all."""
_ITERATIONS = 6


class Baseline:
    """The biases are learnt from the first `history` of the fixes, and the errors' sizes from all.

    `errors` are those of the fixes, less what known changes explain.
    """

    def __init__(self, fixes: Linearisation, errors: FloatArray, history: int) -> None:
        self._levels = np.zeros(fixes.used.shape[1])
        for s, (losses, used) in enumerate(zip(self._losses(fixes).T, fixes.used.T, strict=True)):
            if used.sum() >= USUAL_PLACES:
                self._levels[s] = -np.quantile(losses[used], 0.25)
        odds, biases, typical = self.odds(fixes), Biases(fixes), _typical_variances(fixes)
        is_cosine, trials = np.isin(fixes.coordinates, COSINES), fixes.shares.sum()
        hidden = is_cosine * HIDDEN_ERROR**2 / typical
        expected = np.maximum(hidden / (1 + trials / HIDDEN_TRIALS) ** 2, 1)

        self.scales: FloatArray = np.maximum(hidden, 1)
        """κ, shape (stations, coordinates)."""
        bias_scales, weights = self.scales, np.zeros(typical.size * MODES)
        for _ in range(_ITERATIONS):
            agreement, prior = SetAgreement(fixes, self.scales, odds), np.repeat(bias_scales * typical, MODES)
            sets = agreement.weigh(errors - biases.values(weights)).weights * fixes.shares[:, None]
            weights, covariance = _fitted(biases, agreement.curvatures(sets), errors, prior)
            determined = (1 - np.diag(covariance) / prior).reshape(*typical.shape, MODES).sum(axis=-1)
            squares = (weights**2).reshape(*typical.shape, MODES).sum(axis=-1) / typical
            bias_scales = np.median((squares + expected) / (determined + 1), axis=0)  # one may have been knocked
            self.scales = _rescaled(self.scales, expected, agreement, errors - biases.values(weights), determined)

        sets[history:] = 0
        self.weights, covariance = _fitted(biases, agreement.curvatures(sets), errors, prior)
        self.covariance: FloatArray = covariance + np.diag(UNREPEATABLE**2 * prior)
        self.precision: FloatArray = np.asarray(np.linalg.inv(self.covariance))
        likeliest = agreement.weigh(errors - biases.values(self.weights)).likeliest
        self.unreported: FloatArray = np.sqrt(_understatement(fixes, errors, odds, likeliest) * typical) * is_cosine
        """The errors in their cosines that the stations evidently leave out of their reports."""

    def odds(self, fixes: Linearisation) -> FloatArray:
        """The log odds that each path is direct, from its level alone."""
        return DIRECT_ODDS - NATS_PER_DB * np.clip(self._losses(fixes), 0, GREATEST_LOSS_DB)

    def weakness(self, fixes: Linearisation, station: int, trials: FloatArray) -> float:
        """The nats by which a station's levels, over these shares of trials, favour one lasting echo to a direct path.

        Fading hides a loss of a few decibels at any one place, but not in the sum over many.
        """
        return max(NATS_PER_DB * float(trials @ (self._losses(fixes)[:, station] - DIRECT_LOSS_DB)), 0.0)

    def _losses(self, fixes: Linearisation) -> FloatArray:
        """By how many decibels each path is weaker than usual. The two that have lost least give the user's power."""
        excess = fixes.levels - self._levels
        ranked = np.sort(np.where(fixes.used & ~fixes.measures_places, excess, -np.inf), axis=1)[:, -2:]
        power = np.where(np.isfinite(ranked), ranked, excess.max(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
        return np.asarray((power - excess) * ~fixes.measures_places)


def _typical_variances(fixes: Linearisation) -> FloatArray:
    """The median that each station reports. One that has been silent may yet report, and gets the greatest."""
    medians = _medians(fixes.variances, fixes.measured, 0.0)
    return np.where(medians > 0, medians, np.where(medians.any(axis=0), medians.max(axis=0), 1))


def _medians(values: FloatArray, counts: NDArray[np.bool_], otherwise: float) -> FloatArray:
    """Over the fixes at which a value counts."""
    return np.asarray(np.nanmedian(np.where(counts, values, np.where(counts.any(axis=0), np.nan, otherwise)), axis=0))


def _fitted(
    biases: Biases, curvatures: FloatArray, errors: FloatArray, prior: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The posterior mean and covariance of w."""
    covariance: FloatArray = np.asarray(np.linalg.inv(biases.information(curvatures) + np.diag(1 / prior)))
    return covariance @ biases.projected(curvatures @ errors.reshape(len(errors), -1, 1))[:, 0], covariance


def _variance_ratios(
    agreement: SetAgreement, errors: FloatArray, sets: IntArray
) -> tuple[FloatArray, NDArray[np.bool_]]:
    """Each station's true variances over those that the agreement assumes, and which errors the others could check.

    In each place's set, (Q·e)ᵢ has the variance Qᵢᵢ if the ratio is 1.
    """
    pulls, variances = agreement.residuals(errors, sets)
    is_checked = np.isfinite(variances)
    return _medians(pulls**2 / variances / _MEDIAN_SQUARE, is_checked, 1.0), is_checked


def _rescaled(
    scales: FloatArray, expected: FloatArray, agreement: SetAgreement, residuals: FloatArray, determined: FloatArray
) -> FloatArray:
    """The next κ. With few places, a station's stays near the stations' median, and that near the `expected` one."""
    ratios, is_checked = _variance_ratios(agreement, residuals, agreement.weigh(residuals).likeliest)
    counts = is_checked.sum(axis=0, dtype=float)
    ratios *= 1 + determined / (counts + 1)  # the biases have taken up some of the noise
    logs = np.log(scales * np.maximum(ratios, _LEAST_RATIO))
    common = _shrunk(np.median(logs, axis=0), counts.sum(axis=0), np.log(expected).mean(axis=0))
    return np.exp(_shrunk(logs, counts, common))


def _shrunk(found: FloatArray, places: FloatArray, expected: FloatArray) -> FloatArray:
    return np.asarray((places * found + USUAL_PLACES * expected) / (places + USUAL_PLACES))


def _understatement(fixes: Linearisation, errors: FloatArray, odds: FloatArray, sets: IntArray) -> FloatArray:
    """For each coordinate, the variance that the reports leave out, over theirs. Zero unless the fixes show it."""
    by_station, is_checked = _variance_ratios(SetAgreement(fixes, np.ones(errors.shape[1:]), odds), errors, sets)
    ratios = np.median(by_station, axis=0)
    is_shown = (ratios > UNDERSTATED) & (fixes.shares @ is_checked.any(axis=1) > LEAST_TRIALS)
    # Echoes in the floor give the up cosine wide tails, which fusion expects. So the other cosine decides.
    return np.asarray(np.maximum(ratios - 1, 0) * is_shown[fixes.coordinates == COSINE].any())
