"""Writing a changed site into the user's own file, with its comments and its spelling."""

import os
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.description import describe_site
from nearfix.site.file import dump_site, side_files, site_text, toml_item, write_site_text
from nearfix.site.model import Site
from nearfix.site.reading import read_site
from nearfix.site.repairs import normal_key, valid_toml
from nearfix.site.schemas import FILE_KEYS, group_of
from nearfix.site.tables import Entries
from nearfix.site.writing import document, frequency_of


def edit_site(source: str | os.PathLike[str], site: Site, path: str | os.PathLike[str]) -> list[Path]:
    """Write `site` to `path` as an edit of the site file `source`. Returns the files written beside it."""
    source = Path(source)
    path = Path(path)
    text = site_text(source)
    try:
        text = valid_toml(text)
        old = read_site(tomllib.loads(text), source.parent)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    beside = side_files(site)
    moved = source.parent.resolve() != path.parent.resolve()
    with tempfile.TemporaryDirectory(prefix="nearfix-") as name:
        for edited in _edits(text, old, site, moved):
            if _gives(edited, site, beside, None if moved else source.parent, Path(name)):
                return write_site_text(edited, {n: content for n, content in beside.items() if n in edited}, path)
    return write_site_text(dump_site(site), beside, path)


def _edits(text: str, old: Site, new: Site, moved: bool) -> Iterator[str]:
    """First only what differs. That can fail where one key follows from another, so then every key."""
    for before in (document(old), None):
        with suppress(TOMLKitError, TypeError, ValueError):  # a layout that tomlkit cannot edit
            file = tomlkit.parse(text)
            after = document(new)
            if "frequency_hz" in _spellings(_child(file, "site")):
                for settings in (after, before) if before else (after,):
                    if wavelength := settings["site"].pop("wavelength_m", None):
                        settings["site"]["frequency_hz"] = frequency_of(wavelength)
            elif frequency := after["site"].pop("frequency_hz", None):
                after["site"]["wavelength_m"] = SPEED_OF_LIGHT / frequency
                if before and before["site"].pop("frequency_hz", None):
                    before["site"]["wavelength_m"] = old.stations[0].array.wavelength
            _edit_file(file, [station.id for station in old.stations], before, after, moved)
            yield tomlkit.dumps(file)


def _edit_file(file: Any, ids: list[str], before: Entries | None, after: Entries, moved: bool) -> None:
    version = _spellings(file).get("version")
    if version and float(file[version]) < after["version"]:
        file[version] = after["version"]
    for name in ("site", "origin", "fusion", "floor_plan"):
        _edit_child(file, name, before and before.get(name, {}), after.get(name), moved)
    if before is None or before.get("walls") != after.get("walls"):
        walls_key = _spellings(file).get("walls", "walls")
        file.pop(walls_key, None)
        if "walls" in after:
            file[walls_key] = toml_item(after["walls"])
    key = _spellings(file)["stations"]
    tables = dict(zip(ids, file[key], strict=True))
    known = {station["id"]: station for station in before["stations"]} if before else {}
    for station in after["stations"]:
        table = tables.setdefault(station["id"], tomlkit.table())
        _edit_table(table, known.get(station["id"]), station, moved)
    if (order := [station["id"] for station in after["stations"]]) != ids:
        stations = tomlkit.aot()
        for station_id in order:
            stations.append(tables[station_id])
        file[key] = stations


def _edit_child(parent: Any, name: str, before: Entries | None, after: Entries | None, moved: bool) -> None:
    key = _spellings(parent).get(name)
    if after is None:
        if key:
            del parent[key]
    elif key:
        _edit_table(parent[key], before, after, moved)
    else:
        _edit_table(table := tomlkit.table(), None, after, moved)
        parent[name] = table.add(tomlkit.nl())


def _edit_table(table: Any, before: Entries | None, after: Entries, moved: bool) -> None:
    spellings = _spellings(table)
    keys = dict.fromkeys([*after, *spellings])
    changed = {
        key for key in keys if before is None or before.get(key) != after.get(key) or (moved and key in FILE_KEYS)
    }
    changed |= {key for key in before or () if key not in after}
    changed = {other for key in changed for other in group_of(key)}
    for key in keys:
        if key == "calibration":
            _edit_child(table, key, before and before.get(key, {}), after.get(key), moved)
        elif key in changed and key not in after:
            del table[spellings[key]]
        elif key in changed and (key not in spellings or table[spellings[key]] != after[key]):
            _put(table, spellings.get(key, key), toml_item(after[key]))


def _put(table: Any, key: str, value: Any) -> None:
    """A new key goes after the last one, ahead of the blank lines and comments that lead to the next table."""
    body = getattr(table.value, "body", [])
    trailing = []
    while key not in table and body and body[-1][0] is None:
        trailing.append(body.pop())
    table[key] = value
    body.extend(reversed(trailing))


def _spellings(table: Any) -> dict[str, str]:
    return {normal_key(key): key for key in table}


def _child(table: Any, name: str) -> Any:
    return table[_spellings(table)[name]]


def _all_tables(value: object) -> Iterator[Entries]:
    """The tables in a parsed file, at any depth."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _all_tables(item)


def _gives(text: str, site: Site, beside: dict[str, bytes], home: Path | None, scratch: Path) -> bool:
    """Whether the text reads back as the site, with the new files in `scratch` and the user's own in `home`."""
    try:
        tables = tomllib.loads(text)
        for table in _all_tables(tables):
            for key in (spelling for name, spelling in _spellings(table).items() if name in FILE_KEYS):
                if table[key] in beside:
                    (scratch / table[key]).write_bytes(beside[table[key]])
                elif home:
                    table[key] = str(home.resolve() / table[key].strip())
        found = read_site(tables, scratch)
    except (InputError, tomllib.TOMLDecodeError):
        return False
    links = [[(station.id, station.url) for station in own.stations] + [own.fusion_url] for own in (found, site)]
    return describe_site(found) == describe_site(site) and links[0] == links[1] and found.floor_plan == site.floor_plan
