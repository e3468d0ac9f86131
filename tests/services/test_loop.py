"""From snapshot to fix to refined channel, through real processes."""

import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nearfix import Locator, ServiceError, Snapshot, StationClient
from nearfix.client import user_path
from tests.support.processes import FUSION, eventually, free_ports


def send_all(network, user, samples, **options):
    for index, name in enumerate(network.station_ids):
        with network.station_client(name) as station:
            batch = [Snapshot(user, epoch, rows[index], **options) for epoch, rows in enumerate(samples)]
            assert station.send(batch) == len(batch)
    return [network.complete_fix(user, epoch) for epoch in range(len(samples))]


def outcome(fix):
    return {key: value for key, value in fix.items() if key not in ("user", "epoch", "revision", "latency_ms")}


def test_fixes_are_within_millimetres_and_equal_to_the_librarys(network, walk):
    fixes, locator = send_all(network, "walker", walk.samples), Locator(network.site)
    found = np.array([fix["position_m"] for fix in fixes])
    assert {fix["status"] for fix in fixes} == {"ok"}
    assert np.median(np.linalg.norm(found - walk.positions, axis=1)) < 0.003
    np.testing.assert_allclose(found, [locator.locate(samples).position for samples in walk.samples], atol=1e-7)


def test_priors_refine_the_channels_as_the_library_does(network, walk):
    send_all(network, "refined", walk.samples[:8])
    locator = Locator(network.site)
    with network.station_client("bs1") as station:
        for epoch in range(8):
            expected = locator.run(walk.samples[epoch])

            def is_final(epoch=epoch, expected=expected):
                found = station.channel("refined", epoch, stage="refined")
                return found and np.allclose(found.channel.to_array(), expected.refined[0].channel, rtol=1e-5, atol=0)

            eventually(is_final)
            assert station.channel("refined", epoch).stage == "refined"
            initial = station.channel("refined", epoch, stage="initial").channel.to_array()
            np.testing.assert_allclose(initial, expected.initial[0].channel, rtol=1e-5)
            truth = walk.channels[epoch, 0]
            assert np.linalg.norm(initial - truth) < 0.1 * np.linalg.norm(truth)


def test_a_silent_station_is_missing_and_its_late_report_makes_a_revision(network, walk):
    network.submit("late", 0, walk.samples[0], ["bs1", "bs2", "bs3"])
    early = network.complete_fix("late", 0, stations=3)
    assert [station["state"] for station in early["stations"]] == ["used", "used", "used", "missing"]
    network.submit("late", 0, walk.samples[0], ["bs4"])
    late = network.complete_fix("late", 0)
    assert late["revision"] == early["revision"] + 1
    assert np.trace(late["covariance_m2"]) < np.trace(early["covariance_m2"])


def test_the_last_revision_does_not_depend_on_the_order_of_arrival(network, walk):
    orders = list(itertools.permutations(network.station_ids))
    for step in range(4):
        for epoch, order in enumerate(orders):
            network.submit("orders", epoch, walk.samples[1], [order[step]])
        fixes = [network.complete_fix("orders", epoch, stations=step + 1) for epoch in range(len(orders))]
    assert {fix["revision"] for fix in fixes} == {4}
    assert all(outcome(fix) == outcome(fixes[0]) for fix in fixes)


@pytest.mark.parametrize("user", ["<b>x</b>", "a/fixes", "a/fixes/7", "/", "..", "50%2F? #", "Zoë\u2028🛰", "x" * 200])
def test_any_name_works_in_every_route(network, walk, user):
    with network.fusion_client() as fusion, network.station_client("bs1") as station:
        stream = fusion.stream(user=user)
        network.submit(user, -(2**63), walk.samples[2])
        assert next(stream)[1].user == user
        assert fusion.fix(user, -(2**63)).user == user
        assert [fix.epoch for fix in fusion.history(user)] == [-(2**63)]
        assert station.channel(user, -(2**63)).user == user
    assert network.get("bs1", f"{user_path(user)}/power-maps/{-(2**63)}?columns=4").json()["user"] == user
    assert user in [entry["user"] for entry in network.get(FUSION, "/v1/users?limit=1000").json()["users"]]


def test_history_is_paged_in_both_directions(network, walk):
    send_all(network, "pages", walk.samples[:5])
    for order, expected in (("asc", [[0, 1], [2, 3], [4]]), ("desc", [[4, 3], [2, 1], [0]])):
        pages, query = [], {"limit": 2, "order": order}
        while query.get("after", 0) is not None:
            page = network.get(FUSION, "/v1/users/pages/fixes", params=query).json()
            pages.append([fix["epoch"] for fix in page["fixes"]])
            query["after"] = page["next"]
        assert pages == expected


@pytest.mark.parametrize("place", ["short.cut/fixes/3", "short.cut/fixes/003", "short.cut/fixes/4", "nobody/fixes/3"])
def test_a_fix_reads_the_same_with_and_without_a_query(network, walk, place):
    network.submit("short.cut", 3, walk.samples[3])
    network.complete_fix("short.cut", 3)
    plain, asked = (network.get(FUSION, f"/v1/users/{place}{query}") for query in ("", "?format=json"))
    assert (plain.status_code, plain.text) == (asked.status_code, asked.text)
    assert plain.status_code == (200 if place.startswith("short") and place.endswith("3") else 404)


def test_a_request_waits_for_its_fix(network, walk):
    assert network.get(FUSION, "/v1/users/awaited/fixes/0?wait=0.05").status_code == 404
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(network.get, FUSION, "/v1/users/awaited/fixes/0?wait=25")
        network.submit("awaited", 0, walk.samples[0])
        assert reply.result().json()["user"] == "awaited"


def test_the_stream_resumes_from_the_last_event_id_however_far_back(network, walk):
    with network.fusion_client() as fusion:
        live = fusion.stream()
        send_all(network, "streamed", np.tile(walk.samples, (15, 1, 1)))
        seen = list(itertools.islice(live, 600))
    ids = [event for event, _ in seen]
    assert ids == list(range(ids[0], ids[0] + 600))
    with network.http.stream(
        "GET", network.url(FUSION) + "/v1/stream", headers={"last-event-id": str(ids[2])}
    ) as reply:
        data = (json.loads(line[5:]) for line in reply.iter_lines() if line.startswith("data:"))
        resumed = [(fix["user"], fix["epoch"], fix["revision"]) for fix in itertools.islice(data, 597)]
    assert resumed == [(fix.user, fix.epoch, fix.revision) for _, fix in seen[3:]]


def test_a_snapshot_can_ask_for_the_published_algorithms(network, walk):
    (fix,) = send_all(network, "paper", walk.samples[:1], algorithm="published")
    expected = Locator(network.site, "published").locate(walk.samples[0])
    assert fix["algorithm"] == network.get("bs1", "/v1/users/paper/channels/0").json()["algorithm"] == "published"
    np.testing.assert_allclose(fix["position_m"], expected.position, atol=1e-7)


def test_the_pilot_is_divided_out(network, walk):
    network.submit("pilot", 0, 2j * walk.samples[3], ["bs1"], pilot={"re": 0, "im": 2})
    channel, truth = network.wait_for("bs1", "/v1/users/pilot/channels/0")["channel"], walk.channels[3, 0]
    assert np.linalg.norm(channel["re"] + 1j * np.array(channel["im"]) - truth) < 0.1 * np.linalg.norm(truth)


def test_the_power_map_peaks_at_the_user(network, walk):
    network.submit("mapped", 0, walk.samples[4], ["bs3"])
    power = network.get("bs3", "/v1/users/mapped/power-maps/0").json()
    x, y = walk.positions[4] - (50, 0)
    peak = np.argmax(np.max(power["power_db"], axis=0))
    assert power["angles_deg"][peak] == pytest.approx(np.degrees(np.arctan2(y, x)) - 90, abs=0.5)


def test_fusion_describes_the_site_and_its_stations_health(network):
    third = network.get(FUSION, "/v1/site").json()["stations"][2]
    assert (third["id"], third["position_m"], third["rotation_deg"], third["antennas"]) == ("bs3", [50, 0, 0], 90, 256)
    network.wait_for(FUSION, "/v1/stations", lambda body: [s["state"] for s in body["stations"]] == ["ready"] * 4)


def test_metrics_and_logs_follow_the_work(network, walk):
    fixes, conflicts = network.metric(FUSION, "nearfix_fixes_total", status="ok"), "nearfix_rejections_total"
    refused = network.metric("bs1", conflicts, code="conflict")
    earlier = {name: len(network.log(name)) for name in (FUSION, "bs1")}  # a full disk has also cut the logs
    send_all(network, "observed", walk.samples[:1])
    with network.station_client("bs1") as station, pytest.raises(ServiceError) as refusal:
        station.send(Snapshot("observed", 0, walk.samples[1, 0]))
    assert (refusal.value.status, refusal.value.code) == (409, "conflict")
    assert network.metric("bs1", conflicts, code="conflict") == refused + 1
    eventually(lambda: network.metric(FUSION, "nearfix_fixes_total", status="ok") > fixes)
    assert network.metric(FUSION, "nearfix_fix_latency_seconds_count") > fixes

    def messages(name):
        lines = map(json.loads, network.log(name)[earlier[name] :].split("\n")[:-1])
        return {line["message"] for line in lines if (line.get("user"), line.get("epoch")) == ("observed", 0)}

    assert {"Estimated", "Refused a request"} <= messages("bs1")
    eventually(lambda: "Fused" in messages(FUSION))


@pytest.mark.parametrize("name", [FUSION, "bs1"])
def test_the_api_documentation_needs_no_other_host(network, name):
    links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", network.get(name, "/docs").text)
    assert len(links) >= 3
    assert all(link.startswith("/") and network.get(name, link).status_code == 200 for link in links)


def test_every_example_in_the_documentation_works_and_fusions_leads_to_the_stations(network):
    for name in (*network.station_ids, FUSION):
        document = network.get(name, "/openapi.json").json()
        for route, methods in document["paths"].items():
            ((method, operation),) = methods.items()
            values = {
                p["name"]: p["examples"]["example"]["value"] for p in operation.get("parameters", ()) if p["required"]
            }
            body = operation.get("requestBody", {}).get("content", {}).get("application/json")
            url = network.url(name) + route.format(**values)
            if body:
                assert network.http.request(method, url, json=body["examples"]["example"]["value"]).status_code == 202
            elif route not in ("/v1/stream", "/v1/users/{user}/track"):  # the one never ends, and the other needs times
                eventually(lambda url=url: network.http.get(url).status_code == 200)
    assert network.complete_fix("example", 1)["position_m"] == pytest.approx([25, 25], abs=0.01)
    links = re.findall(r"\[(bs\d)\]\((.*?)\)", document["info"]["description"])
    assert links == [(name, network.url(name) + "/docs") for name in network.station_ids]


def test_the_client_says_which_service_it_cannot_reach():
    url = f"http://127.0.0.1:{free_ports(1)[0]}"
    with (
        StationClient(url, retry_for=0) as station,
        pytest.raises(ServiceError, match=f"Cannot reach {url}: nothing listens"),
    ):
        station.channel("ue", 0)
