"""Writing the generated files without costing the user a file or a secret."""

import hashlib
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nearfix.errors import InputError
from nearfix.support.output import check_outputs, replacing

_MARK = "# Written by nearfix deploy."


@dataclass(frozen=True)
class File:
    path: Path
    note: str
    """Follows the mark on the first line."""
    text: str
    secret: bool = False
    """Only its owner may read it. It may also be edited, since `text` builds on what was there."""

    @property
    def content(self) -> bytes:
        return f"{_MARK} {self.note}{'' if self.secret else _seal(self.text)}\n{self.text}".encode()


@dataclass(frozen=True)
class SideFile:
    """One of a site's binary files. It can hold no mark, but its name follows from its content."""

    path: Path
    content: bytes


def read_earlier(path: Path) -> str:
    """What an earlier run wrote here, if anything. Raises InputError if the file there is someone else's."""
    if not path.exists():
        return ""
    text = path.read_text("utf-8-sig", errors="replace") if path.is_file() else ""
    if not text.startswith(_MARK):
        raise InputError(f"{path} exists and was not written by nearfix deploy. Move it, or choose another --out.")
    return text


def with_secrets(earlier: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    """The earlier secrets, which running services and their clients still use, and a random one for each new name."""
    return dict(earlier) | {name: secrets.token_hex(24) for name in names if not earlier.get(name)}


def write(files: Sequence[File | SideFile], site_file: Path) -> None:
    """Write all the files, or none if one of them would replace something of the user's."""
    check_outputs([file.path for file in files], [site_file])
    for file in files:
        if isinstance(file, File):
            _check_unedited(file)
    for file in files:
        try:
            file.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {file.path.parent}: {error.strerror}.") from error
        with replacing(file.path) as stream:
            # Before the first byte, and whatever the umask: the containers' user has to read the site file.
            Path(stream.name).chmod(0o600 if isinstance(file, File) and file.secret else 0o644)
            stream.write(file.content)


def _check_unedited(file: File) -> None:
    first_line, _, text = read_earlier(file.path).partition("\n")
    if first_line and not file.secret and not first_line.endswith(_seal(text)):
        raise InputError(f"{file.path} was edited after nearfix deploy wrote it. Move it, or choose another --out.")


def _seal(text: str) -> str:
    return f" [{hashlib.sha256(text.encode()).hexdigest()[:8]}]"
