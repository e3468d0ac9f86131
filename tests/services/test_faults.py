"""Crashes, frozen stations, overload, a full disk and shutdown, with real processes."""

import random
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from nearfix import Snapshot
from nearfix_simulator.sites import paper_site
from tests.support.load import Radios, assert_complete, audit
from tests.support.processes import FUSION, Network, eventually, snapshot_json


def post(network, walk, user, epoch):
    return network.post("bs1", "/v1/snapshots", json=snapshot_json(user, epoch, walk.samples[epoch, 0]))


def test_nothing_accepted_is_lost_to_random_kills(tmp_path, walk):
    rng = random.Random(1)
    with Network(paper_site(), tmp_path) as network, network.start().fusion_client(retry_for=60) as fusion:
        stream = fusion.stream()
        with Radios(network, walk.samples) as radios:
            order = rng.sample(list(network.launches), 5)  # each dies at least once
            for victims in (order[:1], order[1:3], order[3:], [FUSION, rng.choice(network.station_ids)]):
                radios.advance()
                time.sleep(rng.uniform(0.1, 0.5))
                network.kill(*victims)
                network.start(*victims)
        assert_complete(stream, audit(radios))


def test_a_frozen_station_delays_neither_fixes_nor_the_others_priors(network, walk):
    """The others get their priors while fusion's first call to the frozen station is still waiting for its reply."""

    def calls_given_up():
        return network.metric(FUSION, "nearfix_worker_failures_total", worker="priors to bs4")

    frozen, before = network.processes["bs4"], calls_given_up()
    network.submit("frozen", 0, walk.samples[0], ["bs4"])
    network.complete_fix("frozen", 0, stations=1)
    frozen.send_signal(signal.SIGSTOP)
    try:
        for epoch in range(3):
            network.submit("frozen", epoch, walk.samples[epoch], ["bs1", "bs2", "bs3"])
            network.wait_for("bs1", f"/v1/users/frozen/channels/{epoch}?stage=refined")
        assert calls_given_up() == before
        assert network.metric(FUSION, "nearfix_queue_depth", queue="priors") > 0
        network.wait_for(FUSION, "/v1/stations", lambda body: body["stations"][3]["state"] == "down")
    finally:
        frozen.send_signal(signal.SIGCONT)
    network.wait_for("bs4", "/v1/users/frozen/channels/0?stage=refined")


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to stop a running process from writing")
@pytest.mark.parametrize("name", ["bs1", FUSION])
def test_a_disk_that_takes_no_more_is_reported_and_loses_nothing(network, walk, name):
    user, pid = f"disk of {name}", network.processes[name].pid
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    refusals = network.metric(name, "nearfix_rejections_total", code="unavailable")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        reply = post(network, walk, user, 0)
        eventually(lambda: network.metric(name, "nearfix_rejections_total", code="unavailable") > refusals)
        assert network.get(name, "/readyz").status_code == 503
        if name != FUSION:
            network.wait_for(FUSION, "/v1/stations", lambda body: "database" in (body["stations"][0]["reason"] or ""))
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    network.wait_for(name, "/readyz")
    network.wait_for(FUSION, "/v1/stations", lambda body: body["stations"][0]["state"] == "ready")
    if name == FUSION:
        assert reply.status_code == 202
    else:
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
        assert post(network, walk, user, 0).json() == {"accepted": 1, "duplicates": 0}
    assert network.complete_fix(user, 0, stations=1)["epoch"] == 0


def test_a_station_that_is_stopped_has_noted_what_fusion_took(tmp_path, walk):
    with Network(paper_site(), tmp_path) as network:
        network.start(FUSION, "bs1")
        assert post(network, walk, "ue", 0).status_code == 202
        eventually(lambda: network.get("bs1", "/readyz").json()["last_report_age_s"] is not None)
        assert network.stop("bs1") == network.stop(FUSION) == 0
        network.start("bs1")
        assert network.get("bs1", "/readyz").json()["backlog"] == 0


def test_limits_retention_and_shutdown(tmp_path, walk):
    variables = {"NEARFIX_MAX_QUEUE": "5", "NEARFIX_RETENTION_S": "0.1", "NEARFIX_MAX_STREAMS": "2"}
    with Network(paper_site(), tmp_path, variables) as network, ExitStack() as stack:
        network.start("bs1")  # ready although fusion is down
        replies = [post(network, walk, "ue", epoch) for epoch in range(6)]
        assert [reply.status_code for reply in replies] == [202] * 5 + [429]
        assert replies[-1].headers["retry-after"] == "1"
        assert post(network, walk, "ue", 0).status_code == 202

        # Starting fusion takes longer than the retention, which must spare the undelivered reports.
        network.launches[FUSION].variables["NEARFIX_RETENTION_S"] = "3600"
        network.start(FUSION)
        with network.station_client("bs1", retry_for=60) as station:
            assert station.send(Snapshot("ue", 5, walk.samples[5, 0])) == 1
        assert [network.complete_fix("ue", epoch, stations=1)["epoch"] for epoch in range(6)] == list(range(6))
        eventually(lambda: network.get("bs1", "/v1/users/ue/channels/0").status_code == 404)

        def open_stream():
            return stack.enter_context(network.http.stream("GET", network.url(FUSION) + "/v1/stream"))

        first, second, third = open_stream(), open_stream(), open_stream()
        assert [first.status_code, second.status_code, third.status_code] == [200, 200, 429]
        first.close()
        eventually(lambda: open_stream().status_code == 200)

        pool = stack.enter_context(ThreadPoolExecutor())
        waits = [pool.submit(network.get, FUSION, "/v1/users/ue/fixes/99?wait=25") for _ in range(3)]
        eventually(lambda: any(wait.done() for wait in waits))
        assert network.stop(FUSION) == network.stop("bs1") == 0
        assert sorted(wait.result().status_code for wait in waits) == [429, 503, 503]
        assert second.read().startswith(b"retry:")  # ended in good order, not cut off
        assert '"error"' not in network.log(FUSION) + network.log("bs1")
