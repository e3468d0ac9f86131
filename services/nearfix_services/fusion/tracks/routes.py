"""The routes that serve tracks. They are plain functions, which FastAPI runs off the event loop."""

from typing import Annotated, Literal

from fastapi import FastAPI, Query, Response
from fastapi.responses import JSONResponse

from nearfix.messages.tracks import TrackMessage, TrackPage
from nearfix.timing import LATEST_TIME
from nearfix_services.common.errors import ApiError
from nearfix_services.common.parameters import AfterEpoch, PageSize, UserInPath
from nearfix_services.fusion.tracks.formats import FormatInQuery, formatted
from nearfix_services.fusion.tracks.store import Tracks

_Time = Annotated[
    float | None,
    Query(ge=-LATEST_TIME, le=LATEST_TIME, allow_inf_nan=False, description="Predict to this time of the snapshots."),
]


def add_track_routes(app: FastAPI, tracks: Tracks) -> None:
    """Call before the routes of fixes are added, or "track" would pass for an epoch of a user called "a/fixes"."""

    @app.get("/v1/users/{user:path}/track", response_model=TrackMessage, tags=["tracks"])
    def get_track(user: UserInPath, time_s: _Time = None, format: FormatInQuery = "json") -> Response:
        """The newest state of a user's track. With `time_s`, the last state up to then, predicted to that time."""
        if state := tracks.state(user, time_s):
            return JSONResponse(state) if format == "json" else formatted(tracks.site, format, [state], page=False)
        if time_s is not None and (oldest := tracks.history(user, None, 1, descending=False)):
            raise ApiError(404, f'The track of "{user}" begins at {oldest[0]["time_s"]} s, after {time_s} s.')
        if tracks.site.epoch_period is not None:
            raise ApiError(404, f'There is no track of "{user}". One begins with that user\'s next fix.')
        raise ApiError(
            404,
            f'There is no track of "{user}". A track needs fixes with a time: send time_s, in seconds, with each '
            "snapshot, or set epoch_period_s in the site file.",
        )

    @app.get("/v1/users/{user:path}/track/states", response_model=TrackPage, tags=["tracks"])
    def list_states(
        user: UserInPath,
        after: AfterEpoch = None,
        limit: PageSize = 100,
        order: Literal["asc", "desc"] = "asc",
        format: FormatInQuery = "json",
    ) -> Response:
        """The states of a user's track, in the order of their epochs."""
        found = tracks.history(user, after, limit + 1, descending=order == "desc")
        following = found[limit - 1]["epoch"] if len(found) > limit else None
        if format == "json":
            return JSONResponse({"states": found[:limit], "next": following})
        return formatted(tracks.site, format, found[:limit], page=True, following=following)
