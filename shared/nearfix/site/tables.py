"""How a setting is declared, and how a table of a site file is read, written and checked from the declarations."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
from pydantic import ValidationError

from nearfix.errors import InputError
from nearfix.site.repairs import normal_key, unquoted
from nearfix.site.values import Values
from nearfix.support.text import UNDECODABLE, listing, nearest, printable, quoted

Entries = dict[str, Any]
"""A TOML table: values by their keys."""


@dataclass(frozen=True)
class Setting:
    """One key of a site file."""

    key: str
    values: Values
    since: int | Callable[[Any], int]
    """The version of the format that introduced the key, or a function that gives the version for each value."""
    default: object = None
    """MISSING if the key is required."""
    shared: bool = False
    """Whether this key of a station may also stand under [site], for all stations."""
    group: str | None = None
    """The keys of a group depend on each other, so they are rewritten together, and move to [site] together."""
    always_written: bool = False
    """Otherwise it is left out at its default."""
    affects: Literal["estimates", "fusion", "nothing"] = "estimates"
    """The first results that depend on it. Services compare the settings that affect what they exchange."""


class _Options(TypedDict, total=False):
    shared: bool
    group: str
    always_written: bool
    affects: Literal["estimates", "fusion", "nothing"]


def setting(
    key: str,
    values: Values,
    *,
    since: int | Callable[[Any], int],
    default: object = MISSING,
    **options: Unpack[_Options],
) -> Any:
    """A dataclass field that is also a key of the site file. It is required unless it has a `default`."""
    return dataclasses.field(default=default, metadata={"setting": Setting(key, values, since, default, **options)})


class Schema:
    """The settings of one kind of table: those declared on the fields of `holder`, and `others`."""

    def __init__(self, holder: type | None, others: Iterable[Setting] = ()) -> None:
        self.fields: dict[str, Setting] = {}
        """The settings that have a field of their own, by its name."""
        for field in dataclasses.fields(holder) if holder else ():
            if "setting" in field.metadata:
                self.fields[field.name] = field.metadata["setting"]
        self.settings = {one.key: one for one in (*others, *self.fields.values())}

    def check_fields(self, holder: object) -> None:
        """Raise InputError for a field's unfit value, and bring the others to their normal form."""
        for name, declared in self.fields.items():
            if (value := getattr(holder, name)) is not declared.default:
                object.__setattr__(holder, name, declared.values.check(name, value))

    def entries(self, holder: object) -> Entries:
        """The keys and values that hold the fields in a file."""
        entries = {}
        for name, declared in self.fields.items():
            value = getattr(holder, name)
            if value is not None and (declared.always_written or value != declared.default):
                entries[declared.key] = declared.values.to_file(value)
        return plain_entries(entries)

    def version(self, entries: Entries) -> int:
        """The oldest version of the format that can hold these entries."""
        versions = [1]
        for key, value in entries.items():
            since = self.settings[key].since
            versions.append(since(value) if callable(since) else since)
        return max(versions)


def plain_entries(entries: Mapping[str, object]) -> Entries:
    """The entries that are not None, in Python's own types."""
    return {
        key: value if isinstance(value, dict | list | str) else np.asarray(value).tolist()
        for key, value in entries.items()
        if value is not None
    }


class Table:
    """One table of a site file, checked against its schema. `where` names it in messages.

    `key in table` says whether the key was given, and `table[key]` is its value or else its default. `homes` are the
    other kinds of table by their headers, where a misplaced key may belong.
    """

    def __init__(self, schema: Schema, entries: Entries, where: str, homes: Mapping[str, Schema]) -> None:
        self.schema = schema
        self.where = where
        self.given: Entries = {}
        for spelling, value in entries.items():
            key = normal_key(spelling)
            if key not in schema.settings:
                raise InputError(f"{where} has an unknown key {quoted(spelling)}. {self._suggestion(key, homes)}")
            if key in self.given:
                raise InputError(f"{where} gives {key} twice, in different spellings. Keep one.")
            self.given[key] = self._read(key, value)
        for key, declared in schema.settings.items():
            if declared.default is MISSING:
                self.required(key)

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, self.schema.settings[key].default)

    def fields(self) -> Entries:
        """The arguments for the dataclass on which the settings are declared."""
        return {name: self[declared.key] for name, declared in self.schema.fields.items()}

    def required(self, key: str, reason: str = "") -> Any:
        """The value of a key that must be given. `reason` follows the table's name in the message."""
        if key not in self:
            raise InputError(f"{self.where}{reason} has no {key}. Add it: {self.schema.settings[key].values.expected}.")
        return self[key]

    def check_exclusive(self, these: Iterable[str], those: Iterable[str]) -> None:
        first = [key for key in these if key in self]
        second = [key for key in those if key in self]
        if first and second:
            raise InputError(f"{self.where} has both {first[0]} and {second[0]}. Keep one.")

    def _read(self, key: str, value: object) -> object:
        values = self.schema.settings[key].values
        if isinstance(value, str) and UNDECODABLE in value:
            raise InputError(f"in {self.where}, {key} is in an unknown code page. Save the file as UTF-8.")
        if not values.is_text:
            value = unquoted(value)
        try:
            return values.from_file(values.adapter.validate_python(value))
        except ValidationError:
            may_hold_password = key == "url" and "@" in str(value)
            found = "" if may_hold_password else f" is {_shown(value)}, but it"
            raise InputError(f"in {self.where}, {key}{found} must be {values.expected}.") from None

    def _suggestion(self, key: str, homes: Mapping[str, Schema]) -> str:
        for header, other in homes.items():
            if key in other.settings:
                return f"It belongs under {header}."
        if guess := nearest(key, self.schema.settings):
            return f'Did you mean "{guess}"?'
        return f"The known keys are {listing(self.schema.settings)}."


def _shown(value: object) -> str:
    text = printable(json.dumps(value, ensure_ascii=False, default=str))
    return text if len(text) <= 60 else text[:60] + "…"
