"""One run of `nearfix calibrate`, from an open recording to the new site file and the report."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nearfix.calibration.procedure import calibrate
from nearfix.calibration.walk import choose_epochs
from nearfix.errors import InputError, import_extra
from nearfix.recordings import Recording
from nearfix.recordings.look_carriers import without_far_looks
from nearfix.site.editing import edit_site
from nearfix.site.model import Site
from nearfix.support.output import check_outputs, replacing
from nearfix.support.text import listing, printable
from nearfix_cli.calibrating import report
from nearfix_cli.terminal import progress, remark, say


@dataclass(frozen=True)
class Options:
    out: Path
    plot: Path | None
    stations: Sequence[str] | None
    keep_poses: bool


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
    if recording.positions is None:
        raise InputError(
            f"{recording.files[0]} holds no true positions, and a calibration needs one for each epoch. "
            "Name the variable or the file that holds them with --positions."
        )
    site = recording.site_at(0)  # the recording keeps the epochs of one carrier
    rows = choose_epochs(site, recording.positions)
    carriers, positions = recording.look_carriers, recording.positions[rows]
    samples = np.array([without_far_looks(site, recording.read(row, row + 1)[0], carriers, row) for row in rows])
    with progress("Calibrating", 100) as advance:
        shown = 0

        def show(share: float) -> None:
            nonlocal shown
            advance(round(100 * share) - shown)
            shown = round(100 * share)

        result = calibrate(
            site, samples, positions, stations=options.stations, keep_poses=options.keep_poses, progress=show
        )
    if result.declined:
        raise InputError(f"Cannot calibrate from this walk.\n  {result.declined}")
    with replacing(options.plot) if options.plot else nullcontext() as picture:
        if picture and options.plot:
            draw(picture, options.plot.suffix, result, positions)
        beside = edit_site(site_file, result.site, out)
    say("\n".join(report.lines(site, result, positions)))
    written = listing([printable(str(path)) for path in (out, *beside)], "and")
    say(f"\nWrote {written}, calibrated on all {len(rows)} epochs.")
    remark("Note", report.notes(site, result, recording.epochs[rows], positions, len(recording)))
