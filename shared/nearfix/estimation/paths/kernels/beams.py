"""Beamforming for the general search: sixteen delays at once, towards every cell of a grid of directions.

A line or a panel takes an FFT along each of its axes, after a ring's chirp. Antennas anywhere take a product with
each cell's exact response.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.numerics.fft import Twiddles, clear, transform, transform_to_power
from nearfix.numerics.jit import by_kind
from nearfix.numerics.lanes import ROW, load, store, store_power, zero
from nearfix.types import SingleArray


class PanelBeams(NamedTuple):
    """Cell i·column_size + j is at the bit-reversed frequencies i of the rows and j of the columns."""

    rows: int
    columns: int
    row_size: int
    """Of the FFT across the rows; 1 for a line."""
    column_size: int
    chirps: NDArray[np.complex64]
    """(rings, antennas): the conjugate response straight ahead."""
    twiddles: Twiddles


class FreeBeams(NamedTuple):
    atoms: NDArray[np.complex64]
    """(rings, cells, antennas): conjugate responses."""


def _panel_powers(beams: PanelBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray) -> None:
    rows, columns, height, width, chirps, twiddles = beams
    plane = work[ROW * height :]
    for column in range(columns):
        for row in range(rows):
            store(work, row, load(block, row * columns + column) * chirps[ring, row * columns + column])
        if height > 1:
            clear(work, ROW * rows, ROW * height)
            transform(work, height, twiddles)
        for row in range(height):
            store(plane, row * width + column, load(work, row))
    for row in range(height):
        line = plane[ROW * row * width :]
        clear(line, ROW * columns, ROW * width)
        transform_to_power(line, width, twiddles, power, row * width)


def _free_powers(beams: FreeBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray) -> None:
    atoms = beams.atoms[ring]
    for cell in range(0, len(atoms), 2):
        first = second = zero()
        for m in range(atoms.shape[1]):
            heard = load(block, m)
            first, second = first + heard * atoms[cell, m], second + heard * atoms[cell + 1, m]
        store_power(power, cell, first)
        store_power(power, cell + 1, second)


@by_kind({PanelBeams: _panel_powers, FreeBeams: _free_powers})
def beam_powers(
    beams: PanelBeams | FreeBeams, ring: int, block: SingleArray, work: SingleArray, power: SingleArray
) -> None:
    """power[16·cell + lane] = |atomᴴ·block|² on one ring. `block` has a row an antenna, and `work` two a cell."""
    raise NotImplementedError
