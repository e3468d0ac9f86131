"""Bad requests get a 4xx in the one error shape, and harm nobody else."""

import json
import struct

import numpy as np
import pytest

from nearfix import Snapshot
from nearfix.messages import binary
from nearfix.messages.limits import MAX_BATCH, MAX_BODY_BYTES, MAX_JSON_VALUES
from tests.support.processes import FUSION, snapshot_json

ONES = np.ones(256, complex)
GOOD = snapshot_json("bad", 0, ONES)
PATH = {
    "cosine": 0.1,
    "inverse_range_per_m": 0.05,
    "gain": {"re": 1, "im": 0},
    "wavefront_covariance": [[1, 0], [0, 1]],
}

SNAPSHOTS = {
    "NaN": (snapshot_json("bad", 0, ONES * np.nan), 422, "samples.re[0]: Input should be a finite number"),
    "overflow": (json.dumps(GOOD).replace("1.0", "1e999").encode(), 422, "finite"),
    "huge": (snapshot_json("bad", 0, ONES * 1e300), 422, "larger than 1e+100"),
    "short": (snapshot_json("bad", 0, ONES[1:]), 422, "255 samples, but station bs1 has 256 antennas"),
    "uneven": (GOOD | {"samples": {"re": [1, 2], "im": [1]}}, 422, "re has 2 values but im has 1"),
    "misspelt": (GOOD | {"noise_var": 1}, 422, "noise_var"),
    "long name": (GOOD | {"user": "x" * 201}, 422, "200 characters"),
    "NUL": (GOOD | {"user": "a\0"}, 422, "control characters"),
    "surrogate": (GOOD | {"user": "\ud800"}, 422, "JSON"),
    "epoch": (GOOD | {"epoch": 2**63}, 422, "epoch"),
    "pilot": (GOOD | {"pilot": 0}, 422, "pilot"),
    "one bad in a batch": ([GOOD, GOOD | {"epoch": "1"}], 422, "[1].epoch"),
    "conflict in a batch": ([GOOD, snapshot_json("bad", 0, 2 * ONES)], 409, "different snapshot"),
    "long batch": ([snapshot_json("bad", 0, ONES[:1])] * (MAX_BATCH + 1), 422, "2000"),
    "empty": (b"", 422, "JSON"),
    "not UTF-8": (b'{"user": "\xff"}', 422, "JSON"),
    "nested": (b"[" * 100_000, 422, "recursion"),
    "many lists": (b"[" + b"[]," * 100_000 + b"0]", 413, "lists and objects"),
    "many keys": (GOOD | {f"k{n}": 0 for n in range(60_000)}, 422, "Remove unknown keys"),
    "a band": (
        snapshot_json("bad", 0, np.ones((256, 2), complex)),
        422,
        "256 by 2 samples, but station bs1 has 256 antennas",
    ),
    "ragged": (GOOD | {"samples": {"re": [[1, 2], [1]], "im": [[1, 2], [1, 2]]}}, 422, "1 subcarriers and another 2"),
    "half nested": (GOOD | {"samples": {"re": [[1], [1]], "im": [1, 1]}}, 422, "samples.im[0]"),
    "milliseconds": (GOOD | {"time_s": 1.7e12}, 422, "give seconds"),
    "many values": (b"[" + b"0," * MAX_JSON_VALUES + b"0]", 413, "JSON values"),
    "binary NaN": (binary.join_records([binary.encode_record(Snapshot("bad", 0, ONES * np.nan))]), 422, "NaN"),
    "binary version": (b"NFXS" + struct.pack("<HH", 9, 0), 422, "version 9"),
}


def assert_refused(reply, status, cause):
    assert reply.status_code == status
    assert reply.json().keys() == {"error"}
    assert reply.json()["error"].keys() == {"code", "message"}
    assert cause in reply.json()["error"]["message"]


def report(user, **path):
    return [{"user": user, "epoch": 0, "received_at": 0, "noise_variance": 1, "paths": [PATH | path]}]


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_a_bad_snapshot_is_refused_and_nothing_is_stored(network, name):
    body, status, cause = SNAPSHOTS[name]
    content = body if isinstance(body, bytes) else json.dumps(body)
    assert_refused(network.post("bs1", "/v1/snapshots", content=content), status, cause)
    assert_refused(network.get("bs1", "/v1/users/bad/channels/0"), 404, "no snapshot")


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_past_the_limit_is_refused(network, chunked):
    chunks = [b" " * (MAX_BODY_BYTES // 32)] * 33
    reply = network.post("bs1", "/v1/snapshots", content=iter(chunks) if chunked else b"".join(chunks))
    assert_refused(reply, 413, "32 MiB")


def test_the_longest_batch_is_taken_as_json(network, walk):
    batch = [snapshot_json("longest", 0, walk.samples[0, 0])] * MAX_BATCH
    reply = network.post("bs1", "/v1/snapshots", json=batch)
    assert (reply.status_code, reply.json()) == (202, {"accepted": MAX_BATCH, "duplicates": MAX_BATCH - 1})


@pytest.mark.parametrize("covariance", [[[1, 2], [2, 1]], [[0, 0], [0, 0]], [[-1, 0], [0, -1]], [[1, 0.5], [0, 1]]])
def test_a_covariance_must_be_positive_definite(network, covariance):
    reply = network.post(FUSION, "/v1/stations/bs1/reports", json=report("bad", wavefront_covariance=covariance))
    assert_refused(reply, 422, "positive definite")
    prior = {"user": "bad", "epoch": 0, "revision": 1, "direct_path": PATH | {"wavefront_covariance": covariance}}
    assert_refused(network.post("bs1", "/v1/priors", json=[prior]), 422, "positive definite")


def test_wrong_routes_and_parameters_share_the_error_shape(network):
    assert_refused(network.post(FUSION, "/v1/stations/bs9/reports", json=report("bad")), 404, 'no station "bs9"')
    assert_refused(network.get(FUSION, "/v1/nothing"), 404, "/docs")
    assert_refused(network.get("bs1", "/v1/snapshots"), 405, "Method")
    assert_refused(network.get(FUSION, "/v1/users/ue/fixes/seven"), 422, "epoch")
    assert_refused(network.get(FUSION, "/v1/users/ue/fixes/1?wait=nan"), 422, "wait")
    assert_refused(network.get(FUSION, "/v1/users/%00/fixes"), 422, "control characters")
    assert_refused(network.get(FUSION, "/v1/stream", headers={"last-event-id": "x"}), 422, "last-event-id")


def test_extreme_but_valid_input_gets_an_answer_and_spoils_no_other_fix(network, walk):
    scales = [0.0, 1e-300, 1e100]
    for epoch, scale in enumerate(scales):
        network.submit("extreme", epoch, walk.samples[0] * scale)
    for name in network.station_ids:
        absurd = report("absurd", cosine=1, gain={"re": 1e308, "im": 1e308}, inverse_range_per_m=1e9)
        assert network.post(FUSION, f"/v1/stations/{name}/reports", json=absurd).status_code == 202
    network.submit("bystander", 0, walk.samples[0])

    assert network.complete_fix("absurd", 0)["status"] != "ok"
    zero, _, huge = (network.complete_fix("extreme", epoch) for epoch in range(3))
    assert (zero["status"], zero["position_m"]) == ("none", None)
    for fix in (huge, network.complete_fix("bystander", 0)):
        np.testing.assert_allclose(fix["position_m"], walk.positions[0], atol=0.02)
    for epoch in range(3):
        assert network.get("bs1", f"/v1/users/extreme/channels/{epoch}").status_code in (200, 404)
        assert network.get("bs1", f"/v1/users/extreme/power-maps/{epoch}?columns=4").status_code == 200


def test_unknown_query_parameters_are_named_but_not_refused(network):
    reply = network.get("fusion", "/v1/users?since=3&limit=1&a%0D%0Ab=1&=nameless")
    assert (reply.status_code, reply.headers["nearfix-ignored-parameters"]) == (200, "since, a%0D%0Ab")
    assert '"ignored": "since, a%0D%0Ab", "known": ["after", "limit"]' in network.log("fusion")
    for path in ("/v1/users?limit=1", "/map/simulator?after=1"):
        assert "nearfix-ignored-parameters" not in network.get("fusion", path).headers
    assert network.get("fusion", "/map/simulator?since=1").headers["nearfix-ignored-parameters"] == "since"
