"""Arrays in files, read a slice at a time."""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, IntArray

PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))

Place = tuple[Path | IO[bytes], int]
"""A file and an offset into it. A path is opened for each read, since a collection may have thousands."""


@dataclass(frozen=True)
class Variable:
    """A named array that is still in its file."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[int, int, int], NDArray[Any]]
    """(axis, start, stop) -> that slice."""
    numbers: tuple[IntArray, ...] = ()
    """For a series, the numbers in its members' names along each leading axis."""
    is_link: bool = False
    """Another name for a variable of the same file."""
    is_text: bool = False
    """It holds texts, not numbers. An empty one also stands for anything that cannot be read, so that it is named."""
    is_column: bool = False
    """It is a column of a table."""
    is_attribute: bool = False
    """It is an attribute in HDF5, and so never the samples or the true positions."""
    unit: str = ""
    """As an attribute states it."""
    sources: tuple[str, ...] = ()
    """The file's own names for what it is made of."""

    @classmethod
    def of(cls, name: str, values: NDArray[Any]) -> "Variable":
        """An array that is in memory already."""
        kind = values.dtype.kind
        return cls(
            name, values.shape, kind == "c", lambda axis, *run: values.take(range(*run), axis), is_text=kind == "U"
        )

    @classmethod
    def of_texts(cls, name: str, texts: Iterable[str | bytes] = ()) -> "Variable":
        decoded = (text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in texts)
        return cls.of(name, np.array([text.strip("\0 ") for text in decoded], np.str_))

    @classmethod
    def of_characters(cls, name: str, codes: NDArray[Any]) -> "Variable":
        """MATLAB's and Octave's characters, with a text in each row: bytes of UTF-8, or else code points."""
        rows = codes.reshape(len(codes), -1) if codes.size else ()
        return cls.of_texts(name, (row.tobytes() if row.itemsize == 1 else "".join(map(chr, row)) for row in rows))

    def holding(self, values: NDArray[Any]) -> "Variable":
        """The same variable with other values."""
        return replace(self, shape=values.shape, read=Variable.of("", values).read)

    def whole(self) -> NDArray[Any]:
        return self.read(0, 0, self.shape[0])

    def transposed(self) -> "Variable":
        last = len(self.shape) - 1
        return replace(self, shape=self.shape[::-1], read=lambda axis, *span: self.read(last - axis, *span).T)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.label} ({self.dimensions})"

    @property
    def label(self) -> str:
        return quoted(self.name) if self.name else "the array"

    @property
    def dimensions(self) -> str:
        return " x ".join(map(str, self.shape))


def complex_from(real: NDArray[Any], imaginary: NDArray[Any]) -> ComplexArray:
    values = np.empty(real.shape, np.complex128)
    with np.errstate(all="ignore"):
        values.real, values.imag = real, imaginary
    return values


def joined(name: str, real: Variable, imaginary: Variable) -> Variable:
    """The complex variable that two real ones of the same shape make."""
    return replace(
        real,
        name=name,
        is_complex=True,
        read=lambda *part: complex_from(real.read(*part), imaginary.read(*part)),
        sources=real.sources + imaginary.sources,
    )


def cell_address(index: int, shape: tuple[int, ...]) -> str:
    """MATLAB's address of an element in column-major order: "3" in a vector, "1,2" in a matrix."""
    if sum(size > 1 for size in shape) <= 1:
        return str(index + 1)
    return ",".join(str(place + 1) for place in np.unravel_index(index, shape, order="F"))


def typed_variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[int, int, int], NDArray[Any]]
) -> Variable:
    """A variable of numbers, dates, records of a real and an imaginary part, or texts."""
    if dtype.kind in "iufc":
        return Variable(name, shape, dtype.kind == "c", read)
    if dtype.kind in "mM":  # durations and dates, as seconds
        zero = np.zeros((), dtype)
        return Variable(name, shape, False, lambda *part: (read(*part) - zero) / np.timedelta64(1, "s"), unit="s")
    if dtype.kind in "USO":  # flat, so that it is never taken for a matrix

        def read_texts(_: int, start: int, stop: int) -> NDArray[Any]:
            return Variable.of_texts(name, read(0, 0, shape[0]).ravel().tolist()).read(0, start, stop)

        return Variable(name, (math.prod(shape),), False, read_texts, is_text=True)
    fields = {field.lower(): field for field in dtype.names or () if dtype[field].kind in "iuf"}
    parts = next(([fields[part] for part in pair] for pair in PART_NAMES if set(pair) == set(fields)), None)
    if parts is None:
        return Variable.of_texts(name)

    def read_records(axis: int, start: int, stop: int) -> ComplexArray:
        records = read(axis, start, stop)
        return complex_from(records[parts[0]], records[parts[1]])

    return Variable(name, shape, True, read_records)


def read_slice(
    place: Place, dtype: np.dtype[Any], shape: tuple[int, ...], axis: int, start: int, stop: int
) -> NDArray[Any]:
    """A slice of a row-major array. Plain reads, because a memory map's pages would stay resident."""
    source, offset = place
    values = np.empty((*shape[:axis], stop - start, *shape[axis + 1 :]), dtype)
    if not values.size:
        return values
    step = math.prod(shape[axis + 1 :]) * dtype.itemsize
    runs = 1 if stop - start == shape[axis] else math.prod(shape[:axis])
    with source.open("rb") if isinstance(source, Path) else nullcontext(source) as file:
        for index, run in enumerate(values.reshape(runs, -1).view(np.uint8)):
            file.seek(offset + (index * shape[axis] + start) * step)
            if file.readinto(run.data) != run.size:  # type: ignore[attr-defined]
                raise InputError("the file ends before its samples do. Copy or save it again.")
    return values


def scratch_file(resources: ExitStack) -> IO[bytes]:
    """An unnamed file that lives as long as the recording is open."""
    return resources.enter_context(tempfile.TemporaryFile(prefix="nearfix-"))


def spill(stream: IO[bytes], scratch: IO[bytes]) -> Place:
    """Append a stream that cannot be read at random (a compressed one) to a scratch file that can."""
    offset = scratch.seek(0, 2)
    shutil.copyfileobj(stream, scratch)
    return scratch, offset
