"""The limits on what is not a body, against a real server on loopback."""

import socket
import subprocess
import sys
from contextlib import suppress

import httpx
import pytest

from nearfix_services.common.gate import MAX_HEADER_BYTES
from tests.support.processes import PATIENCE, eventually, free_ports

SERVER = """
import asyncio, sys
from fastapi import Request
from nearfix_services.common import ServiceSettings, create_app, pacing, serve

pacing.HEADER_SECONDS = 2
settings = ServiceSettings(host="127.0.0.1", port=int(sys.argv[1]))
app = create_app("test", settings)

@app.api_route("/length", methods=["POST", "PATCH"])
async def length(request: Request):
    return len(await request.body())

@app.get("/slow")
async def slow():
    await asyncio.sleep(0.01)

serve(app, settings)
"""
HEAD = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
CHUNKED = b"POST /length HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.fixture(scope="module")
def http():
    (port,) = free_ports(1)

    def answers():
        with suppress(httpx.TransportError):
            return client.get("/healthz").is_success

    with (
        subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=PATIENCE) as client,
    ):
        try:
            eventually(answers)
            yield client
        finally:
            server.kill()


@pytest.fixture
def connection(http):
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=PATIENCE) as opened:
        yield opened


def until_closed(connection):
    received = b""
    with suppress(ConnectionResetError):
        while data := connection.recv(65536):
            received += data
    return received


def test_headers_pass_up_to_the_limit_and_no_further(http):
    assert http.get("/healthz", headers={"x-note": "a" * (MAX_HEADER_BYTES - 1000)}).status_code == 200
    refused = http.get("/healthz", headers={"x-note": "a" * MAX_HEADER_BYTES})
    assert (refused.status_code, refused.json()["error"]["code"]) == (431, "too_large")


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (HEAD, b"X-Note: a\r\n"),
        (HEAD + b"X-Note: ", b"a"),
        (b"GET /", b"a"),
        (CHUNKED + b"0\r\n", b"X-Note: a\r\n"),
        (HEAD + b"\r\n" + HEAD, b"X-Note: a\r\n"),
        (b"", b"GET /slow HTTP/1.1\r\nHost: localhost\r\n\r\n"),
    ],
    ids=["many headers", "one header", "the URL", "trailers", "a second request", "requests sent ahead"],
)
def test_a_request_that_never_ends_is_cut_off(http, connection, start, filler):
    connection.sendall(start)
    with pytest.raises(ConnectionError):  # noqa: PT012
        for _ in range(32):
            connection.sendall(filler * (2**20 // len(filler)))
    assert http.get("/healthz").status_code == 200


def test_bodies_and_earlier_requests_do_not_count_as_headers(http):
    headers = {"x-note": "a" * (MAX_HEADER_BYTES // 2)}
    for content in (b"a" * 2**21, iter([b"a" * 16] * 2**12 + [b"a" * (2**21 - 2**16)]), b"a" * 2**21):
        assert http.post("/length", content=content, headers=headers).json() == 2**21


def test_only_batches_may_be_large(http):
    assert http.patch("/length", content=b"a" * 2**16).json() == 2**16
    assert http.patch("/length", content=b"a" * (2**16 + 1)).status_code == 413


def test_headers_that_stall_time_out(connection):
    connection.sendall(HEAD + b"\r\n")
    reply = b""
    while not reply.endswith(b"}"):
        reply += connection.recv(65536)
    connection.sendall(HEAD)
    assert until_closed(connection).startswith(b"HTTP/1.1 408")


def test_requests_sent_ahead_are_answered(connection):
    connection.sendall((HEAD + b"\r\n") * 63 + HEAD + b"Connection: close\r\n\r\n")
    assert until_closed(connection).count(b"HTTP/1.1 200") == 64


@pytest.mark.parametrize(
    "rest", [b"Content-Length: 5\r\n\r\nhello", b"Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n"]
)
def test_a_request_that_offers_http_2_keeps_its_body(connection, rest):
    offer = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    post = b"POST /length HTTP/1.1\r\nHost: localhost\r\n" + offer + rest
    connection.sendall(post + post + HEAD + b"Connection: close\r\n\r\n")
    assert until_closed(connection).count(b"\r\n\r\n5HTTP/1.1 200") == 2


def test_what_is_not_http_is_refused(connection):
    connection.sendall(b"hello\r\n\r\n")
    assert until_closed(connection).startswith(b"HTTP/1.1 400")
