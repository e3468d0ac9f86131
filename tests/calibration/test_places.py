"""A station that measures position, against channels written out here and the Cramér-Rao bound."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, Site, Station
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.places.estimator import PlaceEstimator
from nearfix.estimation.results import Place, UnusableSamplesError
from nearfix.model.arrays import AntennaArray
from nearfix_simulator.sites import factory_site, paper_site

C, CARRIER = 299_792_458.0, 1.2e9
ANTENNAS = np.random.default_rng(0).uniform((0, 0, 2.2), (4, 3, 2.8), (24, 3))
GAINS = np.exp(np.random.default_rng(1).normal(size=(24, 2)) @ [0.1, 3j])
NARROW, WIDE = np.arange(-8, 8) * 1e6, np.array([*range(-20, -2), *range(3, 17)]) * 10e6
COMBINER = np.exp(2j * np.pi * np.random.default_rng(2).random((16, 24))) / np.sqrt(24)


def site_of(antennas=ANTENNAS, area=((0.5, 0.5), (3.5, 2.5)), heights=None, band=None, combiner=None):
    array, band = AntennaArray(antennas, C / CARRIER), None if band is None else tuple(band)
    station = Station(
        id="a", array=array, position=tuple(array.centre), rotation=0, subcarriers=band, combiner=combiner
    )
    return Site(stations=(station,), area=area, user_height=1.0, height_range=heights, environment="open")


def estimator_of(site):
    return PlaceEstimator(site, site.stations[0], GAINS)


def channel(user, band=None, delay=0.0, antennas=ANTENNAS):
    distances, offsets = np.linalg.norm(antennas - user, axis=1)[:, None], np.zeros(1) if band is None else band
    h = GAINS[:, None] / distances * np.exp(-2j * np.pi * ((CARRIER + offsets) * distances / C + offsets * delay))
    return h[:, 0] if band is None else h


def noise(rng, shape, sigma):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] * sigma / np.sqrt(2)


def bound(user, free, band, combiner, sigma):
    """The position's block of the inverse Fisher matrix, with an unknown complex factor and delay."""

    def samples(t):
        h = (1 + t[3] + 1j * t[4]) * channel(user + t[:3], band, 1e-8 * t[5])
        return (h if combiner is None else combiner @ h).ravel()

    terms = np.eye(6)[[*range(free), 3, 4, *[5] * (band is not None)]]
    slopes = np.array([(samples(1e-6 * t) - samples(-1e-6 * t)) / 2e-6 for t in terms])
    return np.linalg.inv(2 / sigma**2 * (slopes.conj() @ slopes.T).real)[:free, :free]


@pytest.mark.parametrize(
    ("heights", "band", "combiner"),
    [(None, None, None), ((0.6, 1.4), None, None), (None, NARROW, None), (None, WIDE, None), (None, NARROW, COMBINER)],
    ids=["plain", "3D", "narrow band", "wide band", "combiner"],
)
def test_places_reach_the_bound_with_honest_covariances(heights, band, combiner):
    rng, site = np.random.default_rng(3), site_of(heights=heights, band=band, combiner=combiner)
    estimator, free, sigma = estimator_of(site), site.dimensions, 0.08 * np.sqrt(1 if band is None else len(band))
    by_bound, by_own, channel_errors = [], [], []
    for _ in range(60):
        user = np.append(rng.uniform(*site.area), rng.uniform(*heights) if heights else 1.0)
        h = 1j * channel(user, band, rng.uniform(-4e-8, 4e-8))
        clean = h if combiner is None else combiner @ h
        estimate = estimator.estimate(1e-3 * (clean + noise(rng, clean.shape, sigma)))
        best = estimate.places[0]
        miss = (best.position - user)[:free]
        assert best.weight > 0.98
        assert estimate.noise_variance == pytest.approx(1e-6 * sigma**2, rel=0.9)
        np.testing.assert_allclose(estimator.channel(estimate), estimate.channel)
        by_bound.append(miss @ np.linalg.solve(bound(user, free, band, combiner, sigma), miss) / free)
        by_own.append(miss @ np.linalg.solve(best.covariance, miss) / free)
        channel_errors.append(np.mean(np.abs(1e3 * estimate.channel - h) ** 2) / np.mean(np.abs(h) ** 2))
    assert np.mean(by_bound) < 1.45
    assert 0.6 < np.mean(by_own) < 1.7
    assert np.mean(channel_errors) < 0.012


def test_noise_fits_nowhere():
    rng, estimator = np.random.default_rng(4), estimator_of(site_of())
    weights = [estimator.estimate(noise(rng, (24,), 1)).places[0].weight for _ in range(60)]
    assert max(weights) < 0.98
    assert np.median(weights) < 0.3


def test_a_line_of_antennas_shares_the_weight_with_the_mirror_image():
    antennas = np.column_stack([np.sort(ANTENNAS[:, 0]), np.full(24, 1.5), np.full(24, 2.4)])
    samples = channel([2.0, 0.7, 1.0], antennas=antennas) + noise(np.random.default_rng(5), (24,), 0.03)
    places = estimator_of(site_of(antennas)).estimate(samples).places
    assert sorted(place.position[1] for place in places) == pytest.approx([0.7, 2.3], abs=0.05)
    assert [place.weight for place in places] == pytest.approx([0.5, 0.5], abs=0.05)


def test_an_antenna_without_a_number_costs_only_itself():
    user, estimator = np.array([1.3, 2.0, 1.0]), estimator_of(site_of())
    samples = channel(user)
    samples[[2, 9]], samples[11] = np.nan, np.inf
    np.testing.assert_allclose(estimator.estimate(samples).places[0].position, user, atol=1e-5)
    for unusable in (samples * np.nan, np.full(24, 1e200)):
        with pytest.raises(UnusableSamplesError):
            estimator.estimate(unusable)
    with pytest.raises(InputError, match=r"shape \(23,\), but the radio gives \(24,\)"):
        estimator.estimate(samples[1:])


def test_zeros_give_no_place():
    estimate = estimator_of(site_of()).estimate(np.zeros(24))
    assert estimate.places == ()
    assert not estimate.channel.any()


def test_a_prior_sharpens_the_channel_unless_the_samples_contradict_it():
    rng, user, estimator = np.random.default_rng(6), np.array([2.2, 1.1, 1.0]), estimator_of(site_of())
    errors = np.zeros(2)
    for _ in range(20):
        samples = channel(user) + noise(rng, (24,), 0.15)
        initial = estimator.estimate(samples)
        estimates = initial, estimator.refine(samples, initial, Place(user, 1e-8 * np.eye(2)))
        errors += [np.sum(np.abs(estimate.channel - channel(user)) ** 2) for estimate in estimates]
    assert errors[1] < 0.7 * errors[0]
    assert estimator.refine(samples, initial, Place(np.array([1.0, 2.0, 1.0]), 1e-4 * np.eye(2))) is None


def test_the_power_map_peaks_at_the_user_however_coarse_its_pixels():
    xs, ys = np.linspace(0, 4, 17), np.linspace(0, 3, 13)
    power = estimator_of(site_of()).power_map(channel([2.83, 0.92, 1.0]), xs, ys)
    assert 0.85 < power[4, 11] == power.max() <= 1
    assert power[:, :9].max() < 0.6
    assert not power[0].any()


@pytest.mark.parametrize("area", [((0, 0), (4000, 3000)), ((-1e9, -1e9), (1e9, 1e9))])
def test_an_absurd_area_is_refused(area):
    with pytest.raises(InputError, match=r'Station "a" .* cells.* Make area_m smaller'):
        estimator_of(site_of(area=area))


def test_a_combiner_across_antennas_that_the_band_resolves_is_refused():
    with pytest.raises(InputError, match="Use fewer subcarriers"):
        estimator_of(site_of(band=WIDE, combiner=COMBINER))


def test_only_antennas_that_are_spread_about_the_users_measure_position():
    compact = site_of(ANTENNAS * [0.05, 0.05, 0.05] + [0, 0, 2])
    sites = site_of(), site_of(area=None), compact, replace(compact, area=None), paper_site(), factory_site()
    assert [measures_position(site, site.stations[0]) for site in sites] == [True, True, False, False, False, False]
    found = estimator_of(sites[1]).estimate(channel([4.2, 1.0, 1.0])).places[0]
    np.testing.assert_allclose(found.position, [4.2, 1.0, 1.0], atol=1e-4)
