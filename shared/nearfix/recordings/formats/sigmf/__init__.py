"""SigMF recordings, collections and archives.

A channel is an antenna. An epoch is one sample of every channel or, over a band, one for each subcarrier in turn.
Several looks follow each other in the same way, each with all its subcarriers.
"""

import math
import posixpath
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings.contents import Contents, Hints, gather, look_shape
from nearfix.recordings.formats.sigmf.files import COLLECTION, META, Files, is_sigmf
from nearfix.recordings.formats.sigmf.streams import Stream, read_stream
from nearfix.recordings.formats.sigmf.timing import LinedUp, line_up, look_frequencies
from nearfix.recordings.layout import choose_layout, cube, describe_stations, grid, serial_shape
from nearfix.recordings.merging import absences
from nearfix.recordings.naming import is_series, natural, numbers_in, owner, without_id
from nearfix.site.model import Station
from nearfix.support.text import counted, listing, quoted
from nearfix.types import ComplexArray, FloatArray, IntArray

__all__ = ["COLLECTION", "META", "is_sigmf", "read_sigmf"]

_Order = Literal["user", "collection", "archive", "none"]
"""Who put the recordings in their order."""


def read_sigmf(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    """`path` is any of the files, an archive, or a folder of recordings."""
    files, notes = Files(path, resources), list[str]()
    names, listed = _names(path, files, hints, notes)
    streams = [read_stream(files, name, hints) for name in names]
    first_use: dict[str, Stream] = {}
    for stream in streams:
        if (other := first_use.setdefault(stream.dataset, stream)) is not stream:
            raise InputError(
                f"{quoted(other.name)} and {quoted(stream.name)} both take their samples from "
                f"{quoted(stream.dataset)}. If each has a data file of its own name, give --ignore core:dataset."
            )
    carrier = SPEED_OF_LIGHT / stations[0].array.wavelength
    if hints.axes and len(streams) == 1:
        contents = _serial(streams[0], stations, hints.axes, carrier)
    else:
        contents = _parallel(*_ordered(streams, stations, listed, notes), stations, carrier, hints)
    contents.notes += notes
    contents.names = [name for stream in streams for name in stream.unused]
    contents.files = list(dict.fromkeys(files.opened))
    return contents


def _names(path: Path, files: Files, hints: Hints, notes: list[str]) -> tuple[list[str], _Order]:
    """The recordings. `--variable` names them in their order, or names the collection to take as it is listed."""
    if path.is_dir():
        available = sorted(file.relative_to(path).as_posix() for file in path.rglob("[!.]*.sigmf-*"))
    else:
        available = [path.name] if files.folder else list(files.members)
    available = [name for name in available if hints.renaming.read_as(name, name.removesuffix(META))]
    if hints.variable and not hints.variable[0].lower().endswith(COLLECTION):
        return [files.resolve(name.removesuffix(META) + META).removesuffix(META) for name in hints.variable], "user"
    collections = [files.resolve(name) for name in hints.variable]
    collections = collections or [name for name in available if name.lower().endswith(COLLECTION)]
    if len(collections) > 1:
        raise InputError(
            f"it has the collections {listing(map(quoted, collections))}. Choose one with --variable NAME."
        )
    names = [name.removesuffix(META) for name in available if name.endswith(META)]
    if collections:
        names = []
        for item in files.document(collections[0], "collection")["collection"].get("core:streams") or []:
            name, digest = (item["name"], item.get("hash")) if isinstance(item, dict) else [*item, None][:2]
            if hints.renaming.read_as(str(name)) is None:
                continue
            meta = files.resolve(posixpath.join(posixpath.dirname(collections[0]), str(name).removesuffix(META) + META))
            if not files.matches(meta, digest):
                notes.append(f"{quoted(meta)} does not have the collection's hash: it was edited or replaced since.")
            names.append(meta.removesuffix(META))
    elif files.folder and not path.is_dir():
        names = [path.stem]
    if not names:
        raise InputError("it lists no recording.")
    if collections:
        return names, "user" if hints.variable else "collection"
    return names, "none" if files.folder else "archive"


def _ordered(
    streams: list[Stream], stations: Sequence[Station], listed: _Order, notes: list[str]
) -> tuple[list[Stream], list[int]]:
    """The recordings in the order of their channels, and the stations that they cover."""
    common = len(posixpath.dirname(posixpath.commonprefix([stream.name for stream in streams])))
    names = {stream.name: stream.name[common:] for stream in streams}
    owners = [owner(names[stream.name], stations) for stream in streams]
    if len(streams) == 1 or None in owners:
        return _in_order(streams, list(names.values()), "none" if listed == "archive" else listed, notes), list(
            range(len(stations))
        )
    ordered, present = [], sorted({index for index in owners if index is not None})
    for index in present:
        own = [stream for stream, found in zip(streams, owners, strict=True) if found == index]
        channels, needed = sum(stream.channels for stream in own), grid(stations[index])[0]
        if channels != needed:
            raise InputError(
                f"station {stations[index].id} has {counted(channels, 'channel')} here, "
                f"but {needed} antennas in the site file."
            )
        ordered += _in_order(own, [without_id(names[s.name], stations[index]) for s in own], listed, notes)
    return ordered, present


def _in_order(streams: list[Stream], names: list[str], listed: _Order, notes: list[str]) -> list[Stream]:
    """As they are listed, or by the numbers in the names where nothing gives an order, or merely the alphabet's."""
    by_number = [streams[index] for index in sorted(range(len(names)), key=lambda index: natural(names[index]))]
    shown = listing(quoted(stream.name) for stream in streams)
    if len(streams) == 1 or listed == "user":
        return streams
    if not is_series(names):
        if listed == "none":
            raise InputError(f"it has {shown} in no stated order. Give --variable NAME for each, in the site's order.")
        if listed == "archive":
            notes.append(f"Reading {shown} in the archive's order. For another, give --variable NAME for each.")
        return streams
    if listed != "collection":
        return by_number
    varying = [set(column) for column in zip(*map(numbers_in, names), strict=True)]
    serial_numbers = any(max(column) - min(column) >= len(column) for column in varying)
    if serial_numbers or by_number == streams:
        return streams
    if sorted(names) == names or sorted(name + META for name in names) == [name + META for name in names]:
        notes.append(
            "The collection lists its recordings in text order, 10 before 2. They are read by their numbers. "
            "To take them as listed, give --variable with the collection's file name."
        )
        return by_number
    notes.append("The collection does not list its recordings by their numbers. Its order is taken for the antennas'.")
    return streams


def _contents(count: int, read: Callable[[int, int], list[ComplexArray]], common: LinedUp) -> Contents:
    aligned = common.aligned
    return Contents(count, read, aligned.epochs, aligned.times, users=common.users, notes=aligned.notes)


def _epochs(stream: Stream, span: int, starts: IntArray) -> ComplexArray:
    """Shape (epochs, span, channels) from each epoch's first sample, or -1."""
    rows = np.where(starts[:, None] >= 0, starts[:, None] + np.arange(span), -1)
    variable = stream.variable((stream.timing.length, stream.channels))
    (samples,) = gather(lambda *run: [variable.read(0, *run)], rows.ravel(), [(stream.channels,)])
    return samples.reshape(len(starts), span, stream.channels)


def _serial(stream: Stream, stations: Sequence[Station], axes: tuple[str, ...], carrier: float) -> Contents:
    """One recording whose samples follow each other in the order of `axes`, whatever its channels."""
    shape = serial_shape(stream.timing.length * stream.channels, stations, axes, cut_short=stream.timing.cut_short)
    layout = choose_layout(stream.variable(shape), stations, axes, [])
    span, rest = divmod(math.prod(shape[1:]), stream.channels)
    if axes[0] != "epochs" or rest:
        common = line_up({(stream.timing, 1): stream.name}, carrier, Hints())
        contents = Contents.of(layout, common.aligned.notes)
        contents.carriers = np.full((layout.count, 1), common.carriers[stream.timing, 1][0])
        return contents
    common = line_up({(stream.timing, span): stream.name}, carrier, Hints())
    starts = common.starts[stream.timing, span]

    def read(start: int, stop: int) -> list[ComplexArray]:
        block = _epochs(stream, span, starts[start:stop]).reshape(-1, *shape[1:])
        return replace(layout, variable=Variable.of("", block)).read(0, len(block))

    contents = replace(_contents(len(starts), read, common), carriers=common.carriers[stream.timing, span][:, None])
    if axes[1] == "looks" and span % shape[1] == 0:
        contents.look_carriers = _if_hopping(
            look_frequencies(stream.timing, starts, shape[1], span // shape[1])[:, None]
        )
    return contents


def _if_hopping(look_carriers: FloatArray) -> FloatArray | None:
    """The looks' carriers, unless each epoch has just one."""
    return look_carriers if (np.abs(np.diff(look_carriers, axis=-1)) > 0).any() else None


def _parallel(
    streams: list[Stream], present: list[int], stations: Sequence[Station], carrier: float, hints: Hints
) -> Contents:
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
    bands, looks = [1] * len(streams), [1] * len(streams)
    for number, _, place, _ in shares:  # in one recording, smaller bands and fewer looks are padded
        bands[number] = max(bands[number], grids[place][1])
        looks[number] = max(looks[number], stations[present[place]].looks)
    spans = [band * count for band, count in zip(bands, looks, strict=True)]
    cuts = [(stream.timing, span) for stream, span in zip(streams, spans, strict=True)]
    common = line_up(dict(reversed(list(zip(cuts, (s.name for s in streams), strict=True)))), carrier, hints)
    starts = [common.starts[cut] for cut in cuts]
    count = len(starts[0])

    def read(start: int, stop: int) -> list[ComplexArray]:
        parts = [np.full((stop - start, *cube(station)), np.nan, np.complex128) for station in stations]
        blocks = [
            _epochs(stream, span, own[start:stop]) for stream, span, own in zip(streams, spans, starts, strict=True)
        ]
        for number, channels, place, antennas in shares:
            block = blocks[number].reshape(stop - start, looks[number], bands[number], streams[number].channels)
            own = block[:, : stations[present[place]].looks, : grids[place][1], channels]
            parts[present[place]][:, antennas] = own.transpose(0, 3, 2, 1)
        return [part.reshape(-1, *station.snapshot_shape) for part, station in zip(parts, stations, strict=True)]

    heard, carriers = np.zeros((len(stations), count), bool), np.full((count, len(stations)), np.nan)
    look_carriers = np.full((count, *look_shape(stations)), np.nan)
    for number, _, place, _ in shares:
        stated = look_frequencies(streams[number].timing, starts[number], looks[number], bands[number])
        look_carriers[:, present[place], : looks[number]] = stated
        heard[present[place]] |= starts[number] >= 0
        carriers[:, present[place]] = np.fmin(carriers[:, present[place]], common.carriers[cuts[number]])
    notes = absences(stations, heard.sum(axis=1).tolist(), count) + common.aligned.notes
    return replace(
        _contents(count, read, common), carriers=carriers, look_carriers=_if_hopping(look_carriers), notes=notes
    )
