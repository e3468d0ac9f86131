"""From a band to one sample for each antenna m: its matched filter at a delay τ_m, over the K subcarriers f_k,

    z_m(τ_m) = (1/K) · Σ y_mk · exp(j·2π·f_k·τ_m).

The delay that all antennas share is unknown, and is taken where Σ |z_m|² is largest. This goes beyond the paper, which
has one subcarrier.
"""

import math

import numpy as np
from scipy import fft

from nearfix.model.radio import grid_step
from nearfix.types import ComplexArray, FloatArray

_OVERSAMPLING = 8
"""Ticks of a profile within the band's resolution. Half a tick from its peak, a path keeps 99% of its power."""
_OFF_GRID_OVERSAMPLING = 8
"""Subcarriers that lie on no grid are rounded to one that is so many times finer than their mean spacing."""
_MAX_BINS = 1 << 15
"""The finest grid of subcarriers, which bounds the size of the FFT."""


class Band:
    """Subcarriers at `offsets` hertz from the carrier, at least two. Snapshots are (..., antennas, subcarriers)."""

    def __init__(self, offsets: FloatArray) -> None:
        self.offsets = offsets
        self.width = float(np.ptp(offsets))
        step = max(grid_step(offsets) or self.width / (_OFF_GRID_OVERSAMPLING * len(offsets)), self.width / _MAX_BINS)
        self._bins = np.round((offsets - offsets.min()) / step).astype(np.int64)
        self._size = fft.next_fast_len(_OVERSAMPLING * (int(self._bins.max()) + 1))
        self.period = 1 / step
        """Seconds between delays that the band cannot tell apart."""
        self.tick = self.period / self._size
        """The step in seconds of a `profile`."""

    def profile(self, snapshot: ComplexArray) -> ComplexArray:
        """z at every tick of one period, up to a phase that depends on the tick. Ticks are the last axis."""
        padded = np.zeros((*snapshot.shape[:-1], self._size), dtype=np.complex128)
        padded[..., self._bins] = snapshot / len(self.offsets)
        return np.asarray(fft.ifft(padded, norm="forward", overwrite_x=True))

    def summed_power(self, rows: ComplexArray) -> FloatArray:
        """Σ |z|² over the first axis of `rows`, at every tick.

        That is the transform of the rows' summed autocorrelation, which a much shorter FFT of each row gives exactly.
        """
        last = int(self._bins.max())
        padded = np.zeros((*rows.shape[:-1], fft.next_fast_len(2 * last + 1)), dtype=np.complex128)
        padded[..., self._bins] = rows / len(self.offsets)
        spectra = fft.fft(padded, overwrite_x=True)
        correlation = fft.ifft(np.sum(spectra.real**2 + spectra.imag**2, axis=0))[..., : last + 1]
        return np.asarray(fft.irfft(correlation, self._size, norm="forward"))

    def at(self, snapshot: ComplexArray, delays: FloatArray | float) -> ComplexArray:
        """z at one delay, or at one for each antenna, in seconds."""
        return np.asarray(np.mean(snapshot * self.turns(delays).conj(), axis=-1))

    def turns(self, delays: FloatArray | float) -> ComplexArray:
        """exp(−j·2π·f_k·τ), shape (*delays.shape, subcarriers)."""
        return np.asarray(np.exp(-2j * math.pi * np.multiply.outer(delays, self.offsets)))

    def peak(self, power: FloatArray) -> FloatArray:
        """The delay of the highest tick of each profile of power, refined by a parabola, within ± half a period."""
        top = power.argmax(axis=-1)[..., None]
        left, middle, right = (np.take_along_axis(power, (top + shift) % self._size, -1) for shift in (-1, 0, 1))
        vertex = top + (right - left) / np.maximum(4 * middle - 2 * left - 2 * right, 1e-300)
        return self.wrapped(vertex[..., 0] * self.tick)

    def wrapped(self, delays: FloatArray) -> FloatArray:
        """The aliases of the delays within ± half a period."""
        return np.asarray((delays + self.period / 2) % self.period - self.period / 2)

    def strongest(self, snapshot: ComplexArray) -> tuple[ComplexArray, float]:
        """z of one snapshot at the delay, common to its antennas, that holds the most power; and that delay."""
        delay = float(self.peak(self.summed_power(snapshot)))
        return self.at(snapshot, delay), delay

    def focus(self, snapshot: ComplexArray, lags: FloatArray) -> ComplexArray:
        """z at τ_m = lag_m + the best common delay, to the nearest tick, for each row of `lags`.

        `lags` are in seconds, and they and the result have shape (rows, antennas).
        """
        profile = self.profile(snapshot)
        power = np.abs(profile) ** 2
        shifts = np.round(lags / self.tick).astype(np.int64)
        antennas = np.arange(len(snapshot))
        reach = min(int(np.abs(shifts).max()) + _OVERSAMPLING, self._size // 2)
        common = power.sum(axis=0).argmax() + np.arange(-reach, reach + 1, 2)
        totals = [power[antennas, (shifts + tick) % self._size].sum(axis=1) for tick in common]
        ticks = shifts + common[np.argmax(totals, axis=0), None]
        return np.asarray(
            profile[antennas, ticks % self._size] * np.exp(2j * math.pi * self.offsets.min() * self.tick * ticks)
        )
