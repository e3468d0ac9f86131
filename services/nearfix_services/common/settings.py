"""Settings come from command-line options, or else from NEARFIX_* variables."""

import math
import re
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, FilePath, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from nearfix.client import trust_in
from nearfix.errors import InputError
from nearfix.messages.fields import describe_fault
from nearfix.types import Algorithm

_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,512}")


def check_token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if not _TOKEN.fullmatch(text):
        raise ValueError("A token is 16 to 512 letters, digits or any of ._~+/=-. Make one with: openssl rand -hex 24")
    return SecretStr(text)


def require_distinct(tokens: Iterable[SecretStr]) -> None:
    texts = [token.get_secret_value() for token in tokens]
    if len(set(texts)) < len(texts):
        raise ValueError("The client token and each station's token must all differ, or one could pose as another")


Token = Annotated[SecretStr, AfterValidator(check_token)]


class ServiceSettings(BaseSettings):
    """What every service takes."""

    model_config = SettingsConfigDict(env_prefix="NEARFIX_", env_ignore_empty=True, allow_inf_nan=False)

    host: str | None = None
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    allow_unauthenticated: bool = False
    client_token: Token | None = None
    allowed_hosts: str = ""
    """Further names by which a service without tokens may be called, separated by commas."""
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    tls_ca: FilePath | None = None
    """The authority that other services' certificates are checked against, in place of the public ones."""
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("NEARFIX_TLS_KEY is set, so NEARFIX_TLS_CERT must be too")
        return self

    def trust(self) -> ssl.SSLContext:
        """How to check the services that this one calls."""
        return trust_in(self.tls_ca)

    def client_headers(self) -> dict[str, str]:
        """The headers with which to call another service as a client."""
        return bearer(self.client_token)


class QueueLimit(NamedTuple):
    items: int
    size: float = math.inf
    """In bytes."""


class StoreSettings(ServiceSettings):
    """What the services with a database take."""

    data: Path | None = None
    algorithm: Algorithm = "default"
    retention_s: Annotated[float, Field(gt=0)] = 86_400
    max_queue: Annotated[int, Field(ge=1)] = 100_000
    max_queue_mb: Annotated[float, Field(gt=0)] = 512
    min_free_mb: Annotated[float, Field(ge=0)] = 64
    """New work is refused below this much free disk, so that accepted work can still be finished."""

    @property
    def queue_limit(self) -> QueueLimit:
        return QueueLimit(self.max_queue, self.max_queue_mb * 1e6)


def bearer(token: SecretStr | None) -> dict[str, str]:
    return {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}


_Settings = TypeVar("_Settings", bound=ServiceSettings)


def load_settings(kind: type[_Settings], **options: Any) -> _Settings:
    """Read the settings. An option that is None or False was not given, and leaves the variable in force."""
    try:
        return kind(**{name: value for name, value in options.items() if value is not None and value is not False})
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        names = tuple(f"NEARFIX_{name}".upper() for name in fault["loc"][:1])
        raise InputError(describe_fault(names, fault["msg"])) from None
