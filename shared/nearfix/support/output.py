"""Writing a file so that a failure never costs the one that was there."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nearfix.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once the block has ended well."""
    given = Path(path)
    if given.is_dir():
        raise InputError(f"Cannot write {given}: it is a folder. Name a file.")
    if given.exists() and not given.is_file():  # a pipe or a device
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    draft = target.with_name(f".nearfix-{secrets.token_hex(6)}.part")
    try:
        file = draft.open("xb")
    except OSError as error:
        cause = error.strerror if target.parent.exists() else f"the folder {given.parent} does not exist"
        raise InputError(f"Cannot write {given}: {cause}.") from error
    try:
        with file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse outputs that would overwrite an input or each other."""
    taken = [(path, "an input") for path in inputs]
    for output in filter(None, outputs):
        for other, role in taken:
            if output.resolve() == other.resolve() or (output.exists() and other.exists() and output.samefile(other)):
                raise InputError(f"Cannot write {output}: it is {role} of this command. Choose another name.")
        taken.append((output, "another output"))
