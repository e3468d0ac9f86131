"""How a command reaches a site's running services."""

import re
import ssl
from dataclasses import dataclass

from nearfix.client import StationClient
from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix.support.text import listing

TOKEN_REMEDIES = dict.fromkeys((401, 403), "Set NEARFIX_CLIENT_TOKEN to the services' client token.")
"""By the status of a refusal."""


@dataclass(frozen=True)
class Connection:
    site: Site
    token: str | None
    retry_for: float
    trust: ssl.SSLContext

    def __post_init__(self) -> None:
        if lacking := [station.id for station in self.site.stations if not station.url]:
            raise InputError(f'The site file has no url for {listing(lacking)}. Add url = "http://HOST:PORT" to each.')
        if self.token and not re.fullmatch(r"[!-~]+", self.token.strip()):
            raise InputError("The token holds a space or a character beyond ASCII, which no nearfix token does.")

    def client(self, url: str | None, retry_for: float | None = None) -> StationClient:
        patience = self.retry_for if retry_for is None else retry_for
        return StationClient(url or "", token=self.token and self.token.strip(), retry_for=patience, verify=self.trust)
