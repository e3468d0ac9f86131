"""One SigMF recording: its samples, and what its captures say about them."""

import posixpath
import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from nearfix.array_files.variables import Place, Variable
from nearfix.errors import InputError
from nearfix.recordings.contents import Hints
from nearfix.recordings.formats.raw import component, iq_variable
from nearfix.recordings.formats.sigmf.files import DATA, META, Files, chunks
from nearfix.recordings.meanings import has_role
from nearfix.recordings.renaming import REMAINDER
from nearfix.support.text import counted, printable, quoted

_DESCRIPTIVE = re.compile(r"core:(version|author|description|license|hw|recorder|extensions|collection|\w+_doi)")
_READ = re.compile(
    r"core:(datatype|num_channels|offset|dataset|(trailing|header)_bytes|sha512|sample_(rate|start)|global_index"
    r"|datetime|frequency)"
)


@dataclass(frozen=True)
class Capture:
    """A run of samples with no gap."""

    start: int
    """Its first sample's place in the dataset."""
    index: int | None
    """That sample's number in the radio's own stream."""
    nanoseconds: int | None
    """That sample's time since 1970."""
    frequency: float | None
    user: str | None = None


@dataclass(frozen=True)
class Timing:
    """All that decides when a recording's samples were taken. The channels of one radio share it."""

    length: int
    offset: int
    rate: float | None
    captures: tuple[Capture, ...]
    cut_short: bool
    """The user allows it to end in mid-epoch."""


@dataclass(frozen=True)
class Stream:
    name: str
    dataset: str
    place: Place
    part: np.dtype[Any]
    channels: int
    timing: Timing
    unused: tuple[str, ...]
    """The fields that were not read."""

    def variable(self, shape: tuple[int, ...]) -> Variable:
        return iq_variable(self.name, self.place, self.part, shape)


def read_stream(files: Files, name: str, hints: Hints) -> Stream:
    renaming = hints.renaming
    document = files.document(name + META, "global")

    def renamed(table: dict[str, Any]) -> dict[str, Any]:
        return {new: value for key, value in table.items() if (new := renaming.read_as(key))}

    fields, label = renamed(document["global"]), quoted(name + META)
    captures = [renamed(capture) for capture in document.get("captures") or [] if isinstance(capture, dict)]
    keys = list(dict.fromkeys(key for table in (fields, *captures) for key in table))
    user_key = next((key for key in keys if has_role(key.rpartition(":")[2], "user")), "")
    unused = [key for key in keys if key != user_key and not (_READ.fullmatch(key) or _DESCRIPTIVE.fullmatch(key))]
    if document.get("annotations") and renaming.read_as("annotations"):
        unused.append("annotations")
    datatype = hints.datatype or str(fields.get("core:datatype"))
    part = component(datatype)
    if part is None:
        raise InputError(
            f"in {label}, core:datatype is {quoted(datatype)}, "
            "but samples must be of a complex type, such as cf32_le or ci16_le. If they are, give it with --datatype."
        )

    def number(table: dict[str, Any], key: str, least: int = 0) -> int:
        value = table.get(key, least)
        if not isinstance(value, int | float) or not least <= value < 2**63 or value % 1:
            raise InputError(
                f"in {label}, {key} is {printable(repr(value)[:40])}, not a whole number from {least}. "
                f"To do without it, give --ignore {key}."
            )
        return int(value)

    channels, offset = number(fields, "core:num_channels", 1), number(fields, "core:offset")
    frame, dataset = 2 * part.itemsize * channels, name + DATA
    if "core:dataset" in fields:
        dataset = posixpath.normpath(posixpath.join(posixpath.dirname(name), str(fields["core:dataset"])))
    place, size = files.find(dataset)
    starts = [number(capture, "core:sample_start") for capture in captures]
    if starts and min(starts) >= offset:  # the standard counts them from core:offset, and many writers do not
        starts = [start - offset for start in starts]
    headers = [(start * frame, number(c, "core:header_bytes")) for start, c in zip(starts, captures, strict=True)]
    size -= number(fields, "core:trailing_bytes") + sum(length for _, length in headers)
    cut_short = renaming.ignores_remainder()
    if size < frame or (size % frame and not cut_short):
        raise InputError(
            f"{quoted(dataset)} has {max(size, 0)} bytes of samples, but {counted(channels, 'channel')} of "
            f"{datatype} take {frame} at a time. Check core:datatype and core:num_channels. {REMAINDER}"
        )
    if not files.matches(dataset, fields.get("core:sha512")):
        raise InputError(
            f"{quoted(dataset)} does not have the checksum that {label} gives in core:sha512, so it is damaged or "
            "belongs to another recording. Copy it again; if you changed it on purpose, give --ignore core:sha512."
        )
    if any(length for _, length in headers):
        place = _without_headers(place, size, headers, files)
    # When the samples were taken matters less than the samples, so a field that makes no sense is only left unused.
    dates = [_nanoseconds(capture.get("core:datetime")) for capture in captures]
    indices = [_index(capture.get("core:global_index")) for capture in captures]
    for key, values in (("core:datetime", dates), ("core:global_index", indices)):
        if any(capture.get(key) and value is None for capture, value in zip(captures, values, strict=True)):
            unused.append(key)
    runs = {}
    for start, index, date, capture in zip(starts, indices, dates, captures, strict=True):
        user = capture.get(user_key, fields.get(user_key))
        if start < size // frame:
            frequency = _positive(capture.get("core:frequency"))
            runs[start] = Capture(start, index, date, frequency, None if user is None else str(user))
    runs.setdefault(0, Capture(0, None, None, None))
    timing = Timing(
        size // frame,
        offset,
        _positive(fields.get("core:sample_rate")),
        tuple(map(runs.__getitem__, sorted(runs))),
        cut_short,
    )
    return Stream(name, dataset, place, part, channels, timing, tuple(unused))


def _positive(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1e300 else None


def _index(value: object) -> int | None:
    return int(value) if isinstance(value, int | float) and 0 <= value < 2**63 and not value % 1 else None


def _nanoseconds(text: object) -> int | None:
    """Python's own dates stop at microseconds, which is many samples."""
    head, _, tail = str(text).strip().upper().partition(".")
    zone = tail.lstrip("0123456789")
    fraction = tail[: len(tail) - len(zone)]
    # The second 60 of a leap second is the one after 59, as in Unix time.
    stamp, leap = re.subn(r"(?<=\d\d:\d\d:)60", "59", head + zone, count=1)
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        return None
    since = moment.replace(tzinfo=None) - datetime(1970, 1, 1)
    whole = round(since.total_seconds() - (offset.total_seconds() if (offset := moment.utcoffset()) else 0))
    return (whole + leap) * 10**9 + int(fraction[:9].ljust(9, "0"))


def _without_headers(place: Place, size: int, headers: list[tuple[int, int]], files: Files) -> Place:
    """Copy `size` bytes of samples, leaving out each (place among the samples, length) header."""
    (source, offset), start, done = place, files.scratch.seek(0, 2), 0
    for end, length in [*sorted(headers), (size, 0)]:
        for chunk in chunks((source, offset + done), min(end, size) - done):
            files.scratch.seek(0, 2)
            done += files.scratch.write(chunk)
        offset += length
    return files.scratch, start
