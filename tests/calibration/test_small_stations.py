"""Calibrating stations of one to three antennas."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import Calibration, InputError, calibrate
from nearfix_simulator.scenes import OpenScene, random_positions
from nearfix_simulator.sites import hall_room
from tests.support.small_stations import small_site


def as_built(site, rng, dead=None):
    """The site with unknown phases, and with cables of up to 30 ns that differ by 0.5 ns within a station."""
    stations = []
    for station in site.stations:
        count = station.array.antennas
        gains = rng.uniform(0.7, 1.3, count) * np.exp(2j * np.pi * rng.random(count))
        if dead is not None:
            gains[dead] = 0
        delays = rng.uniform(0, 30e-9) + rng.uniform(0, 0.5e-9, count) if station.subcarriers else None
        stations.append(replace(station, calibration=Calibration(gains, delays=delays)))
    return replace(site, stations=stations)


def walk(site, scene, rng):
    users = random_positions(site, scene, rng, 48)
    return scene.uplinks(site, users, rng, 20).samples, users


@pytest.mark.parametrize(("antennas", "dead"), [(1, None), (2, None), (3, None), (3, 0)])
def test_phases_and_cables_are_learnt_in_a_room(antennas, dead):
    site, rng = small_site(antennas), np.random.default_rng(antennas)
    truth = as_built(site, rng, dead)
    result = calibrate(site, *walk(truth, hall_room(), rng))
    delay_errors = []
    for learnt, built in zip(result.site.stations, truth.stations, strict=True):
        live = built.calibration.gains != 0
        assert (learnt.calibration.gains != 0).tolist() == live.tolist()
        ratios = learnt.calibration.gains[live] / built.calibration.gains[live]
        np.testing.assert_allclose(ratios / ratios[0], 1, atol=0.12)
        delay_errors += list((learnt.calibration.delays - built.calibration.delays)[live])
        assert learnt.position == built.position
    assert np.ptp(delay_errors) < 0.4e-9
    assert np.median(result.after.errors) < 0.2 < 0.5 < np.median(result.before.errors)


def test_phases_are_learnt_on_one_subcarrier():
    site, rng = replace(small_site(3, subcarriers=None), environment="open"), np.random.default_rng(0)
    truth = as_built(site, rng)
    result = calibrate(site, *walk(truth, OpenScene(), rng))
    for learnt, built in zip(result.site.stations, truth.stations, strict=True):
        ratios = learnt.calibration.gains / built.calibration.gains
        np.testing.assert_allclose(ratios / ratios[0], 1, atol=0.15)


def test_antennas_in_the_wrong_order_are_not_taken_for_phases():
    site, rng = small_site(2), np.random.default_rng(0)
    samples, users = walk(site, hall_room(), rng)
    samples[:, 1] = samples[:, 1, ::-1]
    with pytest.raises(InputError, match=r"bs2 has phases.*order of its antennas"):
        calibrate(site, samples, users)
