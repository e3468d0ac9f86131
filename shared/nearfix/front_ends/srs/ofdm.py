"""The resource grid of one OFDM symbol in a frame of IQ samples."""

from collections.abc import Sequence

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.srs.sequence import Resource
from nearfix.site.model import Site
from nearfix.site.tables import Table
from nearfix.support.text import quoted
from nearfix.types import ComplexArray

_PREFIX_SHARE = 144 / 2048
"""The normal cyclic prefix over the FFT's length (TS 38.211, 5.3.1)."""


class Demodulator:
    """Subcarrier k of a grid of K is bin k − K/2 of the FFT, whose length is the sample rate over their spacing."""

    def __init__(self, table: Table, site: Site, users: Sequence[Resource]) -> None:
        self.fft_size: int = table.required("fft_size", ", whose input is IQ,")
        self.prefix = round(_PREFIX_SHARE * self.fft_size)
        length = self.prefix + self.fft_size
        self.frame_samples: int = table["frame_samples"] or length
        searches = table["symbol_start"] == "search"
        self.start: int | None = None if searches else table.given.get("symbol_start", self.frame_samples - length)
        """The frame's sample at which the cyclic prefix begins. None: it is searched for."""
        self.overlap = length - 1 if searches else 0
        """Samples of the previous frame to search as well, so that no symbol is lost between two frames."""
        self._user = users[0]
        if table["frame_symbols"] > 1:
            raise InputError("frame_symbols describes a grid. For IQ samples, give frame_samples and symbol_start.")
        if not 0 <= (self.start or 0) <= self.frame_samples - length:
            raise InputError(
                f"a symbol has {length} samples with its cyclic prefix, which do not fit into a frame of "
                f"{self.frame_samples} from sample {max(self.start or 0, 0)}. Check frame_samples and symbol_start."
            )
        if searches and len(users) > 1:
            raise InputError(
                'symbol_start = "search" is not supported with several users, because a cyclic shift looks like a '
                "delay. Cut the frames on the cell's timing, and give the sample at which the symbol starts."
            )
        for station in site.stations:
            if len(station.recorded_offsets) > self.fft_size:
                raise InputError(
                    f"fft_size is {self.fft_size}, but station {quoted(station.id)} has "
                    f"{len(station.recorded_offsets)} subcarriers. Give the sample rate over the subcarriers' spacing."
                )

    def demodulate(self, samples: ComplexArray, subcarriers: int, sequences: ComplexArray) -> tuple[ComplexArray, int]:
        """The grid (antennas, subcarriers), and the symbol's first sample if that was found by the first user's
        possible `sequences`, or else zero. The grid is empty if the search finds no whole symbol.
        """
        start = self._search(samples, subcarriers, sequences) if self.start is None else self.start
        if start is None:
            return np.zeros((len(samples), subcarriers), np.complex128), 0
        # The FFT starts in the middle of the prefix, so that users may be early as well as late.
        first, advance = start + self.prefix // 2, self.prefix - self.prefix // 2
        symbol = np.roll(samples[:, first : first + self.fft_size], -advance, axis=1)
        return np.fft.fft(symbol)[:, np.arange(subcarriers) - subcarriers // 2], 0 if self.start is not None else start

    def modulate(self, grid: ComplexArray) -> ComplexArray:
        """The symbol with its prefix, shape (..., samples), of a grid (..., subcarriers)."""
        bins = np.zeros((*grid.shape[:-1], self.fft_size), np.complex128)
        bins[..., np.arange(grid.shape[-1]) - grid.shape[-1] // 2] = grid
        symbol = np.fft.ifft(bins)
        return np.concatenate([symbol[..., -self.prefix :], symbol], axis=-1)

    def _search(self, samples: ComplexArray, subcarriers: int, sequences: ComplexArray) -> int | None:
        """Where the correlation with the whole symbol peaks, with the antennas' powers added.

        A symbol repeats `comb` times, so the part of one that reaches into this frame correlates too. It is told from
        a whole one by the repetition that it lacks at either end.
        """
        grids = np.zeros((len(sequences), subcarriers), np.complex128)
        grids[:, self._user.tones] = sequences
        symbols, size = self.modulate(grids), 1 << (samples.shape[1] - 1).bit_length()
        spectra, starts = np.fft.fft(samples, size), samples.shape[1] - symbols.shape[1] + 1
        powers = np.array(
            [
                np.sum(np.abs(np.fft.ifft(spectra * np.fft.fft(symbol, size).conj())[:, :starts]) ** 2, axis=0)
                for symbol in symbols
            ]
        )
        best, start = np.unravel_index(powers.argmax(), powers.shape)
        products = samples[:, start : start + symbols.shape[1]] * symbols[best].conj()
        period = self.fft_size // self._user.comb
        whole, *ends = (np.linalg.norm(p.mean(axis=1)) for p in (products, products[:, :period], products[:, -period:]))
        return int(start) if min(ends) > whole / 2 else None
