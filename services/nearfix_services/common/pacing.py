"""Two limits on a client's connection that uvicorn has no option for.

The head of a request must arrive in time, and only so much may be sent ahead of a reply. `PacedConnection` is a plain
asyncio protocol in front of uvicorn's, and `paced` tells it where each request stands, so it reads no HTTP itself.
"""

import asyncio
from typing import Any, Literal, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from nearfix_services.common.errors import ApiError

HEADER_SECONDS = 60
MAX_BYTES_AHEAD = 2**20
"""Of pipelined requests, which wait in memory while an earlier one is answered."""

Phase = Literal["head", "body", "reply"]


class PacedConnection(asyncio.Protocol):
    """For uvicorn's option `http`. It uses h11, since httptools drops the body of a request that offers an upgrade."""

    def __init__(self, *, app_state: dict[str, Any], **options: Any) -> None:
        self._http: asyncio.Protocol = H11Protocol(app_state=app_state | {"connection": self}, **options)
        self._phase: Phase = "head"
        self._bytes_ahead = 0
        self._timer: asyncio.TimerHandle | None = None

    def enter(self, phase: Phase) -> None:
        self._phase = phase
        self._stop_timer()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._start_timer()
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if self._phase == "head":
            self._bytes_ahead = 0
            self._start_timer()
        elif self._phase == "reply":
            self._bytes_ahead += len(data)
        if self._bytes_ahead > MAX_BYTES_AHEAD:
            self._transport.abort()
        else:
            self._http.data_received(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._stop_timer()
        self._http.connection_lost(error)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def _start_timer(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(HEADER_SECONDS, self._time_out)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _time_out(self) -> None:
        if not self._transport.is_closing():
            reply = ApiError(408, f"The headers did not arrive within {HEADER_SECONDS} s.").reply()
            head = [b"HTTP/1.1 408 Request Timeout", *map(b": ".join, reply.raw_headers), b"connection: close"]
            self._transport.write(b"\r\n".join([*head, b"", reply.body]))
            self._transport.close()


def paced(app: ASGIApp) -> ASGIApp:
    """The application, for a server whose connections are `PacedConnection`s."""

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await app(scope, receive, send)
            return
        connection: PacedConnection = scope["state"]["connection"]

        async def receive_body() -> Message:
            message = await receive()
            if message["type"] == "http.request" and not message.get("more_body"):
                connection.enter("reply")
            return message

        async def send_reply(message: Message) -> None:
            await send(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                connection.enter("head")

        connection.enter("body")
        await app(scope, receive_body, send_reply)

    return call
