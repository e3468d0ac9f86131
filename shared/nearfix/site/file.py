"""Reading and writing site files."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix.site.reading import read_site
from nearfix.site.repairs import parse_toml
from nearfix.site.side_files import station_files
from nearfix.site.tables import Entries
from nearfix.site.writing import document
from nearfix.support.output import replacing
from nearfix.support.text import open_text

_MAX_CHARACTERS = 64_000_000


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, and the files that it names. Raises InputError, naming the file and the key, if it is unfit."""
    text = site_text(path)
    try:
        return read_site(parse_toml(text), Path(path).parent)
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
    return dict(file for station in site.stations for file in station_files(station).values())


def dump_site(site: Site) -> str:
    """The text of the site's file. Optional keys at their defaults are left out."""
    tables = document(site)
    text = f"version = {tables.pop('version')}\n"
    stations = tables.pop("stations")
    text += "".join(_table(f"[{name}]", table) for name, table in tables.items())
    for station in stations:
        calibration = station.pop("calibration", None)
        text += _table("[[stations]]", station) + (_table("[stations.calibration]", calibration) if calibration else "")
    return text


def _table(header: str, values: Entries) -> str:
    return f"\n{header}\n" + "".join(f"{key} = {toml_value(value)}\n" for key, value in values.items())


def toml_value(value: Any) -> str:
    """JSON's spelling of text, numbers and lists is also TOML's."""
    if isinstance(value, float) and value >= 1e4 and value % 100 == 0:  # 28e9, as a radio engineer writes it
        power = min(int(np.log10(value)) // 3 * 3, 12)
        return text if float(text := f"{value / 10**power:.15g}e{power}") == value else repr(value)
    text = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) or len(text) <= 100:
        return text
    items = text[1:-1]
    if all(isinstance(item, list) for item in value):
        rows = re.split(r"(?<=\],) ", items)
    else:
        rows = textwrap.wrap(items, 116, break_on_hyphens=False)
    return "[\n" + "".join(f"    {row}\n" for row in rows) + "]"
