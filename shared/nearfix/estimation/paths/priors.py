"""Which of an estimate's paths is the direct one, by a prior from fusion. This goes beyond the paper.

A path with coordinates p and covariance C agrees with a prior (p₀, C₀) if

    d² = (p − p₀)ᵀ·(C + C₀)⁻¹·(p − p₀)

is below a gate, for the path itself or one of its grating lobes. The strongest of those near the least d² is taken.
"""

import math
from dataclasses import replace

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.measurement import observed_mask
from nearfix.estimation.paths.kernels.fit import PARAMETER_SPACE, ParameterSpace
from nearfix.estimation.paths.kernels.matching import NONE_AGREES, NOT_POSITIVE_DEFINITE, first_agreeing
from nearfix.estimation.results import Path, Prior
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray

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
    up_cosine = getattr(prior, "up_cosine", None) if UP_COSINE in radio.observes else None
    size = 2 + (up_cosine is not None)
    fitted = [c for c in radio.measures if c < size]
    if not fitted:  # a single antenna measures only the delay, of which a prior says nothing
        return None
    target = prior.cosine, prior.inverse_range, up_cosine or 0.0, 0.0
    covariance = np.asarray(prior.wavefront_covariance)[:size, :size]
    if covariance.shape != (size, size):
        raise InputError(f"The prior's covariance has shape {covariance.shape}, but it must be {size} x {size}.")
    aliases = [_nearest_alias(radio, space, path, target, covariance) for path in paths]
    means = np.array([*[path.coordinates for path in aliases], target], np.float64)
    covariances = np.array([*[path.wavefront_covariance[:size, :size] for path in aliases], covariance], np.float64)
    moments = np.empty((len(fitted) + 1, len(fitted)))
    direct = first_agreeing(means, covariances, observed_mask(fitted), moments)
    if direct == NOT_POSITIVE_DEFINITE:
        raise InputError("The prior's covariance is not positive definite.")
    if direct == NONE_AGREES:
        return None
    return [aliases[direct], *paths[:direct], *paths[direct + 1 :]], moments[-1], moments[:-1]


def with_prior(
    spaces: RecordArray[ParameterSpace], mean: FloatArray, precision: FloatArray
) -> RecordArray[ParameterSpace]:
    """A copy of a vector of one parameter space, with this prior. Copying its bytes is quicker than NumPy's own way."""
    copied = np.frombuffer(bytearray(np.asarray(spaces).tobytes()), PARAMETER_SPACE)
    copied["prior_size"][0] = size = len(mean)
    copied["prior_mean"][0, :size] = mean
    copied["prior_weight"][0, :size, :size] = precision
    return copied


def _nearest_alias(
    radio: Radio, space: ParameterSpace, path: Path, target: tuple[float, ...], covariance: FloatArray
) -> Path:
    """The grating lobe of the path that is nearest to a prior's `target` coordinates, which have this covariance.

    A path with no lobe anywhere near is returned as it is.
    """
    coordinates, periods = path.coordinates, radio.periods.tolist()
    orders = {c: round((target[c] - coordinates[c]) / periods[c]) for c in (COSINE, UP_COSINE)}
    if not any(orders.values()):
        return path
    variance = max(covariance[COSINE, COSINE] + path.wavefront_covariance[COSINE, COSINE], 0.0)
    reach = _LOBE_SHIFT + _LOBE_SIGMAS * math.sqrt(variance)
    if abs(math.remainder(target[COSINE] - path.cosine, periods[COSINE])) > reach:
        return path
    source, gain = np.array(coordinates), path.gain
    alias = source.copy()
    for c, order in orders.items():
        if order:
            alias[c] += order * periods[c]
            gain *= space.alias_gains[c] ** -order
    # The lobe has the same phases at the antennas. Two Gauss-Newton steps find the coordinates that give them, and
    # their Jacobian carries the covariance over.
    array = radio.array
    moved = [c for c in radio.measures if c != DELAY]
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
