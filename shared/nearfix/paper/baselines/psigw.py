"""P-SIGW of Cui and Dai: P-SOMP's atoms, moved off the grid by gradient descent."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.results import ChannelEstimate
from nearfix.model.arrays import LinearArray
from nearfix.paper.baselines.pursuit import Pursuit
from nearfix.paper.observation import Observation, combined, energy, least_squares, line_radio
from nearfix.types import ComplexArray, FloatArray

ITERATIONS = 20
_ARMIJO = 0.1
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class AtomFit:
    """Atoms at `wavefronts`, rows of (cos θ, 1/r), with the gains (subcarriers, atoms) that fit the samples best."""

    observation: Observation
    wavefronts: FloatArray
    responses: ComplexArray
    """At the antennas, shape (atoms, antennas)."""
    gains: ComplexArray
    residual: ComplexArray

    @classmethod
    def of(cls, observation: Observation, wavefronts: FloatArray) -> "AtomFit":
        responses = observation.array.response(*wavefronts.T)
        gains, residual = least_squares(observation.y, combined(observation.radio, responses))
        return cls(observation, wavefronts, responses, gains, residual)

    def slopes(self, axis: int) -> ComplexArray:
        """Derivative of each atom by its cos θ (axis 0) or its 1/r (axis 1), shape (atoms, outputs)."""
        turns = self.observation.array.phase_slopes(*self.wavefronts.T)[:, axis]
        return combined(self.observation.radio, 1j * turns * self.responses)

    def gradient(self, slopes: ComplexArray) -> FloatArray:
        """Of the residual energy. The gains are at their best, so their own change adds nothing."""
        return np.asarray(-2 * np.sum(self.gains * (self.residual.conj() @ slopes.T), axis=0).real, dtype=np.float64)


class PolarSigw:
    """P-SIGW of Cui and Dai: P-SOMP's atoms, moved off the grid by gradient descent.

    Each iteration takes one steepest-descent step in all cos θ, then one in all 1/r. No atom is pruned. `subcarriers`,
    `combiner` and the shapes are as for `ChannelEstimator`.
    """

    def __init__(
        self, array: LinearArray, *, subcarriers: ArrayLike | None = None, combiner: ArrayLike | None = None
    ) -> None:
        self.array, self._radio = array, line_radio("P-SIGW", array, subcarriers, combiner)
        self._pursue = Pursuit(array, self._radio, near_field=True)

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        observation = Observation.of(self.array, self._radio, samples, paths, noise_variance)
        fit = AtomFit.of(observation, self._pursue(observation))
        for _ in range(ITERATIONS):
            for axis in (0, 1):
                fit = self._line_search(fit, axis)
        return observation.estimate(fit.wavefronts)

    def _line_search(self, fit: AtomFit, axis: int) -> AtomFit:
        """Armijo backtracking, from just short of the best step of a linear model: the full one zigzags."""
        slopes = fit.slopes(axis)
        gradient = fit.gradient(slopes)
        change = (fit.gains * gradient) @ slopes
        curvature = 2 * energy(least_squares(change, combined(self._radio, fit.responses))[1])
        if curvature == 0:
            return fit
        step = 0.9 * (gradient @ gradient) / curvature
        for _ in range(_HALVINGS):
            moved = fit.wavefronts.copy()
            moved[:, axis] -= step * gradient
            trial = AtomFit.of(fit.observation, np.clip(moved, [-1, 0], [1, np.inf]))
            promised = gradient @ (fit.wavefronts - trial.wavefronts)[:, axis]
            if energy(trial.residual) <= energy(fit.residual) - _ARMIJO * promised:
                return trial
            step /= 2
        return fit
