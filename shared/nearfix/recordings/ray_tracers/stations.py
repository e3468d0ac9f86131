"""A station from an array as 3GPP TR 38.901 describes it (section 7.1).

There an array faces its own +x, with +y on its left and +z up. It is turned by R = Rz(yaw)·Ry(pitch)·Rx(roll).
nearfix's axis, ahead and up are therefore the array's −y, +x and +z.
"""

import warnings
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from nearfix.model.arrays import AntennaArray, Array, LinearArray, PlanarArray
from nearfix.site.model import Station
from nearfix.site.orders import AntennaOrder, antenna_places
from nearfix.types import FloatArray, IntArray

_FROM_3GPP = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
"""Rows: the axis, ahead and up, on the array's x, y and z."""
_UPRIGHT = np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]])
"""A roll of 90°, which makes one column of antennas a line along the axis."""
_DECIMALS = 5
"""Of metres, degrees and wavelengths. Beyond them is the rounding of the tracers' single precision."""
_ON_LATTICE = 1e-3
"""In wavelengths."""


def turning(yaw_pitch_roll: ArrayLike) -> FloatArray:
    """R, from the array's own coordinates to the scene's. The angles are in radians."""
    return np.asarray(Rotation.from_euler("ZYX", np.ravel(yaw_pitch_roll)).as_matrix())


def traced_station(
    name: str, position: ArrayLike, turn: FloatArray, elements: FloatArray, wavelength: float, **settings: Any
) -> Station:
    """`elements` are in wavelengths from `position` on the array's x, y and z, in the recorded order: (antennas, 3)."""
    centre = np.ravel(position) + wavelength * turn @ elements.mean(axis=0)
    frame = _FROM_3GPP @ turn.T
    offsets = (elements - elements.mean(axis=0)) @ _FROM_3GPP.T
    if np.ptp(offsets[:, 0]) < _ON_LATTICE < np.ptp(offsets[:, 2]):
        frame = _UPRIGHT @ frame
        offsets = offsets @ _UPRIGHT.T
    array, places = _array(offsets, wavelength)
    with warnings.catch_warnings(action="ignore"):  # facing straight down, any of many angles will do
        angles = Rotation.from_matrix(frame.T).as_euler("ZXY", degrees=True) * [1, -1, -1]
    rotation, tilt, roll = np.radians(angles.round(_DECIMALS) + 0.0).tolist()
    x, y, z = centre.round(_DECIMALS).tolist()
    pose = {"position": (x, y, z), "rotation": rotation, "tilt": tilt, "roll": roll}
    return Station(id=name, array=array, **pose, **_order(array, places), **settings)


def _array(offsets: FloatArray, wavelength: float) -> tuple[Array, IntArray]:
    """A line or a panel where the antennas form one, and each recorded antenna's number in the array."""
    (columns, spacing), (rows, row_spacing) = _steps(offsets[:, 0]), _steps(offsets[:, 2])
    places = rows * (columns.max() + 1) + columns
    lattice: Array
    if rows.max() == 0:
        lattice = LinearArray(int(columns.max()) + 1, wavelength, spacing * wavelength)
    else:
        shape = int(rows.max()) + 1, max(int(columns.max()) + 1, 2)
        lattice = PlanarArray(*shape, wavelength, spacing * wavelength, row_spacing * wavelength)
    if sorted(places) == list(range(lattice.antennas)) and np.allclose(
        lattice.elements[places] / wavelength, offsets, rtol=0, atol=_ON_LATTICE
    ):
        return lattice, places
    return AntennaArray(offsets * wavelength, wavelength), np.arange(len(offsets))


def _steps(values: FloatArray) -> tuple[IntArray, float]:
    """Each value's rank among the distinct ones, and their mean step. One value has the usual half wavelength."""
    distinct, ranks = np.unique(values.round(_DECIMALS), return_inverse=True)
    step = float(np.ptp(distinct)) / (len(distinct) - 1) if len(distinct) > 1 else 0.5
    return ranks, round(step, _DECIMALS)


def _order(array: Array, places: IntArray) -> dict[str, Any]:
    """The settings that name this order of antennas, or else list it."""
    names: tuple[AntennaOrder, ...] = get_args(AntennaOrder) if array.kind == "panel" else ("rows_from_bottom",)
    for name in names:
        for reverse in (False, True):
            if np.array_equal(antenna_places(array, name, reverse), places):
                return {"antenna_order": name, "reverse_antennas": reverse}
    return {"antenna_order": tuple(places.tolist())}
