"""A station's settings."""

from typing import Self

from pydantic import model_validator

from nearfix_services.common.settings import StoreSettings, Token, require_distinct


class StationSettings(StoreSettings):
    station_token: Token | None = None
    """This station's own: it signs its reports with it, and takes priors only from a caller that has it."""
    estimator: str | None = None
    """The import path, module:name, of an estimator that takes the place of nearfix's own."""

    @model_validator(mode="after")
    def _both_tokens_or_none(self) -> Self:
        if (self.client_token is None) != (self.station_token is None):
            raise ValueError("A station needs both NEARFIX_CLIENT_TOKEN and NEARFIX_STATION_TOKEN, or neither")
        require_distinct(filter(None, (self.client_token, self.station_token)))
        return self
