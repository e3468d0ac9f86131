"""Calls between services, against the ways in which servers and proxies answer."""

import json
import socket
import threading
import time
from collections import deque
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from nearfix import FusionClient, ServiceError
from nearfix_services.common import ServiceSettings
from nearfix_services.common.peer import Peer, json_list


@contextmanager
def answering(*replies):
    """A peer for a server that takes one connection for each reply, and then hangs up."""

    def serve():
        for reply in replies:
            with server.accept()[0] as connection:
                requests.append(connection.recv(65536))
                connection.sendall(reply)
            hung_up.release()

    requests, hung_up = [], threading.Semaphore(0)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield (
            Peer(f"http://127.0.0.1:{server.getsockname()[1]}/base/", None, ServiceSettings().trust()),
            requests,
            hung_up,
        )


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    monkeypatch.setattr("nearfix_services.common.peer._PROBE_SECONDS", 30)


@pytest.mark.parametrize(
    "reply",
    [
        b"HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\nfine",
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nfi\r\n2\r\nne\r\n0\r\n\r\n",
        b"HTTP/1.0 200 OK\r\n\r\nfine",
        b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\nfine",
    ],
)
def test_every_framing_is_read_and_a_connection_that_was_closed_meanwhile_is_replaced(reply):
    with answering(reply, reply) as (peer, requests, hung_up):
        for _ in range(2):
            assert peer.probe("/readyz") == b"fine"
            hung_up.acquire()
    assert requests[0].startswith(b"GET /base/readyz HTTP/1.1\r\n")


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "no complete HTTP reply"),
        (b"SSH-2.0\r\n", "no complete HTTP reply"),
        (b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\ncut", "no complete HTTP reply"),
        (b"HTTP/1.0 200 OK\r\n\r\n" + bytes(2**20 + 1), "longer than any"),
    ],
    ids=["nothing", "another protocol", "a cut body", "an endless body"],
)
def test_what_is_no_answer_is_put_in_words(reply, cause):
    with answering(reply) as (peer, *_), pytest.raises(ServiceError, match=cause):
        peer.probe("/readyz")


@pytest.mark.parametrize(
    "start", [b"HTTP/1.1 200 OK\r\nx-note: ", b"HTTP/1.1 200 OK\r\ncontent-length: 500\r\n\r\n"], ids=["head", "body"]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda url: Peer(url, None, ServiceSettings().trust()).probe("/readyz"),
        lambda url: FusionClient(url, retry_for=0).fix("ue", 0),
    ],
    ids=["service", "client"],
)
def test_a_reply_that_drips_is_given_up_and_its_connection_closed(monkeypatch, start, call):
    monkeypatch.setattr("nearfix_services.common.peer._PROBE_SECONDS", 0.2)
    monkeypatch.setattr("nearfix.client._DEADLINE_SECONDS", 0.2)
    dripped = []

    def drip():
        with server.accept()[0] as connection, suppress(OSError):
            connection.sendall(start)
            while len(dripped) < 500:
                dripped.append(connection.send(b"a"))
                time.sleep(0.02)

    with socket.create_server(("127.0.0.1", 0)) as server:
        (dripping := threading.Thread(target=drip, daemon=True)).start()
        with pytest.raises(ServiceError, match="does not answer in time"):
            call(f"http://127.0.0.1:{server.getsockname()[1]}")
        dripping.join()
    assert len(dripped) < 500


def test_delivery_resumes_where_it_failed_and_leaves_out_what_is_damaged():
    stored, failures = [], []

    class Unsteady(BaseHTTPRequestHandler):
        """Takes a few messages at a time, and fails after each success."""

        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            status = 413 if len(body) > 12 else 422 if b"?" in body else 503 if self.server.tired else 202
            if status in (202, 503):
                self.server.tired = status == 202
                stored.extend(json.loads(body) if status == 202 else [])
            self.send_response(status)
            self.end_headers()

    unsent = deque(b"??" if number == 15 else b"%d" % number for number in range(10, 30))
    with HTTPServer(("127.0.0.1", 0), Unsteady) as server:
        server.tired = False
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        peer = Peer(f"http://127.0.0.1:{server.server_port}", None, ServiceSettings().trust())
        while unsent and len(failures) < 30:
            try:
                peer.deliver("/v1/priors", unsent, json_list(json.loads))
            except ServiceError as error:
                failures.append(error.status)
        server.shutdown()
    assert (stored, set(failures)) == ([number for number in range(10, 30) if number != 15], {503})
