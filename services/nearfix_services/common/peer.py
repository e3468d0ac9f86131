"""Calls from one service to another, at a URL from its own configuration. Redirects and proxies are not followed."""

import itertools
import logging
import ssl
from collections import deque
from collections.abc import Callable, Sequence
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

    def deliver(self, path: str, unsent: deque[bytes], form: Form) -> None:
        """Post messages in batches that get through, and remove each from `unsent` once the peer has it on disk.

        After a failure, what is left is what must be sent again. A message that has been damaged in storage is logged
        and left out, or it would hold back the others for ever.
        """
        headers = {"content-type": form.media_type}

        def remove(messages: list[bytes]) -> None:
            for _ in messages:
                unsent.popleft()

        def post(batch: list[bytes]) -> bool:
            reply = self._call("POST", path, _DELIVERY_SECONDS, content=form.join(batch), headers=headers)
            if reply.status_code == 202:
                remove(batch)
            elif reply.status_code == 413 and len(batch) > 1:
                return False
            elif reply.status_code == 422 and not all(_is_valid(message, form) for message in batch):
                for valid, run in itertools.groupby(batch, lambda message: _is_valid(message, form)):
                    if valid:
                        self._batcher.send(run, post)
                    else:
                        remove(damaged := list(run))
                        log.error("Left out damaged messages", extra={"route": path, "count": len(damaged)})
            else:
                raise refusal(self._url, reply)
            return True

        self._batcher.send(list(unsent), post)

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
