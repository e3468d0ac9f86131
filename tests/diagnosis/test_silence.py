"""Healthy data draw no finding, and a fit that nothing mends blames no setting."""

import re

import numpy as np
import pytest

from nearfix import InputError, diagnose
from nearfix.diagnosis import trial
from nearfix_simulator.scenes import random_room
from nearfix_simulator.sites import factory_room, hall_room, studio_room, studio_site
from tests.diagnosis.support import (
    FACTORY,
    FIELD,
    HALL,
    OPEN,
    band,
    changed,
    examine,
    line,
    panel,
    record,
    recorded,
    with_random_gains,
)

SHORT = changed(FIELD, array=line(64))
HEALTHY = {
    "open": (FIELD, OPEN, {}),
    "noise": (SHORT, OPEN, {"snr_db": -30}),
    "three blocked": (SHORT, OPEN, {"blocked": 3}),
    "small arrays": (changed(HALL, array=line(16)), hall_room(), {}),
    "grating lobes": (changed(HALL, array=line(64, 1.0)), OPEN, {}),
    "conventions": (changed(changed(FIELD, [0, 1], phase_sign=1), [1, 2], reverse_antennas=True), OPEN, {}),
    "calibrated": (with_random_gains(FIELD, np.random.default_rng(0)), OPEN, {}),
    "blocked room": (HALL, random_room(HALL, np.random.default_rng(0)), {"blocked": 1}),
    "panels": (FACTORY, factory_room(), {}),
    "small panels": (changed(FACTORY, array=panel(2, 4), subcarriers=band(range(-8, 8))), factory_room(), {}),
    "ceiling": (studio_site(), studio_room(), {}),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_data_draw_no_finding(name):
    site, scene, options = HEALTHY[name]
    samples, positions = record(site, 15, 8, scene, **options)
    samples[3], samples[5, -1], positions[7] = np.nan, np.nan, np.nan
    assert diagnose(site, samples, positions) == []


@pytest.mark.parametrize("name", ["open", "small panels"])
def test_the_echoes_of_one_scene_draw_no_finding(name):
    (site, scene, options), rng = HEALTHY[name], np.random.default_rng(1)
    place = record(site, 15, 1, scene, **options)[1]
    assert diagnose(site, scene.uplinks(site, place[[0] * 4], rng, **options).samples) == []


@pytest.mark.parametrize(
    ("name", "site"), [("field", FIELD), ("hall", HALL), ("factory", FACTORY)], ids=["field", "hall", "factory"]
)
def test_a_good_run_on_healthy_data_starts_no_trial(name, site, monkeypatch):
    monkeypatch.setattr(trial, "Locator", lambda _: pytest.fail("the locator ran"))
    diagnosis = examine(site, *recorded(name), suspicious=False)
    assert (diagnosis.findings, diagnosis.mended, diagnosis.observation) == ((), None, None)


def test_a_fit_that_nothing_mends_is_described_without_blame():
    samples, positions = recorded("field")
    samples[:, 2] = record(FIELD, seed=5)[0][:, 2]  # another user's
    diagnosis = examine(FIELD, samples, positions)
    assert (diagnosis.findings, diagnosis.mended) == ((), None)
    assert re.search(r"bs3 in [01] of 16.*None of the usual", diagnosis.observation)
    assert not re.search(r"\w_\w|height|carrier|phase|calibrat|unit|order|offset", diagnosis.observation)


def test_a_truth_of_another_walk_blames_nothing():
    diagnosis = examine(FIELD, recorded("field")[0], record(FIELD, seed=5)[1])
    assert diagnosis.findings == ()
    assert "m from the truth" in diagnosis.observation


@pytest.mark.parametrize("samples", [np.zeros((0, 4, 256)), np.zeros((5, 4, 256)), np.full((5, 4, 256), np.nan)])
def test_empty_data_draw_no_finding(samples):
    assert diagnose(FIELD, samples) == []


def test_samples_of_another_shape_are_refused():
    with pytest.raises(InputError, match=r"shape \(2, 3, 256\), but the site needs \(epochs, 4, 256\)"):
        diagnose(FIELD, np.ones((2, 3, 256)))
