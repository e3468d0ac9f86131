"""The two messages between a station and fusion, packed: the report and the prior. This is their version 2.

Each is a fixed header, its texts in UTF-8, and MEASUREMENT records, little-endian and unpadded. The same bytes are
sent and stored, so a change to them needs a new version and a migration. `version1` has the JSON forms.
"""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.measurement import MEASUREMENT, Report
from nearfix.messages.binary import ALGORITHMS
from nearfix.messages.limits import MAX_BATCH, MAX_PATHS, MAX_TIME
from nearfix.messages.snapshots import is_name
from nearfix.messages.soundness import are_sound
from nearfix.types import Algorithm

MEDIA_TYPE = "application/vnd.nearfix.measurements"
REPORTS, PRIORS = b"NFXR", b"NFXP"
VERSION = 2
MAX_NOTE = 500
"""Characters in a report's error or warning."""

_RECORD_BYTES = MEASUREMENT.itemsize
_BATCH = struct.Struct("<4sHHH")  # magic, version, messages, bytes of the sender's site description
# epoch, received at, time or NaN, noise variance, digest, measurements, name bytes, note bytes, algorithm, failed
_REPORT = struct.Struct("<qdddIHHHB?")
_PRIOR = struct.Struct("<qiIH?")  # epoch, revision, digest, name bytes, whether a measurement follows


class StationReport(NamedTuple):
    """What a station tells fusion about one snapshot."""

    user: str
    epoch: int
    received_at: float
    """When the station accepted the snapshot, in seconds of Unix time."""
    records: bytes
    """Its measurements."""
    noise_variance: float
    digest: int = 0
    """Tells the snapshot from another of the same user and epoch. 0 if it is unknown."""
    time_s: float | None = None
    algorithm: Algorithm | None = None
    """What the snapshot asked for, if anything."""
    failed: bool = False
    note: str = ""
    """Why the estimator failed; or else why the station distrusts its measurements, if it does."""

    def pack(self) -> bytes:
        user, epoch, received_at, records, noise_variance, digest, time_s, algorithm, failed, note = self
        name, text = user.encode(), note[:MAX_NOTE].encode(errors="replace")
        time, count = math.nan if time_s is None else time_s, len(records) // _RECORD_BYTES
        asked = ALGORITHMS.index(algorithm)
        head = _REPORT.pack(
            epoch, received_at, time, noise_variance, digest, count, len(name), len(text), asked, failed
        )
        return b"".join((head, name, text, records))

    def to_report(self) -> Report:
        return Report(np.frombuffer(self.records, MEASUREMENT), self.noise_variance, self.note or None)


class StationPrior(NamedTuple):
    """What one revision of a fix tells a station. The highest revision holds."""

    user: str
    epoch: int
    revision: int
    records: bytes
    """One measurement; or none, which withdraws the prior of an earlier revision."""
    digest: int = 0
    """That of the report which it answers."""

    def pack(self) -> bytes:
        name = self.user.encode()
        return _PRIOR.pack(self.epoch, self.revision, self.digest, len(name), bool(self.records)) + name + self.records


def read_report(data: bytes, offset: int = 0) -> tuple[StationReport, int]:
    """The report that starts at `offset`, and where it ends."""
    epoch, received_at, time, noise, digest, count, name_bytes, note_bytes, algorithm, failed = _REPORT.unpack_from(
        data, offset
    )
    name = offset + _REPORT.size
    note, start = name + name_bytes, name + name_bytes + note_bytes
    end = start + count * _RECORD_BYTES
    if end > len(data):
        raise ValueError("it is cut short")
    user, text, time_s = data[name:note].decode(), data[note:start].decode(), None if math.isnan(time) else time
    fields = user, epoch, received_at, data[start:end], noise, digest, time_s, ALGORITHMS[algorithm], failed, text
    return StationReport._make(fields), end


def read_prior(data: bytes, offset: int = 0) -> tuple[StationPrior, int]:
    """The prior that starts at `offset`, and where it ends."""
    epoch, revision, digest, name_bytes, count = _PRIOR.unpack_from(data, offset)
    start = offset + _PRIOR.size + name_bytes
    end = start + count * _RECORD_BYTES
    if end > len(data):
        raise ValueError("it is cut short")
    return StationPrior(data[start - name_bytes : start].decode(), epoch, revision, data[start:end], digest), end


_Message = TypeVar("_Message", StationReport, StationPrior)
UNREADABLE = (struct.error, ValueError, IndexError)
"""What reading raises on bytes that are no such message."""


def read_all(
    read: Callable[[bytes, int], tuple[_Message, int]], data: bytes, offset: int = 0
) -> Iterator[tuple[_Message, bytes]]:
    """The messages that follow each other from `offset` on, each with its own bytes."""
    while offset < len(data):
        message, end = read(data, offset)
        yield message, data[offset:end]
        offset = end


def join(magic: bytes, messages: Sequence[bytes], site: bytes = b"") -> bytes:
    """A batch of packed reports or priors. `site` is the description of the site that they were made with."""
    return b"".join((_BATCH.pack(magic, VERSION, len(messages), len(site)), site, *messages))


def decode_reports(data: bytes) -> tuple[list[tuple[StationReport, bytes]], bytes]:
    """The checked reports of a batch, each with its own bytes, and the sender's site description."""
    reports, site = _decode(REPORTS, read_report, data)
    for report, _ in reports:
        numbers = 0 <= report.received_at <= MAX_TIME and 0 <= report.noise_variance < math.inf
        sizes = len(report.records) <= MAX_PATHS * _RECORD_BYTES and len(report.note) <= MAX_NOTE
        if not (numbers and sizes and abs(report.time_s or 0) <= MAX_TIME):
            raise InputError(f"The report of epoch {report.epoch} has a time, a noise or a length past its limit.")
    return reports, site


def decode_priors(data: bytes) -> list[StationPrior]:
    """The checked priors of a batch."""
    priors = [prior for prior, _ in _decode(PRIORS, read_prior, data)[0]]
    if any(prior.revision < 1 for prior in priors):
        raise InputError("A prior's revision must be at least 1.")
    return priors


def _decode(
    magic: bytes, read: Callable[[bytes, int], tuple[_Message, int]], data: bytes
) -> tuple[list[tuple[_Message, bytes]], bytes]:
    if len(data) < _BATCH.size or not data.startswith(magic):
        raise InputError(f'This route takes JSON, or a binary batch that starts with "{magic.decode()}".')
    _, version, count, site_bytes = _BATCH.unpack_from(data)
    if version != VERSION:
        raise InputError(f"The batch has format version {version}, but this nearfix reads {VERSION}. Upgrade it.")
    if count > MAX_BATCH:
        raise InputError(f"The batch has {count} messages; the limit is {MAX_BATCH}. Split it.")
    start = _BATCH.size + site_bytes
    try:
        messages = [message for _, message in zip(range(count), read_all(read, data, start), strict=False)]
    except UNREADABLE:
        raise InputError("A message of the batch is cut short or damaged.") from None
    if len(messages) != count or start + sum(len(packed) for _, packed in messages) != len(data):
        raise InputError(f"The batch announces {count} messages, but its length does not fit them.")
    if not all(map(is_name, {message.user for message, _ in messages})):
        raise InputError("A user's name is empty, too long, or holds a control character.")
    if not are_sound(b"".join([message.records for message, _ in messages])):
        raise InputError("A measurement must be finite and in range, and its covariance positive definite.")
    return messages, data[_BATCH.size : start]
