"""Which path a prior takes for the direct one, against the rule in plain NumPy."""

import numpy as np
import pytest

from nearfix import ChannelEstimator, InputError, LinearArray, Path, PlanarArray, Prior
from nearfix.estimation.paths.estimator import preparations
from nearfix.estimation.paths.kernels.matching import GATES, SAME_DIRECTION
from nearfix.estimation.paths.priors import match_prior

LINE, PANEL = LinearArray(16, 0.01), PlanarArray(4, 4, 0.01)


def random_covariance(rng, size):
    root = 0.01 * rng.normal(size=(size, size + 2))
    return root @ root.T


@pytest.mark.parametrize(
    ("array", "plane_wave", "fitted"),
    [(LINE, True, [0]), (LINE, False, [0, 1]), (PANEL, True, [0, 2]), (PANEL, False, [0, 1, 2])],
)
def test_the_strongest_of_the_nearest_paths_is_the_direct_one(array, plane_wave, fitted):
    rng, estimator = np.random.default_rng(0), ChannelEstimator(array, plane_wave=plane_wave)
    space, size, block = preparations(estimator)[0], array.dimensions + 1, np.ix_(fitted, fitted)
    outcomes = set()
    for _ in range(200):
        target, *means = 0.3 + 0.08 * rng.normal(size=(4, size))
        spread, *covariances = (random_covariance(rng, size) for _ in range(4))
        paths = tuple(Path(*m[:2], 1.0, c, *m[2:]) for m, c in zip(means, covariances, strict=True))
        offsets = (np.array(means) - target)[:, fitted]
        distances = [x @ np.linalg.inv((c + spread)[block]) @ x for x, c in zip(offsets, covariances, strict=True)]
        limit = min(GATES[len(fitted) - 1], min(distances) + SAME_DIRECTION)
        direct = next((n for n, distance in enumerate(distances) if distance < limit), None)
        match = match_prior(estimator.radio, space, paths, Prior(*target[:2], spread, *target[2:]))
        outcomes.add(direct)
        if direct is None:
            assert match is None
        else:
            assert match[0] == [paths[direct], *paths[:direct], *paths[direct + 1 :]]
            np.testing.assert_array_equal(match[1], target[fitted])
            np.testing.assert_allclose(match[2], np.linalg.inv(spread[block]), rtol=1e-8)
    assert outcomes == {None, 0, 1, 2}


@pytest.mark.parametrize(
    "covariance",
    [[[1, 1], [1, 1]], [[1, 2], [2, 1]], [[-1, 0], [0, -1]], [[0, 0], [0, 1]], [[1, np.nan], [0, 1]], [[1]]],
)
def test_a_prior_needs_a_real_covariance(covariance):
    estimator = ChannelEstimator(LINE)
    with pytest.raises(InputError, match="prior's covariance"):
        match_prior(estimator.radio, preparations(estimator)[0], (), Prior(0.3, 0.1, np.array(covariance)))
