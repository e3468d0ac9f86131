"""One user's channel from tones that several share, on a band that is no denser than the room needs.

Dividing the tones by a user's sequence leaves q(n) = H(f₀ + n·Δ) + Σ H'(f₀ + n·Δ)·exp(j·(α' − α)·n) + noise, where the
sum is over the users with other cyclic shifts α'. In the inverse DFT h(τ) they lie at other delays, so a window w
around the user's strongest delay τ₀ removes them:

    Ĥ(f) = Σ_τ w(τ − τ₀)·h(τ)·exp(−j·2π·(f − f₀)·τ)

The window is a root raised cosine of width T, and Ĥ is taken at steps of 1/T. Its noise is then white, as the
estimators assume, and every delay is kept modulo T.
"""

import math
from enum import Enum

import numpy as np

from nearfix.front_ends.srs.sequence import CYCLIC_SHIFTS, PRB_SUBCARRIERS, Resource
from nearfix.types import ComplexArray, FloatArray

ROLL_OFF = 0.5
"""The window is flat within ±T/4, and zero beyond ±3T/4."""
EDGE_STEPS = 2.5
"""Steps of 1/T between the band's edge and the first Ĥ. The window spreads the edge's error over as many."""

_DETECTION = 20.0
"""A tap of noise, or of another sequence, exceeds so many times their mean power with a probability of e⁻²⁰."""
_FOREIGN = 1 / 30
"""An arrival that is too early to be the user's passes if it has less than this share of the peak's power."""
_FAR_ECHO = 1 / 100
"""A peak with less than this share of the power at the previous cyclic shift may be that user's echo."""
_EMPTY = 1 / 8
"""The outermost PRB is unused if it has less than this share of the power of the PRBs next to it."""
_MAIN_LOBE = 3
"""Taps either side of a path in which the Hann taper still shows it."""


class Fault(Enum):
    """Why a user has no snapshot. `{}` is its name."""

    SILENT = "no SRS of user {} stands out. Unless it was silent, check its entry, timing_tolerance_s and phase_sign."
    MASKED = "another transmitter is too close in delay to user {}. Check the cyclic shifts, and list every user."
    MISPLACED = "a PRB at the edge of the band of user {} is empty. Check its first_prb and prbs."


class Separator:
    """For one user at one station.

    `frequencies` are the user's tones, and `band` the wanted ones, in hertz from the carrier. The user's strongest
    path lies within `tolerance` seconds of zero delay, and none of its paths more than `lead` seconds before it.
    """

    def __init__(
        self, user: Resource, roots: list[int], frequencies: FloatArray, band: FloatArray, tolerance: float, lead: float
    ) -> None:
        self.user, self.sequences = user, np.array([user.sequence(root) for root in roots])
        count = user.length
        tap = 1 / (count * (frequencies[1] - frequencies[0]))
        width = 1 / (band[1] - band[0]) / tap
        reach = min(math.ceil((1 + ROLL_OFF) / 2 * width) - 1, (count - 1) // 2)
        self._around = np.arange(-reach, reach + 1)
        falling = np.clip((np.abs(self._around) / width - (1 - ROLL_OFF) / 2) / ROLL_OFF, 0, 1)
        self._window = np.cos(np.pi / 2 * falling)
        self._turns_per_tap = (band - frequencies[0]) * tap
        self._synthesis = self._window[:, None] * np.exp(-2j * np.pi * np.outer(self._around, self._turns_per_tap))
        latest = min(int(tolerance / tap), (count - 1) // 2)
        self._searched = np.arange(-latest, latest + 1)
        self._too_early = self._around < -(lead / tap + _MAIN_LOBE)
        self._previous_shift = -np.arange(1, round(1.5 * count / CYCLIC_SHIFTS[user.comb]))
        self._taper = np.hanning(count + 2)[1:-1]

    def __call__(self, grid: ComplexArray) -> ComplexArray | Fault:
        """Ĥ, shape (antennas, band), from one symbol (antennas, subcarriers rising)."""
        tones = grid[:, self.user.tones]
        # Where the sequence hops, that of every slot is tried. The taper keeps strong users out of others' delays.
        quotients = tones * self.sequences.conj()[:, None]
        profiles = np.sum(np.abs(np.fft.ifft(quotients * self._taper)) ** 2, axis=1)
        searched = profiles[:, self._searched]
        best, place = np.unravel_index(searched.argmax(), searched.shape)
        peak = int(self._searched[place])
        if fault := self._fault(np.roll(profiles[best], -peak), tones):
            return fault
        taps = np.fft.ifft(quotients[best]).take(peak + self._around, axis=1, mode="wrap")
        return np.asarray(taps @ self._synthesis * np.exp(-2j * np.pi * peak * self._turns_per_tap))

    def _fault(self, profile: FloatArray, tones: ComplexArray) -> Fault | None:
        """`profile` has the user's peak first. What fails here would give another transmitter's position."""
        peak, threshold = profile[0], _DETECTION * np.median(profile) / math.log(2)
        if not peak > threshold or peak < _FAR_ECHO * profile[self._previous_shift].max():
            return Fault.SILENT
        kept = profile[self._around] * self._window**2
        if kept.max() > peak or kept[self._too_early].max(initial=0) > max(_FOREIGN * peak, threshold):
            return Fault.MASKED
        # A sequence that is moved along the band looks like another cyclic shift of it.
        powers, edge = np.sum(np.abs(tones) ** 2, axis=0), max(PRB_SUBCARRIERS // self.user.comb, 1)
        for inward in (powers, powers[::-1]):
            if inward[:edge].mean() < _EMPTY * inward[edge : 4 * edge].mean():
                return Fault.MISPLACED
        return None
