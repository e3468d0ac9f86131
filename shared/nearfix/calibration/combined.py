"""Gains behind a hybrid combiner W, where epoch n gives y_n = α_n·W·diag(a_n)·g and no antenna is seen alone.

With each y_n scaled to unit length, the gains maximise

    Σ_n w_n·|y_nᴴ·W·diag(a_n)·g|² / Σ_n w_n·‖W·diag(a_n)·g‖²,

which is a generalised eigenproblem.
"""

import numpy as np
from scipy import linalg

from nearfix.calibration.delays import to_narrowband
from nearfix.calibration.walk import Observations
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

_RIDGE = 1e-6  # relative to the mean of the diagonal


def normal_matrix(combiner: ComplexArray, channels: ComplexArray) -> ComplexArray:
    """Σ diag(h)ᴴ·Wᴴ·W·diag(h) over the rows h of `channels`, with a ridge for antennas that W leaves out."""
    normal = (combiner.conj().T @ combiner) * (channels.conj().T @ channels)
    return np.asarray(normal + _RIDGE * normal.diagonal().real.mean() * np.eye(len(normal)))


def gains_behind_combiner(
    radio: Radio, observed: Observations, direct: ComplexArray
) -> tuple[ComplexArray, FloatArray]:
    """The gains under which the `direct` paths (epochs, antennas) best match the samples, and each epoch's match."""
    assert radio.combiner is not None
    samples = to_narrowband(radio.offsets, observed.samples, observed.epoch_weights, own_delays=False)[0]
    samples = samples / np.linalg.norm(samples, axis=1, keepdims=True)
    weighted = direct * np.sqrt(observed.epoch_weights)[:, None]
    projections = (samples.conj() @ radio.combiner) * weighted
    last = radio.array.antennas - 1
    _, vectors = linalg.eigh(
        projections.conj().T @ projections, normal_matrix(radio.combiner, weighted), subset_by_index=[last, last]
    )
    gains = vectors[:, 0] / np.sqrt(np.mean(np.abs(vectors) ** 2))
    predicted = (direct * gains) @ radio.combiner.T
    matches = np.abs(np.sum(samples.conj() * predicted, axis=1)) ** 2 / np.sum(np.abs(predicted) ** 2, axis=1)
    return gains, matches
