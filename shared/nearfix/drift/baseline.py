"""What each station's errors usually are, so that a change is judged against the site's own history.

An array's bias is smooth in direction, and no number of fixes averages it out. But it repeats. So the error of the
coordinate c that station s measures is modelled as

    e = J·δ + φ(u, v)ᵀ·w_sc + noise of variance κ_c·C_cc.

δ is the error of the fix, C the reported covariance, and φᵀ·w a Gaussian process over the direction's cosines. The
weights w of all stations are fitted together to the history's residuals, which are free of δ. Their covariance says
what the history leaves open. With no history, that is a bias about as large as the reported error.

A blocked station often receives an echo from nearly the user's direction, which imitates a knock for as long as the
blockage lasts. But an echo is weaker, and a knock weakens nothing. So each station has a usual level too.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.residuals import COSINES, Linearisation, Residuals
from nearfix.model.coordinates import COORDINATES
from nearfix.types import FloatArray

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −13 and −10 dB.
CORRELATION_LENGTH = 0.4
"""Of a bias, in the cosines."""
HIDDEN_BIAS, GREATEST_HIDDEN_BIAS = 3.0, 0.01
"""Stations that disagree by more than they report have a further bias in the cosines: so many times the excess, since
the fix absorbs most of it, and at most this. Until the fixes cover LEAST_PATCHES, the greatest is assumed."""
LEAST_PATCHES, UNDERSTATED = 8, 4.0
"""With a χ² of over UNDERSTATED for each degree of freedom, fusion must allow for that bias too."""
UNREPEATABLE = 0.15
"""The share of the prior's standard deviation that remains however long the history is."""
USUAL_PLACES = 20
"""A station's usual level needs so many places, and κ = 1 has the weight of as many."""
ECHO_DB = 7.0
"""A path that is this much weaker than usual is taken for an echo."""
_MEDIAN_CHI_SQUARED, _ITERATIONS = 0.455, 2
_HALF_WIDTH = 1.4
_WAVENUMBERS = np.arange(1, 6) * np.pi / (2 * _HALF_WIDTH)
_MODES = np.array([(m, n) for m in range(5) for n in range(5) if m * m + n * n < 20])
_AMPLITUDES = np.exp(-((_WAVENUMBERS[_MODES] * CORRELATION_LENGTH) ** 2).sum(axis=1) / 4)
_AMPLITUDES *= 2.1 / np.linalg.norm(_AMPLITUDES)


def _basis(fixes: Linearisation) -> FloatArray:
    """φ, shape (fixes, stations, modes): the sine modes of a square around the unit disc, with a Gaussian spectrum.

    Its length is about 1 straight ahead, and grows toward grazing angles as an array's errors do.
    """
    sines = np.sin(_WAVENUMBERS * (fixes.directions[..., None] + _HALF_WIDTH))
    growth = 1 + (fixes.directions**2).sum(axis=-1, keepdims=True)
    return np.asarray(growth * _AMPLITUDES * sines[..., 0, _MODES[:, 0]] * sines[..., 1, _MODES[:, 1]])


class Baseline:
    """Learnt from the first `history` of the fixes. The rest only tell the prior's size, without `doubted` stations."""

    def __init__(self, fixes: Linearisation, history: int, doubted: Collection[int]) -> None:
        count, stations = fixes.used.shape
        is_history = (np.arange(count) < history)[:, None]
        self._levels = np.zeros(stations)
        for s, (losses, counted) in enumerate(zip(self.losses(fixes).T, (fixes.used & is_history).T, strict=True)):
            if counted.sum() >= USUAL_PLACES:
                self._levels[s] = -np.quantile(losses[counted], 0.25)
        is_believed = (self.losses(fixes) < ECHO_DB) & (is_history | ~np.isin(range(stations), list(doubted)))
        # Arrays that are worse than they report disagree so much that a fix uses only two, which always agree.
        is_direct = is_believed & (fixes.used | fixes.residuals(fixes.used & is_believed).is_near)
        residuals, prior = fixes.residuals(is_direct), fixes.typical_variances()
        prior = np.where(prior > 0, prior, prior.max(axis=0))  # a station that has been silent may yet report
        misfit = _usual_misfit(fixes, residuals, is_direct, history)
        hidden = np.full((stations, 2), GREATEST_HIDDEN_BIAS**2) * (prior[:, COSINES] > 0)
        if misfit is not None:
            hidden = np.minimum(HIDDEN_BIAS**2 * max(misfit - 1, 0) * prior[:, COSINES], hidden)
        prior[:, COSINES] += hidden
        self.unreported_sigmas: FloatArray = np.sqrt(hidden) * ((misfit or 0) > UNDERSTATED)
        """Of each station's two cosines, the bias that its reports evidently leave out."""
        self._weights, self._scales = np.zeros((stations, COORDINATES, len(_MODES))), np.ones(COORDINATES)
        self._measured = np.flatnonzero(prior.any(axis=0))
        variances = np.repeat(prior[:, self._measured], len(_MODES))
        self._covariance = np.diag(variances)
        if history > LEAST_PATCHES:  # fewer places would only teach it their own echoes
            self._learn_biases(fixes, residuals, is_direct & is_history, variances)

    def residuals(self, fixes: Linearisation, trust: FloatArray | NDArray[np.bool_]) -> Residuals:
        """As `fixes.residuals`, against the baseline."""
        return fixes.residuals(trust, np.einsum("nsk,sck->nsc", _basis(fixes), self._weights), self._scales)

    def covariances(self, fixes: Linearisation, residuals: Residuals, factors: FloatArray) -> FloatArray:
        """What the error of w gives Σ factors·d over the fixes. `factors` has shape (fixes, stations, sums, k, 4)."""
        slopes = self._slopes(fixes, residuals, factors)
        return np.asarray(np.tensordot(slopes, self._covariance, 1) @ slopes.swapaxes(-1, -2))

    def losses(self, fixes: Linearisation) -> FloatArray:
        """By how many decibels each path is weaker than usual. The two that have lost least give the user's power."""
        excess = fixes.levels - self._levels
        ranked = np.sort(np.where(fixes.used & ~fixes.measures_places, excess, -np.inf), axis=1)[:, -2:]
        power = np.where(np.isfinite(ranked), ranked, excess.max(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
        return np.asarray((power - excess) * ~fixes.measures_places)

    def _learn_biases(
        self, fixes: Linearisation, residuals: Residuals, is_direct: NDArray[np.bool_], prior: FloatArray
    ) -> None:
        """Iteratively reweighted least squares. S⁻¹·d is the gradient of a place's χ²/2 by the station's e."""
        basis, counted = _basis(fixes), is_direct[..., None] & fixes.measured
        weights = self._weights[:, self._measured]
        for iteration in range(_ITERATIONS):
            if iteration:
                residuals = self.residuals(fixes, is_direct * residuals.trust)
            precisions = residuals.precisions[:, :, self._measured] * is_direct[..., None, None]
            factors = precisions[..., None, :] * basis[:, :, None, :, None]
            covariance = np.linalg.inv(
                self._slopes(fixes, residuals, factors).reshape(len(prior), -1) + np.diag(1 / prior)
            )
            gradient = np.einsum("nsc,nsk->sck", (precisions @ residuals.values[..., None])[..., 0], basis)
            weights += (covariance @ (gradient.ravel() - weights.ravel() / prior)).reshape(weights.shape)
            self._weights[:, self._measured] = weights
            residuals = self.residuals(fixes, is_direct)
            for c in np.flatnonzero(places := counted.sum(axis=0).max(axis=0)):
                ratio = np.median((residuals.values**2 / residuals.variances)[counted[..., c], c]) / _MEDIAN_CHI_SQUARED
                self._scales[c] = np.average([self._scales[c] * ratio, 1], weights=[places[c], USUAL_PLACES])
        self._covariance = covariance + np.diag(UNREPEATABLE**2 * prior)

    def _slopes(self, fixes: Linearisation, residuals: Residuals, factors: FloatArray) -> FloatArray:
        """The derivatives of Σ factors·d over the fixes by the biases' weights, which become the last axis."""
        basis, (count, stations, *sums, _) = _basis(fixes), factors.shape
        factors = factors.reshape(count, stations, -1, COORDINATES)
        pulls = residuals.pulls[..., self._measured].swapaxes(1, 2)[..., None] * basis[:, None, :, None]
        slopes = -np.tensordot(factors @ residuals.gains, pulls, ((0, 3), (0, 1)))
        own = factors[..., self._measured].transpose(1, 2, 3, 0) @ basis.swapaxes(0, 1)[:, None]
        slopes[range(stations), :, range(stations)] = own
        return np.asarray(slopes.reshape(stations, *sums, -1))


def _usual_misfit(
    fixes: Linearisation, residuals: Residuals, is_direct: NDArray[np.bool_], history: int
) -> float | None:
    """The stations' median χ² for each degree of freedom, where the most of them see the user, if that can be told."""
    patches, counts = np.cumsum(1 / fixes.neighbours), is_direct.sum(axis=1)
    is_fullest = counts >= np.quantile(counts, 0.75)
    if is_fullest[:history].any() and patches[history - 1] > LEAST_PATCHES:
        return float(np.median(residuals.others_misfit[:history][is_fullest[:history]]))
    # One station may have been knocked, so take the others who agree best.
    return float(np.median(residuals.others_misfit[is_fullest], axis=0).min()) if patches[-1] > LEAST_PATCHES else None
