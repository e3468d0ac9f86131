"""Snapshots with a time and no epoch; fixes by time; and `nearfix record`."""

import csv
import io
import json
import math
import random
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa

from nearfix import Snapshot, open_recording
from nearfix.messages.binary import decode_batch, encode_record, join_records
from nearfix.messages.reports import read_all, read_prior
from nearfix.recordings.matching import group_by_time
from nearfix_services.fusion import tables
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.tracks import Tracks
from tests.cli.support import nearfix
from tests.services.support import PAIR, SITE, deliveries, fuse_what_is_due, new_inbox
from tests.support.processes import FUSION, Network, eventually, snapshot_json

WINDOW, START = 0.01, 1_800_000_000_000_000
TOKEN = "client-token-for-this-test"


def send(database, reports, stamps, deadline=0):
    """`stamps` are (microseconds after START, station)."""
    sent = [deliveries(reports, [START + t], [s], time_s=(START + t) / 1e6)[0] for t, s in stamps]
    return new_inbox(database, deadline, match_within=WINDOW).accept(sent)


def standing(database):
    """Each fix's epoch, its time and the stations that reported, by time."""
    fixes = [json.loads(fix.stored) for fix in Archive(database).in_time(None, (0, 0), math.inf, 1000)]
    return [
        (
            f["epoch"] - START,
            round(f["time_s"] * 1e6) - START,
            [s["id"] for s in f["stations"] if s["state"] != "missing"],
        )
        for f in fixes
    ]


def test_racing_replicas_end_with_the_epochs_of_the_whole_set_of_stamps(database, reports):
    rng = random.Random(3)
    moments = np.cumsum([rng.choice([4000, 9000, 15000, 80000]) for _ in range(25)]).tolist()  # bursts, too
    stamps = [(t + rng.randint(-3000, 3000), s) for t in moments for s in reports if rng.random() < 0.85]
    shuffled = rng.sample(stamps + stamps[::5], len(stamps) + len(stamps[::5]))

    def replica(share):
        for first in range(0, len(share), 3):
            send(database, reports, share[first : first + 3])
            fuse_what_is_due(database)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(replica, (shuffled[::2], shuffled[1::2])))
    fuse_what_is_due(database)
    groups = [[stamps[i] for i in group] for group in group_by_time(*zip(*stamps, strict=True), 10_000)]
    fixes = standing(database)
    assert [fix[1:] for fix in fixes] == [(group[0][0], sorted(s for _, s in group)) for group in groups]
    states = Tracks(database, SITE).history("ue", None, 1000, descending=False)
    assert sorted(state["epoch"] - START for state in states) == [epoch for epoch, _, _ in fixes]


def test_an_epoch_is_named_after_its_earliest_stamp_until_it_has_a_fix(database, reports):
    for stamp in ((3000, "bs1"), (2000, "bs2"), (4000, "bs3"), (1000, "bs4")):
        send(database, reports, [stamp], deadline=3600)
    send(database, reports, [(53_000, "bs1"), (52_000, "bs2")])
    fuse_what_is_due(database)
    assert [r.duplicates for r in send(database, reports, [(51_000, "bs3"), (3000, "bs1")])] == [0, 1]
    fuse_what_is_due(database)
    assert standing(database) == [(1000, 1000, list(reports)), (52_000, 51_000, ["bs1", "bs2", "bs3"])]
    assert [json.loads(event.body)["revision"] for event in Archive(database).events(0, 9)] == [1, 1, 2]


def test_a_report_that_changes_its_epoch_still_gets_its_stations_latest_prior(database, reports):
    for stamp in ((9000, "bs2"), (17_000, "bs1"), (17_500, "bs3"), (0, "bs1"), (4000, "bs3"), (4500, "bs4")):
        send(database, reports, [stamp])
        fuse_what_is_due(database)
    assert [fix[1:] for fix in standing(database)] == [(0, list(reports)), (17_000, ["bs1", "bs3"])]
    with database.read() as session:
        query = sa.select(tables.priors.c.packed).filter_by(station="bs2").order_by(tables.priors.c.event)
        priors = [prior for (packed,) in session.run(query) for prior, _ in read_all(read_prior, packed)]
    assert {prior.epoch for prior in priors} == {START + 9000}
    assert priors[-1].records
    assert priors[-1].revision > max(prior.revision for prior in priors[:-1])


def test_the_documented_layout_of_version_4_is_read_and_written_only_when_needed():
    record = struct.pack("<BHHdI?qdddIHBB", 1, 0, 0, 2.5, 0, False, 2_500_000, 1, 0, 0, 1, 2, 0, 0) + b"ue"
    data = b"NFXS" + struct.pack("<HH", 4, 1) + record + struct.pack("<ff", 1, 2)
    (snapshot,) = decode_batch(data)
    assert (snapshot.epoch, snapshot.time_s, snapshot.samples.tolist()) == (None, 2.5, [1 + 2j])
    assert join_records([encode_record(snapshot)]) == data
    assert join_records([encode_record(replace(snapshot, epoch=3))])[4] == 2


def test_a_site_without_a_window_refuses_a_snapshot_without_an_epoch(network, walk):
    for fields, remedy in (({"time_s": 5.0}, "add match_within_s"), ({}, "needs an epoch")):
        reply = network.post("bs1", "/v1/snapshots", json=snapshot_json("ue", None, walk.samples[0, 0], **fields))
        assert (reply.status_code, remedy in reply.json()["error"]["message"]) == (422, True)


USER = "=cmd|'a/channels'"
TIMES = 1.8e9 + 0.05 * np.arange(6)[:, None] + [0.002, -0.002]
"""Each epoch lies astride a multiple of the window."""


@pytest.fixture(scope="module")
def matching(tmp_path_factory, walk):
    """One user is matched by time, and the second station misses its third packet. Another user has epochs."""
    tokens = {"bs1": "token-of-station-one", "bs3": "token-of-station-three"}
    site = replace(PAIR, match_within=WINDOW)
    with Network(site, tmp_path_factory.mktemp("matching"), {"NEARFIX_CLIENT_TOKEN": TOKEN}) as network:
        for name, token in tokens.items():
            network.launches[name].variables["NEARFIX_STATION_TOKEN"] = token
        network.launches[FUSION].variables["NEARFIX_STATION_TOKENS"] = ",".join(map("=".join, tokens.items()))
        network.http.headers["authorization"] = f"Bearer {TOKEN}"
        network.start()
        for place, (name, rows) in enumerate({"bs1": [5, 0, 2, 1, 4, 3], "bs3": [3, 4, 5, 1, 0]}.items()):
            samples = walk.samples[:, 2 * place]
            with network.station_client(name, token=TOKEN) as station:
                station.send(Snapshot(USER, samples=samples[k], time_s=TIMES[k, place]) for k in rows)
                station.send(Snapshot("counted", k, samples[k].astype(np.complex64), pilot=1j) for k in range(7, 10))
        with network.fusion_client(token=TOKEN) as network.fusion:
            eventually(lambda: sum(s.state == "used" for f in network.fusion.fixes() for s in f.stations) == 17)
            yield network


def test_fixes_tracks_and_refined_channels_go_by_the_fixes_epoch(matching, walk):
    fixes = list(matching.fusion.history(USER))
    assert [fix.time_s for fix in fixes] == [TIMES[k, int(k != 2)] for k in range(6)]
    assert [state.epoch for state in matching.fusion.track_history(USER)] == [fix.epoch for fix in fixes]
    assert fixes[4].position_m == pytest.approx(walk.positions[4], abs=0.02)
    for place, name in enumerate(matching.station_ids):
        with matching.station_client(name, token=TOKEN) as station:
            channel = eventually(lambda: station.channel(USER, fixes[4].epoch, stage="refined")).channel.to_array()
            truth = walk.channels[4, 2 * place]
            assert np.linalg.norm(channel - truth) < 0.05 * np.linalg.norm(truth)
            assert (station.channel(USER, fixes[2].epoch) is None) == (name == "bs3")


def test_fixes_come_by_time_in_pages_and_as_a_table(matching):
    span = {"since_s": TIMES[1, 1], "until_s": TIMES[4, 1], "limit": 2}
    first = matching.get(FUSION, "/v1/fixes", params=span).json()
    second = matching.get(FUSION, "/v1/fixes", params=span | {"after": first["next"]}).json()
    assert [fix["time_s"] for fix in first["fixes"] + second["fixes"]] == [TIMES[1, 1], TIMES[2, 0], TIMES[3, 1]]
    assert second["next"] is None
    assert [fix.epoch for fix in matching.fusion.fixes(user="counted", since=1e9)] == [7, 8, 9]
    assert matching.get(FUSION, "/v1/users/counted/fixes", params={"until_s": 1e9}).json()["fixes"] == []
    assert matching.get(FUSION, "/v1/fixes", params={"since_s": 2, "until_s": 1}).status_code == 422

    table = matching.get(FUSION, "/v1/fixes", params={"format": "csv", "limit": 2}).content.decode("utf-8-sig")
    rows, fixes = list(csv.DictReader(io.StringIO(table))), list(matching.fusion.fixes())
    assert sorted(row["user"] for row in rows) == [f"'{USER}"] * 6 + ["counted"] * 3
    assert [(int(r["epoch"]), float(r["y_m"]), float(r["covariance_xy_m2"])) for r in rows] == [
        (fix.epoch, fix.position_m[1], fix.covariance_m2[0][1]) for fix in fixes
    ]


def record(network, out, *options, status=0):
    return nearfix("record", network.site_file, "--out", out, "--token", TOKEN, *options, status=status)


def test_a_recording_by_time_has_whole_epochs_as_they_were_sent(matching, walk, tmp_path):
    done = record(
        matching, tmp_path / "a.npz", "--user", USER, "--since", "2027-01-15T08:00:00.05", "--until", 1.8e9 + 0.2
    )
    assert "Station bs3 has 3 of the 4 epochs" in done.stderr
    expected = walk.samples[1:5, ::2].copy()
    expected[1, 1] = np.nan
    with open_recording(tmp_path / "a.npz", matching.site) as recording:
        np.testing.assert_array_equal(recording.read(), expected)
        assert recording.times.tolist() == [TIMES[k, int(k != 2)] for k in range(1, 5)]


def test_a_recording_by_epoch_keeps_the_precision_and_says_what_is_gone(matching, walk, tmp_path):
    record(matching, tmp_path / "a.npz", "--user", "counted", "--first-epoch", 8)
    with np.load(tmp_path / "a.npz") as file:
        assert (file["samples"].dtype, file["epochs"].tolist(), file["pilots"][0, 0]) == (np.complex64, [8, 9], 1j)
        np.testing.assert_array_equal(file["samples"], walk.samples[8:10, ::2].astype(np.complex64))
    record(matching, tmp_path / "a.npz", "--user", "counted", "--max-epochs", 2)
    np.testing.assert_array_equal(
        np.load(tmp_path / "a.npz")["samples"], walk.samples[7:10:2, ::2].astype(np.complex64)
    )
    for options, words in (
        (("--user", "nobody"), "No station has a snapshot"),
        (("--user", "counted", "--since", "yesterday"), "a date such as"),
        (("--user", "counted", "--without", "bs9"), 'no station "bs9"'),
        (("--user", "counted", "--first-epoch", 10), "epochs 7 to 9"),
        (("--user", "counted", "--token", "a-token-of-another-site"), "NEARFIX_CLIENT_TOKEN"),
    ):
        assert words in record(matching, tmp_path / "b.npz", *options, status=1).stderr
    assert not (tmp_path / "b.npz").exists()
