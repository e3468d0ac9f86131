"""Fusion's REST API."""

import asyncio
import inspect
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import FastAPI, Path, Request, Response
from fastapi.routing import APIRoute
from pydantic import TypeAdapter

from nearfix.geodesy import geojson
from nearfix.messages import reports
from nearfix.messages.fields import Receipt
from nearfix.messages.replies import Health, SiteDescription, SiteLayout, StationList
from nearfix.messages.version1 import ReportBatch
from nearfix.site.description import describe_site
from nearfix.site.model import Site
from nearfix_services.common.agreement import DESCRIPTION_ROUTE
from nearfix_services.common.app import create_app
from nearfix_services.common.bodies import decode, decode_json, documented_body, json_reply
from nearfix_services.common.errors import ApiError
from nearfix_services.fusion import livemap
from nearfix_services.fusion.fix_routes import add_fix_routes
from nearfix_services.fusion.inbox import Delivery
from nearfix_services.fusion.layout import introduction, site_layout
from nearfix_services.fusion.service import FusionService
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.fusion.time_range import add_time_range_route
from nearfix_services.fusion.tracks import add_track_routes

_REPORTS = TypeAdapter(ReportBatch)
_REPORTS_ROUTE = "/v1/stations/{station:path}/reports"


def create_fusion_app(site: Site, settings: FusionSettings, site_file: str = "site.toml") -> FastAPI:
    """`site_file` is the name by which an alarm's commands call the site's file."""
    service = FusionService(site, settings, site_file)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with service.running():
            yield

    async def readiness() -> Health:
        if not service.fuser.warm:
            raise ApiError(503, "Fusion is warming up.", code="starting")
        await asyncio.to_thread(service.database.check_writable)
        return Health()

    app = create_app(
        "fusion",
        settings,
        lifespan=lifespan,
        readiness=readiness,
        url=site.fusion_url,
        station_routes={f"/v1/stations/{name}/reports": token for name, token in service.tokens.items()},
    )
    app.description = introduction(site)
    app.state.on_shutdown.append(service.feed.close)
    _add_station_routes(app, service)
    add_track_routes(app, service.tracks)
    add_fix_routes(app, service.archive, service.feed, service.tracks, settings.max_streams)
    add_time_range_route(app, service.archive, site)
    _document_formats(app)
    app.include_router(livemap.create_router(site, settings))
    return app


def _document_formats(app: FastAPI) -> None:
    """The routes that take `?format=` also answer in these media types."""
    for route in app.routes:
        if isinstance(route, APIRoute) and "format" in inspect.signature(route.endpoint).parameters:
            content = route.responses.setdefault(200, {}).setdefault("content", {})
            content |= {geojson.MEDIA_TYPE: {}, "text/plain": {}}


def _from_version_1(text: bytes) -> list[tuple[reports.StationReport, bytes]]:
    upgraded = (message.upgraded() for message in _REPORTS.validate_json(text))
    return [(report, report.pack()) for report in upgraded]


def _add_station_routes(app: FastAPI, service: FusionService) -> None:
    layout, description = site_layout(service.site), SiteDescription(settings=describe_site(service.site))
    known = {station.id for station in service.site.stations}
    body = documented_body(ReportBatch, reports.MEDIA_TYPE, "No reports, which changes nothing", [])
    in_path = Path(openapi_examples={"example": {"value": service.site.stations[0].id}})

    @app.post(_REPORTS_ROUTE, status_code=202, response_model=Receipt, tags=["between services"], openapi_extra=body)
    async def post_reports(station: Annotated[str, in_path], request: Request) -> Response:
        """Take a station's reports. Needs that station's token. 202 means that they are on disk."""
        if station not in known:
            raise ApiError(404, f'Fusion\'s site file has no station "{station[:100]}".', code="unknown_station")
        data = await request.body()
        if data.startswith(reports.REPORTS):
            delivery = Delivery(station, *await decode(reports.decode_reports, data))
        else:
            delivery = Delivery(station, await decode_json(_from_version_1, data), None)
        return json_reply(await service.reports.submit(delivery), 202)

    @app.get("/v1/site", tags=["site"])
    async def get_site() -> SiteLayout:
        """The area and the stations' poses and radios."""
        return layout

    @app.get(DESCRIPTION_ROUTE, tags=["site"])
    async def get_description() -> SiteDescription:
        """All of fusion's site file that affects a result."""
        return description

    @app.get("/v1/stations", tags=["site"])
    async def list_stations() -> StationList:
        """The health of each station, in the site's order, what differs in its site file, and any drift."""
        return service.site_health()
