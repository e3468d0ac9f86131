"""Imperfect arrays: the estimator against known paths, and the whole loop against known positions."""

from dataclasses import replace

import numpy as np
import pytest

import nearfix
from nearfix.estimation.paths.bias import MOUNT_BIAS
from nearfix.estimation.paths.screening import Screen
from nearfix.receiver import Receiver
from nearfix_simulator.fitting.trials import Kind, draw_site
from nearfix_simulator.scenes import Impaired, OpenScene, random_positions, random_room
from nearfix_simulator.sites import cell_site, hall_room

PANEL = nearfix.PlanarArray(4, 8, 0.08)
BAND = (np.arange(64) - 31.5) * 100e6 / 64
PATHS = np.array([[0.3, 0.1, -0.2, 0.0], [-0.5, 0.05, 0.1, 80e-9]])
NOISE = 1e-3


def complex_normal(rng, shape, variance):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)


def snapshot(rng, radio, misfit):
    """Two paths, each with its own error of this power at every antenna."""
    errors = complex_normal(rng, (2, 32, 1), misfit)
    channel = np.tensordot([1, 0.6], radio.response(PATHS) * (1 + errors), 1)
    return channel + complex_normal(rng, channel.shape, NOISE)


@pytest.mark.parametrize("misfit", [0.04, 0.1])
def test_misfit_is_told_from_noise_and_gets_no_paths_of_its_own(misfit):
    rng, estimator = np.random.default_rng(0), nearfix.ChannelEstimator(PANEL, subcarriers=BAND)
    estimates = [estimator.estimate(snapshot(rng, estimator.radio, misfit)) for _ in range(10)]
    assert [len(estimate.paths) for estimate in estimates] == [2] * 10
    assert np.median([estimate.noise_variance for estimate in estimates]) == pytest.approx(NOISE, rel=0.25)
    direct = [estimate.paths[0] for estimate in estimates]
    assert np.median([path.misfit for path in direct]) == pytest.approx(misfit, rel=0.25)
    assert all(abs(path.cosine - 0.3) < 3 * np.sqrt(path.wavefront_covariance[0, 0]) for path in direct)


def test_a_tilt_of_the_wavefront_that_leaves_no_residual_is_within_the_paths_error():
    """A radome turns the wave by half a degree at all antennas alike, and the elements differ by only −20 dB."""
    rng, estimator = np.random.default_rng(0), nearfix.ChannelEstimator(PANEL, subcarriers=BAND, imperfect=True)
    tilt = estimator.radio.response(np.array([np.radians(0.5), 0, 0, 0]))
    direct = [estimator.estimate(tilt * snapshot(rng, estimator.radio, 0.01)).paths[0] for _ in range(10)]
    assert np.mean([(path.cosine - 0.3) ** 2 / path.wavefront_covariance[0, 0] for path in direct]) < 1.5


def test_a_path_among_others_as_strong_is_less_sure_than_one_alone():
    rng, estimator = np.random.default_rng(0), nearfix.ChannelEstimator(PANEL, subcarriers=BAND, imperfect=True)
    waves = estimator.radio.response(PATHS) * (1 + complex_normal(rng, (2, 32, 1), 0.1))
    noise = complex_normal(rng, waves.shape[1:], NOISE)
    alone, among = (estimator.estimate(np.tensordot([1, echo], waves, 1) + noise).paths[0] for echo in (0, 0.9))
    assert among.misfit == pytest.approx(alone.misfit, rel=0.1)
    assert among.wavefront_covariance[0, 0] > 1.4 * alone.wavefront_covariance[0, 0]


def test_an_ideal_array_and_one_stated_ideal_get_no_bias():
    rng, estimator = np.random.default_rng(1), nearfix.ChannelEstimator(PANEL, subcarriers=BAND)
    assert [path.misfit for path in estimator.estimate(snapshot(rng, estimator.radio, 0)).paths] == [0, 0]
    stated = nearfix.ChannelEstimator(PANEL, subcarriers=BAND, imperfect=False)
    patched = stated.estimate(snapshot(rng, estimator.radio, 0.05)).paths
    assert len(patched) > 10
    assert not any(path.misfit for path in patched)


def test_a_small_array_whose_paths_absorb_its_whole_misfit_is_still_taken_as_imperfect():
    rng, band = np.random.default_rng(6), (np.arange(53) - 26) * 312.5e3
    estimator = nearfix.ChannelEstimator(nearfix.PlanarArray(2, 4, 0.12), subcarriers=band)
    for _ in range(10):  # a long average of packets: no noise, but a filter's ripple and a cluster of scatter
        scatter = np.c_[rng.uniform(-0.6, 0.6, 12), np.zeros(12), rng.uniform(-0.6, 0.6, 12), rng.uniform(0, 6e-8, 12)]
        channel = np.tensordot(complex_normal(rng, (12,), 0.006), estimator.radio.response(scatter), 1)
        channel += estimator.radio.response(np.array([0.5, 0.0, 0.3, 0.0]))
        paths = estimator.estimate(channel * (1 + complex_normal(rng, (53,), 1e-3))).paths
        assert len(paths) <= 2
        assert paths[0].misfit > 0


@pytest.mark.parametrize("array", [PANEL, nearfix.PlanarArray(8, 8, 0.08), nearfix.LinearArray(4, 0.08)], ids=str)
def test_the_screen_tells_an_imperfect_array_from_an_ideal_one_without_a_fit(array):
    rng, radio = np.random.default_rng(8), nearfix.ChannelEstimator(array, subcarriers=BAND).radio
    screen, far = Screen(radio, np.ones(array.antennas)), PATHS * [1, 0, 1, 1]

    def arrivals(misfit):
        for _ in range(20):
            errors = complex_normal(rng, (2, array.antennas, 1), misfit)
            channel = np.tensordot([1, 0.6], radio.response(far) * (1 + errors), 1)
            yield screen.strongest_arrival(channel + complex_normal(rng, channel.shape, NOISE))

    ideal = list(arrivals(0))
    assert not any(arrival.misfit for arrival in ideal)
    assert [arrival.power for arrival in ideal] == pytest.approx([1] * 20, rel=0.03)
    assert np.median([arrival.floor for arrival in ideal]) == pytest.approx(NOISE / len(BAND), rel=0.2)
    assert sum(arrival.misfit > 0 for arrival in arrivals(0.06)) >= 18


@pytest.mark.parametrize(
    ("scene", "share"),
    [(hall_room(), 0), (Impaired(hall_room(), imperfection_db=-12, diffuse_db=-6), 1)],
    ids=["ideal", "built"],
)
def test_the_screen_tells_smooth_patterns_from_a_rooms_echoes(scene, share):
    site, rng = cell_site(), np.random.default_rng(3)
    site = replace(site, stations=tuple(replace(s, array=PANEL, subcarriers=tuple(BAND)) for s in site.stations))
    screen = Screen(site.stations[0].radio, np.ones(PANEL.antennas))
    samples = scene.uplinks(site, random_positions(site, scene, rng, 10), rng, 20).samples.reshape(-1, 32, len(BAND))
    assert np.mean([screen.strongest_arrival(each).misfit for each in samples]) == pytest.approx(share, abs=0.1)


def test_a_source_near_an_ideal_line_of_four_gets_no_bias():
    rng, estimator = np.random.default_rng(9), nearfix.ChannelEstimator(nearfix.LinearArray(4, 0.08), subcarriers=BAND)
    channel = estimator.radio.response(np.array([0.2, 3.0, 0.0, 0.0]))
    assert Screen(estimator.radio, np.ones(4)).strongest_arrival(channel).misfit > 0
    (path,) = estimator.estimate(channel + complex_normal(rng, channel.shape, NOISE)).paths
    assert path.misfit == 0
    assert path.inverse_range == pytest.approx(3.0, rel=0.05)


def test_packets_shrink_the_bias_of_what_differs_between_them_and_not_of_what_is_alike():
    rng, site = np.random.default_rng(7), line_site(16, looks=16)
    receiver, wave = Receiver(site, "a"), site.stations[0].array.response(0.2, 0.3)[:, None]
    gains = np.exp(2j * np.pi * rng.random(16))

    def mean_variance(patterns):
        draws = [(wave + complex_normal(rng, (16, patterns), 0.1)) * gains for _ in range(8)]
        return np.mean([receiver.estimate(samples).paths[0].wavefront_covariance[0, 0] for samples in draws])

    mount = MOUNT_BIAS**2 * site.stations[0].radio.resolution[0]  # it is alike in all packets
    assert (mean_variance(1) - mount) / (mean_variance(16) - mount) == pytest.approx(16, rel=0.4)


def test_a_refined_path_keeps_its_bias():
    estimator = nearfix.ChannelEstimator(PANEL, subcarriers=BAND)
    samples = snapshot(np.random.default_rng(2), estimator.radio, 0.05)
    first = estimator.estimate(samples)
    refined = estimator.refine(samples, first, nearfix.Prior(0.3, 0.1, np.diag([1e-4, 1.0, 1e-4]), -0.2))
    variances = [estimate.paths[0].wavefront_covariance[0, 0] for estimate in (first, refined)]
    assert variances[1] == pytest.approx(variances[0], rel=0.2)


def line_site(antennas, **settings):
    station = nearfix.Station(id="a", array=nearfix.LinearArray(antennas, 0.24), position=(0, 0, 0), rotation=0)
    return nearfix.Site(stations=(replace(station, **settings),), area=((-3, 0.3), (3, 6)))


def test_a_strong_signal_on_a_poor_small_array_gives_a_position_with_a_warning():
    site = line_site(9)
    samples = site.stations[0].array.response(0.2, 0.3) * np.array([1, -1, 1j, 1, -1j, 1, 1, 1, 1])
    assert nearfix.ChannelEstimator(site.stations[0].array).estimate(samples).paths == ()
    fix = nearfix.Locator(site).locate([samples])
    assert fix.status == "degraded"
    assert "may be noise" in fix.reason
    assert fix.position[0] / np.linalg.norm(fix.position) == pytest.approx(0.2, abs=0.1)
    assert nearfix.Locator(site).locate([np.zeros(9)]).status == "none"


def test_noise_alone_is_never_ok():
    site = replace(draw_site(Kind(2, 4, 2.4e9, 0, 6), "reflective", rng := np.random.default_rng(3)), ok_ellipse=5)
    locator = nearfix.Locator(replace(site, ok_error=10))
    assert "ok" not in {locator.locate(complex_normal(rng, (4, 8), 1)).status for _ in range(100)}


@pytest.mark.parametrize("estimator", [None, lambda station: nearfix.ChannelEstimator(station.array)])
def test_a_stated_direction_error_is_in_the_report(estimator):
    site = replace(line_site(64, direction_sigma=0.02), environment="open")
    samples = site.stations[0].array.response(0.2, 0.3) + complex_normal(np.random.default_rng(4), (64,), 1e-4)
    path = nearfix.Locator(site, estimator=estimator).locate([samples]).stations[0].measurement
    assert np.sqrt(path.wavefront_covariance[0, 0]) == pytest.approx(0.02, rel=0.01)


def scores(fixes, users):
    misses = np.array([fix.position for fix in fixes]) - users[:, :2]
    inside = [miss @ np.linalg.solve(fix.covariance, miss) < 5.991 for fix, miss in zip(fixes, misses, strict=True)]
    return np.linalg.norm(misses, axis=1), np.array(inside), np.array([fix.status == "ok" for fix in fixes])


@pytest.mark.parametrize(
    "kind", [Kind(4, 8, 3.75e9, 100e6, 15), Kind(4, 4, 2.4e9, 0, 8)], ids=["band", "one subcarrier"]
)
def test_regions_hold_on_imperfect_arrays_in_cluttered_rooms(kind):
    fixes, users = [], []
    for room, imperfection_db in enumerate((-15, -12, -9)):
        rng = np.random.default_rng([21, room])
        site = replace(draw_site(kind, "reflective", rng), ok_error=1.0, ok_ellipse=0.7)
        scene = Impaired(random_room(site, rng, 2), imperfection_db=imperfection_db, diffuse_db=-9, hardware_seed=room)
        locator = nearfix.Locator(site)
        for user in random_positions(site, scene, rng, 16):
            users.append(user)
            fixes.append(locator.locate(scene.uplink(site, user, rng, 25).samples))
    errors, inside, ok = scores(fixes, np.array(users))
    assert np.median(errors) < 0.25
    assert inside.mean() > 0.85
    assert ok.mean() > 0.4
    assert np.mean(ok & (errors > 1)) < 0.03


def test_the_region_grows_with_the_stations_disagreement():
    site = draw_site(Kind(4, 8, 3.75e9, 0, 15), "open", rng := np.random.default_rng(5))
    site = replace(site, stations=tuple(replace(station, direction_sigma=0.01) for station in site.stations))
    locator, user, sizes = nearfix.Locator(site), random_positions(site, OpenScene(0), rng, 1)[0], []
    for bias in (0.0, 0.025):
        estimates = []
        for station, sign in zip(site.stations, (1, -1, 1, 1), strict=True):
            u, _, v, _ = station.pose.direct_path(np.append(user, site.user_height)[:3])
            path = nearfix.Path(u + sign * bias, 0.0, 1.0, np.diag([1e-10, 1e4, 1e-10]), v - sign * bias)
            estimates.append(nearfix.ChannelEstimate(np.zeros(32), (path,), 1e-4))
        sizes.append(locator.fuse(estimates).ellipse.semi_major)
    assert sizes[1] > 2 * sizes[0]
