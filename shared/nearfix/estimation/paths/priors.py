"""Which of an estimate's paths is the direct one, by a prior from fusion. This goes beyond the paper.

A path with coordinates p and covariance C agrees with a prior (p₀, C₀) if

    d² = (p − p₀)ᵀ·(C + C₀)⁻¹·(p − p₀)

is below a gate, for the path itself or one of its grating lobes. The strongest of those near the least d² is taken.
"""

import math
from dataclasses import replace

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.paths.kernels.fit import ParameterSpace
from nearfix.estimation.results import Path, Prior
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

GATES = (10.8, 13.8, 16.3)
"""For 1, 2 and 3 coordinates, the d² that one true path in 1000 exceeds: the 99.9% points of χ²."""
SAME_DIRECTION = 4.0
"""Paths within this much of the least d² are told apart by their strength."""
_LOBE_SHIFT = 0.15
"""More than the near field moves a grating lobe's cosine from where a plane wave has it."""
_LOBE_SIGMAS = 10
"""A lobe is worked out only if it may lie within so many standard deviations of the prior, far beyond the gates."""


def match_prior(
    radio: Radio, space: ParameterSpace, paths: tuple[Path, ...], prior: Prior
) -> tuple[list[Path], FloatArray, FloatArray] | None:
    """The paths with the direct one first, and the prior's mean and inverse covariance in the free coordinates.

    None if no path, nor any grating lobe of one, agrees with the prior.
    """
    has_up = getattr(prior, "up_cosine", None) is not None and UP_COSINE in radio.observes
    fitted = [c for c in space.free[: space.free_count].tolist() if c != DELAY and (c != UP_COSINE or has_up)]
    if not fitted:  # a single antenna measures only the delay, of which a prior says nothing
        return None
    block = np.ix_(fitted, fitted)
    target = np.array([prior.cosine, prior.inverse_range, prior.up_cosine if has_up else 0.0])
    covariance = np.asarray(prior.wavefront_covariance, dtype=np.float64)[block]
    if not (np.isfinite(covariance).all() and np.all(np.diag(covariance) > 0) and np.linalg.det(covariance) > 0):
        raise InputError("The prior's covariance is not positive definite.")
    if not paths:
        return None
    aliases = [_nearest_alias(radio, space, path, target, covariance[0, 0]) for path in paths]
    differences = (np.array([path.coordinates[:DELAY] for path in aliases]) - target)[:, fitted]
    covariances = np.array([path.wavefront_covariance[block] for path in aliases]) + covariance
    distances = np.einsum("pi,pi->p", differences, np.linalg.solve(covariances, differences[..., None])[..., 0])
    agreeing = np.flatnonzero(distances < min(GATES[len(fitted) - 1], distances.min() + SAME_DIRECTION))
    if not len(agreeing):
        return None
    direct = int(agreeing[0])
    return [aliases[direct], *paths[:direct], *paths[direct + 1 :]], target[fitted], np.linalg.inv(covariance)


def _nearest_alias(radio: Radio, space: ParameterSpace, path: Path, target: FloatArray, variance: float) -> Path:
    """The grating lobe of the path that is nearest to a direction, whose cosine has this variance.

    A path with no lobe anywhere near is returned as it is.
    """
    source = np.array(path.coordinates)
    gain = path.gain
    orders = {c: round((target[c] - source[c]) / radio.periods[c]) for c in (COSINE, UP_COSINE)}
    if not any(orders.values()):
        return path
    reach = _LOBE_SHIFT + _LOBE_SIGMAS * math.sqrt(variance + path.wavefront_covariance[COSINE, COSINE])
    if abs(math.remainder(target[COSINE] - source[COSINE], radio.periods[COSINE])) > reach:
        return path
    alias = source.copy()
    for c, order in orders.items():
        if order:
            alias[c] += order * radio.periods[c]
            gain *= space.alias_gains[c] ** -order
    # The lobe has the same phases at the antennas. Two Gauss-Newton steps find the coordinates that give them, and
    # their Jacobian carries the covariance over.
    array = radio.array
    moved = [c for c in space.free[: space.free_count].tolist() if c != DELAY]
    wanted, slopes = array.path_differences(*source[:DELAY])
    wanted = wanted - array.elements[:, ::2] @ (alias - source)[[COSINE, UP_COSINE]]
    alias[INVERSE_RANGE] = 0.0 if radio.plane_wave else target[INVERSE_RANGE]
    for _ in range(2):
        alias[[COSINE, UP_COSINE]] = np.clip(alias[[COSINE, UP_COSINE]], -1, 1)
        excess, alias_slopes = array.path_differences(*alias[:DELAY])
        inverse = np.linalg.pinv(np.column_stack([*alias_slopes[moved], np.ones(array.antennas)]), 1e-12)
        *step, common_length = inverse @ (wanted - excess)
        alias[moved] += step
    jacobian = np.eye(len(path.wavefront_covariance))
    jacobian[np.ix_(moved, moved)] = inverse[:-1] @ slopes[moved].T
    u, v = np.clip(alias[[COSINE, UP_COSINE]], -1, 1).tolist()
    return replace(
        path,
        cosine=u,
        inverse_range=max(float(alias[INVERSE_RANGE]), 0.0),
        up_cosine=None if path.up_cosine is None else v,
        gain=gain * complex(math.cos(array.wavenumber * common_length), -math.sin(array.wavenumber * common_length)),
        wavefront_covariance=jacobian @ path.wavefront_covariance @ jacobian.T,
    )
