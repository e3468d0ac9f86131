"""A folder with a file for each point, for each station, or for each point of each station."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.errors import InputError
from nearfix.recordings.alignment import Storage
from nearfix.recordings.contents import PER_EPOCH, Contents, Hints
from nearfix.recordings.formats.raw import is_raw
from nearfix.recordings.layout import SET_BAND
from nearfix.recordings.meanings import has_role
from nearfix.recordings.merging import side_by_side
from nearfix.recordings.naming import natural, numbers_in, owner, template, without_id
from nearfix.recordings.side_data import are_distinct
from nearfix.site.model import Station
from nearfix.support.text import counted, quoted
from nearfix.types import ComplexArray

Opener = Callable[[Path, Sequence[Station], Hints, ExitStack], Contents]

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv", ".tsv")
_LOOSE_SUFFIXES = (".txt", ".dat", ".bin", ".iq", ".raw")
"""Taken for samples only where nothing else is."""


def folder_files(folder: Path) -> list[str]:
    """The files that could hold numbers, in it or one folder down, in the order of the numbers in their names."""
    paths = [*folder.glob("[!.]*"), *folder.glob("[!._]*/[!.]*")]
    found = [path for path in paths if (path.suffix.lower() in _SUFFIXES or is_raw(path)) and path.is_file()]
    loose = [path for path in paths if path.suffix.lower() in _LOOSE_SUFFIXES and path.is_file()]
    names = (path.relative_to(folder).as_posix() for path in (found + loose if len(loose) > len(found) else found))
    return sorted(names, key=natural)


def read_folder(
    folder: Path, names: list[str], stations: Sequence[Station], hints: Hints, resources: ExitStack, open_file: Opener
) -> Contents:
    names = [name for name in names if not _is_about_the_samples(Path(name).stem.lower())]
    if not names:
        raise InputError("this is a folder with no recording in it. Name a file, or a folder with one for each point.")
    named: dict[int | None, list[str]] = defaultdict(list)
    for name in names:
        named[owner(name, stations) if len(stations) > 1 else None].append(name)
    if len(named.keys() - {None}) < 2:
        used = _series(names)
        contents = _points(folder, used, _numbers(used), stations, hints, resources, open_file)
    else:
        own = {index: _series(files) for index, files in named.items() if index is not None}
        points = {name: without_id(name, stations[index]) for index, files in own.items() for name in files}
        known = _numbers(sorted(set(points.values()), key=natural))
        numbers = {name: known[point] for name, point in points.items()}
        parts = [
            _points(folder, own[i], numbers, (station,), hints, resources, open_file) if i in own else None
            for i, station in enumerate(stations)
        ]
        storage: Storage = "streams" if all(len(files) == 1 for files in own.values()) else "keys"
        contents, used = side_by_side(parts, stations, storage, hints), list(points)
    contents.used.update(used)
    return contents


def _is_about_the_samples(stem: str) -> bool:
    return has_role(stem, "positions") or has_role(stem, "time") or stem.endswith("_positions")


def _series(names: list[str]) -> list[str]:
    """The files whose names differ only in numbers or, if there are no such, those with the commonest suffix."""
    (first, count), *others = Counter(map(_kind, names)).most_common(2)
    if count == 1:
        suffix = Counter(Path(name).suffix for name in names).most_common(1)[0][0]
        return [name for name in names if Path(name).suffix == suffix]
    if others and others[0][1] == count:
        raise InputError(
            f"the samples could be {quoted(first)} or {quoted(others[0][0])}. Leave one kind out with --ignore."
        )
    return [name for name in names if _kind(name) == first]


def _kind(name: str) -> str:
    """The name without its numbers, which may be coordinates such as -1.5."""
    return re.sub(r"-?\*([.,]\*)?", "*", template(name))


def _numbers(names: list[str]) -> dict[str, int]:
    """Each point's number: the one in its name that varies, or else its place."""
    if len(set(map(template, names))) == 1:
        varying = [column for column in zip(*map(numbers_in, names), strict=True) if len(set(column)) > 1]
        if len(varying) == 1 and len(set(varying[0])) == len(names):
            return dict(zip(names, varying[0], strict=True))
    return {name: place for place, name in enumerate(names)}


def _points(
    folder: Path,
    names: list[str],
    numbers: dict[str, int],
    stations: Sequence[Station],
    hints: Hints,
    resources: ExitStack,
    open_file: Opener,
) -> Contents:
    """These files one after another. Only one is open at a time, and none is opened early unless it says more."""
    paths, current = [folder / name for name in names], resources.enter_context(ExitStack())
    opened: dict[int, Contents] = {}

    def point(index: int) -> Contents:
        if index not in opened:
            opened.clear()
            current.close()
            with blaming(paths[index]):
                opened[index] = open_file(paths[index], stations, hints, current)
        return opened[index]

    first = point(0)
    if len(paths) == 1:
        first.files += paths
        return first
    several = "epochs" in (hints.axes or ()) or (
        first.count > 1 and (first.times is not None or first.epochs is not None or first.frames is not None)
    )
    counts, facts = np.ones(len(paths), np.int64), []
    if several or any(getattr(first, name) is not None for name in set(PER_EPOCH) - {"epochs", "frames"}):
        for index in range(len(paths)):
            part = point(index)
            counts[index] = part.count if several else 1
            facts.append({name: getattr(part, name) for name in PER_EPOCH})
    firsts = np.r_[0, np.cumsum(counts)]

    def checked(index: int) -> Contents:
        if (part := point(index)).count != counts[index]:
            raise InputError(
                f"{paths[index]}: it has an axis of length {part.count}, but a point's file is one snapshot. "
                f"{SET_BAND} If each file holds several epochs, say so with --axes, as in epochs,antennas."
            )
        return part

    def read(start: int, stop: int) -> list[ComplexArray]:
        parts = [np.empty((stop - start, *station.snapshot_shape), np.complex128) for station in stations]
        for index in range(np.searchsorted(firsts, start, "right") - 1, np.searchsorted(firsts, stop)):
            low, high = max(start, firsts[index]), min(stop, firsts[index + 1])
            with blaming(folder):
                pieces = checked(index).read(low - firsts[index], high - firsts[index])
            for part, piece in zip(parts, pieces, strict=True):
                part[low - start : high - start] = piece
        return parts

    checked(0)
    contents = Contents(int(firsts[-1]), read, notes=first.notes, files=paths, names=first.names, used=first.used)
    contents.look_shape = first.look_shape
    for name in PER_EPOCH:
        setattr(contents, name, _joined([fact[name] for fact in facts], counts))
    if not several:
        contents.epochs = np.array([numbers[name] for name in names])
    elif contents.epochs is not None and not are_distinct(contents.epochs, contents.users):
        contents.epochs = None
    if contents.times is not None and np.isnan(contents.times).any():
        contents.times = None
    contents.notes.append(
        f"Reading {counted(len(paths), 'file')} in order, from {quoted(names[0])} to {quoted(names[-1])}."
    )
    return contents


def _joined(pieces: list[np.ndarray | None], counts: np.ndarray) -> np.ndarray | None:
    """What the files say of their epochs, with NaN for those that do not."""
    given = next((piece for piece in pieces if piece is not None), None)
    if given is None:
        return None
    shapes = [(int(count), *given.shape[1:]) for count in counts]
    blank = "" if given.dtype.kind == "U" else np.nan
    filled = [p if p is not None and p.shape == s else np.full(s, blank) for p, s in zip(pieces, shapes, strict=True)]
    joined = np.concatenate(filled)
    return joined if joined.dtype.kind == given.dtype.kind else None
