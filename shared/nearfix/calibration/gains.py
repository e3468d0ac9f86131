"""The antennas' gains g and delays τ, once each epoch's paths are known.

With e the echoes and a the direct path's response, they minimise

    Σ_n w_n·Σ_{m,k} |y[n, m, k] − e[n, m, k] − α_n·g_m·exp(−j·2π·f_k·τ_m)·a[n, m, k]|²,

by alternating least squares between the gains and the epochs' factors α_n.
"""

import numpy as np

from nearfix.calibration.combined import normal_matrix
from nearfix.calibration.walk import Observations
from nearfix.estimation.places.band import Band
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

PATTERN_SHARE = 0.1
"""By this share, the mean of an imperfect array's patterns over the walk's directions can raise the direct path's
power. Taken for gains, it does not help the directions, and it is wrong for the echoes."""

_ROUNDS = 3
_SIGNIFICANT = 3.5  # standard deviations by which a gain must differ from zero
_DEAD_LIMITS = np.array([0.02, 0.3])  # of the gains' upper quartile: always dead below, and never dead above
_TOO_NOISY = 5.0  # times the median of the gains' standard deviations
_USUAL_LEVEL = 0.7  # of the coherent antennas' median amplitude


def _robust_weights(misfits: FloatArray, epoch_weights: FloatArray) -> FloatArray:
    """Each epoch's weight, from its mean squared misfit. No few epochs outweigh the rest."""
    return np.asarray(epoch_weights / (misfits + np.quantile(misfits, 0.25) + 1e-12))


def fit_antennas(
    radio: Radio, observed: Observations, ratios: ComplexArray, path_gains: ComplexArray
) -> tuple[ComplexArray, FloatArray | None]:
    """g and τ in ratios[n, m, k] ≈ α_n·g_m·exp(−j·2π·f_k·τ_m), from α ≈ `path_gains`. A dead antenna has g = 0."""
    present = observed.samples != 0
    delays = None
    ratios = ratios * present
    if len(radio.offsets) > 1:
        band = Band(radio.offsets)
        delays = band.peak(
            np.abs(band.profile(np.tensordot(observed.epoch_weights * path_gains.conj(), ratios, 1))) ** 2
        )
        ratios *= band.turns(delays).conj()
    values = ratios.sum(axis=2) / np.maximum(present.sum(axis=2), 1)
    counted = present.any(axis=2)
    weights = observed.epoch_weights
    for _ in range(_ROUNDS):
        power = np.maximum((weights * np.abs(path_gains) ** 2) @ counted, 1e-100)
        gains = (weights * path_gains.conj()) @ values / power
        misfits = np.abs(values - path_gains[:, None] * gains) ** 2 * counted
        # Epochs at one point share their echoes, so their errors add in full.
        sigmas = np.sqrt((weights * np.abs(path_gains)) ** 2 / observed.epoch_weights @ misfits) / power
        usual_sigma = np.median(sigmas[power > 1e-100])
        typical = np.quantile(np.abs(gains), 0.75)
        magnitudes = np.abs(gains)
        dead = magnitudes < np.clip(_SIGNIFICANT * sigmas, *(_DEAD_LIMITS * typical))
        # At a few points an antenna may merely be in a fade, which leaves its gain as uncertain as the others'.
        dead &= (magnitudes < _DEAD_LIMITS[0] * typical) | (typical - magnitudes > _SIGNIFICANT * usual_sigma)
        noisy = sigmas > np.maximum(_TOO_NOISY * usual_sigma, magnitudes / _SIGNIFICANT)
        gains[dead | noisy] = 0
        path_gains = values @ gains.conj() / np.maximum(counted @ np.abs(gains) ** 2, 1e-100)
        weights = _robust_weights(np.mean(misfits * (gains != 0), axis=1), observed.epoch_weights)
    return gains, None if delays is None else delays * (gains != 0)


def fit_combined(
    combiner: ComplexArray,
    observed: Observations,
    samples: ComplexArray,
    direct: ComplexArray,
    path_gains: ComplexArray,
) -> ComplexArray:
    """g in samples[n] ≈ α_n·W·diag(g)·direct[n], from α ≈ `path_gains`."""
    weights = observed.epoch_weights
    projections = np.sum(direct.conj() * (combiner.conj().T @ samples), axis=2)
    for _ in range(_ROUNDS):
        channels = (direct * (np.sqrt(weights) * path_gains)[:, None, None]).swapaxes(1, 2).reshape(-1, direct.shape[1])
        gains = np.linalg.solve(normal_matrix(combiner, channels), (weights * path_gains.conj()) @ projections)
        predicted = combiner @ (gains[:, None] * direct)
        path_gains = projections @ gains.conj() / np.sum(np.abs(predicted) ** 2, axis=(1, 2))
        weights = _robust_weights(
            np.mean(np.abs(samples - path_gains[:, None, None] * predicted) ** 2, axis=(1, 2)), observed.epoch_weights
        )
    return np.asarray(gains)


def count_incoherent(gains: ComplexArray, levels: FloatArray) -> int:
    """How many antennas are not weak, yet have under half the usual share of their amplitude in the direct path."""
    direct = np.abs(gains) / np.maximum(levels, 1e-100)
    usual = np.quantile(direct[levels > 0], 0.9)
    return int(np.sum((direct < usual / 2) & (levels > _USUAL_LEVEL * np.median(levels[direct >= usual / 2]))))
