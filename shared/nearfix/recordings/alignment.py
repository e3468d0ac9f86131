"""Lining up streams that were recorded apart, by their epoch numbers or their times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.recording import Contents
from nearfix.site.model import Station
from nearfix.support.text import counted
from nearfix.types import ComplexArray, FloatArray, IntArray

_TOGETHER = 0.25
"""Snapshots closer than this share of the epoch period belong to one epoch."""
_SAME_PLACE = 0.25
"""Metres by which two stations' notes of the true position may differ."""


@dataclass(frozen=True)
class Timeline:
    """What a file says about when one stream's snapshots were taken."""

    name: str
    count: int
    numbers: IntArray | None = None
    times: FloatArray | None = None
    dated: bool = False
    """The times are dates, so they cannot be on a clock of the stream's own."""


@dataclass
class Alignment:
    rows: list[IntArray]
    """For each stream, its row in each common epoch, or -1."""
    epochs: IntArray | None = None
    times: FloatArray | None = None
    notes: list[str] = field(default_factory=list)


def align(timelines: Sequence[Timeline]) -> Alignment:
    """By the numbers, unless the times contradict them; with neither, by the order."""
    numbered = [line for line in timelines if line.numbers is not None]
    times = [line.times for line in timelines if line.times is not None]
    timed = len(times) == len(timelines)
    if len(numbered) == len(timelines):
        result = _by_numbers(timelines)
        if timed and _spread(result.rows, times) > _period(times) / 2:
            result = _reconciled(result, timelines, times)
    elif timed:
        result = _by_times(timelines, times)
    else:
        result = _by_order(timelines, numbered)
    _check_overlap(result, timelines)
    for line, rows in reversed(list(zip(timelines, result.rows, strict=True))):
        if line.times is not None and result.times is None and (rows >= 0).all():
            result.times = line.times[rows]
    return result


def _by_numbers(timelines: Sequence[Timeline]) -> Alignment:
    numbers = [line.numbers for line in timelines if line.numbers is not None]
    epochs = np.unique(np.concatenate(numbers))
    result = Alignment(_rows([np.searchsorted(epochs, own) for own in numbers], len(epochs)), epochs)
    for line, rows in zip(timelines, result.rows, strict=True):
        if (rows >= 0).sum() < line.count:
            raise InputError(f"{line.name} uses an epoch number twice. Number the epochs so that they keep rising.")
    times = [line.times for line in timelines if line.times is not None]
    if len(times) == len(timelines):
        result.times = np.nanmean(_spread_out(result.rows, times), axis=0)
    elif len({line.count for line in timelines}) == 1 and len({int(own.min()) for own in numbers}) > 1:
        first, last = (pick(range(len(numbers)), key=lambda index: numbers[index].min()) for pick in (min, max))
        result.notes.append(
            f"The epoch numbers of {timelines[first].name} start at {numbers[first].min()} and those of "
            f"{timelines[last].name} at {numbers[last].min()}, though both have {timelines[0].count}. Equal numbers "
            "are taken to be simultaneous. If each counts its own epochs, renumber them or add their times."
        )
    return result


def _reconciled(by_numbers: Alignment, timelines: Sequence[Timeline], times: list[FloatArray]) -> Alignment:
    try:
        result = _by_times(timelines, times)
        _check_overlap(result, timelines)
    except InputError:
        if timelines[0].dated:
            raise
        by_numbers.times = None
        by_numbers.notes.append("The stations' times never agree, so they are aligned by their epoch numbers alone.")
        return by_numbers
    result.notes.append("The epoch numbers do not line up with the times, so the epochs are aligned by time.")
    return result


def _by_times(timelines: Sequence[Timeline], times: list[FloatArray]) -> Alignment:
    period, moments = _period(times), np.unique(np.concatenate(times))
    starts = moments[np.r_[True, np.diff(moments) > _TOGETHER * period]]
    rows = _rows([np.searchsorted(starts, own, "right") - 1 for own in times], len(starts))
    for line, own in zip(timelines, rows, strict=True):
        if (own >= 0).sum() < line.count:
            raise InputError(
                f"{line.name} has several snapshots at about one time, so the times do not line up into epochs "
                f"{period:.3g} s apart. Number the epochs instead."
            )
    result = Alignment(rows, times=np.nanmean(_spread_out(rows, times), axis=0))
    if (spread := _spread(rows, times)) > period / 20:
        result.notes.append(
            f"The snapshots of one epoch are up to {spread:.3g} s apart, and are taken to be simultaneous. "
            "A moving user's fix is off by up to the distance covered in that time."
        )
    return result


def _by_order(timelines: Sequence[Timeline], numbered: list[Timeline]) -> Alignment:
    longest = max(line.count for line in timelines)
    result = Alignment(_rows([np.arange(line.count) for line in timelines], longest))
    even = all(line.count == longest for line in timelines)
    numbers = [line.numbers for line in numbered if line.numbers is not None]
    if numbers and even and all(np.array_equal(own, numbers[0]) for own in numbers):
        result.epochs = numbers[0]
    elif numbers:
        bare = next(line for line in timelines if line.numbers is None)
        raise InputError(
            f"{numbered[0].name} has epoch numbers and {bare.name} has none, so they cannot be aligned. "
            "Give numbers or times for all."
        )
    elif not even:
        result.notes.append(
            "The streams differ in length, and nothing says how they line up, so they are taken to start together. "
            "If one started late or dropped snapshots, the fixes are wrong: give each its epoch numbers or times."
        )
    return result


def _rows(places: list[IntArray], count: int) -> list[IntArray]:
    rows = [np.full(count, -1) for _ in places]
    for own, where in zip(rows, places, strict=True):
        own[where] = np.arange(len(where))
    return rows


def _period(times: list[FloatArray]) -> float:
    """Of the fastest stream; a second if none has two times."""
    steps = [np.diff(np.unique(own)) for own in times]
    return min((float(np.median(own)) for own in steps if len(own)), default=1.0)


def _spread_out(rows: list[IntArray], times: list[FloatArray]) -> FloatArray:
    return np.array([np.where(own >= 0, when[own], np.nan) for own, when in zip(rows, times, strict=True)])


def _spread(rows: list[IntArray], times: list[FloatArray]) -> float:
    table = _spread_out(rows, times)
    return float((np.nanmax(table, axis=0) - np.nanmin(table, axis=0)).max())


def _check_overlap(result: Alignment, timelines: Sequence[Timeline]) -> None:
    """A stream that shares no epoch with another is on a count or a clock of its own."""
    heard = np.sum([rows >= 0 for rows in result.rows], axis=0)
    for index, (line, rows) in enumerate(zip(timelines, result.rows, strict=True)):
        if len(timelines) > 1 and heard[rows >= 0].max() == 1:
            other = timelines[index - 1]
            if result.epochs is None or line.numbers is None or other.numbers is None:
                raise InputError(
                    f"the times of {line.name} never line up with those of the others, such as {other.name}. "
                    "Record them at the same moments, on synchronised clocks."
                )
            raise InputError(
                f"{line.name} has the epoch numbers {line.numbers.min()} to {line.numbers.max()} and {other.name} "
                f"{other.numbers.min()} to {other.numbers.max()}, which never line up. "
                "Give simultaneous snapshots the same number, or add their times."
            )


def gather(read: Callable[[int, int], ComplexArray], rows: IntArray, shape: tuple[int, ...]) -> ComplexArray:
    """These rows of a stream, a run at a time, shape (rows, *shape). Row -1 is NaN."""
    samples = np.full((len(rows), *shape), np.nan, np.complex128)
    present = np.flatnonzero(rows >= 0)
    for run in np.split(present, np.flatnonzero(np.diff(rows[present]) != 1) + 1):
        if len(run):
            samples[run] = read(int(rows[run[0]]), int(rows[run[-1]]) + 1)
    return samples


def absences(stations: Sequence[Station], counts: Sequence[int], total: int) -> list[str]:
    return [
        f"Station {station.id} has {count} of the {counted(total, 'epoch')}, and is missing from the rest."
        for station, count in zip(stations, counts, strict=True)
        if count < total
    ]


def side_by_side(parts: Sequence[Contents | None], stations: Sequence[Station]) -> Contents:
    """One recording from each station's own, or None."""
    present = {index: part for index, part in enumerate(parts) if part}
    aligned = align([Timeline(f"station {stations[i].id}", p.count, p.epochs, p.times) for i, p in present.items()])
    count, rows = len(aligned.rows[0]), dict(zip(present, aligned.rows, strict=True))

    def read_station(index: int, start: int, stop: int) -> ComplexArray:
        own = rows[index][start:stop] if index in rows else np.full(stop - start, -1)
        return gather(lambda *run: present[index].read(*run)[0], own, stations[index].snapshot_shape)

    merged = Contents(count, lambda *run: [read_station(i, *run) for i in range(len(parts))], aligned.epochs)
    merged.times = aligned.times
    for index, part in present.items():
        merged.notes += part.notes
        merged.files += part.files
        merged.epochs_last |= part.epochs_last
        merged.doubt = merged.doubt or part.doubt
        if part.positions is not None:
            own = np.where(rows[index][:, None] >= 0, part.positions[rows[index]], np.nan)
            known = own if merged.positions is None else merged.positions
            if known.shape != own.shape or (np.abs(own - known) > _SAME_PLACE).any():
                raise InputError(
                    f"station {stations[index].id} gives other positions than the stations before it. "
                    "They are taken for the user's true position; rename them if they are something else."
                )
            merged.positions = np.where(np.isnan(known), own, known)
    merged.notes += absences(stations, [part.count if part else 0 for part in parts], count) + aligned.notes
    return merged
