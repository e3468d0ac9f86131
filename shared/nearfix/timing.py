"""The time axis of one user's epochs, checked in the same way for recordings, the tracker and the live service.

`agree` and `consensus` make one time for each epoch from the stations' time stamps. `check_times` then compares those
times with each other and with the user's movement, and says which steps a track may rely on.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.types import FloatArray, IntArray

LATEST_TIME = 1e11
"""Seconds, of either sign. Unix time in milliseconds is beyond it, and so is noticed."""
LONGEST_STEP = 60.0
"""Seconds. No track bridges a longer step."""
AGREEMENT = 0.1
"""Stamps of one epoch that lie within so many seconds agree. A walker covers 0.15 m in that time."""
EPOCHS_COMPARED = 8
"""How many earlier epochs `agree` looks at."""

_JITTER = 0.25
"""Seconds by which a time may lie before the last without the clock having been set back."""
_USUAL_STEPS = (1e-4, 5.0)
"""Seconds. Times in milliseconds make longer steps, at up to 200 epochs a second. Times in days make shorter ones."""
_FASTEST = 100.0
"""Metres a second."""
_SLOWEST = 0.01
"""Metres a second. With times in milliseconds, every user below 10 m/s seems slower than this."""
_LEAST_MOVEMENT = 0.2
"""Metres. A shorter movement is no evidence against a clock, however sharp the fixes claim to be."""
_DEVIATIONS = 4.0
"""Nor is one within so many standard deviations of the fixes."""
_LEG_LENGTHS = (1, 2, 4, 8)
"""Epochs. Speed is measured over three successive legs of each length, since noise hides a short movement."""
_SPAN = 3 * max(_LEG_LENGTHS)
_HOLD = 8
"""An impossible speed also condemns so many neighbouring epochs, in which a turn or a wrong fix may hide it."""
LOOK_BACK = _SPAN + _HOLD
"""What `check_times` finds at an epoch depends on no more than so many earlier ones."""


class Agreement(NamedTuple):
    """The time of one epoch, and the stamps that it was made from."""

    time: float
    stamps: Mapping[str, float]
    outvoted: Mapping[str, float]
    """For each station that was not believed, the seconds by which its stamp is ahead of `time`."""


def agree(
    stamps: Mapping[str, float],
    earlier: Sequence[Agreement],
    guess: float,
    combine: Callable[[Sequence[float]], float] = min,
) -> Agreement:
    """Combine the stamps of the largest group of stations that agree.

    Between groups of one size, as with two stations, the `earlier` epochs decide: first for a clock that advances at a
    usual pace, and then for the one that continues their times. With no earlier epoch, the nearest to `guess` wins.
    """
    values = list(stamps.values())
    if len(values) > 1 and max(values) - min(values) <= AGREEMENT:
        return Agreement(combine(values), stamps, {})
    earlier = earlier[-EPOCHS_COMPARED:]
    expected = earlier[-1].time + _pace([epoch.time for epoch in earlier]) if earlier else guess

    def rank(station: str) -> tuple[int, bool, bool, float, float]:
        stamp = stamps[station]
        votes = sum(abs(other - stamp) <= AGREEMENT for other in values)
        own = [epoch.stamps[station] for epoch in earlier if station in epoch.stamps]
        pace = _pace([*own, stamp])
        stalled = pace <= 0 or stamp == own[-1]
        unusual = not _USUAL_STEPS[0] <= pace < _USUAL_STEPS[1]
        return -votes, stalled, unusual, abs(stamp - expected), stamp

    leader = min(stamps, key=rank)
    if len(stamps) == 1:  # a station that was outvoted stays so while the others are silent
        offset = next((epoch.outvoted.get(leader, 0.0) for epoch in reversed(earlier) if leader in epoch.stamps), 0.0)
        if abs(stamps[leader] - offset - expected) < abs(stamps[leader] - expected):
            return Agreement(stamps[leader] - offset, stamps, {leader: offset})
    believed = {station for station, stamp in stamps.items() if abs(stamp - stamps[leader]) <= AGREEMENT}
    time = combine([stamp for station, stamp in stamps.items() if station in believed])
    return Agreement(time, stamps, {name: stamp - time for name, stamp in stamps.items() if name not in believed})


def _pace(times: Sequence[float]) -> float:
    """The median step, which one bad time does not change."""
    return statistics.median([later - time for time, later in itertools.pairwise(times)] or [0.0])


def consensus(stamps: FloatArray, names: Sequence[str]) -> tuple[FloatArray, list[str]]:
    """Each epoch's time, and a note on each station whose clock was outvoted.

    `stamps` has shape (stations, epochs), with NaN where a station has none, and `names` differ from each other.
    A time is the mean of the stamps that `agree` believes, or NaN if there is none.
    """
    stamped = np.flatnonzero(np.isfinite(stamps).any(axis=0))
    times = np.full(stamps.shape[1], np.nan)
    times[stamped] = np.nanmean(stamps[:, stamped], axis=0)
    if not (np.fmax.reduce(stamps) - np.fmin.reduce(stamps) > AGREEMENT).any():
        return times, []

    def walk(epochs: IntArray, guess: float) -> dict[str, list[float]]:
        earlier: list[Agreement] = []
        offsets: dict[str, list[float]] = {}
        for epoch in epochs:
            own = {name: t for name, t in zip(names, stamps[:, epoch].tolist(), strict=True) if math.isfinite(t)}
            earlier = [*earlier[-EPOCHS_COMPARED:], agree(own, earlier, guess, statistics.fmean)]
            times[epoch] = earlier[-1].time
            for name, offset in earlier[-1].outvoted.items():
                offsets.setdefault(name, []).append(offset)
        return offsets

    # The first epoch has no earlier ones, so a trial over the first few finds the clock to begin with.
    trial = stamped[:EPOCHS_COMPARED]
    walk(trial, times[trial[0]])
    notes = [
        f"The clock of {name} is up to {abs(worst):.3g} s {'ahead of' if worst > 0 else 'behind'} the one that was "
        f"believed, in {len(offsets)} of {len(stamped)} epochs. Its times are not used there."
        for name, offsets in walk(stamped, times[trial[-1]]).items()
        for worst in [max(offsets, key=abs)]
    ]
    return times, notes


class Fault(IntEnum):
    """What is wrong with an epoch's time. From `STEP_BACK` on, the step that leads to the epoch is unknown."""

    NONE = 0
    TIE = 1
    LEAP = 2
    STEP_BACK = 3
    STANDING = 4
    TOO_FAST = 5
    TOO_SLOW = 6
    OUT_OF_RANGE = 7


REASONS = {
    Fault.TIE: "the time equals the one before, or lies slightly before it",
    Fault.LEAP: f"the time leaps ahead by more than {LONGEST_STEP:g} s, so the track starts anew",
    Fault.STEP_BACK: "the time steps back: the clock was set back or restarted, or one time is wrong",
    Fault.STANDING: "the times do not advance: the clock stands, runs backwards or has too coarse a resolution, "
    "as Unix time has in float32",
    Fault.TOO_FAST: f"the times make the user faster than {_FASTEST:g} m/s: they may not be in seconds, "
    "or come from a wrong sample rate or epoch period",
    Fault.TOO_SLOW: f"the times make a moving user slower than {_SLOWEST:g} m/s: they may be in milliseconds or "
    "microseconds, or come from a wrong epoch period",
    Fault.OUT_OF_RANGE: f"the time is beyond ±{LATEST_TIME:g} s: it is not in seconds, or is the epoch period times "
    "an epoch that counts something else, such as milliseconds",
}


class Steps(NamedTuple):
    """For each epoch, what separates it from the one before."""

    seconds: FloatArray
    """Never negative. It is infinite for the first epoch, and where the step is unknown."""
    faults: IntArray


def as_seconds(times: ArrayLike) -> FloatArray:
    """A user's times as numbers of shape (epochs,). They are refused if one is missing, or most are out of range."""
    try:
        if np.asarray(times).dtype.kind in "mMc":
            raise TypeError
        seconds = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("The times are not plain numbers. Give them in seconds, one for each epoch.") from None
    if seconds.ndim != 1:
        raise InputError(f"The times have shape {seconds.shape}, but a track needs one number for each epoch.")
    bad = np.flatnonzero(np.abs(seconds) > LATEST_TIME)
    if 2 * len(bad) <= len(seconds):
        bad = np.flatnonzero(~np.isfinite(seconds))
    if len(bad):
        raise InputError(
            f"Time {bad[0]} (counting from 0) is {seconds[bad[0]]:g}, but a track needs a time in seconds for every "
            f"epoch, within ±{LATEST_TIME:g}. Fill it in, or convert it from milliseconds or nanoseconds."
        )
    return seconds


def order_of_events(times: FloatArray, positions: FloatArray, variances: FloatArray) -> IntArray:
    """The indices that put epochs in the order in which they happened. The arguments are those of `check_times`.

    Where the times do not ascend, either the epochs were stored out of order or the clock is wrong. Sorting by time
    shortens the user's path in the first case, and lengthens it in the second.
    """

    def path_length(order: IntArray) -> float:
        order = order[np.isfinite(variances[order])]
        distances = np.linalg.norm(np.diff(positions[order], axis=0), axis=1)
        noise = _DEVIATIONS * np.sqrt(variances[order[1:]] + variances[order[:-1]])
        return float(np.maximum(distances - noise, 0).sum())

    given = np.arange(len(times))
    by_time = np.argsort(times, kind="stable")
    return given if path_length(by_time) > path_length(given) + _LEAST_MOVEMENT else by_time


def check_times(times: FloatArray, positions: FloatArray, variances: FloatArray, *, hindsight: bool = False) -> Steps:
    """Judge the times of epochs that are in the order in which they happened.

    `positions`, of shape (epochs, dimensions), are the fixes, and `variances` the traces of their covariances; both are
    NaN for an epoch without one. Each epoch is judged by those before it and, with `hindsight`, by the next few too.
    """
    times = np.clip(times, -2 * LATEST_TIME, 2 * LATEST_TIME)  # or the largest numbers would overflow
    steps = np.diff(times, prepend=np.nan)
    faults = np.zeros(len(times), np.int64)
    faults[steps <= 0] = Fault.TIE
    faults[steps > LONGEST_STEP] = Fault.LEAP
    faults[steps < -_JITTER] = Fault.STEP_BACK
    for fault, epochs in _impossible_speeds(times, steps, positions, variances):
        for shift in range(-_HOLD if hindsight else 0, _HOLD + 1):
            faults[np.clip(epochs + shift, 0, len(times) - 1)] = fault
    faults[np.abs(times) > LATEST_TIME] = Fault.OUT_OF_RANGE

    seconds = np.maximum(steps, 0)
    after_tie = np.flatnonzero(faults[:-1] == Fault.TIE) + 1  # the track did not go back, so it has less far to go
    seconds[after_tie] = np.maximum(steps[after_tie] + steps[after_tie - 1], 0)
    seconds[faults >= Fault.STEP_BACK] = np.inf
    seconds[:1] = np.inf
    return Steps(seconds, faults)


def _impossible_speeds(
    times: FloatArray, steps: FloatArray, positions: FloatArray, variances: FloatArray
) -> list[tuple[Fault, IntArray]]:
    """The epochs that end three legs of steady movement, each of them at a speed that no user has.

    A wrong fix or a jump also gives a high speed, but not three legs of about one length and direction.
    """
    moved = np.linalg.norm(np.diff(positions, axis=0, prepend=np.nan), axis=1)
    suspects = np.flatnonzero((steps <= 0) | (steps >= _USUAL_STEPS[1]) | (moved > _FASTEST * steps))
    found: list[tuple[Fault, IntArray]] = []
    for length in _LEG_LENGTHS:
        ends = suspects[suspects >= 3 * length]
        if not len(ends):
            break
        corners = ends - length * np.arange(3, -1, -1)[:, None]
        durations = np.diff(times[corners], axis=0)
        legs = np.diff(positions[corners], axis=0)
        mean_leg = np.linalg.norm(legs.mean(axis=0), axis=1)
        noise = _DEVIATIONS * np.sqrt(variances[corners[0]] + variances[ends])
        steady = 3 * mean_leg > np.maximum(noise, _LEAST_MOVEMENT)
        steady &= (np.linalg.norm(legs - legs.mean(axis=0), axis=2) < mean_leg / 2).all(axis=0)
        stalled = (durations <= 0).all(axis=0)
        fast = (durations > 0) & (mean_leg > _FASTEST * durations)
        slow = (durations >= length * _USUAL_STEPS[1]) & (mean_leg < _SLOWEST * durations)
        found.append((Fault.TOO_FAST, ends[steady & fast.all(axis=0)]))
        found.append((Fault.TOO_SLOW, ends[steady & slow.all(axis=0)]))
        found.append((Fault.STANDING, ends[steady & stalled]))
        if 3 * length == _SPAN:  # a clock that stands for this long is wrong even if the user stands too
            found.append((Fault.STANDING, ends[(durations == 0).all(axis=0)]))
    return [(fault, epochs) for fault, epochs in found if len(epochs)]


def describe(times: FloatArray, order: IntArray, faults: IntArray) -> list[str]:
    """A note on each kind of fault. `times` and `faults` are in the order given, and `order` is that of events."""
    notes = []
    if (np.diff(order) < 0).any():
        notes.append(
            "The times do not ascend, so the epochs were sorted by time. If it is the clock that runs backwards, "
            "every velocity is reversed."
        )
    for fault, reason in REASONS.items():
        if len(rows := np.flatnonzero(faults == fault)):
            effect = " The track is degraded there." if fault >= Fault.STEP_BACK else ""
            where = f"In {len(rows)} of {len(times)} epochs, first at {times[rows[0]]:.13g} s"
            notes.append(f"{where}, {reason}.{effect}")
    return notes
