"""Runs an application until it is told to stop."""

import asyncio
import gc
import ipaddress
import logging
import signal
import socket
import ssl
import sys
from collections.abc import Callable
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI

from nearfix.errors import InputError, NearfixError
from nearfix_services.common.gate import MAX_HEADER_BYTES
from nearfix_services.common.logs import configure_logging
from nearfix_services.common.pacing import PacedConnection, paced
from nearfix_services.common.settings import ServiceSettings

log = logging.getLogger(__name__)

_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT


def prepare(name: str, settings: ServiceSettings) -> None:
    """Log and stop as a service does from now on: making its application may mean waiting for a database."""
    configure_logging(name, settings.log_level)
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))


def serve(app: FastAPI, settings: ServiceSettings, *, default_url: str | None = None) -> None:
    """Listen at the host and port of the settings, or else those of `default_url`, until SIGTERM or SIGINT."""
    host, port = _address(settings, default_url)
    config = uvicorn.Config(
        paced(app),
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        http=PacedConnection,
        h11_max_incomplete_event_size=4 * MAX_HEADER_BYTES,  # up to here, the gate says what is wrong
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
        logging.getLogger("uvicorn.error").addFilter(_is_not_about_an_upgrade)
        server = uvicorn.Server(config)
        # Uvicorn raises the signal again once it has stopped. With this handler, a requested stop then exits with 0.
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: setattr(server, "should_exit", True))
        with asyncio.Runner(loop_factory=config.get_loop_factory()) as runner:
            runner.run(_run(server, listener, app.state.on_shutdown))
    if not server.started:
        raise NearfixError(f"The {app.state.name} could not start. The log above has the cause.")
    log.info("Stopped")


async def _run(server: uvicorn.Server, listener: socket.socket, on_shutdown: list[Callable[[], None]]) -> None:
    """Uvicorn waits for open replies before it tells the application to stop, so endless ones are ended from here."""
    serving = asyncio.create_task(server.serve([listener]))
    while on_shutdown and not (server.should_exit or serving.done()):
        await asyncio.sleep(0.1)
    for callback in on_shutdown:
        callback()
    await serving


def _is_not_about_an_upgrade(record: logging.LogRecord) -> bool:
    """Some clients offer HTTP/2 with every request. Declining is normal, but uvicorn warns of it twice."""
    return not record.getMessage().startswith(("Unsupported upgrade request", "No supported WebSocket library"))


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
