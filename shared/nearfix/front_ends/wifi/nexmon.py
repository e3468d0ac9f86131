"""The pcap files of nexmon_csi, which hold a UDP packet for each core and spatial stream of a Wi-Fi frame."""

import struct
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.wifi.logs import SPACING, Csi, Log, Unusable, tone_plan
from nearfix.types import ComplexArray

Chip = Literal["4339", "43455c0", "4358", "4366c0"]

_MAGIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e6),
    b"\xa1\xb2\xc3\xd4": (">", 1e6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e9),
    b"\xa1\xb2\x3c\x4d": (">", 1e9),
}
"""A pcap file's byte order, and its fractions of a second."""
_FILE_HEADER, _PACKET_HEADER, _NETWORK_HEADERS, _CSI_HEADER = 24, 16, 42, 18
_LONGEST_PACKET = 65_535
_TONES = {64: 56, 128: 114, 256: 242}
"""The number of subcarriers, by the FFT's length."""


class Nexmon(Log):
    HEAD = _PACKET_HEADER

    def __init__(self, chip: Chip, cores: Sequence[int]) -> None:
        super().__init__()
        # This class of csiread's leaves each packet unscaled, so the cores keep their gains.
        self._parsers = {
            bins: self.csiread.NexmonPull46(None, chip, bins * 20 // 64, if_report=False) for bins in _TONES
        }
        self._wanted, self._order, self._per_second = set(cores), "", 1e6
        self._frame: tuple[bytes, int] | None = None
        """The sender and sequence number, and the FFT's length, of the frame whose cores are being gathered."""
        self._cores: dict[int, ComplexArray] = {}

    def read(self, data: bytes, *, is_last: bool) -> Iterator[Csi | Unusable]:
        if not self._order:
            self.buffer, data = self.buffer + data, b""
            if len(self.buffer) < _FILE_HEADER:
                return
            if self.buffer[:4] not in _MAGIC:
                raise InputError("this is not a pcap file, as tcpdump writes. Convert pcapng with `editcap -F pcap`.")
            (self._order, self._per_second), self.buffer = _MAGIC[self.buffer[:4]], self.buffer[_FILE_HEADER:]
        yield from super().read(data, is_last=is_last)

    def length(self, data: bytes, at: int) -> int:
        _, fraction, captured, sent = struct.unpack_from(self._order + "4I", data, at)
        is_whole = fraction < self._per_second and _NETWORK_HEADERS <= captured == sent <= _LONGEST_PACKET
        return _PACKET_HEADER + captured if is_whole else 0

    def decode(self, record: bytes) -> Csi | Unusable | None:
        payload = record[_PACKET_HEADER + _NETWORK_HEADERS :]
        bins = (len(payload) - _CSI_HEADER) // 4
        if payload[:2] != b"\x11\x11" or bins not in self._parsers:
            return Unusable("it is not a packet of nexmon_csi, of 20, 40 or 80 MHz, captured on an Ethernet interface.")
        stream, core = divmod((payload[12] | payload[13]) & 0x3F, 8)
        if stream or core not in self._wanted:
            return None
        unfinished = None
        if self._frame != (payload[4:12], bins) or core in self._cores:
            if self._cores:
                unfinished = Unusable(
                    f"only {len(self._cores)} of the station's {len(self._wanted)} cores reported it."
                )
            self._frame, self._cores = (payload[4:12], bins), {}
        indices = np.take(*tone_plan(_TONES[bins]))
        self._parsers[bins].pmsg(payload)
        self._cores[core] = self._parsers[bins].csi[0, indices]
        if len(self._cores) < len(self._wanted):
            return unfinished
        values = np.zeros((max(self._wanted) + 1, len(indices)), np.complex128)
        values[list(self._cores)] = list(self._cores.values())
        self._cores = {}
        seconds, fraction = struct.unpack_from(self._order + "2I", record)
        return Csi(
            values, SPACING * indices.astype(np.float64), payload[4:10].hex(":"), seconds + fraction / self._per_second
        )
