"""What a command shows: results on standard output; progress and remarks on standard error."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from nearfix.support.text import printable

_PATIENCE = 0.5
"""Seconds of work before a bar is worth showing."""


def say(text: str) -> None:
    """Print a result, whatever the locale can spell."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def remark(label: str, messages: Iterable[object]) -> None:
    for message in messages:
        print(f"{label}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


@contextmanager
def progress(label: str, total: int | None, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Give a function that advances a bar, which appears on a terminal once the work has proved long."""
    if not (shown and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    counts = [bars.MofNCompleteColumn(), bars.TimeRemainingColumn()] if total else [bars.TimeElapsedColumn()]
    bar = bars.Progress(
        label, bars.BarColumn(), *counts, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task, timer = bar.add_task(label, total=total), threading.Timer(_PATIENCE, bar.start)
    timer.start()
    try:
        yield lambda steps: bar.advance(task, steps)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Let SIGTERM end the command as Ctrl-C does, so that workers stop and unfinished files are removed."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
