"""Lost antennas and lost phases, as a station sees them in its own snapshots."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import LinearArray, PlanarArray
from nearfix.drift.antennas import ArrayMonitor
from nearfix.estimation.measurement import MEASUREMENT
from nearfix.receiver import Receiver
from nearfix.site.model import Calibration
from nearfix_simulator.scenes import Impaired, random_positions
from nearfix_simulator.sites import factory_room, factory_site, studio_room, studio_site

NO_PATHS = np.zeros(0, MEASUREMENT)
PANEL = replace(
    factory_site().stations[0],
    array=PlanarArray(4, 4, 0.0107),
    subcarriers=tuple(25e6 * np.arange(-8.0, 8.0)),
    antenna_order="columns_from_top",
    phase_sign=1,
)
LINE = replace(PANEL, array=LinearArray(32, 0.0107), subcarriers=None, antenna_order="rows_from_bottom")


def follow(monitor, snapshots, estimate=lambda _: NO_PATHS, first=0):
    for epoch, snapshot in enumerate(snapshots, first):
        monitor.add("ue", epoch, snapshot, estimate(snapshot))
        monitor.assess()
    return monitor.change


def scaled(samples, gains):
    """Behind these gains. The noise, of about −20 dB, comes after them."""
    noise = np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [1, 1j] * 0.07 * np.abs(samples).mean()
    return (samples.swapaxes(1, -1) * gains).swapaxes(1, -1) + noise


@pytest.fixture(scope="module", params=[PANEL, LINE], ids=["panel", "line"])
def traffic(request):
    site, rng = replace(factory_site(), stations=(request.param,)), np.random.default_rng(4)
    scene = Impaired(factory_room(), imperfection_db=-13)
    return request.param, scene.uplinks(site, random_positions(site, scene, rng, 40), rng, 30).samples[:, 0]


def test_lost_antennas_are_named_as_in_the_samples_until_they_are_back(traffic):
    station, samples = traffic
    monitor, gains = ArrayMonitor(station), ~np.isin(np.arange(station.array.antennas), [2, 3, 13])
    assert (follow(monitor, samples), monitor.is_judged) == (None, True)
    change = follow(monitor, scaled(samples, gains), first=100)
    assert (change.kind, change.antennas, change.first_epoch >= 100) == ("antennas", [2, 3, 13], True)
    assert follow(monitor, samples) is None
    assert follow(ArrayMonitor(replace(station, dead_antennas=(2, 3, 13))), scaled(samples, gains)) is None


def test_new_phases_are_drift_unless_the_calibration_has_them(traffic):
    station, samples = traffic
    gains = np.exp(2j * np.pi * np.random.default_rng(5).random(station.array.antennas))
    change = follow(ArrayMonitor(station), scaled(samples, gains))
    assert (change.kind, change.antennas, change.phase_error_deg > 50) == ("phases", [], True)
    calibrated = ArrayMonitor(replace(station, calibration=Calibration(gains)))
    assert (follow(calibrated, scaled(samples, gains)), calibrated.is_judged) == (None, True)


@pytest.mark.parametrize(
    ("array", "turned", "degrees"),
    [
        (LinearArray(64, 0.0107), np.arange(32, 64), 180),
        (LinearArray(64, 0.0107), np.arange(16, 32), 100),
        (LinearArray(64, 0.0107), np.array([20]), 180),
        (PlanarArray(8, 8, 0.0107), np.arange(32), 120),
    ],
    ids=["half a line", "a board", "one antenna", "half a panel"],
)
def test_a_part_that_loses_its_phase_counts_with_all_its_antennas_until_the_rest_do_too(array, turned, degrees):
    rng, monitor = np.random.default_rng(9), ArrayMonitor(replace(LINE, array=array))
    places = np.indices(array.grid_shape).reshape(2, -1)
    waves, phases = np.exp(1j * rng.uniform(-2, 2, (40, 2)) @ places), degrees * np.isin(np.arange(64), turned)
    change = follow(monitor, scaled(waves, np.exp(1j * np.radians(phases))))
    assert change.phase_error_deg == pytest.approx(phases.std(), abs=3)
    if phases.std() < 40:
        change = follow(monitor, scaled(waves, np.exp(2j * np.pi * rng.random(64))), first=100)
        assert (change.phase_error_deg > 50, change.first_epoch >= 100) == (True, True)


def test_the_alarm_of_half_a_line_lasts_among_echoes_until_its_phase_is_back():
    site, rng = replace(factory_site(), stations=(LINE,)), np.random.default_rng(4)
    scene, monitor = Impaired(factory_room(), imperfection_db=-25), ArrayMonitor(LINE)
    samples = scene.uplinks(site, random_positions(site, scene, rng, 160), rng, 20).samples[:, 0]
    has_alarm = [follow(monitor, [each]) is not None for each in scaled(samples, np.repeat([1, -1], 16))]
    assert has_alarm == sorted(has_alarm)
    assert has_alarm[50]
    assert follow(monitor, samples[:50]) is None


def test_the_fading_at_one_place_is_not_judged_and_nor_is_noise(traffic):
    station, samples = traffic
    fading = np.random.default_rng(6).normal(size=(station.array.antennas, 2)) @ [1, 1j]
    for snapshots in (scaled(samples[[0] * 60], fading), scaled(samples, 0), 0 * samples, np.nan * samples):
        monitor = ArrayMonitor(station)
        assert (follow(monitor, snapshots), monitor.is_judged) == (None, False)


def test_antennas_that_surround_the_user_have_lost_their_phases_when_no_place_fits():
    site, rng = studio_site(), np.random.default_rng(7)
    samples = studio_room().uplinks(site, random_positions(site, studio_room(), rng, 24), rng, 30).samples[:, 0]
    receiver, monitor = Receiver(site, "ceiling"), ArrayMonitor(site.stations[0])

    def estimate(snapshot):
        return receiver.records(receiver.estimate(snapshot))

    assert (follow(monitor, samples, estimate), monitor.is_judged) == (None, True)
    change = follow(monitor, samples * np.exp(2j * np.pi * rng.random(40)) * (np.arange(40) != 7), estimate)
    assert (change.kind, change.phase_error_deg, change.antennas) == ("phases", None, [7])


def test_a_long_line_names_its_lost_antennas_while_the_direction_changes_slowly():
    monitor = ArrayMonitor(replace(LINE, array=LinearArray(64, 0.0107)))
    waves = np.exp(1j * np.outer(np.linspace(0.3, 1.2, 50), np.arange(64)))
    noise = np.random.default_rng(8).normal(scale=0.2, size=(*waves.shape, 2)) @ [1, 1j]
    assert follow(monitor, waves * ~np.isin(np.arange(64), [5, 40]) + noise).antennas == [5, 40]


def test_an_antenna_in_a_dip_of_its_own_pattern_is_not_lost(traffic):
    station, samples = traffic
    monitor, gains = ArrayMonitor(station), np.where(np.arange(station.array.antennas) == 3, 0.2, 1)
    assert (follow(monitor, scaled(samples, gains)), monitor.is_judged) == (None, True)
