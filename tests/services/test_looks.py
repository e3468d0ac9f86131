"""Both polarizations and hopping packets, from the simulator through the commands and real processes."""

import json
import struct
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nearfix import InputError, Locator, PlanarArray, Site, Snapshot, Station, open_recording
from nearfix.messages.binary import decode_batch, encode_record, join_records, stored_record
from nearfix.messages.snapshots import decode_json
from nearfix.site.file import dump_site
from tests.cli.support import json_lines, locate_here, nearfix
from tests.support.processes import FUSION, Network, eventually

FIRST = Station(
    id="bs1",
    array=PlanarArray(4, 4, 0.05),
    position=(0, 0, 2),
    rotation=0,
    subcarriers=tuple(2e6 * (np.arange(8) - 3.5)),
    polarizations=2,
    polarization="both",
    looks=3,
    phase_sign=1,
)
SECOND = replace(FIRST, id="bs2", position=(5, 4, 2), rotation=np.pi / 2, subcarriers=None)
SITE = Site(stations=(FIRST, SECOND), area=((-2, 2), (2, 6)), user_height=1, environment="open")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("looks")
    (site_file := folder / "site.toml").write_text(dump_site(SITE))
    path = folder / "walk.npz"
    nearfix("simulate", site_file, "--out", path, "--epochs", 8, "--hop-mhz", 600, "--snr-db", 30, "--true-channels")
    with open_recording(path, SITE) as recording:
        samples, carriers, positions = next(iter(recording)), recording.carriers_at(0), recording.positions
    expected = Locator(SITE).run(samples, carriers=carriers)
    return SimpleNamespace(
        site_file=site_file, path=path, samples=samples, carriers=carriers, positions=positions, expected=expected
    )


def test_locate_uses_each_looks_carrier_and_writes_each_looks_channel(walk, tmp_path):
    def errors(*options):
        done = locate_here(walk.site_file, walk.path, "--json", *options)
        assert "Hint" not in done.stderr or "--ignore" in options
        return [
            np.hypot(*(fix["position_m"] - truth)[:2])
            for fix, truth in zip(json_lines(done.stdout), walk.positions, strict=True)
        ]

    hopped = np.median(errors("--channels", tmp_path / "channels.npz"))
    assert hopped < min(0.01, np.median(errors("--ignore", "look_carriers_hz")) / 2)
    with np.load(tmp_path / "channels.npz") as found, np.load(walk.path) as truth:
        assert found["nearfix_format"] == truth["nearfix_format"] == 3
        error = np.nansum(np.abs(found["refined"] - truth["true_channels"]) ** 2)
        assert error < np.nansum(np.abs(truth["samples"] - truth["true_channels"]) ** 2) / 4
    assert "beamformer" in nearfix("compare", walk.site_file, walk.path).stdout


def test_the_services_give_the_librarys_fix_and_channels(walk, tmp_path):
    with Network(SITE, tmp_path) as network:
        network.start()
        nearfix("replay", network.site_file, walk.path, "--user", "ue")
        fix = network.complete_fix("ue", 0)
        assert fix["position_m"] == pytest.approx(walk.expected.fix.position, abs=1e-6)
        eventually(lambda: network.metric(FUSION, "nearfix_queue_depth") == 0)
        for index, name in enumerate(network.station_ids):
            with network.station_client(name) as station:
                for stage in ("initial", "refined"):
                    channel = station.channel("ue", 0, stage=stage).channel.to_array()
                    wanted = getattr(walk.expected, stage)[index].channel
                    assert np.linalg.norm(channel - wanted) < 0.003 * np.linalg.norm(wanted)
                assert np.array_equal(station.channel("ue", 0, look=2).channel.to_array(), channel[..., 2])
                assert np.array_equal(next(station.channels("ue")).estimate.channel, channel)
            samples = walk.samples[index]
            parts = {"re": samples.real.tolist(), "im": samples.imag.tolist()}
            body = {"user": "json", "epoch": 0, "samples": parts, "carriers_hz": walk.carriers[index].tolist()}
            assert network.post(name, "/v1/snapshots", json=body).status_code == 202
            other = body | {"carriers_hz": [6e9] * 3}
            assert network.post(name, "/v1/snapshots", json=other).status_code == 409
            refused = network.post(name, "/v1/snapshots", json=body | {"epoch": 1, "carriers_hz": [6e9]})
            assert (refused.status_code, "one for each look" in refused.text) == (422, True)
            detail = network.get(FUSION, f"/map/detail?station={name}&user=ue&epoch=0").json()
            assert np.shape(detail["before"]["re"]) == (32,)
            assert np.max(detail["power_map"]["power_db"]) == 0
        assert network.complete_fix("json", 0)["position_m"] == pytest.approx(fix["position_m"], abs=1e-6)


def test_the_documented_layout_of_version_3_is_read_and_written_only_when_needed():
    looks = struct.pack("<HH2d", 2, 2, 2.4e9, 2.41e9)
    fixed = struct.pack("<dIB", 12.5, 3, 0) + struct.pack("<qdddIHBB", 7, 1.0, 0.0, 0.0, 1, 2, 1, 0)
    data = b"NFXS" + struct.pack("<HH", 3, 1) + looks + fixed + b"ue" + struct.pack("<12d", *range(12))
    (snapshot,) = decode_batch(data)
    assert snapshot.samples.tolist() == [[[1j, 2 + 3j], [4 + 5j, 6 + 7j], [8 + 9j, 10 + 11j]]]
    assert snapshot.carriers == (2.4e9, 2.41e9)
    assert join_records([encode_record(snapshot)]) == data
    assert stored_record(snapshot)[1] == 3
    two_axes = Snapshot("ue", 7, snapshot.samples[:, 0])
    assert join_records([encode_record(two_axes)])[4] == stored_record(two_axes)[1] == 2
    with pytest.raises(InputError, match="ends after 0"):
        decode_batch(data[:20])


def test_ragged_looks_in_json_are_refused():
    parts = {"re": [[[1, 2], [3]]], "im": [[[1, 2], [3, 4]]]}
    with pytest.raises(InputError, match="1 looks and another 2"):
        decode_json(json.dumps({"user": "ue", "epoch": 0, "samples": parts}).encode())
