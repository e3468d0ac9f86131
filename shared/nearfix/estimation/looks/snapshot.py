"""One snapshot's looks, as the estimators hold them.

A packet is what was received at one time on one carrier. It gives one look, or two if both polarizations are used.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.paths.kernels.entry import LARGEST
from nearfix.estimation.results import ChannelEstimate, Place, Prior, UnusableSamplesError
from nearfix.model.radio import Radio
from nearfix.site.looks import look_hops
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray, IntArray


class OnCarriers(ABC):
    """An estimator of a station's looks. Samples and channels have them on a last axis, packet by packet."""

    def __init__(self, station: Station) -> None:
        self.radio = station.radio
        self.polarizations = station.polarizations_used
        self.hops = look_hops(station)
        """Each packet's carrier less the radio's, in hertz."""

    def at_hops(self, hops: FloatArray) -> Self:
        """The same estimator for a snapshot on other carriers."""
        other = copy(self)
        other.hops = hops
        return other

    @abstractmethod
    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate: ...

    @abstractmethod
    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None: ...

    @abstractmethod
    def fitted_channel(self, samples: ArrayLike, estimate: ChannelEstimate) -> ComplexArray:
        """The channel of an estimate's paths or places. Each look's gains and timing are fitted again."""

    def silence(self) -> ComplexArray:
        """The channel of no path."""
        return np.zeros((*self.radio.channel_shape, len(self.hops) * self.polarizations), np.complex128)


@dataclass(frozen=True, eq=False)
class Looks:
    """The looks that are not missing. A row is an antenna, or an output of the combiner."""

    samples: ComplexArray
    """Shape (looks, rows, subcarriers), divided by `scale`."""
    scale: float
    live: FloatArray
    """Shape (looks, rows): 1 where a row counts. The samples of the others are zero."""
    hops: FloatArray
    """Each look's carrier less the radio's, in hertz."""
    packets: IntArray
    """Each look's packet, counted from 0 among those that are not missing."""
    polarizations: IntArray
    """Each look's polarization, 0 or 1."""
    numbers: IntArray
    """Each look's place on the snapshot's last axis."""
    total: int
    """The length of that axis."""

    @property
    def packet_count(self) -> int:
        return int(self.packets[-1]) + 1

    @cached_property
    def energies(self) -> FloatArray:
        return look_energies(self.samples)

    def by_packet(self, values: FloatArray) -> FloatArray:
        """The sums of values (looks, ...) over each packet's looks."""
        return np.add.reduceat(values, self.packets.searchsorted(np.arange(self.packet_count)))

    def restored(self, values: ComplexArray, shape: tuple[int, ...]) -> ComplexArray:
        """Values (looks, ...) in the snapshot's own scale, shape (*shape, total). A missing look's are zero."""
        whole = np.zeros((self.total, *shape), np.complex128)
        whole[self.numbers] = self.scale * values.reshape(-1, *shape)
        return np.ascontiguousarray(whole.reshape(self.total, -1).T).reshape(*shape, self.total)


def gather_looks(
    radio: Radio, samples: ArrayLike, usable_rows: ArrayLike, polarizations: int, hops: FloatArray
) -> Looks | None:
    """The looks of samples (*radio.sample_shape, looks), or None if all are zero. `hops` has one for each packet.

    A row that is exactly zero is taken for dead in that look, and a look that is all zero for missing.
    """
    grid = np.asarray(samples, np.complex128).reshape(radio.sample_shape[0], len(radio.offsets), -1)
    grid = grid.transpose(2, 0, 1).copy()
    grid[:, np.logical_not(usable_rows)] = 0
    peaks = np.abs(grid).max(axis=2)
    scale = float(peaks.max())
    if not scale < LARGEST:
        raise UnusableSamplesError(f"The samples hold NaN, infinity or a value above {LARGEST:g}.")
    if scale < 1 / LARGEST:
        return None
    live = peaks > 0
    numbers = np.flatnonzero(live.any(axis=1))
    sent_in, ports = np.divmod(numbers, polarizations)
    packets = np.unique(sent_in).searchsorted(sent_in)
    scaled, live_rows = grid[numbers] * (1 / scale), live[numbers].astype(np.float64)
    return Looks(scaled, scale, live_rows, hops[sent_in], packets, ports, numbers, len(grid))


def without_gaps_in_looks(samples: ComplexArray) -> ComplexArray:
    """Samples (rows[, subcarriers], looks), with zeros for what is missing.

    A sample that is not finite costs its row in that look. A look that has lost half of its rows is missing.
    """
    if np.isfinite(samples).all():
        return samples
    grid = samples.reshape(len(samples), -1, samples.shape[-1])
    gaps = ~np.isfinite(grid).all(axis=1, keepdims=True)
    grid = np.where(gaps, 0, grid)
    is_missing = gaps.sum(axis=(0, 1)) >= np.count_nonzero(grid.any(axis=1), axis=0)
    if is_missing.all():
        raise UnusableSamplesError("In every look, the samples of half of the antennas or more hold NaN or infinity.")
    return np.where(is_missing, 0, grid).reshape(samples.shape)


def delayed(radio: Radio, samples: ComplexArray, delays: FloatArray) -> ComplexArray:
    """Samples (looks, rows, subcarriers), each look later by its own delay in seconds."""
    if not delays.any():
        return samples
    return np.asarray(samples * np.exp(-2j * np.pi * delays[:, None, None] * radio.offsets))


def look_energies(samples: ComplexArray) -> FloatArray:
    """Of samples (looks, ...)."""
    flat = samples.reshape(len(samples), -1)
    return np.asarray(np.vecdot(flat, flat).real)


def principal_look(samples: ComplexArray) -> ComplexArray:
    """Σ w_l·y_l over samples (looks, ...), with the weights w of unit norm that keep the most energy."""
    flat = samples.reshape(len(samples), -1)
    weights = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1].conj()
    return np.asarray(weights @ flat).reshape(samples.shape[1:])
