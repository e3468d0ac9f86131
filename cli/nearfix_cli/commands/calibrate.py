"""`nearfix calibrate`: antenna gains and delays, station poses and echo maps from a recording of users."""

from pathlib import Path
from typing import Annotated

import typer

from nearfix_cli import recording_options as reading


def calibrate(
    context: typer.Context,
    site_file: reading.SiteFile,
    recording_file: reading.RecordingFile,
    out: Annotated[Path, typer.Option(metavar="SITE2", help="The calibrated site file to write.", show_default=False)],
    positions: reading.Positions = None,
    front_end: reading.FrontEndFile = None,
    station: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Calibrate only this station. Repeat it for several.")
    ] = None,
    keep_poses: Annotated[
        bool,
        typer.Option("--keep-poses", help="Take the site's geometry as exact. Three known points can then be enough."),
    ] = False,
    turned_deg: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="ROTATION TILT ROLL", help="How the --station was turned, as its alarm says."),
    ] = None,
    moved_m: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="X Y Z", help="How the --station was moved, as its alarm says."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the floor plan and the held-out results: .png, .svg, .pdf."),
    ] = None,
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
    """Learn the antennas' gains and delays, the stations' poses and direction errors, and the room.

    Ordinary traffic from all over the area is enough for most sites. Any true positions in the recording help.
    """
    from nearfix.site.file import load_site
    from nearfix_cli.calibrating.knock import StatedChange
    from nearfix_cli.calibrating.run import Options, run
    from nearfix_cli.terminal import unwinding_on_termination

    knock = StatedChange.of(station or [], keep_poses, turned_deg, moved_m)
    site = load_site(site_file)
    recording = reading.open_with_notes(recording_file, site, context)
    with recording, unwinding_on_termination():
        run(site_file, site, recording, Options(out, plot, station or None, keep_poses, knock))
