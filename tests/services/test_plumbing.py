"""The guards that every service shares, in one process."""

import asyncio
import json
import threading
from collections import deque
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from nearfix import ServiceError
from nearfix.messages.fields import Receipt
from nearfix_services.common import ApiError, ServiceSettings, create_app, gate, group_commit, worker
from nearfix_services.common.group_commit import GroupCommit
from nearfix_services.common.peer import Peer, json_list
from tests.support.processes import PATIENCE, eventually


def client():
    transport = httpx.ASGITransport(create_app("test", ServiceSettings()))
    return httpx.AsyncClient(transport=transport, base_url="http://localhost")


def submit_together(commit, requests):
    """The outcomes of requests that all wait before the disk gets to them."""

    async def submit():
        queue = GroupCommit("test", commit, lambda: None)
        waiting = asyncio.gather(*map(queue.submit, requests), return_exceptions=True)
        await asyncio.sleep(0)
        with worker.running(queue.worker):
            return await asyncio.wait_for(waiting, PATIENCE)

    return asyncio.run(submit())


def test_waiting_requests_share_a_commit_and_too_many_are_refused(monkeypatch):
    monkeypatch.setattr(group_commit, "MAX_WAITING_REQUESTS", 3)
    groups = []

    def commit(group):
        groups.append(group)
        return [Receipt(accepted=request, duplicates=0) for request in group]

    *receipts, refusal = submit_together(commit, [1, 2, 3, 4])
    assert groups == [[receipt.accepted for receipt in receipts]] == [[1, 2, 3]]
    assert isinstance(refusal, ApiError)
    assert refusal.status == 429


def test_requests_that_a_stalled_database_made_wait_too_long_get_503_and_are_not_stored_later(monkeypatch):
    entered, release, stored = threading.Event(), threading.Event(), []

    def commit(group):
        entered.set()
        release.wait(PATIENCE)
        stored.extend(group)
        return [Receipt(accepted=1, duplicates=0) for _ in group]

    async def submit():
        queue = GroupCommit("test", commit, lambda: None)
        with worker.running(queue.worker):
            first = asyncio.create_task(queue.submit("under way"))
            await asyncio.to_thread(entered.wait, PATIENCE)
            monkeypatch.setattr(group_commit, "WAIT_SECONDS", 0.01)
            with pytest.raises(ApiError) as refusal:
                await queue.submit("given up")
            monkeypatch.undo()
            release.set()
            await asyncio.gather(first, queue.submit("sent again"))
            return refusal.value.status

    assert (asyncio.run(submit()), stored) == (503, ["under way", "sent again"])


def test_a_request_that_breaks_its_commit_fails_alone():
    first, broken, last = submit_together(
        lambda group: [Receipt(accepted=6 // n, duplicates=0) for n in group], [1, 0, 2]
    )
    assert (first.accepted, type(broken), last.accepted) == (6, ZeroDivisionError, 3)


def test_bodies_under_way_are_bounded_in_size_and_time(monkeypatch):
    monkeypatch.setattr(gate, "MAX_BYTES_IN_FLIGHT", 10)

    async def statuses():
        async def post(body=b"12345678"):
            return (await http.post("/absent", content=body)).status_code

        async def interrupted():
            yield b"12345678"
            found.append(await post())

        async def stalling():
            yield b"12345678"
            await asyncio.Event().wait()

        found = []
        async with client() as http:
            found.append(await post(interrupted()))
            monkeypatch.setattr(gate, "BODY_SECONDS", 0.05)
            return [*found, await post(stalling()), await post()]

    assert asyncio.run(statuses()) == [429, 404, 408, 404]


def test_a_stuck_worker_fails_the_health_check(monkeypatch):
    async def health():
        async with client() as http:
            return await http.get("/healthz")

    monkeypatch.setattr(worker, "STUCK_SECONDS", 0)
    release = threading.Event()
    with worker.running(worker.Worker("hanging", lambda: release.wait(PATIENCE) and float("inf"))):
        eventually(lambda: "hanging" in asyncio.run(health()).text)
        assert asyncio.run(health()).status_code == 503
        release.set()
        eventually(lambda: asyncio.run(health()).status_code == 200)


def test_giving_way_lasts_until_the_step_is_done_or_the_time_is_up():
    release, done = threading.Event(), []

    def step():
        done.append(release.wait(PATIENCE))
        return float("inf")

    with worker.running(busy := worker.Worker("busy", step)):
        busy.give_way(0.01)
        assert done == []
        threading.Timer(0.02, release.set).start()
        busy.give_way(PATIENCE)
        assert done == [True]
        busy.wake()
        busy.give_way(PATIENCE)
        assert done == [True, True]


def test_a_redirect_is_neither_followed_nor_taken_for_a_delivery():
    paths = []

    class Redirecting(BaseHTTPRequestHandler):
        def do_POST(self):
            paths.append(self.path)
            self.rfile.read(int(self.headers["content-length"]))
            self.send_response(307)
            self.send_header("location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Redirecting) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        peer = Peer(f"http://127.0.0.1:{server.server_port}", None, ServiceSettings().trust())
        with pytest.raises(ServiceError, match="307"):
            peer.deliver("/v1/priors", deque([b"{}"]), json_list(json.loads))
        server.shutdown()
    assert paths == ["/v1/priors"]
