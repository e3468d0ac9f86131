"""The Kalman filter's steps on one Gaussian N(x, P), whose state x holds a position and a velocity in d dimensions.

    Prediction over a time T, under white acceleration of spectral density q:
        x ← F·x    P ← F·P·Fᵀ + Q    F = [[1, T], [0, 1]] ⊗ I    Q = q·[[T³/3, T²/2], [T²/2, T]] ⊗ I

    Update with a measurement z = H·x + noise of covariance R, where H takes the first n entries of x:
        S = H·P·Hᵀ + R = L·Lᵀ    x ← x + P·Hᵀ·S⁻¹·(z − H·x)    P ← P − P·Hᵀ·S⁻¹·H·P

A fix measures the position, so n = d. The smoother measures the whole state, so n = 2·d.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nearfix.numerics.cholesky import factor, root_determinant, whiten
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray

Component = Any
"""One COMPONENT record. Numba reads its fields as attributes, which no static type describes."""

_LONGEST_AGE = 2.0
"""Seconds. `since_ok` saturates here and `age` at twice this, so that refiltering after a late fix converges."""


class Workspace(NamedTuple):
    """What `innovate` leaves for `update`, and the latter's scratch space."""

    lower: FloatArray
    """L."""
    innovation: FloatArray
    """L⁻¹·(z − H·x)."""
    cross_covariance: FloatArray
    """P·Hᵀ·L⁻ᵀ."""
    noise: FloatArray
    """R·L⁻ᵀ."""


@inner
def new_workspace() -> Workspace:
    return Workspace(np.zeros((6, 6)), np.zeros(6), np.zeros((6, 6)), np.zeros((6, 6)))


@inner
def predict(component: Component, d: int, step: float, acceleration_density: float) -> None:
    """The prediction over `step` seconds."""
    x = component.mean
    p = component.covariance
    for i in range(d):
        x[i] += step * x[d + i]
        for j in range(d):
            added = acceleration_density * step if i == j else 0.0  # q·T, which the velocity's variance gains
            p[i, j] += step * (p[i, d + j] + p[d + i, j] + step * (p[d + i, d + j] + added / 3))
            p[i, d + j] += step * (p[d + i, d + j] + added / 2)
            p[d + i, j] += step * (p[d + i, d + j] + added / 2)
            p[d + i, d + j] += added
    component.since_fix += step
    component.since_ok = min(component.since_ok + step, _LONGEST_AGE)
    component.age = min(component.age + step, 2 * _LONGEST_AGE)


@inner
def innovate(
    component: Component, measured: FloatArray, noise: FloatArray, n: int, work: Workspace
) -> tuple[float, float]:
    """For the measurement z and its covariance R, the peak density of N(H·x, S) and z's squared Mahalanobis distance.

    The likelihood of z is peak · exp(−distance / 2).
    """
    for i in range(n):
        work.innovation[i] = measured[i] - component.mean[i]
        for j in range(i + 1):
            work.lower[i, j] = component.covariance[i, j] + noise[i, j]
    factor(work.lower, n)
    peak = 1 / (math.sqrt(2 * math.pi) ** n * root_determinant(work.lower, n))
    return peak, whiten(work.lower, n, work.innovation)


@inner
def update(component: Component, noise: FloatArray, n: int, d: int, work: Workspace) -> None:
    """The update, after `innovate` with the same measurement.

    The measured columns of P are computed as P·Hᵀ·S⁻¹·R. This form has no subtraction, so it stays accurate when a
    sharp fix follows a long gap.
    """
    p = component.covariance
    cross = work.cross_covariance
    for i in range(2 * d):
        for k in range(n):
            cross[i, k] = p[i, k]
        whiten(work.lower, n, cross[i])
    for i in range(n):
        for k in range(n):
            work.noise[i, k] = noise[i, k]
        whiten(work.lower, n, work.noise[i])
    for i in range(2 * d):
        for k in range(n):
            component.mean[i] += cross[i, k] * work.innovation[k]
        for j in range(i + 1):
            if j < n:
                value = 0.0
                for k in range(n):
                    value += cross[i, k] * work.noise[j, k]
            else:
                value = p[i, j]
                for k in range(n):
                    value -= cross[i, k] * cross[j, k]
            p[i, j] = value
            p[j, i] = value


@inner
def merge(kept: Component, other: Component, d: int) -> None:
    """Moment matching: give `kept` the weight, mean and covariance of the mixture of the two."""
    kept.weight += other.weight
    share = other.weight / kept.weight
    for i in range(2 * d):
        for j in range(2 * d):
            spread = (1 - share) * (other.mean[i] - kept.mean[i]) * (other.mean[j] - kept.mean[j])
            kept.covariance[i, j] += share * (other.covariance[i, j] - kept.covariance[i, j] + spread)
    for i in range(2 * d):
        kept.mean[i] += share * (other.mean[i] - kept.mean[i])


@inner
def distance(a: FloatArray, b: FloatArray, d: int) -> float:
    """Metres between the positions at the start of two vectors."""
    total = 0.0
    for i in range(d):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total)
