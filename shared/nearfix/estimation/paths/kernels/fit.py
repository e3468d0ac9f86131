"""The unknowns of the objective E = ‖y − W·Σ g_l·a(p_l)‖², and the limits that a radio sets on them.

The paper's unknowns are (θ, r, |g|, arg g), in its equation 5. Here a path's are Re g, Im g, and those of the
coordinates p = (u, q, v, τ) that the radio observes.
"""

from typing import Annotated, NamedTuple

import numpy as np

from nearfix.model.coordinates import COORDINATES
from nearfix.numerics.jit import inner
from nearfix.numerics.layout import Matrix3, Vector3, Vector4, record_dtype
from nearfix.types import ComplexArray, FloatArray, IntArray

GAIN_UNKNOWNS = 2
"""Re g and Im g, which come first among a path's unknowns."""
TINY = 1e-300
"""Added to a denominator that can be zero."""


class ParameterSpace:
    """What one radio can tell of a path. A vector of four has an entry for each coordinate, in its unit.

    It is a NumPy record, which reaches a kernel more quickly than a tuple of arrays, and needs no reference counts.
    """

    free_count: int
    """How many coordinates are fitted."""
    free: Annotated[IntArray, (np.int64, (COORDINATES,))]
    """Its first `free_count` entries say which, ascending. A path's unknowns are Re g, Im g, and then these."""
    resolution: Vector4
    """The width of a beam, or infinity."""
    spans: Vector4
    """The size of the coordinate's range, and so its standard deviation where the data say nothing of it.

    The fit keeps q between zero and its span, unless the path was found nearer than that."""
    periods: Vector4
    """The step between aliases, which are grating lobes for a cosine; or infinity."""
    alias_gains: Annotated[ComplexArray, (np.complex128, (COORDINATES,))]
    """The factor on a path's gain that keeps its response when the coordinate is lowered by its period."""
    max_inverse_range: float
    """The limit on q for a path that was found nearer than the span of q."""
    has_depth: bool
    """Whether the antennas lie outside any one plane, so that the array tells ahead from behind."""
    has_close_pairs: bool
    """Whether only u and q tell paths apart, so that two often lie within a beam. See `clusters`."""
    sample_count: int
    """How many complex numbers a snapshot has."""
    rounding_floor: float
    """A residual below this share of the snapshot's energy is rounding error."""
    detection_threshold: float
    """The energy that a path must explain, in noise variances."""
    prior_size: int
    """How many of the first path's leading free coordinates have a Gaussian prior; zero without one."""
    prior_mean: Vector3
    """p₀"""
    prior_weight: Matrix3
    """The matrix Λ of the penalty (p − p₀)ᵀ·Λ·(p − p₀) that is added to E."""


PARAMETER_SPACE = record_dtype(ParameterSpace)


class PathFit(NamedTuple):
    """Room for the unknowns of L paths. Functions take the number that are in use, always the first, as `count`."""

    gains: ComplexArray
    """(L,)"""
    coordinates: FloatArray
    """(L, 4)"""
    sides: FloatArray
    """(L,): 1 for a source ahead of the array, −1 behind it."""
    mean_slopes: FloatArray
    """(L, 4): the mean of ∂φ/∂p over the samples, where φ is the response's phase.

    It is subtracted from the Jacobian, to decouple the gain's phase from the geometry."""


class NormalEquations(NamedTuple):
    """Re(JᴴJ)·δ = Re(Jᴴe), for the residual e and the model's Jacobian J by the unknowns of the paths that move."""

    matrix: FloatArray
    """The lower triangle of Re(JᴴJ)."""
    gradient: FloatArray
    """Re(Jᴴe), which is −½ of the gradient of E."""


@inner
def new_fit(paths: int) -> PathFit:
    vectors = np.zeros((2, paths, COORDINATES))
    sides = np.empty(paths)
    for path in range(paths):
        sides[path] = 1.0
    return PathFit(np.empty(paths, np.complex128), vectors[0], sides, vectors[1])


@inner
def new_equations(space: ParameterSpace, paths: int) -> NormalEquations:
    size = paths * (GAIN_UNKNOWNS + space.free_count)
    rows = np.empty((size + 1, size))
    return NormalEquations(rows[:size], rows[size])


@inner
def copy_path(source: PathFit, i: int, target: PathFit, j: int) -> None:
    """Copy path i of `source` to path j of `target`."""
    target.gains[j] = source.gains[i]
    target.sides[j] = source.sides[i]
    for c in range(COORDINATES):
        target.coordinates[j, c] = source.coordinates[i, c]
        target.mean_slopes[j, c] = source.mean_slopes[i, c]


@inner
def copy_paths(source: PathFit, target: PathFit, count: int) -> None:
    for i in range(count):
        copy_path(source, i, target, i)


@inner
def path_power(fit: PathFit, path: int) -> float:
    """|g|²"""
    return float(fit.gains[path].real ** 2 + fit.gains[path].imag ** 2)


@inner
def path_difference(squared: float, along: float, q: float) -> tuple[float, float]:
    """r_m − r and r / r_m, for an antenna at x with |x|² = `squared` and x·direction = `along`.

    r_m − r = (q·|x|² − 2·along) / (1 + r_m/r) is exact, and keeps its precision as q goes to zero.
    """
    numerator = squared * q - 2 * along
    ratio = np.sqrt(max(1 + q * numerator, 1e-12))  # r_m / r, kept above zero for a source on the antenna
    reciprocal = 1 / (ratio * (1 + ratio))  # one division serves both results
    return numerator * ratio * reciprocal, (1 + ratio) * reciprocal
