"""Damped Gauss-Newton steps on many paths at once, and the covariances at the optimum."""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import Equations, Fit, Space, copy_path, new_equations, new_fit
from nearfix.estimation.paths.kernels.signals import Signal, evaluate, linearise
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.cholesky import factor_sum, invert_blocks, solve
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, IntArray

TOLERANCE = 0.1
"""A fit has converged when a step would remove less than this many times the residual's variance per sample."""
ALONE_SLACK = 0.01
"""A new path is first fitted alone, until a step gains less than this share of its energy, unless it has rivals."""
MAX_STEPS = 30


class Step(NamedTuple):
    """Room to solve (normal matrix + diag(diagonal))·change = pull, for the unknowns of the paths that move."""

    diagonal: FloatArray
    pull: FloatArray
    change: FloatArray
    lower: FloatArray
    """The Cholesky factor."""


@inner
def _penalty(space: Space, fit: Fit, equations: Equations, add: float) -> float:
    """The prior's penalty. Its terms also join the equations `add` times."""
    total = 0.0
    for a in range(len(space.prior)):
        pull = 0.0
        for b in range(len(space.prior)):
            pull += space.prior[a, 1 + b] * (fit.coordinates[0, space.free[b]] - space.prior[b, 0])
            equations.normal[2 + a, 2 + b] += add * space.prior[a, 1 + b]
        equations.gradient[2 + a] -= add * pull
        total += pull * (fit.coordinates[0, space.free[a]] - space.prior[a, 0])
    return total


@inner
def _plan(space: Space, equations: Equations, start: Fit, damping: float, room: Step) -> float:
    """Find the damped step from `start` that keeps each 1/r within its limits. Returns the energy it should remove."""
    (normal, gradient), (diagonal, pull, step, lower) = equations, room
    width, span = 2 + len(space.free), space.spans[INVERSE_RANGE]
    size, curved = len(step), len(start.gains) * (len(space.free) > 1 and space.free[1] == INVERSE_RANGE)
    for i in range(size):
        diagonal[i], pull[i] = damping * normal[i, i], gradient[i]
    for n in range(curved):
        i, q = width * n + 3, start.coordinates[n, INVERSE_RANGE]
        if (q == 0 and pull[i] < 0) or (q == span and pull[i] > 0):
            diagonal[i] = 1e9 * normal[i, i]
    for _ in range(3):
        for i in range(size):
            step[i] = pull[i]
        factor_sum(normal, diagonal, size, lower)
        solve(lower, size, step)
        inside = True
        for n in range(curved):
            i, q = width * n + 3, start.coordinates[n, INVERSE_RANGE]
            allowed = min(max(step[i], -q), max((span if q <= span else space.nearest) - q, 0.0))
            if abs(allowed - step[i]) > 1e-6 * span:  # hold it at the limit with a stiff spring, and solve again
                diagonal[i] = 1e9 * normal[i, i]
                pull[i], inside = diagonal[i] * allowed, False
            step[i] = allowed
        if inside:
            break
    removed = 0.0
    for i in range(size):
        coupled = 0.5 * normal[i, i] * step[i]
        for k in range(i):
            coupled += normal[i, k] * step[k]
        removed += 2 * step[i] * (gradient[i] - coupled)
    return removed


@inner
def confine(space: Space, fit: Fit, path: int) -> None:
    """Bring a path that has left the space back: as an alias where there is one, or round to the array's back."""
    where = fit.coordinates[path]
    for c in (COSINE, UP_COSINE, DELAY):
        if 2 * abs(where[c]) > max(2.0 * (c != DELAY), space.periods[c]):
            fit.gains[path] *= space.alias_gains[c] if where[c] > 0 else space.alias_gains[c].conjugate()
            where[c] -= np.sign(where[c]) * space.periods[c]
    radius = np.sqrt(where[COSINE] ** 2 + where[UP_COSINE] ** 2)
    shrink = 1.0
    if space.solid and radius > 0.9999:
        shrink, fit.sides[path] = min(2 - radius, 0.9999) / radius, fit.sides[path] * (-1 if radius > 1 else 1)
    for c in (COSINE, UP_COSINE):
        where[c] = min(max(shrink * where[c], -1.0), 1.0)
    span = space.spans[INVERSE_RANGE]
    for edge in (0.0, span):
        if abs(where[INVERSE_RANGE] - edge) < 1e-7 * span:
            where[INVERSE_RANGE] = edge


@inner
def _move(space: Space, fit: Fit, start: Fit, moving: IntArray, step: FloatArray) -> None:
    for n in range(len(moving)):
        path, own, turn = moving[n], step[(2 + len(space.free)) * n :], 0.0
        copy_path(start, n, fit, path)
        for a in range(len(space.free)):
            fit.coordinates[path, space.free[a]] += own[2 + a]
            turn -= own[2 + a] * start.mean_slopes[n, space.free[a]]
        fit.gains[path] = (start.gains[n] + complex(own[0], own[1])) * complex(np.cos(turn), np.sin(turn))
        confine(space, fit, path)


@inner
def descend(
    signal: Signal, space: Space, fit: Fit, moving: IntArray, count: int, energy: float, tolerance: float, slack: float
) -> float:
    """Refine the `moving` ones of an evaluated fit's `count` paths, and return the residual's new energy.

    It stops once a step gains less than `slack`, or less than `tolerance` times the residual's energy per sample.
    """
    start, equations, damping = new_fit(len(moving)), new_equations(space, len(moving)), 1e-6
    rows = np.zeros((3 + len(equations.gradient), len(equations.gradient)))
    step = Step(rows[0], rows[1], rows[2], rows[3:])
    for _ in range(MAX_STEPS):
        linearise(signal, fit, space.free, moving, equations)
        cost, moved = energy + _penalty(space, fit, equations, 1.0), False
        for n in range(len(moving)):
            copy_path(fit, moving[n], start, n)
        enough = max(tolerance * energy / space.samples, slack) + 1e-3 * space.precision
        while True:
            promised = _plan(space, equations, start, damping, step)
            if 0 <= promised < enough or damping > 1e3:
                if moved:
                    for n in range(len(moving)):
                        copy_path(start, n, fit, moving[n])
                    evaluate(signal, fit, moving, count)
                return energy
            _move(space, fit, start, moving, step.change)
            trial, moved = evaluate(signal, fit, moving, count), True
            removed = cost - trial - _penalty(space, fit, equations, 0.0)
            if removed > 0:
                break
            damping = max(10 * damping, 1e-4)
        energy = trial
        if removed < enough:
            break
        damping = max(damping * (0.1 if removed > 0.5 * promised else 1.0 if removed > 0.2 * promised else 3.0), 1e-9)
    return energy


@inner
def covariances(signal: Signal, space: Space, fit: Fit, count: int, variance: float) -> FloatArray:
    """For each path of an evaluated fit, the covariance of its unknowns, shape (count, unknowns, unknowns).

    They are blocks of the inverse of the full Fisher matrix. What the data cannot tell, such as the range on
    the axis, gets the variance of its whole span.
    """
    width, equations = 2 + len(space.free), new_equations(space, count)
    result, diagonal = np.empty((count, width, width)), np.zeros(width * count)
    if count == 0:
        return result
    linearise(signal, fit, space.free, np.arange(count), equations)
    _penalty(space, fit, equations, 1.0)
    for i in range(count):
        for a in range(len(space.free)):
            diagonal[width * i + 2 + a] = variance / 2 / space.spans[space.free[a]] ** 2
    size = width * count
    inverse = np.empty((size, size))
    factor_sum(equations.normal, diagonal, size, equations.normal)
    invert_blocks(equations.normal, size, width, inverse)
    for i in range(count):
        for a in range(width):
            for b in range(width):
                result[i, a, b] = variance / 2 * inverse[width * i + a, width * i + b]
    return result
