"""Calibration of panels, bands, combiners and compact arrays, against what the simulator really used."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, calibrate
from nearfix.adjustment import displacement, moved
from nearfix.model.arrays import AntennaArray, PlanarArray
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import factory_room, factory_site, paper_site
from tests.calibration.scenarios import changed, gain_error, record, resized, score, with_random_gains

WAVELENGTH = factory_site().stations[0].array.wavelength
BAND = tuple((np.arange(24) - 11.5) * 6e6)
PANELS = changed(factory_site(), array=PlanarArray(6, 6, WAVELENGTH), subcarriers=BAND)
TWO = replace(PANELS, stations=PANELS.stations[:2], environment="open")
LINES = changed(replace(paper_site(), stations=paper_site().stations[1::2]), array=resized(64))
POSE = [0, 1, 2, 4, 5, 6]


def nudged(site, rng, metres, degrees):
    sizes = np.array([metres, metres, math.radians(degrees), 0, metres, *[math.radians(degrees)] * 2, 0])
    return replace(site, stations=tuple(moved(station, sizes * rng.normal(size=8)) for station in site.stations))


def assert_nearly_as_good(actual, fitted, rng, scene, within):
    users = record(actual, rng, 40, scene)
    (ok, errors, inside), (ideal_ok, ideal_errors, _) = score(fitted, *users), score(actual, *users)
    assert ok.mean() > ideal_ok.mean() - 0.2
    assert np.median(errors) < within * np.median(ideal_errors)
    assert np.mean(inside[np.isfinite(errors)]) > 0.8


def test_panels_get_their_gains_delays_clocks_and_all_six_terms_of_their_pose():
    rng, site = np.random.default_rng(1), changed(TWO, timing_sigma=0.0)
    site = changed(site, [1], phase_sign=1, antenna_order="columns_from_top", ignored_subcarriers=(0, 12))
    actual, scene = with_random_gains(site, rng, delay=2e-8), OpenScene(1)
    fitted = calibrate(nudged(site, rng, 0.15, 2), *record(actual, rng, 28, scene)).site
    for true, found in zip(actual.stations, fitted.stations, strict=True):
        miss = displacement(true, found)[POSE]
        assert np.abs(miss).max() < 0.03
        assert miss @ np.linalg.solve(found.full_pose_covariance[np.ix_(POSE, POSE)], miss) < 22
        assert gain_error(true, found) < 5e-3
    misses = [
        a.calibration.delays - f.calibration.delays for a, f in zip(actual.stations, fitted.stations, strict=True)
    ]
    assert np.std(misses) < 1.5e-10  # over both stations, so that their clocks agree too
    assert_nearly_as_good(actual, fitted, rng, scene, 1.8)


def test_panels_among_the_echoes_of_a_factory():
    rng, room = np.random.default_rng(2), factory_room()
    actual = with_random_gains(PANELS, rng, [0], delay=5e-9)
    typed = changed(PANELS, [0], position=(11.1, 0.4, 4.9), tilt=math.radians(13), roll=0.02)
    fitted = calibrate(typed, *record(actual, rng, 28, room), stations=["bs1"]).site
    assert np.abs(displacement(actual.stations[0], fitted.stations[0])).max() < 0.06
    assert gain_error(actual.stations[0], fitted.stations[0]) < 0.02


@pytest.mark.parametrize("site", [LINES, TWO], ids=["lines", "panels"])
def test_three_points_are_enough_where_the_poses_are_kept(site):
    rng, scene = np.random.default_rng(3), OpenScene(0)
    actual = with_random_gains(site, rng)
    walk = record(actual, rng, 3, scene, snr_db=30)
    with pytest.raises(InputError, match="--keep-poses needs only 3"):
        calibrate(site, *walk)
    fitted = calibrate(site, *walk, keep_poses=True).site
    assert not any(displacement(*pair).any() for pair in zip(site.stations, fitted.stations, strict=True))
    assert_nearly_as_good(actual, fitted, rng, scene, 2)


def test_gains_behind_a_combiner():
    rng, scene = np.random.default_rng(4), OpenScene(1)
    site = changed(LINES, combiner=lambda _: np.exp(2j * np.pi * rng.random((24, 64))) / 8)
    actual = with_random_gains(site, rng)
    fitted = calibrate(nudged_in_plan(site), *record(actual, rng, 32, scene)).site
    assert max(map(gain_error, actual.stations, fitted.stations)) < 0.01
    assert_nearly_as_good(actual, fitted, rng, scene, 2)


def nudged_in_plan(site):
    return changed(
        site, rotation=lambda s: s.rotation + 0.004, position=lambda s: (s.position[0] + 0.03, *s.position[1:])
    )


def test_a_compact_array_of_antennas_at_any_positions():
    rng, scene = np.random.default_rng(5), OpenScene(0)
    array = AntennaArray(rng.uniform(-2, 2, (24, 3)) * [1, 0.3, 1] * WAVELENGTH, WAVELENGTH)
    site = changed(TWO, array=array, subcarriers=None)
    actual = with_random_gains(site, rng)
    fitted = calibrate(nudged(site, rng, 0.05, 1), *record(actual, rng, 32, scene, snr_db=30)).site
    assert max(map(gain_error, actual.stations, fitted.stations)) < 0.01
    assert {station.measures for station in fitted.stations} == {"paths"}
    assert_nearly_as_good(actual, fitted, rng, scene, 2)


def test_a_panel_that_is_counted_down_its_columns_is_named():
    rng, site = np.random.default_rng(6), changed(TWO, subcarriers=None)
    actual = with_random_gains(changed(site, [0], antenna_order="columns_from_top"), rng)
    with pytest.raises(InputError, match=r'At bs1, the .* columns.* Set antenna_order = "columns_from_top"'):
        calibrate(site, *record(actual, rng, 24), stations=["bs1"])


def test_a_range_of_heights_needs_true_heights():
    samples, positions = record(TWO, np.random.default_rng(7), 14)
    with pytest.raises(InputError, match="no heights, but user_height_m is a range"):
        calibrate(TWO, samples, positions[:, :2])
