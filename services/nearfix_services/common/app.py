"""The application that every service starts from."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from importlib.metadata import version
from typing import Any
from urllib.parse import urlsplit

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import SecretStr

from nearfix.messages.fields import ErrorReply
from nearfix.messages.replies import Health
from nearfix_services.common.access import Access
from nearfix_services.common.bodies import json_reply
from nearfix_services.common.errors import ApiError, install_handlers
from nearfix_services.common.gate import Gate
from nearfix_services.common.settings import ServiceSettings
from nearfix_services.common.worker import stuck_workers


async def _always_ready() -> Health:
    return Health()


def create_app(
    name: str,
    settings: ServiceSettings,
    *,
    lifespan: Callable[[FastAPI], AbstractAsyncContextManager[None]] | None = None,
    readiness: Callable[[], Awaitable[Health]] = _always_ready,
    url: str | None = None,
    station_routes: Mapping[str, SecretStr] | None = None,
) -> FastAPI:
    """An application with limits, errors, access control, /healthz, /readyz, /metrics and /docs.

    `readiness` raises ApiError(503) while the service cannot work, and `url` is the one that others call it by.
    Routes added later need the client token, unless they are among `station_routes`. The callables in
    `app.state.on_shutdown` run as soon as the process is told to stop, to end replies that would never end.
    """
    app = FastAPIOffline(
        title=f"nearfix {name}",
        version=version("nearfix"),
        lifespan=lifespan,
        redoc_url=None,
        static_url="/docs/static",
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # or each request looks for OpenTelemetry
        responses={
            "4XX": {"model": ErrorReply, "description": "Refused. After 429, send it again."},
            503: {"model": ErrorReply, "description": "Not possible now. Send it again after Retry-After seconds."},
        },
    )
    app.state.name, app.state.on_shutdown = name, []
    own_names = [urlsplit(url).hostname or ""] if url else []
    app.add_middleware(Gate, access=Access(settings, station_routes or {}, own_names))
    install_handlers(app)
    _add_operations(app, readiness)
    _document_tokens(app, required=settings.client_token is not None)
    return app


def _add_operations(app: FastAPI, readiness: Callable[[], Awaitable[Health]]) -> None:
    @app.get("/healthz", tags=["operations"], openapi_extra={"security": []})
    async def health() -> Health:
        """Whether the process is alive. If not, restart it."""
        if stuck := stuck_workers():
            raise ApiError(503, f"Background work is stuck: {', '.join(stuck)}. Restart the service.")
        return Health()

    @app.get("/readyz", tags=["operations"], response_model=Health, openapi_extra={"security": []})
    async def ready() -> Response:
        """Whether the service is warmed up and can work."""
        return json_reply(await readiness())

    @app.get("/metrics", tags=["operations"], response_class=PlainTextResponse)
    async def metrics() -> Response:
        """Prometheus metrics."""
        return Response(await asyncio.to_thread(generate_latest), media_type=CONTENT_TYPE_LATEST)


def _document_tokens(app: FastAPI, *, required: bool) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        if required:
            document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
            document["security"] = [{"token": []}]
        return document

    app.openapi = openapi  # type: ignore[method-assign]
