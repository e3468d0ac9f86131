"""One source of a radio's output, and the thread that turns it into snapshots."""

import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.errors import InputError, NearfixError
from nearfix.front_ends.arrays import SUFFIXES
from nearfix.front_ends.decoding import Decoder
from nearfix.front_ends.frames import FrameReader
from nearfix.front_ends.protocol import Chunk, FrontEnd, Packet, Skips
from nearfix.front_ends.sources import read_chunks, station_files
from nearfix.front_ends.zeromq import SCHEMES, receive_chunks
from nearfix.messages.snapshots import Snapshot
from nearfix.site.model import Site, Station
from nearfix.support.text import listing, quoted
from nearfix_cli.feeding.outbox import Outbox
from nearfix_cli.terminal import remark

_STANDARD_INPUT = "-"
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Options:
    once: bool
    """Files are complete, and end where they end now."""
    skip_old: bool
    first_epoch: int | None
    buffer: int


def assign(arguments: Sequence[str], site: Site, *, once: bool) -> list[tuple[str, tuple[Station, ...]]]:
    """Each source with its stations. One that is a folder stands for the station's file in it."""
    sources: list[tuple[str, tuple[Station, ...]]] = []
    for argument in arguments:
        name, equals, place = argument.partition("=")
        if equals and not Path(argument).exists():
            sources.append((place, (site.station(name),)))
            continue
        if not (once or argument == _STANDARD_INPUT or argument.startswith(SCHEMES) or Path(argument).exists()):
            remark("Note", [f"Waiting for {argument} to appear."])
            while not Path(argument).exists():
                time.sleep(_POLL_SECONDS)
        if not Path(argument).is_dir():
            sources.append((argument, site.stations))
            continue
        names = station_files(Path(argument), site.stations) if once else [station.id for station in site.stations]
        if not names:
            raise InputError(f"No file in {argument} is named after a station, as {site.stations[0].id}.dat would be.")
        sources += [(argument, (site.station(name),)) for name in names]
    fed = [station.id for _, stations in sources for station in stations]
    if twice := [name for name in dict.fromkeys(fed) if fed.count(name) > 1]:
        raise InputError(
            f"Station {quoted(twice[0])} has two sources. Name each source's station, as in {twice[0]}=FILE."
        )
    places = [place for place, _ in sources if not Path(place).is_dir()]
    if shared := [place for place in places if places.count(place) > 1]:
        raise InputError(
            f"{shared[0]} is given for two stations. If it holds every station, give it once, with no ID=."
        )
    return sources


class Source:
    def __init__(
        self, place: str, stations: tuple[Station, ...], front_end: FrontEnd, options: Options, skips: Skips
    ) -> None:
        self.place, self.stations, self._front_end, self._options, self._skips = (
            place,
            stations,
            front_end,
            options,
            skips,
        )
        self.names = listing(station.id for station in stations)
        self._decoder = Decoder(front_end, stations, skips, is_live=not options.once)
        self._is_socket = place.startswith(SCHEMES)
        self._is_file = False
        self._first_epoch = options.first_epoch
        self.last_data = self.last_fresh = time.monotonic()
        """When bytes last came, and when they were last read as soon as they came."""
        self.error: NearfixError | None = None
        self.has_ended = self.ignores_hops = False
        if not self._is_socket:
            if "://" in place or (Path(place).suffix.lower() in SUFFIXES and front_end.frame_shape(stations[0])):
                raise InputError(
                    f"Cannot feed from {place}. A source is a radio's own file, a pipe, or a ZeroMQ address such as "
                    "tcp://127.0.0.1:5555. To send a recording of arrays, use `nearfix replay --front-end`."
                )
        elif options.once or not isinstance(self._decoder.reader, FrameReader):
            raise InputError(f'{place} is a ZeroMQ stream, which is for the kinds "iq" and "nr-srs", without --once.')
        elif front_end.needs_count and not front_end.zeromq["tags"]:
            raise InputError(
                f"The symbol lies at a fixed place in each frame, but {place} does not say where frames start. Turn on "
                "the sink's Pass Tags, and write tags = true under [zeromq] in the front-end file."
            )
        elif not self._decoder.holds_all and front_end.site.match_within is None:
            raise InputError(
                f"{place} holds only {self.names}, and separate streams share no count of frames. Add match_within_s "
                "to the site file, to match them by time. Or put every station's antennas into one stream."
            )

    def run(self, outboxes: Mapping[str, Outbox]) -> None:
        try:
            with blaming(Path(self.place)):
                is_old = self._options.skip_old
                for chunk in self._chunks():
                    self.last_data = time.monotonic()
                    if chunk.is_fresh:
                        self.last_fresh, is_old = self.last_data, False
                    for packet in self._decoder.push(chunk, discard=is_old):
                        self._send(packet, outboxes[packet.station], chunk.arrival)
                for packet in self._decoder.finish():
                    self._send(packet, outboxes[packet.station], None)
        except NearfixError as error:
            self.error = error
        self.has_ended = True

    def _chunks(self) -> Iterator[Chunk]:
        reader = self._decoder.reader
        if self._is_socket and isinstance(reader, FrameReader):
            return receive_chunks(self.place, self._front_end.zeromq, reader.item_bytes, self.names, self._skips)
        path: Path | int = sys.stdin.fileno() if self.place == _STANDARD_INPUT else self._path()
        self._is_file = self._options.once or (isinstance(path, Path) and path.is_file())
        return read_chunks(path, follow=not self._options.once and isinstance(path, Path))

    def _path(self) -> Path:
        """The file, once it is there."""
        while True:
            path: Path | None = Path(self.place)
            if path and path.is_dir():
                path = station_files(path, self._front_end.site.stations).get(self.stations[0].id)
            if path and (self._options.once or path.exists()):
                return path
            time.sleep(_POLL_SECONDS)

    def _send(self, packet: Packet, outbox: Outbox, arrival: float | None) -> None:
        epoch, time_s, carriers = packet.number, packet.time, packet.carriers
        if epoch is not None:
            if self._first_epoch is None:
                # A stream cannot be sent again, so its epochs start from the clock, above those of any earlier run.
                is_new = self._is_socket and self._decoder.holds_all
                self._first_epoch = round(1000 * time.time()) - epoch if is_new else 0
            epoch += self._first_epoch
        if time_s is None and self._is_socket:
            time_s = arrival
        if carriers and self._front_end.site.station(packet.station).look_count == 1:
            self.ignores_hops, carriers = True, None
        samples = packet.samples.astype(np.complex64)
        has_gaps = bool(np.isnan(samples).any())
        snapshot = Snapshot(packet.user, epoch, samples, time_s=time_s, has_gaps=has_gaps, carriers=carriers)
        try:
            snapshot.check()
        except InputError:
            self._skips.add(packet.station, "its time, its number or its user's name is beyond the limits of the API.")
            return
        # A file keeps what is not read yet. But a station that is down must not hold up the others that share it.
        waits_if_down = self._options.once or (self._is_file and len(self.stations) == 1)
        outbox.put(snapshot, waits_if_slow=self._is_file, waits_if_down=waits_if_down)
