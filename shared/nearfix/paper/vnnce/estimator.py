"""Algorithm 2, VNNCE, and its rerun with the line-of-sight path fixed."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.results import ChannelEstimate, Place, Prior, superpose
from nearfix.model.arrays import LinearArray
from nearfix.model.radio import Radio
from nearfix.paper.observation import Observation
from nearfix.paper.vnnce.codebook import Codebook, near_field_codebook
from nearfix.paper.vnnce.newton import PathModel, Wave
from nearfix.types import ComplexArray


class PublishedEstimator:
    """VNNCE with the paper's settings: R_s = `single_rounds`, R_c = `cyclic_rounds`, Δα and Δβ the two steps.

    `antenna_weights` holds each antenna's real amplitude, zero where it is dead. The codebook is built on first
    use and shared among estimators of equal arrays.
    """

    def __init__(
        self,
        array: LinearArray,
        *,
        antenna_weights: ArrayLike | None = None,
        single_rounds: int = 5,
        cyclic_rounds: int = 5,
        angle_step: float = 0.5,
        distance_step: float = 1.0,
    ) -> None:
        array = Radio(array).as_published("The published VNNCE")
        weights = np.ones(array.antennas) if antenna_weights is None else np.asarray(antenna_weights, dtype=np.float64)
        if weights.shape != (array.antennas,) or not (
            np.isfinite(weights).all() and weights.min() >= 0 < weights.max()
        ):
            raise InputError(
                f"antenna_weights must be {array.antennas} finite amplitudes, none negative, not all zero."
            )
        if min(single_rounds, cyclic_rounds) < 0 or not min(angle_step, distance_step) > 0:
            raise InputError("The numbers of rounds cannot be negative, and the codebook's steps must be positive.")
        self.array = array
        self.single_rounds, self.cyclic_rounds = single_rounds, cyclic_rounds
        self.angle_step, self.distance_step = angle_step, distance_step
        self._radio = Radio(array)
        self._model = PathModel(array, weights)

    @property
    def codebook(self) -> Codebook:
        return near_field_codebook(self.array, self.angle_step, self.distance_step)

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        """Algorithm 2 with L′ = `paths`, on samples of shape (antennas,).

        The paper takes the path count and the noise level as given. Without the count, paths are added, eight at
        most, while the next one passes a test with about 1% false alarms. Without the level, the residual gives it.
        """
        return self._run(self._observe(samples, paths, noise_variance), None)

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        """Rerun Algorithm 2 for as many paths as `estimate` has, with one of them fixed at the prior.

        As published, the prior is taken as exact and is never declined, even at a station that is blocked.
        None only if the estimate has no path, or the prior is a place.
        """
        if not estimate.paths or isinstance(prior, Place):
            return None
        return self._run(self._observe(samples, len(estimate.paths), None), prior)

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        """The sum of an estimate's paths at each antenna, times its weight, shape (antennas,)."""
        return self._model.weights * superpose(Radio(self.array), estimate.paths)

    def _observe(self, samples: ArrayLike, paths: int | None, noise_variance: float | None) -> Observation:
        return Observation.of(self.array, self._radio, samples, paths, noise_variance, self._model.weights)

    def _run(self, observation: Observation, prior: Prior | None) -> ChannelEstimate:
        model = self._model
        residual = observation.y[0]
        waves: list[Wave] = []
        if prior is not None:
            distance = 1 / max(prior.inverse_range, 1e-6 / self.array.rayleigh_distance)
            waves.append(model.fit(residual, math.acos(min(max(prior.cosine, -1), 1)), distance))
            residual = residual - waves[0].samples
        fixed = len(waves)

        while len(waves) < observation.most_paths:
            coarse = model.fit(residual, *self.codebook.best(model.weights * residual))
            wave = model.descend(residual, coarse, self.single_rounds)
            if not observation.holds_path(residual, wave.cost, len(self.codebook)):
                break
            waves.append(wave)
            residual = self._cycle(residual - wave.samples, waves, fixed)

        noise = observation.noise(residual, len(waves))
        paths = [model.soften(residual + wave.samples, wave, noise) for wave in waves]
        if prior is not None:
            paths[0] = replace(paths[0], wavefront_covariance=prior.wavefront_covariance)
        paths = [replace(path, gain=path.gain * observation.scale) for path in paths]
        paths.sort(key=lambda path: -abs(path.gain))
        return observation.result(model.weights * superpose(self._radio, paths), paths, noise)

    def _cycle(self, residual: ComplexArray, waves: list[Wave], fixed: int) -> ComplexArray:
        """Cyclic refinement, in place: each path against what the others leave. Returns the new residual.

        The first `fixed` paths keep their angle and range, and only their gains follow.
        """
        for _ in range(self.cyclic_rounds):
            for k, wave in enumerate(waves):
                y = residual + wave.samples
                waves[k] = self._model.descend(y, wave, 0 if k < fixed else self.single_rounds)
                residual = y - waves[k].samples
        return residual
