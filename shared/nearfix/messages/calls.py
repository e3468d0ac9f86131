"""HTTP calls with a deadline for the whole call.

The timeouts of httpx apply to each read and write, so a peer that drips bytes would hold a call for ever. Each call
therefore runs in a thread of its own, and the caller stops waiting for it at the deadline.
"""

import math
import ssl
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any

import httpx

_SLOWEST_BYTES_PER_SECOND, _LONGEST_EXTENSION_SECONDS = 32_000, 60
"""A large request or reply extends the deadline by its time on a slow link, up to this limit."""
_KEEP_ALIVE = httpx.Limits(keepalive_expiry=60)
"""A service closes an idle connection after 75 s."""


class Caller:
    """Calls one service, and follows no redirects or proxy variables. Threads may share it."""

    def __init__(
        self, url: str, headers: Mapping[str, str], verify: ssl.SSLContext | bool, longest_reply: float = math.inf
    ) -> None:
        self._url, self._headers, self._longest_reply = url, headers, longest_reply
        self._verify = httpx.create_ssl_context(verify, trust_env=False)
        self._closed = False
        self._idle = [self._new_client()]
        """A call has a client to itself, so closing that of an overdue call disturbs no other."""

    def call(self, method: str, path: str, seconds: float, *, stream: bool = False, **options: Any) -> httpx.Response:
        """The reply, or else httpx.RequestError. With `stream`, the body of a success is left for the caller to read.

        `options` are those of httpx's `build_request`.
        """
        try:
            client = self._idle.pop()
        except IndexError:
            client = self._new_client()
        request = client.build_request(method, path, timeout=seconds, **options)
        exchange = _Exchange(client, request, stream, self._longest_reply)
        try:
            return exchange.finish_within(seconds)
        finally:
            if exchange.outcome.done() and not self._closed:
                self._idle.append(client)
            else:
                client.close()  # which ends the thread at its next read or write

    def close(self) -> None:
        self._closed = True
        while self._idle:
            self._idle.pop().close()

    def _new_client(self) -> httpx.Client:
        if self._closed:
            raise RuntimeError(f"The client of {self._url} has been closed.")
        return httpx.Client(
            base_url=self._url, headers=self._headers, verify=self._verify, limits=_KEEP_ALIVE, trust_env=False
        )


class _Exchange:
    """One request and its reply."""

    def __init__(self, client: httpx.Client, request: httpx.Request, stream: bool, longest_reply: float) -> None:
        self.outcome: Future[httpx.Response] = Future()
        self._client, self._request, self._stream, self._longest_reply = client, request, stream, longest_reply
        self._received = bytearray()

    def finish_within(self, seconds: float) -> httpx.Response:
        deadline = time.monotonic() + seconds
        threading.Thread(target=self._run, name="HTTP call", daemon=True).start()
        while not self.outcome.done():
            size = len(self._request.content) + len(self._received)
            left = deadline + min(size / _SLOWEST_BYTES_PER_SECOND, _LONGEST_EXTENSION_SECONDS) - time.monotonic()
            if left <= 0:
                raise httpx.TimeoutException("The deadline has passed.")
            wait([self.outcome], left)
        return self.outcome.result()

    def _run(self) -> None:
        try:
            reply = self._client.send(self._request, stream=True)
            self.outcome.set_result(reply if self._stream and reply.is_success else self._read(reply))
        except BaseException as error:
            self.outcome.set_exception(error)

    def _read(self, reply: httpx.Response) -> httpx.Response:
        try:
            for chunk in reply.iter_bytes():
                self._received += chunk
                if len(self._received) > self._longest_reply:
                    raise httpx.ReadError("its reply is longer than any of nearfix")
        finally:
            reply.close()
        reply.headers.pop("content-encoding", None)  # the chunks were decoded
        return httpx.Response(reply.status_code, headers=reply.headers, content=bytes(self._received))
