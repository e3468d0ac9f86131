"""`nearfix feed` with real stations, growing files and a real GNU Radio, all on loopback."""

import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from nearfix import InputError, load_site
from nearfix.client import ServiceError
from nearfix.front_ends.protocol import Skips
from nearfix.front_ends.sources import read_chunks
from nearfix.front_ends.zeromq import receive_chunks
from nearfix.messages.snapshots import Snapshot
from nearfix_cli.feeding.outbox import Outbox
from nearfix_cli.feeding.run import _Watch
from nearfix_cli.feeding.source import assign
from tests.cli.support import json_lines, nearfix
from tests.front_ends.page import commands, run_here, write_files
from tests.front_ends.support import small_site
from tests.support.forking import Forked
from tests.support.processes import FUSION, PATIENCE, Network, eventually, free_ports
from tests.support.tools import find_gnuradio


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path)


@contextmanager
def services(site_file, *options):
    """On free ports, which the site file then has."""
    with Network(load_site(site_file), Path.cwd()) as network:
        Path(site_file).write_text(network.site_file.read_text())
        for launch in network.launches.values():
            launch.arguments.extend(map(str, options))
        yield network.start()


@contextmanager
def feeding(arguments):
    """Gives a function for what it has said so far. It must stop cleanly."""
    process = Forked(arguments, log := Path("feed.log").absolute(), log, cwd=Path.cwd())
    try:
        yield lambda: " ".join(log.read_text().split())
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0, log.read_text()
    finally:
        process.kill()


@contextmanager
def flowgraph(script):
    with subprocess.Popen([find_gnuradio(), "-c", script]) as process:
        try:
            yield
        finally:
            process.kill()


def test_growing_5g_files_give_the_fixes_of_locate_through_a_stations_crash():
    init, simulate, locate = commands("5g-hall")
    fusion, *_, feed = commands("--real-time")
    run_here(init)
    run_here([*simulate, "--epochs", 4])
    expected = json_lines(run_here([*locate, "--json", "--workers", 1]).stdout)
    captures = {file.name: file.read_bytes() for file in Path("hall-capture").glob("*.cf32")}

    def grow(start, stop):
        for name, data in captures.items():
            with Path("live", name).open("ab") as file:
                file.write(data[int(start * len(data)) : int(stop * len(data))])

    with services("hall.toml", fusion[2], Path(fusion[3]).absolute()) as network:
        with feeding(feed) as said:
            Path("live").mkdir()
            grow(0, 0.3)
            network.complete_fix("ue3", 0)
            network.kill("bs2")
            grow(0.3, 1)
            network.complete_fix("ue3", 3, stations=3)
            eventually(lambda: "Station bs2 does not take snapshots" in said())
            network.start("bs2")
            for fix in expected:
                live = network.complete_fix(fix["user"], fix["epoch"])
                assert live["position_m"] == pytest.approx(fix["position_m"], abs=0.01) or fix["status"] != "ok"
            eventually(lambda: "Station bs2 takes snapshots again" in said())
        assert "Sent 48 snapshots" in said()
        assert "Dropped" not in said()

        assert "Sent 48 snapshots" in nearfix(*feed, "--once", cwd=Path.cwd()).stdout
        run_here([*simulate[:-1], "other", "--epochs", 1, "--seed", 1])
        refused = nearfix(*feed[:2], "other", *feed[3:], "--once", cwd=Path.cwd(), status=1)
        assert "Dropped 12 snapshots" in refused.stderr

        run_here(["record", "hall.toml", "--user", "ue2", "--out", "ue2.npz", *fusion[2:4]])
    again = json_lines(run_here(["locate", "hall.toml", "ue2.npz", *fusion[2:4], "--json", "--workers", 1]).stdout)
    np.testing.assert_allclose([fix["position_m"] for fix in again], [fix["position_m"] for fix in expected[1::3]])


@pytest.mark.gnuradio
def test_the_manuals_flowgraph_gives_live_fixes_and_may_restart():
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    run_here([*commands("--out field-capture")[0], "--epochs", 1])
    truth = np.loadtxt("field-capture/positions.csv", delimiter=",", skiprows=1, usecols=(2, 3))
    script = Path("play.py").read_text().replace("tcp://127.0.0.1:5555", address)
    feed = [address if word.startswith("tcp") else word for word in commands("tcp://")[0]]
    with services("field.toml") as network, feeding(feed):

        def good_fixes():
            fixes = network.get(FUSION, "/v1/users/ue/fixes").json().get("fixes", [])
            return [fix for fix in fixes if fix["status"] == "ok"]

        for _ in range(2):
            enough = len(good_fixes()) + 4
            with flowgraph(script):
                eventually(lambda enough=enough: len(good_fixes()) >= enough)
        assert max(np.linalg.norm(fix["position_m"] - truth) for fix in good_fixes()) < 0.2


@pytest.mark.gnuradio
@pytest.mark.parametrize(
    ("sink", "settings"),
    [
        ("push_sink(8, 2, ADDRESS, 100, True)", {"socket": "pull", "key": "", "tags": True}),
        ("pub_sink(8, 2, ADDRESS, 100, False, -1, 'rx')", {"socket": "sub", "key": "rx", "tags": False}),
    ],
    ids=["tags", "key"],
)
def test_gnu_radios_messages_are_read_with_any_tags_or_a_key(sink, settings):
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    script = f"""
import pmt
from gnuradio import blocks, gr, zeromq
values = [True, 7, 2**40, 0.5, 1j, "text", [1, "a"], {{"a": 1, "b": None}}]
vectors = [make(3, 1) for make in (pmt.make_u8vector, pmt.make_s16vector, pmt.make_f32vector, pmt.make_c32vector)]
pairs = [("other", value) for value in [*map(pmt.to_pmt, values), *vectors]]
pairs.append(("rx_time", pmt.make_tuple(pmt.from_uint64(1700000000), pmt.from_double(0.25))))
tags = [gr.python_to_tag(dict(offset=3, key=pmt.intern(name), value=value)) for name, value in pairs]
graph = gr.top_block()
source = blocks.vector_source_c([1, 2j] * 500, True, 2, tags)
graph.connect(source, blocks.throttle(16, 1e4), zeromq.{sink.replace("ADDRESS", repr(address))})
graph.run()
"""
    chunks, skips = [], Skips()
    stream = receive_chunks(address, settings, 16, "bs1", skips)
    reader = threading.Thread(target=lambda: chunks.extend(next(stream) for _ in range(3)), daemon=True)
    with flowgraph(script):
        reader.start()
        reader.join(PATIENCE)
    assert len(chunks) == 3, skips.notes()
    stream.close()
    assert not skips.notes()
    assert (np.frombuffer(b"".join(chunk.data for chunk in chunks), np.complex64).reshape(-1, 2) == [1, 2j]).all()
    assert chunks[1].position == chunks[0].position + len(chunks[0].data)
    if settings["tags"]:
        assert (chunks[0].stamp[0] % (500 * 16), chunks[0].stamp[1]) == (3 * 16, 1700000000.25)


def test_a_full_buffer_drops_the_oldest_and_says_so():
    class Station:
        def __init__(self):
            self.is_up, self.epochs = False, []

        def send(self, snapshots):
            if not self.is_up:
                raise ServiceError("It is down.")
            self.epochs += [snapshot.epoch for snapshot in snapshots]

    outbox = Outbox("bs1", station := Station(), 3, drops := Skips())
    for epoch in range(5):
        outbox.put(Snapshot("ue", epoch, np.ones(4, complex)), waits_if_slow=False, waits_if_down=False)
    threading.Thread(target=outbox.run, daemon=True).start()
    eventually(lambda: outbox.outage)
    station.is_up = True
    eventually(lambda: not len(outbox))
    assert station.epochs == [2, 3, 4]
    assert drops.notes("Dropped")[0].startswith("Dropped 2 snapshots at bs1")


def test_a_file_that_is_replaced_is_read_from_its_start(tmp_path):
    (file := tmp_path / "log").write_bytes(b"first")
    chunks = read_chunks(file, follow=True)
    assert next(chunks)[:2] == (b"first", 0)
    file.unlink()
    file.write_bytes(b"the second")
    assert next(chunks)[:2] == (b"the second", 0)


def test_a_station_has_one_source(tmp_path):
    site = small_site(tmp_path, stations=2)
    assert assign(["bs2=-"], site, once=True) == [("-", site.stations[1:])]
    for sources, words in ((["a.dat", "bs1=b.dat"], "two sources"), (["bs1=-", "bs2=-"], "two stations")):
        with pytest.raises(InputError, match=words):
            assign(sources, site, once=True)


def test_a_slow_station_is_reported_until_it_has_caught_up(monkeypatch, capsys):
    monkeypatch.setattr("nearfix_cli.feeding.run._BEHIND_SECONDS", 0.0)
    outbox = Outbox("bs1", SimpleNamespace(send=len), 3, Skips())
    watch = _Watch([], [outbox], Skips(), Skips(), is_live=True)
    outbox.put(Snapshot("ue", 0, np.ones(4, complex)), waits_if_slow=False, waits_if_down=False)
    watch.report()
    assert "Station bs1 is behind. Keeping 1 snapshot" in capsys.readouterr().err
    threading.Thread(target=outbox.run, daemon=True).start()
    eventually(lambda: not len(outbox))
    watch.report()
    assert "Station bs1 has caught up" in capsys.readouterr().err
