"""γ, the product of two neighbouring antennas' gains, from some snapshots' signatures. `antennas` has the model."""

import math

import numpy as np
from numpy.typing import NDArray

from nearfix.model.arrays import Array
from nearfix.types import ComplexArray, FloatArray, IntArray

Axis = tuple[IntArray, IntArray]
"""The first and the second antenna of each pair along one axis."""

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −10 dB.
LEAST_COHERENCE = 0.35
"""The share of the products' energy that γ must explain, of what it would not explain of mere noise."""
LEAST_SPREAD = 2.5
"""The snapshots are from different directions if those scatter by so many times their own error."""
LEVEL = 0.5
"""|γ| is level if its first decile is above this share of its ninth. Rayleigh fading gives about 0.1."""
FADED, UNFADED = 0.35, 0.7
"""Shares of a strong pair's |γ|. The phase turns over in every null of the fading, so it does not count below the
first, and shows a new jump only above the second."""
FAINT, STEADY = 0.1, 0.6
"""An antenna still receives if a pair has this share of a strong |γ|, and γ this share of its products' length."""
SCATTERED = math.radians(65)
"""The RMS phase of γ from which the phases are lost. Random ones give 104°, and an array of −10 dB about 25°."""
JUMP, JUMP_SIGMAS = math.radians(50), 6.0
"""A part of an array has lost its phase if one pair's is this large, and so many times the scatter of the others."""
LASTING_SIGMAS = 4.0
"""In place of JUMP_SIGMAS, for a jump that has been seen already."""
MANY_PAIRS = 12
"""Fewer say too little of their own scatter, to judge a jump or whether they are level."""
_MEDIAN_TO_SIGMA = 1.48
_COMMON_PHASES = np.radians(np.arange(0, 360, 5))
_TINY = np.finfo(float).eps


def neighbours(array: Array, live: IntArray) -> list[Axis]:
    """For each axis of a line or a panel that has two or more, the pairs of live neighbours, as places in `live`."""
    if array.lattice is None:
        return []
    places = np.full(array.antennas, -1)
    places[live] = np.arange(len(live))
    grid, axes = places.reshape(array.grid_shape), []
    for first, second in ((grid[:, :-1], grid[:, 1:]), (grid[:-1], grid[1:])):
        if (both := (first >= 0) & (second >= 0)).sum() > 1:
            axes.append((first[both], second[both]))
    return axes


class PairGains:
    """`signatures` has shape (snapshots, live antennas)."""

    def __init__(self, signatures: ComplexArray, axes: list[Axis]) -> None:
        self._axes, self._antennas, self._gains = axes, signatures.shape[1], list[ComplexArray]()
        self.is_coherent = True
        """Whether γ stands out from the noise and the echoes. Otherwise nothing here means anything."""
        self.has_directions = False
        self.is_receiving = np.zeros(self._antennas, bool)
        """Which antennas follow a neighbour's phase, as one does in a dip of its own pattern, and noise does not."""
        for first, second in axes:
            products = signatures[:, second] * signatures[:, first].conj()
            energies, vectors = np.linalg.eigh(products @ products.conj().T)
            explained = max(energies[-1] / max(energies.sum(), _TINY), _TINY)
            by_chance = min(sum(count**-0.5 for count in products.shape) ** 2, 1)  # the edge of Marchenko and Pastur
            self.is_coherent &= bool(explained > by_chance + LEAST_COHERENCE * (1 - by_chance))
            weights = vectors[:, -1]  # their phases are k·d·u
            spread = 2 * (1 - abs((weights * np.abs(weights)).sum()))
            self.has_directions |= bool(spread > LEAST_SPREAD**2 * (1 - explained) / explained / (2 * len(first)))
            gains = weights.conj() @ products
            self._gains.append(gains / max(np.quantile(np.abs(gains), 0.9), _TINY))
            is_steady = np.abs(gains) > STEADY * np.linalg.norm(products, axis=0)
            for antennas in (first, second):
                self.is_receiving[antennas] |= is_steady & (np.abs(self._gains[-1]) > FAINT)

    @property
    def is_level(self) -> bool:
        sizes = np.abs(np.concatenate(self._gains))
        return len(sizes) >= MANY_PAIRS and bool(np.quantile(sizes, 0.1) > LEVEL)

    @property
    def strengths(self) -> FloatArray:
        """Each antenna's greatest |γ| over a strong one's; infinite for one that has no live neighbour."""
        strengths = np.full(self._antennas, np.nan)
        for pairs, gains in zip(self._axes, self._gains, strict=True):
            for antennas in pairs:
                strengths[antennas] = np.fmax(strengths[antennas], np.abs(gains))
        return np.where(np.isnan(strengths), math.inf, strengths)

    def is_scattered(self, is_lost: NDArray[np.bool_]) -> bool:
        return bool(np.mean(self._phases(is_lost) ** 2) > SCATTERED**2)

    def phase_error(self, is_lost: NDArray[np.bool_], were_lost: bool) -> float | None:
        """The RMS error of the working antennas' phases, in radians, if they are lost.

        Independent errors show twice in the pairs. That of a whole part of the array shows only at the part's edges.
        An edge is one pair, which echoes weaken now and then. So phases that `were_lost` stay so on less evidence.
        """
        phases = self._phases(is_lost)
        scatter = _MEDIAN_TO_SIGMA * float(np.median(phases))
        sigmas, least = (LASTING_SIGMAS, FADED) if were_lost else (JUMP_SIGMAS, UNFADED)
        jump, independent = max(JUMP, sigmas * scatter), math.sqrt(np.mean(phases**2) / 2)
        if len(phases) >= MANY_PAIRS and self._phases(is_lost, least).max() > jump:
            # Half a jump counts as a step here. If noise hid the step back, the rest of the row would seem lost too.
            steps = (np.where(np.abs(own) > jump / 2, own, 0) for own in self._signed_phases(is_lost, FADED))
            return max(independent, *map(self._error_of_parts, self._axes, steps))
        return independent if self.is_scattered(is_lost) else None

    def _error_of_parts(self, axis: Axis, steps: FloatArray) -> float:
        """The RMS of the phases that these steps add up to along each row, about the row's best common phase."""
        phases, rows = np.zeros(self._antennas), np.arange(self._antennas)
        for first, second, step in zip(*axis, steps, strict=True):
            phases[second], rows[second] = phases[first] + step, rows[first]
        squares = np.zeros((self._antennas, len(_COMMON_PHASES)))
        np.add.at(squares, rows, np.angle(np.exp(1j * (phases[:, None] - _COMMON_PHASES))) ** 2)
        return math.sqrt(squares.min(axis=1).sum() / self._antennas)

    def _phases(self, is_lost: NDArray[np.bool_], least: float = FADED) -> FloatArray:
        """Of each γ that counts, without sign."""
        phases = np.abs(np.concatenate(self._signed_phases(is_lost, least)))
        return np.zeros(1) if np.isnan(phases).all() else phases[~np.isnan(phases)]

    def _signed_phases(self, is_lost: NDArray[np.bool_], least: float) -> list[FloatArray]:
        """For each axis, those of its γ from their median. A pair that is lost or below the `least` size has NaN."""
        parts = []
        for (first, second), gains in zip(self._axes, self._gains, strict=True):
            counts = ~(is_lost[first] | is_lost[second]) & (np.abs(gains) > least)
            parts.append(np.full(len(gains), np.nan))
            if counts.sum() > 1:
                phasors = np.exp(1j * np.angle(gains[counts]))
                about_mean = np.angle(phasors * phasors.sum().conj())
                parts[-1][counts] = np.angle(np.exp(1j * (about_mean - np.median(about_mean))))
        return parts
