"""The file in which a publisher keeps its place in fusion's stream."""

import json
from pathlib import Path

from nearfix.errors import InputError
from nearfix.messages.limits import MAX_EPOCH
from nearfix.support.output import replacing
from nearfix.support.text import open_text, printable
from nearfix_cli.terminal import remark

VERSION = 1
_LONGEST_FILE = 100_000
"""Characters. Anything longer is some other file."""


class PlaceFile:
    """`after` is the last event id up to which the broker has acknowledged everything, or None with no file yet."""

    def __init__(self, path: Path, fusion: str, destination: str) -> None:
        self.path = path
        self._ends = {"fusion": fusion, "destination": destination}
        self.after = self._read() if path.exists() else None

    def save(self, after: int | None) -> None:
        if after is not None and after != self.after:
            with replacing(self.path) as file:
                file.write(json.dumps({"nearfix_publish": VERSION, **self._ends, "after": after}).encode() + b"\n")
            self.after = after

    def _read(self) -> int:
        damaged = InputError(
            f"{self.path} is not a place that nearfix publish wrote, or it is damaged. Name another file in --place, "
            "and add --from-oldest to send all that fusion has kept."
        )
        try:
            with open_text(self.path) as file:
                stored = json.loads(file.read(_LONGEST_FILE))
            if stored["nearfix_publish"] > VERSION:
                raise InputError(f"{self.path} was written by a newer nearfix. Upgrade, or name another --place.")
            after, fusion, destination = stored["after"], stored["fusion"], stored["destination"]
        except (json.JSONDecodeError, KeyError, TypeError):
            raise damaged from None
        if type(after) is not int or not 0 <= after <= MAX_EPOCH:
            raise damaged
        if fusion != self._ends["fusion"]:
            raise InputError(
                printable(
                    f"{self.path} is a place in the stream of {fusion}, not of {self._ends['fusion']}. Name another "
                    'file in --place or, if fusion has only moved, correct "fusion" in this one.'
                )
            )
        if destination != self._ends["destination"]:
            shared = f"{self.path} was last used for {destination}. If that publisher still runs, use another --place."
            remark("Warning", [shared])
        return after
