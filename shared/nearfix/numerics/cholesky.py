"""Cholesky factors of the normal matrices, which are too small for a call into LAPACK to pay."""

import numpy as np

from nearfix.numerics.jit import inner, intp, lean
from nearfix.types import FloatArray

SPARE_ROWS = 3
"""A factor has so many more rows than columns, because rows are read four at a time."""


@lean
def _four_dots(rows: FloatArray, i: int, vector: FloatArray, start: int, stop: int) -> tuple[float, ...]:
    """The products of rows i to i + 3 with the vector, over the columns from `start` to `stop`."""
    a = b = c = d = 0.0
    for column in range(start, stop):
        k = np.uint64(column)
        a, b = a + rows[i, k] * vector[k], b + rows[i + 1, k] * vector[k]
        c, d = c + rows[i + 2, k] * vector[k], d + rows[i + 3, k] * vector[k]
    return a, b, c, d


@lean
def factor(matrix: FloatArray, diagonal: FloatArray, lower: FloatArray) -> None:
    """Set `lower` to L with L·Lᵀ = `matrix` + diag(`diagonal`). L's own diagonal is stored inverted."""
    size = len(diagonal)
    for j in range(size):
        pivot = 0.0
        for i in range(j, size, 4):
            dots = _four_dots(lower, i, lower[j], intp(0), j)
            if i == j:  # the floor keeps a singular matrix from making NaN
                pivot = 1 / np.sqrt(max(matrix[j, j] + diagonal[j] - dots[0], 1e-13 * matrix[j, j] + 1e-200))
            for n in range(min(4, size - i)):
                lower[i + n, j] = (matrix[i + n, j] - dots[n]) * pivot
        lower[j, j] = pivot


@lean
def solve(lower: FloatArray, vector: FloatArray) -> None:
    """Replace `vector` by (L·Lᵀ)⁻¹·vector."""
    for i in range(len(vector)):
        value = vector[i]
        for k in range(i):
            value -= lower[i, k] * vector[k]
        vector[i] = value * lower[i, i]
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] = vector[i] * lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * value


@inner
def inverse_root(lower: FloatArray) -> FloatArray:
    """L⁻ᵀ, whose rows' products are the entries of the matrix's inverse."""
    size = lower.shape[1]
    root = np.zeros((size + SPARE_ROWS, size))
    for i in range(0, size, 4):
        for j in range(i, size):
            dots = _four_dots(root, i, lower[j], i, j)
            for n in range(4):
                root[i + n, j] = ((i + n == j) - dots[n]) * lower[j, j]
    return root
