"""Each user's track in a recording. Its fixes wait on disk until the last is known, so they take no memory."""

import itertools
import pickle
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import Literal, Self

import numpy as np

from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.recordings import Recording
from nearfix.recordings.recording import UNNAMED_USER
from nearfix.site.model import Site
from nearfix.timing import LATEST_TIME, as_seconds
from nearfix.types import FloatArray, IntArray, TextArray
from nearfix_cli.locating.rows import Row, UserTrack
from nearfix_cli.locating.tally import Scores, known_errors
from nearfix_cli.terminal import remark

Tracking = Literal["filter", "smooth"]

_UNIT_ERROR = 30.0
"""Times whose step is off by more than this factor are in another unit. The least such error, minutes, is 60."""


def epoch_times(
    site: Site, recording: Recording, needed_by: str | None, stated_period: float | None = None
) -> FloatArray | None:
    """Seconds: the recording's own, or else each epoch's number times the period.

    `needed_by` is the option that cannot do without times. `stated_period` is that of `--epoch-period`.
    """
    times = recording.times
    period = stated_period or site.epoch_period
    if times is not None and stated_period and _period_prevails(times, recording.epochs, stated_period):
        times = None
    if times is None and period is not None:
        times = recording.epochs.astype(np.float64) * period
        if needed_by and np.abs(times).min() > LATEST_TIME:
            raise InputError(
                f"{recording.files[0]}: epoch {recording.epochs[0]} times the epoch period of {period:g} s is beyond "
                f"±{LATEST_TIME:g} s. The period is the time in which the epoch number rises by one, so for epochs "
                "that count milliseconds give --epoch-period 0.001."
            )
    if needed_by is None:
        return times
    if times is None:
        raise InputError(
            f"{needed_by} needs the time of each epoch, but {recording.files[0].name} has no times. Name them with "
            "--rename NAME=times, or state the epoch period: --epoch-period 0.1, or epoch_period_s in the site file."
        )
    try:
        return as_seconds(times)
    except InputError as error:
        raise InputError(f"{recording.files[0]}: {error} Or let --epoch-period take the place of the times.") from None


def _period_prevails(times: FloatArray, epochs: IntArray, period: float) -> bool:
    """Whether `--epoch-period` replaces a recording's own times, as it does when they cannot be right. Says which."""
    counts = np.diff(epochs)
    paces = np.diff(times)[counts != 0] / counts[counts != 0]
    pace = float(np.median(paces)) if len(paces) else period
    if not np.isfinite(times).all() or np.abs(times).min() > LATEST_TIME:
        note = "The recording's times are incomplete or not in seconds, so --epoch-period is used in their place."
    elif not period / _UNIT_ERROR < pace < period * _UNIT_ERROR:
        note = (
            f"The recording's times are {pace:.3g} s apart, but --epoch-period is {period:g} s, and is used in their "
            "place. Leave it out to use the recording's own."
        )
    else:
        remark("Note", [f"--epoch-period is not used: the recording has its own times, typically {pace:.3g} s apart."])
        return False
    remark("Note", [note])
    return True


class Follower:
    def __init__(self, site: Site, tracking: Tracking) -> None:
        from nearfix.tracking.tracker import Tracker

        tracker = Tracker(site)
        self._run = tracker.smooth if tracking == "smooth" else tracker.filter
        self._run([None], [0.0])  # loads the kernels
        self._blocks = 0
        self._offsets: dict[str, list[int]] = defaultdict(list)
        """Where the blocks that hold each user begin on disk."""

    def __enter__(self) -> Self:
        self._waiting = tempfile.TemporaryFile(prefix="nearfix-")
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.close()

    def tracks(self, blocks: Iterable[list[Row]], times: FloatArray, users: TextArray | None) -> list[UserTrack]:
        """A track for each user."""
        fixes = itertools.chain.from_iterable(map(self._keep, blocks))
        if users is None:
            return [UserTrack(UNNAMED_USER, np.arange(len(times)), self._run(fixes, times))]
        deque(fixes, maxlen=0)  # every block is now on disk
        places = {user: np.flatnonzero(users == user) for user in self._offsets}
        return [UserTrack(user, rows, self._run(self._fixes_of(user), times[rows])) for user, rows in places.items()]

    def rows(self, tracks: list[UserTrack], scores: Scores) -> Iterator[list[Row]]:
        """The blocks that `tracks` was given, with their states."""
        self._waiting.seek(0)
        states, done = {user: iter(track) for user, _, track in tracks}, 0
        for _ in range(self._blocks):
            rows: list[Row] = pickle.load(self._waiting)
            errors = known_errors(scores[done : done + len(rows)])
            yield [row._replace(state=next(states[row.user]), state_error=errors[i]) for i, row in enumerate(rows)]
            done += len(rows)

    def _keep(self, rows: list[Row]) -> list[Fix]:
        for user in dict.fromkeys(row.user for row in rows):
            self._offsets[user].append(self._waiting.tell())
        pickle.dump(rows, self._waiting, pickle.HIGHEST_PROTOCOL)
        self._blocks += 1
        return [row.fix for row in rows]

    def _fixes_of(self, user: str) -> Iterator[Fix]:
        for offset in self._offsets[user]:
            self._waiting.seek(offset)
            yield from (row.fix for row in pickle.load(self._waiting) if row.user == user)
