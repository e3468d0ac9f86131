"""Whether a station's array has lost antennas or their phases, from its own snapshots and with no position.

A snapshot's signature s is its strongest spatial mode over the band and the looks, with the calibration taken out.
For neighbours m and m′ along one axis of a line or a panel, with gains g and a user at the cosine u,

    s_m′ · conj(s_m) ≈ γ_m · exp(j·k·d·u),    γ_m = g_m′ · conj(g_m).

Over snapshots and pairs these products are a matrix of rank one, and its singular vector is γ. That is calibration by
redundant spacings. A sound array has the same γ at all pairs, however it is turned. A lost antenna makes γ vanish at
its pairs, and lost phases scatter the phases of γ.

Echoes and shadows do the same to one snapshot, but differently at each place. So snapshots from different directions
are needed, with one exception: echoes cannot scatter the phases and leave |γ| level.
Of irregular antennas only the powers are compared. A combiner hides the antennas altogether.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.observations import to_record
from nearfix.drift.pair_gains import PairGains, neighbours
from nearfix.estimation.measurement import PLACE, Measurements
from nearfix.messages.drift import Change
from nearfix.site.conventions import model_delays, model_gains, to_model
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −10 dB.
SNAPSHOTS = 16
"""An array is judged by so many."""
DISTINCT_RADIANS = 0.02
"""The least difference of two directions in k·d·u, which is 0.4° at half a wavelength. It must exceed its error too."""
ROW_SIGMAS = 2.5
"""Or, in a long row, so many times what is left of that error."""
ALIKE = 0.5
"""Two signatures of irregular antennas are of one place if their squared correlation is above this."""
LOST_PAIRS, LOST_POWER = 0.25, 0.3
"""A lost antenna has under this share of a strong one's |γ|, and of its power. What is left is the noise."""
LOST_IRREGULAR_POWER = 0.03
"""The same for irregular antennas, whose powers differ by their distances to the user."""
HALVES_DIFFER = 0.1
"""The older and the newer snapshots must tell the same, but for this share of the lost antennas. A shadow moves on."""
FITS, SELDOM = 0.5, 0.2
"""A snapshot fits the site if its places hold this probability. Without phases, fewer than this share do."""
SAME_ERROR = 0.25
"""The share by which a phase error must change to be a new one."""
_STRONG, _NEARLY_ALWAYS = 0.9, 0.85
"""The quantiles over the antennas and over the snapshots."""
_POWER_ITERATIONS = 3


class _Signature(NamedTuple):
    user: str
    epoch: int
    values: ComplexArray
    """s, of unit length, over the live antennas."""
    fits: bool | None
    """Whether it fits some place; None at a station that measures paths."""


class ArrayMonitor:
    def __init__(self, station: Station) -> None:
        self.change: Change | None = None
        self.is_judged = False
        """Whether the snapshots have ever been enough to tell. If so, a `change` of None means that it is sound."""
        self._station = station
        self._latest: deque[_Signature] = deque(maxlen=SNAPSHOTS)
        self._distinct: deque[_Signature] = deque(maxlen=SNAPSHOTS)
        """The latest from each direction."""
        gains, delays = model_gains(station), model_delays(station)
        self._live = np.flatnonzero(gains)
        self._gains = gains[self._live, None, None]
        if delays is not None:
            turns = np.outer(delays[self._live], station.radio.offsets)
            self._gains = self._gains * np.exp(-2j * np.pi * turns)[..., None]
        self._axes = neighbours(station.array, self._live)

    def add(self, user: str, epoch: int, samples: ComplexArray, estimate: Measurements) -> None:
        """Take a snapshot as it was recorded, with its paths or places."""
        station = self._station
        if station.combiner is not None or len(self._live) < 2:
            return
        grid = to_model(station, samples).reshape(station.array.antennas, len(station.radio.offsets), -1)
        values = _strongest_mode(np.where(np.isfinite(grid), grid, 0)[self._live] / self._gains)
        if values is None:
            return
        has_places = bool(len(estimate)) and estimate["kind"][0] == PLACE
        if has_places:
            self._axes = []  # a user among the antennas has no one direction
        if self._distinct and (distances := self._distances(values)).min() < 1:
            del self._distinct[distances.argmin()]
        signature = _Signature(user, epoch, values, bool(estimate["weight"].sum() > FITS) if has_places else None)
        self._latest.append(signature)
        self._distinct.append(signature)

    def assess(self) -> None:
        """Bring `change` up to date. It stands for as long as the snapshots cannot tell."""
        if len(self._distinct) == SNAPSHOTS:
            self._assess_directions(list(self._distinct))
        if len(self._latest) < SNAPSHOTS or not self._axes:
            return
        pairs = PairGains(_values(self._latest), self._axes)
        if pairs.is_coherent and pairs.is_level:
            none_lost = np.zeros(len(self._live), bool)
            error = pairs.phase_error(none_lost, self._has_lost_phases)
            is_news = error is None if self._has_lost_phases else pairs.is_scattered(none_lost)
            if is_news:
                self._conclude(list(self._latest), none_lost, error is not None, error)
                self._distinct.clear()  # most of them are from before

    @property
    def _has_lost_phases(self) -> bool:
        return self.change is not None and self.change.kind == "phases"

    def _assess_directions(self, kept: list[_Signature]) -> None:
        values = _values(kept)
        pairs = PairGains(values, self._axes) if self._axes else None
        if pairs is not None and not (pairs.is_coherent and pairs.has_directions):
            return
        halves = np.split(values, 2)
        older, newer = map(self._lost, halves)
        if np.count_nonzero(older ^ newer) > HALVES_DIFFER * np.count_nonzero(older | newer):
            return
        is_lost = self._lost(values) & (older | newer)
        if pairs is not None:
            is_lost &= ~pairs.is_receiving
            parts = pairs, *(PairGains(half, self._axes) for half in halves)
            error, *of_halves = (part.phase_error(is_lost, self._has_lost_phases) for part in parts)
            if all((own is None) == (error is None) for own in of_halves):
                self._conclude(kept, is_lost, error is not None, error)
        else:
            fits = [each.fits for each in kept if each.fits is not None]
            self._conclude(kept, is_lost, 2 * len(fits) > SNAPSHOTS and sum(fits) < SELDOM * len(fits), None)

    def _lost(self, values: ComplexArray) -> NDArray[np.bool_]:
        powers = np.abs(values) ** 2
        powers /= np.maximum(np.quantile(powers, _STRONG, axis=1, keepdims=True), np.finfo(float).tiny)
        is_lost = powers.max(axis=0) < LOST_IRREGULAR_POWER
        if self._axes:
            is_weak = np.quantile(powers, _NEARLY_ALWAYS, axis=0) < LOST_POWER
            is_lost |= (PairGains(values, self._axes).strengths < LOST_PAIRS) & is_weak
        return np.asarray(is_lost)

    def _conclude(
        self, kept: list[_Signature], is_lost: NDArray[np.bool_], has_lost_phases: bool, error: float | None
    ) -> None:
        self.is_judged = True
        if not (has_lost_phases or is_lost.any()):
            self.change = None
            return
        # The older half may be from before the change.
        user, first_epoch = to_record([(each.user, each.epoch) for each in kept[SNAPSHOTS // 2 :]])
        found = Change(
            kind="phases" if has_lost_phases else "antennas",
            phase_error_deg=error and round(math.degrees(error)),
            antennas=sorted(self._station.recorded_antennas[self._live[is_lost]].tolist()),
            user=user,
            first_epoch=first_epoch,
        )
        if self.change is None or _differ(found, self.change):
            self.change = found

    def _distances(self, values: ComplexArray) -> FloatArray:
        """From each distinct signature, in a unit in which those closer than 1 are of the same place."""
        ratios = _values(self._distinct) * values.conj()
        if not self._axes:
            return np.asarray((1 - np.abs(ratios.sum(axis=1)) ** 2) / (1 - ALIKE))
        distances = np.zeros(len(ratios))
        for first, second in self._axes:
            turns = ratios[:, second] * ratios[:, first].conj()
            totals = turns.sum(axis=1)
            across = (turns * np.exp(-1j * np.angle(totals))[:, None]).imag
            sigmas = np.linalg.norm(across, axis=1) / np.maximum(np.abs(totals), np.finfo(float).eps)
            # Along a row of n pairs all errors cancel but those of its ends, which leaves 1/√n of them.
            sigmas *= min(ROW_SIGMAS * math.sqrt(np.mean(~np.isin(first, second))), 1)
            distances = np.maximum(distances, np.abs(np.angle(totals)) / np.maximum(sigmas, DISTINCT_RADIANS))
        return distances


def _differ(new: Change, old: Change) -> bool:
    """An alarm keeps its words, and so its commands, until the fault is another one."""
    is_alike = math.isclose(new.phase_error_deg or 0, old.phase_error_deg or 0, rel_tol=SAME_ERROR)
    return (new.kind, new.antennas) != (old.kind, old.antennas) or not is_alike


def _values(signatures: Sequence[_Signature]) -> ComplexArray:
    return np.array([each.values for each in signatures])


def _strongest_mode(grid: ComplexArray) -> ComplexArray | None:
    """The first left singular vector over the antennas, roughly. None if all samples are zero."""
    if not (peak := np.abs(grid).max()):
        return None
    samples = grid.reshape(len(grid), -1) / peak
    mode = samples[:, (np.abs(samples) ** 2).sum(axis=0).argmax()]
    for _ in range(_POWER_ITERATIONS if samples.shape[1] > 1 else 0):
        mode = samples @ (mode.conj() @ samples).conj()
    return np.asarray(mode / np.linalg.norm(mode))
