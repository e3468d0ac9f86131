"""The 5G front end against TS 38.211, written out here bit by bit and in floating point."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from nearfix import InputError
from nearfix.front_ends import open_capture
from nearfix.front_ends.srs.sequence import Resource
from nearfix_cli.recording_options import as_in_file
from tests.front_ends.support import cf32, decode, front_end, mismatch, noise, small_site

PRBS, SPACING = 106, 30e3
GRID = (np.arange(12 * PRBS) - (12 * PRBS - 1) / 2) * SPACING
SHIFTS = {2: 8, 4: 12, 8: 6}


@cache
def pseudo_random(seed):
    x1, x2 = [1] + [0] * 30, [seed >> bit & 1 for bit in range(31)]
    for n in range(1600 + 8 * 14 * 20):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(a + b) % 2 for a, b in zip(x1[1600:], x2[1600:], strict=True)]


def standard(slot, comb, cyclic_shift, sequence_id, prbs, hopping="neither", symbol=13, **_):
    length, c, place = 12 * prbs // comb, pseudo_random(sequence_id), 14 * slot + symbol
    hop = sum(c[8 * place + m] * 2**m for m in range(8)) % 30 if hopping == "group" else 0
    u, v = (hop + sequence_id) % 30, c[place] if hopping == "sequence" and length >= 72 else 0
    prime = max(p for p in range(2, length) if all(p % k for k in range(2, int(p**0.5) + 1)))
    mean = prime * (u + 1) / 31
    q, n = math.floor(mean + 0.5) + v * (-1) ** math.floor(2 * mean), np.arange(length)
    return np.exp(2j * np.pi * cyclic_shift / SHIFTS[comb] * n - 1j * np.pi * q * (n % prime) * (n % prime + 1) / prime)


def user(name="a", **keys):
    usual = {"comb": 4, "comb_offset": 1, "cyclic_shift": 0, "sequence_id": 7, "first_prb": 1, "prbs": 104}
    return {"name": name} | usual | keys


def room(rng):
    """Three paths within 90 ns, from a user who is up to 100 ns early or late: offsets to (antennas, subcarriers)."""
    delays = rng.uniform(-100e-9, 100e-9) + np.array([0, 35e-9, 90e-9])
    gains = np.exp(2j * np.pi * rng.random((4, 3))) * [1, 0.5, 0.3] * 10 ** rng.uniform(-0.3, 0.3)
    return lambda offsets: gains @ np.exp(-2j * np.pi * np.outer(delays, offsets))


def symbol(users, channels, slot=0):
    grid = np.zeros((4, len(GRID)), complex)
    for own, channel in zip(users, channels, strict=True):
        sent = standard(slot, **own)
        tones = 12 * own["first_prb"] + own["comb_offset"] + own["comb"] * np.arange(len(sent))
        grid[:, tones] += channel(GRID[tones]) * sent
    return grid


@pytest.fixture
def cell(tmp_path):
    def make(users, site=(), **keys):
        grid = {"subcarriers": len(GRID), "subcarrier_spacing_hz": SPACING} | dict(site)
        return front_end(tmp_path, small_site(tmp_path, **grid), users, kind="nr-srs", **keys)

    return make


def assert_channels(radio, packets, users, channels, tolerance=0.04):
    assert [packet.user for packet in packets] == [own["name"] for own in users]
    for packet, channel in zip(packets, channels, strict=True):
        true = channel(radio.site.stations[0].recorded_offsets)
        assert np.linalg.norm(packet.samples - true) < tolerance * np.linalg.norm(true)


@pytest.mark.parametrize("hopping", ["neither", "group", "sequence"])
def test_the_sequence_is_the_standards(hopping):
    for comb, prbs, identity in ((2, 8, 0), (4, 24, 29), (4, 272, 1023), (8, 24, 65535), (8, 96, 41)):
        own = user(comb=comb, prbs=prbs, sequence_id=identity, cyclic_shift=5, hopping=hopping, symbol=11)
        resource = Resource(**own)
        for slot in (0, 1, 2, 7, 19):
            np.testing.assert_allclose(resource.sequence(resource.root(slot)), standard(slot, **own), atol=1e-8)


@pytest.mark.parametrize(("comb", "step"), [(2, 2), (4, 3), (8, 3)])
@pytest.mark.parametrize("hopping", ["neither", "group", "sequence"])
def test_users_who_share_a_symbol_get_their_own_channels(cell, comb, step, hopping):
    rng, shared = np.random.default_rng(comb), {"comb": comb, "hopping": hopping, "symbol": 12}
    users = [user(f"u{shift}", cyclic_shift=shift, **shared) for shift in range(0, SHIFTS[comb], step)]
    users.append(user("other", comb_offset=0, sequence_id=500, **shared))
    radio, channels = cell(users), [room(rng) for _ in users]
    packets, notes = decode(radio, cf32(symbol(users, channels, slot=9)))
    assert not notes
    assert_channels(radio, packets, users, channels)
    assert packets[0].samples.shape[1] <= 64


def test_the_reduced_band_has_white_noise(cell):
    rng, users = np.random.default_rng(0), [user()]
    radio, clean = cell(users), symbol(users, [room(rng)])
    packets, _ = decode(radio, cf32(clean + 0.1 * noise(rng, 50, *clean.shape)), 10**6)
    errors = np.array([packet.samples for packet in packets])
    errors -= errors.mean(axis=0)
    for lag in (1, 2):
        assert abs(np.vdot(errors[..., lag:], errors[..., :-lag])) < 0.04 * np.vdot(errors, errors).real


def test_a_whole_slot_in_the_radios_own_conventions(cell):
    rng, users = np.random.default_rng(1), [user("a", symbol=13), user("b", symbol=10)]
    radio = cell(users, {"phase_sign": 1, "subcarrier_order": "dc_first"}, frame_symbols=14, datatype="ci16")
    channels, slot = [room(rng), room(rng)], noise(rng, 4, 14, len(GRID))
    slot[:, 13], slot[:, 10] = (symbol([own], [channel]) for own, channel in zip(users, channels, strict=True))
    parts = np.fft.ifftshift(np.stack([slot.real, -slot.imag], axis=-1), axes=2)
    packets, _ = decode(radio, np.round(1000 * parts).astype("<i2").tobytes())
    assert_channels(radio, packets, users, [lambda f, own=own: 1000 * own(f).conj() for own in channels])


def ofdm(grid):
    """TS 38.211, 5.3.1, at 2048 samples a symbol and with its prefix of 144."""
    bins = np.zeros((4, 2048), complex)
    bins[:, 1024 - len(GRID) // 2 : 1024 + len(GRID) // 2] = grid
    return np.fft.ifft(np.fft.ifftshift(bins, axes=1)).take(np.arange(-144, 2048), axis=1, mode="wrap")


def test_iq_samples_give_what_their_grid_gives(cell):
    rng, users = np.random.default_rng(2), [user("a"), user("b", cyclic_shift=6)]
    radio, channels = (
        cell(users, input="iq", fft_size=2048, frame_samples=3000, symbol_start=500),
        [room(rng), room(rng)],
    )
    frame = np.pad(ofdm(symbol(users, channels)), ((0, 0), (500, 308)))
    assert_channels(radio, decode(radio, cf32(frame.T))[0], users, channels)


def test_a_symbol_is_found_across_two_frames(cell):
    rng, users = np.random.default_rng(3), [user()]
    radio, channel = cell(users, input="iq", fft_size=2048, frame_samples=5000, symbol_start="search"), room(rng)
    stream = np.pad(ofdm(symbol(users, [channel])), ((0, 0), (4000, 3808))) + 1e-4 * noise(rng, 4, 10_000)
    (packet,) = decode(radio, cf32(stream.T))[0]
    offsets = radio.site.stations[0].recorded_offsets
    delay = (4000 - 5000 + 2191) / (2048 * SPACING)  # the second frame begins with a symbol's length of the first
    assert mismatch(packet.samples, channel(offsets) * np.exp(-2j * np.pi * offsets * delay)) < 0.03


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ({"cyclic_shift": 3}, "no SRS of user"),
        ({"cyclic_shift": 11}, "no SRS of user"),
        ({"sequence_id": 8}, "no SRS of user"),
        ({"comb_offset": 2}, "no SRS of user"),
        ({"first_prb": 2}, "user"),
        ({"first_prb": 0}, "user"),
    ],
)
def test_another_transmitter_never_passes_for_the_user(cell, sent, words):
    rng = np.random.default_rng(4)
    grids = [symbol([user(**sent)], [room(rng)]) + 0.03 * noise(rng, 4, len(GRID)) for _ in range(10)]
    packets, notes = decode(cell([user()]), cf32(grids), 10**6)
    assert not packets
    assert words in notes


def test_damaged_frames_are_counted_and_the_rest_keep_their_numbers(cell):
    rng, users = np.random.default_rng(5), [user()]
    grids = np.array([symbol(users, [room(rng)])] * 4)
    grids[1, 2, 30], grids[2] = np.nan, 0
    packets, notes = decode(cell(users), cf32(grids) + bytes(100))
    assert [packet.number for packet in packets] == [0, 3]
    assert all(words in notes for words in ("1 frame at bs1: it holds NaN", "1 frame at bs1: no SRS", "100 bytes"))


def test_an_array_of_grids_gives_a_row_for_each_user_with_its_truth(cell, tmp_path):
    rng, users = np.random.default_rng(6), [user("a"), user("b", cyclic_shift=6)]
    channels, truth = [room(rng), room(rng)], rng.random((3, 2, 2))
    grids = [symbol(users, channels), symbol(users[:1], channels[:1]), symbol(users, channels)]
    np.savez(tmp_path / "grids.npz", samples=np.array(grids)[:, None], positions=truth, times=[1.0, 2.0, 4.0])
    with open_capture(tmp_path / "grids.npz", cell(users)) as recording:
        assert list(zip(recording.epochs, recording.users, strict=True)) == [(n, u) for n in range(3) for u in "ab"]
        assert [samples is None for (samples,) in recording] == [False, False, False, True, False, False]
        np.testing.assert_array_equal(recording.positions, truth.reshape(6, 2))
        np.testing.assert_array_equal(recording.times, [1, 1, 2, 2, 4, 4])


@pytest.mark.parametrize(
    ("users", "keys", "words"),
    [
        ([user(ports=2)], {}, "antenna ports are not supported"),
        ([user(b_hop=0)], {}, "Frequency hopping is not supported"),
        ([user(repetition_factor=2)], {}, "several symbols are not supported"),
        ([user(prbs=8)], {}, "shorter than 36 are not supported"),
        ([user(comb=3)], {}, "comb"),
        ([user(comb=8, cyclic_shift=6)], {}, "from 0 to 5"),
        ([user(hopping="group")], {}, "symbol"),
        ([user(first_prb=3)], {}, "up to PRB 106"),
        ([user("a"), user("b", sequence_id=37)], {}, "nothing tells them apart"),
        ([user("a"), user("a", cyclic_shift=6)], {}, "2 users have the name"),
        ([user("a"), user("b", first_prb=0)], {}, "overlap in part"),
        ([user("a", prbs=48), user("b", first_prb=50, prbs=48)], {}, "separate bands are not supported"),
        ([user("a", prbs=24), user("b", prbs=24, cyclic_shift=1)], {}, "Space the cyclic shifts"),
        ([user("a"), user("b", comb_offset=0)], {"input": "iq", "fft_size": 2048, "symbol_start": "search"}, "several"),
        ([user()], {"fft_size": 2048}, 'Add input = "iq"'),
    ],
)
def test_what_is_not_supported_is_refused_by_name(cell, users, keys, words):
    with pytest.raises(InputError, match=f"radio.toml: .*{words}"):
        cell(users, **keys)


def test_a_site_that_was_learnt_on_the_reduced_band_is_written_with_the_grid(cell, tmp_path):
    radio = cell([user()], {"subcarrier_order": "dc_first"})
    (tmp_path / "grid.cf32").write_bytes(cf32(np.fft.ifftshift(symbol([user()], [room(np.random.default_rng(7))]), 1)))
    learnt = replace(radio.site, stations=(replace(radio.site.stations[0], position=(1.0, -2.0, 0.0)),))
    with open_capture(tmp_path / "grid.cf32", radio) as recording:
        (station,) = as_in_file(learnt, tmp_path / "site.toml", recording).stations
    assert station == replace(radio.grid_site.stations[0], position=(1.0, -2.0, 0.0))
