"""Beamforming for the general search: |bᴴz|² for each codeword b of one ring, at sixteen delays at once.

z holds the antennas' delay profiles at one delay. This is the paper's equation 28, extended beyond a line. On a line or
a panel, b is the ring's chirp times a plane wave, so an FFT along each axis gives every direction. For antennas
anywhere, b is the exact response, and each direction takes a product.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.numerics.fft import Twiddles, transform, transform_to_power
from nearfix.numerics.jit import by_kind
from nearfix.numerics.lanes import ROW, load, store, store_power, zero
from nearfix.numerics.vectors import clear
from nearfix.types import SingleArray


class PanelBeams(NamedTuple):
    """A line or a panel. Cell i·column_size + j is at the bit-reversed frequencies i over rows and j over columns."""

    rows: int
    columns: int
    row_size: int
    """Of the FFT over the rows; 1 for a line."""
    column_size: int
    """Of the FFT over the columns."""
    chirps: NDArray[np.complex64]
    """(rings, antennas): the conjugate response to a source straight ahead."""
    twiddles: Twiddles


class FreeBeams(NamedTuple):
    """Antennas anywhere."""

    codewords: NDArray[np.complex64]
    """(rings, cells, antennas): conjugate responses. The number of cells is even."""


def _panel_powers(beams: PanelBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray) -> None:
    rows, columns, row_size, column_size, chirps, twiddles = beams
    plane = work[ROW * row_size :]  # the result of the FFTs over the rows
    for column in range(columns):
        for row in range(rows):
            antenna = row * columns + column
            store(work, row, load(block, antenna) * chirps[ring, antenna])
        if row_size > 1:
            clear(work, ROW * rows, ROW * row_size)
            transform(work, row_size, twiddles)
        for row in range(row_size):
            store(plane, row * column_size + column, load(work, row))
    for row in range(row_size):
        line = plane[ROW * row * column_size :]
        clear(line, ROW * columns, ROW * column_size)
        transform_to_power(line, column_size, twiddles, power, row * column_size)


def _free_powers(beams: FreeBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray) -> None:
    codewords = beams.codewords[ring]
    for cell in range(0, len(codewords), 2):  # two cells share each load
        first = second = zero()
        for m in range(codewords.shape[1]):
            received = load(block, m)
            first = first + received * codewords[cell, m]
            second = second + received * codewords[cell + 1, m]
        store_power(power, cell, first)
        store_power(power, cell + 1, second)


@by_kind({PanelBeams: _panel_powers, FreeBeams: _free_powers})
def beam_powers(
    beams: PanelBeams | FreeBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray
) -> None:
    """Set power[16·cell + lane] = |bᴴz|². `block` has a row of lanes for each antenna, and `work` two for each cell."""
    raise NotImplementedError
