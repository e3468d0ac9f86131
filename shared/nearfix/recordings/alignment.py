"""Lining up streams that were recorded apart: by their epoch numbers, their times or their order.

What a file says outright comes first: a shared epoch axis, or epoch numbers. Time stamps come from clocks that may be
off, so they decide only where nothing else does. If two ways pair the snapshots differently, a note names the other.
A site that has `match_within_s` says outright that its clocks agree, so there the times decide wherever there are no
epoch numbers, by the rule that the services follow (`matching`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.recordings.contents import Pairing
from nearfix.recordings.matching import group_by_time, microseconds
from nearfix.timing import AGREEMENT, consensus
from nearfix.types import FloatArray, IntArray, TextArray

_TOGETHER = 0.25
"""Snapshots closer than this share of the epoch period belong to one epoch."""
_CLOCKS_COMPARED = 16
"""A SigMF collection may have a clock for each of a thousand antennas. So many are enough for a vote."""
_WORDS = {"numbers": "their epoch numbers", "times": "their times", "order": "their order in the file"}

Storage = Literal["axis", "keys", "streams", "captures"]
"""How a file holds its stations: along an axis of one array; as rows or files that are found by a number or a time;
in an array each; or as SigMF's captures, whose numbers are each radio's own count of its samples."""


@dataclass(frozen=True)
class Timeline:
    """What a file says about when one stream's snapshots were taken, and of whom."""

    name: str
    count: int
    numbers: IntArray | None = None
    times: FloatArray | None = None
    users: TextArray | None = None


@dataclass
class Alignment:
    rows: IntArray
    """For each stream, its row in each common epoch, or -1. Shape (streams, epochs)."""
    epochs: IntArray | None = None
    times: FloatArray | None = None
    notes: list[str] = field(default_factory=list)


def align(
    timelines: Sequence[Timeline], storage: Storage, asked: Pairing | None, match_within: float | None = None
) -> Alignment:
    even = len({line.count for line in timelines}) == 1
    ways = _ways(timelines, match_within)
    if match_within and not asked and "times" in ways and ("numbers" not in ways or storage == "captures"):
        asked = "times"
    if asked and asked not in ways and len(timelines) > 1:
        raise InputError(
            f"--align is {asked}, but the stations do not all have {asked} that tell their snapshots apart. "
            "Leave it out, or name the variable or column that holds them with --rename."
        )
    if asked != "numbers" and "numbers" in ways and "times" in ways and _counted_alone(timelines, ways):
        storage = "captures"
    chosen = asked if asked in ways and asked else _preferred(timelines, ways, storage, even)
    rows = ways[chosen]
    if storage != "keys" and (rows == rows[0]).all():  # the file's order stays, for what is stored beside the streams
        rows = np.sort(rows)
    result = Alignment(rows, notes=[] if asked or len(rows) == 1 else _doubts(timelines, ways, chosen, storage, even))
    numbered = [(line.numbers, own) for line, own in zip(timelines, rows, strict=True) if line.numbers is not None]
    if numbered:
        numbers = first_given([own for own, _ in numbered], np.array([own for _, own in numbered]))
        if numbers is not None and all((numbers[own >= 0] == given[own[own >= 0]]).all() for given, own in numbered):
            result.epochs = numbers
    is_matched = match_within is not None and chosen == "times"
    _add_times(result, timelines, chosen, is_matched)
    if is_matched and 2 * np.count_nonzero((rows >= 0).sum(axis=0) == 1) > rows.shape[1] and len(rows) > 1:
        result.notes.append(
            f"Most epochs have a snapshot from one station only, since match_within_s is {match_within:g}. "
            "If the stations' clocks are further apart than that, raise it in the site file."
        )
    return result


def first_given(values: Sequence[NDArray[Any]], rows: IntArray) -> NDArray[Any] | None:
    """For each epoch, the value of the first stream that has the epoch; None if some epoch is in none of them."""
    present = rows >= 0
    if not present.any(axis=0).all():
        return None
    first, starts = present.argmax(axis=0), np.cumsum([0, *map(len, values)])
    return np.asarray(np.concatenate(values)[starts[first] + rows[first, np.arange(rows.shape[1])]])


def _ways(timelines: Sequence[Timeline], match_within: float | None) -> dict[Pairing, IntArray]:
    """The rows by each way of pairing that the file allows."""
    users = [np.zeros(line.count, np.int64) for line in timelines]
    if len(named := [line.users for line in timelines if line.users is not None]) == len(timelines):
        everyone = np.unique(np.concatenate(named))
        users = [np.searchsorted(everyone, own) for own in named]
    in_step = all(np.array_equal(own, users[0]) for own in users)
    places = [np.arange(len(own)) if in_step else _turns(own) for own in users]
    if not named and len({line.count for line in timelines}) > 1:
        places = [_from_own_start(line) for line in timelines]
    ways: dict[Pairing, IntArray | None] = {"order": _paired(places, users)}
    if len(numbers := [line.numbers for line in timelines if line.numbers is not None]) == len(timelines):
        ways["numbers"] = _paired(numbers, users)
    if len(times := [line.times for line in timelines if line.times is not None]) == len(timelines):
        ways["times"] = _by_times(times, users) if match_within is None else _matched(times, users, match_within)
        if match_within is None and (ways["times"] is None or not _all_meet(ways["times"])):
            shifted = _by_times(_onto_one_beat(times), users)
            ways["times"] = shifted if shifted is not None and _all_meet(shifted) else ways["times"]
    return {way: rows for way, rows in ways.items() if rows is not None}


def _preferred(timelines: Sequence[Timeline], ways: dict[Pairing, IntArray], storage: Storage, even: bool) -> Pairing:
    meeting = [way for way in ("numbers", "times") if way in ways and _all_meet(ways[way])]
    if "times" in meeting and (storage == "axis" or (storage != "keys" and even and _only_jitter(timelines, ways))):
        meeting.remove("times")
    if "times" in meeting and (storage == "captures" or "numbers" not in meeting):
        return "times"
    if "numbers" in meeting or (storage == "keys" and "numbers" in ways):
        return "numbers"
    return "times" if storage == "keys" and "times" in ways else "order"


def _only_jitter(timelines: Sequence[Timeline], ways: dict[Pairing, IntArray]) -> bool:
    """Whether the stamps of streams of one length are too loose to show that they are out of step."""
    period, by_times = _period(_times(timelines)), ways["times"]
    if _spread(timelines, ways["order"]) < (1 - _TOGETHER) * period:  # a snapshot out of step is a period away
        return True
    complete = np.flatnonzero((by_times >= 0).all(axis=0))
    scattered = len(complete) > 0 and 2 * len(complete) < complete[-1] - complete[0] + 1
    return scattered or _spread(timelines, by_times) > _TOGETHER * period


def _counted_alone(timelines: Sequence[Timeline], ways: dict[Pairing, IntArray]) -> bool:
    """Whether each stream merely counts its own rows, and the times show where the shorter ones lack some."""
    counts = [line.count for line in timelines]
    if len(set(counts)) == 1 or any(line.numbers is None or (np.diff(line.numbers) != 1).any() for line in timelines):
        return False
    stamps = _stamps(timelines, ways["numbers"])
    offsets = stamps - stamps[np.argmax(counts)]
    jumps = np.fmax.reduce(offsets, axis=1) - np.fmin.reduce(offsets, axis=1) > _period(_times(timelines)) / 2
    end_together = (ways["times"][:, -1] >= 0).all()
    return bool(jumps.any() or end_together)


def _doubts(
    timelines: Sequence[Timeline], ways: dict[Pairing, IntArray], chosen: Pairing, storage: Storage, even: bool
) -> list[str]:
    """What speaks against the pairing that was chosen, with the option that gives the other."""
    rows, start = ways[chosen], f"The stations are lined up by {_WORDS[chosen]}"
    rivals = [way for way in ways if not _same(ways[way], rows) and _all_meet(ways[way]) and (even or way != "order")]
    notes = [
        f"{start}, though {_WORDS[way]} would pair other snapshots. If that is the right pairing, give --align {way}."
        for way in rivals
    ]
    if not _all_meet(rows):
        alone = timelines[int(np.argmin(_meeting(rows)))].name
        notes.append(
            f"{start}, by which {alone} shares no epoch with another. If it has a count or a clock of its own, and "
            "started with the others, give --align order."
        )
    elif chosen == "order" and storage != "axis":
        stated = any(line.numbers is not None or line.times is not None for line in timelines)
        confirmed = any(way != "order" and _same(ways[way], rows) for way in ways)
        if not even:
            notes.append(
                "The streams differ in length, and no common clock or epoch numbers line them up, so they are taken "
                "to start together. If one started late or dropped snapshots, the fixes are wrong."
            )
        elif stated and not confirmed and not rivals:
            notes.append(
                f"{start}, since no common clock or epoch numbers line them up. If they did not start together, "
                "the fixes are wrong."
            )
    return notes


def _add_times(result: Alignment, timelines: Sequence[Timeline], chosen: Pairing, is_matched: bool) -> None:
    timed = [index for index, line in enumerate(timelines) if line.times is not None]
    if not timed:
        return
    lines, rows = [timelines[index] for index in timed], result.rows[timed]
    stamps = _stamps(lines, rows)
    if is_matched:
        result.times = np.fmin.reduce(stamps)
        return
    times, notes = consensus(stamps[:_CLOCKS_COMPARED], [line.name for line in lines[:_CLOCKS_COMPARED]])
    times = np.where(np.isnan(times), np.fmin.reduce(stamps), times)
    if np.isnan(times).any():
        return
    result.times = times
    result.notes += notes
    spread = _spread(lines, rows)
    if spread > _period(_times(lines)) / 20 and (chosen == "times" or spread <= AGREEMENT):
        result.notes.append(
            f"The time stamps of one epoch are up to {spread:.3g} s apart, and its snapshots are taken to be "
            "simultaneous. If they are not, a moving user's fix is off by up to the distance covered in that time."
        )


def _paired(keys: Sequence[NDArray[Any]], users: Sequence[IntArray]) -> IntArray | None:
    """The rows if snapshots of one key and user make an epoch; None if a stream has two of them."""
    ranks = np.unique(np.concatenate(keys), return_inverse=True)[1]
    codes = np.concatenate(users)
    epochs, places = np.unique(ranks * (codes.max() + 1) + codes, return_inverse=True)
    rows = np.full((len(keys), len(epochs)), -1)
    for own, where in zip(rows, np.split(places, np.cumsum([len(key) for key in keys])[:-1]), strict=True):
        own[where] = np.arange(len(where))
    return rows if (rows >= 0).sum() == len(places) else None


def _by_times(times: Sequence[FloatArray], users: Sequence[IntArray]) -> IntArray | None:
    """Each user's stamps fall into groups, and a snapshot's key is the first stamp of its group."""
    keys = [own.copy() for own in times]
    for user in np.unique(np.concatenate(users)):
        stamps = [own[codes == user] for own, codes in zip(times, users, strict=True)]
        moments = np.unique(np.concatenate(stamps))
        starts = moments[np.r_[True, np.diff(moments) > _TOGETHER * _period(stamps)]]
        for key, own, codes in zip(keys, stamps, users, strict=True):
            key[codes == user] = starts[np.searchsorted(starts, own, "right") - 1]
    return _paired(keys, users)


def _matched(times: Sequence[FloatArray], users: Sequence[IntArray], window: float) -> IntArray | None:
    """The same with the site's window, and the groups that the services would make."""
    counts = [len(own) for own in times]
    stamps = np.array([microseconds(time) for time in np.concatenate(times).tolist()], np.int64)
    streams, codes = np.repeat(np.arange(len(times)), counts), np.concatenate(users)
    keys = stamps.copy()
    for user in np.unique(codes):
        own = np.flatnonzero(codes == user)
        for group in group_by_time(stamps[own], streams[own], microseconds(window)):
            keys[own[group]] = stamps[own[group[0]]]
    return _paired(np.split(keys, np.cumsum(counts)[:-1]), users)


def _onto_one_beat(times: Sequence[FloatArray]) -> list[FloatArray]:
    """The times less each clock's usual distance from the nearest stamp of the longest stream, up to half a period."""
    beat, period, shifted = np.sort(max(times, key=len)), _period(times), []
    for own in times:
        offsets = own - beat[np.searchsorted((beat[1:] + beat[:-1]) / 2, own)]
        near = offsets[np.abs(offsets) < 0.49 * period]
        shifted.append(own - np.median(near) if len(near) else own)
    return shifted


def _from_own_start(line: Timeline) -> IntArray:
    """Each snapshot's place. One that was dropped keeps its place, if the stream's own count or clock shows it."""
    for values in (line.numbers, line.times):
        if values is not None and line.count > 1 and (steps := np.diff(values)).min() > 0:
            steps = steps / np.quantile(steps, 0.5, method="lower")
            whole = np.maximum(np.rint(steps), 1)
            if np.abs(steps - whole).max() < _TOGETHER:
                return np.cumsum([0, *whole], dtype=np.int64)
    return np.arange(line.count)


def _turns(users: IntArray) -> IntArray:
    """For each snapshot, how many of the same user come before it."""
    order = np.argsort(users, kind="stable")
    turns = np.empty(len(users), np.int64)
    turns[order] = np.arange(len(users)) - np.searchsorted(users[order], users[order])
    return turns


def _meeting(rows: IntArray) -> NDArray[np.bool_]:
    """For each stream, whether it shares an epoch with another. One that does not has its own count or clock."""
    return np.asarray(((rows >= 0) & ((rows >= 0).sum(axis=0) > 1)).any(axis=1))


def _all_meet(rows: IntArray) -> bool:
    return len(rows) == 1 or bool(_meeting(rows).all())


def _same(rows: IntArray, others: IntArray) -> bool:
    """Whether the same snapshots are together, in whatever order the epochs come."""
    return np.array_equal(rows[:, np.lexsort(rows)], others[:, np.lexsort(others)])


def _times(timelines: Sequence[Timeline]) -> list[FloatArray]:
    return [line.times for line in timelines if line.times is not None]


def _period(times: Sequence[FloatArray]) -> float:
    """Of the fastest stream; a second if none has two times."""
    steps = [np.diff(np.unique(own)) for own in times]
    return min((float(np.median(own)) for own in steps if len(own)), default=1.0)


def _stamps(timelines: Sequence[Timeline], rows: IntArray) -> FloatArray:
    """Shape (streams, epochs), NaN where a stream lacks the epoch."""
    return np.array([np.where(own >= 0, when[own], np.nan) for own, when in zip(rows, _times(timelines), strict=True)])


def _spread(timelines: Sequence[Timeline], rows: IntArray) -> float:
    stamps = _stamps(timelines, rows)
    return float(np.nanmax(np.fmax.reduce(stamps) - np.fmin.reduce(stamps)))
