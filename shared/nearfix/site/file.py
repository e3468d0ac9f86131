"""Reading and writing site files."""

import logging
import os
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomlkit

from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix.site.reading import read_site
from nearfix.site.repairs import describe_repairs, valid_toml
from nearfix.site.side_files import room_files, station_files
from nearfix.site.writing import document
from nearfix.support.output import replacing
from nearfix.support.text import open_text

_MAX_CHARACTERS = 64_000_000
_LONGEST_LINE = 100


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, and the files that it names. Raises InputError, naming the file and the key, if it is unfit."""
    text = site_text(path)
    try:
        repaired = valid_toml(text)
        if repaired != text:
            logging.getLogger("nearfix").warning("%s: %s", path, describe_repairs(text, repaired))
        return read_site(tomllib.loads(repaired), Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def site_text(path: str | os.PathLike[str]) -> str:
    try:
        with open_text(path) as file:
            text = file.read(4096)
            if "\0" not in text:
                text += file.read(_MAX_CHARACTERS)
    except OSError as error:
        raise InputError(f"Cannot read the site file {path}: {error.strerror}.") from error
    if "\0" in text or len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path} is not a site file, which is TOML text. Name the site file before the recording.")
    return text


def save_site(site: Site, path: str | os.PathLike[str]) -> list[Path]:
    """Write a site file that `load_site` reads back, and return the paths of the files written beside it."""
    return write_site_text(dump_site(site), side_files(site), Path(path))


def write_site_text(text: str, beside: Mapping[str, bytes], path: Path) -> list[Path]:
    """The site file takes its place last, so that it never names a file that is not there."""
    with replacing(path) as site_file:
        for name, content in beside.items():
            with replacing(path.with_name(name)) as file:
                file.write(content)
        site_file.write(text.encode())
    return [path.with_name(name) for name in beside]


def site_files(site: Site, name: str = "site.toml") -> dict[str, bytes]:
    """The site file under this name, then the files that belong beside it. Equal sites give equal bytes."""
    return {name: dump_site(site).encode()} | side_files(site)


def side_files(site: Site) -> dict[str, bytes]:
    groups = [*map(station_files, site.stations), room_files(site)]
    return dict(file for group in groups for file in group.values())


def dump_site(site: Site) -> str:
    """The text of the site's file. Optional keys at their defaults are left out."""
    return tomlkit.dumps(toml_item(document(site)))


def toml_item(value: Any) -> Any:
    """The value for tomlkit: a large matrix with a line for each row, and 28e9 as a radio engineer types it."""
    if isinstance(value, dict):
        return {key: toml_item(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [toml_item(table) for table in value]
    if isinstance(value, list) and len(str(value)) > _LONGEST_LINE and isinstance(value[0], list):
        rows = tomlkit.array()
        rows.extend(value)
        return rows.multiline(True)
    if isinstance(value, float) and value >= 1e4 and value % 100 == 0:
        power = Decimal(value).adjusted() // 3 * 3
        return tomlkit.value(f"{Decimal(repr(value)).scaleb(-power).normalize():f}e{power}")
    return value
