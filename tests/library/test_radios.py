"""The channel estimator and the receiver on panels, scattered antennas, bands and combiners."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, LinearArray, Path, PlanarArray, PublishedEstimator, Site, Station, channel_bound
from nearfix.estimation.measurement import to_paths
from nearfix.estimation.results import Prior, UnusableSamplesError
from nearfix.model.fisher import coordinate_bounds
from nearfix.model.radio import Radio
from nearfix.receiver import Receiver
from nearfix.site.model import Calibration
from tests.library.radios import RADIOS, band, coordinates_of, estimator_of, field, random_source
from tests.library.truth import decibels, energy, noise

PANEL = RADIOS["panel with a band"]
SOURCE = np.array([0.1, 0.3, -0.08])


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def receiver_of(radio, **settings):
    subcarriers = None if radio.subcarriers is None else tuple(radio.subcarriers)
    parts = {"array": radio.array, "subcarriers": subcarriers, "combiner": radio.combiner}
    station = Station(id="a", position=(0, 0, 0), rotation=0, **parts, **settings)
    return Receiver(Site(stations=(station,), environment="open"), "a")


@pytest.mark.parametrize("name", RADIOS)
def test_the_mean_error_reaches_the_bound(name, rng):
    radio, ratios = RADIOS[name], []
    estimator = estimator_of(radio)
    parts = {"array": radio.array, "subcarriers": radio.subcarriers, "combiner": radio.combiner}
    for _ in range(100):
        drawn = [(gain, *random_source(radio, rng)) for gain in noise(rng, 2)]
        channel = sum(gain * field(radio, source, delay) for gain, source, delay in drawn)
        variance = np.mean(np.abs(channel) ** 2) / 100
        estimate = estimator.estimate(radio.combine(channel) + noise(rng, radio.sample_shape, variance))
        points = [(gain, *coordinates_of(source, delay), source[1] < 0) for gain, source, delay in drawn]
        paths = [Path(u, q, gain, np.eye(4), v, delay, behind) for gain, u, q, v, delay, behind in points]
        bound = channel_bound(channel, paths, variance, **parts)
        ratios.append(energy((estimate.channel - channel).ravel()) / energy(channel.ravel()) / bound)
    # The bound takes it as known which grating lobe is the true one, and noise often hides that.
    assert -0.8 < decibels(np.mean(ratios)) < (1.8 if "sparse" in name else 0.8)


@pytest.mark.parametrize("kind", ["combiner", "band"])
def test_a_source_so_near_that_its_cubic_phase_moves_its_peak_is_one_path(kind, rng):
    combiner = np.exp(2j * np.pi * rng.random((96, 256))) / 16 if kind == "combiner" else None
    radio = Radio(LinearArray(256, 0.003), band(4, 1e8) if kind == "band" else None, combiner)
    estimator = estimator_of(radio)
    for cosine in np.linspace(-0.9, 0.9, 37):
        source = 1.8 * radio.array.aperture * np.array([cosine, np.sqrt(1 - cosine**2), 0])
        samples = radio.combine(field(radio, source, 0)) + noise(rng, radio.sample_shape, 1e-3)
        (path,) = estimator.estimate(samples, paths=1).paths
        assert (path.cosine, path.inverse_range) == pytest.approx(coordinates_of(source, 0)[:2], rel=0.01, abs=2e-4)


@pytest.mark.parametrize("name", RADIOS)
def test_a_path_has_the_coordinates_that_its_radio_observes_and_their_true_covariance(name, rng):
    radio = RADIOS[name]
    source, delay = (
        10 * radio.array.aperture * SOURCE * [1, 1, radio.array.dimensions > 1],
        0.1 / (np.ptp(radio.offsets) or 1e9),
    )
    truth, observed = np.array(coordinates_of(source, delay)), list(radio.observes)
    samples = radio.combine(field(radio, source, delay)) + noise(rng, (150, *radio.sample_shape), 1e-3)
    estimates = estimator_of(radio).estimate_batch(samples, workers=1)
    assert np.mean([len(estimate.paths) == 1 for estimate in estimates]) > 0.95
    assert np.mean([estimate.noise_variance for estimate in estimates]) == pytest.approx(1e-3, rel=0.05)
    paths = [estimate.paths[0] for estimate in estimates]
    assert {path.observed for path in paths} == {radio.observes}
    misses = (np.array([path.coordinates for path in paths]) - truth)[:, observed]
    distances = [miss @ np.linalg.solve(p.wavefront_covariance, miss) for miss, p in zip(misses, paths, strict=True)]
    assert np.mean(distances) == pytest.approx(len(observed), rel=0.25)
    bound = coordinate_bounds(radio, [truth], [1], 1e-3)[0]
    np.testing.assert_allclose(np.mean([np.diag(p.wavefront_covariance) for p in paths], 0), np.diag(bound), rtol=0.1)


@pytest.mark.parametrize("name", RADIOS)
def test_noise_alone_seldom_yields_a_path(name, rng):
    estimates = estimator_of(RADIOS[name]).estimate_batch(noise(rng, (200, *RADIOS[name].sample_shape)), workers=1)
    assert np.mean([bool(estimate.paths) for estimate in estimates]) <= 0.04


def test_a_crowd_of_paths_is_fitted_down_to_the_noise(rng):
    channel = sum(0.8**i * field(PANEL, *random_source(PANEL, rng)) for i in range(16))
    estimate = estimator_of(PANEL).estimate(channel + noise(rng, PANEL.sample_shape, 0.01))
    assert len(estimate.paths) == pytest.approx(16, abs=1)
    assert energy((estimate.channel - channel).ravel()) < 1.5 * 16 * 3 * 0.01


def test_a_whole_nr_carrier_is_estimated(rng):
    radio = Radio(PlanarArray(8, 8, 0.085), band(3276, 3276 * 30e3))
    samples = field(radio, 30 * SOURCE, 4e-6) + noise(rng, radio.sample_shape, 10)
    assert estimator_of(radio).estimate(samples).paths[0].delay == pytest.approx(4e-6, abs=2e-10)


@pytest.mark.parametrize("samples", [np.zeros((32, 150)), np.eye(32, 150), np.ones((32, 150)) * 1e100])
def test_degenerate_samples_give_a_finite_estimate(samples):
    estimate = estimator_of(PANEL).estimate(samples)
    assert energy((samples - estimate.channel).ravel()) <= energy(samples.ravel())
    assert all(np.all(np.diag(path.wavefront_covariance) > 0) for path in estimate.paths)


def test_a_simulators_flat_wave_without_squint_is_one_path_that_tells_no_range(rng):
    radio = RADIOS["line that squints"]
    channel = np.outer(radio.array.steering(0.7, np.inf), np.exp(-2j * np.pi * radio.offsets * 1e-9))
    samples = channel + noise(rng, channel.shape, 1e-3)
    (path,) = estimator_of(radio, squint=False, plane_wave=True).estimate(samples).paths
    assert (path.angle, path.range) == (pytest.approx(0.7, abs=1e-3), np.inf)
    assert path.wavefront_covariance[1, 1] ** 0.5 > 1 / radio.array.aperture
    assert len(estimator_of(radio).estimate(samples).paths) > 1


@pytest.mark.parametrize("name", ["panel with a band", "squinting panel behind a combiner"])
def test_a_true_prior_removes_the_error_of_three_unknowns_in_six_and_a_false_one_is_declined(name, rng):
    radio, (u, q, v, _) = RADIOS[name], coordinates_of(SOURCE, 0)
    estimator, channel, errors = estimator_of(radio), field(radio, SOURCE, 1e-10), []
    for samples in radio.combine(channel) + noise(rng, (120, *radio.sample_shape), 0.01):
        estimate = estimator.estimate(samples)
        refined = estimator.refine(samples, estimate, Prior(u, q, 1e-14 * np.eye(3), v)) or estimate
        errors.append([energy((e.channel - channel).ravel()) for e in (estimate, refined)])
        assert estimator.refine(samples, estimate, Prior(u, q, 1e-14 * np.eye(3), v + 0.05)) is None
    assert decibels(np.divide(*np.sum(errors, axis=0))) == pytest.approx(3, abs=0.8)


@pytest.mark.parametrize("radio", [Radio(LinearArray(32, 0.01, 0.012)), RADIOS["sparse panel with gaps in its band"]])
def test_a_prior_picks_the_true_grating_lobe(radio, rng):
    source = 200 * np.array([0.75, 0.4, 0.5 * (radio.array.dimensions > 1)])
    (u, q, v, _), channel, estimator = coordinates_of(source, 0), field(radio, source, 0), estimator_of(radio)
    prior = Prior(u, q, 1e-10 * np.eye(3), v) if radio.array.dimensions > 1 else Prior(u, q, 1e-10 * np.eye(2))
    fooled = 0
    for samples in channel + noise(rng, (20, *channel.shape), 0.1):
        estimate = estimator.estimate(samples, paths=1)
        refined = estimator.refine(samples, estimate, prior)
        fooled += abs(estimate.paths[0].cosine - u) > 0.5
        assert refined.paths[0].cosine == pytest.approx(u, abs=1e-4)
        assert energy((refined.channel - channel).ravel()) < 10 * 0.1
    assert fooled


@pytest.mark.parametrize("name", ["line", "panel with a band", "squinting panel behind a combiner"])
def test_a_receiver_undoes_its_calibration_and_rebuilds_the_channel_from_its_records(name, rng):
    radio = RADIOS[name]
    gains = rng.uniform(0.7, 1.3, radio.array.antennas) * np.exp(6j * rng.random(radio.array.antennas))
    delays = rng.normal(0, 1e-9, len(gains)) if name == "panel with a band" else None
    hardware = gains if radio.subcarriers is None else gains[:, None]
    hardware = hardware * (1 if delays is None else np.exp(-2j * np.pi * np.outer(delays, radio.offsets)))
    receiver, channel = (
        receiver_of(radio, calibration=Calibration(gains, delays=delays)),
        hardware * field(radio, SOURCE, 0),
    )
    samples = 2j * (radio.combine(channel) + noise(rng, radio.sample_shape, 1e-4))
    estimate = receiver.estimate(samples, pilot=2j)
    _, (records, report) = receiver.estimate_packed([samples.conj(), samples], pilot=2j)
    assert [path.gain for path in estimate.paths] == [pytest.approx(1, abs=0.01)]
    assert energy((estimate.channel - channel).ravel()) < 10 * 1e-4
    assert records.tobytes() == receiver.records(estimate).tobytes() == report.measurements.tobytes()
    np.testing.assert_allclose(
        receiver.channel(replace(estimate, paths=to_paths(records))), estimate.channel, atol=1e-4
    )


@pytest.mark.parametrize("name", ["line", "panel with a band", "line behind a combiner"])
def test_a_nan_costs_one_antenna_and_many_cost_the_station(name, rng):
    radio, receiver = RADIOS[name], receiver_of(RADIOS[name])
    samples = radio.combine(field(radio, 10 * SOURCE, 0)) + noise(rng, radio.sample_shape, 1e-3)
    samples.flat[5] = np.nan
    estimate = receiver.estimate(samples)
    assert [path.cosine for path in estimate.paths] == [pytest.approx(coordinates_of(SOURCE, 0)[0], abs=1e-3)]
    assert estimate.noise_variance == pytest.approx(1e-3, rel=0.5)
    samples[: len(samples) // 2 + 1] = np.inf
    with pytest.raises(UnusableSamplesError, match="NaN or infinity"):
        receiver.estimate(samples)


def test_samples_without_their_band_are_named():
    with pytest.raises(InputError, match=r"shape \(32,\).*32 antennas or outputs by 150 subcarriers"):
        estimator_of(PANEL).estimate(np.ones(32))


def test_the_published_estimator_refuses_other_radios():
    with pytest.raises(InputError, match=r"only the paper's radio.*not a uniform line"):
        PublishedEstimator(PANEL.array)
    with pytest.raises(InputError, match=r'station "a".*12 subcarriers\. Use the default'):
        Receiver(Site(stations=(receiver_of(RADIOS["line that squints"]).station,)), "a", "published")
