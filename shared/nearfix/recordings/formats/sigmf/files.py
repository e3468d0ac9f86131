"""The files of a SigMF recording: beside each other, or in an archive."""

import hashlib
import json
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.array_files.variables import Place, read_slice, scratch_file, spill
from nearfix.errors import InputError
from nearfix.support.text import quoted

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_CHUNK = 1 << 20


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, COLLECTION, *ARCHIVES))


class Files:
    """The files in a folder, or those in an archive, which is never unpacked by name."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        self.scratch = scratch_file(resources)
        self.folder = path if path.is_dir() else None if path.name.lower().endswith(ARCHIVES) else path.parent
        self.members: dict[str, tuple[Place, int]] = {}
        self.opened: list[Path] = []
        if self.folder:
            return
        if path.name.lower().endswith(".zip"):
            with zipfile.ZipFile(path) as zipped:
                for entry in zipped.infolist():
                    with zipped.open(entry) as stream:
                        self._add(entry.filename, spill(stream, self.scratch), entry.file_size)
            return
        with tarfile.open(path) as archive:
            with path.open("rb") as file:
                plain = file.read(262)[257:] == b"ustar"
            for member in archive:
                if member.isfile() and (content := archive.extractfile(member)):
                    direct = plain and not member.issparse()
                    place: Place = (path, member.offset_data) if direct else spill(content, self.scratch)
                    self._add(member.name, place, member.size)

    def _add(self, name: str, place: Place, size: int) -> None:
        name = posixpath.normpath(name)
        if posixpath.basename(name).startswith("._"):  # macOS's attribute files
            return
        if name in self.members:
            raise InputError(f"the archive has {quoted(name)} twice. Give each recording its own name.")
        self.members[name] = place, size

    def resolve(self, name: str) -> str:
        """A collection in an archive may name a recording without its folder."""
        name = posixpath.normpath(name)
        if self.folder or name in self.members:
            return name
        found = [member for member in self.members if posixpath.basename(member) == posixpath.basename(name)]
        if len(found) > 1:
            raise InputError(
                f"{quoted(name)} could be {quoted(found[0])} or {quoted(found[1])}. List them with --variable."
            )
        return found[0] if found else name

    def find(self, name: str) -> tuple[Place, int]:
        """Where a file is, and its size."""
        if self.folder is None and (member := self.members.get(posixpath.normpath(name))):
            return member
        if self.folder is None or not (path := self.folder / name).is_file():
            raise InputError(
                f"{quoted(name)} belongs to this recording, but is not there. "
                "Keep its files together, or --ignore its name in a collection."
            )
        self.opened.append(path)
        return (path, 0), path.stat().st_size

    def document(self, name: str, section: str) -> dict[str, Any]:
        try:
            document = json.loads(b"".join(chunks(*self.find(name))))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{quoted(name)} is not valid JSON: {error}.") from None
        if not isinstance(document, dict) or not isinstance(document.get(section), dict):
            raise InputError(f'{quoted(name)} is not SigMF: it has no "{section}" object.')
        return document

    def matches(self, name: str, sha512: object) -> bool:
        """Whether the file has this checksum, if it is one."""
        if not isinstance(sha512, str) or len(sha512) != 128:
            return True
        digest = hashlib.sha512()
        for chunk in chunks(*self.find(name)):
            digest.update(chunk)
        return digest.hexdigest() == sha512.lower()


def chunks(place: Place, size: int) -> Iterator[bytes]:
    source, offset = place
    for done in range(0, size, _CHUNK):
        step = min(_CHUNK, size - done)
        yield read_slice((source, offset + done), np.dtype("u1"), (step,), 0, 0, step).tobytes()
