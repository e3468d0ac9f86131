"""What the readers of Wi-Fi logs share: finding whole records in bytes that may be damaged."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nearfix.errors import import_extra
from nearfix.types import ComplexArray, FloatArray, IntArray

SPACING = 312.5e3
"""Hertz between the subcarriers of 802.11a, n and ac."""
_TONES = {
    52: (1, 26, (7, 21)),
    56: (1, 28, (7, 21)),
    114: (2, 58, (11, 25, 53)),
    242: (2, 122, (11, 39, 75, 103)),
}
_HE_TONES = {
    242: (2, 122, (22, 48, 90, 116)),
    484: (3, 244, (10, 36, 78, 104, 144, 170, 212, 238)),
    996: (3, 500, (24, 92, 158, 226, 266, 334, 400, 468)),
}
"""By their number, up to 80 MHz: the first subcarrier above the carrier, the last, and the pilots between."""


def tone_plan(count: int, *, is_he: bool = False) -> tuple[IntArray, IntArray]:
    """The indices of a packet's subcarriers, and the places among them that are no pilots. KeyError if unknown.

    A card that reports the pilots does not give the channel there.
    """
    first, last, pilots = (_HE_TONES if is_he else _TONES)[count]
    indices = np.r_[-last : 1 - first, first : last + 1]
    return indices, np.flatnonzero(~np.isin(np.abs(indices), pilots))


class Csi(NamedTuple):
    """One packet's channel state information, of its first spatial stream."""

    values: ComplexArray
    """Shape (receive chains, subcarriers)."""
    offsets: FloatArray
    """Of the subcarriers from the carrier, in hertz and rising."""
    sender: str | None
    time: float
    carrier: float | None = None


class Unusable(NamedTuple):
    reason: str
    count_: int = 1
    unit: str = "packet"


class Log(ABC):
    """One station's log. csiread trusts a record's sizes, so each is checked before csiread sees it."""

    HEAD: ClassVar[int]
    """The bytes at the start of a record that `length` needs."""

    def __init__(self) -> None:
        self.buffer = b""
        self._microseconds: int | None = None

    @cached_property
    def csiread(self) -> Any:
        return import_extra("csiread", "wifi", "Wi-Fi CSI")

    @abstractmethod
    def length(self, data: bytes, at: int) -> int:
        """Of the record that starts at this byte, or 0 if none can."""

    @abstractmethod
    def decode(self, record: bytes) -> Csi | Unusable | None:
        """None if the record completes no packet's CSI."""

    def read(self, data: bytes, *, is_last: bool) -> Iterator[Csi | Unusable]:
        data, at, passed = self.buffer + data, 0, 0
        last_start = len(data) - self.HEAD
        while at <= last_start:
            end = at + self.length(data, at)
            if end > len(data) and not is_last:
                break
            if not at < end <= len(data):
                at, passed = at + 1, passed + 1
            elif end <= last_start and not self.length(data, end) and (inner := self._first_start(data, at + 1, end)):
                at, passed = inner, passed + inner - at  # the record was cut short, and the next follows at once
            else:
                if (found := self.decode(data[at:end])) is not None:
                    yield found
                at = end
        self.buffer = data[at:]
        if passed:
            yield Unusable(
                "they are no part of a whole record. Unless the log is damaged, check `format`.", passed, "byte"
            )

    def seconds(self, microseconds: int) -> float:
        """A card's clock, which may wrap at 32 bits, as the time nearest to its last."""
        last = microseconds if self._microseconds is None else self._microseconds
        self._microseconds = last + (microseconds - last + 2**31) % 2**32 - 2**31
        return self._microseconds / 1e6

    def _first_start(self, data: bytes, start: int, stop: int) -> int | None:
        return next((at for at in range(start, stop) if self.length(data, at)), None)
