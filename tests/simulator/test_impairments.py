"""Imperfect arrays and diffuse scatter, measured against the same scene without them."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix.errors import InputError
from nearfix.model.arrays import AntennaArray, LinearArray, PlanarArray
from nearfix.site.model import Site, Station
from nearfix_simulator.scenes import Impaired, OpenScene, Room, random_positions
from nearfix_simulator.scenes.hardware import mutual_impedances
from nearfix_simulator.service.world import World
from nearfix_simulator.sites import PRESETS, hall_room, hall_site, named_scene

WAVELENGTH = 0.06
BAND = tuple((np.arange(24) - 11.5) * 2e6)
FREE_SPACE = OpenScene(scatterers=0)
RING = 0.06 * np.c_[np.cos(np.arange(6.0)), np.sin(np.arange(6.0)), np.zeros(6)]
ARRAYS = {
    "line": LinearArray(16, WAVELENGTH),
    "dense line": LinearArray(8, WAVELENGTH, WAVELENGTH / 8),
    "panel": PlanarArray(4, 4, WAVELENGTH),
    "listed": AntennaArray(RING, WAVELENGTH),
}


def rng(seed=0):
    return np.random.default_rng(seed)


def decibels(power):
    return 10 * np.log10(power)


def station(array="panel", **settings):
    return Station(**{"id": "a", "array": ARRAYS[array], "position": (0.0, 0.0, 0.0), "rotation": 0.0} | settings)


def far_users(station, count):
    """Users 100 m away, drawn evenly in the direction cosines of the station's field of view."""
    draw = rng(5)
    u, v = draw.uniform(-1, 1, (2, 2 * count))
    v *= station.array.kind != "line"
    u, v = np.array([u, v])[:, u**2 + v**2 < 1][:, :count]
    side = draw.choice([-1, 1], count) if station.array.all_round else 1
    return 100 * np.c_[u, side * np.sqrt(1 - u**2 - v**2), v] @ station.frame


def over_ideal(station, users, imperfection_db=-12, **options):
    """A lone path's response over the ideal array's, shape (users, antennas[, subcarriers])."""
    site, scene = Site(stations=(station,)), Impaired(FREE_SPACE, imperfection_db=imperfection_db, **options)
    return scene.uplinks(site, users, rng()).channels[:, 0] / FREE_SPACE.uplinks(site, users, rng()).channels[:, 0]


def scatter(site, scene, users, seed=0, **options):
    """What diffuse scatter adds to the channels, shape (users, stations, antennas[, subcarriers])."""
    with_scatter = Impaired(scene, **{"diffuse_db": -10} | options)
    return with_scatter.uplinks(site, users, rng(seed)).channels - scene.uplinks(site, users, rng(seed)).channels


def likeness(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(("band", "stated"), [(None, -20), (BAND, -7)], ids=["carrier", "band"])
def test_a_lone_path_differs_by_the_stated_power_and_each_antenna_is_right_on_average(array, band, stated):
    built = station(array, subcarriers=band, rotation=0.7, tilt=0.2)
    errors = over_ideal(built, far_users(built, 300), stated).reshape(300, built.array.antennas, -1) - 1
    assert decibels(np.mean(abs(errors) ** 2)) == pytest.approx(stated, abs=0.5)
    assert abs(errors.mean(axis=(0, 2))).max() < 0.2 * 10 ** (stated / 20)


def test_errors_are_smooth_grow_towards_grazing_and_partly_bend_the_bearing():
    u = np.linspace(-0.98, 0.98, 99)
    users = 100 * np.c_[u, np.sqrt(1 - u**2), 0 * u]
    errors = np.array([over_ideal(station("line"), users, hardware_seed=seed) - 1 for seed in range(4)])
    powers = np.mean(abs(errors) ** 2, axis=(0, 2))
    assert np.mean(abs(np.diff(errors, axis=1)) ** 2) < 0.05 * powers.mean()
    assert powers[abs(u) > 0.8].mean() > 2 * powers[abs(u) < 0.3].mean()
    slope = ARRAYS["line"].offsets / np.linalg.norm(ARRAYS["line"].offsets)
    bending = np.mean((errors.imag @ slope) ** 2) / 16 / powers.mean()
    assert 0.2 < bending < 0.6  # independent errors would put 1/32 of their power into a slope of phase


def test_ripple_is_partly_common_to_the_chains():
    (gains,) = over_ideal(station(subcarriers=BAND), [(0, 100, 0)])
    ripple = gains / gains.mean(axis=1, keepdims=True) - 1
    assert 0.4 < np.mean(abs(ripple.mean(axis=0)) ** 2) / np.mean(abs(ripple) ** 2) < 0.85


def test_mutual_resistance_is_the_overlap_of_the_dipoles_far_fields():
    array = PlanarArray(2, 3, WAVELENGTH, 0.4 * WAVELENGTH)
    up, turn = np.meshgrid((np.arange(200) + 0.5) / 100 - 1, np.arange(60) * np.pi / 30)
    flat = np.sqrt(1 - up**2)
    directions = np.stack([flat * np.cos(turn), flat * np.sin(turn), up], axis=-1).reshape(-1, 3)
    fields = flat.reshape(-1, 1) * np.exp(1j * array.wavenumber * directions @ array.elements.T)
    overlaps = (fields.conj().T @ fields).real / np.sum(flat**2)
    np.testing.assert_allclose(mutual_impedances(array).real + np.eye(6), overlaps, atol=1e-3)


def test_hardware_follows_the_seed_and_the_id_and_turns_with_the_station():
    upright, turned = station(), station(rotation=2.0, tilt=0.4)
    users = far_users(upright, 5)
    gains = over_ideal(upright, users)
    np.testing.assert_allclose(over_ideal(turned, far_users(turned, 5)), gains, atol=1e-6)
    for other in (over_ideal(upright, users, hardware_seed=1), over_ideal(station(id="b"), users)):
        assert likeness(other - 1, gains - 1) < 0.7


def test_the_combiner_and_dead_chains_come_after_the_imperfection():
    combiner = np.exp(2j * np.pi * rng().random((5, 16)))
    scene, user = Impaired(FREE_SPACE, imperfection_db=-10), (3, 9, 1)
    plain, hybrid, broken = (
        scene.uplink(Site(stations=(station(subcarriers=BAND, **settings),)), user, rng(), snr_db=200)
        for settings in ({}, {"combiner": combiner}, {"dead_antennas": (2,)})
    )
    np.testing.assert_allclose(hybrid.samples[0], combiner @ plain.channels[0], rtol=1e-6)
    np.testing.assert_allclose(broken.channels[0], plain.channels[0] * (np.arange(16) != 2)[:, None])


@pytest.mark.parametrize("name", PRESETS)
def test_scatter_has_the_stated_power_for_the_median_user(name):
    site = PRESETS[name].site()
    site = replace(site, stations=site.stations[:1])
    scene = named_scene(PRESETS[name].scene, site, 0)
    users = random_positions(site, scene, rng(), 60)
    scattered = np.mean(abs(scatter(site, scene, users).reshape(60, -1)) ** 2, axis=1)
    direct = np.mean(abs(FREE_SPACE.uplinks(site, users, rng()).channels.reshape(60, -1)) ** 2, axis=1)
    assert decibels(np.median(scattered / direct)) == pytest.approx(-10, abs=1.2)


@pytest.mark.parametrize(
    "scene",
    [FREE_SPACE, hall_room(), Room((0, 0, 0), (26, 17, 5), x_walls=None, y_walls=None, floor=None, ceiling=None)],
    ids=["open", "room", "room without surfaces"],
)
def test_scatter_stays_for_a_standing_user_and_fades_for_a_moving_one(scene):
    site, here, nearby = hall_site(), (12.0, 6.0), (12.02, 6.01)
    first, moved = scatter(site, scene, [here, nearby])[:, 0]
    assert likeness(first, scatter(site, scene, [here], seed=1)[0, 0]) == pytest.approx(1)
    assert likeness(first, moved) < 0.5
    assert likeness(first, scatter(site, scene, [here], hardware_seed=1)[0, 0]) < 0.5


def test_without_a_strength_the_samples_are_the_scenes_own():
    site, room = hall_site(), hall_room()
    samples = [scene.uplinks(site, [(12, 6)], rng()).samples for scene in (room, Impaired(room, hardware_seed=3))]
    np.testing.assert_array_equal(*samples)


def test_the_map_still_gets_the_rooms_plan():
    plain, impaired = (World(hall_site(), s, 0).state().room for s in (hall_room(), Impaired(hall_room())))
    assert impaired == plain is not None


@pytest.mark.parametrize("strength", [{"imperfection_db": 12}, {"imperfection_db": np.nan}, {"diffuse_db": np.inf}])
def test_a_strength_out_of_range_is_refused(strength):
    with pytest.raises(InputError, match="must be between"):
        Impaired(FREE_SPACE, **strength)
