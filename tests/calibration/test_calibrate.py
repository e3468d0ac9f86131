"""Calibration against the gains and poses that the simulator really used."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, calibrate
from nearfix_simulator.scenes import OpenScene, random_room
from nearfix_simulator.sites import hall_site, paper_site
from tests.calibration.scenarios import OPEN, changed, gain_error, misplaced, record, resized, score, with_random_gains

SITE = paper_site()
PAIR = replace(SITE, stations=SITE.stations[1::2])


def pose_error(actual, fitted):
    return np.array([*np.subtract(actual.position, fitted.position)[:2], actual.rotation - fitted.rotation])


def pose_distances(actual, fitted):
    """Squared Mahalanobis distance of each true pose under the reported covariance: chi-squared, 3 degrees."""
    errors = [
        (pose_error(a, f), f.pose_covariance[:3, :3]) for a, f in zip(actual.stations, fitted.stations, strict=True)
    ]
    return np.array([error @ np.linalg.solve(covariance, error) for error, covariance in errors])


def assert_as_good_as_the_truth(actual, fitted, rng, scene=OPEN, within=1.5):
    users = record(actual, rng, 40, scene)
    (ok, errors, _), (ideal_ok, ideal_errors, _) = score(fitted, *users), score(actual, *users)
    assert ok.mean() > ideal_ok.mean() - 0.12
    assert np.median(errors) < within * np.median(ideal_errors)


@pytest.fixture(scope="module")
def walk():
    """(the site as it is, as it was typed, samples, positions, the result)."""
    rng = np.random.default_rng(1)
    actual, typed = with_random_gains(SITE, rng), misplaced(SITE, rng, 0.2, 2)
    typed = changed(typed, position_sigma=0.2, rotation_sigma=math.radians(2))
    samples, positions = record(actual, rng, 40)
    return actual, typed, samples, positions, calibrate(typed, samples, positions)


def test_gains_and_poses_are_recovered_from_random_phases(walk):
    actual, *_, result = walk
    for true, fitted in zip(actual.stations, result.site.stations, strict=True):
        assert gain_error(true, fitted) < 2e-3
        assert np.all(np.abs(pose_error(true, fitted)) < [0.003, 0.003, math.radians(0.02)])
        assert fitted.position_sigma == fitted.rotation_sigma == 0
        assert fitted.url == true.url


def test_fixes_are_nearly_those_of_a_perfect_array_with_honest_ellipses(walk):
    actual, *_, result = walk
    users = record(actual, np.random.default_rng(2), 300)
    ok, errors, inside = score(result.site, *users)
    assert ok.mean() > 0.97
    assert np.median(errors) < 1.3 * np.median(score(actual, *users)[1])
    assert 0.9 < inside[ok].mean() < 0.995


def test_errors_are_reported_before_and_after(walk):
    *_, positions, result = walk
    assert len(result.held_out) == 10
    assert np.median(result.before.errors) > 1
    assert np.median(result.after.errors) < 0.003
    misses = [fix.position for fix in result.after.fixes] - positions[result.held_out]
    assert result.after.errors == pytest.approx(np.linalg.norm(misses, axis=1))


def test_the_held_out_points_reach_only_the_final_fit(walk):
    _, typed, samples, positions, result = walk
    nudged = positions.copy()
    nudged[result.held_out] += 0.001
    other = calibrate(typed, samples, nudged, stations=["bs1", "bs2", "bs3", "bs4"])
    assert np.array_equal([f.position for f in other.after.fixes], [f.position for f in result.after.fixes])
    assert other.site.stations[0].position != result.site.stations[0].position


@pytest.mark.parametrize(("slip", "widening"), [(0.0, 1), (0.01, 4)])
def test_the_covariance_matches_the_error_left_in_the_pose(slip, widening):
    """A slip moves all four stations alike. Fusion takes them as independent, so each is widened up to four times."""
    distances = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        site = changed(SITE, array=resized(64))
        actual = with_random_gains(site, rng)
        samples, positions = record(actual, rng, 24)
        noted = positions + slip * rng.normal(size=positions.shape)
        distances.extend(pose_distances(actual, calibrate(misplaced(site, rng, 0.05, 0.5), samples, noted).site))
    assert 0.8 / widening < np.mean(distances) < 5


def test_blocked_missing_and_wrongly_noted_epochs_do_no_harm():
    rng = np.random.default_rng(3)
    actual = with_random_gains(SITE, rng)
    samples, positions = record(actual, rng, 44, blocked=1)
    positions[4] += [0.7, -0.4]
    positions[9] = positions[9, ::-1]
    positions[11] = np.nan
    samples[15], samples[16, 2], samples[17, 0, 5], samples[18, 1] = np.nan, np.nan, np.inf, 0
    result = calibrate(misplaced(SITE, rng, 0.2, 2), samples, positions)
    assert result.doubtful.tolist() == [4, 9]
    assert all(not {4, 9, 11, 15} & set(used) for used in result.used.values())
    assert_as_good_as_the_truth(actual, result.site, rng)


def test_dead_antennas_get_no_gain():
    rng, dead = np.random.default_rng(4), (0, 7, *range(100, 132))
    typed = changed(PAIR, reverse_antennas=True)
    actual = with_random_gains(changed(typed, dead_antennas=dead), rng)
    samples, positions = record(actual, rng, 30)
    samples[:, 0, 7] = np.nan
    samples[:, 1, 7] = 30 * np.abs(samples).mean(where=np.isfinite(samples)) * rng.normal(size=30)  # roars
    samples[:, 0, 50] *= 6  # loud, but sound
    result = calibrate(typed, samples, positions)
    assert [tuple(np.flatnonzero(s.calibration.gains == 0)) for s in result.site.stations] == [dead, dead]
    actual.stations[0].calibration.gains[50] *= 6
    assert_as_good_as_the_truth(actual, result.site, rng)


def test_stations_of_any_size_spacing_height_and_convention():
    rng, site = np.random.default_rng(5), replace(hall_site(), environment="open")
    site = changed(site, [0], array=resized(64, 1.0), phase_sign=1)
    site = changed(site, [1], array=resized(127, 0.61), reverse_antennas=True)
    site = changed(site, [2], array=resized(96, 0.3), phase_sign=1, reverse_antennas=True)
    actual = with_random_gains(site, rng)
    samples, positions = record(actual, rng, 40)
    fitted = calibrate(misplaced(site, rng, 0.1, 1), 1e6 * samples, positions).site
    assert max(map(gain_error, actual.stations, fitted.stations)) < 5e-3
    assert pose_distances(actual, fitted).max() < 20
    assert_as_good_as_the_truth(actual, fitted, rng)


def test_each_point_may_have_its_own_height():
    rng, site = np.random.default_rng(6), hall_site()
    actual = with_random_gains(site, rng)
    parts = [(*record(replace(actual, user_height=height), rng, 15), height) for height in (0.3, 1.9)]
    samples = np.concatenate([part[0] for part in parts])
    positions = np.concatenate([np.column_stack([xy, np.full(15, height)]) for _, xy, height in parts])
    fitted = calibrate(site, samples, positions, stations=["bs2"]).site
    assert np.abs(pose_error(actual.stations[1], fitted.stations[1])).max() < 0.002
    assert [station.calibration is not None for station in fitted.stations] == [False, True, False, False]


def test_in_a_reflective_room_with_obstacles():
    rng, site = np.random.default_rng(7), hall_site()
    actual, room = with_random_gains(site, rng, [0]), random_room(site, rng)
    typed = replace(site, stations=misplaced(site, rng, 0.2, 2).stations[:1] + site.stations[1:])
    fitted = calibrate(typed, *record(actual, rng, 40, room), stations=["bs1"]).site
    assert max(np.abs(pose_error(a, f)[:2]).max() for a, f in zip(actual.stations, fitted.stations, strict=True)) < 0.03
    assert_as_good_as_the_truth(actual, fitted, rng, room, within=2)


def test_a_calibrated_site_can_be_calibrated_again_after_a_station_has_changed(walk):
    actual, *_, result = walk
    rng = np.random.default_rng(8)
    actual = changed(with_random_gains(actual, rng, [0]), [0], position=(0.1, 49.9, 0.0))
    fitted = calibrate(result.site, *record(actual, rng, 40), stations=["bs1"]).site
    assert fitted.stations[1:] == result.site.stations[1:]
    assert_as_good_as_the_truth(actual, fitted, rng)


def test_standing_at_each_point_for_many_epochs_holds_out_whole_points():
    rng, scene = np.random.default_rng(9), OpenScene(2, layout_seed=1)
    actual = with_random_gains(PAIR, rng)
    positions = np.repeat(rng.uniform(3, 47, (20, 2)), 3, axis=0)
    result = calibrate(PAIR, scene.uplinks(actual, positions, rng).samples, positions)
    assert set(np.bincount(result.held_out // 3)) == {0, 3}
    assert_as_good_as_the_truth(actual, result.site, rng, scene)


def test_a_surveyed_pose_helps_a_small_array_unless_the_walk_contradicts_it():
    rng = np.random.default_rng(10)
    site = changed(hall_site(), array=resized(16), position_sigma=0.001, rotation_sigma=1e-4)
    actual = changed(with_random_gains(site, rng), [1], position=(25.6, 6.0, 2.6))
    fitted = calibrate(site, *record(actual, rng, 40)).site
    assert np.abs(pose_error(actual.stations[0], fitted.stations[0])).max() < 0.002
    assert np.abs(pose_error(actual.stations[1], fitted.stations[1])).max() < 0.1


STEPS = np.linspace(0, 1, 30)[:, None]


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.random.default_rng(0).uniform(5, 40, (7, 2)), "has 7 points, but a calibration needs at least 12"),
        (np.tile([25.0, 18.0], (30, 1)) + 0.01 * STEPS, "stays at one point"),
        ([20, 45] + STEPS * [0, -40], "bs2 sees the points at nearly one bearing"),
        (np.random.default_rng(0).uniform(20, 26, (30, 2)), "too small a part of area_m"),
    ],
)
def test_a_walk_that_cannot_determine_the_answer_is_refused(positions, message):
    rng, site = np.random.default_rng(11), changed(replace(PAIR, stations=PAIR.stations[:1]), array=resized(32))
    with pytest.raises(InputError, match=message):
        calibrate(site, OPEN.uplinks(with_random_gains(site, rng), positions, rng).samples, positions)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, p: (y, None), "Too few stations can check each other"),
        (lambda y, p: (y, p * np.nan), "Too few stations can check each other"),
        (lambda y, p: (y, p[1:]), r"positions have shape \(29, 2\)"),
        (lambda y, p: (y[:, :1], p), r"the site needs \(epochs, 2, 64\)"),
        (lambda y, p: (y, np.roll(p, 1, axis=0)), "lag the samples by 1 epoch"),
        (lambda y, p: (y, p[::-1]), "positions belong to these epochs"),
        (lambda y, p: (y * [[1], [np.nan]], p), "bs4 has samples at 0 points.*\n.*--station"),
        (lambda y, p: (np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j], p), "at 0 of 30 points"),
    ],
)
def test_unusable_data_are_refused(spoil, message):
    rng, site = np.random.default_rng(12), changed(PAIR, array=resized(64))
    with pytest.raises(InputError, match=message):
        calibrate(site, *spoil(*record(with_random_gains(site, rng), rng, 30)))


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        ({"phase_sign": 1}, "Set phase_sign = -1."),
        ({"reverse_antennas": True}, "Set reverse_antennas = false."),
        ({"phase_sign": 1, "reverse_antennas": True}, "Set phase_sign = -1."),
        ({"rotation": math.radians(math.pi)}, "radians typed as degrees. Set rotation_deg = 180."),
        ({"rotation": 0.0, "reverse_antennas": True}, "Set reverse_antennas = false and rotation_deg = 180."),
        ({"array": resized(spacing=0.4)}, "Set spacing_m = 0.0015."),
    ],
)
def test_a_wrong_setting_is_named_despite_unknown_gains(mistake, hint):
    rng = np.random.default_rng(13)
    with pytest.raises(InputError) as refusal:
        calibrate(changed(PAIR, [0], **mistake), *record(with_random_gains(PAIR, rng), rng, 18))
    assert hint in str(refusal.value)
    assert "At bs2," in str(refusal.value)
    assert "bs4" not in str(refusal.value)


@pytest.mark.parametrize(
    "order",
    [sorted(range(128), key=str), np.roll(np.arange(128), 64), np.arange(128).reshape(8, 16).T.ravel()],
    ids=["as text", "halves swapped", "interleaved"],
)
def test_antennas_out_of_order_are_refused(order):
    rng, site = np.random.default_rng(15), changed(PAIR, array=resized(128))
    samples, positions = record(site, rng, 24)
    samples[:, 0] = samples[:, 0, order]
    with pytest.raises(InputError, match="bs2") as refusal:
        calibrate(site, samples, positions, stations=["bs2"])
    assert "Set " not in str(refusal.value) or "antenna_order" in str(refusal.value)


@pytest.mark.parametrize(
    ("spoil", "hint"),
    [(lambda p: 1000 * p, "in millimetres"), (lambda p: p / 0.3048, "in feet"), (np.fliplr, "in another frame")],
)
def test_positions_in_another_unit_or_frame_are_named_despite_unknown_gains(spoil, hint):
    rng, site = np.random.default_rng(16), changed(PAIR, array=resized(64))
    samples, positions = record(with_random_gains(site, rng), rng, 24)
    with pytest.raises(InputError, match=f"The true positions seem to be {hint}") as refusal:
        calibrate(site, samples, spoil(positions))
    assert "Set " not in str(refusal.value)


def test_stations_in_another_order_are_named_despite_unknown_gains():
    rng = np.random.default_rng(14)
    samples, positions = record(with_random_gains(PAIR, rng), rng, 24)
    with pytest.raises(InputError, match="another order than the site file: bs4, bs2"):
        calibrate(PAIR, samples[:, ::-1], positions)
