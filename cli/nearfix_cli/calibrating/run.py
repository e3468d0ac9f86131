"""One run of `nearfix calibrate`, from an open recording to the new site file and the report."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nearfix.calibration.procedure import calibrate_walk
from nearfix.calibration.walk import as_walk, choose_epochs
from nearfix.errors import InputError, import_extra
from nearfix.recordings import Recording
from nearfix.recordings.look_carriers import without_far_looks
from nearfix.site.editing import edit_site
from nearfix.site.model import Site
from nearfix.support.output import check_outputs, replacing
from nearfix.support.text import listing, printable
from nearfix.types import IntArray
from nearfix_cli.calibrating import report
from nearfix_cli.calibrating.knock import StatedChange
from nearfix_cli.recording_options import as_in_file
from nearfix_cli.terminal import progress, remark, say


@dataclass(frozen=True)
class Options:
    out: Path
    plot: Path | None
    stations: Sequence[str] | None
    keep_poses: bool
    knock: StatedChange | None = None


def run(site_file: Path, site: Site, recording: Recording, options: Options) -> None:
    inputs, out = [site_file, *recording.files], options.out
    check_outputs([out, options.plot], inputs)
    for path in filter(None, (out, options.plot)):  # before the long work, not after it
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder. Name a file" if path.is_dir() else f"the folder {path.parent} does not exist"
            raise InputError(f"Cannot write {path}: {cause}.")
    if options.plot:
        import_extra("matplotlib", "plot", "--plot")
        from nearfix_cli.calibrating.plot import draw
        from nearfix_cli.locating.plot import check_name

        check_name(options.plot)
    site = recording.site_at(0)  # the recording keeps the epochs of one carrier
    known = np.full((len(recording), 2), np.nan) if recording.positions is None else recording.positions
    in_time = _in_time_order(recording)
    rows = in_time[choose_epochs(site, known[in_time])]
    carriers, numbers = recording.look_carriers, recording.epochs[rows]
    samples = np.array([without_far_looks(site, recording.read(row, row + 1)[0], carriers, row) for row in rows])
    walk = as_walk(options.knock.applied(site) if options.knock else site, samples, known[rows], numbers)
    del samples
    with progress("Calibrating", 100) as advance:
        shown = 0

        def show(share: float) -> None:
            nonlocal shown
            advance(round(100 * share) - shown)
            shown = round(100 * share)

        if options.knock:
            result = options.knock.calibrate(walk, show)
        else:
            result = calibrate_walk(walk, options.stations, options.keep_poses, show)
    if result.declined and options.knock:
        say(_wrote(out, edit_site(site_file, as_in_file(walk.site, site_file, recording), out)))
        note = "It has the change as you gave it, since the walk could not improve on that."
        remark("Note", [f"{note} So there is nothing to plot." if options.plot else note])
        return
    if result.declined:
        reasons = filter(None, [result.declined, result.walls, *result.notes])
        raise InputError("\n  ".join(["No file was written, as none would help.", *reasons]))
    with replacing(options.plot) if options.plot else nullcontext() as picture:
        if picture and options.plot:
            draw(picture, options.plot.suffix, result, known[rows])
        beside = edit_site(site_file, as_in_file(result.site, site_file, recording), out)
    say("\n".join(report.lines(site, result, "as stated" if options.knock else "before")))
    say(f"\n{_wrote(out, beside)}")
    remark("Note", report.notes(site, result, numbers, known[rows], len(recording)))


def _wrote(out: Path, beside: Sequence[Path]) -> str:
    return f"Wrote {listing([printable(str(path)) for path in (out, *beside)], 'and')}."


def _in_time_order(recording: Recording) -> IntArray:
    """The rows, with those of several users merged, so that a radio's restart divides them in two."""
    if recording.users is None:
        return np.arange(len(recording))
    return np.argsort(recording.epochs if recording.times is None else recording.times, kind="stable")
