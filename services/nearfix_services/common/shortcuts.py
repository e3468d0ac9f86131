"""The gate calls a busy route's endpoint itself, since FastAPI's way there costs more than the work."""

import re
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from fastapi import FastAPI, Request, Response
from starlette.types import Receive, Scope

from nearfix.errors import InputError
from nearfix_services.common.errors import ApiError


class Shortcut(NamedTuple):
    route: str
    endpoint: Callable[..., Awaitable[Response]]
    parameters: dict[str, str]

    async def call(self, scope: Scope, receive: Receive) -> Response:
        try:
            return await self.endpoint(request=Request(scope, receive), **self.parameters)
        except ApiError as error:
            return error.reply()
        except InputError as error:
            return ApiError(422, str(error)).reply()


def add_shortcut(
    app: FastAPI, method: str, route: str, endpoint: Callable[..., Awaitable[Response]], **patterns: str
) -> None:
    """For requests with no query whose path's parameters fit the `patterns`. The endpoint gets those, and `request`.

    The route must be declared as usual too, which documents it and serves every other request.
    """
    path = route.format_map({name: f"(?P<{name}>{pattern})" for name, pattern in patterns.items()})
    app.state.shortcuts.append((method, re.compile(path), route, endpoint))


def find_shortcut(scope: Scope) -> Shortcut | None:
    if scope["query_string"]:
        return None
    for method, path, route, endpoint in scope["app"].state.shortcuts:
        if method == scope["method"] and (match := path.fullmatch(scope["path"])):
            return Shortcut(route, endpoint, match.groupdict())
    return None
