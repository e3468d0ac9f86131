"""`nearfix locate`: the whole loop on a recording, without services."""

import math
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli import hinting
from nearfix_cli import recording_options as reading

if TYPE_CHECKING:
    from nearfix_cli.locating.formats import Format

_SUFFIXES: "dict[str, Format]" = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    ".csv": "csv",
    ".geojson": "geojson",
    ".tum": "tum",
}


class AlgorithmName(StrEnum):
    default = "default"
    published = "published"


def locate(
    context: typer.Context,
    site_file: reading.SiteFile,
    recording_file: reading.RecordingFile,
    front_end: reading.FrontEndFile = None,
    json: Annotated[bool, typer.Option("--json", help="Give the fixes as JSON Lines, one for every epoch.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Give the fixes as CSV.")] = False,
    geojson: Annotated[bool, typer.Option("--geojson", help="Give GeoJSON. The site needs an origin.")] = False,
    location_data: Annotated[
        bool, typer.Option("--3gpp", help="Give the LocationData of 3GPP TS 29.572, as JSON Lines. Needs an origin.")
    ] = False,
    tum: Annotated[bool, typer.Option("--tum", help="Give a TUM trajectory, as evo reads.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write to a .jsonl, .csv, .geojson or .tum file.")
    ] = None,
    track: Annotated[bool, typer.Option("--track", help="Add a track with a velocity, from the fixes so far.")] = False,
    smooth: Annotated[bool, typer.Option("--smooth", help="Add a track that draws on later fixes too.")] = False,
    epoch_period: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="From one epoch to the next, if the recording has no usable times."),
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="OUT.npz", help="Write the channels before and after the prior.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the site, the track and the error distribution.")
    ] = None,
    mended_site: hinting.MendedSite = None,
    positions: reading.Positions = None,
    algorithm: Annotated[
        AlgorithmName, typer.Option(help="nearfix's own algorithms, or the paper's as published.")
    ] = AlgorithmName.default,
    estimator: Annotated[
        str | None, typer.Option(metavar="MODULE:NAME", help="Your own estimator, by import path.")
    ] = None,
    paths: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Paths at each station. Found from the data by default.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes for a long recording. One a core by default.")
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
    """Locate the user in every epoch of a recording."""
    chosen = _format({"json": json, "csv": csv, "geojson": geojson, "3gpp": location_data, "tum": tum}, out)
    if epoch_period is not None and not 0 < epoch_period < math.inf:
        raise InputError(f"--epoch-period is {epoch_period:g}, but it must be a positive number of seconds.")

    from nearfix.site.file import load_site
    from nearfix_cli.locating.run import Method, Outputs, run
    from nearfix_cli.terminal import unwinding_on_termination

    site, outputs = load_site(site_file), Outputs(chosen, out, channels, plot, mended_site)
    method = Method(
        algorithm.value, paths, "smooth" if smooth else "filter" if track else None, workers, epoch_period, estimator
    )
    outputs.check([site_file, recording_file])
    timed_site = replace(site, epoch_period=epoch_period or site.epoch_period)  # for true positions with times
    with (
        reading.open_with_notes(recording_file, timed_site, context, follow_hops=True) as recording,
        unwinding_on_termination(),
    ):
        outputs.check(list(recording.files))
        site = reading.snapshot_site(site, front_end)
        tally = run(site, recording, outputs, method)
        hinting.offer_hints(site, site_file, recording, mended_site, suspicious=tally.fits_badly())


def _format(flags: "dict[Format, bool]", out: Path | None) -> "Format":
    given = [name for name, asked in flags.items() if asked]
    if len(given) > 1:
        raise InputError(f"Give --{given[0]} or --{given[1]}, not both.")
    if given or out is None:
        return given[0] if given else "table"
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"--out is {out}, which does not say its format. End it in .jsonl or .csv, .geojson or .tum, or add --json."
        )
    return _SUFFIXES[out.suffix.lower()]
