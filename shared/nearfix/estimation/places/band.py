"""From a band to one sample an antenna: the mean over the subcarriers at a delay of that antenna's own."""

import math

import numpy as np
from scipy import fft

from nearfix.model.radio import grid_step
from nearfix.types import ComplexArray, FloatArray

_OVERSAMPLING = 8
_MAX_BINS = 1 << 15


class Band:
    """Subcarriers at `offsets` hertz from the carrier, at least two. Snapshots are (..., antennas, subcarriers)."""

    def __init__(self, offsets: FloatArray) -> None:
        self.offsets, self.width = offsets, float(np.ptp(offsets))
        step = max(grid_step(offsets) or self.width / (8 * len(offsets)), self.width / _MAX_BINS)
        self._bins = np.round((offsets - offsets.min()) / step).astype(np.int64)
        self._size = fft.next_fast_len(_OVERSAMPLING * (int(self._bins.max()) + 1))
        self.period = 1 / step
        self.tick = self.period / self._size
        """The step in seconds of a `profile`."""

    def profile(self, snapshot: ComplexArray) -> ComplexArray:
        """`at` for every tick of one period, but for a phase that depends on the tick. Ticks are the last axis."""
        padded = np.zeros((*snapshot.shape[:-1], self._size), dtype=np.complex128)
        padded[..., self._bins] = snapshot / len(self.offsets)
        return np.asarray(fft.ifft(padded, norm="forward", overwrite_x=True))

    def at(self, snapshot: ComplexArray, delays: FloatArray | float) -> ComplexArray:
        """The mean of y_k · exp(j·2π·f_k·τ) over the subcarriers, for one delay or one an antenna."""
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
        return np.asarray((delays + self.period / 2) % self.period - self.period / 2)

    def strongest(self, snapshot: ComplexArray) -> tuple[ComplexArray, float]:
        """One snapshot `at` the delay, common to its antennas, that holds the most power; and that delay."""
        delay = float(self.peak(np.sum(np.abs(self.profile(snapshot)) ** 2, axis=0)))
        return self.at(snapshot, delay), delay

    def focus(self, snapshot: ComplexArray, lags: FloatArray) -> ComplexArray:
        """`strongest`, to the nearest tick, after taking off each row of `lags`, shape (rows, antennas), in seconds."""
        profile, shifts = self.profile(snapshot), np.round(lags / self.tick).astype(np.int64)
        power, antennas = np.abs(profile) ** 2, np.arange(len(snapshot))
        reach = min(int(np.abs(shifts).max()) + _OVERSAMPLING, self._size // 2)
        common = power.sum(axis=0).argmax() + np.arange(-reach, reach + 1, 2)
        totals = [power[antennas, (shifts + tick) % self._size].sum(axis=1) for tick in common]
        ticks = shifts + common[np.argmax(totals, axis=0), None]
        return np.asarray(
            profile[antennas, ticks % self._size] * np.exp(2j * math.pi * self.offsets.min() * self.tick * ticks)
        )
