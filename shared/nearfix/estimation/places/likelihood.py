"""How likely a snapshot is at a place, against its being nothing but noise. This goes beyond the paper.

Let y = α·(μ + e) at M antennas, with a free complex α, the expected channel μ, and white errors e. Their variance is
about v: it follows an inverse gamma law of M degrees of freedom. With the correlation ρ = |μᴴy| / (‖μ‖·‖y‖), and the
share κ = ‖μ‖² / (‖μ‖² + M·v) that μ is expected to explain, the log likelihood ratio is

    L = M·[ ln(1 − κ) − 2·ln(1 − √κ·ρ) ].

Where v is unknown, κ takes its likeliest value ρ², which leaves L = −M·ln(1 − ρ²).
"""

import math

import numpy as np
from scipy.special import logsumexp

from nearfix.types import FloatArray

_BELOW_ONE = 1 - 1e-12
"""Keeps the logarithms finite for a snapshot without noise."""
_NO_PLACE_MARGIN = 1.0
"""On pure noise the best cell reaches about L = ln(cells). The hypothesis of no place gets this many nats more."""


def expected_share(energy: FloatArray, variance: FloatArray, correlation: FloatArray, antennas: int) -> FloatArray:
    """κ, from ‖μ‖², v (zero if unknown) and ρ."""
    return np.minimum(
        np.where(variance > 0, energy / (energy + antennas * variance + 1e-30), correlation**2), _BELOW_ONE
    )


def log_likelihood(correlation: FloatArray, share: FloatArray, antennas: int) -> FloatArray:
    """L, from ρ and κ."""
    return np.asarray(
        antennas * (np.log1p(-share) - 2 * np.log1p(-np.minimum(np.sqrt(share) * correlation, _BELOW_ONE)))
    )


def curvature(correlation: FloatArray, share: FloatArray, antennas: int) -> FloatArray:
    """The factor c in L ≈ L₀ − c·‖P·δμ‖² / (2·‖μ‖²), where P takes off the part of a change δμ that lies along μ."""
    overlap = np.minimum(np.sqrt(share) * correlation, _BELOW_ONE)
    return np.asarray(2 * antennas * overlap / (1 - overlap))


def weights(scores: FloatArray, cells: int, temperature: float) -> FloatArray:
    """The probability of each peak with these log likelihoods, against each other and against there being no place."""
    tempered = np.append(scores, math.log(cells)) / temperature
    tempered[-1] += _NO_PLACE_MARGIN
    return np.asarray(np.exp(tempered - logsumexp(tempered))[:-1])
