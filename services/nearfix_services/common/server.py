"""Runs an application until it is told to stop."""

import asyncio
import gc
import ipaddress
import logging
import signal
import socket
import ssl
import sys
from contextlib import suppress
from types import FrameType
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI

from nearfix.errors import InputError, NearfixError
from nearfix_services.common.connection import BoundedConnection
from nearfix_services.common.logs import configure_logging
from nearfix_services.common.settings import ServiceSettings

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, app: FastAPI) -> None:
        super().__init__(config)
        self._app, self._stop = app, asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None

    async def main_loop(self) -> None:
        """Unlike uvicorn's, this wakes only once a second, to renew the replies' date."""
        self._loop = asyncio.get_running_loop()
        while not await self.on_tick(0):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), 1)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, this does not raise the signal again afterwards: a requested stop exits with 0."""
        self.should_exit = True
        if self._loop and self._loop.is_running():
            self._loop.call_soon_threadsafe(self._stop.set)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for callback in self._app.state.on_shutdown:
            callback()
        await super().shutdown(sockets)


def prepare(name: str, settings: ServiceSettings) -> None:
    """Log and stop as a service does from now on: making its application may mean waiting for a database."""
    configure_logging(name, settings.log_level)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


def serve(app: FastAPI, settings: ServiceSettings, *, default_url: str | None = None) -> None:
    """Listen at the host and port of the settings, or else those of `default_url`, until SIGTERM or SIGINT."""
    host, port = _address(settings, default_url)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        http=BoundedConnection,
        ws="none",
        lifespan="on",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=1,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        config.load()
    except ssl.SSLError as error:
        raise InputError("NEARFIX_TLS_CERT and NEARFIX_TLS_KEY are not a PEM certificate and its key.") from error
    with _listen(host, port, settings) as listener:
        configure_logging(app.state.name, settings.log_level)
        # A thread that computes would otherwise keep the event loop waiting for 5 ms at a time.
        sys.setswitchinterval(0.001)
        gc.set_threshold(50_000)  # a batch's objects are freed with it, so collecting meanwhile finds nothing
        url = f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("Listening", extra={"url": url, "tokens": settings.client_token is not None})
        server = _Server(config, app)
        server.run([listener])
    if not server.started:
        raise NearfixError(f"The {app.state.name} could not start. The log above has the cause.")
    log.info("Stopped")


def _address(settings: ServiceSettings, url: str | None) -> tuple[str, int]:
    parts = urlsplit(url or "")
    port = settings.port or parts.port or {"http": 80, "https": 443}.get(parts.scheme)
    if port is None:
        raise InputError('There is no port to listen on. Give this service a "url" in the site file, or pass --port.')
    if parts.scheme == "https" and not settings.tls_cert and not settings.port:
        raise InputError(f"{url} needs NEARFIX_TLS_CERT and NEARFIX_TLS_KEY, or --port if a proxy provides TLS.")
    return settings.host or parts.hostname or "127.0.0.1", port


def _listen(host: str, port: int, settings: ServiceSettings) -> socket.socket:
    try:
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))  # IPv4 first
        exposed = not ipaddress.ip_address(address[0]).is_loopback
        if exposed and settings.client_token is None and not settings.allow_unauthenticated:
            raise InputError(
                f"Refusing to listen on {host} without tokens: anyone who can reach it could read and write. "
                "Set NEARFIX_CLIENT_TOKEN and the station tokens, or pass --allow-unauthenticated."
            )
        listener = socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host} port {port}: {cause}. Choose with --host and --port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
