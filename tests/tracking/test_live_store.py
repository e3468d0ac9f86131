"""Fusion's tracks on real databases, given fixes directly. The offline filter is the truth."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from shapely.geometry import shape

from nearfix.tracking.tracker import Tracker
from nearfix_services.common.errors import install_handlers
from nearfix_services.fusion.service import open_database
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.tables import stream
from nearfix_services.fusion.tracks import TimedFix, Tracks, add_track_routes
from tests.tracking.readers import LOCATION_DATA, to_site
from tests.tracking.walks import ORIGIN, fix_at, loop, noisy_fixes, site_in

TIMES = 1.7e9 + 0.1 * np.arange(260)
TAKE_EVENT = stream.update().values(last_event=stream.c.last_event + 1).returning(stream.c.last_event)


class Replica:
    def __init__(self, database, d=2, **changes):
        self.database, self.tracks = database, Tracks(database, site_in(d, **changes))
        self.tracks.warm_up()

    def enter(self, items, user="ue"):
        """Items are (epoch, time, fix). Returns their event id."""
        with self.database.write(durable=False) as session:
            event = session.value(TAKE_EVENT)
            self.tracks.enter(session, [TimedFix(event, user, e, t, time.time(), fix) for e, t, fix in items])
        return event

    def states(self, user="ue"):
        return self.tracks.history(user, None, 1000, descending=False)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def database(request, tmp_path):
    place = {"data": tmp_path}
    if request.param == "postgres":
        place = {"database": request.getfixturevalue("postgres").new_database()}
    with closing(open_database(FusionSettings(**place))) as database:
        yield database


def hard_walk(d=2):
    """(epoch, time, fix) with a gap, mirror images, a jump, and stretches with either kind of bias."""
    truth, rng = loop(TIMES - TIMES[0], d)[0], np.random.default_rng(1)
    truth[170:, 0] += 8
    fixes = noisy_fixes(truth, rng)
    fixes[:40] = noisy_fixes(truth[:40] + 0.03, rng, 0.01)
    fixes[200:] = noisy_fixes(truth[200:] + 0.03, rng, 0.01)
    for row in (*range(40), *range(200, 260)):
        fixes[row] = replace(fixes[row], covariance=0.04**2 * np.eye(d), lasting_bias=row < 230)
    fixes[40:55] = [None] * 15
    fixes[90:96] = noisy_fixes(truth[90:96] + 4, rng, status="degraded")
    return list(zip(range(len(TIMES)), TIMES.tolist(), fixes, strict=True))


def assert_is_the_filter_of(states, items, d=2):
    epochs, times, fixes = zip(*items, strict=True)
    track = Tracker(site_in(d)).filter(fixes, times)
    assert [(s["epoch"], s["time_s"], s["status"]) for s in states] == list(
        zip(epochs, times, track.statuses, strict=True)
    )
    np.testing.assert_allclose([s["position_m"] for s in states], track.positions, rtol=0, atol=1e-6)
    np.testing.assert_allclose([s["velocity_m_s"] for s in states], track.velocities, rtol=0, atol=1e-6)
    np.testing.assert_allclose([s["covariance_m2"] for s in states], track.covariances, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("d", [2, 3])
def test_late_revised_and_reordered_fixes_through_two_replicas_end_in_one_track(database, d):
    items, rng = hard_walk(d), np.random.default_rng(2)
    replicas = Replica(database, d), Replica(database, d)
    drafts = [(e, t + rng.uniform(0, 0.25), fix_at([3, 4, 1][:d])) for e, t, _ in items[::7]]
    replicas[0].enter(drafts)
    batches = [[items[row] for row in rows] for rows in np.array_split(rng.permutation(len(items)), 40)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda replica, own: [replica.enter(b) for b in own], replicas, (batches[::2], batches[1::2])))
    assert_is_the_filter_of(replicas[1].states(), items, d)


def test_a_late_fix_changes_only_the_states_soon_after_it_and_the_events_tell_them(database):
    replica, items = Replica(database), hard_walk()
    replica.enter(items[:100] + items[101:])
    replica.enter(items[:3], user="other")
    known = {state["epoch"]: state for state in replica.states()}
    event = replica.enter([items[100]])
    blocks = replica.tracks.events(event - 1, event, "ue").split("\n\n")[:-1]
    told = [json.loads(block.removeprefix("event: track\ndata: ")) for block in blocks]
    assert told[0]["epoch"] == 100
    assert 5 < len(told) < 100
    known |= {state["epoch"]: state for state in told}
    assert_is_the_filter_of([known[epoch] for epoch in sorted(known)], items)


def test_epochs_that_start_again_get_a_new_track(database):
    replica, items = Replica(database), hard_walk()
    again = [(epoch, when, fix_at([1 + 0.1 * epoch, 1])) for epoch, when, _ in items[:5]]
    replica.enter(items)
    with database.write() as session:
        replica.tracks.withdraw(session, "ue", 0, 259)
    replica.enter(again)
    assert_is_the_filter_of(replica.states(), again)


def test_states_expire_without_disturbing_the_track_and_a_restart_into_the_expired_part_is_noticed(database):
    replica, items = Replica(database), hard_walk()
    replica.enter(items[:60])
    middle = time.time()
    replica.enter(items[60:70])
    first = replica.states()[:60]
    assert [replica.tracks.expire(middle, 50) for _ in range(3)] == [50, 10, 0]
    replica.enter(items[70:80])
    assert_is_the_filter_of(first + replica.states(), items[:80])
    assert replica.tracks.history("ue", 30, 1, descending=False)[0]["epoch"] == 60
    assert replica.tracks.history("ue", 30, 1, descending=True) == []
    replica.enter(items[:2])
    assert [state["epoch"] for state in replica.states()] == [*range(60, 80), 0, 1]
    assert replica.tracks.state("ue")["status"] == "ok"


def test_a_site_that_gains_a_dimension_starts_its_tracks_anew(database):
    Replica(database).enter(hard_walk()[:20])
    (replica := Replica(database, 3)).enter(hard_walk(3)[15:30])
    assert_is_the_filter_of(replica.states(), hard_walk(3)[15:30], 3)


def serve(replica):
    install_handlers(app := FastAPI())
    add_track_routes(app, replica.tracks)
    return TestClient(app)


def test_the_routes_page_and_predict(database):
    replica, items = Replica(database), hard_walk()[:30]
    replica.enter(items, user="a/track")
    http, url = serve(replica), "/v1/users/a%2Ftrack/track"
    for order in ("asc", "desc"):
        states, query = [], {"limit": 7, "order": order}
        while query.get("after", 0) is not None:
            page = http.get(f"{url}/states", params=query).json()
            states, query["after"] = states + page["states"], page["next"]
        assert_is_the_filter_of(states if order == "asc" else states[::-1], items)
    assert http.get(url).json() == states[0]
    for last in (29, 12):
        when = items[last][1] + 0.07
        assert_is_the_filter_of(
            [*states[::-1][: last + 1], http.get(url, params={"time_s": when}).json()],
            [*items[: last + 1], (last, when, None)],
        )
    assert http.get(url, params={"time_s": 1.8e9}).json()["status"] == "none"
    for path, status, words in [
        (f"{url}?time_s=5", 404, "begins at 1700000000.0 s"),
        (f"{url}?time_s=nan", 422, "time_s"),
        (f"{url}?format=geojson", 422, "has no origin"),
        ("/v1/users/nobody/track", 404, "send time_s"),
    ]:
        reply = http.get(path)
        assert (reply.status_code, words in reply.json()["error"]["message"]) == (status, True)


def test_the_routes_speak_the_location_formats(database):
    replica = Replica(database, origin=ORIGIN)
    replica.enter(hard_walk()[:30])
    http, url, states = serve(replica), "/v1/users/ue/track", replica.states()
    reply = http.get(url, params={"format": "geojson"})
    point = shape(reply.json()["features"][0]["geometry"])
    assert reply.headers["content-type"] == "application/geo+json"
    np.testing.assert_allclose(to_site(ORIGIN, point.coords[0])[:2], states[-1]["position_m"], atol=1e-5)
    page = http.get(f"{url}/states", params={"format": "3gpp", "limit": 20}).json()
    assert ([location["epoch"] for location in page["locations"]], page["next"]) == (list(range(20)), 19)
    LOCATION_DATA.validate(http.get(url, params={"format": "3gpp"}).json()["locationData"])
    table = np.loadtxt(http.get(f"{url}/states", params={"format": "tum", "limit": 20}).text.splitlines())
    np.testing.assert_allclose(table[:, :3], [[s["time_s"], *s["position_m"]] for s in states[:20]], rtol=0, atol=1e-6)
