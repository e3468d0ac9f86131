"""Telling a file's format from its content, and opening it as a recording."""

import os
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings import truth
from nearfix.recordings.formats.csv import read_csv
from nearfix.recordings.formats.csv.positions import read_positions
from nearfix.recordings.formats.folder import folder_files, read_folder
from nearfix.recordings.formats.hdf5 import is_hdf5, read_hdf5
from nearfix.recordings.formats.mat4 import is_mat4, read_mat4
from nearfix.recordings.formats.mat5 import read_mat5
from nearfix.recordings.formats.npy import read_npy, read_npz
from nearfix.recordings.formats.raw import is_raw, read_raw
from nearfix.recordings.formats.sigmf import META, is_sigmf, read_sigmf
from nearfix.recordings.layout import parse_axes
from nearfix.recordings.recording import Contents, Hints, Recording, blaming
from nearfix.recordings.selection import find_variable, select_samples
from nearfix.recordings.series import series
from nearfix.recordings.variables import Variable
from nearfix.site.model import Site, Station
from nearfix.support.text import listing, open_text
from nearfix.types import FloatArray

_FORMATS = "nearfix reads .npz, .npy, MATLAB .mat, HDF5, CSV and SigMF."
_RAW = "If it is raw IQ with no header, give its type, as in --datatype cf32 or ci16."
_MARKS: dict[str | None, Literal[".", ","] | None] = {"point": ".", "comma": ",", None: None}


def open_recording(
    path: str | os.PathLike[str],
    site: Site,
    *,
    variable: str | Sequence[str] | None = None,
    imaginary: str | None = None,
    axes: str | None = None,
    positions: str | os.PathLike[str] | None = None,
    index_base: int | None = None,
    decimal: str | None = None,
    datatype: str | None = None,
) -> Recording:
    """Open the site's samples: a .npz, .npy, MATLAB, HDF5, CSV, SigMF or raw file, or a folder. Use it in `with`.

    The keywords settle what a file leaves ambiguous; the InputError then names the one to give.

    variable: the samples' variable, or one for each station.
    imaginary: the imaginary part's variable, when `variable` is the real part.
    axes: the order of the axes, such as "antennas,stations,epochs".
    positions: the variable or the file that holds the true positions.
    index_base: 0 or 1, the number of the first station and antenna in a CSV file.
    decimal: "point" or "comma", a CSV file's decimal mark.
    datatype: the type of raw IQ samples, such as "cf32" or "ci16_be".
    """
    if index_base not in (None, 0, 1):
        raise InputError(f"--index-base is {index_base!r}, but it must be 0 or 1.")
    if decimal not in _MARKS:
        raise InputError(f"--decimal is {decimal!r}, but it must be point or comma.")
    hints = Hints(
        variable=(variable,) if isinstance(variable, str) else tuple(variable or ()),
        imaginary=imaginary,
        axes=None if axes is None else parse_axes(axes),
        index_base=index_base,
        decimal=_MARKS[decimal],
        datatype=datatype,
    )
    path = Path(path)
    if not path.is_file() and (meta := Path(f"{path}{META}")).is_file():  # SigMF goes by its base name
        path = meta
    with ExitStack() as resources:
        source = None if positions is None else os.fspath(positions)
        with blaming(path):
            if path.is_dir():
                contents, found = _read_folder(
                    path, site.stations, replace(hints, positions=_unless_file(source)), resources
                )
                source = source if source and os.path.exists(source) else found
            else:
                contents = _read_file(path, site.stations, replace(hints, positions=source), resources)
                source = None if contents.named_positions else source
        if source is not None:
            with blaming(Path(source)):
                contents.positions = _positions_file(Path(source), contents, hints)
            contents.files.append(Path(source))
        if contents.doubt and not _tells_epochs_apart(contents):
            raise InputError(f"{path}: {contents.doubt}")
        return Recording(path, site, contents, resources.pop_all())


def _unless_file(source: str | None) -> str | None:
    return None if source is None or os.path.exists(source) else source


def _tells_epochs_apart(contents: Contents) -> bool:
    """Whether the file gives each epoch something that subcarriers would not have."""
    places = contents.positions
    moves = places is not None and bool((np.nan_to_num(places) != np.nan_to_num(places[0])).any())
    return moves or contents.times is not None or contents.epochs is not None


def _read_file(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    _check_file(path)
    raw = bool(hints.datatype) or is_raw(path)
    variables = None if raw or is_sigmf(path) else list_variables(path, resources)
    if variables is None:
        if hints.variable or hints.imaginary:
            raise InputError("CSV, SigMF and raw files have no variables. Leave out --variable and --imaginary.")
        if is_sigmf(path) and not (raw and not path.with_suffix(META).exists()):
            return read_sigmf(path, stations, hints, resources)
        return read_raw(path, stations, hints) if raw else read_csv(path, stations, hints, resources)
    contents = select_samples(variables, stations, hints)
    if hints.positions and (any(v.name == hints.positions for v in variables) or not os.path.exists(hints.positions)):
        named = find_variable([*series(variables), *variables], hints.positions, "--positions, which names no file,")
        contents.positions = truth.as_positions(named, contents.count, contents.epochs_last)
        contents.named_positions = True
    return contents


def _read_folder(
    folder: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack
) -> tuple[Contents, str | None]:
    """The samples, with the times in a file of their own, and the file that holds the true positions."""
    names = folder_files(folder)
    if any(any(folder.glob(f"{below}[!.]*{META}")) for below in ("", "*/")):
        contents = read_sigmf(folder, stations, hints, resources)
    else:
        contents = read_folder(folder, names, stations, hints, resources, _read_file)
    paths = [folder / name for name in names if "/" not in name]
    for path in paths:
        if truth.TIMES.fullmatch(path.stem.lower()) and contents.times is None:
            with blaming(path):
                variables = [replace(v, name=v.name or path.stem) for v in list_variables(path, resources) or ()]
                contents.times = truth.find_times(variables, contents.count, contents.notes)
            contents.files.append(path)
    found = [path for path in paths if truth.POSITIONS.fullmatch(path.stem.lower())]
    return contents, str(found[0]) if len(found) == 1 and contents.positions is None else None


def _check_file(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"this is {'a folder' if path.is_dir() else 'a pipe or a device'}. Name a file: {_FORMATS}")
    if not size:
        raise InputError("the file is empty.")


def list_variables(path: Path, resources: ExitStack) -> list[Variable] | None:
    """The arrays in a binary file; None for text."""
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


def _positions_file(path: Path, contents: Contents, hints: Hints) -> FloatArray:
    _check_file(path)
    with ExitStack() as resources:
        variables = list_variables(path, resources)
        if variables is None:
            epochs = np.arange(contents.count) if contents.epochs is None else contents.epochs
            return read_positions(path, epochs, hints.decimal, contents.notes)
        if len(variables) == 1:
            return truth.as_positions(variables[0], contents.count, contents.epochs_last)
        problems: list[str] = []
        found = truth.find_positions(variables, contents.count, contents.epochs_last, problems)
        if found is None:
            inventory = listing(map(str, variables)) or "no numeric array"
            raise InputError(f'it has {inventory}, but needs one array "positions" of {contents.count} x 2 or 3.')
        return found
