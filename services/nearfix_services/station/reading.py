"""The routes that read what a station holds: snapshots, channels and power maps."""

import asyncio
import math
from typing import Annotated, Literal

from fastapi import FastAPI, Query, Response
from pydantic_core import to_json

from nearfix.messages import binary, channels
from nearfix.messages.channels import ChannelPage
from nearfix.messages.limits import MAX_EPOCH, MIN_EPOCH
from nearfix.messages.replies import ChannelMessage, PowerMap, SnapshotPage, Stage, StoredSnapshot
from nearfix_services.common.bodies import json_reply
from nearfix_services.common.errors import ApiError
from nearfix_services.common.parameters import AfterEpoch, EpochInPath, PageSize, Since, Until, UserInPath, time_range
from nearfix_services.station import views
from nearfix_services.station.channels import PAGE_SAMPLES, ChannelReader
from nearfix_services.station.history import Selection
from nearfix_services.station.service import StationService

_Epoch = Annotated[int, Query(ge=MIN_EPOCH, le=MAX_EPOCH)]
_Subcarrier = Annotated[int | None, Query(ge=0, description="Only this one, from 0 as in the samples.")]
_Look = Annotated[int | None, Query(ge=0, description="Only this packet or symbol, from 0.")]


def add_reading_routes(app: FastAPI, service: StationService) -> None:
    """The lists come first, or "snapshots" would pass for an epoch of a user called "a/channels"."""
    _add_lists(app, service)
    _add_items(app, service)


def _selection(
    user: str, first: int, last: int, since_s: float | None, until_s: float | None, after: int | None
) -> Selection:
    times = time_range(since_s, until_s)
    if after == MAX_EPOCH:  # nothing follows it, and the next number is past what a database takes
        return Selection(user, MAX_EPOCH, MIN_EPOCH)
    return Selection(user, first if after is None else max(first, after + 1), last, *times)


def _add_lists(app: FastAPI, service: StationService) -> None:
    reading, most = asyncio.Semaphore(2), max(PAGE_SAMPLES // math.prod(service.station.snapshot_shape), 1)
    packed: dict[str, object] = {"content": {binary.MEDIA_TYPE: {}}}

    @app.get(
        "/v1/users/{user:path}/snapshots", response_model=SnapshotPage, responses={200: packed}, tags=["snapshots"]
    )
    async def list_snapshots(
        user: UserInPath,
        first_epoch: _Epoch = MIN_EPOCH,
        last_epoch: _Epoch = MAX_EPOCH,
        since_s: Since = None,
        until_s: Until = None,
        after: AfterEpoch = None,
        limit: PageSize = 100,
        format: Literal["json", "binary"] = "json",
    ) -> Response:
        """The epochs and times of a user's stored snapshots. In binary, the snapshots as they were sent.

        A binary page may be shorter than `limit`. Pass its last epoch as `after`, until a page is empty.
        """
        selection = _selection(user, first_epoch, last_epoch, since_s, until_s, after)
        async with reading:
            if format == "binary":
                batch = await asyncio.to_thread(service.history.snapshots, selection, min(limit, most))
                return Response(
                    binary.join_records(list(map(binary.encode_record, batch))), 200, None, binary.MEDIA_TYPE
                )
            found = await asyncio.to_thread(service.history.times, selection, limit + 1)
        listed = [StoredSnapshot(epoch=epoch, time_s=time_s) for epoch, time_s in found[:limit]]
        return json_reply(SnapshotPage(snapshots=listed, next=listed[-1].epoch if len(found) > limit else None))

    packed = {"content": {channels.MEDIA_TYPE: {}}}

    @app.get("/v1/users/{user:path}/channels", response_model=ChannelPage, responses={200: packed}, tags=["channels"])
    async def list_channels(
        user: UserInPath,
        first_epoch: _Epoch = MIN_EPOCH,
        last_epoch: _Epoch = MAX_EPOCH,
        since_s: Since = None,
        until_s: Until = None,
        after: AfterEpoch = None,
        limit: PageSize = 100,
        stage: Annotated[Literal["initial"] | None, Query(description="Left out, each is the best so far.")] = None,
        subcarrier: _Subcarrier = None,
        look: _Look = None,
        format: Literal["json", "binary"] = "json",
    ) -> Response:
        """For each of a user's stored snapshots, its channel or why it has none. A page may be shorter than `limit`."""
        selection = _selection(user, first_epoch, last_epoch, since_s, until_s, after)
        reader = ChannelReader(service, user, refine=stage is None, subcarrier=subcarrier, look=look)

        def reply() -> Response:
            found, has_more = reader.page(selection, min(limit, most))
            if format == "binary":
                return Response(channels.encode_page(found, has_more), media_type=channels.MEDIA_TYPE)
            # Lists of numbers take many times the memory of their text, so each channel is spelt by itself.
            listed = b",".join(to_json(reader.spelt(channel) | {"time_s": channel.time_s}) for channel in found)
            return json_reply(b'{"channels":[%b],"next":%b}' % (listed, to_json(found[-1].epoch if has_more else None)))

        async with reading:
            return await asyncio.to_thread(reply)


def _add_items(app: FastAPI, service: StationService) -> None:
    # Each reply is built in many times the memory of its snapshot, so only a few are at once.
    reading, drawing = asyncio.Semaphore(2), asyncio.Semaphore(4)

    @app.get("/v1/users/{user:path}/channels/{epoch}", response_model=ChannelMessage, tags=["channels"])
    async def get_channel(
        user: UserInPath,
        epoch: EpochInPath,
        stage: Stage | None = None,
        subcarrier: _Subcarrier = None,
        look: _Look = None,
    ) -> Response:
        """The channel at a stage, or else the best so far. 404 until there is one."""
        reader = ChannelReader(service, user, refine=stage != "initial", subcarrier=subcarrier, look=look)
        async with reading:
            return json_reply(await asyncio.to_thread(lambda: to_json(reader.spelt(reader.one(epoch, stage)))))

    @app.get("/v1/users/{user:path}/power-maps/{epoch}", response_model=PowerMap, tags=["channels"])
    async def get_power_map(
        user: UserInPath,
        epoch: EpochInPath,
        columns: Annotated[int, Query(ge=2, le=1440)] = 360,
        rows: Annotated[int, Query(ge=2, le=720)] = 24,
    ) -> Response:
        """The power that a snapshot holds at each direction or place, and over a band at each delay."""
        if drawing.locked():
            raise ApiError(429, "The station is busy with other power maps.")
        async with drawing:
            return json_reply(await asyncio.to_thread(views.power_map, service, user, epoch, columns, rows))
