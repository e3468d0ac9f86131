"""Bluetooth packets with a known channel, tone and switching pattern."""

import json

import numpy as np
import pytest

from nearfix import InputError
from nearfix.front_ends import open_capture
from tests.front_ends.support import decode, front_end, mismatch, noise, small_site

SNAKE = [0, 1, 2, 3, 7, 6, 5, 4]


@pytest.fixture
def locator(tmp_path):
    def make(site=(), **keys):
        site = small_site(tmp_path, antennas=[2, 4], frequency_hz=2.44e9, **dict(site))
        return front_end(tmp_path, site, **{"kind": "ble-cte", "slot_us": 1, "pattern": SNAKE} | keys)

    return make


def packet(rng, pattern=SNAKE, slot_us=1, tone=250e3):
    """The channel of eight antennas, and 160 µs of samples at 30 dB. A ninth antenna serves −1 and the reference."""
    channel, slots = np.exp(2j * np.pi * rng.random(9)), np.arange(74 // slot_us)
    antennas = np.r_[[-1] * 8, np.take(pattern, slots, mode="wrap")]
    times = 1e-6 * np.r_[:8, 7 + 2 * slot_us * (slots + 1)]
    return channel[:8], channel[antennas] * np.exp(2j * np.pi * tone * times) + 0.03 * noise(rng, len(times))


def report(samples, **fields):
    return json.dumps({"samples": samples.view(float).tolist()} | fields).encode() + b"\n"


@pytest.mark.parametrize("pattern", [SNAKE, [*range(8), -1], [0, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0, 7]])
@pytest.mark.parametrize(("slot_us", "tone"), [(1, 250e3), (2, -250e3)])
def test_any_pattern_gives_the_channel_whatever_the_tones_offset(locator, pattern, slot_us, tone):
    rng = np.random.default_rng(0)
    sent = [packet(rng, pattern, slot_us, tone + offset) for offset in np.linspace(-150e3, 150e3, 11)]
    radio = locator(pattern=pattern, slot_us=slot_us, tone_hz=tone)
    packets, notes = decode(radio, b"".join(report(samples) for _, samples in sent))
    assert not notes
    assert max(mismatch(found.samples, true) for found, (true, _) in zip(packets, sent, strict=True)) < 0.04


@pytest.mark.parametrize(("keys", "words"), [({"tone_hz": -250e3}, "sign"), ({"pattern": [*SNAKE, -1]}, "pattern")])
def test_a_wrong_file_gives_no_snapshots_and_names_the_key(locator, keys, words):
    rng = np.random.default_rng(1)
    packets, notes = decode(locator(**keys), b"".join(report(packet(rng)[1]) for _ in range(20)))
    assert not packets
    assert words in notes


def test_looks_keep_their_carriers_across_the_counters_wrap_and_a_lost_packet(locator):
    rng, channels = np.random.default_rng(2), {65534: 0, 65535: 11, 0: 37, 2: 39, 3: 36}
    text = b"".join(report(packet(rng)[1], sequence=n, channel=c, user="tag") for n, c in channels.items())
    packets, _ = decode(locator({"looks": 2}), text)
    assert [(found.user, found.number) for found in packets] == [("tag", 32767), ("tag", 32768), ("tag", 32769)]
    np.testing.assert_array_equal([p.carriers for p in packets], [[2404e6, 2428e6], [2402e6, np.nan], [2480e6, 2478e6]])
    assert np.isnan(packets[1].samples).all(axis=0).tolist() == [False, True]


def test_a_lost_first_packet_moves_neither_the_other_looks_nor_the_snapshots_time(locator):
    rng, heard = np.random.default_rng(2), [2, 3, 4, 5, 6, 7, 11]
    times = {n: 10 + n // 4 + 0.15 * (n % 4) for n in heard}
    text = b"".join(report(packet(rng)[1], sequence=n, time_s=time, channel=0) for n, time in times.items())
    packets, _ = decode(locator({"looks": 4}), text)
    assert [found.time for found in packets] == pytest.approx([10, 11, 12])
    assert np.flatnonzero([np.isfinite(found.samples).all(axis=0) for found in packets]).tolist() == heard
    assert np.flatnonzero(np.isfinite([found.carriers for found in packets])).tolist() == heard


def test_an_array_of_packets_is_located_on_each_ones_channel(locator, tmp_path):
    rng = np.random.default_rng(3)
    np.savez(tmp_path / "iq.npz", samples=[[packet(rng)[1]] for _ in range(3)], channels=[0, 38, 36])
    with open_capture(tmp_path / "iq.npz", locator(), follow_hops=True) as recording:
        carriers = [recording.site_at(row).stations[0].radio.frequency for row in range(3)]
    assert carriers == pytest.approx([2404e6, 2426e6, 2478e6])


def test_damaged_reports_are_counted(locator):
    rng = np.random.default_rng(4)
    good = report(samples := packet(rng)[1])
    damaged = [good[:500], report(samples[:12]), report(noise(rng, 82)), report(samples, channel=40), b"\xff{\x00}"]
    packets, notes = decode(locator(), b"locator/iq " + good + good.join(damaged) + good)
    assert len(packets) == 6
    assert notes.count("Skipped 1 packet") == 5


def test_a_pattern_must_fit_the_station(locator):
    with pytest.raises(InputError, match="never reach row 4"):
        locator(pattern=SNAKE[:-1])
    with pytest.raises(InputError, match="from 0 to 7"):
        locator(pattern=[*SNAKE, 8])
    assert not locator().notes
    assert "No antenna is sampled twice" in locator(samples=16).notes[0]
