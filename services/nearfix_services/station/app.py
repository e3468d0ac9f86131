"""A station's REST API."""

import asyncio
import json
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request, Response
from pydantic import TypeAdapter

from nearfix.errors import InputError
from nearfix.messages import binary, reports, snapshots
from nearfix.messages.drift import ArrayCondition
from nearfix.messages.fields import ComplexVector, Receipt
from nearfix.messages.replies import (
    SiteDescription,
    StationReadiness,
)
from nearfix.messages.snapshots import Snapshot, SnapshotBatch, SnapshotMessage, when
from nearfix.messages.version1 import PriorBatch
from nearfix.site.looks import look_hops
from nearfix.site.model import Site, Station
from nearfix_services.common.agreement import DESCRIPTION_ROUTE, fingerprint
from nearfix_services.common.app import create_app
from nearfix_services.common.bodies import decode, decode_json, documented_body, json_reply
from nearfix_services.common.errors import ApiError
from nearfix_services.station.example import example_snapshot
from nearfix_services.station.reading import add_reading_routes
from nearfix_services.station.service import StationService
from nearfix_services.station.settings import StationSettings

_PRIORS = TypeAdapter(PriorBatch)


def create_station_app(site: Site, station_id: str, settings: StationSettings) -> FastAPI:
    service = StationService(site, station_id, settings)
    description = service.sites.description(service.sites.current)
    site_fingerprint = fingerprint(description)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with service.running():
            yield

    async def readiness() -> StationReadiness:
        if not service.estimation.warm:
            raise ApiError(503, "The estimator is warming up.", code="starting")
        await asyncio.to_thread(service.database.check_writable)
        return StationReadiness(
            id=station_id,
            backlog=service.store.backlog,
            last_report_age_s=service.last_report_age,
            site=site_fingerprint,
            array=service.array.condition.state,
        )

    app = create_app(
        f"station {station_id}",
        settings,
        lifespan=lifespan,
        readiness=readiness,
        url=service.station.url,
        station_routes={"/v1/priors": settings.station_token} if settings.station_token else {},
    )

    _add_inputs(app, service, site)
    add_reading_routes(app, service)

    @app.get(DESCRIPTION_ROUTE, tags=["site"])
    async def get_description() -> SiteDescription:
        """All of the site file that affects this station's results. Fusion compares it with its own."""
        return SiteDescription(settings=json.loads(description))

    @app.get("/v1/array", tags=["site"])
    async def get_array() -> ArrayCondition:
        """Whether the array has lost antennas or their phases. Fusion turns this into `drift` at /v1/stations."""
        return service.array.condition

    return app


def _add_inputs(app: FastAPI, service: StationService, site: Site) -> None:
    example = example_snapshot(site, service.station)
    body = documented_body(SnapshotMessage[ComplexVector] | SnapshotBatch, binary.MEDIA_TYPE, *example)

    @app.post("/v1/snapshots", status_code=202, response_model=Receipt, tags=["snapshots"], openapi_extra=body)
    async def post_snapshots(request: Request) -> Response:
        """Take one snapshot or a batch, whole or not at all. 202 means that it is on disk.

        The same snapshot again is harmless; a different one for the same user and epoch gets 409.
        """
        data = await request.body()
        if data.startswith(binary.MAGIC) or request.headers.get("content-type") == binary.MEDIA_TYPE:
            batch = await decode(binary.decode_batch, data)
        else:
            batch = await decode_json(snapshots.decode_json, data)
        _require_fit(batch, service.station)
        if site.match_within is None and (lacking := next((s for s in batch if s.epoch is None), None)):
            raise ApiError(
                422,
                f'The snapshot of "{lacking.user}" {when(lacking)} has no epoch. Send one, or match snapshots by '
                "time: add match_within_s, such as 0.01, under [site] in the site file, and restart the services.",
            )
        return json_reply(await service.snapshots.submit(batch), 202)

    body = documented_body(PriorBatch, reports.MEDIA_TYPE, "No priors, which changes nothing", [])

    @app.post("/v1/priors", status_code=202, response_model=Receipt, tags=["between services"], openapi_extra=body)
    async def post_priors(request: Request) -> Response:
        """Take priors from fusion. Needs this station's token. 202 means that they are on disk."""
        data = await request.body()
        if data.startswith(reports.PRIORS):
            priors = await decode(reports.decode_priors, data)
        else:
            priors = await decode_json(lambda text: [prior.upgraded() for prior in _PRIORS.validate_json(text)], data)
        return json_reply(await service.priors.submit(priors), 202)


def _require_fit(batch: list[Snapshot], station: Station) -> None:
    shape = station.snapshot_shape
    for snapshot in batch:
        if snapshot.algorithm == "published":
            station.radio.as_published("The published algorithm")
            if station.look_count > 1:
                raise ApiError(422, f"The published algorithm takes one look, but station {station.id} has several.")
        if (found := snapshot.samples.shape) != shape:
            takes = f"{shape[0]} {'antennas' if station.combiner is None else 'outputs of its combiner'}"
            further = ["subcarrier"] * (station.subcarriers is not None) + ["look"] * (station.looks > 1)
            takes += "".join(f" by {size} {axis}s" for size, axis in zip(shape[1:], further, strict=True))
            nesting = "".join(f"[{axis}]" for axis in ("antenna", *further))
            remedy = f" Nest them as {nesting}." if math.prod(found) == math.prod(shape) > shape[0] else ""
            raise ApiError(
                422,
                f'The snapshot of "{snapshot.user}" {when(snapshot)} has {" by ".join(map(str, found))} '
                f"samples, but station {station.id} has {takes}.{remedy}",
                user=snapshot.user,
                epoch=snapshot.epoch,
            )
        if snapshot.carriers is not None:
            try:
                look_hops(station, snapshot.carriers)
            except InputError as error:
                message = f'In the snapshot of "{snapshot.user}" {when(snapshot)}: {error}'
                raise ApiError(422, message, user=snapshot.user, epoch=snapshot.epoch) from None
