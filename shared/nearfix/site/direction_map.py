"""How the bias of a station's measured direction varies with that direction. This goes beyond the paper.

Element patterns, coupling, the mount and a bounce off the floor make a station measure the cosines c = (u, v) of a
source that is really at c − b(c). Each component of the bias b is a Gaussian process of mean zero and covariance

    k(c, c′) = σ²·exp(−‖c − c′‖² / (2·ℓ²)).

A survey found the biases y_n at the cosines c_n, with errors of standard deviation s_n. With the matrix
K = [k(c_n, c_m)] + diag(s²),

    b(c) = k(c, ·)·K⁻¹·y,    and its variance is σ² − k(c, ·)·K⁻¹·k(·, c).

So far from the surveyed directions the bias fades to zero, and its variance grows to σ². A line has v = 0 throughout.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearfix.errors import InputError
from nearfix.support.printing import brief_repr
from nearfix.types import FloatArray

MAX_DIRECTIONS = 400
_LEAST_ERROR = 1e-4
"""Of σ. With smaller errors, two rows at one direction would make K singular."""
_INVERSION_STEPS = 8


@dataclass(frozen=True, eq=False)
class DirectionMap:
    """The bias of a station's measured directions, as a Gaussian process through the biases that a survey found."""

    cosines: FloatArray
    """c_n, the surveyed directions' cosine and up cosine as the station measures them, shape (points, 2)."""
    biases: FloatArray
    """y_n, the measured cosines less the true ones, shape (points, 2)."""
    errors: FloatArray
    """s_n, the standard deviation of each surveyed bias, shape (points,)."""
    sigma: float
    """σ, the standard deviation of the bias far from all surveyed directions."""
    length: float
    """ℓ, the difference of cosines over which the bias is smooth."""

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        is_shaped = np.shape(self.cosines) == np.shape(self.biases) == (*np.shape(self.errors), 2)
        if not (
            is_shaped
            and np.all(np.abs([self.cosines, self.biases]) <= 2)
            and np.all((self.errors > 0) & (self.errors < np.inf))
            and min(self.sigma, self.length) > 0
        ):
            raise InputError(
                "the direction bias must have cosines and biases between -2 and 2, and positive standard deviations. "
                "Run `nearfix calibrate` again."
            )

    def at(self, cosines: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The bias at measured cosines of shape (paths, 2), and its variance, shape (paths,)."""
        correlations = correlation(cosines, self.cosines, self.length)
        weights = correlations @ self._precision
        return weights @ self.biases, self.sigma**2 * np.maximum(1 - np.sum(weights * correlations, axis=1), 0)

    def measured(self, true_cosines: FloatArray) -> FloatArray:
        """The cosines c for which c − b(c) are the true ones, by fixed-point iteration. Both have shape (paths, 2)."""
        cosines = true_cosines
        for _ in range(_INVERSION_STEPS):
            cosines = true_cosines + self.at(cosines)[0]
        return cosines

    @cached_property
    def _precision(self) -> FloatArray:
        """σ²·K⁻¹."""
        noise = np.maximum(self.errors / self.sigma, _LEAST_ERROR) ** 2
        return np.asarray(np.linalg.inv(correlation(self.cosines, self.cosines, self.length) + np.diag(noise)))


def correlation(cosines: FloatArray, others: FloatArray, length: float) -> FloatArray:
    """k/σ², shape (cosines, others)."""
    return np.asarray(np.exp(-0.5 * np.sum((cosines[:, None] - others) ** 2, axis=2) / length**2))
