"""Each card's log, written here from its format with known values, whole and damaged."""

import struct

import csiread
import numpy as np
import pytest

from nearfix import InputError
from nearfix.front_ends import open_capture
from tests.front_ends.support import decode, front_end, small_site

SENDERS = "02:00:00:00:00:0a", "02:00:00:00:00:0b"
HT20 = np.r_[-28:0, 1:29]
DATA20 = np.setdiff1d(HT20, [-21, -7, 7, 21])
GROUPED = np.r_[-28:-1:2, -1, 1:28:2, 28]


def address(sender):
    return bytes.fromhex(sender.replace(":", ""))


def mac_header(sender):
    return b"\x08\x00" + bytes(8) + address(sender) + bytes(8)


def packed(fields):
    """Pairs of a number and its bits, with the lowest bit first."""
    total = width = 0
    for value, bits in fields:
        total, width = total | int(value) % 2**bits << width, width + bits
    return total.to_bytes((width + 7) // 8, "little")


def ten_bits(csi):
    return packed((part, 10) for value in csi.T.flat for part in (value.imag, value.real))


def intel5300(csi, sender, clock):
    chains = csi[[1, 0]]  # the card sorts them by strength, and says how
    body = packed(f for tone in chains.T for f in [(0, 3), *((part, 8) for v in tone for part in (v.real, v.imag))])
    status = struct.pack("<IH2x5BbBBHH", clock, 0, 2, 1, 40, 40, 0, -92, 30, 0b100001, len(body), 0x100)
    records = b"\xc1" + mac_header(sender), b"\xbb" + status + body
    return b"".join(len(record).to_bytes(2, "big") + record for record in records)


def atheros(csi, sender, clock):
    body, frame = ten_bits(csi), mac_header(sender)
    status = struct.pack("<QHH11BH", clock, len(body), 5320, 0, 0, 128, 0, 56, 2, 1, 40, 40, 40, 0, len(frame))
    return struct.pack("<H", len(status + body + frame)) + status + body + frame


def nexmon(csi, sender, clock):
    records = b""
    for core, values in enumerate(csi):
        bins = np.zeros(64, complex)
        bins[HT20] = values
        header = b"\x11\x11\xd8\x08" + address(sender) + struct.pack("<4H", clock % 2**16, core, 0x1040, 0x65)
        data = bytes(42) + header + bins.view(float).astype("<i2").tobytes()
        records += struct.pack("<4I", *divmod(clock, 10**6), len(data), len(data)) + data
    return records


def picoscenes(csi, sender, clock, device=0x9300):
    values = ten_bits(csi) if device == 0x9300 else np.ascontiguousarray(csi).view(float).astype("<i2").tobytes()
    head = struct.pack(
        "<HbHQQIHBBBHBhI", device, 1, 20, 5320 * 10**6, 20 * 10**6, 312500, 56, 1, 2, 0, 1, 0, 0, len(values)
    )
    segments = {b"RxSBasic\0": struct.pack("<HQ", device, clock) + bytes(23), b"CSI\0": head + values}
    rest = b"".join(
        struct.pack("<IB", len(name + body) + 3, len(name)) + name + struct.pack("<H", 3) + body
        for name, body in segments.items()
    )
    return struct.pack("<IIHB", 7 + len(rest) + 24, 0x20150315, 1, 2) + rest + mac_header(sender)


def ax210(csi, sender, clock):
    return picoscenes(csi, sender, clock, 0x2100)


def esp32(csi, sender, clock):
    bins = np.zeros(64, complex)
    bins[HT20] = csi[0]
    parts = " ".join(f"{part:.0f}" for value in bins for part in (value.imag, value.real))
    columns = f"{sender.upper()},-60,11,0,0,0,0,0,0,0,0,0,-93,0,1,0,{clock},0,101,0,0,0.1,128"
    return f"CSI_DATA,AP,{columns},[{parts} ]\n".encode()


PCAP = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
CARDS = {  # the front end's keys, the file's header, the subcarriers written and those that are used, and the antennas
    intel5300: ({"format": "intel5300"}, b"", GROUPED, GROUPED, 2),
    atheros: ({"format": "atheros"}, b"", HT20, HT20, 2),
    nexmon: ({"format": "nexmon", "chip": "43455c0"}, PCAP, HT20, DATA20, 2),
    picoscenes: ({"format": "picoscenes"}, b"", HT20, HT20, 2),
    ax210: ({"format": "picoscenes"}, b"", HT20, DATA20, 2),
    esp32: ({"format": "esp32"}, b"", HT20, np.r_[-26:0, 2:27], 1),
}


def receiver(folder, card, band=None, stations=1, site=(), **keys):
    own, _, _, used, antennas = CARDS[card]
    band = {"subcarriers": band or used.tolist(), "subcarrier_spacing_hz": 312.5e3}
    site = small_site(folder, stations, antennas, frequency_hz=5.32e9, **band, **dict(site))
    return front_end(folder, site, kind="wifi-csi", **own | keys)


def packets_of(card, count=6, start=2**32 - 25_000):
    """What the snapshots should be, and each packet's bytes. They are 10 ms apart, and the card's clock wraps."""
    _, _, written, used, antennas = CARDS[card]
    values = np.random.default_rng(0).integers(1, 100, (count, antennas, len(written), 2)) @ [1, -1j]
    clocks = [(start + 10_000 * n) % (2**64 if card is nexmon else 2**32) for n in range(count)]
    return values[..., np.isin(written, used)], [card(values[n], SENDERS[n % 2], clocks[n]) for n in range(count)]


@pytest.mark.parametrize("card", CARDS)
def test_a_log_gives_each_senders_channel_and_time(tmp_path, card):
    values, records = packets_of(card)
    packets, notes = decode(receiver(tmp_path, card), CARDS[card][1] + b"".join(records), 101)
    assert not notes
    np.testing.assert_array_equal([packet.samples for packet in packets], values)
    assert [packet.user for packet in packets] == [*SENDERS] * 3
    np.testing.assert_allclose(np.diff([packet.time for packet in packets]), 0.01, atol=1e-6)


@pytest.mark.parametrize("card", CARDS)
def test_a_record_that_is_cut_short_costs_only_itself(tmp_path, card):
    values, records = packets_of(card)
    records[2], records[5] = records[2][:-40], records[5][:-40]
    packets, notes = decode(receiver(tmp_path, card), CARDS[card][1] + b"".join(records), 10**6)
    np.testing.assert_array_equal([packet.samples for packet in packets], values[[0, 1, 3, 4]])
    assert "Skipped" in notes


@pytest.mark.parametrize("card", CARDS)
def test_random_damage_never_stops_the_reading(tmp_path, card):
    rng, radio, (values, records) = np.random.default_rng(1), receiver(tmp_path, card), packets_of(card, 60)
    data = np.frombuffer(b"".join(records), np.uint8).copy()
    starts = np.cumsum([0, *map(len, records)])[:40]
    data[starts + rng.integers(120, size=40)] = rng.integers(256, size=40)  # where the headers are
    packets, _ = decode(radio, CARDS[card][1] + data.tobytes(), 10**6)
    np.testing.assert_array_equal([packet.samples for packet in packets[-15:]], values[-15:])


def test_the_esp32s_values_are_those_that_csiread_reads(tmp_path):
    (tmp_path / "log.csv").write_bytes(data := b"".join(packets_of(esp32)[1]))
    theirs = csiread.ESP32(str(tmp_path / "log.csv"), if_report=False)
    theirs.read()
    ours = [packet.samples[0] for packet in decode(receiver(tmp_path, esp32), data)[0]]
    np.testing.assert_array_equal(ours, theirs.csi[:, CARDS[esp32][3]])


def test_the_quarter_turn_of_a_wide_band_is_removed(tmp_path):
    indices = np.r_[-58:0:4, 2:59:4]
    channel = np.round(100 * np.exp(-0.05j * np.outer([1, 2], indices)))
    record = bytearray(intel5300(channel * np.where(indices > 0, 1j, 1), SENDERS[0], 0))
    record[27 + 22] |= 0x08  # the rate's flag of 40 MHz
    (packet,), _ = decode(receiver(tmp_path, intel5300, indices.tolist()), bytes(record))
    np.testing.assert_array_equal(packet.samples, channel)


def test_stations_are_matched_by_time_and_other_senders_left_out(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    (values, first), (_, second) = packets_of(atheros), packets_of(atheros, start=777)
    (logs / "bs1.dat").write_bytes(b"".join(first))
    (logs / "bs2.dat").write_bytes(b"".join(second[:2] + second[3:]))
    radio = receiver(tmp_path, atheros, stations=2, site={"match_within_s": 0.002}, senders=[SENDERS[0].upper()])
    with open_capture(logs, radio) as recording:
        assert recording.users.tolist() == [SENDERS[0]] * 3
        np.testing.assert_array_equal(recording.read()[:, 1], [values[0], np.nan * values[2], values[4]])
        assert any("Skipped 6 packets" in note for note in recording.notes)
    with pytest.raises(InputError, match="Add match_within_s"):
        receiver(tmp_path, atheros, stations=2)


def test_a_wrong_band_is_answered_with_the_keys_to_write(tmp_path):
    (tmp_path / "log.dat").write_bytes(b"".join(packets_of(atheros)[1]))
    with pytest.raises(InputError, match=r"subcarriers = 57, subcarrier_spacing_hz = 312500 and .* = \[28\]"):
        open_capture(tmp_path / "log.dat", receiver(tmp_path, atheros, 64))
