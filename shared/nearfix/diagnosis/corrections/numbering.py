"""The orders in which radios and simulators count their antennas."""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from nearfix.model.arrays import Array, LinearArray, PlanarArray
from nearfix.site.model import Station
from nearfix.site.orders import AntennaOrder, antenna_places
from nearfix.types import IntArray

_LONGEST_SIDE = 32  # antennas, of a panel that is tried


def reshaped(array: Array, rows: int, columns: int) -> Array:
    """A line or a panel with the same spacings and another shape."""
    if array.lattice is None or array.grid_shape == (rows, columns):
        return array
    if rows == 1:
        return LinearArray(columns, array.wavelength, array.lattice.spacing)
    return PlanarArray(rows, columns, array.wavelength, array.lattice.spacing, array.lattice.row_spacing or None)


def renumbered(station: Station, take: IntArray) -> Station:
    """The station whose antenna at place p is this one's at `take[p]`, with the plainest setting that says so.

    `take` has shape (rows, columns), which the new array gets.
    """
    array, places = reshaped(station.array, *take.shape), np.argsort(station.recorded_antennas[take.ravel()])
    for reverse in (False, True):
        for name in get_args(AntennaOrder) if array.kind == "panel" else ("rows_from_bottom",):
            if np.array_equal(antenna_places(array, name, reverse), places):
                return replace(station, array=array, antenna_order=name, reverse_antennas=reverse)
    return replace(station, array=array, antenna_order=tuple(places.tolist()), reverse_antennas=False)


def shuffles(rows: int, columns: int) -> Iterator[tuple[str, IntArray]]:
    """Usual ways in which channels are out of order, each with the `take` that undoes it, up to a mirror image."""
    seen = set()
    for words, take in _shuffles(rows, columns):
        take = take if take.ndim == 2 else take.reshape(rows, columns)
        if (take.shape, take.tobytes()) not in seen:
            seen |= {(t.shape, t.tobytes()) for t in (take, take[::-1], take[:, ::-1], take[::-1, ::-1])}
            if words:
                yield words, take


def _shuffles(rows: int, columns: int) -> Iterator[tuple[str, IntArray]]:
    count = rows * columns
    plain = np.arange(count)
    grid = plain.reshape(rows, columns)
    yield "", plain
    for high in range(2, count // 2 + 1):
        if count % high == 0 and high != rows and max(high, count // high) <= _LONGEST_SIDE:
            yield f"the array seems to be a panel of {high} rows and {count // high} columns", plain.reshape(high, -1)
    if rows > 1:
        if rows != columns:
            yield "the antennas seem to be counted down the panel's columns", plain.reshape(columns, rows).T
            yield "the antennas seem to be counted along the panel's other side", grid.T.reshape(rows, columns)
        yield "every other row seems to be counted backwards", np.where(grid // columns % 2, grid[:, ::-1], grid)
        by_columns = plain.reshape(columns, rows).T
        yield "the count seems to snake up and down the columns", np.where(grid % 2, by_columns[::-1], by_columns)
        yield "the halves of each row seem to be swapped", np.roll(grid, columns // 2, axis=1)
        for high, wide in ((2, 2), (2, 4), (4, 2), (4, 4), (rows, columns // 2), (rows // 2, columns // 2)):
            if rows % high == 0 and columns % wide == 0:
                tiles = plain.reshape(rows // high, columns // wide, high, wide).transpose(0, 2, 1, 3)
                yield f"the antennas seem to be counted in tiles of {high} x {wide}", tiles.ravel()
    for shift in {count // 2, -(count // 2)}:
        yield "the array's two halves seem to be swapped", np.roll(plain, shift)
    for base in (0, 1):
        words = (
            f"the antennas seem to be sorted as text ({'1' if base else '0, 1'}, 10, {100 if count > 100 else 11}, ...)"
        )
        yield words, np.argsort(sorted(range(base, count + base), key=str))
    half = count // 2
    yield "one half of the array seems to be counted backwards", np.r_[plain[:half], plain[half:][::-1]]
    yield "one half of the array seems to be counted backwards", np.r_[plain[:half][::-1], plain[half:]]
    for size in (2, 4, 8, 16, 32, 64, 128):
        if count % size == 0 and size < count:
            blocks = plain.reshape(-1, size)
            yield f"each group of {size} antennas seems to be counted backwards", blocks[:, ::-1].ravel()
            if size <= 8:
                yield f"the channels of {size} parts of the array seem to be interleaved", blocks.T.ravel()
                yield f"the antennas seem to be dealt out to {size} groups in turn", np.argsort(blocks.T.ravel())
