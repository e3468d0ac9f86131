"""Stations of one to three antennas: their bounds, paths and fixes."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nearfix
from nearfix import AntennaArray, ChannelEstimator, InputError, LinearArray, Locator, Site, Station
from nearfix_simulator.scenes import Impaired, OpenScene, random_positions
from nearfix_simulator.sites import hall_room
from tests.support.small_stations import BAND, WAVELENGTH, C, small_site

TRIANGLE = AntennaArray(np.array([[0, 0, 0], [0.45, 0, 0], [0.2, 0, 0.4]]) * WAVELENGTH, WAVELENGTH)
USER = np.array([11.0, 7.0])


def exact_channel(station, user, clock=0.0):
    """From geometry alone. `clock` is in metres."""
    lengths = np.linalg.norm(station.antenna_positions - user, axis=1)
    offsets = np.array(station.subcarriers or [0.0])
    channel = np.exp(-2j * np.pi * (np.outer(lengths, 1 / WAVELENGTH + offsets / C) + clock * offsets / C))
    channel[list(station.dead_antennas)] = 0
    return channel.reshape(station.snapshot_shape)


def exact_samples(site, user=USER, clock=5.0):
    rng = np.random.default_rng(0)
    channels = [exact_channel(station, np.append(user, site.user_height)[:3], clock) for station in site.stations]
    return [h + rng.normal(scale=0.01, size=(*h.shape, 2)) @ [1, 1j] for h in channels]


def fixes(site, scene, count=60, blocked=0):
    """(is ok, error, whether the truth is inside the 95% ellipse), each of shape (count,)."""
    rng = np.random.default_rng(1)
    locator, rows = Locator(site), []
    for user in random_positions(site, scene, rng, count):
        hidden = [station.id for station in rng.permutation(site.stations)[:blocked]]
        fix = locator.locate(scene.uplink(site, user, rng, 20, hidden).samples)
        miss = fix.position - user
        rows.append((fix.status == "ok", np.linalg.norm(miss), miss @ np.linalg.solve(fix.covariance, miss) < 5.99))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(
    "site",
    [
        small_site(1),
        small_site(2),
        small_site(3),
        small_site(2, subcarriers=None),
        small_site(3, dead_antennas=(1,)),
        small_site(2, dead_antennas=(0,)),
        small_site(3, array=TRIANGLE, subcarriers=None),
    ],
)
def test_the_position_bound_is_that_of_finite_differences(site):
    state, information = np.append(USER, 0.0), 1e-9 * np.eye(3)
    for station in site.stations:

        def channel(state, station=station):
            return exact_channel(station, np.append(state[:2], site.user_height), state[2]).ravel()

        h = channel(state)
        slopes = np.array([(channel(state + step) - channel(state - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
        slopes -= np.outer(slopes @ h.conj(), h) / np.vdot(h, h)  # the gain is unknown
        information += 2 * 100 * (slopes.conj() @ slopes.T).real
    expected = np.linalg.inv(information)[:2, :2]
    np.testing.assert_allclose(nearfix.position_bound(site, USER, [100] * 4), expected, atol=0.01 * expected.max())


def test_two_delays_bound_no_position():
    assert nearfix.position_bound(small_site(1), USER, [100, 100, 0, 0]) is None


@pytest.mark.parametrize("antennas", [1, 2, 3])
def test_a_lone_path_and_its_channel_reach_their_bounds(antennas):
    array, rng = LinearArray(antennas, WAVELENGTH), np.random.default_rng(2)
    source = 3 * WAVELENGTH * np.array([math.cos(1.2), math.sin(1.2), 0])
    station = Station(id="a", array=array, position=(0, 0, 0), rotation=0, subcarriers=BAND)
    channel = exact_channel(station, source)
    samples = channel + rng.normal(scale=math.sqrt(0.005), size=(300, *channel.shape, 2)) @ [1, 1j]
    estimates = ChannelEstimator(array, subcarriers=BAND).estimate_batch(samples, paths=1, workers=1)
    bound = np.diag(nearfix.path_bounds(array, [1.2], [3 * WAVELENGTH], [1.0], 0.01, subcarriers=BAND)[0])
    assert np.isfinite(bound).tolist() == [antennas > 1, antennas > 2, True]
    assert np.var([e.paths[0].delay for e in estimates]) == pytest.approx(bound[2], rel=0.25, abs=0)
    if antennas > 1:
        assert np.var([e.paths[0].angle for e in estimates]) == pytest.approx(bound[0], rel=0.25)
    error = np.mean([np.mean(np.abs(e.channel - channel) ** 2) for e in estimates])
    assert error == pytest.approx(nearfix.channel_bound(channel, 1, 0.01), rel=0.15)


@pytest.mark.parametrize(
    "site",
    [
        small_site(1),
        small_site(1, array=AntennaArray([[0, 0, 0]], WAVELENGTH)),
        small_site(2, timing_sigma=None),
        small_site(2, array=AntennaArray([[0, 0, 0], [0.4 * WAVELENGTH, 0, 0]], WAVELENGTH)),
        small_site(3, subcarriers=None),
        small_site(3, array=TRIANGLE),
        small_site(2, dead_antennas=(0,)),
        small_site(3, dead_antennas=(1,)),
        small_site(4, dead_antennas=(0, 3)),
    ],
)
def test_every_kind_locates_and_keeps_the_contract(site):
    result = Locator(site).run(exact_samples(site))
    assert result.fix.position == pytest.approx(USER, abs=0.1)
    assert [verdict.state for verdict in result.fix.stations] == ["used"] * 4
    nearfix.check_estimator(None, replace(site, stations=site.stations[:1]))


def test_single_antennas_mix_with_a_larger_station():
    site = small_site(1)
    site = replace(site, stations=(replace(site.stations[0], array=LinearArray(16, WAVELENGTH)), *site.stations[1:3]))
    result = Locator(site).run(exact_samples(site))
    assert (result.fix.status, *result.fix.position) == pytest.approx(("ok", *USER), abs=0.02)
    assert [a is b for a, b in zip(result.initial, result.refined, strict=True)] == [False, True, True]


def test_three_delays_give_a_position_that_is_never_ok():
    site = small_site(1)
    fix = Locator(site).locate([*exact_samples(site)[:3], None])
    assert fix.position == pytest.approx(USER, abs=0.02)
    assert fix.status == "degraded"
    assert "left over to check" in fix.reason


def test_antennas_along_one_line_name_the_mirror_image():
    site = small_site(1)
    row = [replace(station, position=(2.0 + 7 * i, 9.0, 2.6)) for i, station in enumerate(site.stations)]
    site = replace(site, stations=row)
    fix = Locator(site).locate(exact_samples(site, np.array([11.0, 5.0])))
    assert fix.status == "degraded"
    assert sorted(rival.position[1] for rival in fix.hypotheses[:2]) == pytest.approx([5, 13], abs=0.2)


@pytest.mark.parametrize("antennas", [2, 3])
def test_an_antenna_that_died_unannounced_misleads_no_fix(antennas):
    site = small_site(antennas)
    samples = exact_samples(site)
    samples[0][1] = np.random.default_rng(0).normal(scale=0.01, size=len(BAND))
    samples[1][1] = 0
    assert Locator(site).locate(samples).position == pytest.approx(USER, abs=0.1)


@pytest.mark.parametrize(("antennas", "blocked"), [(1, 0), (2, 0), (2, 1), (3, 1)])
def test_regions_hold_with_imperfect_arrays_and_blocked_paths(antennas, blocked):
    scene = Impaired(hall_room(), imperfection_db=-15, diffuse_db=-10)
    ok, errors, inside = fixes(small_site(antennas), scene, blocked=blocked)
    assert ok.mean() > 0.3
    assert np.median(errors[ok]) < 0.3
    assert np.mean(ok & (errors > 2)) < 0.02
    assert min(inside[ok].mean(), inside.mean()) > 0.8


@pytest.mark.parametrize("site", [small_site(1), small_site(2, subcarriers=None)])
def test_regions_hold_in_the_open(site):
    assert list(fixes(replace(site, environment="open"), OpenScene()))[2].mean() > 0.88


def test_a_site_that_cannot_locate_is_refused_with_the_remedy():
    site = small_site(1)
    with pytest.raises(InputError, match=r"no band.*`subcarriers`"):
        small_site(1, subcarriers=None)
    with pytest.raises(InputError, match=r"0 time differences.*timing_sigma_s"):
        Locator(small_site(1, timing_sigma=None))
    with pytest.raises(InputError, match=r"1 time difference\. Add stations: it takes 3"):
        Locator(replace(site, stations=site.stations[:2]))
    with pytest.raises(InputError, match=r"3 unknowns.*user_height_m"):
        Locator(replace(site, stations=site.stations[:3], height_range=(0.5, 2.0)))
    with pytest.raises(InputError, match="1 angle and 0"):
        Locator(Site(stations=small_site(3).stations[:1]))
    with pytest.raises(InputError, match="fewer than 4 antennas"):
        Locator(small_site(2, subcarriers=None), "published")
