"""Parameters that many routes share. Routes spell the user `{user:path}`, since a name may hold a slash."""

import functools
import logging
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Path, Query
from fastapi.routing import APIRoute
from starlette.datastructures import QueryParams
from starlette.types import Scope

from nearfix.messages.fields import NAME_PATTERN
from nearfix.messages.limits import MAX_EPOCH, MAX_NAME, MAX_PAGE, MAX_TIME, MIN_EPOCH
from nearfix_services.common.errors import ApiError

log = logging.getLogger(__name__)

EXAMPLE_USER, EXAMPLE_EPOCH = "example", 1
"""Those of the snapshots in the stations' /docs, so that every other example finds what they lead to."""
_USER: Any = {"example": {"value": EXAMPLE_USER}}
_EPOCH: Any = {"example": {"value": EXAMPLE_EPOCH}}

UserInPath = Annotated[
    str, Path(max_length=MAX_NAME, pattern=NAME_PATTERN, description="Percent-encoded.", openapi_examples=_USER)
]
EpochInPath = Annotated[int, Path(ge=MIN_EPOCH, le=MAX_EPOCH, openapi_examples=_EPOCH)]
PageSize = Annotated[int, Query(ge=1, le=MAX_PAGE)]
AfterEpoch = Annotated[int | None, Query(ge=MIN_EPOCH, le=MAX_EPOCH, description="The last page's `next`.")]
_TIME: Any = {"ge": -MAX_TIME, "le": MAX_TIME, "allow_inf_nan": False}
Since = Annotated[float | None, Query(**_TIME, description="From this time_s on. Without one, Unix time counts.")]
Until = Annotated[float | None, Query(**_TIME, description="Up to this time, which is left out.")]


def time_range(since_s: float | None, until_s: float | None) -> tuple[float, float]:
    """The first time that is asked for and the first that is not, both finite."""
    if since_s is not None and until_s is not None and until_s < since_s:
        raise ApiError(422, f"until_s is {until_s}, before since_s of {since_s}. Swap them.")
    return -2 * MAX_TIME if since_s is None else since_s, 2 * MAX_TIME if until_s is None else until_s


def ignored_parameters(scope: Scope) -> list[tuple[bytes, bytes]]:
    """The reply's header that names the query parameters which its route does not take, if there are any.

    They are not refused, since clients add some of their own, for instance to get past a cache.
    """
    if not scope["query_string"] or not isinstance(route := scope.get("route"), APIRoute):
        return []
    known = tuple(parameter.alias for parameter in route.dependant.query_params)
    unknown = [name for name in QueryParams(scope["query_string"]) if name and name not in known]
    if not unknown:
        return []
    names = ", ".join(quote(name[:40], safe="") for name in unknown[:10])
    _warn_once(route.path_format, names, known)
    return [(b"nearfix-ignored-parameters", names.encode())]


@functools.lru_cache(maxsize=256)
def _warn_once(route: str, names: str, known: tuple[str, ...]) -> None:
    log.warning("Ignored unknown query parameters", extra={"route": route, "ignored": names, "known": known})
