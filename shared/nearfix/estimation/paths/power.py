"""Pictures of a snapshot: its power by direction and range, and by delay."""

import numpy as np
from numpy.typing import ArrayLike

from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

_ENTRIES = 2**16
"""Responses times antennas that are held at a time."""
_MODES = 16
"""A wide band is first reduced to this many of its singular vectors, which hold the paths that a picture shows."""
_MIN_ENERGY_SHARE = 1e-3
"""A response that the combiner nearly cancels is taken to keep this share of a typical one's energy."""


def beam_powers(
    radio: Radio, samples: ComplexArray, cosine: ArrayLike, inverse_range: ArrayLike, up_cosine: ArrayLike = 0.0
) -> FloatArray:
    """|aᴴy|² / ‖a‖⁴, on average over the band and the looks, for coordinates that broadcast.

    A lone path peaks at its squared gain. The response a is that at the carrier, so squint blurs the picture.
    """
    columns = samples.reshape(len(samples), -1)
    if columns.shape[1] > _MODES:
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        columns = left[:, :_MODES] * sizes[:_MODES]
    grid = np.array(np.broadcast_arrays(cosine, inverse_range, up_cosine), dtype=np.float64)
    powers = []
    for part in np.array_split(grid.reshape(3, -1), 1 + grid[0].size * radio.array.antennas // _ENTRIES, axis=1):
        phases = (radio.array.wavenumber * radio.array.excess(*part)).astype(np.float32)
        matched = np.cos(phases) + 1j * np.sin(phases)
        energies = np.array(radio.array.antennas)
        if radio.combiner is not None:
            matched = matched @ radio.combiner.conj().T
            least_energy = _MIN_ENERGY_SHARE * np.sum(np.abs(radio.combiner) ** 2)
            energies = np.maximum(np.sum(np.abs(matched) ** 2, axis=1), least_energy)
        powers.append(np.sum(np.abs(matched @ columns) ** 2, axis=1) / energies**2)
    return np.asarray(np.concatenate(powers).reshape(grid.shape[1:]) / samples[0].size)


def delay_profile(radio: Radio, samples: ComplexArray, delays: ArrayLike) -> FloatArray:
    """The rows' mean of |Σ y_k·exp(j·2π·f_k·τ) / K|² at each delay τ in seconds, shape (delays,)."""
    rows = samples.reshape(len(samples), len(radio.offsets), -1).mT.reshape(-1, len(radio.offsets))  # of every look
    flat = np.ravel(delays)
    parts = np.array_split(flat, 1 + flat.size * rows.shape[1] // _ENTRIES)
    sums = (rows @ np.exp(2j * np.pi * np.outer(radio.offsets, part)) for part in parts)
    return np.asarray(np.concatenate([np.mean(np.abs(part) ** 2, axis=0) for part in sums]) / rows.shape[1] ** 2)
