"""Who may call: tokens, and the guards against web pages from elsewhere."""

import base64
import functools
import hashlib
import hmac
import ipaddress
import re
from collections.abc import Iterable, Mapping

from pydantic import SecretStr

from nearfix_services.common.errors import ApiError
from nearfix_services.common.settings import ServiceSettings

_OPEN = re.compile(r"/healthz|/readyz|/openapi\.json|/docs|/docs/static/[\w.-]+")
_HOST = re.compile(r"\[(.*)\](?::\d*)?|([^:]*)(?::\d*)?")


class Access:
    """Decides on each request before its body is read.

    `station_routes` gives the paths that only one station's token opens, each with that token. Every other
    route, but for health and the API's documentation, needs the client token.
    """

    def __init__(
        self, settings: ServiceSettings, station_routes: Mapping[str, SecretStr], own_names: Iterable[str]
    ) -> None:
        self._client = settings.client_token and _digest(settings.client_token.get_secret_value())
        self._stations = {path: _digest(token.get_secret_value()) for path, token in station_routes.items()}
        names = (*own_names, *settings.allowed_hosts.split(","), settings.host or "", "localhost")
        self._names = {_host_name(name.strip()) for name in names}
        self._in_container_network = settings.allow_unauthenticated

    def check(self, method: str, path: str, headers: Mapping[str, str]) -> None:
        _check_origin(method, headers)
        path = path.removesuffix("\n")  # the router's patterns end in $, which also matches before a last newline
        if not self._client:
            self._check_host(headers.get("host", "localhost"))
        elif not _OPEN.fullmatch(path):
            self._check_token(path, self._client, headers.get("authorization", ""))

    def _check_token(self, path: str, client: bytes, authorization: str) -> None:
        # Digests, so that the time taken does not depend on a token's length either.
        given = _digest(_presented_token(authorization))
        if hmac.compare_digest(given, self._stations.get(path, client)):
            return
        needed = "that station's own token" if path in self._stations else "the client token"
        if sum(hmac.compare_digest(given, known) for known in (client, *self._stations.values())):
            raise ApiError(403, f"This token does not open this route, which needs {needed}.")
        raise ApiError(401, f'This route needs {needed}, sent as "Authorization: Bearer TOKEN".')

    def _check_host(self, host: str) -> None:
        """A page can point its own domain at this address (DNS rebinding), but its requests then name that domain.

        Addresses and the dotless names of a container network are not domains that a stranger can own.
        """
        name = _host_name(host)
        if name in self._names or _is_address(name) or (self._in_container_network and "." not in name):
            return
        raise ApiError(403, f'This service does not answer to "{name[:100]}". Add the name to NEARFIX_ALLOWED_HOSTS.')


def _check_origin(method: str, headers: Mapping[str, str]) -> None:
    """Browsers say where a request comes from. Another page may link here, and nothing else."""
    origin, fetch_site = headers.get("origin"), headers.get("sec-fetch-site")
    if fetch_site is not None:
        foreign = fetch_site not in ("same-origin", "none")
    else:
        foreign = origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
    if foreign and not (method == "GET" and headers.get("sec-fetch-dest") == "document"):
        raise ApiError(403, "Web pages from other origins may not call this service.")


def _presented_token(authorization: str) -> str:
    """A bearer token, or the password of Basic credentials: that is how a browser sends one, on streams too."""
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    return value.strip() if scheme.lower() == "bearer" else ""


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


@functools.lru_cache(maxsize=16)
def _host_name(host: str) -> str:
    match = _HOST.fullmatch(host)
    return ((match[1] or match[2] or "") if match else host).lower()


@functools.lru_cache(maxsize=16)
def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
