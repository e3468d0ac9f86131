"""The default channel estimator, against known paths and the Cramér-Rao bound."""

import pickle

import numpy as np
import pytest

from nearfix import ChannelEstimator, InputError, LinearArray, channel_bound
from nearfix.estimation.paths.estimator import measure
from nearfix.estimation.results import Prior
from tests.library.truth import decibels, energy, noise, random_channel, wave

ARRAY = LinearArray(256, 0.003)
ESTIMATOR = ChannelEstimator(ARRAY)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize(
    ("array", "snr_db", "trials"),
    [
        (ARRAY, 10, 500),
        (ARRAY, 40, 500),
        (LinearArray(67, 0.01, 0.004), 20, 500),
        (LinearArray(64, 0.115, 0.07), 20, 500),
        (LinearArray(2560, 0.003), 20, 100),
    ],
    ids=["256 at 10 dB", "256 at 40 dB", "odd and dense", "sparse", "2560"],
)
def test_the_mean_error_reaches_the_bound(array, snr_db, trials, rng):
    estimator, errors, bounds = ChannelEstimator(array), [], []
    for _ in range(trials):
        channel = random_channel(array, rng, 3)
        variance = energy(channel) / array.antennas / 10 ** (snr_db / 10)
        estimate = estimator.estimate(channel + noise(rng, array.antennas, variance))
        errors.append(energy(estimate.channel - channel) / energy(channel))
        bounds.append(channel_bound(channel, 3, variance))
    assert abs(decibels(np.mean(errors) / np.mean(bounds))) < 0.8


@pytest.mark.parametrize("degrees", [0, 1, 4, 30, 90, 135, 177, 180])
@pytest.mark.parametrize("apertures", [1.2, 3, 40, 1e5])
def test_one_path_is_fitted_from_close_by_to_the_far_field_and_along_the_axis(degrees, apertures, rng):
    channel = wave(ARRAY, np.radians(degrees), apertures * ARRAY.aperture)
    estimate = ESTIMATOR.estimate(channel + noise(rng, 256, 1e-3))
    assert len(estimate.paths) == 1
    assert energy(estimate.channel - channel) < 10 * 1e-3


def test_paths_noise_and_covariances_are_true(rng):
    truth = np.array([(1.0, 8.0), (1.02, 3.0)])
    channel = wave(ARRAY, *truth[0]) + 0.5j * wave(ARRAY, *truth[1])
    estimates = ESTIMATOR.estimate_batch(channel + noise(rng, (600, 256), 0.01))
    assert np.mean([len(estimate.paths) == 2 for estimate in estimates]) > 0.98
    assert np.mean([estimate.noise_variance for estimate in estimates]) == pytest.approx(0.01, rel=0.02)
    for i, gain in enumerate([1, 0.5j]):
        paths = [estimate.paths[i] for estimate in estimates]
        misses = np.array([(path.angle, path.range) for path in paths]) - truth[i]
        distances = [miss @ np.linalg.solve(path.covariance, miss) for miss, path in zip(misses, paths, strict=True)]
        assert np.mean(distances) == pytest.approx(2, abs=0.3)
        assert np.mean([path.gain for path in paths]) == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize("antennas", [16, 256])
def test_noise_alone_seldom_yields_a_path(antennas, rng):
    estimates = ChannelEstimator(LinearArray(antennas, 0.003)).estimate_batch(noise(rng, (1500, antennas)))
    assert np.mean([bool(estimate.paths) for estimate in estimates]) < 0.02


def test_a_given_path_count_and_noise_level_are_obeyed(rng):
    samples = wave(ARRAY, 1, 5) + 0.1 * wave(ARRAY, 2, 9) + noise(rng, 256, 0.01)
    assert [len(ESTIMATOR.estimate(samples, paths=paths).paths) for paths in (None, 1, 5)] == [2, 1, 5]
    drowned = ESTIMATOR.estimate(samples, noise_variance=1.0)
    assert (len(drowned.paths), drowned.noise_variance) == (1, pytest.approx(1.0))


@pytest.mark.parametrize("scale", [1e-100, 1e-8, 32767, 1e100])
def test_the_scale_of_the_samples_does_not_matter(scale, rng):
    samples = random_channel(ARRAY, rng, 3) + noise(rng, 256, 0.01)
    plain, scaled = ESTIMATOR.estimate(samples), ESTIMATOR.estimate(scale * samples)
    np.testing.assert_allclose(scaled.channel / scale, plain.channel, atol=1e-5)
    np.testing.assert_allclose(scaled.paths[0].covariance, plain.paths[0].covariance, rtol=1e-3)


@pytest.mark.parametrize("declared", [True, False])
def test_dead_antennas_do_not_pass_for_paths(declared, rng):
    alive = rng.random(256) > 0.2
    samples = np.where(alive, wave(ARRAY, 1.3, 4) + noise(rng, 256, 1e-3), np.nan if declared else 0)
    estimate = ChannelEstimator(ARRAY, antenna_weights=alive if declared else None).estimate(samples)
    assert [path.range for path in estimate.paths] == [pytest.approx(4, abs=0.01)]
    assert estimate.noise_variance == pytest.approx(1e-3, rel=0.3)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_batch_gives_what_single_calls_give(workers, rng):
    samples = np.array([random_channel(ARRAY, rng, 2) for _ in range(150)]) + noise(rng, (150, 256), 0.01)
    samples.flags.writeable = False
    batch = ESTIMATOR.estimate_batch(samples, workers=workers)
    np.testing.assert_allclose(
        [e.channel for e in batch], [ESTIMATOR.estimate(row).channel for row in samples], atol=1e-6
    )
    assert ESTIMATOR.estimate_batch(samples[:0], workers=workers) == []


def test_an_estimator_in_use_takes_any_memory_layout_and_survives_pickling(rng):
    array = LinearArray(64, 0.003)
    estimator = ChannelEstimator(array)
    samples = np.array([wave(array, angle, 1.0) + noise(rng, 64, 1e-3) for angle in (0.9, 1.7)]).astype(np.complex64)
    expected = [estimator.estimate(row.astype(complex)).paths[0].cosine for row in samples]
    assert expected == pytest.approx(np.cos([0.9, 1.7]), abs=1e-3)
    for odd in (samples, np.asfortranarray(samples, complex), samples.astype(">c16"), samples.repeat(2, 1)[:, ::2]):
        for used in (estimator, pickle.loads(pickle.dumps(estimator))):
            assert [used.estimate(row).paths[0].cosine for row in odd] == expected
            assert [records["mean"][0, 0] for records, _ in measure(used, odd, None, None)] == expected


def test_a_true_prior_removes_error_and_a_false_one_is_declined(rng):
    channel, tight = wave(ARRAY, 1.0, 10.0), 1e-14 * np.eye(2)
    before = after = 0.0
    for samples in channel + noise(rng, (300, 256), 0.1):
        estimate = ESTIMATOR.estimate(samples)
        refined = ESTIMATOR.refine(samples, estimate, Prior(np.cos(1.0), 0.1, tight)) or estimate
        before, after = before + energy(estimate.channel - channel), after + energy(refined.channel - channel)
        assert ESTIMATOR.refine(samples, estimate, Prior(np.cos(1.002), 0.1, tight)) is None
    assert decibels(before / after) == pytest.approx(3, abs=0.7)  # two of the path's four unknowns are given


@pytest.mark.parametrize("samples", [np.zeros(256), np.eye(256)[3], np.ones(256), np.full(256, 1e-320)])
def test_degenerate_samples_give_a_finite_estimate(samples):
    estimate = ESTIMATOR.estimate(samples)
    assert np.isfinite(estimate.channel).all()
    assert energy(samples - estimate.channel) <= energy(samples)
    assert all(np.linalg.eigvalsh(path.wavefront_covariance).min() > 0 for path in estimate.paths)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.ones(255), {}, r"shape \(255,\).*256 antennas"),
        (["a"] * 256, {}, "not complex numbers"),
        (np.full(256, np.nan), {}, "NaN"),
        (np.full(256, 1e200), {}, "above"),
        (np.ones(256), {"paths": 65}, "from 1 to 64 paths"),
        (np.ones(256), {"noise_variance": -1}, "positive"),
    ],
)
def test_bad_input_is_named(samples, options, cause):
    with pytest.raises(InputError, match=cause):
        ESTIMATOR.estimate(samples, **options)


@pytest.mark.parametrize(("along", "ahead"), [(0.0, 0.1), (-0.15, 0.12), (0.3, 0.15), (0.1, 0.35)])
def test_a_source_within_an_aperture_is_found(along, ahead, rng):
    angle, distance = np.arctan2(ahead, along), np.hypot(along, ahead)
    samples = wave(ARRAY, angle, distance) + 0.3 * wave(ARRAY, 2, 30) + noise(rng, 256, 0.01)
    near, _ = ESTIMATOR.estimate(samples).paths
    assert (near.angle, near.range) == pytest.approx((angle, distance), abs=2e-3)


def test_close_paths_along_the_axis_do_not_pass_for_a_source_on_the_array(rng):
    channel = 1.57 * wave(ARRAY, np.arccos(0.9887), 58) + noise(rng, (30, 1)) * wave(ARRAY, np.arccos(0.9984), 89)
    estimates = ESTIMATOR.estimate_batch(channel + noise(rng, (30, 256), 4e-4))
    assert np.mean(energy([e.channel for e in estimates] - channel)) < 2 * 4 * 4e-4
