"""The array model, the geometry and the bounds, against coordinates, finite differences and textbook formulas."""

import numpy as np
import pytest

from nearfix import (
    AntennaArray,
    InputError,
    LinearArray,
    Path,
    Site,
    Station,
    channel_bound,
    path_bounds,
    position_bound,
)
from nearfix.estimation.paths.power import beam_powers, delay_profile
from nearfix.model.fisher import channel_jacobian
from nearfix.model.geometry import Pose
from nearfix.model.radio import Radio
from nearfix_simulator.sites import paper_site
from tests.library.radios import RADIOS, C, coordinates_of, field
from tests.library.truth import energy, slopes, wave

ARRAY = LinearArray(64, 0.005, 0.003)


@pytest.mark.parametrize(("angle", "distance"), [(0.01, 0.3), (1.0, 2.0), (2.9, 50.0)])
def test_steering_is_the_exact_spherical_wave(angle, distance):
    np.testing.assert_allclose(ARRAY.steering(angle, distance), wave(ARRAY, angle, distance), atol=1e-9)


def test_the_far_field_is_a_plane_wave_that_reaches_the_last_antenna_first_at_small_angles():
    response = ARRAY.steering(1.2, np.inf)
    np.testing.assert_allclose(np.angle(response[1:] / response[:-1]), 2 * np.pi * 0.6 * np.cos(1.2))


@pytest.mark.parametrize("name", RADIOS)
@pytest.mark.parametrize("source", [(0.5, 2.0, 0.4), (-30.0, 4.0, -9.0), (0.3, -0.8, 0.2)])
def test_the_response_is_the_field_of_a_point_source(name, source):
    radio = RADIOS[name]
    found = radio.response(coordinates_of(source, 3e-9), behind=source[1] < 0)
    np.testing.assert_allclose(found, field(radio, source, 3e-9), atol=1e-7)


@pytest.mark.parametrize("name", RADIOS)
@pytest.mark.parametrize("point", [(0.3, 2.0, -0.4, 2e-9), (-0.95, 0.5, 0.1, 0.0), (0.0, 0.0, 0.0, 0.0)])
def test_the_channel_jacobian_matches_finite_differences(name, point):
    radio, units = RADIOS[name], np.array([1, 1, 1, 1, 1, 1e-8])
    expected = slopes(lambda p: complex(p[0], p[1]) * radio.response(p[2:]), np.r_[0.7, -0.4, point], 1e-6 * units)
    unknowns = [0, 1, *(2 + c for c in radio.observes)]
    found = np.moveaxis(channel_jacobian(radio, [point], [0.7 - 0.4j]), 0, -1)
    np.testing.assert_allclose(found * units[unknowns], (expected * units)[..., unknowns], atol=1e-5)


@pytest.mark.parametrize("normal", [(0, 0, 1), (1, 0, 0), (0.6, 0.8, 0), (0, 1, 0)])
def test_antennas_in_any_plane_get_a_right_handed_frame_that_keeps_their_places(normal):
    places = np.random.default_rng(0).normal(size=(9, 3))
    places = places - np.outer(places @ normal, normal) + (5, -3, 2)
    array = AntennaArray(places, 0.1)
    assert (array.dimensions, np.linalg.det(array.axes)) == (2, pytest.approx(1))
    np.testing.assert_allclose(array.centre + array.elements @ array.axes, places, atol=1e-9)


def test_aliases_follow_from_the_grids_of_antennas_and_subcarriers():
    assert Radio(ARRAY, [-3e6, -1e6, 2e6]).periods == pytest.approx([5 / 3, np.inf, np.inf, 1e-6])
    assert np.isinf(RADIOS["scattered, off any grid"].periods).all()


def test_path_bounds_invert_the_numerical_fisher_matrix_of_all_paths():
    def channel(p):
        return sum(complex(re, im) * wave(ARRAY, angle, distance) for re, im, angle, distance in p.reshape(-1, 4))

    jacobian = slopes(channel, np.array([1, 0, 1.0, 1.5, 0, 0.5, 1.04, 0.8]), 1e-6)
    inverse = np.linalg.inv(2 / 0.1 * (jacobian.conj().T @ jacobian).real)
    bounds = path_bounds(ARRAY, [1.0, 1.04], [1.5, 0.8], [1, 0.5j], 0.1)
    np.testing.assert_allclose(bounds, [inverse[2:4, 2:4], inverse[6:, 6:]], rtol=1e-3)


def test_the_angle_bound_at_broadside_is_the_textbook_one_for_a_tone():
    m = 128
    variance = path_bounds(LinearArray(m, 0.003), [np.pi / 2], [100.0], [1.0], 0.01)[0, 0, 0]
    assert variance == pytest.approx(6 * 0.01 / (np.pi**2 * m * (m * m - 1)), rel=1e-3)


@pytest.mark.parametrize("name", RADIOS)
def test_the_channel_bound_is_the_noise_that_falls_in_the_span_of_the_derivatives(name):
    radio, points = RADIOS[name], np.array([(1, 0, 0.2, 1.0, 0.3, 1e-8), (0, 0.3, -0.6, 0.3, -0.1, -2e-8)])
    unknowns = np.isin(np.arange(12) % 6, [0, 1, *(2 + c for c in radio.observes)])
    units = np.tile([1, 1, 1, 1, 1, 1e-8], 2)

    def channel(p):
        return sum(complex(*row[:2]) * radio.response(row[2:]) for row in (p * units).reshape(2, 6))

    point = points.ravel() / units
    whole, heard = (
        slopes(f, point, 1e-6).reshape(-1, 12)[:, unknowns] for f in (channel, lambda p: radio.combine(channel(p)))
    )
    covariance = np.linalg.inv(2 / 0.1 * (heard.conj().T @ heard).real)
    expected = np.trace(covariance @ whole.conj().T @ whole).real / energy(channel(point).ravel())
    paths = [Path(u, q, complex(re, im), np.eye(4), v, delay) for re, im, u, q, v, delay in points]
    band = {"array": radio.array, "subcarriers": radio.subcarriers, "combiner": radio.combiner}
    assert channel_bound(channel(point), paths, 0.1, **band) == pytest.approx(expected, rel=1e-4)


def test_a_count_of_paths_bounds_a_line_but_not_a_combiner():
    assert channel_bound(np.ones(64), 2, 0.1) == pytest.approx(4 * 0.1 / 64)
    with pytest.raises(InputError, match="needs the array and the paths"):
        channel_bound(np.ones(64), 2, 0.1, array=ARRAY, combiner=np.ones((8, 64)))


def test_position_and_pose_jacobians_match_finite_differences():
    def direct_path(p, user):
        x, y, rotation, u, z, tilt, roll, v = p
        return (Pose((x, y, z), rotation, tilt, roll).direct_path(user) + np.array([u, 0, v, 0])) * units

    user, terms, units = np.array([3.0, 6.0, 1.5]), np.array([1, -2, 0.4, 0, 4, 0.3, -0.2, 0]), np.array([1, 1, 1, C])
    pose = Pose((1, -2, 4), 0.4, 0.3, -0.2)
    by_user, by_pose = (
        slopes(lambda p: direct_path(terms, p), user, 1e-6),
        slopes(lambda p: direct_path(p, user), terms, 1e-6),
    )
    np.testing.assert_allclose(pose.position_jacobian(user) * units[:, None], by_user, atol=1e-8)
    np.testing.assert_allclose(pose.pose_jacobian(user) * units[:, None], by_pose, atol=1e-8)


def test_a_tilted_array_looks_down_to_the_left_of_its_axis():
    np.testing.assert_allclose(Pose((0, 0, 0), np.pi / 2, np.pi / 6).frame[1], [-(0.75**0.5), 0, -0.5], atol=1e-12)


@pytest.mark.parametrize("timing_sigma", [None, 0.0])
def test_the_bound_in_space_inverts_the_numerical_fisher_matrix_with_unknown_clocks(timing_sigma):
    radio, user = RADIOS["panel with a band"], np.array([2.0, 3.0, 1.0])
    poses = [((0, 0, 3), -0.5), ((6, 0, 3), 0.9), ((3, 7, 2), 3.0)]
    shared = {"array": radio.array, "subcarriers": tuple(radio.offsets), "tilt": 0.2, "timing_sigma": timing_sigma}
    stations = [Station(id=f"s{i}", position=p, rotation=r, **shared) for i, (p, r) in enumerate(poses)]

    def heard(p):
        clocks = p[6:] * np.ones(3)
        lengths = np.linalg.norm(np.array([s.antenna_positions for s in stations]) - p[:3], axis=-1)[..., None]
        turns = (lengths * (radio.frequency + radio.offsets) + clocks[:, None, None] * radio.offsets) / C
        return np.exp(1j * p[3:6, None, None] - 2j * np.pi * turns).ravel()

    jacobian = slopes(
        heard,
        np.r_[user, np.zeros(4 if timing_sigma == 0 else 6)],
        np.r_[[1e-7] * 3, [1e-4] * (4 if timing_sigma == 0 else 6)],
    )
    expected = np.linalg.inv(2 * 5 * (jacobian.conj().T @ jacobian).real)[:3, :3]
    found = position_bound(Site(stations=tuple(stations), height_range=(0, 3)), user, [5.0] * 3)
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


def test_the_position_bound_follows_from_each_antennas_distance():
    site, user, snrs = paper_site(), np.array([25.0, 18.0]), [100.0, 0.0, 30.0, 10.0]
    information = np.zeros((2, 2))
    for station, snr in zip(site.stations, snrs, strict=True):
        antennas = station.position[:2] + np.outer(station.array.offsets, station.axis[:2])
        turns = slopes(lambda p, at=antennas: np.linalg.norm(p - at, axis=1), user, 1e-4) * station.array.wavenumber
        information += 2 * snr * station.array.antennas * np.cov(turns.T, bias=True)
    np.testing.assert_allclose(position_bound(site, user, snrs), np.linalg.inv(information), rtol=1e-4)
    assert position_bound(site, user, [0.0] * 4) is None


def test_the_power_map_peaks_on_the_path_at_its_squared_gain():
    cosines, inverse_ranges = np.linspace(-0.5, 0.5, 101), np.linspace(0, 2, 21)
    power = beam_powers(Radio(ARRAY), 3 * wave(ARRAY, np.arccos(0.2), 1.0), cosines, inverse_ranges[:, None])
    assert np.unravel_index(power.argmax(), power.shape) == (10, 70)
    assert power.max() == pytest.approx(9, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0, 0.003), "antennas"), ((8.5, 0.003), "antennas"), ((8, 0), "wavelength"), ((8, 0.003, np.nan), "spacing")],
)
def test_an_impossible_array_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        LinearArray(*arguments)


def test_a_panels_pictures_peak_at_the_paths_direction_and_delay():
    radio, cosines, delays = RADIOS["panel with a band"], np.linspace(-0.5, 0.5, 11), np.linspace(-2e-8, 2e-8, 41)
    samples = 2 * radio.response((0.3, 0, -0.2, 7e-9))
    power, profile = beam_powers(radio, samples, cosines, 0, cosines[:, None]), delay_profile(radio, samples, delays)
    assert (np.unravel_index(power.argmax(), power.shape), profile.argmax()) == ((3, 8), 27)
    assert (power.max(), profile.max()) == pytest.approx((4, 4), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"subcarriers": 64}, "list of offsets"),
        ({"subcarriers": 60e9 + np.arange(4)}, "Subtract the carrier"),
        ({"subcarriers": [0, 1e6, 1e6]}, "twice"),
        ({"combiner": np.ones((64, 8))}, r"shape \(64, 8\).*64 antennas"),
        ({"combiner": np.zeros((8, 64))}, "not all zero"),
    ],
)
def test_an_impossible_radio_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Radio(ARRAY, **options)
