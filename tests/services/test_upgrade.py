"""Databases in older layouts, with work waiting at every stage. Their rows are spelt out here."""

import json
import math
import shutil
import struct
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa

import nearfix_services
from nearfix import Locator
from nearfix.drift.monitor import Findings
from nearfix.estimation.measurement import to_prior
from nearfix.fusion_centre import FusionCentre
from nearfix.messages.drift import Change
from nearfix.receiver import Receiver
from nearfix_services.common.migrations import migrate
from nearfix_services.common.postgres import PostgresDatabase
from nearfix_services.common.settings import QueueLimit
from nearfix_services.common.sqlite import SqliteDatabase
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.drift.store import FindingStore
from nearfix_services.fusion.drift.watch import DriftWatch
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.tracks.tables import states
from nearfix_services.station.history import History, Selection
from nearfix_services.station.packing import unpack
from nearfix_services.station.store import StationStore
from tests.services.support import PAIR as SITE
from tests.support.processes import FUSION, Network, eventually

FINISHED, PRIOR_WAITS, AT_FUSION, AT_STATIONS, NOT_ESTIMATED = range(5)
OLD_FIX = json.dumps({"user": "ue", "revision": 1, "status": "ok", "stations": [], "note": "kept as it was stored"})


def old_layout(database, service, folder, version=1):
    (versions := folder / f"versions-{service}").mkdir(exist_ok=True)
    for step in range(1, version + 1):
        shutil.copy(Path(nearfix_services.__file__).parent / service / "versions" / f"{service}_{step:04}.py", versions)
    migrate(database, versions)
    return closing(database)


def insert(database, table, **values):
    with database.write() as session:
        session.run(sa.table(table, *map(sa.column, values)).insert(), **values)


def wavefront(path):
    covariance = (path.wavefront_covariance + path.wavefront_covariance.T) / 2
    return {
        "cosine": path.cosine,
        "inverse_range_per_m": path.inverse_range,
        "wavefront_covariance": covariance.tolist(),
    }


def report_json(epoch, estimate):
    paths = [wavefront(p) | {"gain": {"re": p.gain.real, "im": p.gain.imag}} for p in estimate.paths]
    fields = {"received_at": 1000.0, "paths": paths, "noise_variance": estimate.noise_variance}
    return json.dumps({"user": "ue", "epoch": epoch, **fields, "algorithm": None, "error": None})


def packed_estimate(estimate):
    paths = [
        (p.cosine, p.inverse_range, p.gain.real, p.gain.imag, *p.wavefront_covariance.flat) for p in estimate.paths
    ]
    return np.array([estimate.noise_variance, *np.ravel(paths)], "<f8").tobytes()


def write_station(folder, index, samples, results):
    name = SITE.stations[index].id
    with old_layout(database := SqliteDatabase(folder / name / "station.sqlite"), "station", folder):
        insert(database, "station", id=name, attempts=0)
        for epoch, result in enumerate(results):
            record = struct.pack("<qdddIHBB", epoch, 1, 0, 0, 256, 2, 1, 0) + b"ue" + samples[epoch, index].tobytes()
            insert(database, "snapshots", id=epoch + 1, user="ue", epoch=epoch, received_at=1000.0, record=record)
            if epoch < NOT_ESTIMATED:
                insert(
                    database,
                    "channels",
                    id=epoch + 1,
                    algorithm="default",
                    initial=packed_estimate(result.initial[index]),
                    report=report_json(epoch, result.initial[index]),
                    reported_at=time.time() if epoch < AT_STATIONS else None,
                    prior_revision=int(epoch == FINISHED),
                    refined=packed_estimate(result.refined[index]) if epoch == FINISHED else None,
                )


def write_fusion(database, results):
    now, names = time.time(), [station.id for station in SITE.stations]
    for epoch in (FINISHED, PRIOR_WAITS, AT_FUSION):
        state = {"revision": 0, "due_at": now} if epoch == AT_FUSION else {"revision": 1, "fused_at": now}
        insert(database, "epochs", user="ue", epoch=epoch, reports=2, **state)
        for name, estimate in zip(names, results[epoch].initial, strict=True):
            insert(database, "reports", epoch_id=epoch + 1, station=name, body=report_json(epoch, estimate))
        if epoch < AT_FUSION:
            insert(database, "fixes", event=epoch + 1, epoch_id=epoch + 1, revision=1, body=OLD_FIX)
    reports = {n: Receiver(SITE, n).report(e) for n, e in zip(names, results[PRIOR_WAITS].initial, strict=True)}
    for name, prior in FusionCentre(SITE).solve(reports)[1].items():
        body = json.dumps(
            {"user": "ue", "epoch": PRIOR_WAITS, "revision": 1, "direct_path": wavefront(to_prior(prior))}
        )
        insert(database, "priors", station=name, event=2, replica="", created_at=0.0, body=body)
    insert(database, "priors", station="bs1", event=1, replica="", created_at=0.0, body='{"damaged": true}')
    insert(database, "priors", station="departed", event=1, replica="", created_at=0.0, body=body)
    insert(database, "users", user="ue", epoch=PRIOR_WAITS, updated_at=now)
    with database.write() as session:
        session.run(sa.text("UPDATE stream SET last_event = 2"))


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def test_what_was_stored_reads_the_same_and_what_waited_is_finished(request, tmp_path, walk, kind):
    samples = walk.samples[:5, ::2]
    results = [Locator(SITE).run(epoch) for epoch in samples]
    url = request.getfixturevalue("postgres").new_database() if kind == "postgres" else None
    database = PostgresDatabase(url) if url else SqliteDatabase(tmp_path / FUSION / "fusion.sqlite")
    with old_layout(database, "fusion", tmp_path):
        write_fusion(database, results)
    names = ["bs1"] if url else [station.id for station in SITE.stations]  # a station's part is the same on both
    for index in range(len(names)):
        write_station(tmp_path, index, samples, results)
    with Network(SITE, tmp_path, {"NEARFIX_DATABASE": url or ""}) as network:
        network.start(FUSION, *names)
        assert network.get(FUSION, f"/v1/users/ue/fixes/{FINISHED}").text == OLD_FIX
        finished = range(AT_STATIONS if url else 5)
        for epoch in finished[AT_FUSION:]:
            fix = network.complete_fix("ue", epoch)
            assert (fix["status"], fix["position_m"]) == ("ok", pytest.approx(results[epoch].fix.position, abs=1e-7))
        eventually(lambda: network.metric(FUSION, "nearfix_queue_depth", queue="priors") == (2 if url else 0))
        for index, name in enumerate(names):
            with network.station_client(name) as station:
                for epoch in finished:
                    for stage in ("initial", "refined"):
                        found = station.channel("ue", epoch, stage=stage).channel.to_array()
                        np.testing.assert_allclose(found, getattr(results[epoch], stage)[index].channel, rtol=1e-5)
        with network.fusion_client() as fusion:
            assert next(fusion.stream(after=2))[0] == 3


def test_a_station_that_noted_each_delivery_keeps_its_estimates_and_its_outbox(tmp_path, reports):
    report = reports["bs1"]
    initial = b"NFXE\x02\x00\xff\xff" + struct.pack("<d", report.noise_variance) + report.records
    with old_layout(database := SqliteDatabase(tmp_path / "station.sqlite"), "station", tmp_path, version=2):
        for row, reported_at in enumerate([10.0, 10.0, 20.0, None], 1):
            insert(database, "snapshots", id=row, user="ue", epoch=row, received_at=1.0, record=b"", version=2)
            state = {"reported_at": reported_at, "packed_report": None if reported_at else report.pack()}
            insert(
                database, "channels", id=row, algorithm="default", initial=initial, report="", prior_revision=0, **state
            )
        store = StationStore(database, "bs1", QueueLimit(10))
        assert [(row.id, row.message) for row in store.outbox.upcoming(9)] == [(4, report.pack())]
        assert unpack(store.find("ue", 3).initial)[0].tobytes() == report.records
        assert [store.outbox.expire(before, 9) for before in (10, 15, math.inf)] == [0, 2, 1]


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
@pytest.mark.parametrize("version", [5, 6])
def test_fixes_of_an_older_fusion_are_found_by_time_and_its_drift_can_be_kept(request, tmp_path, kind, version):
    url = request.getfixturevalue("postgres").new_database() if kind == "postgres" else None
    database = PostgresDatabase(url) if url else SqliteDatabase(tmp_path / "fusion.sqlite")
    with old_layout(database, "fusion", tmp_path, version):
        for epoch, time_s in enumerate([None, 70.0]):
            known = {"time_s": time_s or 900.0} if version > 5 else {}
            insert(database, "epochs", user="ue", epoch=epoch, reports=2, revision=1, fused_at=900.0, **known)
            insert(database, "fixes", event=epoch + 1, epoch_id=epoch + 1, revision=1, body=OLD_FIX)
        state = {c.name: c.type.python_type() for c in states.c if not (c.nullable or c.server_default)}
        insert(database, "track_states", **state | {"user": "ue", "epoch": 1, "time_s": 70.0})
    with closing(open_database(FusionSettings(data=tmp_path, database=url))) as database:
        found = Archive(database).in_time("ue", (0, 0), math.inf, 9)
        assert [(fix.time, fix.row, fix.stored) for fix in found] == [(70.0, 2, OLD_FIX), (900.0, 1, OLD_FIX)]
        lost = Findings(arrays={"bs1": Change(kind="antennas", antennas=[3], user="ue", first_epoch=1)})
        FindingStore(database, SITE).save(Findings(), lost)
        watch = DriftWatch(database, SITE, "site.toml", {}, list, lambda _: None)
        watch.look()  # which reads the old fixes too
        assert watch.alarms.stations["bs1"].antennas == [3]


def test_snapshots_of_an_older_station_come_back_as_they_were_sent_and_count_by_their_arrival(tmp_path, walk):
    record = struct.pack("<qdddIHBB", 7, 1, 0, 0, 256, 2, 1, 0) + b"ue" + walk.samples[0, 0].tobytes()
    with old_layout(database := SqliteDatabase(tmp_path / "station.sqlite"), "station", tmp_path, version=4):
        insert(database, "snapshots", id=1, user="ue", epoch=7, received_at=1000.0, record=record, version=1)
        StationStore(database, "bs1", QueueLimit(10))
        history = History(database, None)
        assert [history.times(Selection("ue", since=since), 9) for since in (1000, 1001)] == [[(7, None)], []]
        np.testing.assert_array_equal(history.snapshots(Selection("ue"), 9)[0].samples, walk.samples[0, 0])
