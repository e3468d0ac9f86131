"""The kernels' small solver against NumPy's."""

import numpy as np
import pytest

from nearfix.numerics.cholesky import factor_sum, invert, invert_blocks, root_determinant, solve, whiten
from nearfix.numerics.jit import kernel


@kernel
def apply_all(matrix, diagonal, n, block, lower, whitened, solved, inverse, blocks):
    factor_sum(matrix, diagonal, n, lower)
    invert(lower, n, inverse)
    invert_blocks(lower, n, block, blocks)
    return root_determinant(lower, n), whiten(lower, n, whitened), solve(lower, n, solved)


def padded(values):
    """With a border of NaN, which shows if anything outside the leading block is read."""
    return np.pad(values, (0, 2), constant_values=np.nan)


@pytest.mark.parametrize(("n", "block"), [(1, 1), (3, 3), (4, 2), (6, 3), (35, 5)])
def test_every_result_agrees_with_numpy(n, block):
    rng = np.random.default_rng(n)
    scales = 10.0 ** rng.uniform(-3, 3, n)
    root, diagonal, vector = scales[:, None] * rng.normal(size=(n, n)), scales**2, scales * rng.normal(size=n)
    full = root @ root.T + np.diag(diagonal)
    lower, inverse, blocks = np.full((3, n + 2, n + 2), np.nan)
    whitened, solved = padded(vector), padded(vector)
    matrix = padded(np.where(np.tri(n), root @ root.T, np.nan))
    scalars = apply_all(matrix, padded(diagonal), n, block, lower, whitened, solved, inverse, blocks)

    distance = vector @ np.linalg.solve(full, vector)
    np.testing.assert_allclose(scalars, [np.sqrt(np.linalg.det(full)), distance, distance])
    np.testing.assert_allclose(np.tril(lower[:n, :n]), np.linalg.cholesky(full))
    np.testing.assert_allclose(whitened, padded(np.linalg.solve(np.linalg.cholesky(full), vector)))
    np.testing.assert_allclose(solved, padded(np.linalg.solve(full, vector)))
    np.testing.assert_allclose(inverse, padded(np.linalg.inv(full)))
    inside = np.equal.outer(np.arange(n) // block, np.arange(n) // block)
    np.testing.assert_allclose(blocks[:n, :n][inside], np.linalg.inv(full)[inside])


@pytest.mark.parametrize("entry", [0.0, 1.0])
def test_a_singular_matrix_gives_a_large_but_finite_inverse(entry):
    lower, inverse, blocks = np.empty((3, 3, 3))
    apply_all(np.full((3, 3), entry), np.zeros(3), 3, 1, lower, np.ones(3), np.ones(3), inverse, blocks)
    assert np.all(np.isfinite(inverse))
    assert np.all(np.diag(inverse) > 1e12)
