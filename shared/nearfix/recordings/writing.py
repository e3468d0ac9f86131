"""Writing .npz files."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, DTypeLike

from nearfix.support.output import replacing
from nearfix.types import ComplexArray, IntArray, TextArray

VERSION = 3
"""Version 2 adds an axis of subcarriers, and version 3 one of looks. A file has the oldest version that holds it."""
VERSION_KEY = "nearfix_format"
TRUE_CHANNELS_KEY = "true_channels"


def write_recording(
    path: str | os.PathLike[str],
    samples: ArrayLike,
    positions: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    true_channels: ArrayLike | None = None,
    looks: int = 1,
    look_carriers: ArrayLike | None = None,
) -> None:
    """Write samples (epochs, stations, antennas[, subcarriers]), positions (epochs, 2 or 3) and times in s as .npz.

    `true_channels` are free of noise and at the antennas, for `nearfix compare` to score the estimates with.
    Several `looks` are a last axis of both. `look_carriers` has their carriers in hertz, shape (epochs, looks).
    """
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        _add(
            archive,
            VERSION_KEY,
            _version(np.shape(samples), looks if look_carriers is None else np.shape(look_carriers)[-1]),
        )
        arrays = {"samples": samples, "positions": positions, "times": times, TRUE_CHANNELS_KEY: true_channels}
        for name, values in (arrays | {"look_carriers_hz": look_carriers}).items():
            if values is not None:
                _add(archive, name, values)


def write_in_blocks(
    file: IO[bytes],
    blocks: Iterable[ComplexArray],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    looks: int,
    beside: Mapping[str, ArrayLike],
) -> None:
    """The same for samples of this final shape that come a run of epochs at a time, with other arrays `beside` them."""
    with zipfile.ZipFile(file, "w") as archive:
        _add(archive, VERSION_KEY, _version(shape, looks))
        with _member(archive, "samples") as member:
            npy.write_array_header_1_0(member, _header(shape, dtype))
            for block in blocks:
                member.write(block.astype(dtype).tobytes())
        for name, values in beside.items():
            _add(archive, name, values)


@contextmanager
def writing_channels(
    file: IO[bytes], shape: tuple[int, ...], epochs: IntArray, users: TextArray | None = None, looks: int = 1
) -> Iterator[Callable[[ComplexArray, ComplexArray], None]]:
    """Give a function that appends blocks of `initial` and `refined` channels to an .npz of this final shape."""
    header = _header(shape, np.complex128)
    # A zip file takes one member at a time, so the second waits on disk.
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile(prefix="nearfix-") as waiting:
        _add(archive, VERSION_KEY, _version(shape, looks))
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


def _header(shape: tuple[int, ...], dtype: DTypeLike) -> dict[str, object]:
    return {"descr": npy.dtype_to_descr(np.dtype(dtype)), "fortran_order": False, "shape": shape}


def _version(shape: tuple[int, ...], looks: int) -> int:
    if looks > 1 or len(shape) > 4:
        return 3
    return 2 if len(shape) > 3 else 1


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)


def _add(archive: zipfile.ZipFile, name: str, values: ArrayLike) -> None:
    with _member(archive, name) as member:
        npy.write_array(member, np.asarray(values), allow_pickle=False)
