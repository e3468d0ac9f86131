"""The user's corrections to the names in a file, which spare them from rewriting it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

from nearfix.array_files.variables import Variable
from nearfix.recordings.meanings import has_role

REMAINDER = "If it only ends in mid-epoch, give --ignore remainder."


class Renaming:
    """What `--rename` and `--ignore` say about variables, columns, lines, SigMF's fields and a folder's files."""

    def __init__(self, rename: Mapping[str, str] | None = None, ignore: Iterable[str] = ()) -> None:
        self._new_names: dict[str, str | None] = {**(rename or {}), **dict.fromkeys(ignore)}
        self._matched: set[str] = set()

    def read_as(self, name: str, *other_spellings: str) -> str | None:
        """The name to go by, or None for something that is to be ignored."""
        for pattern, new_name in self._new_names.items():
            if any(spelling == pattern or fnmatchcase(spelling, pattern) for spelling in (name, *other_spellings)):
                self._matched.add(pattern)
                return new_name
        return name

    def label(self, name: str) -> str:
        """The name to go by for a station or a user in a table, which can be renamed but not ignored."""
        if (new_name := self._new_names.get(name)) is None:
            return name
        self._matched.add(name)
        return new_name

    def column(self, name: str, prefix: str, *other_spellings: str) -> str | None:
        """The same in a file that has a `prefix`, as in truth:x. There truth:time stands for any name of a time."""
        roles = [role for role in ("epoch", "frame", "time") if prefix and has_role(name, role)]
        return self.read_as(name, *other_spellings, *(prefix + word for word in (name, *roles)))

    def variables(self, variables: list[Variable], prefix: str) -> list[Variable]:
        """Each goes by its full name or its own, and stays in its group or struct."""
        kept = []
        for variable in variables:
            own = re.split(r"[./]", variable.name)[-1]
            if (new_name := self.column(own, prefix, variable.name)) is not None:
                kept.append(
                    replace(variable, name=variable.name.removesuffix(own) + new_name, sources=(variable.name,))
                )
        return kept

    def ignores_remainder(self) -> bool:
        """Whether samples after the last whole epoch are left out, as when a recorder was stopped in mid-epoch."""
        return self.read_as("remainder") is None

    def ignored_lines(self) -> set[int]:
        """The numbers in `--ignore line:122`."""
        patterns = [name for name in self._new_names if name.startswith("line:") and name[5:].isdecimal()]
        self._matched.update(patterns)
        return {int(name[5:]) for name in patterns}

    def unmatched(self) -> list[str]:
        return [pattern for pattern in self._new_names if pattern not in self._matched]
