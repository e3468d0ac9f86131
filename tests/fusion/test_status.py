"""What makes a fix ok, and what a degraded one says, on reports made from geometry."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import truncnorm

from nearfix import Station
from nearfix.fusion.kernels.weights import EDGE_M
from nearfix.fusion.results import longest_semi_axis
from nearfix.fusion_centre import FusionCentre
from nearfix.model.arrays import LinearArray
from tests.fusion.reports import (
    BAND,
    LINE,
    SIGMAS,
    ceiling,
    path_from,
    place,
    report,
    reports_from,
    room_site,
    squared_distance,
)

USER = np.array([12.0, 9.0, 1.6])
ROOM = room_site(LINE, None, "reflective", tilt=0.0)
SHARP = np.array([1e-4, 1e-3, 1e-4, 1e-11])


def test_the_site_says_how_wide_an_ok_region_may_be():
    site = room_site()
    reports = reports_from(site, USER, sigmas=20 * SIGMAS)
    fix = FusionCentre(site).fuse(reports)
    reach = longest_semi_axis(fix.hypotheses[0].covariance)
    assert (fix.status, fix.reason) == ("degraded", f"the position is known only to {reach:.2f} m")
    assert FusionCentre(replace(site, ok_error=2, ok_ellipse=1.01 * reach)).fuse(reports).status == "ok"
    assert FusionCentre(replace(site, ok_error=2, ok_ellipse=0.99 * reach)).fuse(reports).status == "degraded"


def test_a_vague_fix_with_a_rival_states_the_size_of_its_own_region():
    site, rival = replace(room_site(), ok_ellipse=0.001), np.add(USER, (0.7, 0, 0))
    reports = {s.id: report(s, path_from(s, USER), path_from(s, rival, loss=0.99)) for s in site.stations}
    fix = FusionCentre(site).fuse(reports)
    assert longest_semi_axis(fix.covariance) > 2 * longest_semi_axis(fix.hypotheses[0].covariance)
    assert fix.reason == f"the position is known only to {longest_semi_axis(fix.covariance):.2f} m"


def test_a_rival_degrades_the_fix_and_widens_it_unless_the_site_tolerates_it():
    site, rival = room_site(), np.add(USER, (0.7, 0, 0))
    reports = {s.id: report(s, path_from(s, USER), path_from(s, rival, loss=0.99)) for s in site.stations}
    fix, priors = FusionCentre(site).solve(reports)
    assert (fix.status, priors) == ("degraded", {})
    assert "near (12.7, 9.0, 1.6) m" in fix.reason or "near (12.0, 9.0, 1.6) m" in fix.reason
    assert max(squared_distance(fix, USER), squared_distance(fix, rival)) < 7.8
    assert sum(hypothesis.probability for hypothesis in fix.hypotheses[:2]) > 0.95
    assert all(longest_semi_axis(hypothesis.covariance) < 0.1 for hypothesis in fix.hypotheses[:2])
    assert FusionCentre(replace(site, ok_error=3, ok_ellipse=2)).fuse(reports).status == "ok"


def test_a_floor_echo_is_not_taken_for_the_direct_path():
    reports, blocked = reports_from(ROOM, USER, sigmas=SHARP), ROOM.stations[0]
    reports["bs1"] = report(blocked, path_from(blocked, USER * (1, 1, -1), loss=0.5, sigmas=SHARP))
    fix, priors = FusionCentre(ROOM).solve(reports)
    assert (fix.status, fix.stations[0].state, set(priors)) == ("ok", "rejected", {"bs2", "bs3", "bs4"})
    assert "echo in the floor" in fix.stations[0].reason
    np.testing.assert_allclose(fix.position, USER[:2], atol=1e-3)


def test_two_stations_that_agree_on_an_image_are_not_ok_when_a_third_hears_the_user_nearer():
    user, image = np.array([4.0, 12.0, 1.6]), np.array([14.0, 12.0, 1.6])
    first, _, third, fourth = ROOM.stations
    echoes = {s.id: report(s, path_from(s, image, loss=0.4, sigmas=SHARP)) for s in (first, third)}
    assert FusionCentre(ROOM).fuse(echoes).status == "ok"
    fix = FusionCentre(ROOM).fuse(echoes | {"bs4": report(fourth, path_from(fourth, user, sigmas=SHARP))})
    assert fix.status == "degraded"
    assert min(np.linalg.norm(hypothesis.position - user[:2]) for hypothesis in fix.hypotheses) < 0.01


def test_the_delay_tells_the_user_from_a_louder_image_without_a_common_clock():
    site, rng = room_site(heights=None, environment="reflective", subcarriers=BAND), np.random.default_rng(1)
    user, image, reports = np.array([16.0, 9.0, 1.6]), np.array([10.0, 13.5, 1.6]), {}
    for station in site.stations[:2]:
        clock = rng.uniform(-1e-6, 1e-6)
        reports[station.id] = report(
            station, path_from(station, image, clock=clock, loss=2), path_from(station, user, clock=clock)
        )
    fix = FusionCentre(site).fuse(reports)
    np.testing.assert_allclose(fix.position, user[:2], atol=1e-3)
    assert [verdict.path for verdict in fix.stations[:2]] == [1, 1]


def test_a_range_that_is_noise_does_not_steer_the_fix():
    rng, site = np.random.default_rng(2), room_site(LinearArray(8, 0.01), None, tilt=0.0)
    fusion, sigmas = FusionCentre(site), np.array([0.01, 1.0, 0, 0])
    for _ in range(20):
        paths = {s: path_from(s, USER, rng, sigmas=sigmas) for s in site.stations}
        noisy = fusion.fuse({s.id: report(s, replace(p, inverse_range=abs(p.inverse_range))) for s, p in paths.items()})
        flat = fusion.fuse({s.id: report(s, replace(p, inverse_range=0.0)) for s, p in paths.items()})
        np.testing.assert_allclose(noisy.position, flat.position, atol=1e-9)
        assert np.linalg.norm(noisy.position - USER[:2]) < 0.6
    for station, path in paths.items():
        alone = fusion.fuse({station.id: report(station, path)})
        assert np.all((alone.position > 0) & (alone.position < (32, 20)))
        assert squared_distance(alone, USER) < 5.991


def test_a_vague_position_at_the_edge_has_the_moments_of_a_truncated_gaussian():
    station = ceiling(np.random.default_rng(3))
    fusion = FusionCentre(replace(room_site(heights=None), stations=(station,)))
    (found,) = fusion.fuse({"ceiling": report(station, place((-0.5, 9, 1.6), sigma=1.0))}).hypotheses
    truth = truncnorm(0.5, np.inf, loc=-0.5)
    np.testing.assert_allclose(found.position, (truth.mean(), 9), atol=EDGE_M / 5)
    np.testing.assert_allclose(np.diag(found.covariance), (truth.var(), 1), atol=0.02)


def test_forty_stations_all_join_although_few_propose():
    rng, turns = np.random.default_rng(4), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    stations = tuple(
        Station(id=f"s{n}", array=LINE, position=(16 + 20 * math.sin(t), 10 - 20 * math.cos(t), 3), rotation=t)
        for n, t in enumerate(turns.tolist())
    )
    scatterers = rng.uniform((0, 0, 1.6), (32, 20, 1.6), (40, 3))
    reports = {
        s.id: report(s, path_from(s, USER, rng), path_from(s, scatterer, rng, loss=0.2))
        for s, scatterer in zip(stations, scatterers, strict=True)
    }
    fix = FusionCentre(replace(room_site(heights=None), stations=stations)).fuse(reports)
    assert fix.status == "ok"
    assert sum(verdict.path == 0 for verdict in fix.stations) >= 39


@pytest.mark.parametrize("spacing", [0.5, 50.0])
def test_a_search_that_grating_lobes_cut_short_says_so(spacing):
    site = room_site(LinearArray(32, 0.01, spacing), None)
    fix = FusionCentre(site).fuse(reports_from(site, USER))
    assert fix.status != "ok"
    assert "too many grating lobes" in fix.reason


@pytest.mark.parametrize(("runner_up", "status"), [(0.01, "ok"), (1.0, "degraded")])
def test_two_bearings_are_enough_if_their_paths_stand_far_above_all_others(runner_up, status):
    site = room_site(LinearArray(64, 0.01), None, "reflective", tilt=0.0)
    site, vague = replace(site, stations=site.stations[:2]), np.array([1e-3, 0.005, 0, 0])
    reports = {
        s.id: report(
            s, path_from(s, USER, sigmas=vague), path_from(s, (-40, 70, 1.6), loss=4 * runner_up, sigmas=vague)
        )
        for s in site.stations
    }
    assert FusionCentre(site).fuse(reports).status == status
