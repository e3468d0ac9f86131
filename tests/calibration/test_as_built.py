"""Calibration of imperfect arrays among scatterers, and the parts that it must leave alone."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, PlanarArray, Prior, calibrate, load_site, save_site
from nearfix.calibration.bias import Misses, fit_bias
from nearfix.calibration.held_out import helps
from nearfix.receiver import Receiver
from nearfix.site.description import describe_station, fingerprint
from nearfix.site.direction_map import DirectionMap
from nearfix.site.model import Calibration
from nearfix_simulator.scenes import Impaired, OpenScene
from nearfix_simulator.sites import factory_site, paper_site, studio_site
from tests.calibration.scenarios import changed, gain_error, record, resized, score, with_random_gains
from tests.cli.support import nearfix

WAVELENGTH = factory_site().stations[0].array.wavelength
PANELS = changed(replace(factory_site(), height_range=None), array=PlanarArray(6, 6, WAVELENGTH), subcarriers=None)
LINES = changed(replace(paper_site(), stations=paper_site().stations[1::2]), array=resized(64))


def true_bias(cosines):
    return 0.03 * np.sin(4 * cosines[:, ::-1] + 1)


def surveyed(bias, count=80):
    rng = np.random.default_rng(0)
    cosines = rng.uniform(-0.5, 0.5, (count, 2))
    misses = bias(cosines) + 0.005 * rng.normal(size=(count, 2))
    return Misses(cosines - bias(cosines), misses, np.ones(count), np.empty((count, 2, 0)))


@pytest.fixture(scope="module")
def directions():
    return fit_bias(surveyed(true_bias), True, 0.0)[0]


@pytest.fixture(scope="module")
def mapped(directions):
    return changed(PANELS, calibration=Calibration(np.ones(36, complex), direction_map=directions))


def test_a_map_finds_a_smooth_bias_and_fades_far_from_its_survey(directions):
    inside = np.random.default_rng(1).uniform(-0.45, 0.45, (200, 2))
    biases, variances = directions.at(inside)
    errors = biases - true_bias(inside)
    assert np.std(errors) < 0.003
    assert 0.3 < np.mean(errors**2 / variances[:, None]) < 2
    (far_bias,), (far_variance,) = directions.at(np.array([[4.0, 4.0]]))
    assert np.abs(far_bias).max() < 1e-6
    assert far_variance == pytest.approx(directions.sigma**2)
    assert far_variance > 20 * variances.mean()


def test_errors_that_do_not_depend_on_direction_get_no_map():
    assert fit_bias(surveyed(np.zeros_like), True, 0.0)[0] is None


def test_repeats_at_a_point_are_one_trial():
    improvements = np.repeat([1.0, -0.8, 0.5], 100)
    assert helps(improvements)
    assert not helps(improvements, np.repeat([0, 1, 2], 100))


def test_reports_lose_the_bias_and_priors_regain_it(mapped):
    station, measured = mapped.stations[0], np.array([[0.2, -0.1]])
    true = (measured - true_bias(measured))[0]
    samples = station.radio.response((0.2, 0.05, -0.1, 0.0), False) + 1e-3 * np.random.default_rng(2).normal(size=36)
    receiver = Receiver(replace(mapped, environment="open"), station.id)
    estimate = receiver.estimate(samples)
    reported = receiver.report(estimate).paths[0]
    assert (reported.cosine, reported.up_cosine) == pytest.approx(true, abs=0.004)
    prior = Prior(reported.cosine, 0.05, np.diag([1e-8, 1e-4, 1e-8]), reported.up_cosine)
    refined = receiver.refine(samples, estimate, prior).paths[0]
    assert (refined.cosine, refined.up_cosine) == pytest.approx(measured[0], abs=5e-4)


def test_a_map_is_stored_with_the_site_and_counts_in_its_digest(mapped, directions, tmp_path):
    save_site(mapped, path := tmp_path / "site.toml")
    assert "version = 3" in path.read_text()
    site = load_site(path)
    probes = np.array([[0.1, 0.3], [0.9, 0.0]])
    assert np.array_equal(site.stations[0].calibration.direction_map.at(probes)[0], directions.at(probes)[0])
    other = changed(site, calibration=lambda s: replace(s.calibration, direction_map=replace(directions, length=0.5)))
    digests = [fingerprint(describe_station(one, one.stations[0])) for one in (mapped, site, other)]
    assert digests[0] == digests[1] != digests[2]
    path.write_text(path.read_text().replace("direction_bias_length", "# direction_bias_length"))
    with pytest.raises(InputError, match="direction_bias_length"):
        load_site(path)
    with pytest.raises(InputError, match="positive standard deviations"):
        DirectionMap(probes, probes, np.zeros(2), 0.1, 0.3)


def test_imperfect_panels_get_a_map_and_keep_their_poses():
    rng, scene = np.random.default_rng(3), Impaired(OpenScene(0), imperfection_db=-9, diffuse_db=-20)
    fitted = calibrate(PANELS, *record(PANELS, rng, 60, scene, snr_db=30)).site
    assert [station.position for station in fitted.stations] == [station.position for station in PANELS.stations]
    assert all(0 < station.direction_sigma < math.radians(2) for station in fitted.stations)
    users = record(PANELS, rng, 60, scene, snr_db=30)
    (ok, errors, inside), (_, raw_errors, _) = score(fitted, *users), score(PANELS, *users)
    assert np.median(errors) < 0.6 * np.median(raw_errors)
    assert inside[ok].mean() > 0.85


def test_fading_at_a_few_points_is_not_taken_for_gains_or_dead_antennas():
    rng, scene = np.random.default_rng(4), Impaired(OpenScene(0), diffuse_db=-2)
    site = changed(PANELS, array=PlanarArray(4, 4, WAVELENGTH))
    actual = with_random_gains(site, rng, [0])
    positions = np.repeat(rng.uniform((8, 5), (22, 13), (5, 2)), 10, axis=0)
    fitted = calibrate(site, scene.uplinks(actual, positions, rng).samples, positions, keep_poses=True).site
    assert [np.all(station.calibration.gains == 1) for station in fitted.stations] == [False, True, True, True]
    assert np.all(fitted.stations[0].calibration.gains != 0)


def test_an_ideal_array_gets_no_direction_error_and_only_the_gains_that_it_needs():
    rng = np.random.default_rng(5)
    fitted = calibrate(LINES, *record(with_random_gains(LINES, rng, [0]), rng, 32)).site
    assert [(s.direction_sigma, s.calibration.direction_map) for s in fitted.stations] == [(None, None)] * 2
    assert np.all(fitted.stations[1].calibration.gains == 1)


def test_a_site_that_is_right_already_is_kept_and_no_file_is_written(tmp_path):
    samples, positions = record(LINES, np.random.default_rng(6), 16)
    result = calibrate(LINES, samples, positions, keep_poses=True)
    assert result.site is LINES
    assert "It does not help: at 16 held-out points" in result.declined
    save_site(LINES, site := tmp_path / "site.toml")
    np.savez(walk := tmp_path / "walk.npz", samples=samples, positions=positions)
    done = nearfix("calibrate", site, walk, "--keep-poses", "--out", tmp_path / "new.toml", status=1)
    assert "It does not help" in done.stderr
    assert not (tmp_path / "new.toml").exists()


def test_places_with_no_survey_hold_the_truth_behind_imperfect_antennas():
    site, scene = studio_site(), Impaired(OpenScene(0), imperfection_db=-12, diffuse_db=-8)
    _, errors, inside = score(site, *record(site, np.random.default_rng(7), 30, scene))
    assert np.median(errors) < 0.05
    assert inside.mean() > 0.9


def test_gains_are_learnt_from_looks_on_both_polarizations():
    rng, scene = np.random.default_rng(8), OpenScene(0)
    site = changed(replace(PANELS, stations=PANELS.stations[:2]), polarizations=2, polarization="both", looks=2)
    actual = with_random_gains(site, rng)
    fitted = calibrate(site, *record(actual, rng, 6, scene, snr_db=30), keep_poses=True).site
    assert max(map(gain_error, actual.stations, fitted.stations)) < 0.01
    assert {station.look_count for station in fitted.stations} == {4}
