"""The habits of radios and simulators with panels and bands, each made by hand from a plain recording."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import PlanarArray
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import factory_room, studio_room, studio_site
from tests.diagnosis.support import (
    FACTORY,
    FIELD,
    PANELS,
    band,
    changed,
    examine,
    line,
    only_hint,
    panel,
    record,
    recorded,
    typical_error,
)


def heard(site, **options):
    return record(site, 2, 6, factory_room(), **options)


def assert_mended(site, samples, positions, cause, *words, known=False):
    finding, mended = only_hint(site, samples, positions, known)
    assert cause in finding.causes, finding
    assert all(word in str(finding) for word in words), finding
    assert typical_error(mended, samples, positions) < 0.15
    return mended


def test_dc_first():
    site = changed(FACTORY, subcarriers=band(np.arange(21) - 10, 6.25e6))
    samples, positions = heard(site)
    assert_mended(site, np.fft.ifftshift(samples, axes=-1), positions, "subcarrier_order", '"dc_first"')


def test_fftshift_where_ifftshift_was_meant():
    site = changed(FACTORY, subcarriers=band(np.arange(21) - 10, 6.25e6))
    samples, positions = heard(site)
    assert_mended(site, np.fft.fftshift(samples, axes=-1), positions, "subcarrier_order", '"dc_last"')


def test_a_gap_at_dc():
    true = changed(FACTORY, subcarriers=band([*range(-16, 0), *range(1, 17)], 6.25e6))
    mended = assert_mended(FACTORY, *heard(true), "subcarriers", "unevenly")
    assert mended.stations[0].subcarriers == true.stations[0].subcarriers


def test_the_uneven_subcarriers_of_the_intel_5300():
    true = changed(FACTORY, subcarriers=band([*range(-28, -1, 2), -1, *range(1, 28, 2), 28], 312.5e3))
    samples, _ = record(true, 2, 10, OpenScene(), snr_db=30)
    samples *= np.exp(
        -2j * np.pi * np.random.default_rng(0).uniform(2e-7, 6e-7, (10, 4, 1, 1)) * true.stations[0].subcarriers
    )
    finding, mended = only_hint(changed(FACTORY, subcarriers=band(np.arange(30) - 14.5, 625e3)), samples)
    assert "Intel 5300" in str(finding)
    assert mended.stations[0].subcarriers == true.stations[0].subcarriers


@pytest.mark.parametrize("size", [30, 1], ids=["large", "as loud as the rest"])
def test_junk_at_dc_and_in_the_guards(size):
    (samples, positions), junk = recorded("factory"), [0, 1, 2, 16, 30, 31]
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 4, 32, 6)))
    samples[..., junk] = size * np.abs(samples).mean(axis=(2, 3), keepdims=True) * noise
    mended = assert_mended(FACTORY, samples, positions, "ignored_subcarriers")
    assert {station.ignored_subcarriers for station in mended.stations} == {tuple(junk)}


def test_a_sub_band_turned_by_180_degrees():
    samples, positions = recorded("factory")
    samples[..., 8:] *= -1
    mended = assert_mended(FACTORY, samples, positions, "inverted_subcarriers")
    assert {station.inverted_subcarriers for station in mended.stations} == {tuple(range(8))}


def test_three_habits_of_one_radio_together():
    samples, _ = recorded("factory")
    samples[..., 8:] *= -1
    samples = np.fft.ifftshift(samples, axes=-1)
    samples[..., 0] = 10 * np.abs(samples).max()
    station = examine(FACTORY, samples[:8]).mended.stations[0]
    assert (station.subcarrier_order, station.ignored_subcarriers) == ("dc_first", (0,))
    assert station.inverted_subcarriers == tuple(range(16, 24))


def test_each_antenna_with_a_delay_of_its_own():
    samples, _ = record(FACTORY, 2, 8, factory_room())
    rng = np.random.default_rng(0)
    samples *= np.exp(
        2j * np.pi * (rng.random((4, 32, 1)) - rng.normal(0, 1e-8, (4, 32, 1)) * FACTORY.stations[0].subcarriers)
    )
    finding, _ = only_hint(FACTORY, samples)
    assert (finding.causes, "phases and delays" in str(finding)) == (("calibration",), True)


def test_a_table_maps_channels_to_places():
    (samples, positions), table = record(PANELS, 2, 16, OpenScene(0)), np.random.default_rng(0).permutation(16)
    mended = assert_mended(PANELS, samples[:, :, table], positions, "antenna_order", known=True)
    assert {station.antenna_order for station in mended.stations} == {tuple(table)}


def test_a_stripped_linear_phase_is_no_range():
    assert_mended(changed(FACTORY, timing_sigma=0.0), *recorded("factory"), "timing", "Remove timing_sigma_s")


def test_no_beam_squint():
    site = changed(FIELD, array=line(128), subcarriers=band(np.arange(16) - 7.5, 3e8))
    assert_mended(site, *record(changed(site, squint=False), count=8), "squint", "squint = false")


@pytest.mark.parametrize(("rows", "columns"), [(3, 6)])
def test_a_panel_counted_down_its_columns_from_the_top_left(rows, columns):
    site = changed(FACTORY, array=panel(rows, columns))
    samples, positions = heard(site)
    counted = samples.reshape(6, 4, rows, columns, 32)[:, :, ::-1].swapaxes(2, 3).reshape(samples.shape)
    assert_mended(site, counted, positions, "antenna_order", 'antenna_order = "columns_from_top"')


def test_rows_and_columns_exchanged():
    assert_mended(changed(FACTORY, array=panel(8, 4)), *recorded("factory"), "antenna_order", "antennas = [4, 8]")


@pytest.mark.parametrize("order", ["blocks", "interleaved"])
def test_two_polarizations(order):
    samples, positions = recorded("factory")
    other = 0.7 * samples * np.exp(2j * np.pi * np.random.default_rng(0).random((6, 4, 1, 1)))
    both = np.stack([samples, other], axis=2 if order == "blocks" else 3).reshape(6, 4, 64, 32)
    mended = assert_mended(changed(FACTORY, array=panel(8, 8)), both, positions, "polarizations", "polarizations = 2")
    assert (mended.stations[0].array.rows, mended.stations[0].polarization_order) == (4, order)


@pytest.mark.parametrize(("typed", "words"), [(105, "zenith"), (0, "missing")])
def test_tilts(typed, words):
    true = changed(PANELS, tilt=math.radians(15))
    recording = record(true, 2, 8, OpenScene(0), snr_db=30)
    mended = assert_mended(changed(true, tilt=math.radians(typed)), *recording, "tilt", words)
    assert [math.degrees(station.tilt) for station in mended.stations] == pytest.approx([15] * 4, abs=0.5)


def test_a_panel_with_the_other_phase_sign():
    samples, positions = recorded("factory")
    assert_mended(FACTORY, samples.conj(), positions, "phase_sign", "phase_sign = 1")


def test_users_of_many_heights_under_a_site_of_one():
    site = replace(PANELS, environment="open")
    samples, positions = record(replace(site, height_range=(0.2, 1.8)), 2, 8, OpenScene(0), snr_db=30)
    mended = assert_mended(site, samples, positions, "height", known=True)
    assert mended.height_range[0] <= positions[:, 2].min()


def test_a_carrier_at_the_edge_of_the_band_is_found_by_a_truth_that_the_ellipses_miss():
    site = replace(changed(PANELS, array=panel(4, 8)), environment="open")
    true = changed(site, array=PlanarArray(4, 8, 0.05 / 1.014, 0.025))
    finding, _ = only_hint(site, *record(true, 2, 8, OpenScene(0), snr_db=35))
    assert "wavelength" in finding.causes


def test_a_pilot_that_was_left_in():
    (samples, _), steps = recorded("factory"), np.arange(32)
    finding, mended = only_hint(FACTORY, samples * np.exp(-7j * np.pi * steps * (steps + 1) / 31))
    assert (finding.causes, mended) == (("pilot",), None)


def test_taps_for_subcarriers():
    finding, mended = only_hint(FACTORY, np.fft.ifft(np.fft.ifftshift(recorded("factory")[0], axes=-1)))
    assert (finding.causes, "and then fftshift" in str(finding), mended) == (("taps",), True, None)


def test_phases_that_were_detrended_at_each_antenna():
    samples, steps = recorded("factory")[0], np.arange(32) - 15.5
    phases = np.unwrap(np.angle(samples))
    lines = phases.mean(axis=-1, keepdims=True) + steps * (phases @ steps)[..., None] / (steps @ steps)
    (finding,) = examine(FACTORY, samples * np.exp(-1j * lines), suspicious=False).findings
    assert (finding.causes, len(finding.stations), "detrended" in str(finding)) == (("no_phase",), 4, True)


def test_a_site_with_looks_is_mended_and_keeps_them():
    site = changed(PANELS, polarizations=2, polarization="both", looks=2)
    samples, positions = record(site, 1, 6, OpenScene(0))
    mended = examine(changed(site, [1], antenna_order="columns_from_bottom"), samples, positions).mended
    assert np.array_equal(mended.stations[1].recorded_rows, site.stations[1].recorded_rows)
    assert {station.look_count for station in mended.stations} == {4}


def test_a_conjugated_combiner():
    combiner = np.exp(2j * np.pi * np.random.default_rng(0).random((24, 64)))
    true = changed(FIELD, array=line(64), combiner=combiner)
    samples, positions = record(true, count=10)
    assert_mended(changed(true, combiner=combiner.conj()), samples, positions, "combiner")


def test_antennas_around_the_user():
    site = studio_site()
    samples, positions = record(site, 1, 12, studio_room())
    assert_mended(site, samples.conj(), positions, "phase_sign", known=True)
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(40))
    assert only_hint(site, samples * gains, positions)[0].causes == ("calibration",)
