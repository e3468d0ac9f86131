"""Calibration from traffic whose positions are not given, against what the simulator really used."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, PlanarArray, calibrate
from nearfix.adjustment import displacement
from nearfix_simulator.scenes import Impaired, OpenScene
from nearfix_simulator.sites import factory_site, hall_site, paper_site
from tests.calibration.scenarios import changed, gain_error, misplaced, record, resized, score, with_random_gains

SITE = changed(replace(hall_site(), environment="open"), array=resized(32))
SCENE = OpenScene(1)
TAPE = {"position_sigma": 0.1, "rotation_sigma": math.radians(3)}


def traffic(site, rng, count=40):
    return record(site, rng, count, SCENE, snr_db=25)


def at(site, rng, positions):
    return SCENE.uplinks(site, np.asarray(positions), rng, snr_db=25).samples


@pytest.fixture(scope="module")
def unsurveyed():
    """(the site as it is, as it was typed, samples, their positions, other users, the result with no position)."""
    rng = np.random.default_rng(1)
    actual, typed = with_random_gains(SITE, rng), changed(misplaced(SITE, rng, 0.1, 3), **TAPE)
    samples, positions = traffic(actual, rng, 48)
    return actual, typed, samples, positions, traffic(actual, rng, 60), calibrate(typed, samples)


def test_traffic_gives_the_gains_and_leaves_only_the_tapes_error_of_the_frame(unsurveyed):
    actual, _, _, positions, users, result = unsurveyed
    assert result.after.shares.mean() > 0.7 > 0.2 > result.before.shares.mean()
    assert np.isnan(result.after.errors).all()
    assert "That comes from the poses in the site file." in result.notes[0]
    ok, errors, inside = score(result.site, *users)
    assert ok.mean() > 0.9
    assert inside.mean() > 0.9
    assert np.median(score(actual, *users)[1]) < 0.2 * np.median(errors) < 0.03
    # One shift, turn and scale of the whole site accounts for nearly all of that error.
    found, true = result.users[:, :2] @ [1, 1j], positions @ [1, 1j]
    assert np.median(np.abs(np.polyval(np.polyfit(found, true, 1), found) - true)) < 0.02


def test_a_few_known_points_fix_the_frame_and_a_wrong_one_is_named(unsurveyed):
    _, typed, samples, positions, users, without = unsurveyed
    noted = np.full_like(positions, np.nan)
    noted[:6] = positions[:6]
    noted[3] += 3
    result = calibrate(typed, samples, noted)
    _, errors, inside = score(result.site, *users)
    assert np.median(errors) < 0.4 * np.median(score(without.site, *users)[1])
    assert inside.mean() > 0.85
    assert result.doubtful.tolist() == [3]
    assert "from 5 noted positions" in result.notes[0]


def test_poses_that_are_far_worse_than_a_tape_widen_the_ellipses(unsurveyed):
    _, _, samples, _, users, _ = unsurveyed
    result = calibrate(misplaced(SITE, np.random.default_rng(8), 0.3, 3), samples)
    assert "times less exact" in result.notes[1]
    assert score(result.site, *users)[2].mean() > 0.9


def test_a_bias_that_one_subcarrier_hides_is_in_the_ellipses(unsurveyed):
    rng, scene = np.random.default_rng(9), Impaired(SCENE, imperfection_db=-10, diffuse_db=-12)
    actual, typed = unsurveyed[0], changed(SITE, position_sigma=0.02, rotation_sigma=math.radians(3))
    fitted = calibrate(typed, record(actual, rng, 60, scene, snr_db=25)[0]).site
    assert any(station.direction_sigma for station in fitted.stations)
    _, errors, inside = score(fitted, *record(actual, rng, 40, scene, snr_db=25))
    assert inside[np.isfinite(errors)].mean() > 0.85


@pytest.mark.parametrize("keep_poses", [False, True])
def test_a_hidden_bias_is_learnt_where_gains_and_poses_are_right(keep_poses):
    site, rng, scene = paper_site(), np.random.default_rng(9), Impaired(SCENE, imperfection_db=-15)
    result = calibrate(site, record(site, rng, 60, scene, snr_db=20)[0], keep_poses=keep_poses)
    assert result.declined is None
    assert [replace(station, direction_sigma=None) for station in result.site.stations] == list(site.stations)
    users = record(site, rng, 60, scene, snr_db=20)
    (_, errors_before, inside_before), (ok, errors, inside) = score(site, *users), score(result.site, *users)
    assert inside[ok].mean() > 0.85 > 0.5 > inside_before.mean()
    assert ok.mean() > 0.8
    assert np.median(errors) < 1.1 * np.median(errors_before)


def test_panels_with_a_band_get_their_delays_too():
    rng, factory = np.random.default_rng(2), factory_site()
    panel = PlanarArray(4, 4, factory.stations[0].array.wavelength)
    site = changed(replace(factory, environment="open"), array=panel, subcarriers=tuple((np.arange(12) - 5.5) * 8e6))
    actual = with_random_gains(site, rng, delay=1e-8)
    fitted = calibrate(site, traffic(actual, rng)[0], keep_poses=True).site
    for true, found in zip(actual.stations, fitted.stations, strict=True):
        assert gain_error(true, found) < 5e-3
        assert np.std(true.calibration.delays - found.calibration.delays) < 2e-10
        assert not displacement(true, found).any()


def new_phases(station):
    return with_random_gains(replace(SITE, stations=(station,)), np.random.default_rng(0)).stations[0].calibration


@pytest.mark.parametrize(
    "change",
    [
        {"rotation": math.radians(92)},
        {"position": (25.4, 6.0, 2.6), "rotation": math.radians(70)},
        {"calibration": new_phases},
        {"dead_antennas": (4, 5, 6, 20)},
    ],
    ids=["turned", "moved", "restarted", "lost antennas"],
)
def test_one_station_is_mended_with_the_others_as_its_survey(change):
    rng, actual = np.random.default_rng(3), changed(SITE, [1], **change)
    fitted = calibrate(SITE, traffic(actual, rng)[0], stations=["bs2"]).site
    true, found = actual.stations[1], fitted.stations[1]
    assert fitted.stations[::2] == SITE.stations[::2]
    assert np.all(np.abs(displacement(true, found)[:3]) < [0.02, 0.02, math.radians(0.1)])
    assert np.array_equal(found.live_antennas, true.live_antennas)
    assert "calibration" not in change or gain_error(true, found) < 5e-3


def test_a_station_behind_a_combiner_is_mended_from_the_others_fixes():
    rng = np.random.default_rng(4)
    site = changed(SITE, [1], combiner=np.exp(2j * np.pi * rng.random((16, 32))) / 6)
    actual = with_random_gains(site, rng, [1])
    samples = traffic(actual, rng)[0]
    assert gain_error(actual.stations[1], calibrate(site, samples, stations=["bs2"]).site.stations[1]) < 0.02


def test_a_site_that_is_right_stays_as_it_is():
    result = calibrate(SITE, traffic(SITE, np.random.default_rng(5))[0])
    assert result.site is SITE
    assert "fit this walk as the site file has them" in result.declined


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_phases_that_change_within_a_walk_are_noticed_and_the_later_ones_learnt(is_surveyed):
    rng = np.random.default_rng(6)
    earlier, later = (with_random_gains(SITE, rng, [2]) for _ in range(2))
    samples, positions = map(np.concatenate, zip(traffic(earlier, rng, 30), traffic(later, rng, 24), strict=True))
    result = calibrate(SITE, samples, positions if is_surveyed else None, stations=["bs3"], keep_poses=True)
    assert "phases of bs3 changed within the walk, just before epoch 30," in result.notes[0]
    assert gain_error(later.stations[2], result.site.stations[2]) < 5e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda site, y, rng: at(site, rng, [[12.0, 7.0]] * 40), "A user who stands still"),
        (lambda site, y, rng: y[:8], "has samples at 8 epochs, but needs 12"),
        (lambda site, y, rng: y * np.exp(2j * np.pi * rng.random(y.shape)), "shows no wavefront"),
        (lambda site, y, rng: np.stack([np.roll(y[:, s], s, axis=0) for s in range(4)], 1), "point at the same users"),
    ],
    ids=["standing", "short", "no common oscillator", "epochs out of step"],
)
def test_traffic_that_cannot_determine_the_answer_is_refused(unsurveyed, spoil, message):
    actual, typed, samples, *_ = unsurveyed
    with pytest.raises(InputError, match=message):
        calibrate(typed, spoil(actual, samples, np.random.default_rng(7)))
