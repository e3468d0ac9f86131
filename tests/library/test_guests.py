"""A guest estimator and a guest fusion in the loop."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nearfix
from examples.my_estimator import StrongestBeam
from nearfix.paper.baselines.beamformer import beamformer
from nearfix.paper.baselines.triangulation import Triangulation
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import factory_site, named_scene, paper_site, studio_site

USER = np.array([25.0, 18.0])
SITE = paper_site()
SITE = replace(SITE, stations=tuple(replace(s, array=nearfix.LinearArray(64, 0.003)) for s in SITE.stations))


def uplink(site=SITE, user=USER):
    return OpenScene().uplink(site, user, np.random.default_rng(1))


@pytest.mark.parametrize("environment", ["open", "reflective"])
def test_a_guest_estimator_locates_as_fusing_its_estimates_does(environment):
    site, samples = replace(SITE, environment=environment), uplink().samples
    fix = nearfix.Locator(site, estimator=StrongestBeam).locate(samples)
    estimates = [StrongestBeam(station).estimate(y) for station, y in zip(site.stations, samples, strict=True)]
    assert np.linalg.norm(fix.position - USER) < 0.1
    assert np.linalg.norm(fix.position - nearfix.Locator(site).locate(samples).position) > 1e-3
    assert nearfix.Locator(site).fuse(estimates).to_dict() == fix.to_dict()


def test_fusing_the_loops_own_estimates_gives_its_fix_and_none_is_missing():
    locator = pickle.loads(pickle.dumps(nearfix.Locator(SITE)))
    result = locator.run(uplink().samples)
    assert locator.fuse(result.initial).to_dict() == result.fix.to_dict()
    assert locator.fuse([None, *result.initial[1:]]).stations[0].state == "missing"
    with pytest.raises(nearfix.InputError, match="3 estimates, but the site has 4"):
        locator.fuse(result.initial[1:])


def test_a_guest_gets_samples_free_of_conventions_and_gains_and_its_channel_gets_them_back():
    gains = np.exp(np.random.default_rng(0).normal(size=(64, 2)) @ [0.2, 3j])
    odd = {"phase_sign": 1, "reverse_antennas": True, "calibration": nearfix.Calibration(gains)}
    site = replace(SITE, stations=tuple(replace(station, **odd) for station in SITE.stations))
    truth = uplink(site)
    result = nearfix.Locator(site, estimator=lambda station: nearfix.ChannelEstimator(station.array)).run(truth.samples)
    assert np.linalg.norm(result.fix.position - USER) < 0.02
    for initial, refined, channel in zip(result.initial, result.refined, truth.channels, strict=True):
        assert refined is not initial
        assert np.linalg.norm(refined.channel - channel) < 0.1 * np.linalg.norm(channel)


def test_a_guest_without_refine_keeps_its_estimate():
    result = nearfix.Locator(replace(SITE, ok_ellipse=5, ok_error=5), estimator=StrongestBeam).run(uplink().samples)
    assert result.fix.status == "ok"
    assert result.refined == result.initial


def path_with(**changes):
    return replace(nearfix.Path(0.1, 0.0, 1.0, np.eye(2)), **changes)


@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        ({"paths": ()}, "is a dict"),
        (nearfix.ChannelEstimate(np.zeros(64), (path_with(cosine=30.0),), 1.0), "lies from -1 to 1"),
        (nearfix.ChannelEstimate(np.zeros(64), (path_with(gain=np.nan),), 1.0), "must be finite"),
        (nearfix.ChannelEstimate(np.zeros(64), (path_with(delay=0.0),), 1.0), "only a band"),
        (nearfix.ChannelEstimate(np.zeros(64), (path_with(wavefront_covariance=-np.eye(2)),), 1.0), "positive"),
        (nearfix.ChannelEstimate(np.zeros(64), (), np.nan), "noise_variance"),
        (nearfix.ChannelEstimate(np.zeros(64), (), 1.0, (nearfix.Place(np.zeros(2), np.eye(2)),)), r"\(x, y, z\)"),
        (nearfix.ChannelEstimate(np.zeros(3), (), 1.0), r"channel has shape \(3,\)"),
    ],
)
def test_a_malformed_estimate_is_refused_with_its_station_and_cause(estimate, cause):
    class Guest:
        def __init__(self, station):
            pass

        def estimate(self, samples):
            return estimate

    with pytest.raises(nearfix.InputError, match=f'Station "bs1".*{cause}'):
        nearfix.Locator(SITE, estimator=Guest).locate(uplink().samples)


def test_a_guest_fusions_priors_refine_the_channels():
    class Oracle:
        def __init__(self, site):
            self.site = site

        def fuse(self, reports):
            return nearfix.Fix("ok", USER, np.eye(2), tuple(nearfix.Verdict(name, "used") for name in reports))

        def priors(self, fix, reports):
            u, q, *_ = self.site.stations[0].pose.direct_path([*USER, 0])
            return {"bs1": nearfix.Prior(u, q, 1e-14 * np.eye(2))}

    result = nearfix.Locator(SITE, fusion=Oracle).run(uplink().samples)
    true_range = np.linalg.norm(USER - SITE.stations[0].position[:2])
    assert result.refined[0].paths[0].range == pytest.approx(true_range, rel=1e-4)
    assert result.refined[1:] == result.initial[1:]


def test_a_malformed_fix_is_refused():
    class Spatial:
        def __init__(self, site):
            pass

        def fuse(self, reports):
            return nearfix.Fix("ok", np.zeros(3), np.eye(3), ())

    with pytest.raises(nearfix.InputError, match="has 2 coordinates"):
        nearfix.Locator(SITE, fusion=Spatial).locate(uplink().samples)


@pytest.mark.parametrize(
    ("site", "user", "tolerance"),
    [(SITE, USER, 0.1), (factory_site(), (12.0, 9.0, 1.2), 0.3), (studio_site(), (2.0, 1.5), 0.05)],
    ids=["lines", "panels", "ceiling"],
)
def test_the_plain_beamformer_with_triangulation_finds_a_user_in_the_open(site, user, tolerance):
    samples = named_scene("open", site, 0).uplink(site, user, np.random.default_rng(0)).samples
    fix = nearfix.Locator(site, estimator=partial(beamformer, site), fusion=Triangulation).locate(samples)
    assert np.linalg.norm(fix.position - user) < tolerance
