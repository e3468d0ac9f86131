"""Two sources within a beam or so of each other, which a greedy pursuit first takes for one."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from nearfix import ChannelEstimator, LinearArray
from tests.library.truth import energy, noise, wave

ARRAY = LinearArray(256, 0.003)
BEAM, VARIANCE = 2 / 256, 1e-4


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def responses(coordinates):
    """Columns for two paths, from (cosine, 1/r) of each."""
    return np.column_stack([wave(ARRAY, np.arccos(u), 1 / abs(q)) for u, q in np.reshape(coordinates, (2, 2))])


def least_residual(samples, truth):
    """What the likeliest pair near the true one leaves, found by SciPy."""

    def residual(coordinates):
        columns = responses(coordinates)
        return (samples - columns @ np.linalg.lstsq(columns, samples)[0]).view(float)

    return 2 * least_squares(residual, truth, x_scale=[BEAM, 0.1] * 2).cost


def test_a_faint_scatterer_within_a_beam_is_fitted_as_well_as_from_the_truth(rng):
    estimator, stuck = ChannelEstimator(ARRAY), 0
    for _ in range(300):
        truth = [0.54, 1 / 30, 0.54 + BEAM * rng.uniform(-1, 1), 1 / rng.uniform(2, 100)]
        gains = [1, rng.uniform(0.1, 0.33) * np.exp(2j * np.pi * rng.random())]
        samples = responses(truth) @ gains + noise(rng, 256, VARIANCE)
        estimate = estimator.estimate(samples)
        excess = energy(samples - estimate.channel) - least_residual(samples, truth)
        stuck += len(estimate.paths) > 2 or (len(estimate.paths) == 2 and excess > 5 * VARIANCE)
    assert stuck <= 15


def test_two_like_paths_at_different_ranges_are_not_patched_with_more(rng):
    estimator, patched = ChannelEstimator(ARRAY), 0
    for _ in range(400):
        cosine = rng.uniform(-0.8, 0.8)
        truth = [cosine, 1 / rng.uniform(10, 30), cosine + BEAM * rng.uniform(-0.5, 0.5), 1 / rng.uniform(2.5, 8)]
        samples = responses(truth) @ np.exp(2j * np.pi * rng.random(2)) + noise(rng, 256, VARIANCE)
        patched += len(estimator.estimate(samples).paths) > 2
    assert patched <= 30


def test_a_pair_behind_a_combiner_is_split_although_no_single_path_fits_its_beat(rng):
    combiner = np.exp(2j * np.pi * rng.random((64, 256))) / 16
    estimator, missed = ChannelEstimator(ARRAY, combiner=combiner), 0
    for _ in range(100):
        cosine = rng.uniform(-0.8, 0.8)
        channel = responses([cosine, 0.12, cosine + 0.3 * BEAM, 0.17]) @ [1, 0.3 * np.exp(2j * np.pi * rng.random())]
        estimate = estimator.estimate(combiner @ channel + noise(rng, 64, VARIANCE))
        missed += estimate.noise_variance > 2 * VARIANCE
    assert missed <= 3
