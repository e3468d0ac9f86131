"""Antenna arrays: a line, a panel, or antennas anywhere.

An array's frame is (along its axis, ahead, up), with the origin at its centre. A source at range r in the unit
direction d is r_m = √(r² + |p_m|² − 2·r·p_m·d) from the antenna at p_m. Phase falls with distance, as
exp(−j·2π·r_m/λ), and is reckoned from the centre.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.types import ComplexArray, FloatArray

MIN_ANTENNAS = 4
"""Fewer antennas cannot tell one path (four real unknowns) from noise by its wavefront. Such a radio is *small*."""
NEAREST_APERTURES = 1.2
"""The model's amplitudes are even across the array only beyond this many apertures."""
_FLAT = 1e-4
"""In wavelengths. An array that is thinner than this in some direction has no extent there."""
_NEARLY_AHEAD = 0.85
"""A cosine, of about 30°. An array that is thinnest in a direction this close to ahead keeps its given axes."""
_NOT_PARALLEL = 0.8
"""A cosine above 1/√2, so that of two perpendicular directions at least one falls below it."""


def _length(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise InputError(f"{name} is {value!r}, but it must be a positive length in metres.")
    return float(value)


def _count(name: str, value: int, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but an array needs a whole number of at least {least}.")
    return int(value)


def _set(target: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(target, name, value)


def direction(cosine: ArrayLike, up_cosine: ArrayLike, behind: ArrayLike = False) -> FloatArray:
    """The unit vector with these cosines, in the array's frame, shape (..., 3)."""
    u = np.asarray(cosine, dtype=np.float64)
    v = np.asarray(up_cosine, dtype=np.float64)
    ahead = np.sqrt(np.maximum(1 - u * u - v * v, 1e-12)) * np.where(behind, -1, 1)
    vector = np.empty((*np.shape(ahead), 3))
    vector[..., 0] = u
    vector[..., 1] = ahead
    vector[..., 2] = v
    return vector


class Lattice(NamedTuple):
    """The even rows and columns of a line or a panel. A line has one row, and a `row_spacing` of zero."""

    rows: int
    columns: int
    spacing: float
    row_spacing: float


class Array(ABC):
    """What every kind of array offers. Lengths are in metres."""

    kind: ClassVar[Literal["line", "panel", "distributed"]] = "distributed"
    """What users call it."""
    antennas: int
    wavelength: float

    @property
    def all_round(self) -> bool:
        """Whether users can be on any side of it, and even among its antennas. Otherwise they are ahead."""
        return self.kind == "distributed" or self.antennas == 1

    @property
    def lattice(self) -> Lattice | None:
        """The rows and columns, if the antennas are evenly spaced along both."""
        return None

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The (rows, columns) in which the antennas are counted. Without a lattice they are one row."""
        if self.lattice is None:
            return 1, self.antennas
        return self.lattice.rows, self.lattice.columns

    @property
    def listed_positions(self) -> FloatArray | None:
        """The antennas' positions as they were given, if the array is described by a list of them."""
        return None

    def as_uniform_line(self) -> "LinearArray | None":
        """The array itself, if it is the paper's uniform linear array."""
        return None

    def with_wavelength(self, wavelength: float) -> "Array":
        """The same antennas on another carrier."""
        array = copy.copy(self)
        _set(array, wavelength=_length("wavelength", wavelength))
        return array

    def with_spacing_scaled(self, factor: float) -> "Array":
        """The array with its lattice's spacings multiplied by `factor`. Without a lattice it stays as it is."""
        return self

    @property
    @abstractmethod
    def elements(self) -> FloatArray:
        """Each antenna's place in the frame that paths are given in, shape (antennas, 3)."""

    @property
    @abstractmethod
    def aperture(self) -> float:
        """The array's largest extent."""

    @property
    def axes(self) -> FloatArray:
        """Rows: the axis, ahead and up of `elements`, in the frame that the array was described in."""
        return np.eye(3)

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength

    @property
    def rayleigh_distance(self) -> float:
        return 2 * self.aperture**2 / self.wavelength

    @cached_property
    def dimensions(self) -> int:
        """1 for a line along the axis, 2 for antennas in the plane of the axis and up, else 3."""
        _, deep, tall = np.ptp(self.elements, axis=0) > 0
        if deep:
            return 3
        return 2 if tall else 1

    @cached_property
    def _squared_radii(self) -> FloatArray:
        """|p_m|², shape (antennas,)."""
        return np.asarray(np.sum(self.elements**2, axis=1))

    def excess(
        self, cosine: ArrayLike, inverse_range: ArrayLike, up_cosine: ArrayLike = 0.0, behind: ArrayLike = False
    ) -> FloatArray:
        """r_m − r in metres, shape (..., antennas), in a form that stays exact as 1/r goes to zero.

        The arguments broadcast against each other.
        """
        q = np.asarray(inverse_range, dtype=np.float64)[..., None]
        lead = self._squared_radii * q - 2 * direction(cosine, up_cosine, behind) @ self.elements.T
        return np.asarray(lead / (1 + np.sqrt(np.maximum(1 + q * lead, 1e-12))))

    def path_differences(
        self, cosine: ArrayLike, inverse_range: ArrayLike, up_cosine: ArrayLike = 0.0, behind: ArrayLike = False
    ) -> tuple[FloatArray, FloatArray]:
        """The `excess`, and its derivatives by (u, 1/r, v), shape (..., 3, antennas)."""
        excess = self.excess(cosine, inverse_range, up_cosine, behind)
        x, y, z = self.elements.T
        u, ahead, v = np.moveaxis(direction(cosine, up_cosine, behind), -1, 0)[..., None]
        ratio = np.maximum(1 + np.asarray(inverse_range, dtype=np.float64)[..., None] * excess, 1e-6)  # r_m / r
        slopes = np.broadcast_arrays(y * u / ahead - x, (x * x + y * y + z * z - excess**2) / 2, y * v / ahead - z)
        return excess, np.stack(slopes, axis=-2) / ratio[..., None, :]


@dataclass(frozen=True, init=False)
class LinearArray(Array):
    """A uniform linear array along the axis. `spacing` defaults to half a wavelength."""

    kind = "line"
    antennas: int
    wavelength: float
    spacing: float

    def __init__(self, antennas: int, wavelength: float, spacing: float | None = None) -> None:
        _set(self, antennas=_count("antennas", antennas, 1), wavelength=_length("wavelength", wavelength))
        _set(self, spacing=_length("spacing", wavelength / 2 if spacing is None else spacing))

    @property
    def lattice(self) -> Lattice:
        return Lattice(1, self.antennas, self.spacing, 0.0)

    def as_uniform_line(self) -> "LinearArray":
        return self

    def with_spacing_scaled(self, factor: float) -> "LinearArray":
        return LinearArray(self.antennas, self.wavelength, factor * self.spacing)

    @property
    def offsets(self) -> FloatArray:
        """Each antenna's place along the axis, from the centre, shape (antennas,)."""
        return (np.arange(self.antennas, dtype=np.float64) - (self.antennas - 1) / 2) * self.spacing

    @cached_property
    def elements(self) -> FloatArray:
        return np.outer(self.offsets, [1.0, 0.0, 0.0])

    @property
    def aperture(self) -> float:
        return self.antennas * self.spacing

    def steering(self, angle: ArrayLike, distance: ArrayLike) -> ComplexArray:
        """What the antennas receive of a unit source, exp(−j·k·(r_m − r)). Antennas are the last axis.

        θ = `angle` from the axis and r = `distance` broadcast against each other; r = inf gives a plane wave.
        """
        return self.response(np.cos(angle), 1 / np.asarray(distance, dtype=np.float64))

    def response(self, cosine: ArrayLike, inverse_range: ArrayLike) -> ComplexArray:
        """The steering vector in the coordinates (cos θ, 1/r), shape (..., antennas)."""
        return np.asarray(np.exp(-1j * self.wavenumber * self.excess(cosine, inverse_range)))

    def phase_slopes(self, cosine: ArrayLike, inverse_range: ArrayLike) -> FloatArray:
        """Derivatives of the response's phase by cos θ and by 1/r, shape (..., 2, antennas)."""
        return -self.wavenumber * self.path_differences(cosine, inverse_range)[1][..., :2, :]


@dataclass(frozen=True, init=False)
class PlanarArray(Array):
    """A panel, counted row by row from the bottom, each row along the axis.

    `spacing`, within a row, defaults to half a wavelength, and `row_spacing` to `spacing`.
    """

    kind = "panel"
    rows: int
    columns: int
    wavelength: float
    spacing: float
    row_spacing: float

    def __init__(
        self, rows: int, columns: int, wavelength: float, spacing: float | None = None, row_spacing: float | None = None
    ) -> None:
        _set(self, rows=_count("rows", rows, 1), columns=_count("columns", columns, 2))
        _set(self, antennas=self.rows * self.columns, wavelength=_length("wavelength", wavelength))
        _set(self, spacing=_length("spacing", wavelength / 2 if spacing is None else spacing))
        _set(self, row_spacing=_length("row_spacing", self.spacing if row_spacing is None else row_spacing))

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.rows, self.columns, self.spacing, self.row_spacing)

    def with_spacing_scaled(self, factor: float) -> "PlanarArray":
        return PlanarArray(self.rows, self.columns, self.wavelength, factor * self.spacing, factor * self.row_spacing)

    @cached_property
    def elements(self) -> FloatArray:
        row, column = np.divmod(np.arange(self.antennas), self.columns)
        along = (column - (self.columns - 1) / 2) * self.spacing
        up = (row - (self.rows - 1) / 2) * self.row_spacing
        return np.stack([along, np.zeros(self.antennas), up], axis=1)

    @property
    def aperture(self) -> float:
        height = self.rows * self.row_spacing if self.rows > 1 else 0.0
        return math.hypot(self.columns * self.spacing, height)


class AntennaArray(Array):
    """Antennas at any `positions`, shape (antennas, 3). It receives from every side.

    Paths are reckoned from the antennas' `centre`, on `axes`. Those are the axes of `positions` where the array is
    thinnest towards ahead; otherwise they are turned until it is, and a line of antennas becomes the axis.
    """

    def __init__(self, positions: ArrayLike, wavelength: float) -> None:
        try:
            self.positions: FloatArray = np.array(positions, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("positions must be numbers, one row (x, y, z) in metres for each antenna.") from None
        if self.positions.ndim != 2 or self.positions.shape[1] != 3 or not np.isfinite(self.positions).all():
            raise InputError(f"positions has shape {self.positions.shape}, but it must be finite, (antennas, 3).")
        self.positions.flags.writeable = False
        self.antennas = _count("the number of positions", len(self.positions), 1)
        self.wavelength = _length("wavelength", wavelength)
        self.centre: FloatArray = self.positions.mean(axis=0)
        if self.antennas > 1 and np.ptp(self.positions, axis=0).max() < 100 * _FLAT * self.wavelength:
            raise InputError("The antennas are all at one place. Give their positions and the wavelength in metres.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AntennaArray):
            return NotImplemented
        return self.wavelength == other.wavelength and np.array_equal(self.positions, other.positions)

    def __hash__(self) -> int:
        return hash((self.wavelength, self.antennas))

    def __repr__(self) -> str:
        return f"AntennaArray(<{self.antennas} positions>, wavelength={self.wavelength!r})"

    @property
    def listed_positions(self) -> FloatArray:
        return self.positions

    @cached_property
    def axes(self) -> FloatArray:
        centred = self.positions - self.centre
        if self.antennas == 1:
            return np.eye(3)
        principal = np.linalg.svd(centred, full_matrices=self.antennas < 3)[2]
        _, wide, deep = np.ptp(centred @ principal.T, axis=0) > _FLAT * self.wavelength
        if deep and abs(principal[2, 1]) > _NEARLY_AHEAD:
            return np.eye(3)
        known = principal[2] if wide else principal[0]
        known = known * np.sign(known[np.abs(known).argmax()])
        # Of the frame's own directions, take the first that is far from the known one, and make it square to it.
        other = next(unit for unit in np.eye(3)[[0, 1] if wide else [1, 0]] if abs(unit @ known) < _NOT_PARALLEL)
        other = (other - (other @ known) * known) / math.sqrt(1 - (other @ known) ** 2)
        axis, ahead = (other, known) if wide else (known, other)
        return np.array([axis, ahead, np.cross(axis, ahead)])

    @cached_property
    def elements(self) -> FloatArray:
        turned = (self.positions - self.centre) @ self.axes.T
        return np.asarray(turned * (np.ptp(turned, axis=0) > _FLAT * self.wavelength))

    @cached_property
    def aperture(self) -> float:
        """A lone antenna counts as half a wavelength, as in a line."""
        return float(2 * np.linalg.norm(self.elements, axis=1).max()) or self.wavelength / 2
