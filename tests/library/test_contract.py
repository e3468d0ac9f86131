"""One contract over every estimator, and proof that each of its clauses can fail."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nearfix
from examples.my_estimator import StrongestBeam
from nearfix import baselines
from nearfix.paper.baselines.beamformer import beamformer
from nearfix_simulator.sites import factory_site, studio_site


def site_with(**settings):
    station = nearfix.Station(id="a", array=nearfix.LinearArray(32, 0.01), position=(1, 2, 0), rotation=0.3, **settings)
    return nearfix.Site(stations=(station,), environment="open")


RNG = np.random.default_rng(0)
GAINS = np.exp(RNG.normal(size=(32, 2)) @ [0.1, 3j])
LINE = site_with()
SITES = {
    "line": LINE,
    "line with conventions": site_with(
        phase_sign=1, reverse_antennas=True, dead_antennas=(3,), calibration=nearfix.Calibration(GAINS)
    ),
    "band from its centre": site_with(subcarriers=tuple(np.arange(-4, 4) * 1e6), subcarrier_order="dc_first"),
    "combiner": site_with(
        combiner=np.exp(2j * np.pi * RNG.random((24, 32))) / 32**0.5, calibration=nearfix.Calibration(GAINS)
    ),
    "panel": replace(factory_site(), stations=factory_site().stations[:1]),
    "ceiling": studio_site(),
}
OF_LINES = {
    "published": lambda station: nearfix.PublishedEstimator(station.array),
    "N-NOMP": lambda station: baselines.NearFieldNomp(station.array),
    "P-SOMP": lambda station: baselines.PolarSomp(station.array),
    "P-SIGW": lambda station: baselines.PolarSigw(station.array),
    "SW-OMP": lambda station: baselines.FarFieldSwomp(station.array),
    "the example": StrongestBeam,
}


@pytest.mark.parametrize("site", SITES.values(), ids=SITES)
def test_the_default_and_the_beamformer_keep_the_contract_on_every_radio(site):
    nearfix.check_estimator(None, site)
    nearfix.check_estimator(partial(beamformer, site), site)


@pytest.mark.parametrize("estimator", OF_LINES.values(), ids=OF_LINES)
def test_the_estimators_of_lines_keep_the_contract(estimator):
    nearfix.check_estimator(estimator, LINE)


def with_path(estimate, **changes):
    return replace(estimate, paths=tuple(replace(path, **changes) for path in estimate.paths))


class Mirrored(StrongestBeam):
    def estimate(self, samples, **_):
        return super().estimate(np.conj(samples))


class TooSure(StrongestBeam):
    def estimate(self, samples, **_):
        return with_path(super().estimate(samples), wavefront_covariance=np.diag([1e-12, 1.0]))


class Remembering(StrongestBeam):
    calls = 0

    def estimate(self, samples, **_):
        self.calls += 1
        return super().estimate(samples * (1 + 1e-6 * self.calls))


class FixedThreshold(StrongestBeam):
    def estimate(self, samples, **_):
        return super().estimate(samples * (np.abs(samples).max() > 1e-3))


class SeeingThings(StrongestBeam):
    def estimate(self, samples, **_):
        return super().estimate(samples + 1e-30)


class ScaredOfNoise(StrongestBeam):
    def estimate(self, samples, noise_variance=None):
        return super().estimate(samples * (noise_variance is None))


class LedAstray(StrongestBeam):
    def refine(self, samples, estimate, prior):
        return with_path(estimate, cosine=0.99)


class Malformed(StrongestBeam):
    def estimate(self, samples, **_):
        return with_path(super().estimate(samples), wavefront_covariance=np.eye(3))


@pytest.mark.parametrize(
    ("estimator", "clause"),
    [
        (Mirrored, "missed a lone source"),
        (TooSure, "too sure"),
        (Remembering, "keep no state"),
        (FixedThreshold, "a million times smaller"),
        (SeeingThings, "all zero"),
        (ScaredOfNoise, "given the noise variance"),
        (LedAstray, "true prior"),
        (Malformed, "must be 2 x 2"),
    ],
)
def test_a_broken_clause_is_named_and_no_other(estimator, clause):
    with pytest.raises(nearfix.ContractError, match=clause) as raised:
        nearfix.check_estimator(estimator, LINE)
    assert len(str(raised.value).splitlines()) == 1
