"""Fixes and states in the formats of location systems, as replies."""

import json
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from fastapi import Query, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from nearfix.geodesy import geojson, ts29572
from nearfix.geodesy.earth import Earth, Estimate
from nearfix.site.model import Site
from nearfix.tracking import tum

Format = Literal["json", "geojson", "3gpp", "tum"]
FormatInQuery = Annotated[
    Format,
    Query(description="geojson and 3gpp (TS 29.572) need an origin in the site file. tum is a trajectory as text."),
]


def formatted(
    site: Site,
    format: Format,
    bodies: Sequence[str | bytes | Estimate],
    *,
    page: bool,
    following: int | str | None = None,
) -> Response:
    """One fix or state, or a page of them, in a format other than "json". `following` is the page's `next`."""
    estimates: list[Estimate] = [json.loads(body) if isinstance(body, str | bytes) else body for body in bodies]
    if format == "tum":
        lines = [tum.HEADER, *(tum.tum_line(site, estimate) for estimate in estimates)]
        return PlainTextResponse("".join(lines) + ("" if following is None else f"# next: {following}\n"))
    earth = Earth(site)
    onwards: dict[str, Any] = {"next": following} if page else {}
    if format == "geojson":
        features = [feature for estimate in estimates for feature in geojson.features(earth, estimate)]
        collection = {"type": "FeatureCollection", "features": features, **onwards}
        return JSONResponse(collection, media_type=geojson.MEDIA_TYPE)
    locations = [ts29572.location(earth, estimate) for estimate in estimates]
    return JSONResponse({"locations": locations, **onwards} if page else locations[0])
