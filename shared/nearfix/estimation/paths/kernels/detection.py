"""Telling a path from noise. This goes beyond the paper, whose Algorithm 2 is given the number of paths.

The best path that is fitted to white noise of variance σ² lowers the residual's energy E by more than T·σ² only at the
false-alarm rate, where T is `ParameterSpace.detection_threshold`. So a path is accepted if it lowers E by

    T·σ²                           where σ² is given, and otherwise by
    E·(1 − exp(−T / (ν − 1))),     where the residual has ν complex degrees of freedom.

The second is the same test with σ² taken from the residual itself, which keeps the false-alarm rate constant.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import GAIN_UNKNOWNS, ParameterSpace
from nearfix.numerics.jit import inner

LOW_POWER = 0.25
"""The whiteness test counts the beams whose power is below this share of the mean."""
LOW_POWER_SHARE = round(1 - math.exp(-LOW_POWER), 4)
"""The share of such beams in white noise, where a beam's power is exponentially distributed."""
WHITENESS_SIGMAS = 2.3
"""Standard deviations by which that share may be exceeded. White noise fails the one-sided test once in a hundred."""


class Noise(NamedTuple):
    """What is known of one snapshot's noise before the fit."""

    given_variance: float
    """σ² per sample, or zero if it is to be estimated."""
    live_samples: int
    """The complex samples that count: those of dead antennas do not."""


@inner
def _degrees_of_freedom(space: ParameterSpace, noise: Noise, count: int) -> float:
    """ν: the live samples, less half of the real unknowns of `count` paths."""
    return noise.live_samples - count * (GAIN_UNKNOWNS + space.free_count) / 2


@inner
def estimate_noise_variance(
    space: ParameterSpace, noise: Noise, energy: float, count: int, snapshot_energy: float
) -> float:
    """σ² as given, or else E/ν after `count` paths. It is never below the rounding error of the snapshot."""
    variance = noise.given_variance
    if variance <= 0:
        variance = energy / max(_degrees_of_freedom(space, noise, count), 1.0)
    return max(variance, space.rounding_floor * snapshot_energy / noise.live_samples)


@inner
def significant_energy(space: ParameterSpace, noise: Noise, energy: float, count: int) -> float:
    """By how much one more path must lower E, which is `energy` after `count` paths."""
    if noise.given_variance > 0:
        return space.detection_threshold * noise.given_variance
    freedom = max(_degrees_of_freedom(space, noise, count) - 1, 1.0)
    return float(-energy * np.expm1(-space.detection_threshold / freedom))


@inner
def passes_whiteness_test(low_beams: int, beams: int, independent_beams: int) -> bool:
    """Whether white noise could leave `low_beams` of the `beams` below LOW_POWER.

    Paths gather the residual's energy in a few directions, which leaves too many of the others low.
    """
    deviation = np.sqrt(LOW_POWER_SHARE * (1 - LOW_POWER_SHARE) / independent_beams)
    return bool(low_beams / beams < LOW_POWER_SHARE + WHITENESS_SIGMAS * deviation)
