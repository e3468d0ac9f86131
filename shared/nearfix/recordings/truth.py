"""What may come with the samples: true positions, epoch numbers, times and a format version."""

import re
from collections.abc import Sequence

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.naming import leaf
from nearfix.recordings.variables import Variable
from nearfix.recordings.writing import VERSION, VERSION_KEY
from nearfix.support.text import counted, listing
from nearfix.types import FloatArray, IntArray

POSITIONS = re.compile(r"(((true|user|ue)_?)?(positions?|pos)|(ground_?)?truth)(_m)?")
EPOCHS = re.compile(r"epochs?|(epoch|frame|snapshot)_?(id|index|idx|number|no|nr)s?|frames?")
TIMES = re.compile(r"(?:t|times?|time_?stamps?|date_?times?)(?:_?(s|sec|seconds|ms|us|µs|ns))?")
_UNITS = {"ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}


def check_version(variables: Sequence[Variable]) -> None:
    for variable in variables:
        if variable.name == VERSION_KEY and variable.size == 1 and (version := variable.whole().item().real) > VERSION:
            raise InputError(f"the file is version {version:g}, and this nearfix reads {VERSION}. Upgrade nearfix.")


def named_like(pattern: re.Pattern[str], variables: Sequence[Variable]) -> list[Variable]:
    """The real variables with such a name, the plainest name first."""
    found = [variable for variable in variables if pattern.fullmatch(leaf(variable.name)) and not variable.is_complex]
    return sorted(found, key=lambda variable: leaf(variable.name) not in ("epochs", "epoch", "times"))


def find_epochs(variables: Sequence[Variable], count: int) -> IntArray | None:
    """The variable `epochs`, or the like, if it holds a whole number for each epoch."""
    for variable in named_like(EPOCHS, variables):
        if variable.size == count:
            values = variable.whole().ravel()
            with np.errstate(invalid="ignore"):
                numbers = values.astype(np.int64)
            if (numbers == values).all():
                return numbers
    return None


def find_times(variables: Sequence[Variable], count: int, notes: list[str]) -> FloatArray | None:
    """The variable `times`, or the like, in seconds."""
    named = named_like(TIMES, variables)
    for variable in named:
        if variable.size == count and np.isfinite(values := variable.whole().ravel()).all():
            return seconds(values.astype(np.float64), leaf(variable.name), notes)
    if wrong := [variable for variable in named if leaf(variable.name) == "times"]:
        notes.append(f"Ignoring {wrong[0]}: {counted(count, 'epoch')} need one finite time each.")
    return None


def seconds(values: FloatArray, name: str, notes: list[str]) -> FloatArray:
    """By the unit in the name, as in time_ms. Without one, a count from 1970 shows its unit by its size."""
    match = TIMES.fullmatch(name)
    if match and match[1]:
        return values / _UNITS.get(match[1], 1.0)
    for unit in ("ms", "us", "ns"):
        if 1e9 < values.min() / _UNITS[unit] < 4e9:
            notes.append(f"Reading {name} as {unit} since 1970. If that is wrong, add the unit to its name: time_s.")
            return values / _UNITS[unit]
    if 4e4 < values.min() < values.max() < 6e4 and np.ptp(values) < 2e-4 * len(values):  # 2009 to 2064
        notes.append(f"Reading {name} as seconds. If it holds a spreadsheet's days, format the column as dates.")
    return values


def find_positions(variables: Sequence[Variable], count: int, epochs_last: bool, notes: list[str]) -> FloatArray | None:
    """The variable whose name says that it holds the users' positions."""
    named = [variable for variable in variables if POSITIONS.fullmatch(leaf(variable.name))]
    if len(whole := [variable for variable in named if "*" in variable.name]) == 1:  # one in each epoch's group
        named = whole
    if len(usual := [variable for variable in named if leaf(variable.name) == "positions"]) == 1:
        named = usual
    if len(named) > 1:
        notes.append(f"The true positions could be {listing(map(str, named), 'or')}. Choose with --positions NAME.")
    elif named:
        try:
            return as_positions(named[0], count, epochs_last)
        except InputError as error:
            notes.append(f"Ignoring the true positions: {error}")
    return None


def as_positions(variable: Variable, count: int, epochs_last: bool) -> FloatArray:
    """Shape (count, 2 or 3), from that shape, its transpose, or one position for a user who stands still."""
    shape = [size for size in variable.shape if size != 1]
    rows = len(shape) == 2 and shape[0] == count and shape[1] in (2, 3)
    columns = len(shape) == 2 and shape[1] == count and shape[0] in (2, 3)
    if variable.is_complex or not (rows or columns or shape in ([2], [3])):
        raise InputError(
            f"{variable.label} is {'complex ' * variable.is_complex}{variable.dimensions}, "
            f"but {counted(count, 'epoch')} need real positions of {count} x 2 or {count} x 3."
        )
    with np.errstate(all="ignore"):
        values = variable.whole().astype(np.float64).reshape(shape)
    values[~np.isfinite(values)] = np.nan
    if len(shape) == 1:
        return np.tile(values, (count, 1))
    return values.T if columns and (epochs_last or not rows) else values  # a square runs the way the samples do
