"""A radio's own output as a recording. It is converted once, and the snapshots wait in a temporary file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.array_files.detection import check_file
from nearfix.errors import InputError
from nearfix.front_ends import arrays
from nearfix.front_ends.decoding import Decoder
from nearfix.front_ends.protocol import FrontEnd, Skips
from nearfix.front_ends.sources import read_chunks, station_files
from nearfix.front_ends.spool import Spool
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings import Recording
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.look_carriers import MOST_HOP_CYCLES
from nearfix.recordings.meanings import has_role
from nearfix.recordings.opening import read_truth
from nearfix.recordings.renaming import Renaming
from nearfix.recordings.truth import true_positions
from nearfix.site.model import Site, Station
from nearfix.support.text import listing, quoted
from nearfix.types import FloatArray

_OF_TRUTH = "truth:"


def open_capture(
    path: str | os.PathLike[str],
    front_end: FrontEnd,
    *,
    positions: str | os.PathLike[str] | None = None,
    only_user: str | None = None,
    truth_offset: float = 0.0,
    follow_hops: bool = False,
    **options: Any,
) -> Recording:
    """Open a radio's output: its own file, a folder with one for each station, or arrays of its frames.

    The snapshots fit `front_end.site`. The keywords are those of `open_recording`. Use the result in `with`.
    """
    path, site, skips = Path(path), front_end.site, Skips()
    rename, ignore = dict(options.pop("rename", None) or {}), list(options.pop("ignore", None) or ())
    truth_file = Path(positions) if positions is not None and os.path.exists(positions) else None
    with ExitStack() as resources:
        spool = Spool(site, resources.enter_context(tempfile.TemporaryFile(prefix="nearfix-")), skips)
        with blaming(path):
            captures = _captures(path, front_end)
        if captures:
            if given := [name for name, value in options.items() if value not in (None, (), [])]:
                raise InputError(
                    f"--{given[0].replace('_', '-')} is for a recording of arrays. The front-end file describes {path}."
                )
            contents = _read_captures(captures, front_end, spool, skips)
            truth_file = Path(positions) if positions is not None else _truth_beside(path)
        else:
            options["rename"] = {old: new for old, new in rename.items() if not old.startswith(_OF_TRUTH)}
            options["ignore"] = [name for name in ignore if not name.startswith(_OF_TRUTH)]
            options["positions"] = None if truth_file else positions
            contents = arrays.read_arrays(path, front_end, spool, skips, options)
        if not len(spool):
            reasons = "".join(f"\n  {note}" for note in skips.notes()) or " It holds no packet of that kind."
            raise InputError(f"{path}: the front end finds nothing that it can use.{reasons}")
        contents.notes = [*front_end.notes, *contents.notes, *skips.notes()]
        if truth_file:
            with blaming(truth_file):
                truth = read_truth(truth_file, contents, Hints(renaming=Renaming(rename, ignore)))
                truth = truth if truth.times is None else replace(truth, times=truth.times + truth_offset)
                contents.positions = true_positions(truth, contents, site.epoch_period, only_user)
            contents.files.append(truth_file)
        if only_user is not None:
            contents = _of_one_user(contents, only_user, site)
        if contents.carriers is not None and not follow_hops:
            contents.carriers = _near_ones_as_the_sites(contents.carriers, site)
        return Recording(path, site, contents, resources.pop_all(), follow_hops)


def _captures(path: Path, front_end: FrontEnd) -> list[tuple[Path, tuple[Station, ...]]]:
    """Each of the radios' own files, with the stations in it. There are none in a recording of arrays."""
    stations = front_end.site.stations
    reads_arrays = front_end.frame_shape(stations[0]) is not None
    files: list[tuple[Path, tuple[Station, ...]]]
    if path.is_dir():
        files = [(file, (front_end.site.station(name),)) for name, file in station_files(path, stations).items()]
        if not files and not reads_arrays:
            raise InputError(f"no file in it is named after a station, as {stations[0].id}.dat would be.")
    else:
        check_file(path)
        files = [(path, stations)]
    return [] if reads_arrays and any(file.suffix.lower() in arrays.SUFFIXES for file, _ in files) else files


def _read_captures(
    captures: list[tuple[Path, tuple[Station, ...]]], front_end: FrontEnd, spool: Spool, skips: Skips
) -> Contents:
    for file, stations in captures:
        with blaming(file):
            decoder = Decoder(front_end, stations, skips)
            for chunk in read_chunks(file):
                spool.add(decoder.push(chunk))
            spool.add(decoder.finish())
    contents = spool.contents() if len(spool) else Contents(0, lambda *_: [])
    contents.files = [file for file, _ in captures]
    contents.notes += _doubts(captures, front_end, contents)
    return contents


def _doubts(captures: list[tuple[Path, tuple[Station, ...]]], front_end: FrontEnd, contents: Contents) -> Iterator[str]:
    recorded = {station.id for _, stations in captures for station in stations}
    if absent := [station.id for station in front_end.site.stations if station.id not in recorded]:
        yield f"No file is named after {listing(absent, 'or')}."
    has_own_clocks = contents.times is not None and not front_end.shares_clock
    if len(captures) > 1 and (has_own_clocks or (front_end.users and len({f.stat().st_size for f, _ in captures}) > 1)):
        remedy = ' If their time stamps are on one clock, write clock = "shared" in the front-end file.'
        yield (
            "The stations' files are taken to begin at the same moment. If they do not, a moving user's fixes are "
            f"wrong.{remedy * (not front_end.users)}"
        )


def _truth_beside(path: Path) -> Path | None:
    found = [file for file in path.iterdir() if has_role(file.stem, "positions")] if path.is_dir() else []
    return found[0] if len(found) == 1 else None


def _of_one_user(contents: Contents, user: str, site: Site) -> Contents:
    assert contents.users is not None
    if user not in contents.users:
        named = listing(map(quoted, np.unique(contents.users).tolist()))
        raise InputError(f"--only-user is {quoted(user)}, but the front end gives {named}.")
    return contents.taken(np.flatnonzero(contents.users == user), [s.snapshot_shape for s in site.stations])


def _near_ones_as_the_sites(carriers: FloatArray, site: Site) -> FloatArray:
    """For a caller that keeps to one carrier: a hop that hardly turns the phase across an array is none."""
    own = np.array([station.radio.frequency for station in site.stations])
    apertures = np.array([station.array.aperture for station in site.stations])
    return np.where(np.abs(carriers - own) * apertures / SPEED_OF_LIGHT <= MOST_HOP_CYCLES, own, carriers)
