"""Which paths a station offers, and how it widens them."""

from dataclasses import replace

import numpy as np

from nearfix import ChannelEstimator
from nearfix.estimation.measurement import to_records
from nearfix.fusion.report import MOST_TIMED_PATHS, Reporter
from tests.fusion.reports import BAND, LINE, C, coordinates, path_from, room_site
from tests.library.truth import noise

USER = (15.0, 9.0, 1.6)


def reporter(site):
    station = site.stations[0]
    return Reporter(site, station, ChannelEstimator(station.array, subcarriers=station.subcarriers))


def test_only_a_room_widens_the_covariances_and_never_in_place():
    site = room_site(LINE, None)
    records = to_records([path_from(site.stations[0], USER)], site.stations[0].radio.periods)
    before = records.tobytes()
    assert reporter(site).report_records(records, 1.0).measurements.tobytes() == before
    widened = reporter(replace(site, environment="reflective")).report_records(records, 1.0, "a warning")
    assert (records.tobytes(), widened.warning) == (before, "a warning")
    added = (widened.measurements["covariance"] - records["covariance"])[0]
    assert np.all(np.diag(added)[:2] > 0)
    assert np.count_nonzero(added) == 2


def test_a_path_that_a_shadow_splits_is_offered_whole_with_an_honest_covariance():
    site, rng = room_site(LINE, None, "reflective"), np.random.default_rng(1)
    truth = coordinates(site.stations[0], USER)[:2]
    samples = LINE.response(*truth) * np.where(np.arange(256) < 170, 1, 0.2) + noise(rng, 256, 1e-3)
    estimate = ChannelEstimator(LINE).estimate(samples)
    paths = reporter(site).report(estimate).paths
    assert len(paths) > len(estimate.paths) > 1
    whole = min(paths, key=lambda path: abs(path.cosine - truth[0]))
    assert whole.cosine not in [piece.cosine for piece in estimate.paths]
    miss = truth - (whole.cosine, whole.inverse_range)
    assert miss @ np.linalg.solve(whole.wavefront_covariance, miss) < 5.991


def test_a_band_offers_the_earliest_path_before_louder_echoes_across_the_delays_period():
    site = room_site(environment="reflective", subcarriers=BAND, plane_wave=True)
    station = site.stations[0]
    clock = station.radio.periods[3] / 2 - coordinates(station, USER)[3] - 1 / C
    echoes = [path_from(station, USER, clock=clock + (4 + n) / C, loss=2.5 - n / 10) for n in range(12)]
    direct = path_from(station, USER, clock=clock)
    offered = reporter(site).report_records(to_records([*echoes, direct], station.radio.periods), 1.0).paths
    assert direct.delay > 0 > echoes[0].delay
    assert len(offered) == MOST_TIMED_PATHS
    assert (offered[0].delay, offered[-1].delay) == (echoes[0].delay, direct.delay)
    assert all(np.linalg.eigvalsh(path.wavefront_covariance[:3, :3]).min() > 0 for path in offered)
