"""NumPy's .npy and .npz. Only the headers go through NumPy, so nothing can be unpickled."""

import math
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from nearfix.array_files.variables import Place, Variable, read_slice, scratch_file, spill, typed_variable
from nearfix.errors import InputError

_PICKLED = (
    "it holds Python objects, which nearfix never unpickles. Save the samples as one plain complex array, "
    "or as one for each station, named by its id."
)


class _PickledError(InputError):
    pass


def read_npy(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        variable = _variable("", file, path.stat().st_size, lambda: (path, 0))
    return [variable]


def read_npz(path: Path, archive: zipfile.ZipFile, resources: ExitStack) -> list[Variable]:
    variables, pickled = [], None
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/"):
            place = cache(partial(_locate, path, archive, member, resources))
            try:
                with archive.open(member) as file:
                    variables.append(_variable(member.filename.removesuffix(".npy"), file, member.file_size, place))
            except _PickledError as error:
                pickled = error
                variables.append(Variable.of_texts(member.filename.removesuffix(".npy")))
    if pickled and not any(variable.is_complex or len(variable.shape) > 2 for variable in variables):
        raise pickled
    return variables


def _variable(name: str, file: IO[bytes], size: int, locate: Callable[[], Place]) -> Variable:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, column_major, dtype = read_header(file)
    if dtype.hasobject:
        raise _PickledError(_PICKLED)
    header = file.tell()
    if min(shape, default=0) < 0 or header + math.prod(shape) * dtype.itemsize > size:
        raise InputError("the file ends before its samples do. Copy or save it again.")
    stored = (shape[::-1] if column_major else shape) or (1,)

    def place() -> Place:
        source, offset = locate()
        return source, offset + header

    variable = typed_variable(name, stored, dtype, lambda *part: read_slice(place(), dtype, stored, *part))
    return variable.transposed() if column_major and not variable.is_text else variable


def _locate(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, resources: ExitStack) -> Place:
    with archive.open(member) as stream:
        if member.compress_type != zipfile.ZIP_STORED:
            return spill(stream, scratch_file(resources))
        while stream.read(1 << 20):  # reaching the end verifies the checksum
            pass
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the local header ends with the lengths of its name and extra field
        return path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
