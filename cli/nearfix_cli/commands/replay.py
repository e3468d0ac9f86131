"""`nearfix replay`: send a recording to running stations."""

from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli import recording_options as reading
from nearfix_cli.connection_options import RetryFor, TlsCa, Token


def replay(
    context: typer.Context,
    site_file: reading.SiteFile,
    recording_file: reading.RecordingFile,
    front_end: reading.FrontEndFile = None,
    user: Annotated[
        str,
        typer.Option(metavar="NAME", help="The user that the snapshots belong to. With several in the file, a prefix."),
    ] = reading.REPLAYED_USER,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Epochs a second. By default, as fast as the stations take them.")
    ] = None,
    epoch_offset: Annotated[int, typer.Option(metavar="N", help="Added to every epoch's number.")] = 0,
    token: Token = None,
    retry_for: RetryFor = 10.0,
    tls_ca: TlsCa = None,
    variable: reading.Variable = None,
    imaginary: reading.Imaginary = None,
    axes: reading.Axes = None,
    index_base: reading.IndexBase = None,
    decimal: reading.Decimal = None,
    datatype: reading.Datatype = None,
    align: reading.Align = None,
    rename: reading.Rename = None,
    ignore: reading.Ignore = None,
    only_user: reading.OnlyUser = None,
) -> None:
    """Send a recording to the running stations of a site, as their radios would."""
    if rate is not None and not rate >= 0.001:
        raise InputError(f"--rate is {rate:g}, but it must be at least 0.001 epochs a second.")

    from nearfix.client import trust_in
    from nearfix.site.file import load_site
    from nearfix_cli.replaying import Replay
    from nearfix_cli.terminal import progress, remark, say

    site = load_site(site_file)
    sender = Replay(reading.snapshot_site(site, front_end), token, retry_for, trust_in(tls_ca), user, epoch_offset)
    recording = reading.open_with_notes(recording_file, site, context)
    remark("Warning", sender.disagreements())
    if recording.carriers is not None:
        remark("Warning", ["The stations work on the carrier in their site file, which is not the recording's."])
    with recording, progress("Sending", len(recording)) as advance:
        report = sender.send(recording, rate, advance)
    say(report)
