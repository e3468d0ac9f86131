"""`nearfix compare`: nearfix, a plain beamformer and your own estimator on the same recording."""

from pathlib import Path
from typing import Annotated

import typer

from nearfix_cli import recording_options as reading


def compare(
    context: typer.Context,
    site_file: reading.SiteFile,
    recording_file: reading.RecordingFile,
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE:NAME", help="Your own estimator, by import path. Can be repeated."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="OUT.png", help="Draw the distribution of each score.")] = None,
    positions: reading.Positions = None,
    true_channels: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="The variable or the file that holds the noise-free channels."),
    ] = None,
    front_end: reading.FrontEndFile = None,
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
    truth_offset: reading.TruthOffset = 0.0,
) -> None:
    """Score nearfix, a plain beamformer with triangulation, and your own estimator on the same recording."""
    from nearfix.site.file import load_site
    from nearfix.support.importing import import_factory
    from nearfix.support.output import check_outputs
    from nearfix_cli.comparing.run import run
    from nearfix_cli.terminal import unwinding_on_termination

    if plot:
        from nearfix_cli.locating.plot import check_name

        check_name(plot)
    site, guests = load_site(site_file), {path: import_factory(path) for path in estimator or ()}
    with (
        reading.open_with_notes(recording_file, site, context) as recording,
        unwinding_on_termination(),
    ):
        check_outputs([plot], [site_file, *recording.files])
        run(recording.site_at(0), recording, guests, true_channels, plot)
