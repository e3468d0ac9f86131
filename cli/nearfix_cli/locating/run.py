"""One run of `nearfix locate`, from an open recording to its outputs."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from nearfix.errors import InputError, import_extra
from nearfix.recordings import Recording
from nearfix.recordings.writing import writing_channels
from nearfix.site.model import Site
from nearfix.support.output import check_outputs, replacing
from nearfix.support.text import listing, quoted
from nearfix.types import Algorithm, ComplexArray
from nearfix_cli.locating.compiling import compiling_fusion_aside
from nearfix_cli.locating.following import Follower, Tracking, epoch_times
from nearfix_cli.locating.formats import FORMATTERS, Format
from nearfix_cli.locating.rows import Contents, UserTrack
from nearfix_cli.locating.solving import Block, Job, Solved, Solver, channels_shape, solving
from nearfix_cli.locating.tally import Tally, score
from nearfix_cli.terminal import progress, remark, say

_SCREENFUL = 40
"""Rows of the table on a terminal. A pipe or a file gets them all."""


@dataclass(frozen=True)
class Outputs:
    format: Format
    fixes: Path | None
    """None is standard output."""
    channels: Path | None
    plot: Path | None
    mended_site: Path | None = None

    def check(self, inputs: list[Path]) -> None:
        check_outputs([self.fixes, self.channels, self.plot, self.mended_site], inputs)
        if self.plot:
            import_extra("matplotlib", "plot", "--plot")
            from nearfix_cli.locating.plot import check_name

            check_name(self.plot)


@dataclass(frozen=True)
class Method:
    algorithm: Algorithm
    paths: int | None
    tracking: Tracking | None
    workers: int | None
    epoch_period: float | None = None
    """That of --epoch-period."""
    estimator: str | None = None
    """The import path of a guest estimator."""


class _Printer:
    """Writes the header with the first lines. On a terminal it holds a table back until the bar has gone."""

    def __init__(self, stream: IO[bytes], header: str, *, holding: bool) -> None:
        self._stream, self._header, self._holding = stream, header, holding
        self._held, self._count = list[str](), 0

    def write(self, lines: list[str]) -> None:
        self._count += len(lines)
        if self._holding:
            self._held += lines[: _SCREENFUL - len(self._held)]
        else:
            self._stream.write((self._header + "".join(lines)).encode())
            self._stream.flush()
            self._header = ""

    def finish(self, footer: str) -> None:
        if not self._holding:
            self.write([footer])
            return
        if self._count > _SCREENFUL:
            self._held.append(f"... and {self._count - _SCREENFUL} more, which a pipe or --out FILE gives in full.")
        say((self._header + "".join(self._held)).rstrip())


def run(site: Site, recording: Recording, outputs: Outputs, method: Method) -> Tally:
    timed = {"filter": "--track", "smooth": "--smooth", None: "TUM" if outputs.format == "tum" else None}
    times = epoch_times(site, recording, timed[method.tracking], method.epoch_period)
    truth, users = recording.positions, [] if recording.users is None else np.unique(recording.users).tolist()
    if outputs.format == "tum" and len(users) > 1:
        raise InputError(
            f"A TUM trajectory is one user's, but the recording has {listing(map(quoted, users))}. "
            "Choose one with --only-user NAME."
        )
    width = max(len(str(epoch)) for epoch in (recording.epochs.min(), recording.epochs.max()))
    contents = Contents(
        site, width, truth is not None, times is not None, method.tracking is not None, max(map(len, users), default=0)
    )
    formatter, tally = FORMATTERS[outputs.format](contents), Tally.empty(site, len(recording))
    tracks: list[UserTrack] = []
    line_formatter = None if method.tracking else formatter
    job = Job(site, method.algorithm, method.paths, line_formatter, bool(outputs.channels), method.estimator)
    on_screen = outputs.fixes is None and sys.stdout.isatty()
    holding = on_screen and outputs.format == "table"
    with ExitStack() as stack:
        # Every output is opened first, so that a bad name is reported before the work and not after it.
        stream = stack.enter_context(replacing(outputs.fixes)) if outputs.fixes else sys.stdout.buffer
        printer = _Printer(stream, formatter.header(), holding=holding)
        picture = stack.enter_context(replacing(outputs.plot)) if outputs.plot else None
        append_channels = None
        if outputs.channels:
            file, shape = stack.enter_context(replacing(outputs.channels)), channels_shape(site, len(recording))
            looks = max(station.looks for station in site.stations)
            append_channels = stack.enter_context(
                writing_channels(file, shape, recording.epochs, recording.users, looks)
            )
        with progress("Loading the estimator (the first run compiles it)", None), compiling_fusion_aside(site):
            solver = Solver(job)
            carriers = None if recording.carriers is None else recording.carriers[:1]
            solver(Block(recording.epochs[:1], None, None, None, carriers), recording.read(0, 1))
            follower = stack.enter_context(Follower(site, method.tracking)) if method.tracking else None
        gc.freeze()  # what is loaded now stays, so neither the collector nor the exit need walk it
        with (
            solving(solver, recording, times, method.workers) as solved,
            progress("Locating", len(recording), shown=holding or not on_screen or bool(follower)) as advance,
        ):
            blocks = _noting(solved, tally, append_channels, advance)
            if follower and times is not None:
                tracks = follower.tracks((block.rows for block in blocks), times, recording.users)
            else:
                for block in blocks:
                    printer.write(block.lines)
        if follower:
            tally.track = np.zeros_like(tally.fixes)
            for user, own, track in tracks:
                remark("Note", [f"User {quoted(user)}: {note}" if len(tracks) > 1 else note for note in track.notes])
                own_truth = None if truth is None else truth[own]
                tally.track[own] = score(track.statuses, track.positions, track.covariances, own_truth)
            for rows in follower.rows(tracks, tally.track):
                printer.write([formatter.line(row) for row in rows])
        printer.finish(formatter.footer(tracks))
        if picture and outputs.plot:
            from nearfix_cli.locating.plot import draw

            draw(picture, outputs.plot.suffix, recording, tally, tracks)
    summary = "\n".join(tally.summary())
    if outputs.format == "table":
        say("\n" + summary)
    else:
        print(summary, file=sys.stderr)
    return tally


def _noting(
    blocks: Iterable[Solved],
    tally: Tally,
    append_channels: Callable[[ComplexArray, ComplexArray], None] | None,
    advance: Callable[[int], None],
) -> Iterator[Solved]:
    """Pass the blocks on, after taking their scores and channels."""
    done = 0
    for block in blocks:
        if append_channels and block.channels is not None:
            append_channels(*block.channels)
        tally.enter(done, block.scores, block.usage)
        done += len(block.scores)
        advance(len(block.scores))
        yield block
