"""What the published estimator and the baselines share: a snapshot's scaling, the path count, and the noise level.

Their model is y_k = W·Σ g_lk·b(θ_l, r_l) + n_k at each subcarrier k, which for one subcarrier and no combiner is the
paper's equation 5. The subcarriers share their paths' wavefronts, at the carrier's wavelength, and each has gains of
its own. So these methods know nothing of delays or of beam squint.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.results import ChannelEstimate, Path, UnusableSamplesError, as_snapshot
from nearfix.model.arrays import LinearArray
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

FALSE_ALARM_RATE = 0.01
"""About this share of noise-only residuals yields a path."""
MAX_FOUND_PATHS = 8
_PEAKS_PER_CODEWORD = 4
"""Newton steps also reach the peaks of noise between codewords."""
_NOISE_FLOOR = 1e-14
"""Noise below this share of the largest sample's power is rounding error."""
_LARGEST = 1e150


def least_squares(y: ComplexArray, responses: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The gains (..., paths) of the responses (paths, samples) that fit y (..., samples) best, and the residual."""
    gains = np.linalg.lstsq(responses.T, y.T, rcond=None)[0].T.astype(np.complex128)
    return gains, y - gains @ responses


def energy(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)


def line_radio(name: str, array: LinearArray, subcarriers: ArrayLike | None, combiner: ArrayLike | None) -> Radio:
    """The radio, or InputError if the array is not a uniform line."""
    return Radio(Radio(array).as_published(name), subcarriers, combiner, squint=False)


def combined(radio: Radio, waves: ComplexArray) -> ComplexArray:
    """Waves of shape (..., antennas) at the combiner's outputs."""
    return waves if radio.combiner is None else waves @ radio.combiner.T


@dataclass(frozen=True, eq=False)
class Observation:
    """One snapshot divided by its largest sample, so that nothing depends on its scale."""

    array: LinearArray
    radio: Radio
    y: ComplexArray
    """Shape (subcarriers, outputs)."""
    scale: float
    paths: int | None
    given_noise: float | None
    live_outputs: int

    @classmethod
    def of(
        cls,
        array: LinearArray,
        radio: Radio,
        samples: ArrayLike,
        paths: int | None,
        noise_variance: float | None,
        weights: FloatArray | None = None,
    ) -> "Observation":
        """Check an estimator's arguments. Outputs whose `weights` are zero are dead, and read zero."""
        outputs = radio.sample_shape[0]
        is_live = np.ones(outputs, bool) if weights is None else weights > 0
        snapshot = as_snapshot(samples, radio.sample_shape).reshape(outputs, -1)
        parts = np.where(is_live[:, None], snapshot, 0).view(np.float64)
        scale = float(np.abs(parts).max()) or 1.0
        if not scale < _LARGEST:
            raise UnusableSamplesError(f"The samples hold NaN, infinity or a value above {_LARGEST:g}.")
        if paths is not None and not (isinstance(paths, Integral) and 0 <= paths <= outputs // 2):
            raise InputError(f"paths is {paths!r}, but it must be a whole number from 0 to {outputs // 2}.")
        if noise_variance is not None and not 0 < noise_variance < math.inf:
            raise InputError(f"noise_variance is {noise_variance!r}, but it must be positive and finite.")
        noise = None if noise_variance is None else float(noise_variance) / scale / scale
        return cls(array, radio, (parts / scale).view(np.complex128).T, scale, paths, noise, int(is_live.sum()))

    @property
    def most_paths(self) -> int:
        """The path count if it was given, or else the most that may be found. All-zero samples hold none."""
        if not self.y.any():
            return 0
        return min(MAX_FOUND_PATHS, max(self.live_outputs // 4, 1)) if self.paths is None else self.paths

    def atoms(self, wavefronts: FloatArray) -> ComplexArray:
        """W·b for each row (cos θ, 1/r), shape (atoms, outputs)."""
        return combined(self.radio, self.array.response(*wavefronts.T))

    def holds_path(self, residual: ComplexArray, cost: float, codewords: int) -> bool:
        """Whether to keep a path that takes the energy `cost` out of the residual.

        With a given path count, always. Otherwise when noise alone would seldom reach that cost on any codeword: over
        K subcarriers it is Gamma(K) in units of σ², and Beta(K, K·(outputs − 1)) as a share of the residual.
        """
        if self.paths is not None:
            return True
        from scipy.special import betainccinv, gammainccinv  # slow to import

        subcarriers = len(self.y)
        chance = FALSE_ALARM_RATE / (_PEAKS_PER_CODEWORD * codewords)
        if cost <= _NOISE_FLOOR * subcarriers * self.live_outputs:
            return False
        if self.given_noise is not None:
            return bool(cost > gammainccinv(subcarriers, chance) * self.given_noise)
        others = subcarriers * max(self.live_outputs - 1, 1)
        return bool(cost > betainccinv(subcarriers, others, chance) * energy(residual))

    def noise(self, residual: ComplexArray, paths: int) -> float:
        """σ² of `y`: as given, or else from the residual. A path takes one complex dimension, and one for each gain."""
        subcarriers = len(self.y)
        found = energy(residual) / max(subcarriers * self.live_outputs - (subcarriers + 1) * paths, 1)
        return min(max(found if self.given_noise is None else self.given_noise, _NOISE_FLOOR), 1 / _NOISE_FLOOR)

    def result(self, channel: ComplexArray, paths: Iterable[Path], noise: float) -> ChannelEstimate:
        """The estimate of a channel and paths in the units of the samples, with a `noise` in those of `y`."""
        variance = noise * self.scale * self.scale if self.y.any() or self.given_noise else 0.0
        return ChannelEstimate(channel, tuple(paths), variance)

    def estimate(self, wavefronts: FloatArray) -> ChannelEstimate:
        """The estimate with a path at each row (cos θ, 1/r), whose gain is that at the subcarrier nearest the carrier.

        The paths' variances are infinite: the baselines claim none.
        """
        gains, residual = least_squares(self.y, self.atoms(wavefronts))
        strongest_first = np.argsort(-np.linalg.norm(gains, axis=0), kind="stable")
        gains *= self.scale
        central = gains[np.abs(self.radio.offsets).argmin()].tolist()
        paths = [
            Path(float(wavefronts[i, 0]), float(wavefronts[i, 1]), central[i], np.diag([np.inf, np.inf]))
            for i in strongest_first
        ]
        channel = (gains @ self.array.response(*wavefronts.T)).T.reshape(self.radio.channel_shape)
        return self.result(channel, paths, self.noise(residual, len(paths)))
