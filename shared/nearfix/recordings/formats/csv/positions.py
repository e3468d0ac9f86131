"""True positions as CSV columns: beside the samples, or in a file of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.table import UnknownHeaderError, headed_table, plain_table, preamble
from nearfix.support.text import counted
from nearfix.types import FloatArray, IntArray

EPOCH = "(epoch|snapshot|frame)(id|index|idx|number|no|nr)?"
COORDINATES = {axis: f"(true|user|pos|position)?{axis}m?" for axis in "xyz"}

Truth = dict[int, tuple[float, ...]]


def coordinates(numbers: Numbers, lines: Sequence[int], cells: Mapping[str, Sequence[str]]) -> FloatArray:
    return np.stack([numbers.reals(cells[axis], lines, axis) for axis in "xyz" if axis in cells], axis=1)


def note_positions(truth: Truth, values: FloatArray, epochs: IntArray, lines: Sequence[int] | IntArray) -> None:
    """Add these rows' positions to `truth`. Rows without one are passed over."""
    rows = np.flatnonzero(np.isfinite(values[:, :2]).all(axis=1))
    changed = np.ones(len(rows), bool)
    changed[1:] = (epochs[rows[1:]] != epochs[rows[:-1]]) | (values[rows[1:], :2] != values[rows[:-1], :2]).any(axis=1)
    for row in rows[changed]:
        position = tuple(values[row].tolist())
        if truth.setdefault(int(epochs[row]), position)[:2] != position[:2]:
            raise InputError(
                f"line {lines[row]} gives a second position for epoch {epochs[row]}. "
                "The columns x and y are the user's true position; rename them if they are something else."
            )


def positions_by_epoch(truth: Truth, epochs: IntArray) -> FloatArray:
    unknown = (np.nan,) * len(next(iter(truth.values())))
    return np.array([truth.get(epoch, unknown) for epoch in epochs.tolist()])


def read_positions(path: Path, epochs: IntArray, decimal: str | None, notes: list[str]) -> FloatArray:
    """Columns x, y and perhaps z: matched by an epoch column if there is one, or else a row for each epoch."""
    try:
        head, names = preamble(path), {"epoch": EPOCH, **COORDINATES}
        table = headed_table(path, head, names, lambda found: {"x", "y"} <= found) or plain_table(path, head)
    except UnknownHeaderError:
        table = None
    if table is None or (not table.columns and len(table.first) > 3):
        raise InputError("found no positions. The columns must be x,y in metres, with z and epoch optional.")
    if not table.columns:
        axes = list("xyz"[: len(table.first)])
        table = replace(table, first=axes, columns={axis: place for place, axis in enumerate(axes)})
    numbers, truth, count = Numbers(table.delimiter, decimal), Truth(), 0
    for lines, columns in table.batches():
        cells = {name: columns[place] for name, place in table.columns.items()}
        numbers.learn(cells["x"], cells["y"])
        keys = numbers.wholes(cells["epoch"], lines, "epoch") if "epoch" in cells else count + np.arange(len(lines))
        note_positions(truth, coordinates(numbers, lines, cells), keys, lines)
        count += len(lines)
    if "epoch" not in table.columns:
        if count != len(epochs):
            raise InputError(
                f"it has {counted(count, 'position')} for {counted(len(epochs), 'epoch')}. "
                "Give a row for each epoch, or add an epoch column."
            )
        epochs = np.arange(count)
    strangers = truth.keys() - set(epochs.tolist())
    if len(strangers) == len(truth):
        raise InputError(f"it has no position for any of the recording's epochs, {epochs.min()} to {epochs.max()}.")
    if strangers == {int(epochs.max()) + 1} and int(epochs.min()) not in truth:
        raise InputError(
            f"its epochs run to {max(strangers)}, but the recording's from {epochs.min()} to {epochs.max()}, so they "
            "seem to be counted from another start. Renumber them, or delete the epoch column to match by order."
        )
    if strangers:
        notes.append(f"{path} has positions for {counted(len(strangers), 'epoch')} that the recording lacks.")
    return positions_by_epoch(truth, epochs)
