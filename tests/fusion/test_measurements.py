"""Fusion of every kind of measurement, against least squares and the errors that the reports were drawn with."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import chi2

from nearfix import InputError
from nearfix.estimation.measurement import MEASUREMENT, Report, to_prior
from nearfix.fusion.environments import ENVIRONMENTS
from nearfix.fusion.packing import pack_stations
from nearfix.fusion_centre import FusionCentre
from nearfix.model.arrays import AntennaArray, PlanarArray
from nearfix.site.model import Calibration
from tests.fusion.reports import (
    BAND,
    LINE,
    SIGMAS,
    C,
    ceiling,
    coordinates,
    path_from,
    place,
    report,
    reports_from,
    room_site,
    squared_distance,
    with_station,
)
from tests.library.truth import slopes

USER = np.array([12.0, 9.0, 1.6])


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def inflation(site):
    return pack_stations(site, ENVIRONMENTS["open"])["inflation"].mean()


def least_squares_fit(site, reports, stations):
    """(x, y[, z][, clock]) and its covariance, by SciPy on numerical derivatives."""
    size, timed = site.dimensions, stations[0].timing_sigma is not None

    def residuals(state):
        for station in stations:
            path = reports[station.id].paths[0]
            miss = coordinates(station, (*state[:size], 1.6)[:3], state[-1] / C) - path.coordinates
            sigmas = np.hypot(SIGMAS, (0, 0, 0, station.timing_sigma or 0))
            yield from (miss / sigmas)[[i for i in path.observed if timed or i < 3]]

    best = least_squares(lambda x: list(residuals(x)), [*USER[:size], *[0.0] * timed], xtol=1e-13, jac="3-point")
    return best.x[:size], inflation(site) * np.linalg.inv(best.jac.T @ best.jac)[:size, :size]


@pytest.mark.parametrize(
    "site",
    [
        room_site(LINE, None),
        room_site(heights=None),
        room_site(roll=0.2),
        room_site(subcarriers=BAND),
        room_site(subcarriers=BAND, timing_sigma=0.0),
        room_site(LINE, None, subcarriers=BAND, timing_sigma=5e-11),
        with_station(room_site(), 1, array=LINE),
    ],
    ids=["lines", "known height", "rolled panels", "own clocks", "one clock", "timed lines", "mixed"],
)
def test_the_fix_and_the_priors_are_weighted_least_squares(site, rng):
    reports = reports_from(site, USER, rng)
    (fix, priors), (position, covariance) = (
        FusionCentre(site).solve(reports),
        least_squares_fit(site, reports, site.stations),
    )
    assert fix.status == "ok"
    np.testing.assert_allclose(fix.position, position, rtol=0, atol=2e-5)
    np.testing.assert_allclose(fix.covariance, covariance, atol=0.005 * covariance.max())

    (first, *others), prior = site.stations, to_prior(priors["bs1"])
    position, covariance = least_squares_fit(site, reports, others)

    def direct(at):
        return coordinates(first, (*at, 1.6)[:3])[list(prior.observed)]

    jacobian = slopes(direct, position, 1e-5)
    expected = jacobian @ covariance @ jacobian.T
    assert prior.observed == tuple(i for i in first.radio.observes if i < 3)
    np.testing.assert_allclose(prior.coordinates[: len(expected)], direct(position), rtol=0, atol=1e-5)
    np.testing.assert_allclose(prior.wavefront_covariance, expected, atol=0.01 * expected.max())
    assert np.linalg.eigvalsh(prior.wavefront_covariance).min() > 0


def test_a_common_clock_helps_across_the_delays_period_and_own_clocks_do_no_harm(rng):
    errors = {}
    for timing_sigma in (None, 0.0):
        site = room_site(subcarriers=BAND, timing_sigma=timing_sigma)
        fusion, errors[timing_sigma], distances = FusionCentre(site), [], []
        for user in rng.uniform((3, 3, 0.6), (29, 17, 2.6), (300, 3)):
            clocks = rng.uniform(-1e-6, 1e-6, 4) if timing_sigma is None else np.full(4, rng.uniform(-1e-6, 1e-6))
            pairs = zip(site.stations, clocks, strict=True)
            fix = fusion.fuse({s.id: report(s, path_from(s, user, rng, clock)) for s, clock in pairs})
            assert fix.status == "ok"
            errors[timing_sigma].append(np.linalg.norm((fix.position - user)[:2]))
            distances.append(squared_distance(fix, user))
        assert 0.92 < np.mean(np.array(distances) < chi2.ppf(0.95, 3)) < 0.985
    assert np.median(errors[0.0]) < 0.7 * np.median(errors[None])


def test_every_term_of_a_pose_error_enters_the_covariance(rng):
    mixing = rng.normal(size=(8, 8)) * [[0.01], [0.01], [1e-3], [1e-3], [0.01], [1e-3], [1e-3], [1e-3]]
    site = room_site(roll=0.1, calibration=Calibration(np.ones(64), mixing @ mixing.T))

    def measured(station, error):
        x, y, rotation, u, z, tilt, roll, v = error
        pose = {"rotation": station.rotation + rotation, "tilt": station.tilt + tilt, "roll": station.roll + roll}
        moved = replace(station, position=np.add(station.position, (x, y, z)), **pose)
        return np.add(coordinates(moved, USER)[:3], (u, 0, v))

    information = np.zeros((3, 3))
    for s in site.stations:
        by_pose = slopes(lambda error, s=s: measured(s, error), np.zeros(8), 1e-6) @ mixing
        by_user = slopes(lambda at, s=s: coordinates(s, at)[:3], USER, 1e-5)
        information += by_user.T @ np.linalg.solve(np.diag(SIGMAS[:3] ** 2) + by_pose @ by_pose.T, by_user)
    expected = inflation(site) * np.linalg.inv(information)
    covariance = FusionCentre(site).fuse(reports_from(site, USER)).covariance
    np.testing.assert_allclose(covariance, expected, atol=0.005 * expected.max())


def test_the_range_of_a_plane_wave_radio_is_ignored():
    site = room_site(plane_wave=True)
    reports = {s.id: report(s, replace(path_from(s, USER), inverse_range=0.0)) for s in site.stations}
    np.testing.assert_allclose(FusionCentre(site).fuse(reports).position, USER, atol=1e-4)


def test_grating_lobes_in_both_cosines_are_resolved(rng):
    site = room_site(PlanarArray(8, 8, 0.01, 0.015))
    fusion, period = FusionCentre(site), 2 / 3
    for user in rng.uniform((3, 3, 0.6), (29, 17, 2.6), (30, 3)):
        reports = reports_from(site, user, rng)
        for item in reports.values():
            item.measurements["mean"][:, [0, 2]] = (item.measurements["mean"][:, [0, 2]] + 1 / 3) % period - 1 / 3
        assert np.linalg.norm(fusion.fuse(reports).position - user) < 0.1


@pytest.mark.parametrize("depth", [0.0, 0.01])
def test_antennas_at_any_positions_hear_from_behind(depth, rng):
    array = AntennaArray(rng.uniform(0, (0.05, depth, 0.05), (16, 3)), 0.01)
    site = with_station(room_site(), 0, array=array, rotation=math.pi)
    reports, first = reports_from(site, USER), site.stations[0]
    assert first.pose.ahead(USER) < -0.5
    reports["bs1"] = report(first, replace(path_from(first, USER), behind=depth > 0))
    assert FusionCentre(site).fuse(reports).stations[0].state == "used"
    panel = with_station(room_site(), 0, rotation=math.pi)
    assert "behind" in FusionCentre(panel).fuse(reports_from(panel, USER)).stations[0].reason


@pytest.mark.parametrize("environment", ["open", "reflective"])
def test_one_station_of_places_is_ok_alone_unless_it_has_doubts(environment, rng):
    station = ceiling(rng)
    fusion = FusionCentre(replace(room_site(heights=None, environment=environment), stations=(station,)))

    def solved(*places, warning=None):
        return fusion.solve({"ceiling": report(station, *places, warning=warning)})

    fix, priors = solved(place(USER, 0.99), place((3, 3, 1.6), 0.005))
    assert (fix.status, priors) == ("ok", {})
    np.testing.assert_allclose(fix.position, USER[:2])
    np.testing.assert_allclose(fix.covariance, 1e-4 * np.eye(2), atol=1e-8)
    np.testing.assert_allclose(fix.stations[0].measurement.position, USER)
    for (fix, _), words in (
        (solved(place(USER, 0.7), place((3, 3, 1.6), 0.3)), "near (3.0, 3.0)"),
        (solved(place(USER, 1e-12)), "fits no place"),
        (solved(place(USER), warning="the room has changed"), "ceiling: the room has changed"),
    ):
        assert fix.status == "degraded"
        assert words in fix.reason
        np.testing.assert_allclose(fix.position, USER[:2])
    assert solved(warning="nothing fits")[0].reason == "station ceiling: nothing fits"


def test_a_panel_decides_between_places_and_both_get_priors(rng):
    station, panel = ceiling(rng), room_site().stations[0]
    site = replace(room_site(), stations=(panel, station))
    places = place((25, 4, 1), 0.6, dimensions=3), place(USER, 0.39, dimensions=3)
    fix, priors = FusionCentre(site).solve(
        {"bs1": report(panel, path_from(panel, USER)), "ceiling": report(station, *places)}
    )
    assert (fix.status, fix.stations[1].path) == ("ok", 1)
    np.testing.assert_allclose(fix.position, USER, atol=1e-4)
    np.testing.assert_allclose(to_prior(priors["ceiling"]).position, USER, atol=1e-3)
    np.testing.assert_allclose(to_prior(priors["bs1"]).coordinates[:3], coordinates(panel, USER)[:3], atol=1e-5)


def test_a_verdict_resolves_to_the_path_that_was_used():
    site = room_site()
    reports, first = reports_from(site, USER), site.stations[0]
    reports["bs1"] = report(first, path_from(first, (25, 9, 1), loss=1.6), path_from(first, USER))
    del reports["bs4"]
    verdicts = FusionCentre(site).fuse(reports).stations
    assert (verdicts[0].path, verdicts[3].measurement) == (1, None)
    assert verdicts[0].measurement.cosine == pytest.approx(coordinates(first, USER)[0])


def test_damaged_records_of_one_station_neither_crash_nor_mislead(rng):
    site = room_site(subcarriers=BAND, timing_sigma=0.0, environment="reflective")
    fusion, reports = FusionCentre(site), reports_from(site, USER, rng)
    for _ in range(300):
        data = np.frombuffer(bytearray(reports["bs1"].measurements.tobytes() * 2), np.float64)
        data[rng.integers(1, len(data) // 2, 3)] = rng.choice([np.nan, np.inf, -np.inf, 0, -1, 1e300, 1e-300], 3)
        fix = fusion.fuse(reports | {"bs1": Report(np.frombuffer(data.tobytes(), MEASUREMENT), 1.0)})
        assert np.isfinite(fix.covariance).all()
        assert fix.status != "ok" or np.linalg.norm(fix.position - USER) < 0.2


@pytest.mark.parametrize(
    ("site", "words"),
    [
        (room_site(heights=None), "bs1.*not a uniform line"),
        (room_site(LINE, None, subcarriers=BAND), "32 subcarriers"),
        (room_site(LINE), "known height"),
        (room_site(LINE, None, roll=0.1), "level arrays"),
    ],
)
def test_the_published_algorithm_refuses_other_radios(site, words):
    with pytest.raises(InputError, match=words):
        FusionCentre(site, "published")
