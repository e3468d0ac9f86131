"""Variables that differ only in a number, such as a cell or a group for each epoch, as one array."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable
from nearfix.recordings.naming import numbers_in, template


def series(variables: Iterable[Variable]) -> list[Variable]:
    """Each family of equal shape, with a leading axis for each number that varies in the names."""
    families = defaultdict(list)
    for variable in variables:
        if variable.size:
            families[template(variable.name)].append(variable)
    stacks = (_stacked(name, members) for name, members in families.items() if len(members) > 1)
    return [stack for stack in stacks if stack]


def _stacked(name: str, members: list[Variable]) -> Variable | None:
    if len({(member.shape, member.is_text) for member in members}) > 1:
        return None
    table = np.array([numbers_in(member.name) for member in members], np.int64)
    varying = [column for column in table.T if column.min() < column.max()]
    cells = any(mark in name for mark in ("{*", "(*"))  # counted from 1, and an empty cell keeps its place
    numbers = [np.unique(column) for column in varying]
    if cells and math.prod(int(own[-1]) for own in numbers) <= 4 * len(members):
        numbers = [np.arange(min(own[0], 1), own[-1] + 1) for own in numbers]
    grid = tuple(map(len, numbers))
    if not grid or math.prod(grid) > 4 * len(members):
        return None
    slots = np.full(grid, -1)
    slots[tuple(map(np.searchsorted, numbers, varying))] = np.arange(len(members))
    if (slots >= 0).sum() < len(members):  # ch1 and ch01
        return None
    sources = tuple(source for member in members for source in member.sources)
    if members[0].is_text:  # a cell array of names
        texts = [members[slot].whole()[0] if slot >= 0 else "" for slot in slots.ravel()]
        return replace(Variable.of_texts(name, texts), sources=sources)
    shape, is_complex = members[0].shape, any(member.is_complex for member in members)

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        inner = axis - len(grid)
        chosen = slots if inner >= 0 else slots.take(np.arange(start, stop), axis)
        each = [stop - start if place == inner else size for place, size in enumerate(shape)]
        values = np.full((*chosen.shape, *each), np.nan, np.complex128 if is_complex else np.float64)
        for place, slot in np.ndenumerate(chosen):
            if slot >= 0:
                values[place] = members[slot].read(inner, start, stop) if inner >= 0 else members[slot].whole()
        return values

    numbered = () if cells else tuple(numbers)
    return Variable(name, grid + shape, is_complex, read, numbered, unit=members[0].unit, sources=sources)
