"""Algorithm 3 against finite differences, the position bound and hand-made reports."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix.bounds import position_bound
from nearfix.estimation.measurement import Report, to_records
from nearfix.estimation.results import Path
from nearfix.fusion.results import CHI2_95
from nearfix.model.fisher import coordinate_bounds
from nearfix.paper import gfcl
from nearfix.paper.vnnce.newton import PathModel
from nearfix_simulator.sites import paper_site

SITE = paper_site()
USER = np.array([25.0, 18.0])
SNR = 100.0


def direct_path(station, position, height):
    return station.pose.direct_path([*position, height])[:2]


def report(paths, noise_variance):
    return Report(to_records(paths), noise_variance)


def path_to(station, position, height=0.0, rng=None, gain=1.0):
    truth = direct_path(station, position, height)
    covariance = coordinate_bounds(station.radio, [(*truth, 0, 0)], [gain], 1 / SNR)[0]
    return Path(*(truth if rng is None else rng.multivariate_normal(truth, covariance)), gain, covariance)


def reports_of(site=SITE, rng=None):
    return {s.id: report((path_to(s, USER, site.user_height, rng),), 1 / SNR) for s in site.stations}


def states(fix):
    return [verdict.state for verdict in fix.stations]


def test_a_soft_position_has_the_inverse_of_the_cartesian_hessian():
    station, place = SITE.stations[2], np.array([47.0, 2.0])
    antennas = station.position[:2] + station.array.offsets[:, None] * station.axis[:2]

    def response(at):
        return np.exp(-1j * station.array.wavenumber * np.linalg.norm(at - antennas, axis=1))

    def f(at):  # the objective with the gain at its best
        return SNR * abs(np.vdot(response(at), response(place))) ** 2 / len(antennas)

    steps = 1e-4 * np.eye(2)
    hessian = [
        [f(place + a + b) - f(place + a - b) - f(place - a + b) + f(place - a - b) for b in steps] for a in steps
    ]
    model, (cosine, inverse_range) = PathModel(station.array, np.ones(256)), direct_path(station, place, 0.0)
    path = model.soften(response(place), model.fit(response(place), np.arccos(cosine), 1 / inverse_range), 1 / SNR)
    soft = gfcl.soft_position(station, path, 0.0)
    np.testing.assert_allclose(soft.mean, place)
    np.testing.assert_allclose(np.linalg.inv(soft.covariance), -np.array(hessian) / 4e-8, rtol=1e-3)


@pytest.mark.parametrize("height", [0.0, -3.0])
def test_fusion_reaches_the_bound_with_honest_ellipses(height):
    site, rng = replace(SITE, user_height=height), np.random.default_rng(1)
    fixes = [gfcl.fuse(site, reports_of(site, rng)) for _ in range(200)]
    assert np.mean([fix.status == "ok" for fix in fixes]) > 0.98
    fixes = [fix for fix in fixes if states(fix) == ["used"] * 4]
    misses = np.array([fix.position - USER for fix in fixes])
    inside = [miss @ np.linalg.solve(fix.covariance, miss) < CHI2_95 for miss, fix in zip(misses, fixes, strict=True)]
    assert np.mean(misses**2) * 2 == pytest.approx(np.trace(position_bound(site, USER, [SNR] * 4)), rel=0.25)
    assert np.mean(inside) > 0.88


def test_the_gate_is_at_zeta():
    reference, other = SITE.stations[3], SITE.stations[1]
    ours, theirs = (gfcl.soft_position(s, path_to(s, USER), 0.0) for s in (reference, other))
    one_sigma = np.linalg.cholesky(ours.covariance + theirs.covariance)[:, 1]
    for sigmas, state in ((3.0, "used"), (4.0, "rejected")):
        reports = {reference.id: report((path_to(reference, USER),), 1)}
        reports[other.id] = report((path_to(other, USER + sigmas * one_sigma),), 1)
        assert states(gfcl.fuse(SITE, reports)) == ["missing", state, "missing", "used"]


def test_a_near_scatterer_takes_over_as_published():
    station, scatterer, reports = SITE.stations[0], np.array([1.0, 47.0]), reports_of()
    reports[station.id] = report((*reports[station.id].paths, path_to(station, scatterer, gain=0.1)), 1 / SNR)
    fix = gfcl.fuse(SITE, reports)
    np.testing.assert_allclose(fix.position, scatterer)
    assert (fix.status, fix.stations[0].path, states(fix)) == ("degraded", 1, ["used", *["rejected"] * 3])


def test_paths_that_point_nowhere_give_no_fix():
    nowhere = (Path(0.3, 0.0, 1, np.eye(2)), Path(1.0, 0.1, 1, np.eye(2)), Path(0.0, 1e-200, 1, np.eye(2)))
    reports = {"bs1": report(nowhere, 1), "bs2": report((), 1)}
    fix = gfcl.fuse(SITE, reports)
    assert (fix.status, fix.position, states(fix)) == ("none", None, ["rejected", "rejected", "missing", "missing"])
    assert gfcl.priors(SITE, fix, reports) == {}


def test_the_order_of_reports_does_not_matter_and_priors_point_at_the_fix():
    reports = reports_of(rng=np.random.default_rng(2))
    del reports["bs3"]
    fix = gfcl.fuse(SITE, reports)
    assert gfcl.fuse(SITE, dict(reversed(reports.items()))).to_dict() == fix.to_dict()
    priors = gfcl.priors(SITE, fix, reports)
    assert list(priors) == ["bs1", "bs2", "bs4"]
    assert 1 / priors["bs1"].inverse_range == pytest.approx(np.hypot(25, 32), abs=0.01)
    assert priors["bs1"].cosine == pytest.approx(-25 / np.hypot(25, 32), abs=1e-3)
