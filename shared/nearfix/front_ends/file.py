"""Reading a front-end file."""

import logging
import os
import tomllib
from pathlib import Path
from typing import Literal

from nearfix.errors import InputError
from nearfix.front_ends.cte import ConstantTone
from nearfix.front_ends.iq import RawIq
from nearfix.front_ends.keys import ZEROMQ, key, whole
from nearfix.front_ends.protocol import CLOCK, FrontEnd
from nearfix.front_ends.srs import Sounding
from nearfix.front_ends.wifi import WifiCsi
from nearfix.site.model import Site
from nearfix.site.repairs import describe_repairs, normal_key, valid_toml
from nearfix.site.tables import Entries, Schema, Table
from nearfix.site.values import choice
from nearfix.support.text import open_text

VERSION = 1
KINDS: dict[str, type[Sounding | ConstantTone | WifiCsi | RawIq]] = {
    "nr_srs": Sounding,
    "ble_cte": ConstantTone,
    "wifi_csi": WifiCsi,
    "iq": RawIq,
}

_MAX_CHARACTERS = 1_000_000
_KIND = choice(Literal["nr_srs", "ble_cte", "wifi_csi", "iq"], '"nr-srs", "ble-cte", "wifi-csi" or "iq"')
_HEAD = Schema(None, [key("version", whole("a whole number", 1, 2**31), VERSION), key("kind", _KIND)])


def load_front_end(path: str | os.PathLike[str], site: Site) -> FrontEnd:
    """Read a front-end file for this site. Raises InputError, naming the file and the key, if it is unfit."""
    try:
        with open_text(path) as file:
            text = file.read(_MAX_CHARACTERS + 1)
    except OSError as error:
        raise InputError(f"Cannot read the front-end file {path}: {error.strerror}.") from error
    if "\0" in text or len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path} is not a front-end file, which is a short text in TOML.")
    try:
        repaired = valid_toml(text)
        if repaired != text:
            logging.getLogger("nearfix").warning("%s: %s", path, describe_repairs(text, repaired))
        return _front_end(tomllib.loads(repaired), site, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _front_end(document: Entries, site: Site, folder: Path) -> FrontEnd:
    if "stations" in document:
        raise InputError('this is a site file. A front-end file starts with its kind, as in kind = "nr-srs".')
    # The version is read first, because a newer file may hold keys unknown here.
    head = {name: value for name, value in document.items() if normal_key(name) in _HEAD.settings}
    table = Table(_HEAD, head, "the file", {})
    if table["version"] > VERSION:
        raise InputError(f"the file is version {table['version']}, and this nearfix reads {VERSION}. Upgrade nearfix.")
    kind = KINDS[table["kind"]]
    schema = Schema(None, [*_HEAD.settings.values(), CLOCK, *kind.SCHEMA.settings.values()])
    table = Table(schema, document, "the file", {"[zeromq]": ZEROMQ})
    if "zeromq" in schema.settings:
        socket = Table(ZEROMQ, table["zeromq"] or {}, "[zeromq]", {"`kind`, above the first table": schema})
        table.given["zeromq"] = {name: socket[name] for name in ZEROMQ.settings}
    return kind(site, table, folder)
