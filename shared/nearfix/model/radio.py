"""A radio: an array, a band and a combiner, and what it receives of a path."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.model.arrays import MIN_ANTENNAS, Array, LinearArray
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.types import ComplexArray, FloatArray

UNKNOWN_COSINE_VARIANCE = 1.0
"""Every path has a cosine and an inverse range. One that its radio does not measure has the variance of its whole span.

This is that of a cosine, as at a single antenna. Any measured cosine has less.
"""

_SAME_VALUE = 1e-7  # of the span: values this close differ only by rounding
_MOST_PARTS = 8  # steps of a grid in the smallest gap between the values
_ON_GRID = 1e-3  # of a step
_SPARSEST = 64  # points of a grid for each value


def grid_step(values: FloatArray) -> float:
    """The coarsest step of a regular grid that holds all the values, or 0 if there is no such grid."""
    offsets = np.unique(values) - values.min()
    gaps = np.diff(offsets)
    gaps = gaps[gaps > _SAME_VALUE * offsets[-1]]
    if not len(gaps):
        return 0.0
    for parts in range(1, _MOST_PARTS + 1):
        step = offsets[-1] / round(parts * offsets[-1] / gaps.min())
        on_grid = np.abs(offsets / step - np.round(offsets / step)).max() < _ON_GRID
        if on_grid and offsets[-1] < _SPARSEST * len(offsets) * step:
            return float(step)
    return 0.0


class Radio:
    """Receives samples = combiner @ channel + white noise, where the channel is a sum of gains times `response`.

    `subcarriers` are offsets from the carrier in hertz, shape (subcarriers,), and `combiner` has shape
    (outputs, antennas). Two switches describe simulators: without `squint` the array responds at every subcarrier
    as at the carrier, and with `plane_wave` no wavefront is curved, so that paths tell nothing of their range.
    `live`, shape (antennas,), is true for the antennas that work. It matters where fewer than four do.
    """

    def __init__(
        self,
        array: Array,
        subcarriers: ArrayLike | None = None,
        combiner: ArrayLike | None = None,
        *,
        squint: bool = True,
        plane_wave: bool = False,
        live: ArrayLike | None = None,
    ) -> None:
        if not isinstance(array, Array):
            raise InputError(f"The array is a {type(array).__name__}, not a LinearArray, PlanarArray or AntennaArray.")
        self.array = array
        self.squint = squint
        self.plane_wave = plane_wave
        self.frequency = SPEED_OF_LIGHT / array.wavelength
        self.subcarriers = None if subcarriers is None else _checked_band(subcarriers, self.frequency)
        self.combiner = None if combiner is None else _checked_combiner(combiner, array.antennas)
        self.offsets: FloatArray = np.zeros(1) if self.subcarriers is None else self.subcarriers
        """The subcarriers, or the carrier alone."""
        band = () if self.subcarriers is None else (len(self.subcarriers),)
        self.channel_shape: tuple[int, ...] = (array.antennas, *band)
        self.sample_shape: tuple[int, ...] = (array.antennas if self.combiner is None else len(self.combiner), *band)
        self.observes: tuple[int, ...] = (COSINE, INVERSE_RANGE)
        """The coordinates that its paths have, in the order of their covariances."""
        if array.dimensions > 1:
            self.observes += (UP_COSINE,)
        if len(self.offsets) > 1:
            self.observes += (DELAY,)
        works = np.ones(array.antennas, bool) if live is None else np.asarray(live, dtype=bool)
        self.is_small = bool(works.sum() < MIN_ANTENNAS)
        """Whether so few antennas work that a snapshot cannot test the array's model."""
        self.live = works if self.is_small else np.ones(array.antennas, bool)
        """The antennas that decide what it measures. A larger array measures the same with a few dead ones."""

    @cached_property
    def measures(self) -> tuple[int, ...]:
        """Those of the coordinates that it `observes` which its samples depend on, beyond what the gain absorbs.

        A direction needs two antennas. A range needs a phase that the direction leaves over: three antennas in a line.
        """
        live = int(self.live.sum())
        has_range = not self.plane_wave and (not self.is_small or live > self.array.dimensions + 1)
        is_measured = {COSINE: live > 1, INVERSE_RANGE: has_range, UP_COSINE: live > 1, DELAY: True}
        return tuple(coordinate for coordinate in self.observes if is_measured[coordinate])

    @cached_property
    def periods(self) -> FloatArray:
        """For each coordinate, the step between aliases (grating lobes; the delay's period), or inf. Shape (4,)."""
        return self._periods(self.array.elements)

    @cached_property
    def live_periods(self) -> FloatArray:
        """The `periods` of the `live` antennas alone. Three in a line have grating lobes without the middle one."""
        return self._periods(self.array.elements[self.live])

    def _periods(self, elements: FloatArray) -> FloatArray:
        periods = np.full(COORDINATES, math.inf)
        for coordinate, places in ((COSINE, elements[:, 0]), (UP_COSINE, elements[:, 2])):
            if self.array.dimensions < 3 and (step := grid_step(places)):
                periods[coordinate] = self.array.wavelength / step
        if step := grid_step(self.offsets):
            periods[DELAY] = 1 / step
        return periods

    @cached_property
    def resolution(self) -> FloatArray:
        """For each coordinate, the gap at which two paths can be told apart (a beam), or inf. Shape (4,)."""
        x, y, z = self.array.elements.T
        spreads = np.array([x.std(), (x * x + y * y + z * z).std() / 2, z.std(), 0.0]) / self.array.wavelength
        spreads[DELAY] = self.offsets.std()
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (math.sqrt(12) * spreads))

    def response(self, coordinates: ArrayLike, behind: ArrayLike = False, hop: ArrayLike = 0.0) -> ComplexArray:
        """The channel of a path of unit gain: exp(−j·2π·(f_c + f_k)·(r_m − r)/c − j·2π·f_k·τ).

        `coordinates` has shape (..., 4), and the result (..., antennas[, subcarriers]). A `hop` in hertz, of a shape
        that broadcasts to (...), is added to the carrier.
        """
        u, q, v, delay = np.moveaxis(np.asarray(coordinates, dtype=np.float64), -1, 0)
        excess = self.array.excess(u, self._curvature(q), v, behind)
        turns = excess[..., None] * self._cycles_per_metre(hop) + delay[..., None, None] * self.offsets
        return np.asarray(np.exp(-2j * np.pi * turns)).reshape(*u.shape, *self.channel_shape)

    def phase_slopes(self, coordinates: ArrayLike, behind: ArrayLike = False, hop: ArrayLike = 0.0) -> FloatArray:
        """Derivatives of the response's phase by the four coordinates, shape (..., 4, antennas[, subcarriers])."""
        u, q, v, _ = np.moveaxis(np.asarray(coordinates, dtype=np.float64), -1, 0)
        spatial = self.array.path_differences(u, self._curvature(q), v, behind)[1]
        turns = np.empty((*u.shape, COORDINATES, self.array.antennas, len(self.offsets)))
        turns[..., :DELAY, :, :] = spatial[..., None] * self._cycles_per_metre(hop)[..., None, :]
        turns[..., DELAY, :, :] = self.offsets
        if self.plane_wave:
            turns[..., INVERSE_RANGE, :, :] = 0
        return (-2 * np.pi * turns).reshape(*u.shape, COORDINATES, *self.channel_shape)

    def combine(self, channel: ComplexArray) -> ComplexArray:
        """The noise-free samples of channels of shape (..., antennas[, subcarriers])."""
        if self.combiner is None:
            return channel
        return channel @ self.combiner.T if self.subcarriers is None else self.combiner @ channel

    def as_published(self, algorithm: str) -> LinearArray:
        """The array, if this is the paper's radio; else InputError says that `algorithm` does not cover it."""
        line = self.array.as_uniform_line()
        extras = {
            "an array that is not a uniform line": line is None,
            f"{len(self.offsets)} subcarriers": self.subcarriers is not None,
            f"fewer than {MIN_ANTENNAS} antennas that work": self.is_small,
            "a combiner": self.combiner is not None,
            "plane waves": self.plane_wave,
        }
        if line is None or any(extras.values()):
            raise InputError(
                f"{algorithm} covers only the paper's radio, a uniform linear array on one subcarrier, but this one "
                f"has {' and '.join(name for name, present in extras.items() if present)}. Use the default algorithm."
            )
        return line

    def _curvature(self, inverse_range: FloatArray) -> FloatArray:
        return np.zeros_like(inverse_range) if self.plane_wave else inverse_range

    def _cycles_per_metre(self, hop: ArrayLike) -> FloatArray:
        """Shape (*hop.shape, 1, subcarriers)."""
        offsets = self.offsets if self.squint else np.zeros_like(self.offsets)
        return np.asarray((self.frequency + np.asarray(hop)[..., None, None] + offsets) / SPEED_OF_LIGHT)


def _checked_band(subcarriers: ArrayLike, frequency: float) -> FloatArray:
    rule = "subcarriers must be a list of offsets from the carrier in hertz"
    try:
        offsets = np.array(subcarriers, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{rule}.") from None
    if offsets.ndim != 1 or not len(offsets) or not np.isfinite(offsets).all():
        raise InputError(f"{rule}, such as (numpy.arange(64) - 31.5) * 120e3, not {subcarriers!r:.40}.")
    if (widest := np.abs(offsets).max()) > 0.9 * frequency:
        raise InputError(f"{rule}, but one is {widest:g} Hz from a carrier of {frequency:g} Hz. Subtract the carrier.")
    if len(np.unique(offsets)) < len(offsets):
        raise InputError(f"{rule}, but it holds the same offset twice.")
    return offsets


def _checked_combiner(combiner: ArrayLike, antennas: int) -> ComplexArray:
    try:
        matrix = np.array(combiner, dtype=np.complex128, order="C")
    except (TypeError, ValueError):
        raise InputError("The combiner must be a matrix of complex numbers, outputs by antennas.") from None
    if matrix.ndim != 2 or matrix.shape[1] != antennas or len(matrix) < 2:
        raise InputError(f"The combiner has shape {matrix.shape}, but it must be (outputs ≥ 2, {antennas} antennas).")
    if not (np.isfinite(matrix).all() and matrix.any()):
        raise InputError("The combiner must be finite, and not all zero.")
    return matrix
