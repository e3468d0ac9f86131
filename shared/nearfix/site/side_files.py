"""The bulky parts of a site, which sit in files beside the site file: combiners, maps and the floor plan."""

import hashlib
import io
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.array_files.detection import list_variables
from nearfix.errors import InputError
from nearfix.site.echo_map import EchoMap
from nearfix.site.floor_plan import MAX_IMAGE_BYTES
from nearfix.site.model import Site, Station
from nearfix.site.wall_map import parse_wall_map, wall_map_bytes
from nearfix.site.walls import Wall
from nearfix.support.text import listing, printable
from nearfix.types import ComplexArray

_COMBINER_VERSION = 1
_MAX_COMBINER_ENTRIES = 1 << 22
_MAX_MAP_BYTES = 1 << 28

Content = TypeVar("Content")


def station_files(station: Station) -> dict[str, tuple[str, bytes]]:
    """By key, each file's name and content. The name follows from the content, so no other site's file is replaced."""
    contents = {}
    if station.combiner is not None:
        contents["combiner"] = _combiner_bytes(station.combiner)
    if station.calibration and station.calibration.echo_map:
        contents["echo_map"] = station.calibration.echo_map.to_bytes()
    return {key: _named(key.replace("_", "-"), content, "npz") for key, content in contents.items()}


def room_files(site: Site) -> dict[str, tuple[str, bytes]]:
    """The same for the files that belong to no station."""
    files = {}
    if learnt := [wall for wall in site.walls if wall.is_learnt]:
        files["wall_map"] = _named("wall-map", wall_map_bytes(learnt), "json")
    if plan := site.floor_plan:
        files["image"] = _named("floor-plan", plan.image, plan.media_type.removeprefix("image/"))
    return files


def _named(stem: str, content: bytes, suffix: str) -> tuple[str, bytes]:
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:16]}.{suffix}", content


def _combiner_bytes(combiner: ComplexArray) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, value in (("version", np.int64(_COMBINER_VERSION)), ("combiner", np.ascontiguousarray(combiner))):
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, value, allow_pickle=False)
    return content.getvalue()


def read_combiner(path: Path) -> ComplexArray:
    """The one matrix in a NumPy, MATLAB or HDF5 file, or the one called `combiner` or `W`."""
    _check_present(path)
    with ExitStack() as resources, blaming(path):
        variables = list_variables(path, resources) or []
        for variable in variables:
            if variable.name == "version" and variable.size == 1 and variable.whole().item().real > _COMBINER_VERSION:
                raise InputError(f"the file is newer than version {_COMBINER_VERSION}. Upgrade nearfix.")
        matrices = [variable for variable in variables if len(variable.shape) == 2 and min(variable.shape) > 1]
        matrices = [variable for variable in matrices if variable.name.lower() in ("combiner", "w")] or matrices
        if len(matrices) != 1:
            raise InputError(
                f"it has {listing(map(str, variables)) or 'no array'}, but a combiner is one matrix of outputs by "
                "antennas, in a .npy, .npz, .mat or HDF5 file."
            )
        if matrices[0].size > _MAX_COMBINER_ENTRIES:
            raise InputError(f"{matrices[0]} is past the limit of {_MAX_COMBINER_ENTRIES} entries in a combiner.")
        return np.array(matrices[0].whole(), np.complex128, order="C")


def read_echo_map(path: Path) -> EchoMap:
    return _read(path, EchoMap.from_bytes, _MAX_MAP_BYTES)


def read_wall_map(path: Path) -> tuple[Wall, ...]:
    return _read(path, parse_wall_map, _MAX_MAP_BYTES)


def read_image(path: Path) -> bytes:
    """Of an image that is too large, enough to show that it is."""
    return _read(path, bytes, MAX_IMAGE_BYTES + 1)


def _read(path: Path, parse: Callable[[bytes], Content], most_bytes: int) -> Content:
    _check_present(path)
    try:
        with path.open("rb") as file:
            return parse(file.read(min(path.stat().st_size, most_bytes)))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_present(path: Path) -> None:
    try:
        present = path.is_file()
    except OSError:
        present = False
    if not present:
        raise InputError(f"{printable(str(path))} belongs to this site, but is not there. Keep it with the site file.")
