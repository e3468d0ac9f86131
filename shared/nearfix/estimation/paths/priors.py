"""Which of an estimate's paths a prior speaks of."""

import math
from dataclasses import replace

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.paths.kernels.fit import Space
from nearfix.estimation.results import Path, Prior
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

GATES = (10.8, 13.8, 16.3)
"""For 1, 2 and 3 coordinates, the squared Mahalanobis distance from its prior that one true path in 1000 passes."""
SAME_DIRECTION = 4.0
"""Paths that are within this much of the least such distance are told apart by their strength."""
_LOBE_SHIFT = 0.15
"""More than the near field moves a grating lobe's cosine from where a plane wave has it."""


def match_prior(
    radio: Radio, space: Space, paths: tuple[Path, ...], prior: Prior
) -> tuple[list[Path], FloatArray] | None:
    """The paths with the direct one first, and the prior as `Space.prior` holds it, with its inverse covariance.

    None if no path, nor any grating lobe of one, agrees with the prior.
    """
    has_up = getattr(prior, "up_cosine", None) is not None and UP_COSINE in radio.observes
    fitted = [c for c in space.free.tolist() if c != DELAY and (c != UP_COSINE or has_up)]
    block = np.ix_(fitted, fitted)
    target = np.array([prior.cosine, prior.inverse_range, prior.up_cosine if has_up else 0.0])
    covariance = np.asarray(prior.wavefront_covariance, dtype=np.float64)[block]
    if not (np.isfinite(covariance).all() and np.all(np.diag(covariance) > 0) and np.linalg.det(covariance) > 0):
        raise InputError("The prior's covariance is not positive definite.")
    if not paths:
        return None
    aliases = [_nearest_alias(radio, space, path, target, covariance[0, 0]) for path in paths]
    misses = (np.array([path.coordinates[:DELAY] for path in aliases]) - target)[:, fitted]
    spreads = np.array([path.wavefront_covariance[block] for path in aliases]) + covariance
    distances = np.einsum("pi,pi->p", misses, np.linalg.solve(spreads, misses[..., None])[..., 0])
    agreeing = np.flatnonzero(distances < min(GATES[len(fitted) - 1], distances.min() + SAME_DIRECTION))
    if not len(agreeing):
        return None
    direct = int(agreeing[0])
    terms = np.ascontiguousarray(np.column_stack([target[fitted], np.linalg.inv(covariance)]))
    return [aliases[direct], *paths[:direct], *paths[direct + 1 :]], terms


def _nearest_alias(radio: Radio, space: Space, path: Path, target: FloatArray, variance: float) -> Path:
    """The grating lobe of the path that is nearest to a direction, whose cosine has this variance.

    A path with no lobe anywhere near is returned as it is.
    """
    source, gain = np.array(path.coordinates), path.gain
    orders = {c: round((target[c] - source[c]) / radio.periods[c]) for c in (COSINE, UP_COSINE)}
    if not any(orders.values()):
        return path
    reach = _LOBE_SHIFT + 10 * math.sqrt(variance + path.wavefront_covariance[COSINE, COSINE])
    if abs(math.remainder(target[COSINE] - source[COSINE], radio.periods[COSINE])) > reach:
        return path
    alias = source.copy()
    for c, order in orders.items():
        if order:
            alias[c], gain = alias[c] + order * radio.periods[c], gain * space.alias_gains[c] ** -order
    # The lobe has the same phases at the antennas. Two Gauss-Newton steps find the coordinates that give them, and
    # their Jacobian carries the covariance over.
    array, moved = radio.array, [c for c in space.free.tolist() if c != DELAY]
    wanted, slopes = array.path_differences(*source[:DELAY])
    wanted = wanted - array.elements[:, ::2] @ (alias - source)[[COSINE, UP_COSINE]]
    alias[INVERSE_RANGE] = target[INVERSE_RANGE] * (not radio.plane_wave)
    for _ in range(2):
        alias[[COSINE, UP_COSINE]] = np.clip(alias[[COSINE, UP_COSINE]], -1, 1)
        excess, alias_slopes = array.path_differences(*alias[:DELAY])
        inverse = np.linalg.pinv(np.column_stack([*alias_slopes[moved], np.ones(array.antennas)]), 1e-12)
        *step, common = inverse @ (wanted - excess)
        alias[moved] += step
    carry = np.eye(len(path.wavefront_covariance))
    carry[np.ix_(moved, moved)] = inverse[:-1] @ slopes[moved].T
    u, v = np.clip(alias[[COSINE, UP_COSINE]], -1, 1).tolist()
    return replace(
        path,
        cosine=u,
        inverse_range=max(float(alias[INVERSE_RANGE]), 0.0),
        up_cosine=None if path.up_cosine is None else v,
        gain=gain * complex(math.cos(array.wavenumber * common), -math.sin(array.wavenumber * common)),
        wavefront_covariance=carry @ path.wavefront_covariance @ carry.T,
    )
