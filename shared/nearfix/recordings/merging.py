"""One recording from each station's own."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from nearfix.recordings.alignment import Storage, Timeline, align, first_given
from nearfix.recordings.contents import Contents, Hints, gather, look_shape
from nearfix.site.model import Station
from nearfix.support.text import counted
from nearfix.types import ComplexArray, FloatArray, IntArray

_SAME_PLACE = 0.25
"""Metres by which two stations' notes of the true position may differ."""


def side_by_side(
    parts: Sequence[Contents | None], stations: Sequence[Station], storage: Storage, hints: Hints
) -> Contents:
    """`parts` has None for a station that was not recorded."""
    present = {index: part for index, part in enumerate(parts) if part}
    users = [part.users for part in present.values() if part.users is not None]
    of_users = are_transmitters([own.tolist() for own in users])
    if storage == "axis":
        of_users &= all(np.array_equal(own, users[0]) for own in users)
    numbered = all(part.epochs is not None for part in present.values())
    by_times = hints.match_within is not None and all(part.times is not None for part in present.values())
    by_frames = not numbered and (hints.align == "numbers" or not (storage == "axis" or by_times))
    timelines = [
        Timeline(
            f"station {stations[index].id}",
            part.count,
            part.frames if part.epochs is None and by_frames else part.epochs,
            part.times,
            part.users if of_users else None,
        )
        for index, part in present.items()
    ]
    aligned = align(timelines, storage, hints.align, hints.match_within)
    count, rows = aligned.rows.shape[1], dict(zip(present, aligned.rows, strict=True))

    def read_station(index: int, start: int, stop: int) -> ComplexArray:
        shape = stations[index].snapshot_shape
        if index not in present:
            return np.full((stop - start, *shape), np.nan, np.complex128)
        return gather(present[index].read, rows[index][start:stop], [shape])[0]

    merged = Contents(count, lambda *run: [read_station(i, *run) for i in range(len(parts))], times=aligned.times)
    merged.look_shape = look_shape(stations)
    if any(part.epochs is not None for part in present.values()):
        merged.epochs = aligned.epochs
    else:
        merged.frames = aligned.epochs
    if of_users:
        merged.users = first_given(users, aligned.rows[[part.users is not None for part in present.values()]])
    for index, part in present.items():
        merged.notes += part.notes
        merged.files += part.files
        merged.names += part.names
        merged.used |= part.used
        merged.epochs_last |= part.epochs_last
        merged.doubt = merged.doubt or part.doubt
        if part.carriers is not None:
            if merged.carriers is None:
                merged.carriers = np.full((count, len(stations)), np.nan)
            merged.carriers[:, index] = _by_epoch(part.carriers, rows[index])[:, 0]
        if part.look_carriers is not None:
            if merged.look_carriers is None:
                merged.look_carriers = np.full((count, *merged.look_shape), np.nan)
            merged.look_carriers[:, index, : stations[index].looks] = _by_epoch(part.look_carriers[:, 0], rows[index])
    places = [_by_epoch(part.positions, rows[i]) for i, part in present.items() if part.positions is not None]
    merged.positions = _one_truth(places, merged.notes)
    merged.notes += absences(stations, [part.count if part else 0 for part in parts], count) + aligned.notes
    return merged


def are_transmitters(heard: Iterable[Iterable[Hashable]]) -> bool:
    """Whether the names that each receiver has in a column of users are users, and not its own address or count.

    They are if there is just one, or if one receiver hears several and another shares one of them.
    """
    names = [set(own) for own in heard]
    everyone = set().union(*names)
    shared = len(names) == 1 or len(everyone) < sum(map(len, names))
    return len(everyone) == 1 or (shared and any(len(own) > 1 for own in names))


def absences(stations: Sequence[Station], counts: Sequence[int], total: int) -> list[str]:
    return [
        f"Station {station.id} has {count} of the {counted(total, 'epoch')}, and is missing from the rest."
        for station, count in zip(stations, counts, strict=True)
        if count < total
    ]


def _by_epoch(values: FloatArray, rows: IntArray) -> FloatArray:
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def _one_truth(places: list[FloatArray], notes: list[str]) -> FloatArray | None:
    known = places[0] if places else None
    for own in places[1:]:
        if known is None or known.shape != own.shape or (np.abs(own - known) > _SAME_PLACE).any():
            notes.append(
                "Ignoring the positions in the file. They differ between stations, so they are not the user's."
            )
            return None
        known = np.where(np.isnan(known), own, known)
    return known
