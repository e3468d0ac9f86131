"""Fusion's stream of fixes and track states, read ahead by a thread that resumes it whenever it breaks."""

import json
import queue
import re
import ssl
import threading
from contextlib import closing, suppress
from typing import Any, Literal, NamedTuple

import httpx

from nearfix.client import ServiceError, refusal, stream_events, unreachable
from nearfix.errors import InputError, NearfixError
from nearfix.messages.calls import Caller
from nearfix.support.text import printable
from nearfix_cli.publishing.outages import Outages
from nearfix_cli.terminal import remark

_READ_AHEAD = 1000
"""Events. While the broker is away, the rest wait in fusion's database."""
_SILENCE_SECONDS = 30
"""Fusion writes to a stream at least every 10 s."""
_TRANSIENT_STATUSES = (None, 429, 500, 502, 503, 504)

Kind = Literal["fix", "track"]


class Event(NamedTuple):
    id: int | None
    """Track states have none: they come just before the fixes that made them."""
    kind: Kind
    body: dict[str, Any] | None
    """None in an event that only says where to resume."""


def fusion_address(site: str) -> str:
    """From a site file, or the address itself."""
    if site.startswith(("http://", "https://")):
        return site.rstrip("/")
    if re.fullmatch(r"[\w.-]+:\d+/?", site):
        raise InputError(f"Fusion's address is {site}, but it must begin with its scheme, as in http://{site}")
    from nearfix.site.file import load_site

    if (url := load_site(site).fusion_url) is None:
        raise InputError(f"{site} has no url under [fusion]. Add it, or give fusion's address in place of the file.")
    return url.rstrip("/")


class FusionStream:
    def __init__(self, url: str, token: str | None, trust: ssl.SSLContext) -> None:
        token = token and token.strip()
        if token and not re.fullmatch(r"[!-~]+", token):
            raise InputError("The token holds a space or a character beyond ASCII, which no nearfix token does.")
        self.url = url
        try:
            self._http = Caller(url, {"authorization": f"Bearer {token}"} if token else {}, trust)
        except httpx.InvalidURL as error:
            raise InputError(printable(f"Fusion's address {url} is not like http://HOST:PORT. {error}.")) from None
        self._events: queue.Queue[Event | Exception] = queue.Queue(_READ_AHEAD)
        self._outages = Outages("Fusion")
        self._after: int | None = None

    def start(self, after: int | None) -> None:
        """Begin after an event id, or with None at the present."""
        self._after = after
        threading.Thread(target=self._follow, name="fusion's stream", daemon=True).start()

    def take(self, seconds: float) -> list[Event]:
        """The events that have come, after waiting this long for the first. Raises what ended the stream for good."""
        taken: list[Event] = []
        with suppress(queue.Empty):
            while len(taken) < _READ_AHEAD:
                event = self._events.get(timeout=0 if taken else seconds)
                if isinstance(event, Exception):
                    raise event
                taken.append(event)
        return taken

    def _follow(self) -> None:
        try:
            while True:
                self._outages.wait(self._read_until_broken())
        except Exception as error:
            self._events.put(error)

    def _read_until_broken(self) -> str:
        """Read one connection, and say why it ended."""
        query = {"tracks": True} if self._after is None else {"tracks": True, "after": self._after}
        try:
            with closing(self._http.call("GET", "/v1/stream", _SILENCE_SECONDS, params=query, stream=True)) as reply:
                if not reply.is_success:
                    return _transient(refusal(self.url, reply))
                if not reply.headers.get("content-type", "").startswith("text/event-stream"):
                    raise NearfixError(f"{self.url} answers with no stream of fixes. Is it fusion's address?")
                self._outages.end()
                self._read(reply)
        except httpx.RequestError as error:
            return str(unreachable(self.url, error))
        return f"{self.url} has ended its stream."

    def _read(self, reply: httpx.Response) -> None:
        warned = False
        for fields in stream_events(reply):
            event = Event(
                int(fields[b"id"]) if b"id" in fields else None,
                "track" if fields.get(b"event") == b"track" else "fix",
                json.loads(fields[b"data"]) if b"data" in fields else None,
            )
            if event.id is not None:
                if not warned and (warning := _discontinuity(self._after, event.id, event.body is not None)):
                    remark("Warning", [warning])
                    warned = True
                self._after = event.id
            self._events.put(event)


def _transient(error: ServiceError) -> str:
    """The cause of a refusal that may pass. Any other is raised."""
    if error.status in _TRANSIENT_STATUSES:
        return str(error)
    denied = error.status in (401, 403)
    remedy = "Set NEARFIX_CLIENT_TOKEN to the services' client token." if denied else "Is it fusion's address?"
    raise NearfixError(printable(f"{error} {remedy}"))


def _discontinuity(last: int | None, event_id: int, is_fix: bool) -> str | None:
    """Fusion numbers its fixes without gaps, so any other step shows that its database has lost some."""
    if last is None:
        return None
    expected = last + 1 if is_fix else last
    if event_id < expected:
        return f"Fusion's events went back from {last} to {event_id}: its database was replaced. Going on from there."
    if event_id > expected and last > 0:
        return f"Fusion no longer has the fixes just after event {last}. They were not published before they expired."
    return None
