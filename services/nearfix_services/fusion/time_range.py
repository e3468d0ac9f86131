"""The route that serves all users' fixes by time: in pages, or whole as CSV."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Query, Response
from fastapi.responses import StreamingResponse
from pydantic_core import from_json

from nearfix.messages.limits import MAX_PAGE
from nearfix.messages.replies import TimeRangePage
from nearfix.site.model import Site
from nearfix.support.text import inert
from nearfix_services.common.bodies import json_reply
from nearfix_services.common.parameters import PageSize, Since, Until, time_range
from nearfix_services.fusion.archive import Archive, FixInTime
from nearfix_services.fusion.fix_routes import UserInQuery
from nearfix_services.fusion.stored import fix_json
from nearfix_services.fusion.tracks import formatted

_After = Annotated[
    str | None,
    Query(pattern=r"^-?[0-9]{1,17}(\.[0-9]{1,25})?(e-[0-9]{1,3})?_[0-9]{1,18}$", description="The last page's `next`."),
]
"""The time and the row of a fix."""
_Format = Annotated[
    Literal["json", "csv", "geojson", "3gpp"],
    Query(description="csv gives the whole range, whatever `limit`. geojson and 3gpp need an origin in the site file."),
]
_ELLIPSE = "semi_major_m", "semi_minor_m", "orientation_deg"
_STATES = "used", "rejected", "missing"


def add_time_range_route(app: FastAPI, archive: Archive, site: Site) -> None:
    @app.get("/v1/fixes", response_model=TimeRangePage, responses={200: {"content": {"text/csv": {}}}}, tags=["fixes"])
    def list_fixes_by_time(
        since_s: Since = None,
        until_s: Until = None,
        user: UserInQuery = None,
        after: _After = None,
        limit: PageSize = 100,
        format: _Format = "json",
    ) -> Response:
        """The latest revision of every user's fixes, or of one's, by time."""
        since, until = time_range(since_s, until_s)
        start = since, -1
        if after is not None:
            time, _, row = after.partition("_")
            start = max(start, (float(time), int(row)))
        if format == "csv":
            # The first page is read before the reply starts, so that a database that is away gives a 503.
            pages = _pages(archive, user, until, archive.in_time(user, start, until, MAX_PAGE))
            headers = {"content-disposition": 'attachment; filename="fixes.csv"'}
            return StreamingResponse(_table(site, pages), media_type="text/csv", headers=headers)
        found = archive.in_time(user, start, until, limit + 1)
        following = f"{found[limit - 1].time!r}_{found[limit - 1].row}" if len(found) > limit else None
        bodies = [fix_json(fix.stored, fix.measurements) for fix in found[:limit]]
        if format != "json":
            return formatted(site, format, bodies, page=True, following=following)
        return json_reply(f'{{"fixes":[{",".join(bodies)}],"next":{json.dumps(following)}}}')


def _pages(archive: Archive, user: str | None, until: float, page: list[FixInTime]) -> Iterator[list[FixInTime]]:
    while page:
        yield page
        page = archive.in_time(user, (page[-1].time, page[-1].row), until, MAX_PAGE)


def _table(site: Site, pages: Iterable[list[FixInTime]]) -> Iterator[str]:
    """The columns have the names that `nearfix locate` gives them."""
    axes = "xyz"[: site.dimensions]
    numbers = [f"{a}_m" for a in axes] + [f"covariance_{a}{b}_m2" for i, a in enumerate(axes) for b in axes[i:]]
    columns = ["user", "epoch", "time_s", "revision", "status", *numbers, *_ELLIPSE, *_STATES, "reason"]
    # Without the byte-order mark, a spreadsheet reads the users' names in a legacy code page.
    yield "\ufeff" + ",".join(columns) + "\r\n"
    for page in pages:
        text = io.StringIO()
        rows = (_cells(from_json(fix.stored)) for fix in page)
        csv.DictWriter(text, columns, extrasaction="ignore").writerows(rows)
        yield text.getvalue()


def _cells(fix: dict[str, Any]) -> dict[str, Any]:
    cells = fix | (fix["ellipse_95"] or {}) | {"user": inert(fix["user"]), "reason": inert(fix["reason"] or "")}
    for state in _STATES:
        cells[state] = inert(" ".join(verdict["id"] for verdict in fix["stations"] if verdict["state"] == state))
    for a, value, row in zip("xyz", fix["position_m"] or (), fix["covariance_m2"] or (), strict=False):
        cells[f"{a}_m"] = value
        cells |= {f"covariance_{a}{b}_m2": entry for b, entry in zip("xyz", row, strict=False)}
    return cells
