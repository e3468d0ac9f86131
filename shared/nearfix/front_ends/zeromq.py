"""The stream of a GNU Radio ZeroMQ sink.

A message is an optional key frame, and then a frame of whole items. With Pass Tags, a header comes before the items: a
magic number, a version, the number of the first item, and the tags, each as an item's number and three serialized
polymorphic types (PMTs): its key, its value and its source.
"""

import struct
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from nearfix.errors import InputError, import_extra
from nearfix.front_ends.protocol import Chunk, Skips
from nearfix.front_ends.sources import FRESH_SECONDS
from nearfix.site.tables import Entries

SCHEMES = ("tcp://", "ipc://")

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"
_MOST_WAITING_BYTES = 2**26
"""Of messages that wait to be decoded. It is also the limit of one message."""
_MOST_AT_ONCE = 1000
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">2d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
"""Of a uniform vector, by its type, as GNU Radio 3.10 serializes it."""


def receive_chunks(address: str, settings: Entries, item_bytes: int, station: str, skips: Skips) -> Iterator[Chunk]:
    """The items, without end. ZeroMQ connects whenever the sink is there. If decoding is too slow, the oldest go."""
    zmq = import_extra("zmq", "gnuradio", "A ZeroMQ source")
    with zmq.Context() as context, context.socket(zmq.SUB if settings["socket"] == "sub" else zmq.PULL) as socket:
        socket.linger, socket.maxmsgsize = 0, _MOST_WAITING_BYTES
        if settings["socket"] == "sub":
            socket.subscribe(settings["key"])
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(f"this is no address to connect to ({error}). Write it as tcp://127.0.0.1:5555.") from None
        waiting: deque[Chunk] = deque()
        size, position, emptied = 0, 0, time.monotonic()
        while True:
            is_fresh = time.monotonic() - emptied < FRESH_SECONDS
            for _ in range(_MOST_AT_ONCE):
                if not socket.poll(0 if waiting else None):
                    emptied = time.monotonic()
                    break
                chunk = parse_message(socket.recv_multipart()[-1], position, item_bytes, has_tags=settings["tags"])
                if isinstance(chunk, str):
                    skips.add(station, chunk, unit="message")
                    continue
                waiting.append(chunk._replace(arrival=time.time(), is_fresh=is_fresh))
                size, position = size + len(chunk.data), chunk.position + len(chunk.data)
                while size > _MOST_WAITING_BYTES and len(waiting) > 1:
                    dropped = waiting.popleft()
                    waiting[0] = waiting[0]._replace(stamp=waiting[0].stamp or dropped.stamp)
                    size -= len(dropped.data)
                    skips.add(station, "they come faster than they are decoded. Lower the sample rate.", unit="message")
            if waiting:
                size -= len(waiting[0].data)
                yield waiting.popleft()


def parse_message(message: bytes, position: int, item_bytes: int, *, has_tags: bool) -> Chunk | str:
    """The items of one message, or what is wrong with it. Without tags, they are taken to start at `position`."""
    at, stamp = 0, None
    if has_tags:
        if not message.startswith(_MAGIC):
            return "it has no header of tags. Turn on the sink's Pass Tags, or write tags = false under [zeromq]."
        try:
            _, first_item, tags = _HEADER.unpack_from(message)
            at, position = _HEADER.size, first_item * item_bytes
            for _ in range(tags):
                (item,) = struct.unpack_from("<Q", message, at)
                name, at = _read_pmt(message, at + 8)
                value, at = _read_pmt(message, at)
                _, at = _read_pmt(message, at)
                if name == b"rx_time":  # UHD's: whole seconds and their fraction
                    stamp = item * item_bytes, float(value[0]) + float(value[1])
        except (struct.error, LookupError, TypeError, ValueError, RecursionError):
            return "its header of tags is damaged."
    elif message.startswith(_MAGIC) and len(message) % item_bytes:
        return "it starts with a header of tags. Write tags = true under [zeromq]."
    if at > len(message) or (len(message) - at) % item_bytes:
        return f"it does not hold whole items of {item_bytes} bytes. Check the sink's type and its vector length."
    return Chunk(message[at:], position, stamp=stamp)


def _read_pmt(data: bytes, at: int) -> tuple[Any, int]:
    """The value that starts at this byte, and where it ends. Containers are lists, and uniform vectors None."""
    kind, at = data[at], at + 1
    if kind in _CONSTANTS:
        return _CONSTANTS[kind], at
    if kind in _NUMBERS:
        return struct.unpack_from(_NUMBERS[kind], data, at)[0], at + struct.calcsize(_NUMBERS[kind])
    if kind == _SYMBOL:
        end = at + 2 + struct.unpack_from(">H", data, at)[0]
        return data[at + 2 : end], end
    if kind == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", data, at)
        return None, at + 6 + padding + count * _ELEMENT_BYTES[element]
    if kind in (_PAIR, _DICT):
        count = 2
    elif kind in (_VECTOR, _TUPLE):
        count, at = struct.unpack_from(">I", data, at)[0], at + 4
    else:
        raise ValueError(kind)
    items = []
    for _ in range(count):
        item, at = _read_pmt(data, at)
        items.append(item)
    return items, at
