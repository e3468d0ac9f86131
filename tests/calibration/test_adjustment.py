"""The adjustment, on directions that are computed from known poses and users."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix.adjustment import Sightings, adjust, displacement, moved, pose_prior, sight, stated_priors
from nearfix.receiver import Receiver
from nearfix_simulator.sites import factory_site, paper_site
from tests.calibration.scenarios import changed, record, resized

SITES = {"lines": paper_site(), "panels": factory_site()}
TAPE = {"position_sigma": 0.02, "rotation_sigma": math.radians(3)}


def users_in(site, rng, count):
    low, high = np.column_stack([site.area, site.height_range or (site.user_height,) * 2])
    return low + (high - low) * rng.uniform(0.1, 0.8, (count, 3))


def seen(site, rng, users, sigma=1e-3, blocked=0.15):
    """The stations report variances that are nine times too small, and any direction where they are blocked."""
    cosines = np.stack([station.pose.direct_path(users)[:, [0, 2]] for station in site.stations], axis=1)
    cosines += sigma * rng.normal(size=cosines.shape)
    is_blocked = rng.random(cosines.shape[:2]) < blocked
    cosines[is_blocked] = rng.uniform(-0.7, 0.7, (is_blocked.sum(), 2))
    variances = np.full(cosines.shape, (sigma / 3) ** 2)
    variances[:, [station.array.dimensions == 1 for station in site.stations], 1] = np.inf
    return Sightings(cosines, variances), is_blocked


def taped(site, rng):
    steps = [np.sqrt(np.diag(pose_prior(s, *TAPE.values()))) * rng.normal(size=8) for s in site.stations]
    return changed(replace(site, stations=tuple(map(moved, site.stations, steps))), **TAPE)


@pytest.mark.parametrize("kind", SITES)
@pytest.mark.parametrize("known", [0, 5, 80])
def test_poses_and_users_are_found_within_their_covariance_however_many_are_known(kind, known):
    site, squares = SITES[kind], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        users, typed = users_in(site, rng, 80), taped(site, rng)
        sightings, is_blocked = seen(site, rng, users)
        noted = np.where(np.arange(80)[:, None] < known, users, np.nan)
        found = adjust(typed, sightings, stated_priors(typed), noted=noted)
        errors = np.array(list(map(displacement, found.site.stations, site.stations)))
        squares.extend((errors[found.sigmas > 0] / found.sigmas[found.sigmas > 0]) ** 2)
        assert found.agrees[is_blocked].mean() < 0.1
        assert found.agrees[~is_blocked].mean() > 0.85
        assert np.median(np.linalg.norm(found.users - users, axis=1)) < 0.08
        assert np.sqrt(found.variances[:, 0]) == pytest.approx(1e-3, rel=0.7)
    assert 0.3 < np.mean(squares) < 2.2


def test_the_error_of_noted_positions_is_told_from_that_of_the_stations():
    rng, site = np.random.default_rng(3), SITES["panels"]
    users, typed = users_in(site, rng, 60), taped(site, rng)
    noted = users + 0.03 * rng.normal(size=users.shape)
    found = adjust(typed, seen(site, rng, users, 2e-4)[0], stated_priors(typed), noted=noted)
    assert found.noted_sigma == pytest.approx(0.03, rel=0.3)
    assert np.sqrt(found.variances) == pytest.approx(2e-4, rel=0.5)


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_a_turned_station_is_found_in_the_reports_of_the_loop(is_surveyed):
    rng, site = np.random.default_rng(4), changed(paper_site(), array=resized(64))
    samples, positions = record(changed(site, [1], rotation=lambda s: s.rotation + math.radians(12)), rng, 24)
    receivers = [Receiver(site, station.id) for station in site.stations]
    reports = [
        {r.station.id: r.report(r.estimate(y)) for r, y in zip(receivers, epoch, strict=True)} for epoch in samples
    ]

    def with_turn_of(s):
        priors = stated_priors(site)
        priors[s] = pose_prior(site.stations[s], radians=0.5)
        return adjust(site, sight(site, reports), priors, noted=positions if is_surveyed else None)

    right, *others = map(with_turn_of, (1, 0, 2, 3))
    assert math.degrees(right.terms[1, 2]) == pytest.approx(12, abs=0.03)
    assert right.site.stations[0] is site.stations[0]
    assert all(right.log_miss < other.log_miss - 0.5 for other in others)
