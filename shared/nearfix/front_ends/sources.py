"""A radio's output in files, whole or still growing, and in pipes."""

import os
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from nearfix.errors import InputError
from nearfix.front_ends.protocol import Chunk
from nearfix.recordings.naming import owner
from nearfix.site.model import Station
from nearfix.support.text import quoted

FRESH_SECONDS = 0.25
"""Bytes are dated by their arrival only if the source was found empty less than this long before."""

_CHUNK_BYTES = 2**20
_POLL_SECONDS = 0.003
_NOT_CAPTURES = (".toml", ".sigmf-meta", ".datstp", ".png")


def station_files(folder: Path, stations: Sequence[Station]) -> dict[str, Path]:
    """By station id, the file in this folder that is named after it."""
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        index = owner(path.stem, stations)
        if index is None or path.is_dir() or path.name.startswith(".") or path.suffix.lower() in _NOT_CAPTURES:
            continue
        if other := files.get(stations[index].id):
            raise InputError(
                f"{other.name} and {path.name} are both named after station {quoted(stations[index].id)}. Keep one."
            )
        files[stations[index].id] = path
    return files


def read_chunks(path: Path | int, *, follow: bool = False) -> Iterator[Chunk]:
    """The bytes of a file, a pipe or a descriptor. With `follow`, it waits at the end of a file for more.

    If that file is cut or replaced meanwhile, the positions start again at zero.
    """
    while True:
        with open(path, "rb", buffering=0, closefd=isinstance(path, Path)) as file:
            opened = os.fstat(file.fileno())
            is_file = stat.S_ISREG(opened.st_mode)
            position, emptied = 0, -FRESH_SECONDS if is_file else time.monotonic()
            while True:
                is_fresh = time.monotonic() - emptied < FRESH_SECONDS
                data = file.read(_CHUNK_BYTES)
                if len(data) < _CHUNK_BYTES:
                    emptied = time.monotonic()
                if data:
                    yield Chunk(data, position, time.time(), is_fresh)
                    position += len(data)
                elif not (follow and is_file):
                    return
                elif isinstance(path, Path) and _began_again(path, opened, position):
                    break
                else:
                    time.sleep(_POLL_SECONDS)


def _began_again(path: Path, opened: os.stat_result, position: int) -> bool:
    try:
        now = path.stat()
    except FileNotFoundError:  # until there is a new one, the old one may still grow
        return False
    return not os.path.samestat(now, opened) or now.st_size < position
