"""The binary form of a batch of snapshots. docs/api.md gives the layout, which is little-endian and unpadded.

A record of version 2 is one of version 1 with a prefix: the time, the count of subcarriers and a flag. One of
version 3 is one of version 2 with a further prefix: the length of a third axis of looks, and the looks' carriers.
Version 4 puts one more byte in front, which says whether the epoch is left out.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.messages.limits import MAX_BATCH
from nearfix.messages.snapshots import Snapshot, stored_epoch
from nearfix.types import Algorithm

MEDIA_TYPE = "application/vnd.nearfix.snapshots"
MAGIC = b"NFXS"
VERSION = 4
ALGORITHMS: tuple[Algorithm | None, ...] = (None, "default", "published")
"""By their numbers in every binary form."""

_HEADER = struct.Struct("<4sHH")  # magic, version, snapshots
_WITH_EPOCH, _WITHOUT_EPOCH = b"\0", b"\1"
_LOOKS = struct.Struct("<HH")  # looks on a third axis or 0, carriers that follow
_NO_LOOKS = _LOOKS.pack(0, 0)
_CARRIER = np.dtype("<f8")
_PREFIX = struct.Struct("<dI?")  # time or NaN, subcarriers or 0, whether NaN marks gaps
_NO_PREFIX = _PREFIX.pack(math.nan, 0, False)
_RECORD = struct.Struct("<qdddIHBB")  # epoch, pilot re and im, noise variance, antennas, name bytes, type, algorithm
_SAMPLE_TYPES: tuple[np.dtype[Any], ...] = (np.dtype("<c8"), np.dtype("<c16"))


def encode_record(snapshot: Snapshot) -> bytes:
    """One checked snapshot in the current version, without the batch's header."""
    return _encode(snapshot, _WITHOUT_EPOCH if snapshot.epoch is None else _WITH_EPOCH)


def _encode(snapshot: Snapshot, front: bytes) -> bytes:
    """A record of version 3, behind `front`."""
    samples = np.asarray(snapshot.samples)
    sample_type = int(samples.dtype != _SAMPLE_TYPES[0])
    name, pilot, time = snapshot.user.encode(), complex(snapshot.pilot), snapshot.time_s
    subcarriers = samples.shape[1] if samples.ndim > 1 else 0
    carriers = np.asarray([] if snapshot.carriers is None else snapshot.carriers, _CARRIER)
    looks = _LOOKS.pack(samples.shape[2] if samples.ndim > 2 else 0, len(carriers)) + carriers.tobytes()
    prefix = _PREFIX.pack(math.nan if time is None else time, subcarriers, snapshot.has_gaps)
    numbers = stored_epoch(snapshot), pilot.real, pilot.imag, snapshot.noise_variance or 0.0
    fixed = _RECORD.pack(*numbers, len(samples), len(name), sample_type, ALGORITHMS.index(snapshot.algorithm))
    return b"".join((front, looks, prefix, fixed, name, np.asarray(samples, _SAMPLE_TYPES[sample_type]).tobytes()))


def decode_record(data: bytes, offset: int = 0, version: int = VERSION) -> tuple[Snapshot, int]:
    """The snapshot that starts at `offset`, and where it ends. Its samples are a view of `data`."""
    looks, carriers, fixed = 0, None, offset
    has_epoch = version < 4 or data.startswith(_WITH_EPOCH, offset)
    if version > 3:
        fixed += len(_WITH_EPOCH)
    if version > 2:
        looks, stated = _LOOKS.unpack_from(data, fixed)
        carriers = struct.unpack_from(f"<{stated}d", data, fixed + _LOOKS.size) or None
        fixed += _LOOKS.size + stated * _CARRIER.itemsize
    time, subcarriers, has_gaps = _PREFIX.unpack_from(data, fixed) if version > 1 else (math.nan, 0, False)
    fixed += _PREFIX.size * (version > 1)
    epoch, re, im, noise_variance, antennas, name_bytes, sample_type, algorithm = _RECORD.unpack_from(data, fixed)
    if sample_type >= len(_SAMPLE_TYPES) or algorithm >= len(ALGORITHMS):
        raise InputError(f"The record at byte {offset} has an unknown sample type or algorithm.")
    name_start, dtype = fixed + _RECORD.size, _SAMPLE_TYPES[sample_type]
    shape = antennas, *(size for size in (subcarriers, looks) if size)
    start, count = name_start + name_bytes, math.prod(shape)
    end = start + count * dtype.itemsize
    if end > len(data):
        raise InputError(f"The record at byte {offset} runs to byte {end}, but the batch has only {len(data)}.")
    samples = np.frombuffer(data, dtype, count, start).reshape(shape)
    options = noise_variance or None, ALGORITHMS[algorithm], None if math.isnan(time) else time, has_gaps, carriers
    user = data[name_start:start].decode()
    return Snapshot(user, epoch if has_epoch else None, samples, complex(re, im), *options), end


def stored_record(snapshot: Snapshot) -> tuple[bytes, int]:
    """A snapshot's record for a database, with its `stored_epoch`; and its version: 3 if it needs that, and else 2."""
    record = _encode(snapshot, b"")
    return (record[_LOOKS.size :], 2) if record.startswith(_NO_LOOKS) else (record, 3)


def join_records(records: Sequence[bytes]) -> bytes:
    """A batch of encoded records. It has the oldest version that holds them, so that older stations can read it."""
    left_out = {1: _WITH_EPOCH + _NO_LOOKS + _NO_PREFIX, 2: _WITH_EPOCH + _NO_LOOKS, 3: _WITH_EPOCH, VERSION: b""}
    version, empty = next(
        (version, empty) for version, empty in left_out.items() if all(record.startswith(empty) for record in records)
    )
    return b"".join((_HEADER.pack(MAGIC, version, len(records)), *(memoryview(r)[len(empty) :] for r in records)))


def decode_batch(data: bytes) -> list[Snapshot]:
    """The checked snapshots of a batch."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise InputError(f'A binary batch starts with "{MAGIC.decode()}", its version and its length.')
    _, version, count = _HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise InputError(f"The batch has format version {version}, but this nearfix reads versions 1 to {VERSION}.")
    if count > MAX_BATCH:
        raise InputError(f"The batch has {count} snapshots; the limit is {MAX_BATCH}. Split it.")
    snapshots, offset = [], _HEADER.size
    for index in range(count):
        try:
            snapshot, offset = decode_record(data, offset, version)
        except struct.error:
            raise InputError(f"The batch announces {count} snapshots but ends after {index}.") from None
        except UnicodeDecodeError:
            raise InputError(f"The user name of snapshot {index} is not UTF-8.") from None
        snapshot.check()
        snapshots.append(snapshot)
    if offset != len(data):
        raise InputError(f"The batch has {len(data) - offset} bytes left over after its {count} snapshots.")
    return snapshots
