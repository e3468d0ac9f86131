"""One run of `nearfix compare`, from an open recording to its table and plot."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

from nearfix.errors import InputError
from nearfix.estimation.protocol import EstimatorFactory
from nearfix.recordings import Recording, open_recording
from nearfix.recordings.writing import TRUE_CHANNELS_KEY
from nearfix.site.model import Site
from nearfix.support.output import check_outputs, replacing
from nearfix.support.text import counted, printable
from nearfix_cli.comparing import scoring
from nearfix_cli.comparing.table import table
from nearfix_cli.terminal import progress, remark, say


def run(
    site: Site, recording: Recording, guests: dict[str, EstimatorFactory], true_channels: str | None, plot: Path | None
) -> None:
    title = f"{printable(recording.files[0].name)}: {counted(len(recording), 'epoch')}"
    with ExitStack() as stack:
        channels = _open_true_channels(site, recording, true_channels)
        if channels is not None:
            stack.enter_context(channels)
            check_outputs([plot], channels.files)
            if len(channels) != len(recording):
                raise InputError(
                    f"The true channels have {counted(len(channels), 'epoch')}, but the recording has "
                    f"{len(recording)}. Give one for each epoch, in the same order."
                )
        picture = stack.enter_context(replacing(plot)) if plot else None
        methods = scoring.methods(site, guests)
        with progress("Comparing", len(methods) * len(recording)) as advance:
            results = [scoring.run(name, locator, recording, channels, advance) for name, locator in methods.items()]
        say(f"{title}\n\n{table(site, results)}")
        if picture and plot:
            from nearfix_cli.comparing.plot import draw

            draw(picture, plot.suffix, title, results)
    if recording.positions is None:
        remark("Note", ["The recording has no true positions, so no error is scored. Name them with --positions."])
    if channels is None:
        how = "Name them with --true-channels, or write them with nearfix simulate --true-channels."
        remark("Note", [f"The true channels are unknown, so no channel is scored. {how}"])


def _open_true_channels(site: Site, recording: Recording, named: str | None) -> Recording | None:
    """The file or the recording's variable that is named, or else what `nearfix simulate --true-channels` wrote."""
    path = recording.files[0]
    if named is not None and Path(named).is_file():
        return open_recording(named, scoring.at_antennas(site))
    if named is None and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            named = TRUE_CHANNELS_KEY if f"{TRUE_CHANNELS_KEY}.npy" in archive.namelist() else None
    return None if named is None else open_recording(path, scoring.at_antennas(site), variable=named)
