"""Wi-Fi channel state information, through csiread. The site file says which subcarriers to take from each packet."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from nearfix.errors import InputError
from nearfix.front_ends.keys import MAX_USERS, key, wholes
from nearfix.front_ends.protocol import Chunk, FrontEnd, Packet, Skips
from nearfix.front_ends.wifi.cards import Atheros, Esp32, Intel5300
from nearfix.front_ends.wifi.logs import SPACING, Csi, Log, Unusable
from nearfix.front_ends.wifi.nexmon import Chip, Nexmon
from nearfix.front_ends.wifi.picoscenes import PicoScenes
from nearfix.recordings.recording import UNNAMED_USER
from nearfix.site.model import Site, Station
from nearfix.site.tables import Schema, Table
from nearfix.site.values import Values, choice, indices, sized
from nearfix.support.text import counted, quoted
from nearfix.timing import LATEST_TIME
from nearfix.types import ComplexArray, FloatArray

_LOGS: dict[str, type[Log]] = {"intel5300": Intel5300, "atheros": Atheros, "picoscenes": PicoScenes, "esp32": Esp32}
_ROTATED_FROM = {58: (0,), 122: (-64,), 250: (-192, 0, 64)}
"""By the outermost subcarrier of 40, 80 and 160 MHz, those at which 802.11 turns the phase by 90° or 180°."""
_NEIGHBOURS = 5
"""Subcarriers either side of such a step, which give the phase's slope there."""
_OTHER_CHANNEL = 0.01
"""A packet whose carrier is further than this share from the site's belongs to another Wi-Fi channel."""

_Address = Annotated[
    str,
    Field(pattern="^([0-9a-f]{2}:){5}[0-9a-f]{2}$"),
    BeforeValidator(lambda text: str(text).strip().lower().replace("-", ":")),
]
_CHIP = replace(choice(Chip), file_type=Annotated[Chip, BeforeValidator(lambda name: str(name).lower())], is_text=True)


class WifiCsi(FrontEnd):
    SCHEMA = Schema(
        None,
        [
            key("format", choice(Literal["intel5300", "atheros", "nexmon", "picoscenes", "esp32"])),
            key("chip", _CHIP, None),
            key("chains", wholes("receive chains, counted from 0", 0, 7, 8), None),
            key("senders", Values(sized(_Address, 1, MAX_USERS), 'a list such as ["02:00:00:00:00:01"]'), None),
        ],
    )

    def __init__(self, site: Site, table: Table, folder: Path) -> None:
        super().__init__(site, table)
        self.format: str = table["format"]
        self.senders: list[str] | None = table["senders"]
        self._chip: Chip = table.required("chip", ", for Nexmon,") if self.format == "nexmon" else table["chip"]
        self._chains: tuple[int, ...] | None = table["chains"]
        self.shares_clock |= table["clock"] is None and self.format == "nexmon"  # tcpdump stamps with the host's clock
        for station in site.stations:
            rows = station.snapshot_shape[0]
            if self._chains and not len(set(self._chains)) == len(self._chains) == rows:
                raise InputError(
                    f"chains is {list(self._chains)}, but station {quoted(station.id)} has {counted(rows, 'antenna')}. "
                    "Name a different chain for each."
                )
        if len(site.stations) > 1 and site.match_within is None:
            raise InputError(
                "Wi-Fi receivers share no counter, so their packets are matched by time. Add match_within_s to "
                "[site] in the site file: more than the clocks differ, and under half the time between two packets."
            )

    def reader(self, stations: Sequence[Station], skips: Skips) -> "_CsiReader":
        if len(stations) > 1:
            raise InputError(
                f"A Wi-Fi log is one station's, but the site has {len(stations)}. Give a folder with a log for each, "
                f"named after its station, as in {stations[0].id}.dat."
            )
        chains = self._chains or tuple(range(stations[0].snapshot_shape[0]))
        log = Nexmon(self._chip, chains) if self.format == "nexmon" else _LOGS[self.format]()
        return _CsiReader(log, stations[0], chains, skips)

    def convert(self, frame: Packet, skips: Skips) -> Iterator[Packet]:
        if self.senders is None or frame.user in self.senders:
            yield frame
        else:
            skips.add(frame.station, "its sender is not among `senders`.")


class _CsiReader:
    def __init__(self, log: Log, station: Station, chains: tuple[int, ...], skips: Skips) -> None:
        self._log, self._station, self._chains, self._skips = log, station, list(chains), skips

    @property
    def pending(self) -> int:
        return len(self._log.buffer)

    def read(self, chunk: Chunk) -> Iterator[Packet]:
        for found in self._log.read(chunk.data, is_last=chunk.is_last):
            packet = found if isinstance(found, Unusable) else self._packet(found)
            if isinstance(packet, Unusable):
                self._skips.add(self._station.id, *packet)
            else:
                yield packet

    def _packet(self, csi: Csi) -> Packet | Unusable:
        station = self._station
        is_rising = len(csi.offsets) > 1 and (np.diff(csi.offsets) > 0).all()
        if not (is_rising and np.isfinite(csi.values).all() and abs(csi.time) < LATEST_TIME):
            return Unusable("its CSI or its time is damaged.")
        if csi.carrier and abs(csi.carrier / station.radio.frequency - 1) > _OTHER_CHANNEL:
            return Unusable(f"its carrier is {csi.carrier / 1e6:.0f} MHz, which is not the site's frequency_hz.")
        present = np.flatnonzero(csi.values.any(axis=1)).tolist()
        if not set(self._chains) <= set(present):
            return Unusable(f"it has the receive chains {present}, but the station needs {self._chains}. See `chains`.")
        wanted = station.recorded_offsets[station.used_subcarriers]
        places = np.minimum(np.searchsorted(csi.offsets, wanted - 1), len(csi.offsets) - 1)
        if station.subcarriers is None or np.abs(csi.offsets[places] - wanted).max() > 1:
            return Unusable(
                f"its subcarriers are not the site file's. To use such packets, write {_band_keys(csi.offsets)}."
            )
        samples = np.zeros(station.snapshot_shape[:2], np.complex128)
        samples[:, station.used_subcarriers] = _unrotated(csi.values[self._chains], csi.offsets)[:, places]
        return Packet(station.id, samples, csi.sender or UNNAMED_USER, time=csi.time)


def _unrotated(values: ComplexArray, offsets: FloatArray) -> ComplexArray:
    """Without the steps of phase that the standard puts between parts of a wide band. Only some cards remove them."""
    for boundary in _ROTATED_FROM.get(round(offsets[-1] / SPACING), ()):
        first = int(np.searchsorted(offsets, boundary * SPACING))
        if not _NEIGHBOURS < first < len(offsets) - _NEIGHBOURS:
            continue
        around = slice(first - _NEIGHBOURS - 1, first + _NEIGHBOURS + 1)
        near, gaps = values[:, around], np.diff(offsets[around])
        turns = np.sum(near[:, 1:] * near[:, :-1].conj(), axis=0)
        is_plain = np.isclose(gaps, gaps.min()) & (np.arange(len(gaps)) != _NEIGHBOURS)
        expected = np.angle(turns[is_plain].sum()) * gaps[_NEIGHBOURS] / gaps.min()
        values[:, first:] *= (-1j) ** round((np.angle(turns[_NEIGHBOURS]) - expected) / (np.pi / 2))
    return values


def _band_keys(offsets: FloatArray) -> str:
    """The keys of a site file that describe these subcarriers."""
    spacing = min(float(np.diff(offsets).min()), SPACING)
    numbers = np.round(offsets / spacing).astype(np.int64)
    outermost = int(np.abs(numbers).max())
    absent = np.setdiff1d(np.arange(2 * outermost + 1), numbers + outermost).tolist()
    ignored = indices("subcarriers").to_file(absent)
    return f"subcarriers = {2 * outermost + 1}, subcarrier_spacing_hz = {spacing:g} and ignored_subcarriers = {ignored}"
