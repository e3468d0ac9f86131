"""The work behind `nearfix record`: list what each station holds, agree on the epochs, and fetch them."""

import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nearfix.client import ServiceError
from nearfix.errors import InputError, NearfixError
from nearfix.messages.limits import MAX_EPOCH, MAX_TIME, MIN_EPOCH
from nearfix.messages.snapshots import Snapshot, is_name, stored_epoch
from nearfix.recordings.matching import REACH, group_by_time, is_numbered_by_time, microseconds
from nearfix.recordings.merging import absences
from nearfix.recordings.recording import block_shape, corner
from nearfix.recordings.writing import write_in_blocks
from nearfix.support.output import replacing
from nearfix.support.text import counted, listing, printable, quoted
from nearfix.timing import consensus
from nearfix_cli.connecting import TOKEN_REMEDIES, Connection

_BY_ARRIVAL = "They came with no times, so --since and --until go by their arrival, in Unix time"
_RETENTION = "A station removes a snapshot after NEARFIX_RETENTION_S, which is a day unless it is set."


@dataclass(frozen=True)
class Selection:
    first_epoch: int | None
    last_epoch: int | None
    since: float | None
    until: float | None

    def __post_init__(self) -> None:
        for options, (low, high), limit in (
            (("--first-epoch", "--last-epoch"), (self.first_epoch, self.last_epoch), MAX_EPOCH),
            (("--since", "--until"), (self.since, self.until), MAX_TIME),
        ):
            for option, value in zip(options, (low, high), strict=True):
                if value is not None and not abs(value) <= limit:
                    raise InputError(f"{option} is {value}, but it must be within {limit:.3g} of zero.")
            if low is not None and high is not None and high < low:
                raise InputError(f"{options[1]} is {high}, before {options[0]} of {low}. Swap them.")


class Epoch(NamedTuple):
    user: str
    number: int
    stored: dict[int, tuple[int, float | None]]
    """By a station's place in the site: its own number for its snapshot, and that snapshot's time."""


class Recorder(ExitStack):
    def __init__(self, connection: Connection, without: Iterable[str]) -> None:
        super().__init__()
        self.notes: list[str] = []
        self._thinned: set[str] = set()
        self._connection, self._site = connection, connection.site
        left_out = {self._site.station(name).id for name in without}
        self._asked = [place for place, station in enumerate(self._site.stations) if station.id not in left_out]

    def __enter__(self) -> Self:
        urls = {place: self._site.stations[place].url for place in self._asked}
        self._clients = {place: self.enter_context(self._connection.client(url)) for place, url in urls.items()}
        return self

    def find(self, users: Sequence[str], selection: Selection, most: int | None = None) -> list[Epoch]:
        """The epochs of which any station has a selected snapshot, user by user, and at `most` so many of each."""
        found = []
        for user in users:
            if not is_name(user):
                raise InputError(f"--user is {quoted(user)}, but a name has 1 to 200 characters, and no control ones.")
            if not (epochs := self._epochs(user, selection)):
                raise InputError(self._why_none(user))
            # Stations that match by time number one epoch differently, by up to a window.
            first, slack = selection.first_epoch, microseconds(self._site.match_within or 0)
            if first is not None and selection.since is None and epochs[0].number > first + slack:
                self.notes.append(f"The first epoch of {quoted(user)} is {epochs[0].number}, not {first}. {_RETENTION}")
            if most is not None and len(epochs) > most:
                self.notes.append(f"Took {most} of the {len(epochs)} epochs of {quoted(user)}, evenly spread.")
                self._thinned.add(user)
                epochs = [epochs[row] for row in np.linspace(0, len(epochs) - 1, most).round().astype(int)]
            found += epochs
        return found

    def _epochs(self, user: str, selection: Selection) -> list[Epoch]:
        """A station whose clock puts its snapshot just outside the selection still has its part in the epoch."""
        chosen = {number for place in self._asked for number, _ in self._listed(place, user, selection)}
        if not chosen:
            return []
        window = microseconds(self._site.match_within or 0)
        margin = (REACH + 2) * window
        around = Selection(max(min(chosen) - margin, MIN_EPOCH + 1), min(max(chosen) + margin, MAX_EPOCH), None, None)
        stored = [(number, place, time) for place in self._asked for number, time in self._listed(place, user, around)]
        timed = [row for row in stored if window and is_numbered_by_time(row[0], row[2])]
        names: dict[tuple[int, int, float | None], int] = {}
        for group in group_by_time([row[0] for row in timed], [row[1] for row in timed], window):
            names |= {timed[member]: timed[group[0]][0] for member in group}
        epochs: dict[int, dict[int, tuple[int, float | None]]] = defaultdict(dict)
        for number, place, time in stored:
            epochs[names.get((number, place, time), number)][place] = number, time
        wanted = (name for name, own in epochs.items() if any(number in chosen for number, _ in own.values()))
        return [Epoch(user, name, epochs[name]) for name in sorted(wanted)]

    def _listed(self, place: int, user: str, selection: Selection) -> list[tuple[int, float | None]]:
        with self._asking(place):
            return list(self._clients[place].snapshot_times(user, **vars(selection)))

    def _why_none(self, user: str) -> str:
        held = [row for place in self._asked for row in self._listed(place, user, Selection(None, None, None, None))]
        if not held:
            return f"No station has a snapshot of {quoted(user)}. Fusion lists the users at /v1/users. {_RETENTION}"
        numbers, times = [number for number, _ in held], [time for _, time in held if time is not None]
        clock = f"Their times are {min(times)} to {max(times)} s" if times else _BY_ARRIVAL
        return (
            f"No station has a snapshot of {quoted(user)} in that range. They have the epochs {min(numbers)} to "
            f"{max(numbers)}. {clock}."
        )

    def write(self, epochs: list[Epoch], path: Path, advance: Callable[[int], None]) -> str:
        """Fetch the snapshots, write them, and say what was written. Memory holds one page of them at a time."""
        site, shape = self._site, block_shape(self._site, len(epochs))
        looks = max(station.looks for station in site.stations)
        carriers = np.full((*shape[:2], looks), np.nan)
        pilots, noise_variances = np.ones(shape[:2], np.complex128), np.full(shape[:2], np.nan)
        counts, dtype = Counter[int](), np.dtype(np.complex64)
        with replacing(path) as file, tempfile.TemporaryFile(prefix="nearfix-") as scratch:
            samples = np.memmap(scratch, np.complex128, "w+", shape=shape)
            samples[:] = np.nan
            for place in self._asked:
                station = site.stations[place]
                for row, snapshot in self._fetched(place, epochs):
                    samples[(row, place, *corner(site, station))] = snapshot.samples
                    dtype = np.promote_types(dtype, snapshot.samples.dtype)
                    if snapshot.carriers is not None:
                        carriers[row, place, : station.looks] = snapshot.carriers
                    pilots[row, place] = snapshot.pilot
                    noise_variances[row, place] = snapshot.noise_variance or math.nan
                    counts[place] += 1
                    advance(1)
            if not counts:
                raise InputError(" ".join(["None of the snapshots could be taken.", *self.notes, _RETENTION]))
            beside = self._about(epochs)
            if not np.isnan(carriers).all():
                beside["look_carriers_hz"] = carriers
            if (pilots != 1).any():
                beside["pilots"] = pilots
            if not np.isnan(noise_variances).all():
                beside["noise_variances"] = noise_variances
            write_in_blocks(file, samples, shape, dtype, looks, beside)
        self.notes += absences(site.stations, [counts[place] for place in range(shape[1])], len(epochs))
        users, numbers = list(dict.fromkeys(epoch.user for epoch in epochs)), [epoch.number for epoch in epochs]
        return (
            f"Wrote {printable(str(path))}: {counted(len(epochs), 'epoch')} of {listing(map(quoted, users))}, from "
            f"{min(numbers)} to {max(numbers)}, with {counted(counts.total(), 'snapshot')}."
        )

    def _fetched(self, place: int, epochs: list[Epoch]) -> Iterator[tuple[int, Snapshot]]:
        """A station's snapshots with their rows. Retention may have removed some since they were listed."""
        station, rows, others = self._site.stations[place], defaultdict[str, dict[int, int]](dict), []
        for row, epoch in enumerate(epochs):
            if place in epoch.stored:
                rows[epoch.user][epoch.stored[place][0]] = row
        client = self._clients[place]
        with self._asking(place):
            for user, own in rows.items():
                spans = [(number, number) for number in own] if user in self._thinned else [(min(own), max(own))]
                asked = (client.snapshots(user, first_epoch=first, last_epoch=last) for first, last in spans)
                for snapshot in chain.from_iterable(asked):
                    if snapshot.samples.shape != station.snapshot_shape:
                        others.append(snapshot.samples.shape)
                    elif stored_epoch(snapshot) in own:
                        yield own[stored_epoch(snapshot)], snapshot
        if others:
            self.notes.append(
                f"Left out {counted(len(others), 'snapshot')} of station {station.id} with the shape {others[0]}, "
                f"where the site file has {station.snapshot_shape}. Give the site file that the station ran on."
            )

    def _about(self, epochs: list[Epoch]) -> dict[str, ArrayLike]:
        """Each epoch's number, its time if all have one, and its user if there are several."""
        users = np.array([epoch.user for epoch in epochs])
        about: dict[str, ArrayLike] = {"epochs": np.array([epoch.number for epoch in epochs], np.int64)}
        if (users != users[0]).any():
            about["users"] = users
        stamps = np.full((len(self._site.stations), len(epochs)), np.nan)
        for row, epoch in enumerate(epochs):
            for place, (_, time) in epoch.stored.items():
                stamps[place, row] = math.nan if time is None else time
        untimed = int(np.isnan(stamps).all(axis=0).sum())
        if not untimed:
            about["times"] = times = np.fmin.reduce(stamps)
            for user in np.unique(users) if self._site.match_within is None else ():
                own = users == user
                times[own], notes = consensus(stamps[:, own], [f"station {s.id}" for s in self._site.stations])
                self.notes += notes
        elif untimed < len(epochs):
            self.notes.append(f"The recording has no times, since {untimed} of its epochs were sent without.")
        return about

    @contextmanager
    def _asking(self, place: int) -> Iterator[None]:
        name = self._site.stations[place].id
        try:
            yield
        except ServiceError as error:
            remedy = TOKEN_REMEDIES.get(error.status or 0, f"To record the others alone, add --without {name}.")
            if error.code == "no_route":
                remedy = "Its nearfix is too old to give snapshots back. Upgrade it."
            raise NearfixError(f"Cannot read station {name}. {printable(str(error))} {remedy}") from None
