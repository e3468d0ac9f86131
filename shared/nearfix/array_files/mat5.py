"""MATLAB's level 5 MAT-file (`save -v6` and `-v7`).

SciPy reads these only whole. Here the tags are walked and the numbers left in place, to be read in slices.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from nearfix.array_files.variables import Variable, cell_address, joined, read_slice, scratch_file

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CHARACTERS = {1: "u1", 2: "u1", 4: "u2", 16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _TEXT, _NUMERIC, _OBJECT = 1, 2, 4, range(6, 16), 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_CHUNK = 1 << 20


@dataclass(frozen=True)
class _Element:
    file: IO[bytes]
    order: str
    """"<" or ">"."""
    kind: int
    offset: int
    size: int

    def data(self) -> bytes:
        self.file.seek(self.offset)
        return self.file.read(self.size)

    def integers(self) -> list[int]:
        return [int(value) for value in np.frombuffer(self.data(), self.order + "i4")]

    def children(self) -> Iterator["_Element"]:
        at, end = self.offset, self.offset + self.size
        while at + 8 <= end:
            self.file.seek(at)
            kind, size = struct.unpack(self.order + "II", self.file.read(8))
            if kind >> 16:  # up to four bytes, packed into the tag
                yield _Element(self.file, self.order, kind & 0xFFFF, at + 4, min(kind >> 16, 4))
                at += 8
                continue
            if at + 8 + size > end:
                raise EOFError("a variable is cut short")
            yield _Element(self.file, self.order, kind, at + 8, size)
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def read_mat5(path: Path, resources: ExitStack) -> list[Variable]:
    file, scratch = resources.enter_context(path.open("rb")), scratch_file(resources)
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    variables: list[Variable] = []
    for element in _Element(file, order, 0, 128, path.stat().st_size - 128).children():
        variables += _variables(_inflate(element, scratch) if element.kind == _COMPRESSED else element, None)
    return variables


def _inflate(element: _Element, scratch: IO[bytes]) -> _Element:
    """The one element in a compressed one. Its size is the stream's: Octave overstates that of some short texts."""
    offset, inflater = scratch.seek(0, 2), zlib.decompressobj()
    element.file.seek(element.offset)
    for done in range(0, element.size, _CHUNK):
        data = element.file.read(min(_CHUNK, element.size - done))
        while data and not inflater.eof:
            scratch.write(inflater.decompress(data, _CHUNK))
            data = inflater.unconsumed_tail
    scratch.write(inflater.flush())
    size = scratch.tell() - offset - 8
    scratch.seek(offset)
    kind, stated = struct.unpack(element.order + "II", scratch.read(8))
    if stated > size and not inflater.eof:
        raise EOFError("a variable is cut short")
    return _Element(scratch, element.order, kind, offset + 8, min(stated, size))


def _variables(matrix: _Element, name: str | None) -> Iterator[Variable]:
    """The arrays in a matrix element, named as MATLAB would address them: Y, run.Y, Y{2}, bs(2).Y."""
    if matrix.kind != _MATRIX or not matrix.size:
        return
    flags, *parts = matrix.children()
    bits = flags.integers()[0]
    kind = bits & 0xFF
    if kind == _OBJECT:  # such as a table or a datetime, which has its name first
        yield Variable.of_texts(name or parts[0].data().decode(errors="replace"))
        return
    dimensions, own_name, *parts = parts
    shape, name = tuple(dimensions.integers()), name or own_name.data().decode(errors="replace")
    if not name:  # MATLAB's own workspace data
        return
    if kind == _CELL:
        for number, cell in enumerate(parts):
            yield from _variables(cell, f"{name}{{{cell_address(number, shape)}}}")
    elif kind == _STRUCT:
        width, text = parts[0].integers()[0], parts[1].data()
        fields = [text[at : at + width].split(b"\0")[0].decode(errors="replace") for at in range(0, len(text), width)]
        for index, value in enumerate(parts[2:]):
            number, field = divmod(index, len(fields))
            owner = name if math.prod(shape) == 1 else f"{name}({cell_address(number, shape)})"
            yield from _variables(value, f"{owner}.{fields[field]}")
    elif kind == _TEXT and parts and parts[0].kind in _CHARACTERS:
        codes = np.frombuffer(parts[0].data(), parts[0].order + _CHARACTERS[parts[0].kind])
        rows = shape[0] if codes.size == math.prod(shape) > 0 else 1
        yield Variable.of_characters(name, codes.reshape((rows, codes.size // rows), order="F"))
    elif kind not in _NUMERIC or bits & _LOGICAL:
        yield Variable.of_texts(name)
    else:
        real = _numbers(name, shape, parts[0])
        yield joined(name, real, _numbers(name, shape, parts[1])) if bits & _COMPLEX else real


def _numbers(name: str, shape: tuple[int, ...], element: _Element) -> Variable:
    dtype = np.dtype(element.order + _NUMBERS[element.kind])
    if min(shape) < 0 or math.prod(shape) * dtype.itemsize != element.size:
        raise ValueError("a variable's size contradicts its shape")
    stored = shape[::-1]
    return Variable(
        name, stored, False, partial(read_slice, (element.file, element.offset), dtype, stored)
    ).transposed()
