"""Writing .npz files."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from nearfix.support.output import replacing
from nearfix.types import ComplexArray, IntArray, TextArray

VERSION = 2
"""Version 2 adds a subcarrier axis. A file without one is written as version 1, which every release reads."""
VERSION_KEY = "nearfix_format"
TRUE_CHANNELS_KEY = "true_channels"


def write_recording(
    path: str | os.PathLike[str],
    samples: ArrayLike,
    positions: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    true_channels: ArrayLike | None = None,
) -> None:
    """Write samples (epochs, stations, antennas[, subcarriers]), positions (epochs, 2 or 3) and times in s as .npz.

    `true_channels` are free of noise and at the antennas, for `nearfix compare` to score the estimates with.
    """
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        _add(archive, VERSION_KEY, _version(np.shape(samples)))
        arrays = {"samples": samples, "positions": positions, "times": times, TRUE_CHANNELS_KEY: true_channels}
        for name, values in arrays.items():
            if values is not None:
                _add(archive, name, values)


@contextmanager
def writing_channels(
    file: IO[bytes], shape: tuple[int, ...], epochs: IntArray, users: TextArray | None = None
) -> Iterator[Callable[[ComplexArray, ComplexArray], None]]:
    """Give a function that appends blocks of `initial` and `refined` channels to an .npz of this final shape."""
    header = {"descr": npy.dtype_to_descr(np.dtype(np.complex128)), "fortran_order": False, "shape": shape}
    # A zip file takes one member at a time, so the second waits on disk.
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile(prefix="nearfix-") as waiting:
        _add(archive, VERSION_KEY, _version(shape))
        _add(archive, "epochs", epochs)
        if users is not None:
            _add(archive, "users", users)
        with _member(archive, "initial") as first:
            npy.write_array_header_1_0(first, header)
            npy.write_array_header_1_0(waiting, header)

            def append(initial: ComplexArray, refined: ComplexArray) -> None:
                first.write(initial.tobytes())
                waiting.write(refined.tobytes())

            yield append
        waiting.seek(0)
        with _member(archive, "refined") as second:
            shutil.copyfileobj(waiting, second)


def _version(shape: tuple[int, ...]) -> int:
    return VERSION if len(shape) > 3 else 1


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)


def _add(archive: zipfile.ZipFile, name: str, values: ArrayLike) -> None:
    with _member(archive, name) as member:
        npy.write_array(member, np.asarray(values), allow_pickle=False)
