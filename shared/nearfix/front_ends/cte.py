"""Bluetooth direction finding: the IQ samples of a constant tone extension, taken while the antennas are switched.

A sample of port p at time t is z = h_p·exp(j·2π·f·t) + noise. The tone's frequency f, which includes the offset between
the two oscillators, is the one that explains the most energy:

    J(f) = Σ_p |Σ z·exp(−j·2π·f·t)|² / (the port's number of samples)

The reference period, eight samples of one antenna, gives f coarsely. Ports that repeat give it finely but with aliases.
"""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from nearfix.errors import InputError
from nearfix.front_ends.keys import key, whole, wholes
from nearfix.front_ends.protocol import Chunk, FrontEnd, Packet, Skips, single_packet
from nearfix.messages.fields import UserName
from nearfix.recordings.recording import UNNAMED_USER
from nearfix.site.conventions import usable
from nearfix.site.limits import MAX_ANTENNAS
from nearfix.site.model import Site, Station
from nearfix.site.tables import Schema, Table
from nearfix.site.values import choice, number
from nearfix.support.text import listing, quoted
from nearfix.timing import LATEST_TIME
from nearfix.types import ComplexArray, FloatArray, IntArray

REFERENCE_SAMPLES = 8
CHANNEL_HZ: FloatArray = 1e6 * np.r_[2404:2425:2, 2428:2479:2, 2402, 2426, 2480]
"""The carrier of each channel index: 37 for data, then three for advertising."""

_SWITCHING_US = 148
"""What the longest extension, of 160 µs, leaves after its guard and its reference period."""
_MOST_OFFSET_HZ = 225e3
"""Between the tone and `tone_hz`: 150 kHz of carrier offset, 50 kHz of drift and 25 kHz of deviation."""
_FREQUENCIES = 4096
"""Points of J over 1 MHz. Between two of them, the phase of the last slot differs by 0.2 rad."""
_LEAST_SNR = 3.0
"""Per sample. Noise alone, and a tone beyond the search, stay below it."""
_MISFIT_OVER_NOISE, _MISFIT_SHARE = 8.0, 0.05
"""Repeats disagree if their variance is both this many times the reference period's, and this share of the power."""
_ALIAS_NATS = 3.0
"""The best frequency must be twenty times as likely as the next alias, which would turn every direction."""
_LONGEST_REPORT = 16_384
_SEQUENCE_WRAP = 1 << 16
_OBJECT = re.compile(rb"\{[^{}]*\}")


class ConstantTone(FrontEnd):
    SCHEMA = Schema(
        None,
        [
            key("slot_us", choice(Literal[1, 2])),
            key("pattern", wholes("rows of the snapshot, counted from 0, with -1 for none", -1, MAX_ANTENNAS, 75)),
            key(
                "tone_hz", number("in hertz: 250e3 for the 1M PHY, or -250e3 if the radio mirrors it", -5e5, 5e5), 250e3
            ),
            key("samples", whole("a number of IQ samples", REFERENCE_SAMPLES + 1, 82), None),
        ],
    )

    CARRIERS = CHANNEL_HZ

    def __init__(self, site: Site, table: Table, folder: Path) -> None:
        super().__init__(site, table)
        self.shares_clock = table["clock"] != "own"
        self.slot_us: int = table["slot_us"]
        self.pattern: tuple[int, ...] = table["pattern"]
        self.tone: float = table["tone_hz"]
        self._most_samples = REFERENCE_SAMPLES + _SWITCHING_US // (2 * self.slot_us)
        self.samples: int = table["samples"] or self._most_samples
        if self.samples > self._most_samples:
            raise InputError(
                f"samples is {self.samples}, but with slots of {self.slot_us} µs a packet has at most "
                f"{self._most_samples}. Several samples in a slot are not supported: keep one."
            )
        self._fewest_samples = max(self._samples_needed(station) for station in site.stations)
        slots = self.samples - REFERENCE_SAMPLES
        if slots <= len(self.pattern) and len(rows := [r for r in self.pattern[:slots] if r >= 0]) == len(set(rows)):
            self.notes.append(
                "No antenna is sampled twice, so the tone's frequency comes from the reference period alone, and its "
                "error turns the directions. Use a longer constant tone extension, or a shorter pattern."
            )
        self._tone_fit = lru_cache(maxsize=None)(lambda count: _ToneFit(self, count))

    def reader(self, stations: Sequence[Station], skips: Skips) -> "_ReportReader":
        return _ReportReader(stations, skips)

    def frame_shape(self, station: Station) -> tuple[int, ...]:
        return (self.samples,)

    def convert(self, frame: Packet, skips: Skips) -> Iterator[Packet]:
        count = len(frame.samples)
        if not self._fewest_samples <= count <= self._most_samples:
            expected = f"{self._fewest_samples} to {self._most_samples}"
            skips.add(frame.station, f"it has {count} IQ samples, but the pattern and slot_us need {expected}.")
        elif isinstance(ports := self._tone_fit(count).ports(frame.samples), str):
            skips.add(frame.station, ports)
        else:
            rows = np.zeros(self.site.station(frame.station).snapshot_shape[0], np.complex128)
            rows[: max(self.pattern) + 1] = ports[: max(self.pattern) + 1]
            yield replace(frame, samples=rows)

    def _samples_needed(self, station: Station) -> int:
        """How many samples it takes to visit every row that the station uses."""
        name, rows = f"station {quoted(station.id)}", station.snapshot_shape[0]
        if station.subcarriers is not None:
            raise InputError(f"{name} has subcarriers, but a constant tone has none. Remove them from the site file.")
        if max(self.pattern) >= rows:
            raise InputError(
                f"pattern has {max(self.pattern)}, but the rows of {name} are counted from 0 to {rows - 1}."
            )
        used = np.flatnonzero(usable(single_packet(station))[0]).tolist()
        if lacking := [row for row in used if row not in self.pattern[: self.samples - REFERENCE_SAMPLES]]:
            raise InputError(
                f"the {self.samples - REFERENCE_SAMPLES} slots of a packet never reach row "
                f"{listing(map(str, lacking))} of {name}. Complete the pattern, or list the antennas that it leaves "
                "out as dead_antennas."
            )
        return REFERENCE_SAMPLES + 1 + max(map(self.pattern.index, used))


class _ToneFit:
    """For packets of one length. A slot with no row is a port of its own, and so is the reference period."""

    def __init__(self, front_end: ConstantTone, count: int) -> None:
        pattern, slots = np.array(front_end.pattern), np.arange(count - REFERENCE_SAMPLES)
        ports = np.where(pattern < 0, pattern.max() + 1 + np.arange(len(pattern)), pattern)[slots % len(pattern)]
        reference = pattern.max() + 1 + len(pattern)
        self._ports: IntArray = np.r_[np.full(REFERENCE_SAMPLES, reference), ports]
        self._times_us: IntArray = np.r_[:REFERENCE_SAMPLES, REFERENCE_SAMPLES + 2 * front_end.slot_us * slots]
        visits = np.bincount(self._ports)
        self._means = (self._ports == np.arange(len(visits))[:, None]) / np.maximum(visits, 1)[:, None]
        self._repeated = visits[self._ports] > 1
        self._freedom = count - np.count_nonzero(visits) - 0.5
        # J is the Fourier transform of the products of each port's samples, summed by the time between them.
        self._later, self._earlier = np.nonzero(np.tril(self._ports[:, None] == self._ports, -1))
        self._lags = self._times_us[self._later] - self._times_us[self._earlier]
        self._weights = 2 / visits[self._ports[self._later]]
        self._shares = 1 / visits[self._ports]
        reach = _MOST_OFFSET_HZ / 1e6 * _FREQUENCIES
        self._bins = np.arange(-int(reach), int(reach) + 1) + round(front_end.tone / 1e6 * _FREQUENCIES)

    def ports(self, samples: ComplexArray) -> ComplexArray | str:
        """Each port's value, the rows first; or why the packet is of no use."""
        powers = np.abs(samples) ** 2
        lagged = np.zeros(_FREQUENCIES, np.complex128)
        np.add.at(lagged, self._lags, self._weights * samples[self._later] * samples[self._earlier].conj())
        explained = np.fft.fft(lagged).real.take(self._bins, mode="wrap") + powers @ self._shares
        reference = samples[:REFERENCE_SAMPLES]
        tone = np.max(np.abs(np.fft.fft(reference, _FREQUENCIES).take(self._bins, mode="wrap"))) ** 2 / len(reference)
        noise = max(powers[:REFERENCE_SAMPLES].sum() - tone, 0) / (REFERENCE_SAMPLES - 1.5)
        peaks = 1 + np.flatnonzero((explained[1:-1] > explained[:-2]) & (explained[1:-1] >= explained[2:]))
        if not len(peaks) or not tone / REFERENCE_SAMPLES > _LEAST_SNR * noise:
            return "no tone near tone_hz stands out in the reference period. If most packets fail, check its sign."
        best, *aliases = peaks[np.argsort(-explained[peaks])]
        misfit = max(powers.sum() - explained[best], 0) / self._freedom
        power = powers[self._repeated].mean()
        if misfit > max(_MISFIT_OVER_NOISE * noise, _MISFIT_SHARE * power) or misfit * _LEAST_SNR > power:
            return "the slots that the pattern gives to one antenna disagree. If most packets fail, check the pattern."
        if aliases and explained[best] - explained[aliases[0]] < _ALIAS_NATS * misfit:
            return "the reference period is too weak to tell the tone's frequency."
        before, at, after = explained[best - 1 : best + 2]
        cycles_per_us = (self._bins[best] + (after - before) / (4 * at - 2 * before - 2 * after)) / _FREQUENCIES
        return np.asarray(self._means @ (samples * np.exp(-2j * np.pi * cycles_per_us * self._times_us)))


class _Report(BaseModel, allow_inf_nan=False):
    """One packet as JSON. Other keys are ignored."""

    samples: Annotated[list[float], Field(min_length=2)]
    """I and Q in turn."""
    channel: Annotated[int, Field(ge=0, lt=len(CHANNEL_HZ))] | None = None
    sequence: Annotated[int, Field(ge=0, lt=2**53)] | None = None
    time_s: Annotated[float, Field(ge=-LATEST_TIME, le=LATEST_TIME)] | None = None
    user: UserName = UNNAMED_USER
    station: str | None = None


class _ReportReader:
    """A JSON object for each packet, on one line or on several. Text between the objects is passed over."""

    def __init__(self, stations: Sequence[Station], skips: Skips) -> None:
        self._ids, self._skips, self._buffer = [station.id for station in stations], skips, b""
        self._numbers: dict[str, int] = {}

    @property
    def pending(self) -> int:
        return len(self._buffer)

    def read(self, chunk: Chunk) -> Iterator[Packet]:
        text, end = self._buffer + chunk.data, 0
        for match in _OBJECT.finditer(text):
            self._count_unfinished(text.count(b"{", end, match.start()))
            end = match.end()
            if packet := self._packet(match[0]):
                yield packet
        start = text.rfind(b"{", max(end, len(text) - _LONGEST_REPORT))
        self._buffer = text[start:] if start >= 0 else b""
        self._count_unfinished(text.count(b"{", end, len(text) - len(self._buffer)))

    def _count_unfinished(self, count: int) -> None:
        if count:
            self._skips.add(listing(self._ids), "its JSON object is cut short, or holds another.", count)

    def _packet(self, text: bytes) -> Packet | None:
        try:
            report = _Report.model_validate_json(text)
        except ValidationError as error:
            field = error.errors()[0]["loc"][:1]
            self._skips.add(
                listing(self._ids), f"its {json.dumps(field[0]) if field else 'JSON'} is absent or invalid."
            )
            return None
        station = report.station or (self._ids[0] if len(self._ids) == 1 else None)
        if station is None or station not in self._ids:
            self._skips.add(listing(self._ids), f'its "station" is not {listing(self._ids, "or")}.')
            return None
        if len(report.samples) % 2:
            self._skips.add(station, 'its "samples" are an odd count of numbers, but they must be I and Q in turn.')
            return None
        carriers = None if report.channel is None else (float(CHANNEL_HZ[report.channel]),)
        samples = np.array(report.samples).view(np.complex128)
        return Packet(station, samples, report.user, self._unwrapped(report), report.time_s, carriers)

    def _unwrapped(self, report: _Report) -> int | None:
        """Bluetooth's event counter has 16 bits. It is taken as the value nearest to the user's last."""
        if report.sequence is None or report.sequence >= _SEQUENCE_WRAP:
            return report.sequence
        wraps = math.floor((self._numbers.get(report.user, report.sequence) - report.sequence) / _SEQUENCE_WRAP + 0.5)
        self._numbers[report.user] = report.sequence + wraps * _SEQUENCE_WRAP
        return self._numbers[report.user]
