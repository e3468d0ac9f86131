"""Consecutive packets as the looks of one snapshot."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nearfix.front_ends.protocol import Packet, Skips
from nearfix.site.model import Site


class LookGatherer:
    """Takes packets whose `number` is their epoch's. A snapshot is complete when it is full, or the next one begins."""

    def __init__(self, site: Site, skips: Skips) -> None:
        self._looks, self._skips = {station.id: station.looks for station in site.stations}, skips
        self._open: dict[tuple[str, str], tuple[int | None, list[Packet]]] = {}
        """By station and user, the epoch and its packets. The list is empty once the snapshot has been given."""

    def add(self, packet: Packet) -> Iterator[Packet]:
        looks, key = self._looks[packet.station], (packet.station, packet.user)
        if looks == 1:
            yield packet
            return
        number, packets = self._open.get(key, (None, []))
        if number != packet.number:
            if packets:
                yield self._snapshot(packets)
            self._open[key] = packet.number, (packets := [])
        elif not packets:
            self._skips.add(packet.station, f"its epoch has all its {looks} looks already.")
            return
        packets.append(packet)
        if len(packets) == looks:
            yield self._snapshot(packets)
            packets.clear()

    def finish(self) -> Iterator[Packet]:
        yield from (self._snapshot(packets) for _, packets in self._open.values() if packets)
        self._open.clear()

    def _snapshot(self, packets: list[Packet]) -> Packet:
        """Looks that did not come are NaN."""
        first, looks = packets[0], self._looks[packets[0].station]
        samples = np.full((*first.samples.shape, looks), np.nan, np.complex128)
        samples[..., : len(packets)] = np.stack([packet.samples for packet in packets], axis=-1)
        carriers = [packet.carriers[0] if packet.carriers else math.nan for packet in packets]
        carriers += [math.nan] * (looks - len(packets))
        return replace(first, samples=samples, carriers=None if np.isnan(carriers).all() else tuple(carriers))
