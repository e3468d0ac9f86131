"""The options of the commands that call running services."""

from pathlib import Path
from typing import Annotated

import typer

Token = Annotated[
    str | None,
    typer.Option(
        "--token",
        envvar="NEARFIX_CLIENT_TOKEN",
        metavar="TOKEN",
        help="The client token. Prefer the variable: other users can see a command line.",
    ),
]
RetryFor = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="How long to keep trying a busy or unreachable station.")
]
TlsCa = Annotated[
    Path | None,
    typer.Option(envvar="NEARFIX_TLS_CA", metavar="FILE", help="The certificate of the stations' private authority."),
]
