"""A page of one user's channels. docs/api.md gives its binary layout, which is little-endian and unpadded.

Paths and places are MEASUREMENT records, so a change to those needs a new version here.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.measurement import MEASUREMENT, to_paths, to_places
from nearfix.estimation.results import ChannelEstimate
from nearfix.messages.binary import ALGORITHMS
from nearfix.messages.fields import Message
from nearfix.messages.replies import ChannelMessage
from nearfix.messages.reports import MAX_NOTE, UNREADABLE
from nearfix.types import Algorithm, ComplexArray

MEDIA_TYPE = "application/vnd.nearfix.channels"
MAGIC = b"NFXC"
VERSION = 1

Progress = Literal["pending", "failed", "initial", "refined"]
_STAGES: tuple[Progress, ...] = ("pending", "failed", "initial", "refined")
"""By their numbers."""
_HEADER = struct.Struct("<4sHH?")  # magic, version, channels, whether more follow
# epoch, time or NaN, noise variance, the lengths of three axes or 0, measurements, reason bytes, stage, algorithm
_RECORD = struct.Struct("<qdd3IHHBB")
_VALUE = np.dtype("<c16")
_NO_VALUES = np.empty(0, _VALUE)


@dataclass(frozen=True, slots=True, eq=False)
class StationChannel:
    """What a station has made of one stored snapshot."""

    epoch: int
    """For a snapshot that came without one, its time in microseconds."""
    time_s: float | None
    stage: Progress
    """It is "refined" once fusion's prior is applied. A "pending" snapshot has yet to be estimated."""
    algorithm: Algorithm | None
    estimate: ChannelEstimate | None
    """The channel at the antennas, with its paths or places. None if the stage is "pending" or "failed"."""
    reason: str | None = None
    """Why there is no estimate."""


class TimedChannel(ChannelMessage):
    """A channel, with the time of its snapshot."""

    time_s: float | None


class MissingChannel(Message):
    """A stored snapshot that has no channel: not yet if it is pending, and never if it has failed."""

    user: str
    epoch: int
    time_s: float | None
    stage: Literal["pending", "failed"]
    reason: str


class ChannelPage(Message):
    channels: list[TimedChannel | MissingChannel]
    """One for each stored snapshot, by epoch."""
    next: int | None
    """Pass it as `after` for the next page; null on the last."""


class PackedChannel(NamedTuple):
    """A `StationChannel` as the station has it, with the paths or places still in their records."""

    epoch: int
    time_s: float | None
    stage: Progress
    algorithm: Algorithm | None = None
    reason: str = ""
    noise_variance: float = 0.0
    records: bytes = b""
    values: ComplexArray = _NO_VALUES


def encode_page(channels: Sequence[PackedChannel], has_more: bool) -> bytes:
    parts = [_HEADER.pack(MAGIC, VERSION, len(channels), has_more)]
    for epoch, time_s, stage, algorithm, reason, noise_variance, records, values in channels:
        text = reason[:MAX_NOTE].encode(errors="replace")
        numbers = epoch, math.nan if time_s is None else time_s, noise_variance
        sizes = *(*values.shape, 0, 0)[:3], len(records) // MEASUREMENT.itemsize, len(text)
        head = _RECORD.pack(*numbers, *sizes, _STAGES.index(stage), ALGORITHMS.index(algorithm))
        parts += head, text, records, np.asarray(values, _VALUE).tobytes()
    return b"".join(parts)


def decode_page(data: bytes) -> tuple[list[StationChannel], bool]:
    """The channels of a page, and whether more follow it."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise InputError(f'A page of channels starts with "{MAGIC.decode()}", but this one starts with {data[:20]!r}.')
    _, version, count, has_more = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(f"The channels have format version {version}, but this nearfix reads {VERSION}. Upgrade it.")
    channels, offset = [], _HEADER.size
    for index in range(count):
        try:
            channel, offset = _decode_record(data, offset)
        except (*UNREADABLE, OverflowError):
            raise InputError(f"The page announces {count} channels, but is cut or damaged after {index}.") from None
        channels.append(channel)
    if offset != len(data):
        raise InputError(f"The page has {len(data)} bytes, but its {count} channels take {offset}.")
    return channels, has_more


def _decode_record(data: bytes, offset: int) -> tuple[StationChannel, int]:
    """The channel that starts at `offset`, and where it ends."""
    epoch, time, noise_variance, *sizes, count, reason_bytes, stage, algorithm = _RECORD.unpack_from(data, offset)
    offset += _RECORD.size + reason_bytes
    reason = data[offset - reason_bytes : offset].decode()
    estimate = None
    if shape := [size for size in sizes if size]:
        records = np.frombuffer(data, MEASUREMENT, count, offset)
        values = np.frombuffer(data, _VALUE, math.prod(shape), offset + records.nbytes).reshape(shape)
        estimate = ChannelEstimate(values.copy(), to_paths(records), noise_variance, to_places(records.copy()))
        offset += records.nbytes + values.nbytes
    time_s = None if math.isnan(time) else time
    return StationChannel(epoch, time_s, _STAGES[stage], ALGORITHMS[algorithm], estimate, reason or None), offset
