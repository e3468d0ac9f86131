"""Calls on the page's behalf, only ever to the URLs in fusion's own configuration.

A station or a simulator that is down is a state for the page to show, so reading it is no error.
"""

import asyncio
from contextlib import suppress
from typing import Annotated, Any

import httpx
import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse

from nearfix.client import ServiceError, refusal, user_path
from nearfix.messages.fields import NAME_PATTERN
from nearfix.messages.limits import MAX_EPOCH, MAX_NAME, MIN_EPOCH
from nearfix.site.conventions import usable
from nearfix.site.model import Site, Station, one_look
from nearfix_services.common.errors import ApiError
from nearfix_services.fusion.settings import FusionSettings

EpochInQuery = Annotated[int, Query(ge=MIN_EPOCH, le=MAX_EPOCH)]
UserInQuery = Annotated[str, Query(max_length=MAX_NAME, pattern=NAME_PATTERN)]

_DEADLINE_SECONDS = 5
_TIMEOUT = httpx.Timeout(None, connect=1)
_LINE_MAP, _OTHER_MAP = {"rows": 16}, {"rows": 60, "columns": 90}
_PRIOR_POLLS, _PRIOR_POLL_SECONDS = 6, 0.1


class _Relay:
    def __init__(self, settings: FusionSettings) -> None:
        headers = settings.client_headers() | {"content-type": "application/json"}
        self._http = httpx.AsyncClient(headers=headers, timeout=_TIMEOUT, verify=settings.trust(), trust_env=False)

    async def call(self, method: str, url: str, path: str, body: bytes | None = None, **query: str | int) -> Any:
        try:
            async with asyncio.timeout(_DEADLINE_SECONDS):
                reply = await self._http.request(method, url.rstrip("/") + path, params=query, content=body)
            if reply.is_success:
                return reply.json()
        except (httpx.TimeoutException, TimeoutError) as error:
            raise ServiceError(f"{url} does not answer in time.") from error
        except (httpx.HTTPError, httpx.InvalidURL, AttributeError) as error:
            if isinstance(error, AttributeError) and error.obj is not None:
                raise  # not anyio's, which finds its socket None when uvloop has a connection reset just as it opens
            raise ServiceError(f"Fusion cannot connect to {url}.") from error
        except ValueError as error:
            raise ServiceError(f"What answers at {url} is not a nearfix service.") from error
        raise refusal(url, reply)

    async def refined(self, url: str, path: str, polls: int, **query: int) -> Any:
        """The channel after the prior, or None if the station has none after being asked this often."""
        for poll in range(polls):
            await asyncio.sleep(_PRIOR_POLL_SECONDS if poll else 0)
            latest = await self.call("GET", url, path, None, **query)
            if latest["stage"] == "refined":
                return latest["channel"]
        return None


def _shown_subcarrier(station: Station) -> dict[str, int]:
    """The query for the channel that the page draws: the first packet's, on the middle subcarrier that counts."""
    query = {"look": 0} if station.looks > 1 else {}
    if station.subcarriers is not None:
        counting = np.flatnonzero(usable(one_look(station))[0].any(axis=0))
        query["subcarrier"] = int(counting[len(counting) // 2])
    return query


def add_relays(router: APIRouter, site: Site, settings: FusionSettings) -> None:
    relay, simulator = _Relay(settings), settings.simulator
    subcarriers = {station.id: _shown_subcarrier(station) for station in site.stations}

    @router.get("/map/simulator")
    async def read_simulator(after: EpochInQuery = 0) -> Response:
        if simulator is None:
            return JSONResponse({"simulator": "absent"})
        try:
            return JSONResponse(
                {"simulator": "up", "world": await relay.call("GET", simulator, "/v1/world", after=after)}
            )
        except ServiceError as error:
            return JSONResponse({"simulator": "down", "problem": str(error)})

    @router.patch("/map/simulator")
    async def steer_simulator(request: Request) -> Response:
        if simulator is None:
            raise ApiError(404, "Fusion was started without --simulator.")
        try:
            return JSONResponse(await relay.call("PATCH", simulator, "/v1/world", await request.body()))
        except ServiceError as error:
            raise ApiError(422 if error.status in (400, 422) else 502, str(error)) from error

    @router.get("/map/detail")
    async def read_detail(station: str, user: UserInQuery, epoch: EpochInQuery, used: bool = False) -> Response:
        """A snapshot's power map, and its channel before and after the prior and in truth: as much as there is.

        If an ok fix `used` the station, a prior is on its way there and is worth a short wait.
        """
        url = site.station(station).url
        if url is None:
            return JSONResponse({"problem": "This station has no url in the site file."})
        channel = f"{user_path(user)}/channels/{epoch}"
        size = _LINE_MAP if site.station(station).array.dimensions == 1 else _OTHER_MAP
        column = subcarriers[station]
        detail: dict[str, Any] = dict(column)

        async def ask_station() -> None:
            try:
                detail["before"] = (await relay.call("GET", url, channel, None, stage="initial", **column))["channel"]
                detail["power_map"] = await relay.call(
                    "GET", url, f"{user_path(user)}/power-maps/{epoch}", None, **size
                )
                detail["after"] = await relay.refined(url, channel, _PRIOR_POLLS if used else 1, **column)
            except ServiceError as error:
                detail["problem"] = str(error)

        async def ask_simulator() -> None:
            if simulator is not None:
                with suppress(ServiceError):
                    detail["truth"] = await relay.call("GET", simulator, channel, None, station=station, **column)

        await asyncio.gather(ask_station(), ask_simulator())
        return JSONResponse(detail)
