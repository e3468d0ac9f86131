"""Operations on one Gaussian over position and velocity. `d` is the number of dimensions of space."""

import math
from typing import Any

from nearfix.numerics.jit import lean
from nearfix.types import FloatArray

Record = Any
_MEMORY = 2.0
"""Seconds. Clocks stop here, so that a belief comes to owe nothing to old fixes."""


@lean
def factor(matrix: FloatArray, n: int) -> float:
    """Replace the lower triangle of matrix[:n, :n] by its Cholesky factor, and return that Gaussian's peak density."""
    peak = 1.0
    for j in range(n):
        for i in range(j, n):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(value, 1e-24)) if i == j else value / matrix[j, j]
        peak /= math.sqrt(2 * math.pi) * matrix[j, j]
    return peak


@lean
def whiten(lower: FloatArray, n: int, vector: FloatArray) -> float:
    """Replace vector[:n] by L⁻¹ vector, and return its squared length."""
    total = 0.0
    for i in range(n):
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
        vector[i] /= lower[i, i]
        total += vector[i] ** 2
    return total


@lean
def predict(gaussian: Record, d: int, dt: float, acceleration: float) -> None:
    """x ← F x and P ← F P Fᵀ + Q, with F = [[I, dt I], [0, I]] and Q = q [[dt³/3, dt²/2], [dt²/2, dt]] ⊗ I."""
    mean, p = gaussian.mean, gaussian.covariance
    for i in range(d):
        mean[i] += dt * mean[d + i]
        for j in range(d):
            q = acceleration * dt if i == j else 0.0
            p[i, j] += dt * (p[i, d + j] + p[d + i, j] + dt * (p[d + i, d + j] + q / 3))
            p[i, d + j] += dt * (p[d + i, d + j] + q / 2)
            p[d + i, j] += dt * (p[d + i, d + j] + q / 2)
            p[d + i, d + j] += q
    gaussian.since_fix += dt
    gaussian.since_ok = min(gaussian.since_ok + dt, _MEMORY)
    gaussian.age = min(gaussian.age + dt, 2 * _MEMORY)


@lean
def compare(
    gaussian: Record, mean: FloatArray, covariance: FloatArray, n: int, work: FloatArray
) -> tuple[float, float]:
    """The peak density and the squared Mahalanobis length of the innovation, for a measurement of the first n states.

    `work`, of shape (19, 6), is left with the factor L of S = H P Hᵀ + R in rows 0 to 5, and L⁻¹ (z - H x) in row 6.
    """
    for i in range(n):
        work[6, i] = mean[i] - gaussian.mean[i]
        for j in range(i + 1):
            work[i, j] = gaussian.covariance[i, j] + covariance[i, j]
    peak = factor(work, n)
    return peak, whiten(work, n, work[6])


@lean
def update(gaussian: Record, covariance: FloatArray, n: int, d: int, work: FloatArray) -> None:
    """Kalman's update, after `compare`.

    The measured columns of P become P Hᵀ S⁻¹ R, which subtracts nothing, so a sharp fix after a long gap is exact.
    """
    p = gaussian.covariance
    for i in range(2 * d):
        for k in range(n):
            work[7 + i, k] = p[i, k]
            work[13 + i, k] = covariance[i, k] if i < n else 0.0
        whiten(work, n, work[7 + i])
        whiten(work, n, work[13 + i])
    for i in range(2 * d):
        for k in range(n):
            gaussian.mean[i] += work[7 + i, k] * work[6, k]
        for j in range(i + 1):
            value = 0.0 if j < n else p[i, j]
            for k in range(n):
                value += work[7 + i, k] * (work[13 + j, k] if j < n else -work[7 + j, k])
            p[i, j] = p[j, i] = value


@lean
def merge(kept: Record, other: Record, d: int) -> None:
    """Give `kept` the weight, mean and covariance of the mixture of the two."""
    kept.weight += other.weight
    share = other.weight / kept.weight
    for i in range(2 * d):
        for j in range(2 * d):
            spread = (1 - share) * (other.mean[i] - kept.mean[i]) * (other.mean[j] - kept.mean[j])
            kept.covariance[i, j] += share * (other.covariance[i, j] - kept.covariance[i, j] + spread)
    for i in range(2 * d):
        kept.mean[i] += share * (other.mean[i] - kept.mean[i])


@lean
def distance(a: FloatArray, b: FloatArray, d: int) -> float:
    total = 0.0
    for i in range(d):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total)
