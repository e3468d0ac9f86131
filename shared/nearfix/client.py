"""Typed clients for the REST API of a station and of fusion."""

import ssl
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote

import httpx

from nearfix.errors import InputError
from nearfix.messages import binary
from nearfix.messages.batching import Batcher
from nearfix.messages.calls import Caller
from nearfix.messages.channels import StationChannel, decode_page
from nearfix.messages.failures import ServiceError, refusal, unreachable
from nearfix.messages.fields import Receipt
from nearfix.messages.limits import MAX_PAGE, MAX_WAIT_SECONDS
from nearfix.messages.replies import (
    ChannelMessage,
    FixMessage,
    FixPage,
    SiteDescription,
    SnapshotPage,
    Stage,
    TimeRangePage,
)
from nearfix.messages.snapshots import Snapshot
from nearfix.messages.tracks import TrackMessage, TrackPage

__all__ = [
    "FusionClient",
    "ServiceError",
    "StationClient",
    "path_segment",
    "refusal",
    "stream_events",
    "trust_in",
    "unreachable",
    "user_path",
]

_DEADLINE_SECONDS = 30.0
"""For one request and its reply, and for the silence of a stream."""
_RETRY_PAUSE = 0.25

_Page = TypeVar("_Page", FixPage, SnapshotPage, TimeRangePage, TrackPage)


def trust_in(authority: Path | None) -> ssl.SSLContext:
    """Checks servers against the certificates in this file, or else against the public authorities."""
    try:
        return ssl.create_default_context(cafile=authority) if authority else httpx.create_ssl_context()
    except OSError as error:
        raise InputError(f"NEARFIX_TLS_CA: {authority} holds no PEM certificate.") from error


def path_segment(name: str) -> str:
    """A name as part of a URL. Dots are escaped too, or the names "." and ".." would be steps in the path."""
    return quote(name, safe="").replace(".", "%2E")


def user_path(user: str) -> str:
    return f"/v1/users/{path_segment(user)}"


class _Client:
    def __init__(
        self, url: str, *, token: str | None = None, retry_for: float = 10.0, verify: ssl.SSLContext | bool = True
    ) -> None:
        """A service that is unreachable or overloaded is tried again for `retry_for` seconds."""
        if not url.startswith(("http://", "https://")):
            raise InputError(f'The service address "{url}" must start with http:// or https://.')
        headers = {"authorization": f"Bearer {token}"} if token else {}
        self._url, self._retry_for, self._batcher = url, retry_for, Batcher()
        self._http = Caller(url, headers, verify)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def site_settings(self) -> dict[str, Any]:
        """All of the service's site file that affects its results, by the file's keys."""
        return SiteDescription.model_validate_json(self._request("GET", "/v1/site/description").content).settings

    def _request(self, method: str, path: str, *, wait: float = 0.0, **options: Any) -> httpx.Response:
        """Every route is idempotent, so trying again is always safe. The service may hold its reply for `wait` s."""
        give_up = time.monotonic() + self._retry_for
        while True:
            pause = _RETRY_PAUSE
            try:
                reply = self._http.call(method, path, wait + _DEADLINE_SECONDS, **options)
                if reply.is_success:
                    return reply
                error = refusal(self._url, reply)
                if reply.status_code not in (429, 502, 503, 504):
                    raise error
                if (asked := reply.headers.get("retry-after", "")).isdecimal():
                    pause = float(asked)
            except httpx.RequestError as cause:
                error = unreachable(self._url, cause)
            if time.monotonic() + pause > give_up:
                raise error
            time.sleep(pause)

    def _pages(self, path: str, kind: type[_Page], **query: Any) -> Iterator[_Page]:
        while True:
            page = kind.model_validate_json(self._request("GET", path, params=_given(limit=MAX_PAGE, **query)).content)
            yield page
            if page.next is None:
                return
            query["after"] = page.next

    def _find(self, path: str, **options: Any) -> bytes | None:
        try:
            return self._request("GET", path, **options).content
        except ServiceError as error:
            if error.code == "not_found":
                return None
            raise


class StationClient(_Client):
    """Sends snapshots to one station, and reads them and their channels."""

    def send(self, snapshots: Snapshot | Iterable[Snapshot]) -> int:
        """Return once the snapshots are on the station's disk, with the number that were new to it.

        They travel as binary batches, each of which the station takes whole or not at all. If a proxy finds
        them too large, they are made smaller.
        """
        stored = 0

        def post(records: list[bytes]) -> bool:
            nonlocal stored
            body, headers = binary.join_records(records), {"content-type": binary.MEDIA_TYPE}
            try:
                reply = self._request("POST", "/v1/snapshots", content=body, headers=headers)
            except ServiceError as error:
                if error.status == 413 and len(records) > 1:
                    return False
                raise
            receipt = Receipt.model_validate_json(reply.content)
            stored += receipt.accepted - receipt.duplicates
            return True

        self._batcher.send(map(_encode, [snapshots] if isinstance(snapshots, Snapshot) else snapshots), post)
        return stored

    def snapshot_times(
        self,
        user: str,
        *,
        first_epoch: int | None = None,
        last_epoch: int | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> Iterator[tuple[int, float | None]]:
        """(epoch, time_s) of each snapshot that the station holds, by epoch. The time `until` is left out."""
        query = {"first_epoch": first_epoch, "last_epoch": last_epoch, "since_s": since, "until_s": until}
        for page in self._pages(f"{user_path(user)}/snapshots", SnapshotPage, **query):
            yield from ((stored.epoch, stored.time_s) for stored in page.snapshots)

    def snapshots(
        self, user: str, *, first_epoch: int | None = None, last_epoch: int | None = None
    ) -> Iterator[Snapshot]:
        """The snapshots that the station holds, as they were sent, by epoch."""
        query = _given(first_epoch=first_epoch, last_epoch=last_epoch, limit=MAX_PAGE, format="binary")
        while batch := binary.decode_batch(self._request("GET", f"{user_path(user)}/snapshots", params=query).content):
            yield from batch
            query["after"] = batch[-1].epoch

    def channel(
        self,
        user: str,
        epoch: int,
        *,
        stage: Stage | None = None,
        subcarrier: int | None = None,
        look: int | None = None,
    ) -> ChannelMessage | None:
        """The channel at this stage (by default the best so far), or None if there is none yet."""
        query = _given(stage=stage, subcarrier=subcarrier, look=look)
        body = self._find(f"{user_path(user)}/channels/{epoch}", params=query)
        return None if body is None else ChannelMessage.model_validate_json(body)

    def channels(
        self,
        user: str,
        *,
        first_epoch: int | None = None,
        last_epoch: int | None = None,
        since: float | None = None,
        until: float | None = None,
        stage: Literal["initial"] | None = None,
        subcarrier: int | None = None,
        look: int | None = None,
    ) -> Iterator[StationChannel]:
        """The best channel so far of each snapshot that the station holds, or its initial one, by epoch.

        They come in binary pages, at far less cost than by `channel`. The time `until` is left out.
        """
        query = _given(first_epoch=first_epoch, last_epoch=last_epoch, since_s=since, until_s=until)
        query |= _given(stage=stage, subcarrier=subcarrier, look=look, limit=MAX_PAGE, format="binary")
        while True:
            page, has_more = decode_page(self._request("GET", f"{user_path(user)}/channels", params=query).content)
            yield from page
            if not has_more:
                return
            query["after"] = page[-1].epoch


class FusionClient(_Client):
    """Reads fixes and tracks from fusion."""

    def fix(self, user: str, epoch: int, *, wait: float = 0.0) -> FixMessage | None:
        """The latest revision of a fix, or None if there is none within `wait` seconds."""
        give_up = time.monotonic() + wait
        while True:
            left = min(max(give_up - time.monotonic(), 0.0), MAX_WAIT_SECONDS)
            query = {"wait": left} if left else None
            body = self._find(f"{user_path(user)}/fixes/{epoch}", params=query, wait=left)
            if body is not None:
                return FixMessage.model_validate_json(body)
            if time.monotonic() >= give_up:
                return None

    def history(self, user: str, *, after: int | None = None) -> Iterator[FixMessage]:
        """The latest revision of each of the user's fixes, in the order of their epochs."""
        for page in self._pages(f"{user_path(user)}/fixes", FixPage, after=after):
            yield from page.fixes

    def fixes(
        self, *, since: float | None = None, until: float | None = None, user: str | None = None
    ) -> Iterator[FixMessage]:
        """The latest revision of every user's fixes, or of one's, by time. The time `until` is left out."""
        for page in self._pages("/v1/fixes", TimeRangePage, since_s=since, until_s=until, user=user):
            yield from page.fixes

    def stream(self, *, user: str | None = None, after: int | None = None) -> Iterator[tuple[int, FixMessage]]:
        """(event id, fix) for every revision from this call on, or since the event `after`; 0 starts at the oldest.

        A broken connection is resumed where it broke.
        """
        events = self._follow({"user": user, "after": after})
        return ((int(event[b"id"]), FixMessage.model_validate_json(event[b"data"])) for event in events)

    def track(self, user: str, *, time: float | None = None) -> TrackMessage | None:
        """The newest state of the user's track, or its prediction to a time; None if there is no track."""
        body = self._find(f"{user_path(user)}/track", params=_given(time_s=time))
        return None if body is None else TrackMessage.model_validate_json(body)

    def track_history(self, user: str, *, after: int | None = None) -> Iterator[TrackMessage]:
        """The states of the user's track by time, from the one after the epoch `after`."""
        for page in self._pages(f"{user_path(user)}/track/states", TrackPage, after=after):
            yield from page.states

    def track_stream(self, *, user: str | None = None, after: int | None = None) -> Iterator[TrackMessage]:
        """Each state as it is made or changed. `user` and `after` are as in `stream`."""
        events = self._follow({"user": user, "after": after, "tracks": True})
        return (TrackMessage.model_validate_json(e[b"data"]) for e in events if e.get(b"event") == b"track")

    def _follow(self, query: dict[str, Any]) -> Iterator[dict[bytes, bytes]]:
        """The stream's events that have data. It is opened now, and not when the first is asked for."""

        def subscribe() -> httpx.Response:
            return self._request("GET", "/v1/stream", params=_given(**query), stream=True)

        def follow(reply: httpx.Response) -> Iterator[dict[bytes, bytes]]:
            while True:
                try:
                    for event in stream_events(reply):
                        if b"id" in event:
                            query["after"] = int(event[b"id"])
                        if b"data" in event:
                            yield event
                except httpx.TransportError:
                    pass
                finally:
                    reply.close()
                time.sleep(_RETRY_PAUSE)
                reply = subscribe()

        return follow(subscribe())


def _given(**query: Any) -> dict[str, Any]:
    return {name: value for name, value in query.items() if value is not None}


def _encode(snapshot: Snapshot) -> bytes:
    snapshot.check()
    return binary.encode_record(snapshot)


def stream_events(reply: httpx.Response) -> Iterator[dict[bytes, bytes]]:
    """The fields of each whole event. Split as bytes: a name may hold what Unicode takes for a line break."""
    rest = b""
    for chunk in reply.iter_bytes():
        *events, rest = (rest + chunk).split(b"\n\n")
        for event in events:
            yield dict(line.partition(b": ")[::2] for line in event.split(b"\n"))
