"""A station's pose from the errors in the direction cosines that it measures.

With e_i the error of a measured cosine and J_i its derivative by the pose's terms, the step x minimises

    Σ_i w_i·(ν + 1)·ln(1 + (e_i − J_i·x)² / (ν·σ_i²)) + ‖x / s‖².

This is the likelihood of Student's t with ν degrees of freedom, under a weak prior of widths s about the declared pose.
Each variance σ_i² = β·CRB_i + ε²·‖∂e_i/∂p‖² has two parts: the estimator's bound, inflated by β for unresolved echoes,
and the effect of an error ε in the noted position p. β and ε are estimated from the residuals. Random sample consensus
gives the start, and iteratively reweighted least squares the rest.

A phase ramp across the antennas adds a constant to a cosine, and a turn adds an amount that depends on the direction.
Only a spread of directions tells the two apart, so the pose and the offsets (`model.geometry.POSE_TERMS`) are fitted
together. A line of antennas has one cosine and the first four terms; other arrays have two, and all eight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.paths.misfit import unit_bias
from nearfix.fusion.error_scale import LEAST_HIDDEN_MISFIT
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.site.model import Environment, Station
from nearfix.types import FloatArray

PLACE_TERMS = [0, 1, 4]
TURN_TERMS = [2, 5, 6]
OFFSET_TERMS = [3, 7]

_ROUGH_POSE = np.array([0.5, 0.5, np.radians(5), 1.0, 0.5, np.radians(5), np.radians(5), 1.0])
"""Standard deviations of the terms when all that is known is a pose measured by tape and eye."""
_NU = 4.0  # the degrees of freedom of Student's t
_GATE = 6.0  # standard deviations beyond which an epoch is an outlier
_INFLATIONS = np.geomspace(1, 1e4, 17)  # the values of β that are weighed
_POSITION_ERRORS = np.geomspace(1e-5, 0.1, 25)  # and those of ε, in metres
_ROUNDS = 6
_LEAST_TOLERANCE = 0.015  # in a cosine, about a degree; half a beam is added to it
_CONSENSUS_DRAWS = (200, 4)  # subsets, and the epochs in each: as many as a line's pose has terms
_CONSENSUS_DRAWS_OFFSETS = (50, 1)  # the same where only the offsets are fitted
_CONSENSUS_FLOOR = 1 / 30  # of the tolerance: a closer fit than this earns little more


@dataclass(frozen=True, eq=False)
class PoseFit:
    step: FloatArray
    """The change in the terms, shape (8,)."""
    covariance: FloatArray
    """Shape (8, 8); zero for terms that were not fitted."""
    inliers: NDArray[np.bool_]
    """The epochs that agree with it."""


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """What to fit of one station's pose."""

    declared: Station
    keep_pose: bool = False
    """Fit only the offsets, which belong to the gains."""
    peers: int = 1
    """How many stations are calibrated on the same positions."""
    keep_gains: bool = False
    """Fit no offsets."""
    environment: Environment = "reflective"
    is_imperfect: bool = False
    """Whether the array is known to be imperfect, which saves finding that out."""

    @cached_property
    def cosines(self) -> list[int]:
        """The coordinates of a path that give its direction."""
        return [COSINE, UP_COSINE] if self.declared.array.dimensions > 1 else [COSINE]

    @property
    def term_count(self) -> int:
        """How many of the pose's terms its cosines depend on: 4 or 8."""
        return 4 * len(self.cosines)

    @cached_property
    def scales(self) -> FloatArray:
        """How far each term may be from the declared one, as a standard deviation; zero if it is not fitted."""
        terms = np.arange(len(_ROUGH_POSE))
        free = terms < self.term_count
        if self.keep_pose:
            free &= np.isin(terms, OFFSET_TERMS)
        if self.keep_gains:
            free &= ~np.isin(terms, OFFSET_TERMS)
        return np.asarray(_ROUGH_POSE * free)

    @property
    def least_bias(self) -> float:
        """The error in a cosine that the slightest imperfection would cause. Less is not the array's doing."""
        return float(unit_bias(self.declared.radio)[self.cosines].mean() * np.sqrt(LEAST_HIDDEN_MISFIT))

    @cached_property
    def tolerance(self) -> FloatArray:
        """How far each cosine of a path may lie from the expected one for it to be taken for the direct path."""
        return np.asarray(_LEAST_TOLERANCE + 0.5 * self.declared.radio.resolution[self.cosines])

    @property
    def least_epochs(self) -> int:
        """With fewer, the unknowns fit any data."""
        return 2 if self.keep_pose else 5

    def wrapped(self, differences: FloatArray) -> FloatArray:
        """Differences of the cosines (..., cosines), less the whole number of grating lobes that they span."""
        periods = np.minimum(self.declared.radio.periods[self.cosines], 1e3)
        return np.asarray(differences - periods * np.round(differences / periods))

    def offsets(self, fit: PoseFit) -> FloatArray:
        return fit.step[OFFSET_TERMS[: len(self.cosines)]]

    def sensitivities(self, station: Station, positions: FloatArray) -> FloatArray:
        """Derivative of each direct path's cosines by the terms, shape (positions, cosines, 8)."""
        return station.pose.pose_jacobian(positions)[:, self.cosines]

    def fit(
        self,
        station: Station,
        positions: FloatArray,
        errors: FloatArray,
        variances: FloatArray,
        epoch_weights: FloatArray,
    ) -> PoseFit:
        """The step from `station` that explains the `errors` (epochs, cosines), many of which may be outliers.

        `variances` are the errors' Cramér-Rao bounds. `epoch_weights` weigh the epochs.

        An error in a noted position moves all `peers` alike, which fusion cannot average away as it expects to. That
        part of the covariance is widened to match.
        """
        design = self.sensitivities(station, positions)
        centre = displacement(station, self.declared)
        errors = errors - design @ centre
        epoch_weights = epoch_weights[:, None]
        position_sensitivity = np.sum(design[..., PLACE_TERMS[: len(self.cosines) + 1]] ** 2, axis=-1)
        residuals = errors - design @ self._sample_consensus(design, errors, variances, epoch_weights[:, 0])
        leverage = np.zeros_like(errors)
        for _ in range(_ROUNDS):
            # An epoch draws the fit towards itself, so its residual understates its error.
            squares = residuals**2 / np.maximum(1 - leverage, 1e-3)
            near = np.all(np.abs(residuals) < self.tolerance, axis=1, keepdims=True)
            inflation, position_variance = _variance_components(
                squares, variances, position_sensitivity, near * epoch_weights * (1 - leverage)
            )
            total_variances = inflation * variances + position_variance * position_sensitivity
            inliers = near & np.all(squares < _GATE**2 * total_variances, axis=1, keepdims=True)
            weights = inliers * epoch_weights / total_variances * (_NU + 1) / (_NU + squares / total_variances)
            step, covariance = self._solve(design, errors, weights)
            residuals = errors - design @ step
            leverage = weights * np.sum(design @ covariance * design, axis=-1)
        position_share = (
            float(np.mean((position_variance * position_sensitivity / total_variances)[inliers[:, 0]]))
            if inliers.any()
            else 1.0
        )
        # (ν + 3)/(ν + 1) is the inverse of the Fisher information of Student's t with a unit scale.
        widening = (_NU + 3) / (_NU + 1) * (1 + position_share * max(self.peers / 2 - 1, 0))
        return PoseFit(centre + step, covariance * widening, inliers[:, 0])

    def with_survey(self, station: Station, fit: PoseFit) -> PoseFit:
        """Fold in the declared accuracy of the pose, unless the walk contradicts it."""
        variances = np.diag(replace(self.declared, calibration=None).full_pose_covariance)
        known = np.flatnonzero(variances * self.scales)
        miss = (displacement(station, self.declared) - fit.step)[known]
        precision = np.linalg.inv(fit.covariance[np.ix_(known, known)] + np.diag(variances[known]))
        chi_square_limit = 10 + 2 * len(known)  # near the 99.9% point for up to six terms
        if miss @ precision @ miss > chi_square_limit:
            return fit
        gain = fit.covariance[:, known] @ precision
        covariance = fit.covariance - gain @ fit.covariance[known]
        return PoseFit(fit.step + gain @ miss, (covariance + covariance.T) / 2, fit.inliers)

    def _solve(self, design: FloatArray, errors: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Weighted least squares under the rough prior, over any leading axes: the step and its covariance."""
        free = np.diag(self.scales)[:, self.scales > 0]
        whitened = (design * np.sqrt(weights)[..., None]).reshape(*design.shape[:-3], -1, len(free)) @ free
        values, vectors = np.linalg.eigh(whitened.swapaxes(-1, -2) @ whitened)
        factor = free @ vectors / np.sqrt(1 + np.maximum(values, 0))[..., None, :]
        covariance = factor @ factor.swapaxes(-1, -2)
        step = covariance @ np.einsum("...eci,...ec->...i", design, errors * weights)[..., None]
        return step[..., 0], covariance

    def _sample_consensus(
        self, design: FloatArray, errors: FloatArray, variances: FloatArray, epoch_weights: FloatArray
    ) -> FloatArray:
        """Of the steps that a few epochs at a time suggest, the one that the most epochs fit the most closely."""
        size = _CONSENSUS_DRAWS_OFFSETS if self.keep_pose else _CONSENSUS_DRAWS
        epochs = np.random.default_rng(0).choice(len(errors), size, p=epoch_weights / epoch_weights.sum())
        steps, _ = self._solve(design[epochs], errors[epochs], 1 / variances[epochs])
        misses = np.minimum(np.abs(errors - np.moveaxis(design @ steps.T, -1, 0)), self.tolerance)
        costs = np.log(misses + np.sqrt(variances) + self.tolerance * _CONSENSUS_FLOOR).sum(axis=-1) @ epoch_weights
        return np.asarray(steps[np.argmin(costs)])


def moved(station: Station, step: FloatArray) -> Station:
    """The station after a step in the terms, shape (8,)."""
    x, y, z = (station.position + step[PLACE_TERMS]).tolist()
    rotation, tilt, roll = (step[TURN_TERMS] + np.array([station.rotation, station.tilt, station.roll])).tolist()
    return replace(station, position=(x, y, z), rotation=rotation, tilt=tilt, roll=roll)


def displacement(start: Station, end: Station) -> FloatArray:
    """The step that moves `start` to `end`."""
    step = np.zeros(len(_ROUGH_POSE))
    step[PLACE_TERMS] = np.subtract(end.position, start.position)
    step[TURN_TERMS] = end.rotation - start.rotation, end.tilt - start.tilt, end.roll - start.roll
    return step


def plausible(declared: Station, fitted: Station, metres: float = 2.0, degrees: float = 15.0) -> bool:
    """Whether the fitted pose is near enough to the declared one to be its correction."""
    step = displacement(declared, fitted)
    return bool(np.linalg.norm(step[PLACE_TERMS]) < metres and np.degrees(np.linalg.norm(step[TURN_TERMS])) < degrees)


def _variance_components(
    squares: FloatArray, bounds: FloatArray, position_sensitivity: FloatArray, weights: FloatArray
) -> tuple[float, float]:
    """The factor on the bounds and the positions' variance, β and ε², as their posterior means."""
    variances = (
        _INFLATIONS[:, None, None] * bounds.ravel() + _POSITION_ERRORS[:, None] ** 2 * position_sensitivity.ravel()
    )
    normalised = np.minimum(squares.ravel() / variances, (4 * _GATE) ** 2)
    cost = (np.log(variances) + (_NU + 1) * np.log1p(normalised / _NU)) @ weights.ravel()
    posterior = np.exp((cost.min() - cost) / 2)
    posterior /= posterior.sum()
    return float(posterior.sum(axis=1) @ _INFLATIONS), float(posterior.sum(axis=0) @ _POSITION_ERRORS**2)
