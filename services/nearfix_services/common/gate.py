"""The one middleware: checks access, bounds the request, and times the reply."""

import asyncio
import functools
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nearfix.messages.limits import MAX_BODY_BYTES
from nearfix_services.common.access import Access
from nearfix_services.common.errors import ApiError
from nearfix_services.common.metrics import REQUEST_SECONDS
from nearfix_services.common.parameters import ignored_parameters

MAX_BYTES_IN_FLIGHT = 3 * MAX_BODY_BYTES
"""Of all bodies that are being received or handled."""
MAX_CONTROL_BYTES = 64 * 1024
"""Batches come by POST. Any other body holds a few settings, and FastAPI parses it into many times its size."""
MAX_HEADER_BYTES = 64 * 1024
"""Of a request's target and headers together."""
BODY_SECONDS = 60

_REPLY_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"cross-origin-resource-policy", b"same-origin"),
]
_request_seconds = functools.cache(REQUEST_SECONDS.labels)


class Gate:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start = time.perf_counter()

        async def send_timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_REPLY_HEADERS, *ignored_parameters(scope)]
                route = getattr(scope.get("route"), "path_format", "other")
                _request_seconds(route, message["status"]).observe(time.perf_counter() - start)
            await send(message)

        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        chunks: list[bytes] = []
        limit = MAX_BODY_BYTES if scope["method"] == "POST" else MAX_CONTROL_BYTES
        try:
            _check_head(scope)
            self._access.check(scope["method"], scope["path"], headers)
            await self._read_body(receive, headers, limit, chunks)
        except ApiError as error:
            await error.reply()(scope, receive, send_timed)
        else:
            await self._app(scope, _replay(chunks[0], receive), send_timed)
        finally:
            self._in_flight -= sum(map(len, chunks))

    async def _read_body(self, receive: Receive, headers: dict[str, str], limit: int, chunks: list[bytes]) -> None:
        """Leave the whole body as the only item of `chunks`."""
        _check_size(int(headers.get("content-length", 0)), limit)
        size, more = 0, True
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while more:
                    message = await receive()
                    if message["type"] == "http.disconnect":
                        raise ApiError(400, "The connection closed before the body was complete.")
                    chunk, more = message.get("body", b""), message.get("more_body", False)
                    chunks.append(chunk)
                    size += len(chunk)
                    self._in_flight += len(chunk)
                    _check_size(size, limit)
                    if chunk and self._in_flight > MAX_BYTES_IN_FLIGHT:
                        raise ApiError(429, "Too many large requests are under way. Send this one again.")
        except TimeoutError:
            raise ApiError(408, f"The body did not arrive within {BODY_SECONDS} s.") from None
        chunks[:] = [b"".join(chunks)]


def _check_head(scope: Scope) -> None:
    size = len(scope["path"]) + len(scope["query_string"]) + sum(len(n) + len(v) for n, v in scope["headers"])
    if size > MAX_HEADER_BYTES:
        raise ApiError(431, f"The URL and headers exceed {MAX_HEADER_BYTES // 1024} KiB. Send data in the body.")


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        stated = f"{limit // 2**20} MiB" if limit >= 2**20 else f"{limit // 1024} KiB"
        raise ApiError(413, f"The body is larger than {stated}. Split it among several requests.")


def _replay(body: bytes, receive: Receive) -> Receive:
    unread = [{"type": "http.request", "body": body, "more_body": False}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay
