"""Calls from one service to another, at a URL from its own configuration. Redirects and proxies are not followed."""

import logging
import ssl
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import httpx
from pydantic import SecretStr

from nearfix.errors import InputError
from nearfix.messages.batching import Batcher
from nearfix.messages.calls import Caller
from nearfix.messages.failures import refusal, unreachable
from nearfix_services.common.settings import bearer

log = logging.getLogger(__name__)

_DELIVERY_SECONDS, _PROBE_SECONDS = 10, 2
"""The deadlines for a whole call."""
_LONGEST_REPLY = 2**20


class Form(NamedTuple):
    """How messages travel."""

    media_type: str
    join: Callable[[Sequence[bytes]], bytes]
    """Makes a body of them."""
    decode: Callable[[bytes], object]
    """What the receiver does with that body. It raises InputError or ValueError if the body is not valid."""


def json_list(decode: Callable[[bytes], object]) -> Form:
    return Form("application/json", lambda messages: b"[" + b",".join(messages) + b"]", decode)


class Peer:
    """Keeps its connections open. Threads may share it."""

    def __init__(self, url: str, token: SecretStr | None, trust: ssl.SSLContext) -> None:
        self._url = url.rstrip("/")
        self._http = Caller(url, bearer(token), trust, _LONGEST_REPLY)
        self._batcher = Batcher()

    def deliver(self, path: str, messages: Iterable[bytes], form: Form) -> None:
        """Post messages, in batches that get through. Returns only once the peer has them all on disk.

        One that has been damaged in storage is logged and left out, or it would hold back the others for ever.
        """
        headers = {"content-type": form.media_type}

        def post(batch: list[bytes]) -> bool:
            reply = self._call("POST", path, _DELIVERY_SECONDS, content=form.join(batch), headers=headers)
            status = reply.status_code
            if status == 413 and len(batch) > 1:
                return False
            if status == 422 and len(valid := [m for m in batch if _is_valid(m, form)]) < len(batch):
                log.error("Left out damaged messages", extra={"route": path, "count": len(batch) - len(valid)})
                self._batcher.send(valid, post)
            elif status != 202:
                raise refusal(self._url, reply)
            return True

        self._batcher.send(messages, post)

    def probe(self, path: str) -> bytes:
        reply = self._call("GET", path, _PROBE_SECONDS)
        if reply.status_code != 200:
            raise refusal(self._url, reply)
        return reply.content

    def _call(self, method: str, path: str, seconds: float, **options: Any) -> httpx.Response:
        try:
            return self._http.call(method, path, seconds, **options)
        except (httpx.RequestError, UnicodeError) as error:  # the latter for a host name that cannot exist
            raise unreachable(self._url, error) from error


def _is_valid(message: bytes, form: Form) -> bool:
    try:
        form.decode(form.join([message]))
    except (InputError, ValueError):
        return False
    return True
