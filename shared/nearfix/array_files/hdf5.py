"""HDF5, and MATLAB's v7.3 and Octave's -hdf5 files, which are HDF5 with the axes reversed."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable, cell_address, typed_variable
from nearfix.errors import import_extra

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LINK_DEPTH = 3
"""Below it a group is not entered again through a link, so that links among groups cannot multiply without end."""
_LONGEST_RANGE = 10**7
_UNIT = ("unit", "units")
_BOOKKEEPING = re.compile(r"_.*|[A-Z]+_\w+|CLASS|NAME|TITLE|VERSION|FLAVOR")
"""The attributes of HDF5 itself and of the programs that write it."""


def is_hdf5(path: Path) -> bool:
    """The signature comes first, or after a user block of 512, 1024, … bytes."""
    with path.open("rb") as file:
        for offset in (0, *(512 << doubling for doubling in range(12))):
            file.seek(offset)
            if file.read(8) == _SIGNATURE:
                return True
    return False


def read_hdf5(path: Path, resources: ExitStack) -> list[Variable]:
    h5py = import_extra("h5py", "hdf5", "Reading HDF5 and MATLAB v7.3 files")
    with path.open("rb") as start:
        matlab = start.read(6) == b"MATLAB"
    file = resources.enter_context(h5py.File(path, "r"))
    walk = _Walk(h5py, file, "." if matlab else "/")
    found = list(walk.item("", file, (), False))
    plain = {identity for variable, identity in found if not variable.is_link}
    variables = []
    for variable, identity in found:  # of several links to a dataset in another file, the first stands for it
        variables.append(replace(variable, is_link=variable.is_link and identity in plain))
        plain.add(identity)
    return variables


class _Walk:
    """Every array and attribute under an item, with what identifies its dataset."""

    def __init__(self, h5py: Any, file: Any, separator: str) -> None:
        self._h5py, self._file, self._separator = h5py, file, separator
        self._seen: set[int] = set()

    def item(self, name: str, item: Any, above: tuple[Any, ...], linked: bool) -> Iterator[tuple[Variable, int]]:
        if item is None or item in above:  # a link to nothing, or back up
            return
        if isinstance(item, self._h5py.Group):
            identity = hash(item.id)
            if not (linked and len(above) > _LINK_DEPTH and identity in self._seen):
                self._seen.add(identity)
                octave = "OCTAVE_NEW_FORMAT" in item.attrs and "value" in item
                yield from (self._octave if octave else self._group)(name, item, (*above, item), linked)
        elif isinstance(item, self._h5py.Dataset):
            kind = item.attrs.get("MATLAB_class")
            if item.shape is None or item.attrs.get("MATLAB_empty"):
                return
            if kind == b"char":
                yield Variable.of_characters(name, np.atleast_2d(item[()]).T), hash(item.id)
            elif kind == b"logical" or "MATLAB_object_decode" in item.attrs:
                yield Variable.of_texts(name), hash(item.id)
            elif item.dtype.kind == "O" and self._separator == ".":
                yield from self._references(name, item, kind == b"cell", (*above, item))
            else:
                yield from _variable(name, item, bool(kind) or self._separator == ".", linked)
                yield from _attributes(name, item, linked)

    def _group(self, name: str, group: Any, above: tuple[Any, ...], linked: bool) -> Iterator[tuple[Variable, int]]:
        yield from _attributes(name, group, linked)
        for key in group:
            if not key.startswith("#"):
                soft = not isinstance(group.get(key, getlink=True), self._h5py.HardLink)
                address = f"{name}{self._separator}{key}" if name else key
                yield from self.item(address, group.get(key), above, linked or soft)

    def _references(self, name: str, item: Any, cell: bool, above: tuple[Any, ...]) -> Iterator[tuple[Variable, int]]:
        """A MATLAB cell array, or one field of a struct array."""
        struct, _, field = name.rpartition(".")
        for index, reference in enumerate(np.ravel(item[()])):
            number = cell_address(index, item.shape[::-1])
            address = f"{name}{{{number}}}" if cell else f"{struct}({number}).{field}"
            yield from self.item(address, self._file[reference], above, False)

    def _octave(self, name: str, group: Any, above: tuple[Any, ...], linked: bool) -> Iterator[tuple[Variable, int]]:
        """Octave makes each variable a group of its `type` and its `value`."""
        kind, value = bytes(group["type"][()]).rstrip(b"\0").decode(), group["value"]
        if isinstance(value, self._h5py.Dataset) and (value.ndim == 1 or "OCTAVE_EMPTY_MATRIX" in value.attrs):
            return  # anything empty is stored as the list of its sizes
        if kind == "cell":
            shape = tuple(int(size) for size in value["dims"][()][::-1])
            for key in sorted((key for key in value if key != "dims"), key=lambda key: int(key[1:])):
                yield from self.item(f"{name}{{{cell_address(int(key[1:]), shape)}}}", value[key], above, linked)
        elif isinstance(value, self._h5py.Group):
            if "struct" not in kind:
                yield Variable.of_texts(name), hash(value.id)
            for key in value if "struct" in kind else ():
                yield from self.item(f"{name}.{key}", value[key], above, linked)
        elif "range" in kind:
            first, last, step = (float(value[()][key]) for key in ("base", "limit", "increment"))
            if step and 0 <= (last - first) / step < _LONGEST_RANGE:
                values = first + step * np.arange(int((last - first) / step + 1e-9) + 1)
                yield Variable.of(name, values), hash(value.id)
        elif "string" in kind:
            yield Variable.of_characters(name, np.atleast_2d(value[()]).T), hash(value.id)
        elif "bool" in kind:
            yield Variable.of_texts(name), hash(value.id)
        else:
            yield from _variable(name, value, True, linked)


def _variable(name: str, dataset: Any, reversed_axes: bool, linked: bool) -> Iterator[tuple[Variable, int]]:
    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return np.atleast_1d(dataset[(*[slice(None)] * axis, slice(start, stop)) if dataset.shape else ()])

    variable = typed_variable(name, dataset.shape or (1,), dataset.dtype, read)
    units = [np.ravel(dataset.attrs[key]) for key in dataset.attrs if key.lower() in _UNIT]
    unit = "".join(Variable.of_texts("", units[0][:1] if units else ()).whole())
    yield replace(variable.transposed() if reversed_axes else variable, is_link=linked, unit=unit), hash(dataset.id)


def _attributes(name: str, item: Any, linked: bool) -> Iterator[tuple[Variable, int]]:
    """As variables under the item's name, such as samples/carrier_hz."""
    for key in () if linked else item.attrs:
        if not _BOOKKEEPING.fullmatch(key) and not (key.lower() in _UNIT and hasattr(item, "dtype")):
            address = f"{name}/{key}" if name else key
            try:
                values = np.atleast_1d(item.attrs[key])
            except (OSError, TypeError):  # a type that h5py cannot read
                values = np.array([], np.str_)
            real = values.dtype.kind in "iuf" and values.ndim == 1
            variable = Variable.of(address, values) if real else Variable.of_texts(address, values.ravel().tolist())
            yield replace(variable, is_attribute=True), hash(item.id)
