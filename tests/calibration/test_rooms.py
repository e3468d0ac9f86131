"""The echo map, learnt in a simulated room and tried on users that the survey never saw."""

import io
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, Locator, calibrate, load_site
from nearfix.calibration.mapping import Survey, fit_map
from nearfix.estimation.places.field import ChannelField, direct_channel, echo_correlation, gain_correlation
from nearfix.site.echo_map import EchoMap
from nearfix.site.file import save_site
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.scenes.materials import CONCRETE, METAL
from nearfix_simulator.sites import studio_room, studio_site
from tests.calibration.scenarios import changed, gain_error, record, score, with_random_gains

SITE = replace(studio_site(), area=((1.5, 1.0), (3.5, 2.5)))
ROOM = replace(studio_room(), x_walls=METAL, y_walls=CONCRETE, floor=CONCRETE)


@pytest.fixture(scope="module")
def surveyed():
    """(the site as it is, the result of a survey in which two positions were noted wrongly)."""
    rng = np.random.default_rng(1)
    actual = with_random_gains(SITE, rng)
    samples, positions = record(actual, rng, 140, ROOM)
    positions[[5, 50]] = [[3.3, 1.2], [1.7, 2.3]] if positions[5, 0] < 2.5 else [[1.7, 2.3], [3.3, 1.2]]
    samples[rng.random(samples.shape) < 0.003] = np.nan
    return actual, calibrate(SITE, samples, positions)


def test_the_map_gives_centimetres_and_the_report_foretells_it(surveyed):
    actual, result = surveyed
    report = result.rooms["ceiling"]
    ok, errors, inside = score(result.site, *record(actual, np.random.default_rng(2), 100, ROOM))
    assert report.mapped
    assert np.median(errors) < min(0.015, 0.6 * np.median(report.without_map))
    assert np.median(errors) == pytest.approx(np.median(report.with_map), rel=0.45)
    assert ok.mean() > 0.9
    assert errors[ok].max() < 0.5
    assert 0.87 < inside[ok].mean() < 1
    assert result.doubtful.tolist() == [5, 50]


def test_the_map_fades_to_the_direct_path_away_from_the_survey(surveyed):
    actual, result = surveyed
    wider = replace(result.site, area=studio_site().area)
    users = record(replace(actual, area=((4.5, 0.8), (5.2, 3.2))), np.random.default_rng(3), 30, OpenScene(0))
    assert np.median(score(wider, *users)[1]) < 0.04


def test_a_radio_with_new_phases_gives_degraded_fixes_that_say_so(surveyed):
    rng, locator = np.random.default_rng(4), Locator(surveyed[1].site)
    fixes = [locator.locate(epoch) for epoch in record(with_random_gains(SITE, rng), rng, 30, ROOM)[0]]
    assert {fix.status for fix in fixes} == {"degraded"}
    assert sum("the room or the radio has changed" in fix.reason for fix in fixes) >= 27


def test_new_phases_are_learnt_from_traffic_and_the_map_is_kept(surveyed):
    rng, (actual, result) = np.random.default_rng(10), surveyed
    samples, positions = record(actual, rng, 70, ROOM)
    turns = np.exp(2j * np.pi * rng.random(40))
    mended = calibrate(result.site, samples[:30] * turns).site
    ok, errors, inside = score(mended, samples[30:] * turns, positions[30:])
    assert np.median(errors) < 1.3 * np.median(score(result.site, samples[30:], positions[30:])[1])
    assert ok.mean() > 0.85
    assert inside[ok].mean() > 0.85
    with pytest.raises(InputError, match="It takes a survey to calibrate ceiling"):
        calibrate(SITE, samples)


def test_another_room_gives_degraded_fixes_that_say_so(surveyed):
    actual, result = surveyed
    room, locator = replace(ROOM, lower=(-0.4, -0.25, -0.1), upper=(6.4, 4.25, 2.9)), Locator(result.site)
    fixes = [locator.locate(epoch) for epoch in record(actual, np.random.default_rng(5), 30, room)[0]]
    assert sum(fix.status == "degraded" and "has changed" in fix.reason for fix in fixes) >= 24


def test_without_echoes_the_map_is_left_out_and_a_band_gets_its_delays():
    rng, scene = np.random.default_rng(6), OpenScene(0)
    site = changed(SITE, subcarriers=tuple(np.arange(-8, 8) * 4e6), reverse_antennas=True, phase_sign=1)
    actual = with_random_gains(site, rng, delay=3e-8)
    positions = np.repeat([[1.8, 1.2], [3.2, 1.4], [2.4, 2.3]], 4, axis=0)
    result = calibrate(site, scene.uplinks(actual, positions, rng).samples, positions, keep_poses=True)
    (true,), (found,) = actual.stations, result.site.stations
    assert not result.rooms["ceiling"].mapped
    assert found.measures == "places"
    assert gain_error(true, found) < 0.01
    assert np.std(true.calibration.delays - found.calibration.delays) < 3e-10
    ok, errors, _ = score(result.site, *record(actual, rng, 20, scene))
    assert ok.all()
    assert errors.max() < 0.01


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, p: (y, np.roll(p, 7, axis=0)), "finds only .* of 24 held-out epochs"),
        (lambda y, p: (y, 1000 * p), "seem to be in millimetres"),
        (lambda y, p: (y, p + 20), "0 of its .* points inside the area"),
        (lambda y, p: (y.conj(), p), "Set phase_sign = 1"),
        (lambda y, p: (y[..., ::-1], p), "Set reverse_antennas = true"),
    ],
)
def test_a_survey_that_would_not_work_is_refused(spoil, message):
    rng = np.random.default_rng(7)
    with pytest.raises(InputError, match=message):
        calibrate(SITE, *spoil(*record(with_random_gains(SITE, rng), rng, 24, ROOM)))


def test_the_fit_is_the_textbook_gaussian_process():
    """Each antenna's posterior mean by one dense solve, given the variances and the factors that the fit chose."""
    rng, station = np.random.default_rng(8), SITE.stations[0]
    samples, plan = record(SITE, rng, 30, ROOM)
    survey = Survey.of(station, samples[:, 0], np.column_stack([plan, np.full(30, 0.8)]))
    gains, echoes = fit_map(survey)
    wavelength, (gain, echo, noise) = station.array.wavelength, echoes.variances
    field = ChannelField(station.antenna_positions, wavelength, gains, echoes)
    aligned = field.mean(survey.positions) + noise / echo * echoes.echo_weights
    factors = aligned / survey.samples
    np.testing.assert_allclose(factors, np.repeat(factors[:, :1], 40, axis=1), rtol=1e-5)

    points = np.vstack([survey.positions, rng.uniform((1, 1, 0.8), (4, 3, 0.8), (10, 3))])
    direct = direct_channel(station.antenna_positions, wavelength, points)
    across, among = (gain_correlation(p, echoes.anchors, echoes.gain_length) for p in (points, echoes.anchors))
    smooth, count = 1 + gain * across @ np.linalg.solve(among, across.T), len(survey.positions)
    for m in (0, 17, 39):
        kernel = np.outer(direct[:, m], direct[:, m].conj()) * smooth + echo * echo_correlation(
            points, points, wavelength
        )
        expected = kernel[count:, :count] @ np.linalg.solve(
            kernel[:count, :count] + noise * np.eye(count), aligned[:, m]
        )
        np.testing.assert_allclose(field.mean(points[count:])[:, m], expected, atol=1e-3)


def test_the_map_survives_its_file_and_belongs_to_its_antennas(surveyed, tmp_path):
    actual, result = surveyed
    save_site(result.site, tmp_path / "site.toml")
    loaded, (epoch, *_) = load_site(tmp_path / "site.toml"), record(actual, np.random.default_rng(9), 1, ROOM)[0]
    np.testing.assert_allclose(Locator(loaded).locate(epoch).position, Locator(result.site).locate(epoch).position)
    with pytest.raises(InputError, match="made for other antenna positions"):
        Locator(changed(loaded, position=(3.0, 2.1, 2.4)))


def rewritten(content, **arrays):
    file = io.BytesIO()
    np.savez(file, **dict(np.load(io.BytesIO(content))) | arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: b"", "damaged, or is not one"),
        (lambda content: content[: len(content) // 2], "damaged, or is not one"),
        (lambda content: content[:9000] + bytes(8) + content[9008:], "damaged, or is not one"),
        (lambda content: rewritten(content, version=2), "version 2, but this nearfix reads version 1"),
        (lambda content: rewritten(content, version="one"), "states no version"),
        (lambda content: rewritten(content, points=np.zeros((3, 3))), "echo_weights must be finite numbers"),
        (lambda content: rewritten(content, variances=np.zeros(3)), "must be positive"),
        (lambda content: rewritten(content, levels=np.array([None])), "damaged, or is not one"),
    ],
)
def test_a_map_that_is_damaged_or_newer_is_refused(surveyed, spoil, message):
    content = surveyed[1].site.stations[0].calibration.echo_map.to_bytes()
    assert EchoMap.from_bytes(content).to_bytes() == content
    with pytest.raises(InputError, match=message):
        EchoMap.from_bytes(spoil(content))
