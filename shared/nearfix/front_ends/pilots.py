"""A known pilot p: its file, and where and on what frequency it lies in a frame y.

Its start t₀ and its frequency offset ν, in cycles a sample, are those that maximise

    Σ_antennas |Σ_t y(t₀ + t)·p*(t)·exp(−j·2π·ν·t)|²
"""

import math
from pathlib import Path

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.errors import InputError
from nearfix.front_ends.frames import decode_samples
from nearfix.recordings.formats.raw import is_raw
from nearfix.types import ComplexArray

LONGEST_PILOT = 2**20
MOST_CYCLES = 32
"""Of frequency offset over the length of a pilot. Each cycle costs four more correlations of the frame."""

_FEWEST_BINS = 16
"""A pilot whose spectrum is narrower than so many of its own bins correlates with anything."""
_FALSE_ALARMS = 1e-5
"""The probability that noise, or another signal, passes for the pilot in one frame."""
_FIRST_HALF = 1 / 16
"""Of the correlation's power, the least that the pilot's first half must give alone. A whole pilot's gives 1/4."""
_FINE_STEPS = 17
"""Offsets that are tried around the coarse one, 1/32 cycle over the pilot apart."""


def read_pilot(path: Path) -> ComplexArray:
    with blaming(path):
        if path.stat().st_size > 32 * LONGEST_PILOT or not (is_raw(path) or path.suffix.lower() == ".npy"):
            raise InputError(f"a pilot is a .npy or .cf32 file of at most {LONGEST_PILOT} samples.")
        values = decode_samples(path.read_bytes(), path.suffix[1:]) if is_raw(path) else np.load(path)
        pilot = np.squeeze(np.asarray(values, np.complex128))
        if pilot.ndim != 1 or not np.isfinite(pilot).all() or not pilot.any():
            raise InputError("a pilot is one row of finite samples in time, which are not all zero.")
        if _occupied_bins(pilot) < _FEWEST_BINS:
            raise InputError(
                f"the pilot's duration times its bandwidth is {_occupied_bins(pilot):.3g}, but it takes {_FEWEST_BINS} "
                "to recognise one. For a tone, leave `pilot` out."
            )
    return pilot


def _occupied_bins(pilot: ComplexArray) -> float:
    powers = np.abs(np.fft.fft(pilot)) ** 2
    return float(powers.sum() ** 2 / np.sum(powers**2))


def find_pilot(samples: ComplexArray, pilot: ComplexArray, most_offset: float) -> tuple[int, float] | None:
    """t₀ and ν, if the pilot is there with |ν| up to about `most_offset`.

    A signal that is independent of it, in N of its bins, has more than a share ρ² of its energy along the pilot with a
    probability of (1 − ρ²)^(N − 1).
    """
    size, starts = 1 << (samples.shape[1] - 1).bit_length(), samples.shape[1] - len(pilot) + 1
    turns, spectra = np.arange(len(pilot)) / len(pilot), np.fft.fft(samples, size)
    half_cycles = math.ceil(2 * most_offset * len(pilot) - 0.5)
    peaks = []
    for cycles in np.arange(-half_cycles, half_cycles + 1) / 2:
        shifted = np.fft.fft(pilot * np.exp(2j * np.pi * cycles * turns), size)
        powers = np.sum(np.abs(np.fft.ifft(spectra * shifted.conj())[:, :starts]) ** 2, axis=0)
        peaks.append((powers.max(), int(powers.argmax()), cycles))
    _, start, coarse = max(peaks)
    window = samples[:, start : start + len(pilot)]
    products = window * pilot.conj()
    cycles = max(
        coarse + np.linspace(-0.25, 0.25, _FINE_STEPS) if most_offset else [0.0],
        key=lambda fine: float(np.linalg.norm(products @ np.exp(-2j * np.pi * fine * turns))),
    )
    products *= np.exp(-2j * np.pi * cycles * turns)
    power, first_half = (np.sum(np.abs(part.sum(axis=1)) ** 2) for part in (products, products[:, : len(pilot) // 2]))
    least_share = 1 - (_FALSE_ALARMS / starts / len(peaks)) ** (1 / (_occupied_bins(pilot) - 1))
    if not power > least_share * np.vdot(window, window).real * np.vdot(pilot, pilot).real:
        return None
    # The prefix of a pilot that starts in the next frame matches too, but only in the pilot's second half.
    return (start, cycles / len(pilot)) if first_half > _FIRST_HALF * power else None
