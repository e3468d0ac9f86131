"""Arguments and options shared by the commands that read a recording. Each is a keyword of `open_recording`.

--front-end is the exception. With it the snapshots may have another band than the site file: see `snapshot_site`.
"""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nearfix.errors import InputError

if TYPE_CHECKING:
    from nearfix.recordings import Recording
    from nearfix.site.model import Site

_BAND = ("subcarriers", "subcarrier_order", "ignored_subcarriers", "inverted_subcarriers")
REPLAYED_USER = "replay"

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file (TOML).", show_default=False)]
RecordingFile = Annotated[
    Path,
    typer.Argument(
        metavar="RECORDING",
        help="A .npz, .npy, MATLAB, HDF5, CSV, SigMF or raw IQ file, or a folder with a file for each point.",
        show_default=False,
    ),
]
Variable = Annotated[
    list[str] | None,
    typer.Option(
        "--variable", metavar="NAME", help="The variable that holds the samples. Repeat it if each station has its own."
    ),
]
Imaginary = Annotated[
    str | None,
    typer.Option("--imaginary", metavar="NAME", help="The imaginary part, when --variable is the real part."),
]
Axes = Annotated[
    str | None, typer.Option("--axes", metavar="ORDER", help="The order of the axes, such as antennas,stations,epochs.")
]
IndexBase = Annotated[
    int | None,
    typer.Option("--index-base", metavar="0|1", help="The number of the first station and antenna in a CSV file."),
]
Decimal = Annotated[str | None, typer.Option("--decimal", metavar="point|comma", help="A CSV file's decimal mark.")]
Datatype = Annotated[
    str | None, typer.Option("--datatype", metavar="TYPE", help="The type of raw IQ samples, such as cf32 or ci16_be.")
]
Positions = Annotated[
    str | None,
    typer.Option("--positions", metavar="NAME|FILE", help="The variable or the file that holds the true positions."),
]
Align = Annotated[
    str | None,
    typer.Option("--align", metavar="numbers|times|order", help="What pairs the snapshots of different stations."),
]
Rename = Annotated[
    list[str] | None,
    typer.Option("--rename", metavar="OLD=NEW", help="Read a variable or column under another name, as in t=time_ms."),
]
Ignore = Annotated[
    list[str] | None,
    typer.Option("--ignore", metavar="NAME", help="Leave out a variable, column, SigMF field or file, or line:N."),
]
OnlyUser = Annotated[str | None, typer.Option("--only-user", metavar="NAME", help="Read one of the file's users.")]
TruthOffset = Annotated[
    float, typer.Option("--truth-offset", metavar="SECONDS", help="Added to the times in the file of true positions.")
]
FrontEndFile = Annotated[
    Path | None,
    typer.Option("--front-end", metavar="FILE", help="Read a radio's own output, which this front-end file describes."),
]
FedBy = Annotated[
    Path | None,
    typer.Option(
        "--front-end", metavar="FILE", help="The front-end file of `nearfix feed`. 5G needs it, for the band."
    ),
]


def open_with_notes(path: Path, site: "Site", context: typer.Context, *, follow_hops: bool = False) -> "Recording":
    """Open the recording with those of the options above that the command has, and show what was assumed."""
    from nearfix.recordings import open_recording
    from nearfix_cli.terminal import progress, remark

    keywords = inspect.signature(open_recording).parameters
    options = {name: value for name, value in context.params.items() if name in keywords}
    options["rename"] = dict(map(_old_and_new, options.get("rename") or ()))
    options["ignore"] = options.get("ignore") or ()
    with progress("Reading", None):
        if front_end := context.params.get("front_end"):
            recording = _open_with_front_end(path, site, Path(front_end), options | {"follow_hops": follow_hops})
        else:
            recording = open_recording(path, site, **options, follow_hops=follow_hops)
    remark("Note", recording.notes)
    return recording


def _open_with_front_end(path: Path, site: "Site", file: Path, options: dict[str, Any]) -> "Recording":
    from nearfix.front_ends import holds_snapshots, load_front_end, open_capture
    from nearfix.recordings import open_recording

    front_end = load_front_end(file, site)
    if holds_snapshots(path, front_end):
        recording = open_recording(path, front_end.site, **options)
    else:
        recording = open_capture(path, front_end, **options)
    recording.files += (file,)
    return recording


def snapshot_site(site: "Site", front_end: Path | None) -> "Site":
    """The site that the snapshots fit. A 5G front end reduces the site file's whole grid to a sparser band."""
    if front_end is None:
        return site
    from nearfix.front_ends import load_front_end

    return load_front_end(front_end, site).site


def as_in_file(learnt: "Site", site_file: Path, recording: "Recording") -> "Site":
    """A site that was learnt from this recording, with the site file's own band where a front end had reduced it."""
    from nearfix.site.file import load_site

    stated, used, stations = load_site(site_file), recording.site_at(0), []
    for station in learnt.stations:
        own = stated.station(station.id)
        is_reduced = used.station(station.id).subcarriers != own.subcarriers
        stations.append(replace(station, **{name: getattr(own, name) for name in _BAND}) if is_reduced else station)
    return replace(learnt, stations=tuple(stations))


def _old_and_new(text: str) -> tuple[str, str]:
    old, _, new = text.rpartition("=")
    if not old or not new:
        raise InputError(f"--rename is {text!r}, but it must be a name in the file and its new name, as in t=time_ms.")
    return old, new
