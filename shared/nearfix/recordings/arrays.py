"""A recording from a file's named arrays: the samples, and what the other arrays say about them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.recordings.alignment import Storage
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.doubts import doubt_epochs
from nearfix.recordings.layout import choose_layout
from nearfix.recordings.meanings import PATTERNS, has_role
from nearfix.recordings.merging import side_by_side
from nearfix.recordings.naming import leaf, owner, template, without_id
from nearfix.recordings.selection import CELL, Reading, choose_reading, find_variable, with_pairs
from nearfix.recordings.series import series
from nearfix.recordings.side_data import SideData, describe, with_role
from nearfix.recordings.writing import TRUE_CHANNELS_KEY, VERSION, VERSION_KEY
from nearfix.site.model import Station
from nearfix.types import ComplexArray

_OWN_NAMES = ("", VERSION_KEY, TRUE_CHANNELS_KEY)
"""What nearfix itself writes is never reported as unused."""


def read_arrays(listed: list[Variable], stations: Sequence[Station], hints: Hints) -> Contents:
    """`hints.positions`, if given, names a variable."""
    for variable in listed:
        is_version = variable.name == VERSION_KEY and variable.size == 1 and not variable.is_text
        if is_version and (version := variable.whole().item().real) > VERSION:
            raise InputError(f"the file is version {version:g}, and this nearfix reads {VERSION}. Upgrade nearfix.")
    variables = with_pairs(listed)
    stacks = series(variable for variable in variables if not variable.is_link)
    chosen = choose_reading(variables, stacks, stations, hints)
    if hints.axes and "users" in hints.axes:
        first, own = next(
            (v, (s,) if len(chosen) > 1 else stations) for v, s in zip(chosen, stations, strict=False) if v
        )
        layout = choose_layout(first, own, hints.axes, [])
        variables = [_for_each_user(v, layout.length("epochs"), layout.length("users")) for v in variables]
    shared = [v for v in (*stacks, *variables) if owner(v.name, stations) is None or len(stations) == 1]
    if len(chosen) == 1 and chosen[0]:
        contents = _one_array(chosen[0], variables, stations, hints)
    else:
        shared = [v for v in shared if not (template(v.name).count("*") and _in_cells(v, chosen))]
        contents = _an_array_each(chosen, variables, shared, stations, hints)
    if hints.positions:
        named = find_variable([*stacks, *variables], hints.positions, "--positions, which names no file,")
        side = SideData(variables, contents.count, contents.notes, contents.used)
        contents.positions, contents.named_positions = side.as_positions(named, contents.epochs_last), True
    describe(contents, shared)
    if not any(variable and variable.is_link for variable in chosen):  # or else its target would seem unused
        contents.names = [name for v in listed if not v.is_link for name in v.sources if name not in _OWN_NAMES]
    return contents


def _for_each_user(variable: Variable, epochs: int, users: int) -> Variable:
    """Side data of shape (epochs, users, ...), (epochs,) or (users,), with a row for each user in each epoch."""
    role = next((role for role in PATTERNS if has_role(leaf(variable.name), role)), None)
    if role is None or variable.is_complex:
        return variable
    if role == "user" and variable.size == users:
        values = np.tile(variable.whole().ravel(), epochs)
    elif variable.shape[:2] == (epochs, users):
        values = variable.whole().reshape(epochs * users, *variable.shape[2:])
    elif variable.size == epochs:
        values = np.repeat(variable.whole(), users)
    else:
        return variable
    return variable.holding(values)


def _samples(variable: Variable, stations: Sequence[Station], hints: Hints, others: list[Variable]) -> Contents:
    notes: list[str] = []
    layout = choose_layout(variable, stations, hints.axes, notes)
    contents = Contents.of(layout, notes)
    if not hints.axes:
        contents.doubt = doubt_epochs(layout, others, notes)
        if "*" in variable.name and layout.axes[0] != "epochs":
            notes.append(f"Reading {variable} as {' x '.join(layout.axes)}, in the order of the numbers in the names.")
    return contents


def _one_array(samples: Variable, variables: list[Variable], stations: Sequence[Station], hints: Hints) -> Contents:
    """All stations along one axis. Each may have its own side data: by its name, or as (epochs, stations)."""
    contents = _samples(samples, stations, hints, variables)
    if len(stations) == 1:
        return contents
    shape = (contents.count, len(stations))
    own = [_own(variables, stations, index) for index in range(len(stations))]
    for role in ("epoch", "frame", "time", "user", "carrier"):
        for table in with_role(role, variables):
            if table.shape in (shape, shape[::-1]):
                by_rows = table.shape == shape and not (contents.epochs_last and shape == shape[::-1])
                for index, column in enumerate(table.whole().T if by_rows else table.whole()):
                    own[index].append(table.holding(column))

    def read(index: int, start: int, stop: int) -> list[ComplexArray]:
        return [contents.read(start, stop)[index]]

    parts = [
        describe(
            replace(contents, read=partial(read, index), epochs=None, look_shape=(1, station.looks)),
            own[index],
            positions=False,
        )
        for index, station in enumerate(stations)
    ]
    merged = side_by_side(parts, stations, "axis", hints)
    by_times = hints.match_within is not None and all(part.times is not None for part in parts)
    may_be_reordered = hints.align or by_times or any(part.epochs is not None for part in parts)
    if merged.count == contents.count and not may_be_reordered:
        merged.read, merged.epochs = contents.read, contents.epochs  # in step, so the array is read once for all
    return merged


def _an_array_each(
    chosen: Reading, variables: list[Variable], shared: list[Variable], stations: Sequence[Station], hints: Hints
) -> Contents:
    parts = []
    for variable, station in zip(chosen, stations, strict=True):
        part = variable and _samples(variable, (station,), hints, variables)
        parts.append(
            describe(part, _beside(variable, variables, station), positions=False) if part and variable else None
        )
    # Arrays of one length share an epoch axis if the file lists epoch numbers or a walk's positions once for all.
    counts = {part.count for part in parts if part}
    storage: Storage = "streams"
    if len(counts) == 1:
        common = describe(Contents(counts.pop(), lambda *_: []), shared)
        walks = common.positions is not None and len(np.unique(common.positions, axis=0)) > 1
        storage = "axis" if walks or common.epochs is not None else storage
    contents = side_by_side(parts, stations, storage, hints)
    if (first := chosen[0]) and not hints.axes and contents.count == len(stations) and CELL.search(first.name):
        contents.notes.append(
            f"Reading {first} as the first station's epochs. "
            "If it is the first epoch, give --axes epochs,stations,antennas."
        )
    return contents


def _in_cells(variable: Variable, chosen: Reading) -> bool:
    """Whether it is a field of the structs that hold the stations' samples, such as bs(2).position."""
    names = [own.name for own in chosen if own and "*" not in own.name]  # in a series, the structs are the epochs
    home = template(variable.name).rpartition(".")[0]
    return bool(home) and any(template(name).rpartition(".")[0] == home for name in names)


def _beside(samples: Variable, variables: list[Variable], station: Station) -> list[Variable]:
    """The station's own variables, under names without its id: times_bs1, bs1/times, bs(1).times, times{1}."""
    cell = CELL.search(samples.name)
    if cell:
        return [replace(v, name=v.name.replace(cell[0], "")) for v in variables if cell[0] in v.name]
    own = _own(variables, (station,), 0)
    return [*series(own), *own] if own else [v for v in variables if _home(v) == _home(samples) != ""]


def _own(variables: list[Variable], stations: Sequence[Station], index: int) -> list[Variable]:
    own = [variable for variable in variables if owner(variable.name, stations) == index]
    return [replace(variable, name=without_id(variable.name, stations[index])) for variable in own]


def _home(variable: Variable) -> str:
    return variable.name[: -len(leaf(variable.name))]
