"""Consecutive packets as the looks of one snapshot."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nearfix.front_ends.protocol import Packet, Skips
from nearfix.site.model import Site


class LookGatherer:
    """Takes packets whose `number` is their epoch's. A snapshot is complete when it is full, or the next one begins.

    Stations compare the delays and the time of an epoch's first packet. So a packet that is lost leaves a gap among the
    looks, and a snapshot has the time at which its first packet was due.
    """

    def __init__(self, site: Site, skips: Skips) -> None:
        self._looks, self._skips = {station.id: station.looks for station in site.stations}, skips
        self._open: dict[tuple[str, str], tuple[int | None, dict[int, Packet]]] = {}
        """By station and user, the epoch and its packets by their looks. There are none once the snapshot is given."""
        self._intervals: dict[tuple[str, str], float] = {}
        """By station and user, the seconds from one look to the next, as last seen."""

    def add(self, packet: Packet, look: int = 0) -> Iterator[Packet]:
        """The packet becomes the first free look from `look` on, which is its place in the epoch if that is known."""
        looks, key = self._looks[packet.station], (packet.station, packet.user)
        if looks == 1:
            yield packet
            return
        number, packets = self._open.get(key, (None, {}))
        is_given = number == packet.number and not packets
        if number != packet.number:
            if packets:
                yield self._snapshot(packets)
            self._open[key] = packet.number, (packets := {})
        free = next((place for place in range(look, looks) if place not in packets), None)
        if is_given or free is None:
            self._skips.add(packet.station, f"its epoch has all its {looks} looks already.")
            return
        packets[free] = packet
        if len(packets) == looks:
            yield self._snapshot(packets)
            packets.clear()

    def finish(self) -> Iterator[Packet]:
        yield from (self._snapshot(packets) for _, packets in self._open.values() if packets)
        self._open.clear()

    def _snapshot(self, packets: dict[int, Packet]) -> Packet:
        """Looks that did not come are NaN."""
        first = packets[min(packets)]
        looks = self._looks[first.station]
        samples, carriers = np.full((*first.samples.shape, looks), np.nan, np.complex128), [math.nan] * looks
        for look, packet in packets.items():
            samples[..., look] = packet.samples
            carriers[look] = packet.carriers[0] if packet.carriers else math.nan
        stated = None if np.isnan(carriers).all() else tuple(carriers)
        return replace(first, samples=samples, time=self._time(packets), carriers=stated)

    def _time(self, packets: dict[int, Packet]) -> float | None:
        """Of look 0, which may be missing."""
        earliest, latest = min(packets), max(packets)
        first, last = packets[earliest], packets[latest]
        if first.time is None:
            return None
        key = first.station, first.user
        if latest > earliest and last.time is not None:
            self._intervals[key] = (last.time - first.time) / (latest - earliest)
        return first.time - earliest * self._intervals.get(key, 0.0)
