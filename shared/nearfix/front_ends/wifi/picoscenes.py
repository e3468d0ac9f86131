"""The .csi files of PicoScenes. A frame holds named segments, and then the Wi-Fi frame itself."""

import struct

import numpy as np

from nearfix.front_ends.frames import decode_samples
from nearfix.front_ends.wifi.logs import Csi, Log, Unusable, tone_plan

_FRAME = struct.Struct("<IIHB")  # length of the rest, magic, version, segments
_MAGIC = 0x20150315
_LONGEST_FRAME = 2**24
_MAC_HEADER = 24
_CSI_HEADERS = {
    1: struct.Struct("<HbHQ8xIHBBxx0sI"),
    2: struct.Struct("<HbHQ8xIHBBxx2sI"),
    3: struct.Struct("<HbHQ8xIHBBx2xx2sI"),
    4: struct.Struct("<HxbHQ8xIHBBx2xx2sI"),
}
"""By version: device, packet format, MHz, carrier, spacing, subcarriers, streams, chains, offset, bytes of CSI."""
_BITS = {0x9300: 20, 0x5300: 16, 0x2000: 32, 0x2100: 32, 0x1234: 128}
"""Of one value, by device: QCA9300, Intel 5300, AX200, AX210 and USRP."""
_INTEL_AX, _USRP = (0x2000, 0x2100), 0x1234
_HE = 3
_WIDTHS = {0: (20,), 1: (20, 40), 2: (20, 40, 80), _HE: (20, 40, 80)}
"""In MHz, by packet format: legacy, HT, VHT, and HE for one user."""
_ROOM = (2048, 4, 4)
"""The most subcarriers, chains and streams."""


class PicoScenes(Log):
    HEAD = _FRAME.size

    def __init__(self) -> None:
        super().__init__()
        self._parser = self.csiread.Picoscenes(None, {"CSI": _ROOM}, if_report=False)
        self._parser.pmsg(bytes(_FRAME.size))  # which makes `raw` a view of its one frame

    def length(self, data: bytes, at: int) -> int:
        length, magic, version, _ = _FRAME.unpack_from(data, at)
        return 4 + length if magic == _MAGIC and version == 1 and _FRAME.size < length < _LONGEST_FRAME else 0

    def decode(self, record: bytes) -> Csi | Unusable:
        try:
            segments, at = {}, _FRAME.size
            for _ in range(record[_FRAME.size - 1]):
                length, name_length = struct.unpack_from("<IB", record, at)
                name, version = struct.unpack_from(f"<{name_length}sH", record, at + 5)
                segments[name.rstrip(b"\0")] = version, record[at + 7 + name_length : at + 4 + length]
                at += 4 + length
            (clock,) = struct.unpack_from("<2xQ", segments[b"RxSBasic"][1])
            (sender,) = struct.unpack_from("10x6s", record, at)
            version, body = segments[b"CSI"]
            if version not in _CSI_HEADERS:
                return Unusable(f"its CSI segment has version {version}, and csiread reads versions 1 to 4.")
            header = _CSI_HEADERS[version].unpack_from(body)
        except (KeyError, struct.error):
            return Unusable("a segment is absent or damaged.")
        device, form, width, carrier, spacing, tones, streams, chains, offset, size = header
        if device not in _BITS or (device != _USRP and width not in _WIDTHS.get(form, ())):
            return Unusable("its device, its packet format or its width of 160 MHz is not supported.")
        payload = body[_CSI_HEADERS[version].size :]
        fits = all(1 <= count <= most for count, most in zip((tones, chains, streams), _ROOM, strict=True))
        fits = fits and tones * chains * streams * _BITS[device] <= 8 * size <= 8 * len(payload)
        if not fits or (device == _USRP and payload[2 * tones + 4 : 2 * tones + 5] > b"\3"):  # a matrix's dimensions
            return Unusable("the sizes in its CSI segment disagree.")
        if device in _INTEL_AX:
            # csiread 1.4 leaves out the wrong subcarriers for these cards' pilots, and others for each chain.
            try:
                indices, places = tone_plan(tones, is_he=form == _HE)
            except KeyError:
                return Unusable("its number of subcarriers is not that of its packet format.")
            if streams > 1:
                return Unusable("packets of several spatial streams are not supported on an AX200 or AX210.")
            values = decode_samples(payload[: 4 * tones * chains], "ci16").reshape(chains, tones)[:, places]
            indices = indices[places] + int.from_bytes(offset, "little", signed=True)
        else:
            frame = self._parse(version, body)
            values, indices = frame["CSI"][:tones, :chains, 0].T.copy(), frame["SubcarrierIndex"][:tones]
        return Csi(values, spacing * indices.astype(np.float64), sender.hex(":"), self.seconds(clock), float(carrier))

    def _parse(self, version: int, body: bytes) -> np.void:
        """csiread gets the CSI segment alone, followed by more zeros than it can read whatever the segment says."""
        segment = struct.pack("<IB4sH", 7 + len(body), 4, b"CSI", version) + body
        rest = bytes(_MAC_HEADER + 16 * int(np.prod(_ROOM)))
        self._parser.raw["CSI"]["SubcarrierIndex"] = self._parser.raw["CSI"]["CSI"] = 0
        self._parser.pmsg(_FRAME.pack(_FRAME.size - 4 + len(segment) + len(rest), _MAGIC, 1, 1) + segment + rest)
        frame: np.void = self._parser.raw[0]["CSI"]
        return frame
