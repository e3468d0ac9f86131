"""What every front end offers, and what passes through it."""

import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Protocol

from nearfix.errors import InputError
from nearfix.recordings.recording import UNNAMED_USER
from nearfix.site.model import Site, Station
from nearfix.site.tables import Entries, Schema, Setting, Table
from nearfix.site.values import choice
from nearfix.support.text import counted, listing, quoted
from nearfix.types import ComplexArray, FloatArray

CLOCK = Setting("clock", choice(Literal["own", "shared"]), since=1)
"""Whether the radios' time stamps are on one clock. Each kind has its own default."""

_MOST_REASONS = 100
"""Damaged input can give a new reason for every packet."""


@dataclass(frozen=True)
class Packet:
    """What one station took at one moment: a radio's frame before `FrontEnd.convert`, and a snapshot after it."""

    station: str
    samples: ComplexArray
    user: str = UNNAMED_USER
    number: int | None = None
    """A count that all stations share."""
    time: float | None = None
    """In seconds."""
    carriers: tuple[float, ...] | None = None
    """In hertz, one for each look, where the radio states them. NaN is the site's."""


class Chunk(NamedTuple):
    """Some bytes of a source."""

    data: bytes
    position: int
    """Of its first byte. It jumps ahead where bytes were lost, and back where the source began again."""
    arrival: float | None = None
    """When it was read from a live source, in Unix time."""
    is_fresh: bool = False
    """Whether it was read as soon as it was written, so that `arrival` dates it."""
    stamp: tuple[int, float] | None = None
    """A position in the source, and the radio's time there."""
    is_last: bool = False
    """Whether the source has ended, so that a frame which is incomplete will stay so."""


class Skips:
    """Counts what was left out, by its reason. Several threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: dict[tuple[str, str], Counter[str]] = {}

    def __len__(self) -> int:
        """The number of different reasons."""
        return len(self._counts)

    def add(self, station: str, reason: str, count: int = 1, unit: str = "packet") -> None:
        """`reason` is one or more sentences, which start in lower case."""
        with self._lock:
            if (unit, reason) not in self._counts and len(self._counts) >= _MOST_REASONS:
                reason = "there are yet other reasons."
            self._counts.setdefault((unit, reason), Counter())[station] += count

    def notes(self, verb: str = "Skipped") -> list[str]:
        """A sentence for each reason, in the order in which they first came up."""
        with self._lock:
            return [
                f"{verb} {counted(stations.total(), unit)} at {listing(sorted(stations))}: {reason}"
                for (unit, reason), stations in self._counts.items()
            ]


class Reader(Protocol):
    """Cuts the bytes of one source into frames. It keeps what is incomplete until the next chunk."""

    def read(self, chunk: Chunk) -> Iterator[Packet]: ...

    @property
    def pending(self) -> int:
        """The bytes that wait for the rest of their frame."""


class FrontEnd(ABC):
    """One kind of radio output at one site. It is made from the site, its file's table and the file's folder."""

    SCHEMA: ClassVar[Schema]
    """The keys of its file, besides `version`, `kind` and `clock`."""
    CARRIERS: ClassVar[FloatArray | None] = None
    """In hertz by channel index, for a radio that hops."""

    def __init__(self, site: Site, table: Table) -> None:
        for station in site.stations:
            if station.sample_form != "cartesian" or station.sample_offset:
                raise InputError(
                    f"station {quoted(station.id)} has sample_form or sample_offset, but a front end reads the "
                    "radio's own numbers. Remove them from the site file."
                )
        self.site = site
        """The site that its snapshots fit. Stations, fusion and a `Locator` must run on this one."""
        self.users: tuple[str, ...] = ()
        """Those that it looks for in every frame. Empty if each frame names its own."""
        self.notes: list[str] = []
        self.shares_clock: bool = table["clock"] == "shared"
        self.needs_count = False
        """Whether a frame must start at a certain sample, so that a stream must say how many came before."""
        self.zeromq: Entries = table.given.get("zeromq", {})
        """The [zeromq] table."""

    @abstractmethod
    def reader(self, stations: Sequence[Station], skips: Skips) -> Reader:
        """A reader for a source that holds these stations."""

    def frame_shape(self, station: Station) -> tuple[int, ...] | None:
        """That of a frame in a recording of arrays; None if its radios write no such thing."""
        return None

    @abstractmethod
    def convert(self, frame: Packet, skips: Skips) -> Iterator[Packet]:
        """One look at each user in a frame of finite samples, with the shape of `single_packet(station)`."""


def single_packet(station: Station) -> Station:
    """The station with one packet in each snapshot, and still with all its polarizations."""
    return station if station.looks == 1 else replace(station, looks=1, look_carriers=None)


def user_tables(schema: Schema, tables: Sequence[Entries], homes: dict[str, Schema]) -> list[Table]:
    """The file's [[users]], each of which has a name of its own."""
    users = []
    for number, entries in enumerate(tables, 1):
        name = entries.get("name")
        users.append(Table(schema, entries, f"user {quoted(name) if isinstance(name, str) else number}", homes))
    for name, count in Counter(user["name"] for user in users).items():
        if count > 1:
            raise InputError(f"{count} users have the name {quoted(name)}. Give each its own.")
    return users
