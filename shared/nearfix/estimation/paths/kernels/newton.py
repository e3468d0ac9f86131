"""Refinement: minimise, over the gains and coordinates of given paths,

    E + penalty = ‖y − W·Σ g_l·a(p_l)‖² + (p₁ − p₀)ᵀ·Λ·(p₁ − p₀).

y is the snapshot, W the combiner or the identity, and a the array's response. Path l has the complex gain g_l and the
coordinates p_l: the direction cosine u, the inverse range q = 1/r, the up cosine v and the delay, in that order.

That sum is the cost. The penalty is that of a prior on the first path, if there is one. Its mean is p₀, and Λ is its
inverse covariance times half the noise variance, which puts it in the units of E.
With the residual e and the model's Jacobian J, a step δ solves the Levenberg-Marquardt equations

    (H + μ·diag(H))·δ = Re(Jᴴe),    H = Re(JᴴJ),

and the penalty adds its own terms to both sides. This takes the place of the paper's Algorithm 1, whose step (equation
22) moves one path in (θ, r) by the exact Hessian. Here all paths move together, with their gains. Its three conditions
remain: H is never indefinite, q is kept within limits, and a step that raises the cost is refused.
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import (
    GAIN_UNKNOWNS,
    NormalEquations,
    ParameterSpace,
    PathFit,
    copy_path,
    new_equations,
    new_fit,
)
from nearfix.estimation.paths.kernels.signals import Signal, evaluate, linearise
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.cholesky import factor_sum, invert_blocks, solve
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, IntArray

TOLERANCE = 0.1
"""A fit has converged when a step would lower E by less than this many noise variances. One unknown that is a standard
deviation from its optimum costs half a noise variance."""
SINGLE_PATH_TOLERANCE = 0.01
"""A new path is first fitted alone, and only until a step lowers E by less than this share of the path's energy."""
MAX_STEPS = 30
ROUNDING_MARGIN = 1e-3
"""A fall of the cost below this share of the rounding floor ends the steps, even without noise. That floor is the
energy that floating-point error leaves in the residual of an exact fit."""

FIRST_DAMPING = 1e-6
"""μ starts near zero, since the search leaves a path well within its main lobe."""
MIN_DAMPING = 1e-9
MAX_DAMPING = 1e3
RETRY_DAMPING = 1e-4
"""After a refused step μ grows tenfold, and to at least this."""
GOOD_GAIN_RATIO = 0.5
"""μ falls tenfold after a step that achieves this share of its predicted fall of the cost."""
POOR_GAIN_RATIO = 0.2
"""μ triples after a step that achieves less than this share."""

PINNING_WEIGHT = 1e9
"""Adding this multiple of its diagonal entry to H holds an unknown at a chosen step, while the others stay free."""
PINNING_ROUNDS = 3
"""How often a step is solved, at most, to find which inverse ranges must be held at a limit."""
LIMIT_OVERSHOOT = 1e-6
"""A step that passes a limit of q by less than this share of its span is cut short without solving again."""
LIMIT_SNAP = 1e-7
"""A q within this share of its span from a limit is set to the limit, so that the next step sees it there."""
MAX_SINE = 0.9999
"""The limit on √(u² + v²) for an array with depth. At 1 the derivatives by u and v are infinite."""


class StepWorkspace(NamedTuple):
    """Room to solve (H + diag(diagonal))·step = right_side."""

    diagonal: FloatArray
    right_side: FloatArray
    step: FloatArray
    lower: FloatArray
    """The Cholesky factor."""


@inner
def _prior_penalty(space: ParameterSpace, fit: PathFit) -> float:
    """(p − p₀)ᵀ·Λ·(p − p₀) for the first path."""
    total = 0.0
    for a in range(space.prior_size):
        offset_a = fit.coordinates[0, space.free[a]] - space.prior_mean[a]
        for b in range(space.prior_size):
            offset_b = fit.coordinates[0, space.free[b]] - space.prior_mean[b]
            total += offset_a * space.prior_weight[a, b] * offset_b
    return total


@inner
def _add_prior(space: ParameterSpace, fit: PathFit, equations: NormalEquations) -> None:
    """Add Λ to the matrix and −Λ·(p − p₀) to the gradient. The first path must be the first that moves."""
    for a in range(space.prior_size):
        for b in range(space.prior_size):
            offset = fit.coordinates[0, space.free[b]] - space.prior_mean[b]
            equations.matrix[GAIN_UNKNOWNS + a, GAIN_UNKNOWNS + b] += space.prior_weight[a, b]
            equations.gradient[GAIN_UNKNOWNS + a] -= space.prior_weight[a, b] * offset


@inner
def _solve_step(
    space: ParameterSpace, equations: NormalEquations, start: FloatArray, damping: float, workspace: StepWorkspace
) -> float:
    """Set `workspace.step` to the damped step δ, from the coordinates `start`, that keeps each q within its limits.

    q lies from 0, the far field, to its `span`, at 0.8 apertures. Only the search can start a path nearer
    than that, and such a path may move up to `max_inverse_range`.

    Returns the fall of the cost that the linearised model predicts, 2·δᵀ·gradient − δᵀ·H·δ.
    """
    matrix, gradient = equations
    diagonal, right_side, step, lower = workspace
    size = len(step)
    width = GAIN_UNKNOWNS + space.free_count
    span = space.spans[INVERSE_RANGE]
    fits_range = space.free_count > 1 and space.free[1] == INVERSE_RANGE
    ranged_paths = len(start) if fits_range else 0
    for i in range(size):
        diagonal[i] = damping * matrix[i, i]
        right_side[i] = gradient[i]
    for path in range(ranged_paths):
        i = width * path + GAIN_UNKNOWNS + INVERSE_RANGE
        q = start[path, INVERSE_RANGE]
        if (q == 0 and gradient[i] < 0) or (q == span and gradient[i] > 0):  # at a limit, and drawn beyond it
            diagonal[i] = PINNING_WEIGHT * matrix[i, i]
    for _ in range(PINNING_ROUNDS):
        for i in range(size):
            step[i] = right_side[i]
        factor_sum(matrix, diagonal, size, lower)
        solve(lower, size, step)
        within_limits = True
        for path in range(ranged_paths):
            i = width * path + GAIN_UNKNOWNS + INVERSE_RANGE
            q = start[path, INVERSE_RANGE]
            upper_limit = span if q <= span else space.max_inverse_range
            allowed = min(max(step[i], -q), max(upper_limit - q, 0.0))
            if abs(allowed - step[i]) > LIMIT_OVERSHOOT * span:  # hold this q at its limit, and solve again
                diagonal[i] = PINNING_WEIGHT * matrix[i, i]
                right_side[i] = diagonal[i] * allowed
                within_limits = False
            step[i] = allowed
        if within_limits:
            break
    predicted_fall = 0.0
    for i in range(size):
        half_row = 0.5 * matrix[i, i] * step[i]
        for k in range(i):
            half_row += matrix[i, k] * step[k]
        predicted_fall += 2 * step[i] * (gradient[i] - half_row)
    return predicted_fall


@inner
def wrap_coordinates(space: ParameterSpace, fit: PathFit, path: int) -> None:
    """Bring a path's coordinates back into their ranges.

    A cosine beyond ±1 or a delay beyond half a period becomes its alias, whose gain differs by a phase. A coordinate
    with no alias has an infinite period. An array with depth, whose antennas are not in one plane, tells front from
    back: a direction that passes √(u² + v²) = 1 is reflected there, and changes its side. What is still outside is
    clipped.
    """
    p = fit.coordinates[path]
    for c in (COSINE, UP_COSINE, DELAY):
        limit = space.periods[c] / 2
        if c != DELAY:
            limit = max(limit, 1.0)
        if p[c] > limit:
            p[c] -= space.periods[c]
            fit.gains[path] *= space.alias_gains[c]
        elif p[c] < -limit:
            p[c] += space.periods[c]
            fit.gains[path] *= space.alias_gains[c].conjugate()
    sine = np.sqrt(p[COSINE] ** 2 + p[UP_COSINE] ** 2)
    shrink = 1.0
    if space.has_depth and sine > MAX_SINE:
        shrink = min(2 - sine, MAX_SINE) / sine
        if sine > 1:
            fit.sides[path] = -fit.sides[path]
    for c in (COSINE, UP_COSINE):
        p[c] = min(max(shrink * p[c], -1.0), 1.0)
    span = space.spans[INVERSE_RANGE]
    for limit in (0.0, span):
        if abs(p[INVERSE_RANGE] - limit) < LIMIT_SNAP * span:
            p[INVERSE_RANGE] = limit


@inner
def _take_step(space: ParameterSpace, fit: PathFit, start: PathFit, moving: IntArray, step: FloatArray) -> None:
    """Set the `moving` paths of `fit` to `start` + `step`.

    The mean of ∂φ/∂p over the samples, where φ is the response's phase, was subtracted from the Jacobian to decouple
    the gain's phase from the geometry. So the gain is turned here, to cancel the mean change of phase.
    """
    width = GAIN_UNKNOWNS + space.free_count
    for n in range(len(moving)):
        path = moving[n]
        copy_path(start, n, fit, path)
        phase = 0.0
        for a in range(space.free_count):
            change = step[width * n + GAIN_UNKNOWNS + a]
            fit.coordinates[path, space.free[a]] += change
            phase -= change * start.mean_slopes[n, space.free[a]]
        gain = start.gains[n] + complex(step[width * n], step[width * n + 1])
        fit.gains[path] = gain * complex(np.cos(phase), np.sin(phase))
        wrap_coordinates(space, fit, path)


@inner
def refine_paths(
    signal: Signal,
    space: ParameterSpace,
    fit: PathFit,
    moving: IntArray,
    count: int,
    energy: float,
    tolerance: float,
    min_fall: float,
) -> float:
    """Minimise the cost over the `moving` ones of `count` paths, and return the new E.

    The fit must have been evaluated, with E = `energy`, and it is again afterwards. The steps end once one lowers the
    cost by less than `tolerance` noise variances, taken as E per sample, or by less than the energy `min_fall`.
    """
    start = new_fit(len(moving))
    equations = new_equations(space, len(moving))
    size = len(equations.gradient)
    rows = np.empty((3 + size, size))
    workspace = StepWorkspace(rows[0], rows[1], rows[2], rows[3:])
    damping = FIRST_DAMPING
    for _ in range(MAX_STEPS):
        linearise(signal, space, fit, moving, equations)
        _add_prior(space, fit, equations)
        cost = energy + _prior_penalty(space, fit)
        for n in range(len(moving)):
            copy_path(fit, moving[n], start, n)
        negligible = max(tolerance * energy / space.sample_count, min_fall) + ROUNDING_MARGIN * space.rounding_floor
        refused = False
        while True:  # raise the damping until a step lowers the cost
            predicted_fall = _solve_step(space, equations, start.coordinates, damping, workspace)
            if 0 <= predicted_fall < negligible or damping > MAX_DAMPING:
                if refused:
                    for n in range(len(moving)):
                        copy_path(start, n, fit, moving[n])
                    evaluate(signal, fit, moving, count)
                return energy
            _take_step(space, fit, start, moving, workspace.step)
            new_energy = evaluate(signal, fit, moving, count)
            fall = cost - new_energy - _prior_penalty(space, fit)
            if fall > 0:
                break
            refused = True
            damping = max(10 * damping, RETRY_DAMPING)
        energy = new_energy
        if fall < negligible:
            break
        if fall > GOOD_GAIN_RATIO * predicted_fall:
            damping = max(0.1 * damping, MIN_DAMPING)
        elif fall <= POOR_GAIN_RATIO * predicted_fall:
            damping *= 3
    return energy


@inner
def path_covariances(
    signal: Signal, space: ParameterSpace, fit: PathFit, count: int, noise_variance: float
) -> FloatArray:
    """The covariance of each path's unknowns in an evaluated fit, shape (count, unknowns, unknowns).

    They are the diagonal blocks of (2·H/σ² + diag(1/span²))⁻¹. The first term is the Fisher information of all paths
    together (equation 32), where the paper's equation 26 inverts one path's Hessian. The second leaves a coordinate
    that the data cannot tell, such as the range of a source on the axis, with the variance of its whole span. With a
    prior, H includes Λ.
    """
    width = GAIN_UNKNOWNS + space.free_count
    size = width * count
    covariances = np.empty((count, width, width))
    if count == 0:
        return covariances
    equations = new_equations(space, count)
    linearise(signal, space, fit, np.arange(count), equations)
    _add_prior(space, fit, equations)
    diagonal = np.zeros(size)
    for path in range(count):
        for a in range(space.free_count):
            diagonal[width * path + GAIN_UNKNOWNS + a] = noise_variance / 2 / space.spans[space.free[a]] ** 2
    inverse = np.empty((size, size))
    factor_sum(equations.matrix, diagonal, size, equations.matrix)
    invert_blocks(equations.matrix, size, width, inverse)
    for path in range(count):
        for a in range(width):
            for b in range(width):
                covariances[path, a, b] = noise_variance / 2 * inverse[width * path + a, width * path + b]
    return covariances
