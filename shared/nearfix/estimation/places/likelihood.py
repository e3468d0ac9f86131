"""How likely a snapshot is at a place, against its being nothing but noise.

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

_MOST = 1 - 1e-12
_NOWHERE = 1.0
"""Nats by which fitting nowhere leads the ln(cells) that the best cell reaches on pure noise."""


def expected_share(energy: FloatArray, variance: FloatArray, correlation: FloatArray, antennas: int) -> FloatArray:
    """κ, from ‖μ‖², v (zero if unknown) and ρ."""
    return np.minimum(np.where(variance > 0, energy / (energy + antennas * variance + 1e-30), correlation**2), _MOST)


def log_likelihood(correlation: FloatArray, share: FloatArray, antennas: int) -> FloatArray:
    """L, from ρ and κ."""
    return np.asarray(antennas * (np.log1p(-share) - 2 * np.log1p(-np.minimum(np.sqrt(share) * correlation, _MOST))))


def curvature(correlation: FloatArray, share: FloatArray, antennas: int) -> FloatArray:
    """The factor c in L ≈ L₀ − c·‖P·δμ‖² / (2·‖μ‖²), where P takes off the part of a change δμ that lies along μ."""
    overlap = np.minimum(np.sqrt(share) * correlation, _MOST)
    return np.asarray(2 * antennas * overlap / (1 - overlap))


def weights(scores: FloatArray, cells: int, temperature: float) -> FloatArray:
    """The probability of each peak with these log likelihoods, against each other and against fitting nowhere."""
    tempered = np.append(scores, math.log(cells)) / temperature
    tempered[-1] += _NOWHERE
    return np.asarray(np.exp(tempered - logsumexp(tempered))[:-1])
