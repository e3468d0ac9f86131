"""Hints after a run on a recording, and the site file with their settings."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearfix_cli.recording_options import as_in_file
from nearfix_cli.terminal import progress, remark

if TYPE_CHECKING:
    from nearfix.recordings import Recording
    from nearfix.site.model import Site

MendedSite = Annotated[
    Path | None,
    typer.Option("--mended-site", metavar="OUT.toml", help="Write a copy of the site file with the hints' settings."),
]


def offer_hints(
    site: "Site", site_file: Path, recording: "Recording", mended_site: Path | None, *, suspicious: bool
) -> None:
    """Say what is wrong with the fit, if anything. A fit that is not `suspicious` gets only the cheap screens."""
    import numpy as np

    from nearfix.diagnosis import diagnose_epochs
    from nearfix.recordings.look_carriers import without_far_looks

    rows = np.arange(len(recording))
    if recording.carriers is not None:  # a diagnosis has one site, so it takes the epochs on the commonest carrier
        kinds = np.unique(recording.carriers, axis=0, return_inverse=True)[1].ravel()
        rows = np.flatnonzero(kinds == np.bincount(kinds).argmax())
        site = replace(recording.site_at(rows[0]), epoch_period=site.epoch_period)
    suspicious |= mended_site is not None
    with progress("Looking for the cause of the poor fit", None, shown=suspicious):
        diagnosis = diagnose_epochs(
            site,
            lambda row: without_far_looks(
                site, recording.read(rows[row], rows[row] + 1)[0], recording.look_carriers, rows[row]
            ),
            len(rows),
            None if recording.positions is None else recording.positions[rows],
            suspicious=suspicious,
        )
    remark("Hint", diagnosis.findings)
    remark("Note", [diagnosis.observation] if diagnosis.observation else [])
    if mended_site is None:
        if diagnosis.mended is not None:
            remark("Note", ["To write a copy of the site file with these settings, add --mended-site OUT.toml."])
    elif diagnosis.mended is None:
        remark("Note", [f"{mended_site} is not written, since no change to the site is known to mend the fit."])
    else:
        from nearfix.site.editing import edit_site

        edit_site(site_file, as_in_file(diagnosis.mended, site_file, recording), mended_site)
        remark("Note", [f"Wrote {mended_site}. The fixes above are those of {site_file}: run again with the new file."])
