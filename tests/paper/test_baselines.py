"""The baselines are fair: each does what its description promises, and no worse than its authors' code."""

import numpy as np
import pytest

from nearfix.baselines import FarFieldSwomp, NearFieldNomp, OracleLeastSquares, PolarSigw, PolarSomp
from nearfix.errors import InputError
from nearfix.model.arrays import LinearArray, PlanarArray
from nearfix.model.radio import Radio
from nearfix.paper.baselines.psigw import AtomFit
from nearfix.paper.observation import Observation
from nearfix_simulator.experiments import music
from nearfix_simulator.experiments.channels import ARRAY, draw_channel
from nearfix_simulator.experiments.results import decibels, nmse

SMALL = LinearArray(64, 0.003)
BAND = 1e6 * np.arange(8)
COMBINER = np.exp(2j * np.pi * np.random.default_rng(0).random((24, 64))) / 8


def mean_nmse_db(make, snr_db, trials, array=ARRAY):
    rng, errors = np.random.default_rng(snr_db), []
    for _ in range(trials):
        draw = draw_channel(rng, array)
        estimate = make(draw).estimate(draw.samples(snr_db, rng), paths=3, noise_variance=draw.noise_variance(snr_db))
        errors.append(nmse(estimate.channel, draw.channel))
    return decibels(np.mean(errors))


@pytest.mark.parametrize(
    ("kind", "snr_db", "authors_db"),
    [(PolarSomp, 0, -8.0), (PolarSomp, 30, -20.7), (PolarSigw, 10, -21.8), (PolarSigw, 30, -35.9)],
)
def test_polar_estimators_are_about_as_good_as_their_authors_code(kind, snr_db, authors_db):
    assert mean_nmse_db(lambda _: kind(ARRAY), snr_db, 40) < authors_db + 2


def test_the_oracle_pays_one_noise_variance_for_each_path():
    found = mean_nmse_db(lambda draw: OracleLeastSquares(SMALL, draw.angles, draw.ranges), 20, 400, SMALL)
    assert found == pytest.approx(decibels(3 / 64) - 20, abs=0.4)


def test_swomp_fits_plane_waves_down_to_the_noise():
    rng = np.random.default_rng(1)
    draw = draw_channel(rng)
    samples, variance = draw.samples(20, rng), draw.noise_variance(20)
    estimate = FarFieldSwomp(ARRAY).estimate(samples, noise_variance=variance)
    assert {path.range for path in estimate.paths} == {np.inf}
    assert 0.9 < np.mean(np.abs(samples - estimate.channel) ** 2) / variance < 1.001


def test_sigw_gradient_matches_finite_differences():
    y = np.random.default_rng(2).normal(size=(24, 16)).view(complex)
    observation = Observation.of(SMALL, Radio(SMALL, BAND, COMBINER), y, None, None)
    wavefronts = np.array([[0.3, 1.0], [-0.6, 0.2], [0.33, 4.0]])
    fit = AtomFit.of(observation, wavefronts)
    for atom, axis in np.ndindex(3, 2):
        step = np.zeros((3, 2))
        step[atom, axis] = 1e-6
        ahead, behind = (np.linalg.norm(AtomFit.of(observation, wavefronts + s).residual) ** 2 for s in (step, -step))
        assert fit.gradient(fit.slopes(axis))[atom] == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(("kind", "nmse_db"), [(PolarSomp, -12), (PolarSigw, -28)])
def test_the_polar_estimators_see_a_band_through_a_combiner(kind, nmse_db):
    rng = np.random.default_rng(4)
    channel = SMALL.steering([1.0, 2.1], [0.7, 1.9]).T @ rng.normal(size=(2, 16)).view(complex)
    noise = 0.01 * rng.normal(size=(24, 16)).view(complex)
    estimator = kind(SMALL, subcarriers=BAND, combiner=COMBINER)
    for estimate in (estimator.estimate(COMBINER @ channel + noise, paths=paths) for paths in (2, None)):
        assert decibels(nmse(estimate.channel, channel)) < nmse_db
        assert sorted(path.angle for path in estimate.paths[:2]) == pytest.approx([1.0, 2.1], abs=0.03)
    assert estimator.estimate(noise).paths == ()


@pytest.mark.parametrize("kind", [FarFieldSwomp, PolarSomp, PolarSigw, NearFieldNomp])
def test_a_panel_is_refused(kind):
    with pytest.raises(InputError, match="not a uniform line"):
        kind(PlanarArray(4, 4, 0.01))


def test_music_finds_a_plane_wave_and_triangulation_drops_an_echo():
    pytest.importorskip("pyroomacoustics")
    panel, direction = PlanarArray(4, 4, 0.01), np.array([0.36, 0.8, -0.48])
    wave, rng = np.exp(1j * panel.wavenumber * panel.elements @ direction), np.random.default_rng(0)
    snapshot = np.outer(wave, np.exp(0.3j * np.arange(32))) + 0.001 * rng.normal(size=(16, 64)).view(complex)
    np.testing.assert_allclose(music.bearing(panel, snapshot), direction, atol=2e-3)
    origins, user = np.array([(0, 0, 4.0), (10, 0, 4), (10, 8, 4), (0, 8, 4)]), np.array([3, 2, 1.0])
    rays = np.array([user, user, user * [1, 1, -1], user]) - origins
    np.testing.assert_allclose(music.triangulate(origins, rays / np.linalg.norm(rays, axis=1)[:, None]), user)


def test_nomp_recovers_paths_off_the_grid_with_jointly_best_gains():
    responses = SMALL.steering([1.0, 1.13], [0.7, 1.9])
    samples = np.array([1, 0.6j]) @ responses
    estimate = NearFieldNomp(SMALL).estimate(samples, paths=2)
    assert nmse(estimate.channel, samples) < 1e-4
    found = SMALL.steering([path.angle for path in estimate.paths], [path.range for path in estimate.paths])
    np.testing.assert_allclose(found.conj() @ (samples - estimate.channel), 0, atol=1e-9)


@pytest.mark.parametrize("kind", [FarFieldSwomp, PolarSomp, PolarSigw, NearFieldNomp])
def test_each_works_untold_at_any_scale_and_on_zeros(kind):
    rng = np.random.default_rng(3)
    draw = draw_channel(rng, SMALL)
    samples = draw.samples(15, rng)
    estimate = kind(SMALL).estimate(1e-8 * samples)
    assert nmse(1e8 * estimate.channel, draw.channel) < nmse(samples, draw.channel)
    assert kind(SMALL).estimate(np.zeros(64), paths=3).paths == ()
