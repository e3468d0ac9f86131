"""Telling a file's format from its content."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

from nearfix.array_files.hdf5 import is_hdf5, read_hdf5
from nearfix.array_files.mat4 import is_mat4, read_mat4
from nearfix.array_files.mat5 import read_mat5
from nearfix.array_files.npy import read_npy, read_npz
from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.support.text import open_text

_FORMATS = "nearfix reads .npz, .npy, MATLAB .mat, HDF5, CSV and SigMF."
_RAW = "If it is raw IQ with no header, give its type, as in --datatype cf32 or ci16."


def check_file(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"this is {'a folder' if path.is_dir() else 'a pipe or a device'}. Name a file: {_FORMATS}")
    if not size:
        raise InputError("the file is empty.")


def list_variables(path: Path, resources: ExitStack) -> list[Variable] | None:
    """The named arrays in a binary file; None for text."""
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = resources.enter_context(zipfile.ZipFile(path))
        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise InputError("this is a spreadsheet's own format. Save the sheet as CSV.")
        return read_npz(path, archive, resources)
    if is_hdf5(path):
        return read_hdf5(path, resources)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5(path, resources)
    if is_mat4(head):
        return read_mat4(path)
    if head.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format. Save it with `save -v7`.")
    if head[:1] == b"\x80" and head[1:2] in b"\2\3\4\5" and path.suffix.lower() not in (".bin", ".iq", ".raw"):
        raise InputError("this is a pickle, which nearfix never loads. Save the samples with numpy.savez.")
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        raise InputError(f"the file is damaged, or in an unknown format. {_FORMATS}")
    with open_text(path) as file:
        text = file.read(4096)
    if "\0" in text or sum(not (c.isascii() and (c.isprintable() or c.isspace())) for c in text) > max(
        len(text) / 3, 200
    ):
        raise InputError(f"the file is damaged, or in an unknown format. {_FORMATS} {_RAW}")
    return None
