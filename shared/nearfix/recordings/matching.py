"""Which snapshots of one user belong together, where the radios share a clock and no counter.

The time stamps are put in order. A run of them is one epoch if it spans no more than the window and holds no station
twice. Any other run is cut at its widest gaps, and its parts are judged in the same way.

The result depends on the set of stamps alone: not on their order of arrival, and not on any grid of time. Whether a
gap is cut depends only on the stamps within `REACH` windows of it, so a late stamp changes nothing further away.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from nearfix.types import IntArray

REACH = 2
"""The run around a gap is too long once it spans a window, and a gap that could extend it is no wider than another."""


def group_by_time(stamps: ArrayLike, stations: ArrayLike, window: int) -> list[IntArray]:
    """Each epoch's places in `stamps`, in the order of time. Stamps and window are whole numbers of one unit.

    `stations` names the station of each stamp. Two equal stamps of one station fall into epochs of their own.
    """
    order = np.argsort(stamps, kind="stable")
    times, sources = np.asarray(stamps, np.int64)[order], np.asarray(stations)[order]
    gaps = np.diff(times)
    groups = []
    runs = _cut(0, len(times), np.flatnonzero(gaps > window)) if len(times) else []
    while runs:
        start, stop = runs.pop()
        if times[stop - 1] - times[start] <= window and len(set(sources[start:stop].tolist())) == stop - start:
            groups.append(order[start:stop])
        else:
            inner = gaps[start : stop - 1]
            runs += _cut(start, stop, start + np.flatnonzero(inner == inner.max()))
    return groups


def _cut(start: int, stop: int, gaps: IntArray) -> list[tuple[int, int]]:
    """The parts of a run between these gaps, the last first. Gap i lies between the stamps i and i + 1."""
    return list(pairwise([start, *(gaps + 1).tolist(), stop]))[::-1]


def microseconds(seconds: float) -> int:
    """The unit of stamps and windows. A snapshot that has no epoch is numbered by its time in it."""
    return round(float(seconds) * 1e6)


def is_numbered_by_time(epoch: int, time_s: float | None) -> bool:
    """Whether a stored snapshot came without an epoch. One whose sender numbered it in this way is treated alike."""
    return time_s is not None and epoch == microseconds(time_s)
