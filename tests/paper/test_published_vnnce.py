"""Algorithms 1 and 2 against finite differences, the Cramér-Rao bound and the paper's own formulas."""

import numpy as np
import pytest

from nearfix.bounds import channel_bound, path_bounds
from nearfix.errors import InputError
from nearfix.estimation.results import Prior, UnusableSamplesError
from nearfix.model.arrays import LinearArray
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.paper.vnnce.newton import PathModel, Wave

ARRAY = LinearArray(64, 0.003)
ANGLES, RANGES, GAINS = [1.0, 1.9], [0.8, 2.0], np.array([1.0, 0.5j])
CHANNEL = GAINS @ ARRAY.steering(ANGLES, RANGES)


def noise(rng, variance, antennas=64):
    return np.sqrt(variance / 2) * (rng.normal(size=antennas) + 1j * rng.normal(size=antennas))


def error(estimate, channel=CHANNEL):
    return np.sum(np.abs(estimate.channel - channel) ** 2) / np.sum(np.abs(channel) ** 2)


@pytest.mark.parametrize(("angle", "distance"), [(0.3, 0.15), (1.2, 1.0), (2.7, 4.0)])
def test_derivatives_match_finite_differences(angle, distance):
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.5, 1.5, 64)
    y = ARRAY.steering(angle + 0.01, 1.1 * distance) + noise(rng, 0.3)

    def wave(at):
        return Wave(at[0], at[1], np.exp(at[2] + 1j * at[3]), weights * ARRAY.steering(at[0], at[1]))

    def f(at):
        return -np.sum(np.abs(y - wave(at).samples) ** 2)

    at, sizes = np.array([angle, distance, -0.2, 0.4]), np.array([1e-5, 1e-4 * distance, 1e-4, 1e-4])
    steps = np.diag(sizes)
    first = [(f(at + a) - f(at - a)) / 2 for a in steps] / sizes
    second = [[(f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b)) / 4 for b in steps] for a in steps]
    gradient, hessian = PathModel(ARRAY, weights).derivatives(y, wave(at))
    np.testing.assert_allclose(gradient, first, rtol=1e-4)
    np.testing.assert_allclose(hessian, second / np.outer(sizes, sizes), rtol=1e-3, atol=1e-5)


def test_newton_steps_never_raise_the_residual_nor_pass_the_rayleigh_distance():
    rng, model, taken, capped = np.random.default_rng(2), PathModel(ARRAY, np.ones(64)), 0, 0
    y = ARRAY.steering(1.5, np.inf) + noise(rng, 0.01)
    for _ in range(200):
        start = model.fit(y, rng.uniform(1.47, 1.53), rng.uniform(0.2, 1) * ARRAY.rayleigh_distance)
        if moved := model.newton_step(y, start):
            assert np.linalg.norm(y - moved.samples) <= np.linalg.norm(y - start.samples)
            assert moved.range <= ARRAY.rayleigh_distance
            taken, capped = taken + 1, capped + (moved.range == ARRAY.rayleigh_distance)
    assert 0 < capped < taken < 200


def test_the_codebook_has_the_papers_spacings():
    codebook = PublishedEstimator(ARRAY).codebook
    cosines = np.unique(np.cos(codebook.angles))
    np.testing.assert_allclose(cosines, (np.arange(128) - 63) / 64, atol=1e-12)
    assert 1.2 * ARRAY.aperture <= codebook.ranges.min() < codebook.ranges.max() == ARRAY.rayleigh_distance
    ring = codebook.ranges[np.isclose(np.cos(codebook.angles), 0.5)]
    beta = 64**2 * ARRAY.spacing**2 * 0.75 / (2 * ARRAY.wavelength * ring)
    np.testing.assert_allclose(beta, 1 + np.arange(len(ring)))
    assert len(ring) >= 9


def test_errors_and_covariances_meet_the_bound():
    rng, estimator = np.random.default_rng(3), PublishedEstimator(ARRAY)
    estimates = [estimator.estimate(CHANNEL + noise(rng, 0.01), paths=2) for _ in range(120)]
    assert np.mean([error(e) for e in estimates]) == pytest.approx(channel_bound(CHANNEL, 2, 0.01), rel=0.2)
    assert np.mean([e.noise_variance for e in estimates]) == pytest.approx(0.01, rel=0.05)
    bound = np.diag(path_bounds(ARRAY, ANGLES, RANGES, GAINS, 0.01)[0])
    misses = np.array([(e.paths[0].angle - ANGLES[0], e.paths[0].range - RANGES[0]) for e in estimates])
    np.testing.assert_allclose(np.mean(misses**2, axis=0), bound, rtol=0.4)
    np.testing.assert_allclose(np.mean([np.diag(e.paths[0].covariance) for e in estimates], axis=0), bound, rtol=0.1)


@pytest.mark.parametrize("known", [None, 0.05])
def test_the_path_count_is_found(known):
    rng, estimator = np.random.default_rng(4), PublishedEstimator(ARRAY)

    def counts(channel, trials):
        snapshots = (channel + noise(rng, 0.05) for _ in range(trials))
        return np.array([len(estimator.estimate(y, noise_variance=known).paths) for y in snapshots])

    assert np.mean(counts(CHANNEL, 30) == 2) > 0.9
    assert np.mean(counts(0, 300) > 0) < 0.03


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 32767, 1e140])
def test_the_scale_of_the_samples_does_not_matter(scale):
    estimator, y = PublishedEstimator(ARRAY), CHANNEL + noise(np.random.default_rng(5), 0.01)
    plain, scaled = estimator.estimate(y), estimator.estimate(scale * y)
    np.testing.assert_allclose(scaled.channel / scale, plain.channel, atol=1e-6)
    np.testing.assert_allclose(scaled.paths[0].covariance, plain.paths[0].covariance, rtol=1e-4)


@pytest.mark.parametrize(("antennas", "spacing"), [(33, 0.0015), (96, 0.001), (48, 0.0018)])
def test_other_sizes_and_spacings(antennas, spacing):
    array = LinearArray(antennas, 0.003, spacing)
    channel = array.steering(1.4, array.rayleigh_distance / 7)
    estimate = PublishedEstimator(array).estimate(channel + noise(np.random.default_rng(6), 0.01, antennas))
    assert error(estimate, channel) < 5 * channel_bound(channel, 1, 0.01)


@pytest.mark.parametrize("antennas", [4, 7, 64])
def test_degenerate_samples_give_covariances_that_are_positive_definite(antennas):
    array = LinearArray(antennas, 0.003)
    estimator = PublishedEstimator(array)
    assert estimator.estimate(np.zeros(antennas), paths=2).paths == ()
    for samples in (np.ones(antennas), np.eye(antennas)[0], array.steering(0.0, np.inf), array.steering(np.pi, 1.0)):
        paths = estimator.estimate(samples, paths=2).paths
        assert len(paths) == 2
        for path in paths:
            assert np.isfinite(np.linalg.cholesky(path.wavefront_covariance)).all()


def test_dead_antennas_are_ignored():
    weights = np.where(np.arange(64) % 5, 2.0, 0.0)
    y = np.where(weights > 0, weights * CHANNEL + noise(np.random.default_rng(7), 0.01), np.nan)
    estimate = PublishedEstimator(ARRAY, antenna_weights=weights).estimate(y)
    np.testing.assert_allclose(np.abs([path.gain for path in estimate.paths]), np.abs(GAINS), atol=0.03)
    assert error(estimate, weights * CHANNEL) < 1e-3


def test_a_fixed_true_line_of_sight_saves_two_of_eight_unknowns():
    rng, estimator = np.random.default_rng(8), PublishedEstimator(ARRAY)
    prior, errors = Prior(np.cos(ANGLES[0]), 1 / RANGES[0], 1e-12 * np.eye(2)), []
    for _ in range(80):
        y = CHANNEL + noise(rng, 0.01)
        before = estimator.estimate(y, paths=2)
        after = estimator.refine(y, before, prior)
        assert after.paths[0].range == pytest.approx(RANGES[0], rel=1e-12)
        errors.append((error(before), error(after)))
    before, after = np.mean(errors, axis=0)
    assert after / before == pytest.approx(6 / 8, abs=0.08)


@pytest.mark.parametrize(
    ("samples", "options", "kind", "words"),
    [
        (np.full(64, np.nan), {}, UnusableSamplesError, "NaN"),
        (np.full(64, 1e300), {}, UnusableSamplesError, "above"),
        (np.ones(63), {}, InputError, "64 antennas"),
        (np.ones(64), {"paths": -1}, InputError, "paths"),
        (np.ones(64), {"noise_variance": 0}, InputError, "noise_variance"),
    ],
)
def test_bad_arguments_are_named(samples, options, kind, words):
    with pytest.raises(kind, match=words):
        PublishedEstimator(ARRAY).estimate(samples, **options)


@pytest.mark.parametrize("antennas", [2560, 100_000])
def test_a_codebook_too_large_is_refused_on_first_use(antennas):
    estimator = PublishedEstimator(LinearArray(antennas, 0.003))
    with pytest.raises(InputError, match=r"GiB.*default algorithm"):
        estimator.estimate(np.ones(antennas))
