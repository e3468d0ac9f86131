"""One error, which names the file, for all that can go wrong while it is read."""

import lzma
import struct
import tarfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nearfix.errors import InputError
from nearfix.support.text import printable

_DAMAGE = (
    *(ArithmeticError, EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError, ValueError),
    *(lzma.LZMAError, struct.error, tarfile.TarError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)
"""What the standard library, NumPy and h5py raise on a damaged file."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while reading into an InputError that names the file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}/", f"Cannot read {path}/")):  # a file in this folder is named already
            raise
        raise InputError(f"{path}: {error}") from None
    except MemoryError as error:
        raise InputError(f"{path}: the sizes that the file states do not fit in memory.") from error
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
        cause = printable(str(error)[:120])
        raise InputError(f"{path}: the file is damaged or incomplete ({cause}). Copy or save it again.") from error
