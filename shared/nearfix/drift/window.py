"""The evidence that the latest places give for a cause which began among them, at one station.

From the place τ on, the cause adds Δ(θ) to that station's errors. With each place's share t of a trial, its likelihood
ℓ from `agreement`, and the biases' weights w about their baseline of covariance B, the fit maximises

    Σ t·ℓ(e − Φ·w − Δ(θ)) − ½·wᵀ·B⁻¹·w − ½·|θ|²

over w, θ and τ, by reweighted Gauss-Newton steps. Laplace's approximation in θ makes that maximum an evidence. The
first steps take the errors for larger than they are, so that a station is not dropped as blocked before θ reaches it.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.agreement import SetAgreement
from nearfix.drift.baseline import Baseline
from nearfix.drift.biases import Biases
from nearfix.drift.causes import Cause
from nearfix.drift.linearisation import Linearisation
from nearfix.types import FloatArray

LENGTHS = np.array([4, 8, 16, 32, 80])
"""The numbers of latest places from which a search for τ may start."""
_ANNEALING = (1.0, 2 / 3, 1 / 3, 0.0, 0.0)
"""Each step's power of the factor by which the first one inflates the variances."""


class Promise(NamedTuple):
    """What one linear step says of a cause: its best gain by Akaike's criterion, and from which τ."""

    nats: float
    first: int


class CauseFit(NamedTuple):
    nats: float
    """The evidence, over that for no change."""
    unknowns: FloatArray
    covariance: FloatArray
    first: int
    """τ."""
    support: FloatArray
    """Each place's share of a trial, if it is since τ and the station's path is direct there."""
    gains: FloatArray
    """By how much the cause raises each place's ℓ. It is zero before τ."""


class _Step(NamedTuple):
    """The normal equations with w eliminated: information·dθ = gradient − θ, and dw = weights − coupling·dθ."""

    information: FloatArray
    gradient: FloatArray
    weights: FloatArray
    coupling: FloatArray


class Window:
    """`known` is the Δ of the changes that are known, in the shape of the errors."""

    def __init__(self, fixes: Linearisation, known: FloatArray, baseline: Baseline, left_out: Collection[int]) -> None:
        self.fixes, self.baseline, self._known, self._biases = fixes, baseline, known, Biases(fixes)
        odds = baseline.odds(fixes)
        odds[:, list(left_out)] = -np.inf
        self._agreement = SetAgreement(fixes, baseline.scales, odds)
        self._errors = fixes.errors - known - self._biases.values(baseline.weights)

    def promises(self, causes: Mapping[int, Cause]) -> dict[int, Promise]:
        """Of a cause at each of these stations, all for the price of one step."""
        count = len(self._errors)
        slopes = np.stack([self._shifts(s, cause, cause.start)[1] for s, cause in causes.items()], axis=3)
        is_since = np.arange(count, 0, -1)[:, None] <= LENGTHS
        trials = slopes[..., None, :] * is_since[:, None, None, None, :, None]
        trials = trials.reshape(*self._errors.shape, -1, slopes.shape[-1])
        sets = self._agreement.by_levels(self._errors)[0]
        steps = self._steps(self._errors, np.zeros_like(self.baseline.weights), trials, sets)
        covariances = np.linalg.inv(steps.information)
        determined = slopes.shape[-1] - np.trace(covariances, axis1=1, axis2=2)
        gains = np.einsum("ti,tij,tj->t", steps.gradient, covariances, steps.gradient) / 2
        nats = (gains - determined).reshape(len(causes), -1)
        return {
            s: Promise(float(own.max()), max(count - int(LENGTHS[own.argmax()]), 0))
            for s, own in zip(causes, nats, strict=True)
        }

    def fit(self, station: int, cause: Cause, first: int) -> CauseFit:
        """The search starts from this τ."""
        fit = self._maximum(partial(self._shifts, station, cause), cause.start, first)
        return fit._replace(nats=fit.nats - self._unchanged, support=fit.support[:, station])

    @cached_property
    def _unchanged(self) -> float:
        nothing = np.zeros_like(self._errors), np.zeros((*self._errors.shape, 0))
        return self._maximum(lambda _: nothing, np.zeros(0), 0).nats

    @cached_property
    def _unknown_biases(self) -> FloatArray:
        """At each place, the most by which the baseline's own error multiplies a variance."""
        variances = self._biases.variances(self.baseline.covariance)
        return np.asarray(1 + (variances / (self.baseline.scales * self.fixes.variances)).max(axis=(1, 2)))

    def _maximum(
        self, shifts_at: Callable[[FloatArray], tuple[FloatArray, FloatArray]], unknowns: FloatArray, first: int
    ) -> CauseFit:
        """The nats are the whole evidence, and the support is that of every station."""
        agreement, shares = self._agreement, self.fixes.shares
        weights, residuals = np.zeros_like(self.baseline.weights), self._errors
        shifts, slopes = shifts_at(unknowns)
        is_since = np.arange(len(shares)) >= first
        excess = np.median(agreement.by_levels(residuals - shifts)[1][is_since])
        inflation = np.maximum(self._unknown_biases, excess / 2 * is_since)
        for power in _ANNEALING:
            left = residuals - is_since[:, None, None] * shifts
            sets = agreement.weigh(left, inflation**power).weights
            trial = (is_since[:, None, None, None] * slopes)[..., None, :]
            step = _Step._make(field[0] for field in self._steps(left, weights, trial, sets))
            change = np.linalg.solve(step.information, step.gradient - unknowns)
            weights, unknowns = weights + step.weights - step.coupling @ change, unknowns + change
            shifts, slopes = shifts_at(unknowns)
            residuals = self._errors - self._biases.values(weights)
            before, after = (agreement.weigh(each, inflation**power) for each in (residuals, residuals - shifts))
            gains = after.likelihoods - before.likelihoods
            first = int(np.cumsum((shares * gains)[::-1])[::-1].argmax())
            is_since = np.arange(len(shares)) >= first
        priors = weights @ self.baseline.precision @ weights + unknowns @ unknowns
        nats = shares @ (before.likelihoods + is_since * gains) - (priors + np.linalg.slogdet(step.information)[1]) / 2
        support = (shares * is_since)[:, None] * agreement.by_station(after.probabilities)
        return CauseFit(
            float(nats), unknowns, np.asarray(np.linalg.inv(step.information)), first, support, is_since * gains
        )

    def _shifts(self, station: int, cause: Cause, unknowns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Δ beyond what is known, and its derivatives by θ. Both are zero at the other stations."""
        own_shifts, own_slopes = cause.shifts(unknowns, self.fixes.positions)
        shifts, slopes = np.zeros_like(self._errors), np.zeros((*self._errors.shape, len(unknowns)))
        shifts[:, station] = own_shifts[:, self.fixes.coordinates] - self._known[:, station]
        slopes[:, station] = own_slopes[:, self.fixes.coordinates]
        return shifts, slopes

    def _steps(self, residuals: FloatArray, weights: FloatArray, trials: FloatArray, sets: FloatArray) -> _Step:
        """A step for each trial's slopes, shape (places, stations, coordinates, trials, unknowns).

        `sets` are the weights of each place's sets of stations. The results' first axis is the trials.
        """
        places, *_, count, size = trials.shape
        curvatures = self._agreement.curvatures(sets * self.fixes.shares[:, None])
        repeated = np.broadcast_to(residuals[..., None, None], (*trials.shape[:-1], 1))
        columns = np.concatenate([trials, repeated], axis=-1).reshape(places, -1, count * (size + 1))
        pulls = curvatures @ columns
        across = self._biases.projected(pulls)
        across[:, size :: size + 1] -= self.baseline.precision @ weights[:, None]
        solved = np.linalg.solve(self._biases.information(curvatures) + self.baseline.precision, across)

        def by_trial(values: NDArray[np.floating]) -> FloatArray:
            return np.asarray(values.reshape(-1, count, size + 1).swapaxes(0, 1))

        reduced = by_trial(columns).mT @ by_trial(pulls) - by_trial(across).mT @ by_trial(solved)
        information, gradient = reduced[:, :-1, :-1] + np.eye(size), reduced[:, :-1, -1]
        return _Step(information, gradient, by_trial(solved)[..., -1], by_trial(solved)[..., :-1])
