"""Fixes whose stated covariance is right, but of whose error a share persists."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from nearfix import Fix, Locator
from nearfix.tracking.tracker import Tracker
from nearfix_simulator.fitting.trials import Kind, draw_site
from nearfix_simulator.scenes import Impaired, OpenScene, random_positions
from tests.tracking.walks import errors, fix_at, loop, noisy_fixes, site_in

SIGMA = 0.08
VISITS, EPOCHS = 80, 60
both_ways = pytest.mark.parametrize("method", ["filter", "smooth"])


def visits(share, speed, distance=1.0, d=2, **fields):
    """Times, truth and fixes of many tracks of 6 s. The bias is a Gaussian field that changes over `distance`."""
    rng, seconds = np.random.default_rng(1), 0.1 * np.arange(EPOCHS)
    truth = np.array([loop(speed * seconds + 7 * visit, d)[0] for visit in range(VISITS)])
    waves, phases = rng.normal(size=(VISITS, d, 50, d)) / distance, rng.uniform(0, 2 * np.pi, (VISITS, 1, d, 50))
    biases = np.cos(np.einsum("vei,vaki->veak", truth, waves) + phases).sum(axis=3) / 5
    root = SIGMA * np.array([[1, 0, 0], [0.6, 0.4, 0], [0.2, 0, 1]])[:d, :d]
    misses = (np.sqrt(share) * biases + np.sqrt(1 - share) * rng.normal(size=truth.shape)) @ root.T
    fixes = [Fix("ok", position, root @ root.T, (), **fields) for position in (truth + misses).reshape(-1, d)]
    return (100 * np.arange(VISITS)[:, None] + seconds).ravel(), truth.reshape(-1, d), fixes


def inside(track, truth):
    misses = track.positions - truth
    return np.einsum("ei,eij,ej->e", misses, np.linalg.inv(track.covariances), misses) < chi2.ppf(0.95, truth.shape[1])


def size(covariances):
    return np.sqrt(np.median(np.einsum("eii->e", covariances)))


@both_ways
@pytest.mark.parametrize(
    "case",
    [
        {"share": 1.0, "speed": 0},
        {"share": 0.6, "speed": 0, "d": 3},
        {"share": 0.3, "speed": 0},
        {"share": 0.9, "speed": 0, "lasting_bias": False},
        {"share": 0.9, "speed": 1, "distance": 0.3},
        {"share": 0.7, "speed": 1, "distance": 100},
    ],
    ids=["standing", "in 3D", "mostly noise", "standing among echoes", "walking past real arrays", "wrong poses"],
)
def test_regions_hold_though_a_bias_persists_and_are_no_larger_than_the_fixes(method, case):
    times, truth, fixes = visits(**case)
    track = getattr(Tracker(site_in(case.get("d", 2))), method)(fixes, times)
    assert inside(track, truth).mean() > 0.9
    assert size(track.covariances) < 1.001 * size([fixes[0].covariance])
    assert np.mean(track.statuses == "ok") > 0.98


@pytest.mark.parametrize(("method", "gain"), [("filter", 0.75), ("smooth", 0.5)])
@pytest.mark.parametrize("speed", [0, 1])
def test_white_errors_still_average_out(method, gain, speed):
    times, truth, fixes = visits(0.0, speed)
    track, alone = getattr(Tracker(site_in(2)), method)(fixes, times), size([fixes[0].covariance])
    assert np.sqrt(np.mean(errors(track, truth) ** 2)) < size(track.covariances) < gain * alone
    assert inside(track, truth).mean() > 0.93


def test_an_error_of_echoes_alone_averages_out_along_a_walk_even_if_it_is_overstated():
    times, _, fixes = visits(0.0, 1, lasting_bias=False)
    cautious = [replace(fix, covariance=2 * fix.covariance) for fix in fixes]
    assert size(Tracker(site_in(2)).smooth(cautious, times).covariances) < 0.4 * size([cautious[0].covariance])


@both_ways
def test_a_gap_keeps_the_bias(method):
    times, truth, fixes = visits(0.9, 0)
    gap = (np.arange(len(times)) % EPOCHS >= 40) & (np.arange(len(times)) % EPOCHS < 46)
    track = getattr(Tracker(site_in(2)), method)(np.where(gap, None, fixes), times)
    assert inside(track, truth)[gap].mean() > 0.9


def test_one_fix_at_a_time_gives_the_filters_covariance_and_a_prediction_grows_from_it():
    times, _, fixes = visits(0.8, 0)
    times, fixes, tracker = 0.1 * times[:EPOCHS], fixes[:EPOCHS], Tracker(site_in(2))
    expected = tracker.filter([*fixes, *[None] * 40], np.r_[times, times[-1] + 0.001 * np.arange(1, 41)])
    updated = [tracker.update(fix, time).covariance for fix, time in zip(fixes, times, strict=True)]
    np.testing.assert_allclose(updated, expected.covariances[:EPOCHS], rtol=1e-6)
    ahead = tracker.predict(expected.times[-1]).covariance
    np.testing.assert_allclose(ahead, expected.covariances[-1], rtol=0.01)
    assert np.trace(ahead) > np.trace(updated[-1]) > 0.6 * np.trace(fixes[0].covariance)


@both_ways
def test_ok_fixes_at_the_limit_give_ok_states_and_vaguer_biased_ones_do_not(method):
    site, times = site_in(2), 0.1 * np.arange(100)
    limit, run = site.ok_ellipse / np.sqrt(chi2.ppf(0.95, 2)), getattr(Tracker(site), method)
    assert set(run([fix_at([5, 5], 0.999 * limit)] * 100, times).statuses) == {"ok"}
    fixes = [fix_at([5, 5])] * 10 + [fix_at([5, 5], 1.3 * limit, "degraded")] * 90
    assert set(run(fixes, times).statuses[50:]) == {"degraded"}


@both_ways
def test_one_vague_fix_among_sharp_ones_does_not_lend_the_track_its_bias(method):
    fixes = noisy_fixes(np.full((100, 2), 5.0), np.random.default_rng(2))
    fixes[50] = fix_at([5.5, 5], 1.0, "degraded")
    track = getattr(Tracker(site_in(2)), method)(fixes, 0.1 * np.arange(100))
    assert set(track.statuses) == {"ok"}
    assert track[50].ellipse.semi_major < 0.1


def test_a_user_who_stands_before_imperfect_arrays_stays_in_the_smoothed_region():
    site = draw_site(Kind(4, 8, 3.75e9, 100e6, 15), "reflective", rng := np.random.default_rng(3))
    scene, locator, hits = Impaired(OpenScene(0), imperfection_db=-12), Locator(site), []
    for user in random_positions(site, scene, rng, 32):  # each place is one trial, however long the user stands
        fixes = [locator.locate(scene.uplink(site, user, rng, 25).samples) for _ in range(12)]
        assert np.mean([fix.lasting_bias for fix in fixes]) > 0.5
        hits.append(inside(Tracker(site).smooth(fixes, 0.02 * np.arange(12)), user[None, :2]))
    assert np.mean(hits) > 0.85


@pytest.mark.parametrize("position_sigma", [0.0, 0.05])
def test_a_fix_of_ideal_arrays_has_a_lasting_bias_only_if_a_pose_is_uncertain(position_sigma):
    site, rng = site_in(2), np.random.default_rng(4)
    site = replace(site, stations=tuple(replace(station, position_sigma=position_sigma) for station in site.stations))
    fix = Locator(site).locate(
        OpenScene(0).uplink(site, random_positions(site, OpenScene(0), rng, 1)[0], rng, 20).samples
    )
    assert fix.lasting_bias == (position_sigma > 0)
