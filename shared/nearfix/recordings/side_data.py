"""What a file says beside its samples: each epoch's number, time, user, carrier and true position.

Every reader hands these over as named arrays, so that a name means the same in every format.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents
from nearfix.recordings.look_carriers import find_look_carriers, hertz_by_size
from nearfix.recordings.meanings import HERTZ, PER_METRE, PER_SECOND, bare, has_role, stated_unit, unit_size
from nearfix.recordings.naming import leaf
from nearfix.support.text import counted, listing
from nearfix.types import FloatArray, IntArray, TextArray

_UNIT_OF = {
    "time": "(time(stamp)?s?|t)",
    "carrier": "(freq(uency)?|carrier|fc)",
    "positions": "(pos(itions?)?|length)?",
}
"""How the name of a text such as `time_unit` begins."""


def describe(contents: Contents, variables: Sequence[Variable], *, positions: bool = True) -> Contents:
    """Fill in what `contents` does not yet say about its epochs."""
    side = SideData(variables, contents.count, contents.notes, contents.used)
    if (users := side.users()) is not None:
        contents.users = users
    if (epochs := side.numbers("epoch", contents.users)) is not None:
        contents.epochs = epochs
    if contents.frames is None and contents.epochs is None:
        contents.frames = side.numbers("frame", contents.users)
    if contents.times is None:
        contents.times = side.times()
    if contents.look_carriers is None and contents.look_shape[1] > 1:
        shape = (contents.count, *contents.look_shape)
        contents.look_carriers = find_look_carriers(variables, shape, contents.notes, contents.used)
    if contents.carriers is None and (carriers := side.carriers()) is not None:
        contents.carriers = carriers[:, None]
    if positions and contents.positions is None:
        contents.positions = side.positions(contents.epochs_last)
    return contents


def with_role(role: str, variables: Sequence[Variable]) -> list[Variable]:
    """The variables whose names have this role, the plainest name first and a single letter last."""
    found = [v for v in variables if has_role(leaf(v.name), role) and not v.is_complex]
    return sorted(found, key=lambda v: (bare(leaf(v.name)) not in (role, f"{role}s"), len(bare(leaf(v.name))) == 1))


def are_distinct(numbers: IntArray, users: TextArray | None) -> bool:
    """Whether no user has a number twice."""
    if users is None:
        return len(np.unique(numbers)) == len(numbers)
    return len(set(zip(numbers.tolist(), users.tolist(), strict=True))) == len(numbers)


class SideData:
    """Finds what describes `count` epochs among named arrays. The names of those that it takes are added to `used`."""

    def __init__(self, variables: Sequence[Variable], count: int, notes: list[str], used: set[str]) -> None:
        self._variables, self._count, self._notes, self._used = variables, count, notes, used

    def numbers(self, role: str, users: TextArray | None, *, repeats: bool = False) -> IntArray | None:
        """A whole number for each epoch. `role` is "epoch" or "frame"."""
        for variable, values in self._columns(role):
            with np.errstate(invalid="ignore"):
                numbers = values.astype(np.int64)
            if (numbers == values).all() and (repeats or are_distinct(numbers, users)):
                self._used.update(variable.sources)
                return numbers
        return None

    def users(self) -> TextArray | None:
        """Each epoch's user, from texts or from whole numbers."""
        for variable in with_role("user", self._variables):
            is_count = not variable.is_text and leaf(variable.name).endswith("s")  # as in users = 2
            if variable.size == self._count or (variable.size == 1 and not is_count):
                values = variable.whole().ravel()
                if variable.is_text or (np.isfinite(values).all() and not (values % 1).any()):
                    self._used.update(variable.sources)
                    names = values if variable.is_text else np.array([str(int(value)) for value in values.tolist()])
                    return np.resize(names, self._count)
        return None

    def carriers(self) -> FloatArray | None:
        """In hertz."""
        for variable, values in self._columns("carrier", constant=True):
            if (values > 0).any() and not ((values <= 0) | np.isinf(values)).any():
                unit = self._unit(variable, "carrier", HERTZ) or hertz_by_size(values)
                self._used.update(variable.sources)
                return np.resize(values * np.float64(unit), self._count)
        return None

    def times(self, *, with_gaps: bool = False) -> FloatArray | None:
        """In seconds: from one variable, or from one of whole seconds and one of their fractions."""
        found = []
        for variable, values in self._columns("time"):
            finite = np.isfinite(values)
            # A single letter may as well be a temperature or a period, so it is a time only if it behaves like one.
            lettered = bare(leaf(variable.name)) == "t" and not stated_unit(leaf(variable.name), "time", variable.unit)
            rising = len(values) == 1 or (np.diff(values[finite]) > 0).sum() > 0.75 * (finite.sum() - 1)
            if (finite.any() if with_gaps else finite.all()) and (rising or not lettered):
                found.append((variable, values.astype(np.float64)))
            elif leaf(variable.name) == "times":
                self._notes.append(f"Ignoring {variable}: {counted(self._count, 'epoch')} need one finite time each.")
        if not found:
            wrong = [v for v in self._variables if leaf(v.name) == "times" and v.size != self._count]
            self._notes += [f"Ignoring {v}: {counted(self._count, 'epoch')} need one time each." for v in wrong[:1]]
            return None
        in_units = [(v, values / (self._unit(v, "time", PER_SECOND) or 1.0)) for v, values in found]
        for whole, seconds in in_units:
            for part, fractions in in_units:
                if part is not whole and not np.nansum(seconds % 1) and self._is_fraction(part, fractions):
                    self._used.update(whole.sources + part.sources)
                    return seconds + fractions
        variable, seconds = max(in_units, key=lambda pair: len(np.unique(pair[1])))  # the finest clock
        self._used.update(variable.sources)
        return seconds if self._unit(variable, "time", PER_SECOND) else self._by_size(seconds, leaf(variable.name))

    def positions(self, epochs_last: bool) -> FloatArray | None:
        """In metres: from the columns x, y and z of a table, or the variable whose name says that it holds them."""
        columns = [next((v for v in with_role(axis, self._variables) if v.is_column), None) for axis in "xyz"]
        if columns[0] and columns[1]:
            axes = [(axis, column) for axis, column in zip("xyz", columns, strict=True) if column]
            self._used.update(source for _, column in axes for source in column.sources)
            values = np.stack([v.whole() / (self._unit(v, axis, PER_METRE) or 1.0) for axis, v in axes], axis=1)
            known = np.isfinite(values[:, :2]).all(axis=1, keepdims=True)
            return np.where(known, values, np.nan) if known.any() else None
        named = [
            v for v in self._variables if has_role(leaf(v.name), "positions") and not (v.is_text or v.is_attribute)
        ]
        if len(whole := [variable for variable in named if "*" in variable.name]) == 1:  # one in each epoch's group
            named = whole
        if len(usual := [variable for variable in named if leaf(variable.name) == "positions"]) == 1:
            named = usual
        if len(named) > 1:
            choices = listing(map(str, named), "or")
            self._notes.append(f"The true positions could be {choices}. Choose with --positions NAME.")
        elif named:
            try:
                return self.as_positions(named[0], epochs_last)
            except InputError as error:
                self._notes.append(f"Ignoring the true positions: {error}")
        return None

    def as_positions(self, variable: Variable, epochs_last: bool) -> FloatArray:
        """Shape (count, 2 or 3), from that shape, its transpose, or one position for a user who stands still."""
        count, shape = self._count, [size for size in variable.shape if size != 1]
        rows = len(shape) == 2 and shape[0] == count and shape[1] in (2, 3)
        columns = len(shape) == 2 and shape[1] == count and shape[0] in (2, 3)
        if variable.is_complex or variable.is_text or not (rows or columns or shape in ([2], [3])):
            raise InputError(
                f"{variable.label} is {'complex ' * variable.is_complex}{variable.dimensions}, "
                f"but {counted(count, 'epoch')} need real positions of {count} x 2 or {count} x 3."
            )
        self._used.update(variable.sources)
        with np.errstate(all="ignore"):
            values = variable.whole().astype(np.float64).reshape(shape)
        values /= self._unit(variable, "positions", PER_METRE) or 1.0
        values[~np.isfinite(values)] = np.nan
        if len(shape) == 1:
            return np.tile(values, (count, 1))
        return values.T if columns and (epochs_last or not rows) else values  # a square runs the way the samples do

    def _columns(self, role: str, *, constant: bool = False) -> Iterator[tuple[Variable, NDArray[Any]]]:
        """The variables of this role that have a number for each epoch or, if `constant`, perhaps one for all."""
        for variable in with_role(role, self._variables):
            if not variable.is_text and (variable.size == self._count or (constant and variable.size == 1)):
                yield variable, variable.whole().ravel()

    def _unit(self, variable: Variable, role: str, sizes: dict[str, float]) -> float | None:
        """By the variable's name, its attribute, or a text such as `time_unit`."""
        unit = stated_unit(leaf(variable.name), role, variable.unit)
        for text in self._variables if not unit and role in _UNIT_OF else ():
            is_unit = text.is_text and text.size == 1 and re.fullmatch(f"{_UNIT_OF[role]}units?", bare(leaf(text.name)))
            if is_unit and (stated := stated_unit("", role, text.whole().item())) in sizes:
                self._used.update(text.sources)
                return sizes[stated]
        return unit_size(sizes, unit, variable.name, self._notes)

    def _is_fraction(self, variable: Variable, seconds: FloatArray) -> bool:
        finer = (self._unit(variable, "time", PER_SECOND) or 1.0) > 1 or "frac" in leaf(variable.name)
        return finer and not ((seconds < 0) | (seconds >= 1)).any()

    def _by_size(self, values: FloatArray, name: str) -> FloatArray:
        """Times without a unit are seconds, unless their size shows a count from 1970 in another unit."""
        low, high = np.nanmin(values), np.nanmax(values)
        for unit in ("ms", "us", "ns"):
            if 1e9 < low / PER_SECOND[unit] < 4e9:
                self._notes.append(f"Reading {name} as {unit} since 1970. Otherwise, give --rename {name}=time_s.")
                return values / PER_SECOND[unit]
        if 4e4 < low < high < 6e4 and high - low < 2e-4 * len(values):  # 2009 to 2064
            self._notes.append(f"Reading {name} as seconds. For a spreadsheet's days, give --rename {name}=time_days.")
        return values
