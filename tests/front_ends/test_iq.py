"""Raw IQ of known channels, and the messages of a ZeroMQ sink."""

import struct

import numpy as np
import pytest

from nearfix import InputError
from nearfix.front_ends.decoding import Decoder
from nearfix.front_ends.protocol import Chunk, Skips
from nearfix.front_ends.zeromq import parse_message
from tests.front_ends.support import cf32, decode, front_end, mismatch, noise, small_site

RATE, FRAME = 1e6, 1000


@pytest.fixture
def sdr(tmp_path):
    def make(pilots=(), site=(), **keys):
        for name, pilot in dict(pilots).items():
            np.save(tmp_path / f"{name}.npy", pilot)
        users = [{"name": name, "pilot": f"{name}.npy"} for name in pilots]
        keys = {"kind": "iq", "sample_rate_hz": RATE, "frame_samples": FRAME} | keys
        return front_end(tmp_path, small_site(tmp_path, **dict(site)), users, **keys)

    return make


def test_pilots_are_found_anywhere_and_off_frequency(sdr):
    rng = np.random.default_rng(0)
    pilots, stream, sent = {name: noise(rng, 200) for name in "ab"}, 0.1 * noise(rng, 4, 3 * FRAME), []
    for name, start, offset in (("a", 30, 0), ("b", 900, -8e3), ("a", 2500, 6.3e3)):
        channel = np.exp(2j * np.pi * rng.random(4))
        stream[:, start : start + 200] += np.outer(
            channel, pilots[name] * np.exp(2j * np.pi * offset / RATE * np.r_[:200])
        )
        sent.append((name, start, channel))
    packets, notes = decode(sdr(pilots, frequency_tolerance_hz=10e3, clock="shared"), cf32(stream.T))
    for packet, (name, start, channel) in zip(packets, sent, strict=True):
        assert (packet.user, packet.time) == (name, pytest.approx(start / RATE))
        assert mismatch(packet.samples, channel) < 0.02
    assert 'Skipped 2 frames at bs1: the pilot of user "b" is not found' in notes


def test_a_pilot_with_a_prefix_gives_the_channel_over_the_band(sdr):
    rng, offsets = np.random.default_rng(1), np.fft.fftfreq(64, 1 / RATE)
    spectrum, gains = np.exp(2j * np.pi * rng.random(64)), noise(rng, 4, 2) * [1, 0.4]
    channel = gains @ np.exp(-2j * np.pi * np.outer([0.3e-6, 2.2e-6], offsets))
    stream = np.zeros((4, FRAME), complex)
    stream[:, 284:364] = np.fft.ifft(channel * spectrum).take(np.arange(-16, 64), axis=1, mode="wrap")
    band = {"subcarriers": 64, "subcarrier_spacing_hz": RATE / 64, "subcarrier_order": "dc_first"}
    (packet,) = decode(sdr({"a": np.fft.ifft(spectrum)}, band, cyclic_prefix=16), cf32(stream.T))[0]
    delay = (300 + 79) / RATE  # a frame begins with all but one sample of a pilot's length from the one before
    assert mismatch(packet.samples, channel * np.exp(-2j * np.pi * offsets * delay)) < 1e-5


def test_with_no_pilot_one_transmitter_is_taken_and_nothing_else(sdr):
    rng = np.random.default_rng(2)
    one, other = (np.exp(1j * step * np.arange(4)) for step in (0.4, -1.5))
    frames = 0.2 * noise(rng, 4, 4, FRAME) + 3 * noise(rng, 4, 1)  # each channel has a DC offset
    frames[:2] += one[:, None] * noise(rng, FRAME)
    frames[1] += other[:, None] * noise(rng, FRAME)
    frames[2, 1] *= 30
    packets, notes = decode(sdr(), cf32(frames.swapaxes(1, 2)))
    assert [packet.number for packet in packets] == [0]
    assert mismatch(packets[0].samples, one) < 0.02
    assert "Skipped 3 frames" in notes


def test_a_gap_in_a_stream_costs_only_the_frames_that_it_touches(sdr):
    radio, rng, size = sdr(), np.random.default_rng(3), 32 * FRAME
    data = cf32(np.outer(noise(rng, 6 * FRAME), np.ones(4)))
    decoder = Decoder(radio, radio.site.stations, skips := Skips())
    chunks = Chunk(data[: size + 64], 0), Chunk(data[3 * size - 64 :], 3 * size - 64)
    assert [packet.number for chunk in chunks for packet in decoder.push(chunk)] == [0, 3, 4, 5]
    assert skips.notes() == ["Skipped 2 frames at bs1: part of the stream was lost on its way here."]


def test_a_message_that_does_not_fit_is_named():
    header = struct.pack("<HBQQ", 0x5FF0, 1, 10, 0)
    assert parse_message(header + bytes(64), 0, 32, has_tags=True) == Chunk(bytes(64), 320)
    assert "tags = true" in parse_message(header + bytes(64), 0, 32, has_tags=False)
    assert "Pass Tags" in parse_message(bytes(64), 0, 32, has_tags=True)
    assert "whole items of 32 bytes" in parse_message(bytes(40), 0, 32, has_tags=False)
    assert "damaged" in parse_message(struct.pack("<HBQQ", 0x5FF0, 1, 10, 2**60) + bytes(64), 0, 32, has_tags=True)


def test_unfit_pilots_and_sizes_are_refused(sdr):
    pilot = noise(np.random.default_rng(4), 200)
    for pilots, keys, words in (
        ({"a": np.ones(200)}, {}, "For a tone, leave `pilot` out"),
        ({"a": np.full(200, np.nan)}, {}, "finite samples"),
        ({"a": pilot}, {"frame_samples": 100}, "frame_samples is 100"),
        ({"a": pilot}, {"frequency_tolerance_hz": 5e5}, "can be at most"),
        ({}, {"site": {"subcarriers": 8, "subcarrier_spacing_hz": 1e3}}, "pilot"),
    ):
        with pytest.raises(InputError, match=words):
            sdr(pilots, **keys)
    with pytest.raises(InputError, match="the limit is"):
        decode(sdr(frame_samples=2**23), b"")
