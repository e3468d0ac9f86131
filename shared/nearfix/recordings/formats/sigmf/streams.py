"""One SigMF recording: its samples, and what its captures say about them."""

import posixpath
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.formats.raw import component, iq_variable
from nearfix.recordings.formats.sigmf.files import DATA, META, Files, chunks
from nearfix.recordings.variables import Place, Variable
from nearfix.support.text import counted, printable, quoted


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


@dataclass(frozen=True)
class Timing:
    """All that decides when a recording's samples were taken. The channels of one radio share it."""

    length: int
    offset: int
    rate: float | None
    captures: tuple[Capture, ...]


@dataclass(frozen=True)
class Stream:
    name: str
    dataset: str
    place: Place
    part: np.dtype[Any]
    channels: int
    timing: Timing

    def variable(self, shape: tuple[int, ...]) -> Variable:
        return iq_variable(self.name, self.place, self.part, shape)


def read_stream(files: Files, name: str) -> Stream:
    document = files.document(name + META, "global")
    fields, label = document["global"], quoted(name + META)
    captures = [capture for capture in document.get("captures") or [] if isinstance(capture, dict)]
    datatype = str(fields.get("core:datatype"))
    part = component(datatype)
    if part is None:
        raise InputError(
            f"in {label}, core:datatype is {quoted(datatype)}, "
            "but samples must be of a complex type, such as cf32_le or ci16_le."
        )

    def number(table: dict[str, Any], key: str, least: int = 0) -> int:
        value = table.get(key, least)
        if not isinstance(value, int | float) or not least <= value < 2**63 or value % 1:
            raise InputError(f"in {label}, {key} is {printable(repr(value)[:40])}, not a whole number from {least}.")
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
    if size <= 0 or size % frame:
        raise InputError(
            f"{quoted(dataset)} has {max(size, 0)} bytes of samples, but {counted(channels, 'channel')} of "
            f"{datatype} take {frame} at a time. Check core:datatype and core:num_channels, or copy it again."
        )
    if not files.matches(dataset, fields.get("core:sha512")):
        raise InputError(
            f"{quoted(dataset)} does not have the checksum that {label} gives in core:sha512, so it is damaged or "
            "belongs to another recording. Copy it again; if you changed it on purpose, delete core:sha512."
        )
    if any(length for _, length in headers):
        place = _without_headers(place, size, headers, files)
    runs = {
        start: Capture(
            start,
            number(capture, "core:global_index") if "core:global_index" in capture else None,
            _nanoseconds(capture["core:datetime"], label) if capture.get("core:datetime") else None,
            _positive(capture.get("core:frequency")),
        )
        for start, capture in zip(starts, captures, strict=True)
        if start < size // frame
    }
    runs.setdefault(0, Capture(0, None, None, None))
    timing = Timing(
        size // frame, offset, _positive(fields.get("core:sample_rate")), tuple(map(runs.__getitem__, sorted(runs)))
    )
    return Stream(name, dataset, place, part, channels, timing)


def _positive(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1e300 else None


def _nanoseconds(text: object, label: str) -> int:
    """Python's own dates stop at microseconds, which is many samples."""
    head, _, tail = str(text).strip().upper().partition(".")
    zone = tail.lstrip("0123456789")
    fraction = tail[: len(tail) - len(zone)]
    try:
        moment = datetime.fromisoformat(head + zone)
    except ValueError:
        raise InputError(
            f"in {label}, core:datetime is {quoted(str(text))}, but it must be like 2025-03-01T10:00:02.5Z."
        ) from None
    since = moment.replace(tzinfo=None) - datetime(1970, 1, 1)
    whole = round(since.total_seconds() - (offset.total_seconds() if (offset := moment.utcoffset()) else 0))
    return whole * 10**9 + int(fraction[:9].ljust(9, "0"))


def _without_headers(place: Place, size: int, headers: list[tuple[int, int]], files: Files) -> Place:
    """Copy `size` bytes of samples, leaving out each (place among the samples, length) header."""
    (source, offset), start, done = place, files.scratch.seek(0, 2), 0
    for end, length in [*sorted(headers), (size, 0)]:
        for chunk in chunks((source, offset + done), min(end, size) - done):
            files.scratch.seek(0, 2)
            done += files.scratch.write(chunk)
        offset += length
    return files.scratch, start
