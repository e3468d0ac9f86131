"""The track of a recording. Its fixes wait on disk until the last is known, so they take no memory."""

import itertools
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Literal, Self

import numpy as np

from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.recordings import Recording
from nearfix.site.model import Site
from nearfix.timing import as_seconds
from nearfix.tracking.results import Track
from nearfix.types import FloatArray
from nearfix_cli.locating.rows import Row
from nearfix_cli.locating.tally import Scores, known_errors

Tracking = Literal["filter", "smooth"]


def epoch_times(site: Site, recording: Recording, needed_by: str | None) -> FloatArray | None:
    """Seconds: the recording's own, or else each epoch's number times the site's period. `needed_by` is an option."""
    times = recording.times
    if times is None and site.epoch_period is not None:
        times = recording.epochs.astype(np.float64) * site.epoch_period
    if needed_by is None:
        return times
    if times is None:
        raise InputError(
            f"{needed_by} needs the time of each epoch, but {recording.files[0].name} has no times. Store them as "
            '"times", in seconds, or state the epoch period: --epoch-period 0.1, or epoch_period_s in the site file.'
        )
    try:
        return as_seconds(times)
    except InputError as error:
        raise InputError(f"{recording.files[0]}: {error}") from None


class Follower:
    def __init__(self, site: Site, tracking: Tracking) -> None:
        from nearfix.tracking.tracker import Tracker

        tracker = Tracker(site)
        self._run = tracker.smooth if tracking == "smooth" else tracker.filter
        self._run([None], [0.0])  # loads the kernels
        self._blocks = 0

    def __enter__(self) -> Self:
        self._waiting = tempfile.TemporaryFile(prefix="nearfix-")
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.close()

    def track(self, blocks: Iterable[list[Row]], times: FloatArray | None) -> Track:
        return self._run(itertools.chain.from_iterable(map(self._keep, blocks)), times)

    def rows(self, track: Track, scores: Scores) -> Iterator[list[Row]]:
        """The blocks that `track` was given, with their states."""
        self._waiting.seek(0)
        done = 0
        for _ in range(self._blocks):
            rows: list[Row] = pickle.load(self._waiting)
            errors = known_errors(scores[done : done + len(rows)])
            yield [row._replace(state=track[done + i], state_error=errors[i]) for i, row in enumerate(rows)]
            done += len(rows)

    def _keep(self, rows: list[Row]) -> list[Fix]:
        pickle.dump(rows, self._waiting, pickle.HIGHEST_PROTOCOL)
        self._blocks += 1
        return [row.fix for row in rows]
