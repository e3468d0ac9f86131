"""The one-process loop in open scenes, against true positions and the position bound."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, LinearArray, Locator, Station, position_bound
from nearfix.fusion.results import longest_semi_axis
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import paper_site
from tests.library.truth import Score, decibels, energy

SITE, SCENE, USER = paper_site(), OpenScene(), (25.0, 18.0)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def changed(site, **fields):
    return replace(site, stations=tuple(replace(station, **fields) for station in site.stations))


def located(site, rng, count, scene=SCENE, **conditions):
    """The score of random users, and the bound on each one's squared error."""
    users = rng.uniform(5, 40, (count, 2))
    uplinks, locator = scene.uplinks(site, users, rng, **conditions), Locator(site)
    bounds = np.array([np.trace(position_bound(site, *epoch)) for epoch in zip(users, uplinks.snrs, strict=True)])
    return Score([locator.locate(samples) for samples in uplinks.samples], users), bounds


@pytest.mark.parametrize(
    "site",
    [
        SITE,
        replace(SITE, area=None),
        replace(SITE, user_height=-12.0),
        changed(SITE, phase_sign=1, reverse_antennas=True, dead_antennas=(0, 7, 100)),
        changed(SITE, array=LinearArray(128, 0.003, 0.0018)),
    ],
    ids=["paper", "no area", "heights", "other conventions", "0.6 wavelengths"],
)
def test_fixes_reach_the_bound_with_honest_ellipses(site, rng):
    score, bounds = located(site, rng, 400)
    assert score.ok.mean() > 0.98
    assert 0.88 < np.sqrt(np.mean((score.errors**2 / bounds)[score.ok])) < 1.2
    assert 0.91 < score.coverage < 0.985


def test_fusion_picks_the_true_one_of_four_grating_lobes(rng):
    site = changed(SITE, array=LinearArray(64, 0.003, 0.006))
    score, bounds = located(site, rng, 400, OpenScene(scatterers=0))
    assert score.ok.all()
    assert np.all(score.errors < 4 * np.sqrt(bounds))
    assert 0.91 < score.coverage < 0.985


@pytest.mark.parametrize(("blocked", "radius", "near"), [(1, 0.1, 0.99), (2, 0.1, 0.95), (3, 3.0, 0.8)])
def test_blocked_stations_do_not_mislead(blocked, radius, near, rng):
    score, _ = located(SITE, rng, 300, blocked=blocked)
    assert np.mean(score.errors < radius) >= near
    assert np.mean(score.distances < 5.991) > 0.9
    assert score.misleading <= 0.012


def test_every_station_gets_a_verdict_with_its_reason(rng):
    samples = list(SCENE.uplink(SITE, USER, rng, blocked=["bs2"]).samples)
    fix = Locator(SITE).locate([*samples[:3], None])
    assert fix.status == "ok"
    assert [verdict.state for verdict in fix.stations] == ["used", "rejected", "used", "missing"]
    assert "blocked" in fix.stations[1].reason
    assert "not finite" in Locator(SITE).locate([*samples[:3], np.full(256, np.nan)]).stations[3].reason


def test_one_station_gives_a_degraded_fix_and_none_gives_none(rng):
    samples, locator = SCENE.uplink(SITE, USER, rng).samples, Locator(SITE)
    alone = locator.locate([None, None, None, samples[3]])
    assert (alone.status, alone.reason) == ("degraded", "only one station supports this position")
    assert Score([alone], [USER]).distances[0] < 14
    assert longest_semi_axis(alone.hypotheses[0].covariance) < 3
    for nothing in ([None] * 4, np.zeros((4, 256))):
        fix = locator.locate(nothing)
        assert (fix.status, fix.position, fix.covariance) == ("none", None, None)


def test_a_plane_wave_alone_stays_near_the_site():
    fix = Locator(SITE).locate([SITE.stations[0].array.steering(2.2, np.inf), None, None, None])
    assert fix.status == "degraded"
    assert np.linalg.norm(fix.position) < 250


def test_a_user_within_an_aperture_of_one_array_is_located(rng):
    users, locator = (
        np.add(SITE.stations[1].position[:2], rng.uniform((-0.3, -0.5), (0.3, -0.1), (40, 2))),
        Locator(SITE),
    )
    score = Score([locator.locate(samples) for samples in SCENE.uplinks(SITE, users, rng).samples], users)
    assert np.mean(score.errors < 0.01) >= 0.9


def test_five_antennas_over_kilometres_are_no_worse_than_crossing_their_bearings(rng):
    corners = ((0, 0, 0), (4000, 0, 0), (4000, 4000, 0), (0, 4000, 0))
    stations = tuple(
        Station(id=f"bs{n}", array=LinearArray(5, 0.7), position=corner, rotation=np.radians(90 * n - 45))
        for n, corner in enumerate(corners)
    )
    site, users = replace(SITE, stations=stations, area=((0, 0), (4000, 4000))), rng.uniform(500, 3500, (150, 2))
    locator = Locator(site)
    loops, crossed = [locator.run(samples) for samples in SCENE.uplinks(site, users, rng).samples], []
    for loop in loops:
        heard = [(s, e.paths[0]) for s, e in zip(stations, loop.initial, strict=True) if e.paths]
        bearings, origins = np.array([s.rotation + p.angle for s, p in heard]), [s.position[:2] for s, _ in heard]
        normals = np.c_[-np.sin(bearings), np.cos(bearings)]
        crossed.append(np.linalg.lstsq(normals, np.sum(normals * origins, axis=1))[0])
    score, plain = Score([loop.fix for loop in loops], users), np.linalg.norm(crossed - users, axis=1)
    assert np.all(np.percentile(score.errors, (50, 95)) < 1.15 * np.percentile(plain, (50, 95)))


def test_a_user_outside_the_area_is_found_but_degraded(rng):
    fix = Locator(replace(SITE, area=((0, 0), (20, 20)))).locate(SCENE.uplink(SITE, USER, rng).samples)
    assert fix.status == "degraded"
    assert "outside" in fix.reason
    np.testing.assert_allclose(fix.position, USER, atol=0.01)


def test_declared_pose_errors_keep_the_ellipse_honest_and_the_priors_harmless(rng):
    declared = Locator(changed(SITE, position_sigma=0.02, rotation_sigma=np.radians(0.1)))
    users, fixes, before, after = rng.uniform(5, 40, (400, 2)), [], 0.0, 0.0
    for user in users:
        stations = tuple(
            replace(
                s,
                position=s.position + rng.normal(0, (0.02, 0.02, 0)),
                rotation=rng.normal(s.rotation, np.radians(0.1)),
            )
            for s in SITE.stations
        )
        uplink = SCENE.uplink(replace(SITE, stations=stations), user, rng)
        loop = declared.run(uplink.samples)
        fixes.append(loop.fix)
        before += energy(np.subtract([e.channel for e in loop.initial], uplink.channels)).sum() / uplink.noise_variance
        after += energy(np.subtract([e.channel for e in loop.refined], uplink.channels)).sum() / uplink.noise_variance
    score = Score(fixes, users)
    assert score.ok.mean() > 0.95
    assert 0.91 < score.coverage < 0.985
    assert after < before


def test_priors_improve_the_stations_that_see_the_user_and_spare_the_blocked_one(rng):
    locator, before, after = Locator(SITE), np.zeros(4), np.zeros(4)
    for _ in range(300):
        uplink = SCENE.uplink(SITE, USER, rng, blocked=["bs3"])
        loop = locator.run(uplink.samples)
        before += energy(np.subtract([e.channel for e in loop.initial], uplink.channels))
        after += energy(np.subtract([e.channel for e in loop.refined], uplink.channels))
    gains = decibels(before / after)
    assert np.all(gains[[0, 1, 3]] > 0.4)
    assert abs(gains[2]) < 0.02


def test_the_ellipse_is_the_covariances_95_percent_contour(rng):
    fix = Locator(SITE).locate([*SCENE.uplink(SITE, USER, rng).samples[:2], None, None])
    ellipse = fix.ellipse
    for length, angle in (
        (ellipse.semi_major, ellipse.orientation),
        (ellipse.semi_minor, ellipse.orientation + np.pi / 2),
    ):
        tip = length * np.array([np.cos(angle), np.sin(angle)])
        assert tip @ np.linalg.solve(fix.covariance, tip) == pytest.approx(5.991, rel=1e-3)
    assert ellipse.semi_major == pytest.approx(np.sqrt(5.991 * np.linalg.eigvalsh(fix.covariance)[1]), rel=1e-3)


def test_the_published_estimator_leaves_dead_antennas_out_too(rng):
    site = changed(SITE, dead_antennas=tuple(range(20, 60)))
    uplink = OpenScene(scatterers=0).uplink(site, USER, rng, 30)
    loop = Locator(site, "published", paths=1).run(uplink.samples)
    assert loop.initial[1].noise_variance == pytest.approx(uplink.noise_variance, rel=0.3)


def test_misshapen_epochs_are_named():
    with pytest.raises(InputError, match="samples of 3 stations, but the site has 4"):
        Locator(SITE).locate(np.ones((3, 256)))
    with pytest.raises(InputError, match=r'Station "bs1".*256 antennas'):
        Locator(SITE).locate(np.ones((4, 64)))
