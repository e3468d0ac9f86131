import json
import os
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from nearfix import load_site
from nearfix.messages.binary import decode_batch
from nearfix.site.file import save_site
from nearfix_simulator.sites import paper_site
from tests.cli.support import EXAMPLES, PAPER, nearfix
from tests.support.processes import Network, free_ports

TOKEN = "client-token-for-this-test"
WITH_TOKEN = os.environ | {"NEARFIX_CLIENT_TOKEN": TOKEN}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    tokens = {f"bs{n}": f"station-token-number-{n}" for n in range(1, 5)}
    at_fusion = {"NEARFIX_STATION_TOKENS": ",".join(map("=".join, tokens.items()))}
    with Network(paper_site(), tmp_path_factory.mktemp("network"), {"NEARFIX_CLIENT_TOKEN": TOKEN}) as network:
        for name, launch in network.launches.items():
            launch.variables.update({"NEARFIX_STATION_TOKEN": tokens[name]} if name in tokens else at_fusion)
        network.http.headers["authorization"] = f"Bearer {TOKEN}"
        yield network.start()


def test_a_replay_gives_fixes_and_may_be_repeated_but_not_contradicted(network, walk, tmp_path):
    options = "--user", "[red]a/b", "--epoch-offset", 1000
    done = nearfix("replay", network.site_file, walk.path, *options, env=WITH_TOKEN)
    assert 'epochs 1000 to 1149 of user "[red]a/b": 596 snapshots to 4 stations.' in done.stdout
    for epoch, stations in ((0, 4), (3, 4), (149, 4)):
        fix = network.complete_fix("[red]a/b", 1000 + epoch, stations)
        assert fix["position_m"] == pytest.approx(walk.positions[epoch], abs=0.02)
        assert sum(station["state"] == "missing" for station in fix["stations"]) == 4 - stations
    assert "had 28 already" in nearfix("replay", network.site_file, walk.short, *options, "--token", TOKEN).stdout
    np.save(tmp_path / "other.npy", walk.samples[50])
    refused = nearfix("replay", network.site_file, tmp_path / "other.npy", *options, env=WITH_TOKEN, status=1)
    assert "--epoch-offset" in refused.stderr


def test_several_users_are_sent_under_their_own_names(network, walk, tmp_path):
    np.savez(tmp_path / "a.npz", samples=walk.samples[[10, 140]], user=["cart", "robot"], epochs=[7, 7])
    nearfix("replay", network.site_file, tmp_path / "a.npz", env=WITH_TOKEN)
    for user, row in (("cart", 10), ("robot", 140)):
        assert network.complete_fix(user, 7, 4)["position_m"] == pytest.approx(walk.positions[row], abs=0.02)


def test_services_on_another_site_are_warned_of_and_the_same_site_is_not(network, walk, tmp_path):
    first, *others = network.site.stations
    save_site(replace(network.site, stations=(replace(first, position=(1, 50, 0)), *others)), tmp_path / "moved.toml")
    warnings = nearfix("replay", tmp_path / "moved.toml", walk.short, "--user", "moved", env=WITH_TOKEN).stderr
    assert "site file of bs1 differs" in warnings
    assert "bs1.position_m is [0, 50, 0], not [1, 50, 0]" in warnings
    assert "bs2" not in warnings
    assert "differs" not in nearfix("replay", network.site_file, walk.short, "--user", "same", env=WITH_TOKEN).stderr


def test_a_wrong_token_is_explained_and_not_shown(network, walk):
    done = nearfix("replay", network.site_file, walk.short, "--token", "not-the-right-token", status=1)
    assert "NEARFIX_CLIENT_TOKEN" in done.stderr
    assert "not-the-right-token" not in done.stderr


def test_the_example_bodies_give_a_fix_in_the_example_site(network):
    assert load_site(PAPER) == paper_site()
    for count, (station, status) in enumerate({"bs1": "degraded", "bs2": "ok", "bs3": "ok", "bs4": "ok"}.items(), 1):
        body = (EXAMPLES / f"snapshot-{station}.json".replace("-bs1", "")).read_bytes()
        reply = network.post(station, "/v1/snapshots", content=body, headers={"content-type": "application/json"})
        assert reply.status_code == 202
        fix = network.complete_fix("guest", 1, count)
        assert count in (2, 3) or fix["status"] == status
    assert fix["position_m"] == pytest.approx([25, 18], abs=0.005)


class BusyStation(BaseHTTPRequestHandler):
    """Refuses its first request for a second, and notes when each came."""

    def do_POST(self):
        batch = decode_batch(self.rfile.read(int(self.headers["content-length"])))
        self.server.arrivals.append((time.monotonic(), [snapshot.epoch for snapshot in batch]))
        self.send_response(429 if len(self.server.arrivals) == 1 else 202)
        self.send_header("retry-after", "1")
        self.end_headers()
        self.wfile.write(json.dumps({"accepted": len(batch), "duplicates": 0}).encode())

    def log_message(self, *_):
        pass


def lone_station(folder, url, walk):
    site = paper_site()
    save_site(replace(site, stations=(replace(site.stations[0], url=url),)), folder / "site.toml")
    np.save(folder / "a.npy", walk.samples[10:16, 0])
    return folder / "site.toml", folder / "a.npy"


def test_the_rate_and_retry_after_are_never_exceeded(walk, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), BusyStation) as server:
        server.arrivals = []
        threading.Thread(target=server.serve_forever).start()
        try:
            nearfix("replay", *lone_station(tmp_path, f"http://127.0.0.1:{server.server_port}", walk), "--rate", 5)
        finally:
            server.shutdown()
    times, epochs = zip(*server.arrivals, strict=True)
    assert epochs == ([0], [0], [1], [2], [3], [4], [5])
    assert times[1] - times[0] >= 1
    assert times[-1] - times[1] >= 0.6


def test_a_station_that_is_down_or_has_no_address_is_named(walk, tmp_path):
    files = lone_station(tmp_path, f"http://127.0.0.1:{free_ports(1)[0]}", walk)
    assert "0 of 6 epochs, at station bs1. Cannot reach" in nearfix("replay", *files, "--retry-for", 0, status=1).stderr
    assert "no url for bs1" in nearfix("replay", *lone_station(tmp_path, None, walk), status=1).stderr
