"""SigMF recordings, collections and archives.

A channel is an antenna. An epoch is one sample of every channel or, over a band, one for each subcarrier in turn.
"""

import math
import posixpath
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings.alignment import absences, gather
from nearfix.recordings.formats.sigmf.files import COLLECTION, META, Files, is_sigmf
from nearfix.recordings.formats.sigmf.streams import Stream, read_stream
from nearfix.recordings.formats.sigmf.timing import line_up
from nearfix.recordings.layout import choose_layout, describe_stations, grid, serial_shape
from nearfix.recordings.naming import is_series, natural, numbers_in, owner, without_id
from nearfix.recordings.recording import Contents, Hints
from nearfix.recordings.variables import Variable
from nearfix.site.model import Station
from nearfix.support.text import counted, listing, quoted
from nearfix.types import ComplexArray, IntArray

__all__ = ["COLLECTION", "META", "is_sigmf", "read_sigmf"]


def read_sigmf(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    """`path` is any of the files, an archive, or a folder of recordings."""
    files, notes = Files(path, resources), list[str]()
    names, listed = _names(path, files, notes)
    streams = [read_stream(files, name) for name in names]
    first_use: dict[str, Stream] = {}
    for stream in streams:
        if (other := first_use.setdefault(stream.dataset, stream)) is not stream:
            raise InputError(
                f"{quoted(other.name)} and {quoted(stream.name)} both take their samples from "
                f"{quoted(stream.dataset)}. List each recording once, with its own core:dataset."
            )
    carrier = SPEED_OF_LIGHT / stations[0].array.wavelength
    if hints.axes and len(streams) == 1:
        contents = _serial(streams[0], stations, hints.axes, carrier)
    else:
        contents = _parallel(*_ordered(streams, stations, listed, notes), stations, carrier)
    contents.notes += notes
    contents.files = list(dict.fromkeys(files.opened))
    return contents


def _names(path: Path, files: Files, notes: list[str]) -> tuple[list[str], bool]:
    """The recordings, and whether a collection lists them."""
    if path.is_dir():
        available = sorted(file.relative_to(path).as_posix() for file in path.rglob("[!.]*.sigmf-*"))
    else:
        available = [path.name] if files.folder else list(files.members)
    collections = [name for name in available if name.lower().endswith(COLLECTION)]
    if len(collections) > 1:
        raise InputError(f"it has the collections {listing(map(quoted, collections))}. Name one of them.")
    names = [name.removesuffix(META) for name in available if name.endswith(META)]
    if collections:
        names = []
        for item in files.document(collections[0], "collection")["collection"].get("core:streams") or []:
            name, digest = (item["name"], item.get("hash")) if isinstance(item, dict) else [*item, None][:2]
            meta = files.resolve(posixpath.join(posixpath.dirname(collections[0]), str(name).removesuffix(META) + META))
            if not files.matches(meta, digest):
                notes.append(f"{quoted(meta)} does not have the collection's hash: it was edited or replaced since.")
            names.append(meta.removesuffix(META))
    elif files.folder and not path.is_dir():
        names = [path.stem]
    if not names:
        raise InputError("it lists no recording.")
    return names, bool(collections)


def _ordered(
    streams: list[Stream], stations: Sequence[Station], listed: bool, notes: list[str]
) -> tuple[list[Stream], list[int]]:
    """The recordings in the order of their channels, and the stations that they cover."""
    common = len(posixpath.dirname(posixpath.commonprefix([stream.name for stream in streams])))
    names = {stream.name: stream.name[common:] for stream in streams}
    owners = [owner(names[stream.name], stations) for stream in streams]
    if len(streams) == 1 or None in owners:
        whole = len(streams) == len(stations)
        return _in_order(streams, list(names.values()), listed, whole, notes), list(range(len(stations)))
    ordered, present = [], sorted({index for index in owners if index is not None})
    for index in present:
        own = [stream for stream, found in zip(streams, owners, strict=True) if found == index]
        channels, needed = sum(stream.channels for stream in own), grid(stations[index])[0]
        if channels != needed:
            raise InputError(
                f"station {stations[index].id} has {counted(channels, 'channel')} here, "
                f"but {needed} antennas in the site file."
            )
        ordered += _in_order(own, [without_id(names[s.name], stations[index]) for s in own], listed, False, notes)
    return ordered, present


def _in_order(streams: list[Stream], names: list[str], listed: bool, whole: bool, notes: list[str]) -> list[Stream]:
    """By the collection, or by the numbers in the names where it gives no order or merely the alphabet's."""
    order = sorted(range(len(names)), key=lambda index: natural(names[index]))
    by_number, numbered = [streams[index] for index in order], is_series(names)
    shown = listing(quoted(stream.name) for stream in streams)
    if len(streams) == 1 or (listed and (not numbered or order == sorted(order))):
        return streams
    if not numbered:
        raise InputError(
            f"it has {shown} in no stated order. Add a {COLLECTION} file, or name each recording after its "
            "station and number its channels."
        )
    if not listed:
        return by_number
    varying = [set(column) for column in zip(*map(numbers_in, names), strict=True)]
    if any(max(column) - min(column) >= len(column) for column in varying):  # serial numbers, which give no order
        return streams
    if sorted(names) == names or sorted(name + META for name in names) == [name + META for name in names]:
        notes.append("The collection lists its recordings in text order, 10 before 2. They are read by their numbers.")
        return by_number
    if whole:
        return streams
    raise InputError(
        f"the collection lists {shown}, which is not the order of their numbers. List them in that order; if the "
        "antennas stand in another, give it as `antenna_order` in the site file."
    )


def _epochs(stream: Stream, span: int, starts: IntArray) -> ComplexArray:
    """Shape (epochs, span, channels) from each epoch's first sample, or -1."""
    rows = np.where(starts[:, None] >= 0, starts[:, None] + np.arange(span), -1)
    read = partial(stream.variable((stream.timing.length, stream.channels)).read, 0)
    return gather(read, rows.ravel(), (stream.channels,)).reshape(len(starts), span, stream.channels)


def _serial(stream: Stream, stations: Sequence[Station], axes: tuple[str, ...], carrier: float) -> Contents:
    """One recording whose samples follow each other in the order of `axes`, whatever its channels."""
    shape = serial_shape(stream.timing.length * stream.channels, stations, axes)
    layout = choose_layout(stream.variable(shape), stations, axes, [])
    span, rest = divmod(math.prod(shape[1:]), stream.channels)
    if axes[0] != "epochs" or rest:
        return Contents.of(layout, line_up({(stream.timing, 1): stream.name}, carrier)[1].notes)
    found, aligned = line_up({(stream.timing, span): stream.name}, carrier)
    (starts,) = found.values()

    def read(start: int, stop: int) -> list[ComplexArray]:
        block = _epochs(stream, span, starts[start:stop]).reshape(-1, *shape[1:])
        return replace(layout, variable=Variable.of("", block)).read(0, len(block))

    return Contents(len(starts), read, aligned.epochs, aligned.times, notes=aligned.notes)


def _parallel(streams: list[Stream], present: list[int], stations: Sequence[Station], carrier: float) -> Contents:
    """Recordings side by side, whose channels are the antennas of the `present` stations in turn."""
    grids = [grid(stations[index]) for index in present]
    edges = np.cumsum([0, *(antennas for antennas, _ in grids)])
    firsts = np.cumsum([0, *(stream.channels for stream in streams)])
    if firsts[-1] != edges[-1]:
        serial = " If antennas follow each other in time, give their order, as in --axes epochs,stations,antennas."
        raise InputError(
            f"it has {counted(int(firsts[-1]), 'channel')}, but the site has {describe_stations(stations)}. "
            f"Name a recording or a {COLLECTION} with one channel for each antenna.{serial * (len(streams) == 1)}"
        )
    # Each stream's share of each station: (stream, its channels, the station's place in `present`, its antennas).
    shares = [
        (number, slice(low - first, high - first), place, slice(low - edges[place], high - edges[place]))
        for number, (first, last) in enumerate(pairwise(firsts))
        for place in range(len(present))
        if (low := max(first, edges[place])) < (high := min(last, edges[place + 1]))
    ]
    spans = [1] * len(streams)
    for number, _, place, _ in shares:  # in one recording, smaller bands are padded
        spans[number] = max(spans[number], grids[place][1])
    cuts = [(stream.timing, span) for stream, span in zip(streams, spans, strict=True)]
    found, aligned = line_up(dict(reversed(list(zip(cuts, (s.name for s in streams), strict=True)))), carrier)
    starts = [found[cut] for cut in cuts]
    count = len(starts[0])

    def read(start: int, stop: int) -> list[ComplexArray]:
        parts = [np.full((stop - start, *grid(station)), np.nan, np.complex128) for station in stations]
        blocks = [
            _epochs(stream, span, own[start:stop]) for stream, span, own in zip(streams, spans, starts, strict=True)
        ]
        for number, channels, place, antennas in shares:
            parts[present[place]][:, antennas] = blocks[number][:, : grids[place][1], channels].transpose(0, 2, 1)
        return [part.reshape(-1, *station.snapshot_shape) for part, station in zip(parts, stations, strict=True)]

    heard = np.zeros((len(stations), count), bool)
    for number, _, place, _ in shares:
        heard[present[place]] |= starts[number] >= 0
    notes = absences(stations, heard.sum(axis=1).tolist(), count) + aligned.notes
    return Contents(count, read, aligned.epochs, aligned.times, notes=notes)
