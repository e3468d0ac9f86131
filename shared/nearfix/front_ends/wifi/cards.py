"""The logs of the Linux 802.11n CSI Tool (Intel 5300), the Atheros CSI Tool, and the ESP32."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from nearfix.front_ends.wifi.logs import SPACING, Csi, Log, Unusable

_SENDER = slice(10, 16)
"""The second address of an 802.11 header."""
_LONGEST_FRAME = 12_000


class Intel5300(Log):
    """Records of a big-endian length and a code. With connector_log=0x5, a packet's frame comes before its CSI."""

    _CSI, _FRAME = 0xBB, 0xC1
    _HEADER = struct.Struct("<I4xBB5xBHH")  # clock, chains, streams, the chains' antennas, bytes of CSI, rate
    _IS_40_MHZ = 0x800
    HEAD = 3 + _HEADER.size

    def __init__(self) -> None:
        super().__init__()
        self._parser = self.csiread.Intel(None, nrxnum=3, ntxnum=3, if_report=False)
        self._sender: str | None = None
        self._logs_frames = False

    def length(self, data: bytes, at: int) -> int:
        length = 2 + int.from_bytes(data[at : at + 2], "big")
        if data[at + 2] == self._FRAME:  # whose protocol version is 0
            return length if self.HEAD <= length <= _LONGEST_FRAME and not data[at + 3] & 3 else 0
        if data[at + 2] != self._CSI:
            return 0
        _, chains, streams, antennas, size, _ = self._HEADER.unpack_from(data, at + 3)
        if not (1 <= chains <= 3 and 1 <= streams <= 3 and size == 60 * chains * streams + 12 == length - self.HEAD):
            return 0
        return length if len({antennas >> 2 * chain & 3 for chain in range(chains)} - {3}) == chains else 0

    def decode(self, record: bytes) -> Csi | Unusable | None:
        if record[2] == self._FRAME:
            self._sender, self._logs_frames = record[3:][_SENDER].hex(":"), True
            return None
        sender, self._sender = self._sender, None
        if sender is None and self._logs_frames:
            return Unusable("the log lacks its frame, and so its sender.")
        clock, *_, rate = self._HEADER.unpack_from(record, 3)
        self._parser.pmsg(record[2:] + bytes(2))
        values = self._parser.csi[0, :, :, 0].T.copy()
        self._parser.csi[:] = 0  # or an antenna that the next packet lacks would keep these values
        indices = self.csiread.scidx(40, 4) if rate & self._IS_40_MHZ else self.csiread.scidx(20, 2)
        return Csi(values, SPACING * indices, sender, self.seconds(clock))


class Atheros(Log):
    """Records of a length, a status, the CSI and the frame, in the byte order of the machine that logged them."""

    _HEADER = "HQHHB3xBBB4xH"  # length, clock, bytes of CSI, MHz, error, subcarriers, chains, streams, bytes of frame
    HEAD = struct.calcsize("<" + _HEADER)

    def __init__(self) -> None:
        super().__init__()
        self._parser = self.csiread.Atheros(None, nrxnum=3, ntxnum=3, tones=114, if_report=False)

    def length(self, data: bytes, at: int) -> int:
        order = self._order(data, at)
        return 2 + int(struct.unpack_from(order + "H", data, at)[0]) if order else 0

    def decode(self, record: bytes) -> Csi | Unusable:
        order = self._order(record, 0)
        _, clock, size, megahertz, error, tones, chains, _, _ = struct.unpack_from(order + self._HEADER, record)
        if error or not size:
            return Unusable("the card reports an error, or no CSI.")
        self._parser.pmsg(record[2:] + bytes(2), "little" if order == "<" else "big")
        sender = record[self.HEAD + size :][_SENDER]
        values = self._parser.csi[0, :tones, :chains, 0].T.copy()
        offsets = SPACING * self.csiread.scidx(20 if tones == 56 else 40, 1)
        return Csi(values, offsets, sender.hex(":") if len(sender) == 6 else None, self.seconds(clock), 1e6 * megahertz)

    def _order(self, data: bytes, at: int) -> str:
        """The byte order in which the status agrees with itself, or nothing."""
        for order in "<>":
            length, _, size, megahertz, _, tones, chains, streams, frame = struct.unpack_from(
                order + self._HEADER, data, at
            )
            is_whole = tones in (56, 114) and 1 <= chains <= 3 and 1 <= streams <= 3
            has_csi = is_whole and 0 <= 8 * size - 20 * tones * chains * streams < 64  # two numbers of ten bits each
            if (
                length == self.HEAD - 2 + size + frame <= _LONGEST_FRAME
                and 2000 < megahertz < 7200
                and (has_csi or not size)
            ):
                return order
        return ""


class Esp32(Log):
    """The lines that ESP32-CSI-Tool and Espressif's esp-csi print, among whatever else the console shows.

    csiread knows only the first of the two, and takes a line's columns on trust, so both are read here.
    """

    HEAD = 1
    _LINE = re.compile(rb'CSI_DATA,[^,]*,((?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2}),([^\[]*),"?\[([-\d, ]*)\]')
    _SECONDARY_CHANNEL, _CLOCK, _REAL_TIME_SET, _REAL_TIME = 14, 15, 19, 20
    """Columns after the address. The last two are ESP32-CSI-Tool's, which has 22."""
    _INDICES = np.r_[-26:0, 2:27]
    """Of the legacy training field, which every packet has. The first word may be invalid, and holds subcarrier 1."""
    _LONGEST_LINE = 8192

    def length(self, data: bytes, at: int) -> int:
        return data.find(b"\n", at) + 1 - at

    def read(self, data: bytes, *, is_last: bool) -> Iterator[Csi | Unusable]:
        *lines, rest = (self.buffer + data + b"\n" * is_last).split(b"\n")
        self.buffer = rest[-self._LONGEST_LINE :]
        return (self.decode(line[-self._LONGEST_LINE :]) for line in lines if b"CSI_DATA" in line)

    def decode(self, record: bytes) -> Csi | Unusable:
        damaged = Unusable("its line is damaged, or is not that of an ESP32, ESP32-S2, ESP32-S3 or ESP32-C3.")
        if not (match := self._LINE.match(record, record.rfind(b"CSI_DATA"))):
            return damaged
        try:
            columns = [float(column) for column in match[2].split(b",")]
            parts = np.array(match[3].replace(b",", b" ").split(), np.float64)
        except ValueError:
            return damaged
        is_whole = len(parts) == 128 or (len(parts) > 128 and len(parts) in columns[-2:])  # the line states its length
        if len(columns) not in (21, 22) or not is_whole or not np.isfinite(columns).all() or np.abs(parts).max() > 128:
            return damaged
        bins = parts[1:128:2] + 1j * parts[0:128:2]  # the imaginary part comes first
        # With a secondary channel the field runs from its lowest subcarrier. With none it starts at the carrier.
        values = bins[self._INDICES + (32 if columns[self._SECONDARY_CHANNEL] else 0)]
        has_real_time = len(columns) == 22 and columns[self._REAL_TIME_SET]
        time = columns[self._REAL_TIME] if has_real_time else self.seconds(int(columns[self._CLOCK]))
        return Csi(values[None], SPACING * self._INDICES, match[1].decode().lower(), time)
