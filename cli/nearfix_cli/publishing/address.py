"""Where the broker is, and how to log in to it."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn, Self
from urllib.parse import urlsplit

from nearfix.errors import InputError
from nearfix.support.text import quoted

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerAddress:
    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> Self:
        if "@" in url:  # not quoted back, since it may hold a password
            raise InputError(
                "The broker's address holds a login. Give it in NEARFIX_MQTT_USERNAME and NEARFIX_MQTT_PASSWORD."
            )
        wrong = InputError(
            f"The broker's address is {quoted(url)}, but it must be like mqtt://HOST:1883 or mqtts://HOST:8883. "
            "A topic goes in --topic."
        )
        try:
            parts = urlsplit(url.strip())
            port = parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise wrong from None
        if parts.scheme not in _DEFAULT_PORTS or not host or port == 0 or parts.path.strip("/") or parts.query:
            raise wrong
        return cls(parts.scheme, host, port or _DEFAULT_PORTS[parts.scheme])

    @property
    def uses_tls(self) -> bool:
        return self.scheme == "mqtts"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class Credentials:
    username: str | None
    password: str | None = field(repr=False)
    client_id: str
    authority: Path | None
    certificate: Path | None
    key: Path | None

    def __post_init__(self) -> None:
        if self.password and not self.username:
            raise InputError("There is a password for the broker, but no name. Set NEARFIX_MQTT_USERNAME too.")
        if self.key and not self.certificate:
            raise InputError("--broker-key is given without its certificate. Add --broker-cert.")

    def tls_context(self, address: BrokerAddress) -> ssl.SSLContext | None:
        """Checks the broker's certificate and host name. None for an address without TLS."""
        if not address.uses_tls:
            if self.authority or self.certificate:
                raise InputError(f"A certificate is given, but {address} does not use TLS. Write mqtts:// for it.")
            return None
        try:
            context = ssl.create_default_context(cafile=self.authority)
        except OSError as error:
            raise InputError(f"--broker-ca: {self.authority} is not a readable file of PEM certificates.") from error
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.key, password=_refuse_encrypted_key)
            except OSError as error:
                raise InputError(
                    f"--broker-cert: {self.certificate} and {self.key or 'the key in it'} are not a readable PEM "
                    "certificate and its key. A key in another file goes in --broker-key."
                ) from error
        return context


def _refuse_encrypted_key() -> NoReturn:
    raise InputError("The client certificate's key is encrypted. Decrypt it with: openssl pkey -in KEY -out PLAIN_KEY")
