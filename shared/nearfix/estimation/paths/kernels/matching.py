"""The test of paths against a prior (p₀, C₀): a path with coordinates p and covariance C has the squared distance

    d² = (p − p₀)ᵀ·(C + C₀)⁻¹·(p − p₀).

It is compiled because NumPy's calls on matrices of two or three rows would take longer than the refinement itself.
"""

import numpy as np

from nearfix.numerics.cholesky import RELATIVE_PIVOT_FLOOR, factor, invert, whiten
from nearfix.numerics.jit import kernel
from nearfix.types import FloatArray

GATES = (10.8, 13.8, 16.3)
"""For 1, 2 and 3 coordinates, the d² that one true path in 1000 exceeds: the 99.9% points of χ²."""
SAME_DIRECTION = 4.0
"""Paths within this much of the least d² are told apart by their strength."""
NONE_AGREES, NOT_POSITIVE_DEFINITE = -1, -2


@kernel
def first_agreeing(means: FloatArray, covariances: FloatArray, fitted: int, moments: FloatArray) -> int:
    """The index of the first path that is within the gate and near the least d², or one of the two codes above.

    `means` (L + 1, 4) and `covariances` (L + 1, m, m) are those of L paths, and last of the prior. Bit c of `fitted` is
    set if coordinate c counts. For the n that do, `moments` (n + 1, n) is set to the rows of C₀⁻¹, and last to p₀.
    """
    count, size = len(means) - 1, moments.shape[1]
    chosen = np.empty(size, np.int64)
    found = 0
    for c in range(means.shape[1]):
        if fitted >> c & 1:
            chosen[found] = c
            found += 1
    lower, offset, distances = np.empty((size, size)), np.empty(size), np.empty(count)
    for a in range(size):
        moments[size, a] = means[count, chosen[a]]
        for b in range(size):
            lower[a, b] = covariances[count, chosen[a], chosen[b]]
            if not np.isfinite(lower[a, b]):
                return NOT_POSITIVE_DEFINITE
    factor(lower, size)
    for a in range(size):
        variance = covariances[count, chosen[a], chosen[a]]
        if variance <= 0 or lower[a, a] ** 2 < 2 * RELATIVE_PIVOT_FLOOR * variance:  # `factor` had to raise the pivot
            return NOT_POSITIVE_DEFINITE
    invert(lower, size, moments)
    limit = GATES[size - 1]
    for path in range(count):
        for a in range(size):
            offset[a] = means[path, chosen[a]] - moments[size, a]
            for b in range(size):
                lower[a, b] = covariances[path, chosen[a], chosen[b]] + covariances[count, chosen[a], chosen[b]]
        factor(lower, size)
        distances[path] = whiten(lower, size, offset)
        if distances[path] + SAME_DIRECTION < limit:
            limit = distances[path] + SAME_DIRECTION
    for path in range(count):
        if distances[path] < limit:
            return path
    return NONE_AGREES
