"""The routes that serve fixes: one, a page of history, or the stream."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, contextmanager, suppress
from typing import Annotated, Literal

from fastapi import FastAPI, Header, Query, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from nearfix.messages.fields import NAME_PATTERN
from nearfix.messages.limits import MAX_EPOCH, MAX_NAME, MAX_WAIT_SECONDS
from nearfix.messages.replies import FixMessage, FixPage, UserPage
from nearfix_services.common.bodies import json_reply
from nearfix_services.common.database import StorageError
from nearfix_services.common.errors import ApiError
from nearfix_services.common.parameters import AfterEpoch, EpochInPath, PageSize, Since, Until, UserInPath, time_range
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.feed import Feed
from nearfix_services.fusion.tracks import FormatInQuery, Tracks, formatted

UserInQuery = Annotated[str | None, Query(max_length=MAX_NAME, pattern=NAME_PATTERN)]


class Seats:
    """A limit on requests that stay open."""

    def __init__(self, count: int, what: str) -> None:
        self._free, self._refusal = count, f"The limit of {count} {what} is reached."

    @contextmanager
    def take(self) -> Iterator[None]:
        if not self._free:
            raise ApiError(429, self._refusal)
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1


class EventStream(StreamingResponse):
    media_type = "text/event-stream"

    def __init__(self, content: AsyncIterator[str], seats: Seats, status_code: int = 200) -> None:
        super().__init__(content, status_code, {"cache-control": "no-store", "x-accel-buffering": "no"})
        self._seats = seats

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._seats.take():
            await super().__call__(scope, receive, send)


def add_fix_routes(app: FastAPI, archive: Archive, feed: Feed, tracks: Tracks, max_streams: int) -> None:
    streams, waits = Seats(max_streams, "open streams"), Seats(max_streams, "waiting requests")

    @app.get("/v1/users", tags=["fixes"])
    async def list_users(after: UserInQuery = None, limit: PageSize = 100) -> UserPage:
        """The users that have a fix, by name."""
        found = await asyncio.to_thread(archive.users, after or "", limit + 1)
        return UserPage(users=found[:limit], next=found[limit - 1].user if len(found) > limit else None)

    # Before the route of one fix, which would take the history of a user called "a/fixes" for its own.
    @app.get("/v1/users/{user:path}/fixes", response_model=FixPage, tags=["fixes"])
    async def list_fixes(
        user: UserInPath,
        after: AfterEpoch = None,
        since_s: Since = None,
        until_s: Until = None,
        limit: PageSize = 100,
        order: Literal["asc", "desc"] = "asc",
        format: FormatInQuery = "json",
    ) -> Response:
        """The latest revision of each of a user's fixes, by epoch."""
        times = None if since_s is None and until_s is None else time_range(since_s, until_s)
        found = await asyncio.to_thread(
            archive.history, user, after, limit + 1, descending=order == "desc", times=times
        )
        following = found[limit - 1][0] if len(found) > limit else None
        bodies = [body for _, body in found[:limit]]
        if format != "json":
            return await asyncio.to_thread(formatted, tracks.site, format, bodies, page=True, following=following)
        return json_reply(f'{{"fixes":[{",".join(bodies)}],"next":{json.dumps(following)}}}')

    @app.get("/v1/users/{user:path}/fixes/{epoch}", response_model=FixMessage, tags=["fixes"])
    async def get_fix(
        user: UserInPath,
        epoch: EpochInPath,
        wait: Annotated[float, Query(ge=0, le=MAX_WAIT_SECONDS, description="Seconds to wait for the fix.")] = 0,
        format: FormatInQuery = "json",
    ) -> Response:
        """An epoch's fix as it now stands, or 404."""
        if wait:
            with waits.take():
                body = await feed.wait_for_fix(user, epoch, wait)
        else:
            body = await asyncio.to_thread(archive.fix, user, epoch)
        if body is not None:
            return json_reply(body) if format == "json" else formatted(tracks.site, format, [body], page=False)
        if feed.closed:
            raise ApiError(503, "Fusion is shutting down.")
        raise ApiError(404, f'There is no fix of "{user}" at epoch {epoch}.')

    events = {"description": "Server-sent events, each with a fix as its data.", "content": {"text/event-stream": {}}}

    @app.get("/v1/stream", response_class=StreamingResponse, responses={200: events}, tags=["fixes"])
    async def stream_fixes(
        user: UserInQuery = None,
        after: Annotated[int | None, Query(ge=0, le=MAX_EPOCH, description="An event id; 0 for all.")] = None,
        last_event_id: Annotated[int | None, Header(ge=0, le=MAX_EPOCH, description="Overrides `after`.")] = None,
        with_tracks: Annotated[bool, Query(alias="tracks", description='Adds events named "track".')] = False,
    ) -> Response:
        """Every revision of every fix, or of one user's, from now on or from after an event."""
        last = await asyncio.to_thread(archive.last_event)
        start = next(event for event in (last_event_id, after, last) if event is not None)
        # An id from the future belongs to a database that has been replaced, so all of this one is news.
        start = start if start <= max(last, feed.highest) else 0
        return EventStream(_events(feed, tracks if with_tracks else None, start, user), streams)


async def _events(feed: Feed, tracks: Tracks | None, after: int, user: str | None) -> AsyncIterator[str]:
    """Blocks with an id and no data keep the connection alive, and tell the reader where to resume."""
    yield f"retry: 1000\nid: {after}\n\n"
    with suppress(StorageError):  # the reader reconnects, and resumes
        async with aclosing(feed.follow(after)) as batches:
            async for events, place in batches:
                text = "".join(f"id: {e.id}\ndata: {e.body}\n\n" for e in events if user in (None, e.user))
                if tracks and text:
                    text = await asyncio.to_thread(tracks.events, events[0].id, events[-1].id, user) + text
                yield text or f"id: {place}\n\n"
