"""The kernels' one linear solver: A = L·Lᵀ, for symmetric positive definite matrices too small for LAPACK to pay.

Every function works on the leading `n` rows and columns of its arrays, and allocates nothing. `factor` or `factor_sum`
makes L, and the others take it. Only the lower triangles of A and L are read.

| Wanted                              | After the factorisation         |
|-------------------------------------|---------------------------------|
| A⁻¹·b                               | `solve`                         |
| L⁻¹·b, and the distance bᵀ·A⁻¹·b    | `whiten`                        |
| √det A                              | `root_determinant`              |
| A⁻¹, or only its diagonal blocks    | `invert`, `invert_blocks`       |
"""

import numpy as np

from nearfix.numerics.jit import inlined, inner
from nearfix.types import FloatArray

RELATIVE_PIVOT_FLOOR = 1e-13
"""A pivot below this share of its diagonal entry is rounding error, and is raised to it."""
PIVOT_FLOOR = 1e-60
"""Added to that floor, so that even a matrix of zeros has a finite factor."""


@inlined
def _four_dots(rows: FloatArray, n: int, i: int, lower: FloatArray, j: int, start: int) -> tuple[float, ...]:
    """The products of rows i to i + 3 with row j of L, over the columns from `start` to j. Row n − 1 repeats.

    Four sums at once share the loads of row j, and do not wait for each other's additions.
    """
    second, third, fourth = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
    a = b = c = d = 0.0
    for column in range(start, j):
        k = np.uint64(column)  # an unsigned index needs no test for wrapping around, so the loop vectorises
        a += rows[i, k] * lower[j, k]
        b += rows[second, k] * lower[j, k]
        c += rows[third, k] * lower[j, k]
        d += rows[fourth, k] * lower[j, k]
    return a, b, c, d


@inner
def factor(matrix: FloatArray, n: int) -> None:
    """Replace the lower triangle of A by L. A singular A gives a large but finite inverse, by the floors above."""
    for j in range(n):
        pivot = reciprocal = 0.0
        for i in range(j, n, 4):
            dots = _four_dots(matrix, n, i, matrix, j, 0)
            if i == j:
                pivot = np.sqrt(max(matrix[j, j] - dots[0], RELATIVE_PIVOT_FLOOR * abs(matrix[j, j]) + PIVOT_FLOOR))
                reciprocal = 1 / pivot
            for row in range(min(4, n - i)):
                matrix[i + row, j] = (matrix[i + row, j] - dots[row]) * reciprocal
        matrix[j, j] = pivot


@inner
def factor_sum(matrix: FloatArray, diagonal: FloatArray, n: int, lower: FloatArray) -> None:
    """Set `lower` to the factor of A = `matrix` + diag(`diagonal`). `lower` may be `matrix` itself."""
    for i in range(n):
        for k in range(i):
            lower[i, k] = matrix[i, k]
        lower[i, i] = matrix[i, i] + diagonal[i]
    factor(lower, n)


@inner
def root_determinant(lower: FloatArray, n: int) -> float:
    """√det A, which is det L."""
    product = 1.0
    for i in range(n):
        product *= lower[i, i]
    return product


@inner
def whiten(lower: FloatArray, n: int, vector: FloatArray) -> float:
    """Replace b by L⁻¹·b. Returns its squared length bᵀ·A⁻¹·b: for a covariance A, the squared Mahalanobis distance."""
    squared_length = 0.0
    for i in range(n):
        value = vector[i]
        for k in range(i):
            value -= lower[i, k] * vector[k]
        vector[i] = value / lower[i, i]
        squared_length += vector[i] * vector[i]
    return squared_length


@inner
def solve(lower: FloatArray, n: int, vector: FloatArray) -> float:
    """Replace b by A⁻¹·b. Returns bᵀ·A⁻¹·b."""
    squared_length = whiten(lower, n, vector)
    for i in range(n - 1, -1, -1):
        value = vector[i] / lower[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= lower[i, k] * value
    return squared_length


@inner
def invert_blocks(lower: FloatArray, n: int, block: int, inverse: FloatArray) -> None:
    """Set the diagonal blocks of `inverse`, each `block` wide, to those of A⁻¹. Its other entries are overwritten.

    `inverse` must be another array than `lower`. It first holds U = L⁻ᵀ, and then A⁻¹ = U·Uᵀ takes U's place.
    """
    for i in range(0, n, 4):
        for j in range(i, n):
            dots = _four_dots(inverse, n, i, lower, j, i)
            reciprocal = 1 / lower[j, j]
            for row in range(min(4, n - i)):
                identity = 1.0 if i + row == j else 0.0
                inverse[i + row, j] = (identity - dots[row]) * reciprocal
    for i in range(n):
        for j in range(i - i % block, i + 1):
            total = 0.0
            for k in range(i, n):
                total += inverse[i, np.uint64(k)] * inverse[j, np.uint64(k)]
            inverse[i, j] = inverse[j, i] = total


@inner
def invert(lower: FloatArray, n: int, inverse: FloatArray) -> None:
    """Set `inverse`, which must be another array than `lower`, to A⁻¹."""
    invert_blocks(lower, n, n, inverse)
