"""The orders in which radios record their antennas and subcarriers."""

from typing import Literal

import numpy as np

from nearfix.model.arrays import Array
from nearfix.types import FloatArray, IntArray

AntennaOrder = Literal["rows_from_bottom", "rows_from_top", "columns_from_bottom", "columns_from_top"]
"""A panel is counted along its rows or its columns. Either way the columns follow the axis."""
SubcarrierOrder = Literal["ascending", "descending", "dc_centre", "dc_first", "dc_last"]
PolarizationOrder = Literal["blocks", "interleaved"]
SampleForm = Literal["cartesian", "magnitude_radians", "magnitude_degrees"]


def antenna_places(array: Array, order: AntennaOrder | tuple[int, ...], reverse: bool) -> IntArray:
    """For each recorded antenna, its number in the array, shape (antennas,)."""
    if isinstance(order, str):
        grid = np.arange(array.antennas).reshape(array.grid_shape)
        grid = grid[::-1] if order.endswith("top") else grid
        places = grid.ravel("F" if order.startswith("columns") else "C")
    else:
        places = np.array(order, np.int64)
    return places[::-1] if reverse else places


def recorded_offsets(subcarriers: tuple[float, ...], order: SubcarrierOrder) -> FloatArray:
    """Each recorded subcarrier's offset from the carrier in hertz.

    The orders named after DC are an FFT's bins: evenly spaced, with one on the carrier and, if their number is even,
    one more below it than above. "dc_last" is what `fftshift` makes of an odd number that was centred already.
    """
    offsets = np.array(subcarriers, np.float64)
    count = len(subcarriers)
    if order in ("ascending", "descending"):
        return offsets if order == "ascending" else offsets[::-1]
    centred = (np.arange(count) - count // 2) * float(np.ptp(offsets) / (count - 1))
    return np.roll(centred, {"dc_centre": 0, "dc_first": -(count // 2), "dc_last": -(count // 2) - 1}[order])
