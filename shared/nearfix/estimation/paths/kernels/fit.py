"""The state of a fit of L paths, and the space that they move in."""

from typing import NamedTuple

import numpy as np

from nearfix.model.coordinates import COORDINATES
from nearfix.numerics.jit import inner
from nearfix.types import ComplexArray, FloatArray, IntArray


class Space(NamedTuple):
    """What a radio can tell of a path. Vectors have an entry for each of the four coordinates."""

    free: IntArray
    """The coordinates that are fitted. A path's unknowns are Re g, Im g, and then these."""
    beams: FloatArray
    """The radio's resolution."""
    spans: FloatArray
    """The standard deviation of a coordinate that the data say nothing of."""
    periods: FloatArray
    alias_gains: ComplexArray
    """The factor on a path's gain when a coordinate is lowered by its period."""
    nearest: float
    """The largest 1/r of a path that was found beyond the span of 1/r. The others stay within that."""
    solid: bool
    """Whether the array has depth, and so tells ahead from behind."""
    pairs: bool
    """Whether only a cosine and a range tell paths apart, so that two often lie within a beam or so."""
    samples: int
    """How many complex numbers a snapshot has."""
    precision: float
    """A residual below this share of the samples' energy is rounding."""
    threshold: float
    """The energy, in noise variances, that a path must explain."""
    prior: FloatArray
    """A Gaussian prior on the first path's n leading free coordinates, shape (n, 1 + n): its mean, then the weight W of
    a penalty eᵀ·W·e in units of residual energy. n is zero where there is none."""


class Fit(NamedTuple):
    gains: ComplexArray
    """(L,)"""
    coordinates: FloatArray
    """(L, 4)"""
    sides: FloatArray
    """(L,): 1 ahead of the array, −1 behind it."""
    mean_slopes: FloatArray
    """(L, 4): the mean derivative of the phase. It only turns the gain, and Newton's steps are longer without it."""


class Equations(NamedTuple):
    """With J the derivative of the samples by the unknowns of the paths that move, less the mean slopes."""

    normal: FloatArray
    """The lower triangle of Re(JᴴJ)."""
    gradient: FloatArray
    """Re(Jᴴ·residual)."""


@inner
def new_fit(paths: int) -> Fit:
    vectors = np.zeros((2, paths, COORDINATES))
    return Fit(np.empty(paths, np.complex128), vectors[0], np.ones(paths), vectors[1])


@inner
def new_equations(space: Space, paths: int) -> Equations:
    size = paths * (2 + len(space.free))
    rows = np.empty((size + 1, size))
    return Equations(rows[:size], rows[size])


@inner
def copy_path(source: Fit, i: int, target: Fit, j: int) -> None:
    target.gains[j], target.sides[j] = source.gains[i], source.sides[i]
    for c in range(COORDINATES):
        target.coordinates[j, c], target.mean_slopes[j, c] = source.coordinates[i, c], source.mean_slopes[i, c]


@inner
def copy_paths(source: Fit, target: Fit, count: int) -> None:
    for i in range(count):
        copy_path(source, i, target, i)


@inner
def power(fit: Fit, path: int) -> float:
    """|g|²"""
    return float(fit.gains[path].real ** 2 + fit.gains[path].imag ** 2)


@inner
def phasor(turns: float) -> tuple[float, float]:
    """cos and sin of 2π·turns to 1e-9, by polynomials in the half angle: unlike libm's calls, they vectorise."""
    h = np.pi * (turns - np.floor(turns + 0.5))
    s = h * h
    tail = 1 / 362880 + s * (-1 / 39916800 + s * (1 / 6227020800))
    sine = h * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * tail))))
    tail = 1 / 40320 + s * (-1 / 3628800 + s * (1 / 479001600 + s * (-1 / 87178291200)))
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * tail)))
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inner
def path_difference(squared: float, along: float, q: float) -> tuple[float, float]:
    """r_m − r and r / r_m, for an antenna at p with |p|² = `squared` and p·direction = `along`, and q = 1/r."""
    lead = squared * q - 2 * along
    ratio = np.sqrt(max(1 + q * lead, 1e-12))
    shared = 1 / (ratio * (1 + ratio))
    return lead * ratio * shared, (1 + ratio) * shared
