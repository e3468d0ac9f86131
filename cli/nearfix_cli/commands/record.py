"""`nearfix record`: take a recording from running stations."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.connection_options import RetryFor, TlsCa, Token
from nearfix_cli.recording_options import FedBy, SiteFile, snapshot_site

_AGO = re.compile(r"-?(\d+\.?\d*) ?(s|min|h)")
_SECONDS = {"s": 1, "min": 60, "h": 3600}


def record(
    site_file: SiteFile,
    user: Annotated[
        list[str], typer.Option(metavar="NAME", help="Whose snapshots to take. Repeat it for several users.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The recording to write.")],
    first_epoch: Annotated[int | None, typer.Option(metavar="N", help="From this epoch on.")] = None,
    last_epoch: Annotated[int | None, typer.Option(metavar="N", help="Up to this epoch, which is included.")] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="From this time on: seconds on the snapshots' clock, a date such as 2026-03-02T09:15:00 (UTC unless "
            "it says otherwise), or a time before now such as 90s, 5min or 2h.",
        ),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time, which is left out.")] = None,
    max_epochs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Take at most so many of each user's, evenly spread.")
    ] = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Do not ask this station. It is missing from every epoch.")
    ] = None,
    front_end: FedBy = None,
    token: Token = None,
    retry_for: RetryFor = 10.0,
    tls_ca: TlsCa = None,
) -> None:
    """Write the snapshots that the running stations hold as a recording, exactly as they were sent."""
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out is {out}, but record writes NumPy archives. Give it a name that ends in .npz.")
    times = _seconds("--since", since), _seconds("--until", until)

    from nearfix.client import trust_in
    from nearfix.site.file import load_site
    from nearfix.support.output import check_outputs
    from nearfix_cli.connecting import Connection
    from nearfix_cli.recorder import Recorder, Selection
    from nearfix_cli.terminal import progress, remark, say, unwinding_on_termination

    selection = Selection(first_epoch, last_epoch, *times)
    check_outputs([out], [site_file])
    connection = Connection(snapshot_site(load_site(site_file), front_end), token, retry_for, trust_in(tls_ca))
    with unwinding_on_termination(), Recorder(connection, without or ()) as recorder:
        epochs = recorder.find(list(dict.fromkeys(user)), selection, max_epochs)
        with progress("Recording", sum(len(epoch.stored) for epoch in epochs)) as advance:
            report = recorder.write(epochs, out, advance)
    remark("Note", recorder.notes)
    say(report)


def _seconds(option: str, text: str | None) -> float | None:
    if text is None:
        return None
    if ago := _AGO.fullmatch(text):
        return time.time() - float(ago[1]) * _SECONDS[ago[2]]
    with suppress(ValueError):
        return float(text)
    try:
        date = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{option} is {text!r:.60}, but it must be a number of seconds, a date such as 2026-03-02T09:15:00, or a "
            "time before now such as 5min."
        ) from None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
