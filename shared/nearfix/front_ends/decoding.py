"""From the bytes of one source to snapshots, each with the number or the time that finds its epoch."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.looks import LookGatherer
from nearfix.front_ends.protocol import Chunk, FrontEnd, Packet, Skips
from nearfix.messages.limits import MAX_MAGNITUDE
from nearfix.site.model import Station
from nearfix.support.text import listing

_DRIFT = 1e-4
"""The most by which a radio's clock runs slower than the host's: 100 ppm."""
_LARGEST_SAMPLE = min(float(np.finfo(np.float32).max) / 1e6, MAX_MAGNITUDE)
"""Snapshots are kept and sent in single precision."""


def converted(front_end: FrontEnd, frame: Packet, skips: Skips) -> Iterator[Packet]:
    """`FrontEnd.convert`, for a frame that may be damaged."""
    if np.abs(frame.samples).max() < _LARGEST_SAMPLE:
        yield from front_end.convert(frame, skips)
    else:
        skips.add(
            frame.station, "it holds NaN or absurd numbers. Unless it is damaged, check `datatype`.", unit="frame"
        )


class Decoder:
    """Packets keep their numbers, unless the site has `match_within_s` and times are the better way to match them.

    They are where the source holds only some of the stations, or its packets have no numbers.
    """

    def __init__(
        self, front_end: FrontEnd, stations: Sequence[Station], skips: Skips, *, is_live: bool = False
    ) -> None:
        self._front_end, self._stations, self._skips, self._is_live = front_end, stations, skips, is_live
        self._site, self._names = front_end.site, listing(station.id for station in stations)
        self.holds_all = len(stations) == len(self._site.stations)
        self._looks = max(station.looks for station in self._site.stations)
        self._gatherer = LookGatherer(self._site, skips)
        self._counts: Counter[str] = Counter()
        self._first_number = self._next_number = 0
        self._begin()

    def _begin(self) -> None:
        self.reader = self._front_end.reader(self._stations, self._skips)
        self._clock = _HostClock() if self._is_live else _FromFirstPacket()
        self._position = 0

    def push(self, chunk: Chunk, *, discard: bool = False) -> Iterator[Packet]:
        """The snapshots that these bytes complete. With `discard` the bytes only keep the count and the clock."""
        if chunk.position < self._position:
            self._restart()
        self._position = chunk.position + len(chunk.data)
        frames = list(self.reader.read(chunk))
        if not self._front_end.shares_clock or self._is_live:
            self._clock.observe([frame.time for frame in frames if frame.time is not None], chunk)
        for frame in () if discard else frames:
            for packet in converted(self._front_end, frame, self._skips):
                if placed := self._placed(packet, chunk):
                    yield from self._gatherer.add(*placed)

    def finish(self) -> Iterator[Packet]:
        yield from self.push(Chunk(b"", self._position, is_last=True))
        if self.reader.pending:
            self._skips.add(self._names, "the source ends within a frame.", self.reader.pending, "byte")
        yield from self._gatherer.finish()

    def _restart(self) -> None:
        if not self.holds_all and self._site.match_within is None:
            raise InputError(
                "the source began again, so its frames no longer count with the other stations'. Start all the radios "
                "anew, and give --first-epoch a number above the last epoch. Or add match_within_s to the site file."
            )
        self._first_number = math.ceil(self._next_number / self._looks) * self._looks
        self._counts.clear()
        self._begin()

    def _placed(self, packet: Packet, chunk: Chunk) -> tuple[Packet, int] | None:
        """The packet with its epoch as its number, or with none if its time is to be matched; and its look, or 0."""
        site, number, time = self._site, packet.number, packet.time
        if time is None or not self._front_end.shares_clock:
            time = self._clock.shared(time, chunk)
        is_timed = self._is_live or time is not None
        if site.match_within and is_timed and len(site.stations) > 1 and (number is None or not self.holds_all):
            if time is None:
                self._skips.add(packet.station, "it was not read as it came, so its time is unknown.")
                return None
            return replace(packet, time=time, number=None if self._looks == 1 else self._period_of(time)), 0
        if number is None:
            if len(site.stations) > 1:
                reason = "nothing matches it with other stations'. It needs a sequence, or a time and match_within_s."
                self._skips.add(packet.station, reason)
                return None
            number = self._counts[packet.user]
            self._counts[packet.user] += 1
        number += self._first_number
        self._next_number = max(self._next_number, number + 1)
        if packet.time is None and site.epoch_period:  # a time of arrival would differ when a file is sent again
            time = None
        return replace(packet, time=time, number=number // self._looks), number % self._looks

    def _period_of(self, time: float) -> int:
        if self._site.epoch_period is None:
            raise InputError(
                "the site has several looks, and its packets are matched by time. Add epoch_period_s to the site "
                "file: the packets of each such period are one epoch's looks."
            )
        return math.floor(time / self._site.epoch_period + 1e-6)


class _FromFirstPacket:
    """Captures on their radios' own clocks are taken to begin together."""

    def __init__(self) -> None:
        self._origin: float | None = None

    def observe(self, times: list[float], chunk: Chunk) -> None:
        if self._origin is None and times:
            self._origin = times[0]

    def shared(self, time: float | None, chunk: Chunk) -> float | None:
        return None if time is None else time - (self._origin or 0.0)


class _HostClock:
    """Puts a radio's own times on the host's clock, by the packets that took the least time to arrive."""

    def __init__(self) -> None:
        self._offset, self._latest, self._is_known = math.inf, -math.inf, False

    def observe(self, times: list[float], chunk: Chunk) -> None:
        if not times or chunk.arrival is None:
            return
        if times[-1] < self._latest:  # the radio was reset, or its last stamp was damaged
            self._offset, self._is_known = math.inf, False
        self._offset = min(self._offset + _DRIFT * abs(times[-1] - self._latest), chunk.arrival - times[-1])
        self._latest, self._is_known = times[-1], self._is_known or chunk.is_fresh

    def shared(self, time: float | None, chunk: Chunk) -> float | None:
        if time is None:
            return chunk.arrival if chunk.is_fresh else None
        return time + self._offset if self._is_known else None
