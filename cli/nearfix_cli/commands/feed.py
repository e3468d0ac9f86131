"""`nearfix feed`: run a front end on a radio's live output, and post to the stations."""

from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.connection_options import TlsCa, Token
from nearfix_cli.recording_options import REPLAYED_USER, SiteFile


def feed(
    site_file: SiteFile,
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="[ID=]SOURCE...",
            help="A growing file, a pipe, - for standard input, or a ZeroMQ address such as tcp://127.0.0.1:5555. With "
            "no ID it holds every station, or is a folder with a file named after each.",
            show_default=False,
        ),
    ],
    front_end: Annotated[
        Path, typer.Option(metavar="FILE", help="The front-end file, which describes the radio's output.")
    ],
    once: Annotated[bool, typer.Option("--once", help="Send finished files, and stop at their ends.")] = False,
    skip_old: Annotated[bool, typer.Option("--skip-old", help="Leave out what the files hold at the start.")] = False,
    first_epoch: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=-(2**62),
            max=2**62,
            help="Added to each frame's number. 0 for files; for ZeroMQ, the clock.",
        ),
    ] = None,
    buffer: Annotated[
        int, typer.Option(min=1, metavar="N", help="Snapshots to keep for a station that is slow or down.")
    ] = 10_000,
    retry_for: Annotated[
        float,
        typer.Option(min=0, metavar="SECONDS", help="With --once, or after a pipe's end: how long to await a station."),
    ] = 10.0,
    token: Token = None,
    tls_ca: TlsCa = None,
) -> None:
    """Turn a radio's output into snapshots as it comes, and post them to the running stations, until stopped."""
    if once and skip_old:
        raise InputError("--once sends what the files hold, and --skip-old leaves that out. Give one of them.")

    from nearfix.client import trust_in
    from nearfix.front_ends import load_front_end
    from nearfix.site.file import load_site
    from nearfix_cli.feeding.run import SAME_FILES, run
    from nearfix_cli.feeding.source import Options
    from nearfix_cli.replaying import Replay
    from nearfix_cli.terminal import remark

    radio = load_front_end(front_end, load_site(site_file))
    connection = Replay(radio.site, token, retry_for, trust_in(tls_ca), REPLAYED_USER, 0)
    remark("Note", radio.notes)
    remark("Warning", [f"{difference} {SAME_FILES}" for difference in connection.disagreements()])
    run(radio, sources, connection, Options(once, skip_old, first_epoch, buffer))
