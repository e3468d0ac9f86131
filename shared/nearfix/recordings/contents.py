"""What a reader is told, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nearfix.recordings.layout import Layout
from nearfix.recordings.renaming import Renaming
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray, IntArray, TextArray

Pairing = Literal["numbers", "times", "order"]
"""What decides which snapshots of different stations belong to one epoch."""

PER_EPOCH = ("epochs", "frames", "times", "users", "carriers", "look_carriers", "positions")
"""The fields of `Contents` that have a row for each epoch."""


@dataclass(frozen=True)
class Hints:
    """The user's answers to what a file leaves open. See `open_recording`."""

    variable: tuple[str, ...] = ()
    imaginary: str | None = None
    axes: tuple[str, ...] | None = None
    index_base: int | None = None
    decimal: Literal[".", ","] | None = None
    datatype: str | None = None
    positions: str | None = None
    align: Pairing | None = None
    renaming: Renaming = field(default_factory=Renaming)
    match_within: float | None = None
    """The site's `match_within_s`."""


@dataclass
class Contents:
    """What a reader found for some stations."""

    count: int
    read: Callable[[int, int], list[ComplexArray]]
    """(start, stop) -> for each station a fresh array (epochs, *snapshot_shape), NaN where there is no sample."""
    epochs: IntArray | None = None
    times: FloatArray | None = None
    positions: FloatArray | None = None
    frames: IntArray | None = None
    """A radio's own count. It can pair snapshots with each other or with true positions, but does not number them."""
    users: TextArray | None = None
    carriers: FloatArray | None = None
    """In hertz as the file states them, shape (epochs, stations or 1). NaN where it states none."""
    look_carriers: FloatArray | None = None
    """The same for each look, shape (epochs, *look_shape)."""
    look_shape: tuple[int, int] = (1, 1)
    """How many stations these are, and the most looks that one has."""
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """Of everything in the file: variables, columns, fields or files."""
    used: set[str] = field(default_factory=set)
    """Those of the `names` that were put to use."""
    epochs_last: bool = False
    """Whether the file's arrays have their epochs along the last axis."""
    named_positions: bool = False
    """Whether the positions are the variable that the user named."""
    doubt: str | None = None
    """Why the epochs may be subcarriers. It stops the reading, unless the file says more about each epoch."""

    @classmethod
    def of(cls, layout: Layout, notes: list[str]) -> "Contents":
        place, numbers = layout.places.get("epochs"), layout.variable.numbers
        epochs = numbers[place] if place is not None and place < len(numbers) else None
        contents = cls(layout.count, layout.read, epochs, notes=notes, epochs_last=layout.axes[-1] == "epochs")
        contents.look_shape = look_shape(layout.stations)
        if "users" in layout.places:
            rows, users = np.divmod(np.arange(layout.count), layout.length("users"))
            contents.epochs, contents.users = rows if epochs is None else epochs[rows], users.astype(np.str_)
        contents.used.update(layout.variable.sources)
        return contents

    def taken(self, rows: IntArray, shapes: list[tuple[int, ...]]) -> "Contents":
        """Only these epochs, which keep their numbers. `shapes` are those of the stations' snapshots."""
        fields: dict[str, Any] = {"epochs": rows}
        fields |= {name: values[rows] for name in PER_EPOCH if (values := getattr(self, name)) is not None}
        return replace(
            self, count=len(rows), read=lambda start, stop: gather(self.read, rows[start:stop], shapes), **fields
        )


def look_shape(stations: Sequence[Station]) -> tuple[int, int]:
    return len(stations), max(station.looks for station in stations)


def gather(
    read: Callable[[int, int], list[ComplexArray]], rows: IntArray, shapes: list[tuple[int, ...]]
) -> list[ComplexArray]:
    """These rows, read a run at a time: for each of the `shapes` an array (rows, *shape). Row -1 is NaN."""
    parts = [np.full((len(rows), *shape), np.nan, np.complex128) for shape in shapes]
    present = np.flatnonzero(rows >= 0)
    for run in np.split(present, np.flatnonzero(np.diff(rows[present]) != 1) + 1):
        if len(run):
            for part, samples in zip(parts, read(int(rows[run[0]]), int(rows[run[-1]]) + 1), strict=True):
                part[run] = samples
    return parts
