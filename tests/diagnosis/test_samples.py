"""Samples and true positions are spoilt on purpose, as other programs spoil them."""

import numpy as np
import pytest

from nearfix import diagnose
from tests.diagnosis.support import (
    FACTORY,
    FIELD,
    HALL,
    OPEN,
    changed,
    only_hint,
    record,
    recorded,
    with_random_gains,
)

PLAIN = np.arange(256)
ORDERS = {
    "halves": np.roll(PLAIN, 128),
    "text": np.array(sorted(PLAIN, key=str)),
    "even then odd": np.r_[PLAIN[::2], PLAIN[1::2]],
    "boards backwards": PLAIN.reshape(-1, 16)[::-1].ravel(),
    "two boards": np.r_[PLAIN[:32], PLAIN[96:128], PLAIN[64:96], PLAIN[32:64], PLAIN[128:]],
}


@pytest.mark.parametrize("name", ORDERS)
def test_an_order_of_the_antennas_is_found(name):
    samples, _ = recorded("field")
    samples[:, 1] = samples[:, 1, ORDERS[name]]
    finding, mended = only_hint(FIELD, samples)
    assert (finding.causes, finding.stations) == (("antenna_order",), ("bs2",))
    assert mended.stations[1].antenna_order == tuple(ORDERS[name])


def test_any_order_is_found_by_the_truth():
    (samples, positions), order = recorded("field"), np.random.default_rng(0).permutation(256)
    samples[:, 2] = samples[:, 2, order]
    finding, mended = only_hint(FIELD, samples, positions)
    assert (finding.causes, finding.stations) == (("antenna_order",), ("bs3",))
    assert mended.stations[2].antenna_order == tuple(order)


@pytest.mark.parametrize(
    ("antennas", "name", "site"),
    [
        (PLAIN[128:], "hall", HALL),
        (PLAIN[1::2], "field", FIELD),
        (np.sort(np.random.default_rng(0).permutation(256)[:90]), "field", FIELD),
    ],
    ids=["half, in a room", "every other", "any"],
)
def test_inverted_antennas_are_listed(antennas, name, site):
    samples, _ = recorded(name)
    samples[:, 1, antennas] *= -1
    finding, mended = only_hint(site, samples)
    assert (finding.causes, finding.stations) == (("inverted_antennas",), ("bs2",))
    assert mended.stations[1].inverted_antennas == tuple(antennas)


def test_dead_antennas_are_listed_in_the_recorded_order():
    site = changed(FIELD, [1], reverse_antennas=True, dead_antennas=(3,))
    actual = changed(site, [1], dead_antennas=(3, 17, 40, 41, 42))
    assert "At bs2, some antennas seem dead. Set dead_antennas = [3, 17, 40, 41, 42]." in str(
        only_hint(site, *record(actual))[0]
    )
    assert diagnose(actual, *record(actual)) == []


@pytest.mark.parametrize(("which", "known"), [([0, 1, 2, 3], False), ([0, 2], True)])
def test_unknown_antenna_phases_call_for_a_calibration(which, known):
    finding, mended = only_hint(FIELD, *record(with_random_gains(FIELD, np.random.default_rng(7), which)), known)
    assert (finding.causes, finding.stations, mended) == (("calibration",), tuple(f"bs{n + 1}" for n in which), None)
    assert finding.advises_calibration
    assert "`nearfix calibrate`, which needs no true positions" in str(finding)


def test_a_stale_calibration_is_named():
    finding, _ = only_hint(with_random_gains(FIELD, np.random.default_rng(8), [1]), *recorded("field"))
    assert "At bs2" in str(finding)
    assert "no longer fits" in str(finding)


@pytest.mark.parametrize("zero", [127.5 + 127.5j, 30 - 12j])
def test_a_dc_offset_is_measured(zero):
    samples, _ = recorded("field")
    finding, mended = only_hint(FIELD, 25 * samples / np.abs(samples).max() + zero)
    assert finding.causes == ("offset",)
    assert [station.sample_offset for station in mended.stations] == pytest.approx([zero] * 4, abs=0.15)


def test_an_offset_at_each_antenna():
    samples, _ = recorded("field")
    offsets = 4 * np.abs(samples).mean() * np.exp(2j * np.pi * np.random.default_rng(0).random((4, 256)))
    assert "each antenna's mean" in str(only_hint(FIELD, samples + offsets)[0])


FORMS = {
    'sample_form = "magnitude_radians"': lambda z: np.abs(z) + 1j * np.angle(z),
    'sample_form = "magnitude_degrees"': lambda z: np.abs(z) + 1j * (np.angle(z, deg=True) % 360),
    "a magnitude in decibels and a phase in degrees": lambda z: 20 * np.log10(np.abs(z)) + 1j * np.angle(z, deg=True),
    "a phase in radians and a magnitude": lambda z: np.angle(z) + 1j * np.abs(z),
}


@pytest.mark.parametrize("words", FORMS)
def test_magnitude_with_phase(words):
    finding, _ = only_hint(FIELD, FORMS[words](recorded("field")[0][:5]))
    assert (finding.causes, words in str(finding)) == (("sample_form",), True)


@pytest.mark.parametrize(("spoil", "words"), [(np.abs, "magnitudes alone"), (np.real, "no imaginary part")])
@pytest.mark.parametrize(("name", "site"), [("field", FIELD), ("factory", FACTORY)], ids=["field", "factory"])
def test_samples_without_phase_are_a_fact_with_no_remedy(spoil, words, name, site):
    (finding,) = diagnose(site, spoil(recorded(name)[0]))
    assert (finding.causes, finding.after, words in str(finding)) == (("no_phase",), None, True)


@pytest.mark.parametrize(("copy", "original"), [(2, 1), (0, 3)])
def test_the_copy_is_told_from_its_original(copy, original):
    samples, _ = recorded("field")
    samples[:, copy] = samples[:, original]
    (finding,) = diagnose(FIELD, samples)
    assert (finding.causes, finding.stations) == (("copied",), (f"bs{copy + 1}",))
    assert f"a copy of bs{original + 1}'s" in str(finding)


@pytest.mark.parametrize("since", [0, 8])
def test_a_frozen_station(since):
    samples, _ = recorded("field")
    samples[since:, 1] = samples[since, 1]
    (finding,) = diagnose(FIELD, samples)
    assert (finding.causes, finding.stations) == (("frozen",), ("bs2",))
    assert f"{15 - since} of 16" in str(finding)


TRUTHS = {
    "in millimetres. Multiply them by 0.001": lambda x, y: (1000 * x, 1000 * y),
    "Take their (y, x) as (x, y)": lambda x, y: (y, x),
    "y axis up. Take their (x, -z) as (x, y)": lambda x, y: (x, 0 * x, -y),
    "by 0.01, to have them in metres, and take their (x, z)": lambda x, y: (100 * x, 0 * x + 150, 100 * y),
    "another origin. Add (-12.5, 3) m": lambda x, y: (x + 12.5, y - 3),
    "turn that by -36.87 degrees": lambda x, y: (0.8 * x - 0.6 * y + 5, 0.6 * x + 0.8 * y),
    "lag the samples by 2 epochs": lambda x, y: (np.roll(x, 2), np.roll(y, 2)),
}


@pytest.mark.parametrize("words", TRUTHS)
def test_the_truth_is_blamed_where_the_stations_agree(words):
    samples, positions = recorded("field")
    finding, mended = only_hint(FIELD, samples, np.column_stack(TRUTHS[words](*positions.T)))
    assert (words in str(finding), mended) == (True, None), finding


def test_a_lag_of_part_of_an_epoch_in_a_long_walk():
    def walk(epochs):
        return np.c_[25 + 12 * np.cos(epochs / 20), 25 + 12 * np.sin(epochs / 30)]

    samples = OPEN.uplinks(FIELD, walk(np.arange(100)), np.random.default_rng(0)).samples
    assert "lead the samples by 3.5 epochs" in str(only_hint(FIELD, samples, walk(np.arange(100) + 3.5))[0])


def test_a_wrong_truth_and_a_wrong_site_are_both_named():
    samples, positions = recorded("field")
    assert {f.causes for f in diagnose(FIELD, samples.conj(), 1000 * positions)} == {("phase_sign",), ("units",)}
