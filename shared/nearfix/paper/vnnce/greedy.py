"""What the greedy estimators of the literature share: scaling, the rule for the path count, and the noise level."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.results import ChannelEstimate, Path, UnusableSamplesError, as_snapshot, superpose
from nearfix.model.arrays import LinearArray
from nearfix.model.radio import Radio
from nearfix.paper.vnnce.newton import energy
from nearfix.types import ComplexArray, FloatArray

FALSE_ALARMS = 0.01
"""About this share of noise-only residuals yields a path."""
MAX_FOUND_PATHS = 8
_NOISE_FLOOR = 1e-14
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class Measurement:
    """One snapshot divided by its largest sample, so that nothing depends on its scale."""

    array: LinearArray
    y: ComplexArray
    scale: float
    paths: int | None
    given_noise: float | None
    weights: FloatArray
    live_antennas: int

    @classmethod
    def of(
        cls,
        array: LinearArray,
        samples: ArrayLike,
        paths: int | None,
        noise_variance: float | None,
        weights: FloatArray | None = None,
    ) -> "Measurement":
        """Check an estimator's arguments. Antennas of zero weight read zero."""
        weights = np.ones(array.antennas) if weights is None else weights
        parts = np.where(weights > 0, as_snapshot(samples, (array.antennas,)), 0).view(np.float64)
        scale = float(np.abs(parts).max()) or 1.0
        if not scale < _LARGEST:
            raise UnusableSamplesError(f"The samples hold NaN, infinity or a value above {_LARGEST:g}.")
        if paths is not None and not (isinstance(paths, Integral) and 0 <= paths <= array.antennas // 2):
            raise InputError(f"paths is {paths!r}, but it must be a whole number from 0 to {array.antennas // 2}.")
        if noise_variance is not None and not 0 < noise_variance < math.inf:
            raise InputError(f"noise_variance is {noise_variance!r}, but it must be positive and finite.")
        noise = None if noise_variance is None else float(noise_variance) / scale / scale
        return cls(array, (parts / scale).view(np.complex128), scale, paths, noise, weights, int(np.sum(weights > 0)))

    @property
    def most_paths(self) -> int:
        """The path count if it was given, or else the most that may be found. All-zero samples hold none."""
        if not self.y.any():
            return 0
        return min(MAX_FOUND_PATHS, max(self.live_antennas // 4, 1)) if self.paths is None else self.paths

    def holds_path(self, residual: ComplexArray, cost: float, codewords: int) -> bool:
        """Whether to keep a path that takes the energy `cost` out of the residual.

        With a given path count, always. Otherwise when noise alone would reach that cost, on any of the codewords,
        less often than FALSE_ALARMS.
        """
        if self.paths is not None:
            return True
        if cost <= _NOISE_FLOOR * self.live_antennas:
            return False
        chance = FALSE_ALARMS / (4 * codewords)  # Newton steps also reach the peaks between codewords
        if self.given_noise is not None:
            return cost > -math.log(chance) * self.given_noise
        return cost > (1 - math.pow(chance, 1 / max(self.live_antennas - 1, 1))) * energy(residual)

    def noise(self, residual: ComplexArray, paths: int) -> float:
        """σ² as given, or else from the residual, of whose dimensions each path has taken two."""
        found = energy(residual) / max(self.live_antennas - 2 * paths, 1)
        return min(max(found if self.given_noise is None else self.given_noise, _NOISE_FLOOR), 1 / _NOISE_FLOOR)

    def result(self, paths: Iterable[Path], noise: float) -> ChannelEstimate:
        """The estimate in the units of the samples, strongest path first."""
        scaled = (replace(path, gain=path.gain * self.scale) for path in paths)
        ordered = tuple(sorted(scaled, key=lambda path: -abs(path.gain)))
        variance = noise * self.scale * self.scale if self.y.any() or self.given_noise else 0.0
        return ChannelEstimate(self.weights * superpose(Radio(self.array), ordered), ordered, variance)
