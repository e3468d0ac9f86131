"""Several looks at the same paths, against channels that are built here from the antennas' coordinates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nearfix
from nearfix import AntennaArray, InputError, LinearArray, Locator, PlanarArray, Prior, Site, Station
from nearfix.estimation.looks.responses import Responses
from nearfix.model.radio import Radio
from nearfix.paper.baselines.beamformer import beamformer
from nearfix.receiver import Receiver
from nearfix.site.conventions import to_model, to_recorded
from nearfix.site.looks import split_looks
from nearfix.site.walls import Wall
from nearfix_simulator.scenes import Impaired, OpenScene
from nearfix_simulator.sites import studio_site
from tests.library.radios import RADIOS, C, band, coordinates_of, random_source

PANEL = Radio(PlanarArray(4, 4, 0.125))
BAND = Radio(PlanarArray(2, 4, 0.08), band(32, 1e8))


def station_of(radio, **settings):
    subcarriers = None if radio.subcarriers is None else tuple(radio.subcarriers)
    pose = {"id": "a", "position": (0, 0, 0), "rotation": 0}
    return Station(array=radio.array, subcarriers=subcarriers, combiner=radio.combiner, **pose | settings)


def receiver_of(radio, estimator=None, **settings):
    return Receiver(Site(stations=[station_of(radio, **settings)], environment="open"), "a", estimator=estimator)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def channel_of(radio, sources, gains, hops=0.0, timings=0.0):
    """Of (place, delay) sources with gains (sources, looks). The looks are the last axis."""
    hops, timings, _ = np.broadcast_arrays(hops, timings, gains[0])
    channel = 0
    for (place, delay), gain in zip(sources, gains, strict=True):
        lengths = np.linalg.norm(radio.array.elements - place, axis=1) - np.linalg.norm(place)
        offsets = radio.offsets[:, None]
        turns = lengths[:, None, None] / C * (radio.frequency + hops + offsets) + (delay + timings) * offsets
        channel = channel + gain * np.exp(-2j * np.pi * turns)
    return channel.reshape(*radio.channel_shape, -1)


def samples_of(radio, channel, rng, noise_variance):
    heard = channel if radio.combiner is None else np.tensordot(radio.combiner, channel, 1)
    return heard + np.sqrt(noise_variance) * normal(rng, *heard.shape)


def errors_of(radio, path, source):
    return (np.array(path.coordinates) - coordinates_of(*source))[list(radio.observes)]


@pytest.mark.parametrize("name", RADIOS)
def test_hopping_packets_with_their_own_timing_give_the_paths_and_each_channel(name):
    radio, rng = RADIOS[name], np.random.default_rng(1)
    receiver, counts, distances, ratios = receiver_of(radio, looks=4), [], [], []
    for _ in range(4):
        sources, gains = [random_source(radio, rng) for _ in range(2)], normal(rng, 2, 4) * [[1], [0.4]]
        hops = radio.frequency * rng.uniform(-0.01, 0.01, 4)
        timings = np.array([0, *(random_source(radio, rng)[1] for _ in range(3))])
        channel = channel_of(radio, sources, gains, hops, timings)
        samples, carriers = samples_of(radio, channel, rng, 1e-3), radio.frequency + hops
        estimate = receiver.estimate(samples, carriers=carriers)
        order = np.argsort(-np.linalg.norm(gains, axis=1))
        counts.append(len(estimate.paths))
        for path, p in zip(estimate.paths[:2], order, strict=True):
            assert path.gain == pytest.approx(np.sqrt(np.mean(np.abs(gains[p]) ** 2)), rel=0.05)
            error = errors_of(radio, path, sources[p])
            distances.append(error @ np.linalg.solve(path.wavefront_covariance, error) / len(error))
        ratios.append(estimate.noise_variance / 1e-3)
        assert np.linalg.norm(estimate.channel - channel) < 0.03 * np.linalg.norm(channel)
        rebuilt = receiver.channel(replace(estimate, channel=None), samples, carriers=carriers)
        assert np.linalg.norm(rebuilt - estimate.channel) < 2e-3 * np.linalg.norm(channel)
    assert sum(counts) <= 2 * len(counts) + 1
    assert 0.3 < np.mean(distances) < 2.2
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


def test_the_error_is_at_the_bound_of_all_looks_where_one_look_finds_nothing():
    radio, rng = Radio(LinearArray(32, 0.01)), np.random.default_rng(2)
    source, gains = (np.array([0.3, 1.0, 0.0]), 0.0), np.exp(2j * np.pi * rng.random((1, 16)))
    many, one = receiver_of(radio, looks=16), receiver_of(radio)
    trials = [samples_of(radio, channel_of(radio, [source], gains), rng, 8.0) for _ in range(100)]
    paths = [many.estimate(samples).paths[0] for samples in trials]
    assert np.mean([bool(one.estimate(samples[:, 0]).paths) for samples in trials]) < 0.3
    angle, distance = np.arctan2(1.0, 0.3), np.hypot(1.0, 0.3)
    bound = nearfix.path_bounds(radio.array, [angle], [distance], gains, 8.0)[0, 0, 0]
    assert bound == pytest.approx(nearfix.path_bounds(radio.array, [angle], [distance], [1.0], 8.0)[0, 0, 0] / 16)
    assert 0.8 * bound < np.mean([(path.angle - angle) ** 2 for path in paths]) < 1.8 * bound


def test_the_bound_of_two_paths_is_the_inverse_of_the_information_by_finite_differences():
    radio, rng = Radio(LinearArray(12, 0.01)), np.random.default_rng(3)
    gains = normal(rng, 2, 3)

    def model(x):
        places = [(np.array([r * np.cos(angle), r * np.sin(angle), 0]), 0.0) for angle, r in x[:4].reshape(2, 2)]
        return channel_of(radio, places, (x[4:10] + 1j * x[10:]).reshape(2, 3)).ravel()

    truth = np.concatenate([[1.2, 0.3, 1.35, 0.4], gains.real.ravel(), gains.imag.ravel()])
    jacobian = np.array([(model(truth + step) - model(truth - step)) / 2e-6 for step in 1e-6 * np.eye(16)])
    covariance = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real / 0.01)
    bounds = nearfix.path_bounds(radio.array, [1.2, 1.35], [0.3, 0.4], gains, 0.01)
    assert bounds == pytest.approx(np.array([covariance[:2, :2], covariance[2:4, 2:4]]), rel=1e-3)


def test_looks_lower_the_bound_on_a_position():
    stations = [station_of(PANEL, id=name, position=(x, 0, 0)) for name, x in (("a", 0), ("b", 4))]
    more = [replace(station, looks=5, polarizations=2, polarization="both") for station in stations]
    one, ten = (nearfix.position_bound(Site(stations=s), (1, 3), [10, 10]) for s in (stations, more))
    assert ten == pytest.approx(one / 10, rel=1e-4)


@pytest.mark.parametrize("radio", [PANEL, BAND])
def test_noise_alone_seldom_gives_a_path(radio):
    receiver, rng = receiver_of(radio, looks=6), np.random.default_rng(4)
    assert sum(bool(receiver.estimate(normal(rng, *radio.sample_shape, 6)).paths) for _ in range(40)) <= 2


@pytest.mark.parametrize("radio", [PANEL, BAND])
def test_a_misfit_gets_no_patches_and_its_bias_does_not_average_out(radio):
    receiver, rng, counts, distances = receiver_of(radio, looks=20), np.random.default_rng(5), [], []
    for _ in range(20):
        source, flaws = random_source(radio, rng), 1 + 0.3 * normal(rng, radio.array.antennas)
        channel = (flaws * channel_of(radio, [source], normal(rng, 1, 20)).T).T
        paths = receiver.estimate(samples_of(radio, channel, rng, 1e-3)).paths
        counts.append(len(paths))
        distances.append(errors_of(radio, paths[0], source)[0] ** 2 / paths[0].wavefront_covariance[0, 0])
        assert paths[0].misfit > 0.01
    assert np.mean(counts) < 1.4
    assert np.median(distances) < 1.5


def test_a_strong_signal_has_a_path_even_if_no_beam_stands_out():
    rng = np.random.default_rng(6)
    samples = np.outer(normal(rng, 16), normal(rng, 3)) + 0.01 * normal(rng, 16, 3)
    (path,) = receiver_of(PANEL, looks=3).estimate(samples).paths
    assert path.misfit > 0.5


@pytest.mark.parametrize("gap", [np.nan, 0.0])
def test_a_missing_look_costs_only_itself(gap):
    rng = np.random.default_rng(7)
    samples = samples_of(BAND, channel_of(BAND, [random_source(BAND, rng)], normal(rng, 1, 4)), rng, 0.01)
    without = receiver_of(BAND, looks=3).estimate(samples[..., [0, 1, 3]])
    samples[..., 2] = gap
    estimate = receiver_of(BAND, looks=4).estimate(samples)
    assert estimate.paths[0].coordinates == pytest.approx(without.paths[0].coordinates)
    assert estimate.paths[0].gain == pytest.approx(without.paths[0].gain)
    assert np.allclose(estimate.channel[..., [0, 1, 3]], without.channel)
    assert not estimate.channel[..., 2].any()
    samples[3, 5, 1] = np.nan  # which costs one antenna in one look
    assert receiver_of(BAND, looks=4).estimate(samples).noise_variance == pytest.approx(0.01, rel=0.15)
    with pytest.raises(InputError, match="every look"):
        receiver_of(BAND, looks=4).estimate(samples * np.nan)


def test_without_the_first_packet_a_delay_is_as_uncertain_as_the_packets_differ():
    rng = np.random.default_rng(8)
    source, gains = random_source(BAND, rng), np.array([[0, 1, 1, 1]])
    for timings, least, most in (([0, 0, 0, 0], 0, 0.3e-9), ([0, 20e-9, -30e-9, 50e-9], 20e-9, 100e-9)):
        samples = samples_of(BAND, channel_of(BAND, [source], gains, 0, timings), rng, 0.01)
        (path,) = receiver_of(BAND, looks=4).estimate(samples).paths
        assert least < np.sqrt(path.wavefront_covariance[-1, -1]) < most


def test_a_prior_refines_the_direct_path_and_a_wrong_one_is_declined():
    receiver, rng = receiver_of(PANEL, looks=3), np.random.default_rng(9)
    source = (np.array([0.5, 2.0, 0.3]), 0.0)
    samples = samples_of(PANEL, channel_of(PANEL, [source], normal(rng, 1, 3)), rng, 0.05)
    estimate, (u, q, v, _) = receiver.estimate(samples), coordinates_of(*source)
    refined = receiver.refine(samples, estimate, Prior(u, q, 1e-8 * np.eye(3), v))
    assert np.abs(errors_of(PANEL, refined.paths[0], source)).max() < 1e-4
    assert refined.channel.shape == (16, 3)
    assert receiver.refine(samples, estimate, Prior(-u, q, 1e-8 * np.eye(3), v)) is None


@pytest.mark.parametrize(("order", "second"), [("blocks", slice(8, 16)), ("interleaved", slice(1, 16, 2))])
def test_both_polarizations_are_looks_in_the_radios_own_layout(order, second):
    settings = {"polarizations": 2, "polarization_order": order, "phase_sign": 1, "reverse_antennas": True, "looks": 3}
    station = station_of(BAND, polarization="both", subcarrier_order="descending", **settings)
    samples = normal(np.random.default_rng(10), 5, 16, 32, 3)
    assert np.array_equal(split_looks(station, samples)[:, 5], samples[:, second, :, 2])
    assert np.array_equal(to_model(station, samples)[..., 1::2], to_model(replace(station, polarization=1), samples))
    assert np.array_equal(to_recorded(station, to_model(station, samples)), samples)


def test_bad_settings_and_carriers_name_their_cause():
    with pytest.raises(InputError, match="Add `polarizations = 2`"):
        station_of(PANEL, polarization="both")
    with pytest.raises(InputError, match="has 2 values, but there must be one for each look, and looks is 3"):
        station_of(PANEL, looks=3, look_carriers=(2.4e9, 2.41e9))
    with pytest.raises(InputError, match="not an offset or a channel's number"):
        receiver_of(PANEL, looks=2).estimate(np.ones((16, 2)), carriers=[37, 38])
    with pytest.raises(InputError, match="16 antennas or outputs by 2 looks"):
        receiver_of(PANEL, looks=2).estimate(np.ones(16))
    with pytest.raises(InputError, match="published VNNCE takes one look"):
        Locator(Site(stations=[station_of(RADIOS["line"], looks=2)]), "published")


def test_a_guest_gets_the_looks_on_a_last_axis_and_their_carriers():
    seen = []

    class Guest:
        def __init__(self, station):
            seen.append(station.snapshot_shape)

        def estimate(self, samples, **options):
            seen.append(options["carriers"].tolist())
            return nearfix.ChannelEstimate(samples, (), 0.0)

    samples = normal(np.random.default_rng(11), 32, 2)
    receiver = receiver_of(PANEL, Guest, looks=2, polarizations=2, polarization="both")
    assert np.array_equal(receiver.estimate(samples, carriers=[2.4e9, 2.41e9]).channel, samples)
    assert seen == [(16, 4), pytest.approx([2.4e9, 2.4e9, 2.41e9, 2.41e9])]


def test_the_estimator_and_the_beamformer_keep_the_contract_with_looks():
    station = station_of(BAND, looks=2, look_carriers=(3.74e9, 3.76e9), polarizations=2, polarization="both")
    site = Site(stations=[station], environment="open")
    nearfix.check_estimator(None, site)
    nearfix.check_estimator(partial(beamformer, site), site)


@pytest.mark.parametrize("subcarriers", [None, tuple(band(8, 2e7))])
def test_a_station_that_measures_places_adds_hopping_looks(subcarriers):
    studio, rng = replace(studio_site(), environment="open"), np.random.default_rng(12)
    one = replace(studio.stations[0], subcarriers=subcarriers)
    assert isinstance(one.array, AntennaArray)
    carriers, errors = np.linspace(900e6, 940e6, 8), []
    for station, stated in ((one, None), (replace(one, looks=8), carriers)):
        site = replace(studio, stations=[station])
        receiver, found = Receiver(site, one.id), []
        for user in rng.uniform((1, 1), (5, 3), (8, 2)):
            uplink = OpenScene(scatterers=0).uplink(site, user, rng, 5, carriers=stated)
            estimate = receiver.estimate(uplink.samples[0], carriers=stated)
            found.append(np.linalg.norm(estimate.places[0].position[:2] - user))
        errors.append(np.sqrt(np.mean(np.square(found))))
    assert errors[1] < 0.65 * errors[0]
    assert np.linalg.norm(estimate.channel - uplink.channels[0]) < 0.25 * np.linalg.norm(uplink.channels[0])
    assert np.allclose(receiver.channel(estimate, uplink.samples[0], carriers=carriers), estimate.channel)


def test_the_simulators_polarizations_share_the_power_and_have_their_own_flaws():
    site = Site(stations=[station_of(PANEL, polarizations=2, polarization="both")])
    rng, users = np.random.default_rng(13), [(0.5, 3)] * 50
    ideal = OpenScene(scatterers=0).uplinks(site, users, rng).channels.reshape(50, 2, 16)
    powers = np.mean(np.abs(ideal) ** 2, axis=2)
    assert np.ptp(powers.sum(axis=1)) < 1e-6 * powers.mean() < 1e-5 * powers[:, 0].std()
    built = Impaired(OpenScene(scatterers=0), imperfection_db=-12).uplinks(site, users[:1], rng).channels[0, 0]
    assert np.linalg.matrix_rank(ideal[0], 1e-9) == 1
    assert np.linalg.matrix_rank(built.reshape(2, 16), 1e-9) == 2


@pytest.mark.parametrize(("antennas", "subcarriers"), [(1, band(32, 1e8)), (2, None), (3, band(8, 1e8))])
def test_the_smallest_arrays_have_looks_too(antennas, subcarriers):
    radio, rng = Radio(LinearArray(antennas, 0.08), subcarriers), np.random.default_rng(14)
    source, timings = (np.array([2.0, 6.0, 0.0]), 20e-9), [0, 30e-9, -50e-9, 10e-9]
    channel = channel_of(radio, [source], normal(rng, 1, 4), 0, timings)
    estimate = receiver_of(radio, looks=4).estimate(samples_of(radio, channel, rng, 1e-3))
    error = errors_of(radio, estimate.paths[0], source)
    assert np.all(error**2 < 12 * np.diag(estimate.paths[0].wavefront_covariance))
    assert np.all(np.abs(error[radio.observes.index(radio.measures[0])]) < 0.02 * radio.resolution[radio.measures[0]])
    assert np.linalg.norm(estimate.channel - channel) < 0.06 * np.linalg.norm(channel)


@pytest.mark.parametrize("name", RADIOS)
def test_the_interpolated_responses_and_their_derivatives_are_the_radios_own(name):
    radio, rng = RADIOS[name], np.random.default_rng(15)
    places = np.array([coordinates_of(*random_source(radio, rng)) for _ in range(3)])
    free, behind, hops = list(radio.measures), np.zeros(3, bool), np.array([0.01 * radio.frequency])
    responses, live = Responses(radio, np.ones(radio.array.antennas), free), np.ones((1, radio.sample_shape[0]))
    exact, slopes = radio.response(places, hop=hops), radio.phase_slopes(places, hop=hops).swapaxes(0, 1)
    vectors = radio.combine(np.concatenate([exact, *(1j * slopes[free] * exact)])).reshape(3 + 3 * len(free), -1)
    factors = responses.factors(places, behind, hops)
    assert np.abs(responses.at_rows(factors, live)[0] - vectors[:3]).max() < 1e-6
    gram = responses.gram(responses.derivatives(factors, places, behind, hops, live), factors.spectral)[0]
    norms = np.linalg.norm(vectors, axis=1)
    assert np.abs((gram - vectors.conj() @ vectors.T) / np.outer(norms, norms)).max() < 1e-6


@pytest.mark.parametrize("flaw", [0.0, 0.3])
def test_a_path_that_only_the_weaker_polarization_receives_is_found(flaw):
    radio, rng = Radio(PlanarArray(4, 8, 0.08), band(64, 1e8)), np.random.default_rng(16)
    sources = [(np.array([2.0, 6.0, 1.0]), 60e-9), (np.array([-3.0, 5.0, -1.0]), 10e-9)]
    channel = channel_of(radio, sources, np.array([[1, 0], [0, 0.5]])) * (1 + flaw * normal(rng, 32, 1, 2))
    samples = np.concatenate(np.moveaxis(samples_of(radio, channel, rng, 0.01), -1, 0))
    paths = receiver_of(radio, polarizations=2, polarization="both").estimate(samples).paths
    assert [path.delay for path in paths] == pytest.approx([60e-9, 10e-9], abs=1e-9)
    assert (paths[0].misfit > 0) == (flaw > 0)


def test_on_a_band_many_packets_find_a_path_that_is_below_the_noise_of_each():
    rng = np.random.default_rng(17)
    sources = [(np.array([2.0, 6.0, 1.0]), 10e-9), (np.array([-3.0, 5.0, -1.0]), 70e-9)]
    gains = np.exp(2j * np.pi * rng.random((2, 32))) * [[1], [0.12]]
    samples = samples_of(BAND, channel_of(BAND, sources, gains, 0, np.linspace(0, 50e-9, 32)), rng, 1.0)
    assert len(receiver_of(BAND).estimate(samples[..., 0]).paths) == 1
    paths = receiver_of(BAND, looks=32).estimate(samples).paths
    assert [path.delay for path in paths] == pytest.approx([10e-9, 70e-9], abs=2e-9)


def test_among_walls_an_imperfect_array_keeps_an_echo_that_is_weaker_than_its_misfit():
    rng, flaws = np.random.default_rng(18), 1 + 0.3 * normal(np.random.default_rng(19), 8, 1, 1)
    sources = [(np.array([2.0, 6.0, 1.0]), 10e-9), (np.array([-3.0, 5.0, -1.0]), 90e-9)]
    channel = flaws * channel_of(BAND, sources, np.array([[1, 1j], [0.15, -0.15]]), 0, [0, 4e-9])
    floor = Wall(id="floor", corners=((0, 0, -2), (9, 0, -2), (0, 9, -2)))
    site = Site(stations=[station_of(BAND, looks=2, direction_sigma=0.02)], walls=(floor,))
    paths = Receiver(site, "a").estimate(samples_of(BAND, channel, rng, 1e-3)).paths
    assert [path.delay for path in paths] == pytest.approx([10e-9, 90e-9], abs=1e-9)
