"""A radio's frames in a recording of arrays: NumPy, MATLAB, HDF5 or CSV, or a folder of such files."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.damage import blaming
from nearfix.array_files.detection import list_variables
from nearfix.errors import InputError
from nearfix.front_ends.decoding import converted
from nearfix.front_ends.looks import LookGatherer
from nearfix.front_ends.protocol import FrontEnd, Packet, Skips
from nearfix.front_ends.spool import Spool
from nearfix.model.arrays import LinearArray
from nearfix.recordings import Recording, open_recording
from nearfix.recordings.contents import Contents
from nearfix.recordings.recording import UNNAMED_USER, block_shape
from nearfix.recordings.writing import VERSION_KEY
from nearfix.site.limits import MAX_SAMPLES, MAX_SUBCARRIERS
from nearfix.site.model import Station
from nearfix.types import FloatArray

SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".csv")


def holds_snapshots(path: Path, front_end: FrontEnd) -> bool:
    """Whether nearfix wrote this recording of the front end's own snapshots, as `nearfix record` does."""
    if not path.is_file() or path.suffix.lower() != ".npz":
        return False
    with ExitStack() as resources, blaming(path):
        shapes = {variable.name: variable.shape for variable in list_variables(path, resources) or ()}
    return VERSION_KEY in shapes and shapes.get("samples", ())[1:] == block_shape(front_end.site, 1)[1:]


def read_arrays(path: Path, front_end: FrontEnd, spool: Spool, skips: Skips, options: Mapping[str, Any]) -> Contents:
    """A row for each of the front end's users in each epoch, heard or not. `options` are for `open_recording`."""
    site, users = front_end.site, front_end.users
    looks = max(station.looks for station in site.stations)
    with blaming(path):
        own = _own_variables(path, front_end, options)
    stand_in = replace(site, stations=tuple(_stand_in(station, front_end) for station in site.stations))
    try:
        frames = open_recording(
            path, stand_in, **{**options, "ignore": [*options.get("ignore", ()), *own]}, follow_hops=True
        )
    except InputError as error:
        shape = " x ".join(map(str, stand_in.stations[0].snapshot_shape))
        raise InputError(
            f"{error}\n  This front end reads epochs x stations x {shape}, whatever the snapshots' shape."
        ) from None
    with frames, blaming(path):
        names = [UNNAMED_USER] * len(frames) if frames.users is None else frames.users.tolist()
        turns = list(_turns(names))
        numbers = frames.epochs.tolist() if looks == 1 else [turn // looks for turn in turns]
        gatherer, carriers = LookGatherer(site, skips), _carriers(frames, own, front_end.CARRIERS)
        for row, heard in enumerate(frames):
            for station, samples, carrier in zip(site.stations, heard, carriers[row].tolist(), strict=True):
                if samples is not None:
                    frame = Packet(station.id, samples, names[row], numbers[row], carriers=(carrier,))
                    for packet in converted(front_end, frame, skips):
                        spool.add(gatherer.add(packet, turns[row] % looks))
        spool.add(gatherer.finish())
        members: dict[tuple[int, str], list[int]] = {}
        for row, number in enumerate(numbers):
            for user in users or [names[row]]:
                members.setdefault((number, user), []).append(row)
        contents = spool.contents(list(members))
        contents.notes, contents.files = list(frames.notes), list(frames.files[1:])
        if frames.times is not None:
            contents.times = np.array([frames.times[rows].mean() for rows in members.values()])
        if (truth := _truth(frames, own, users, contents.notes)) is not None:
            columns = {user: index for index, user in enumerate(users)}
            contents.positions = np.array(
                [truth[rows, columns.get(user, 0)].mean(axis=0) for (_, user), rows in members.items()]
            )
    return contents


def _stand_in(station: Station, front_end: FrontEnd) -> Station:
    """A station whose snapshot has the shape of a frame, so that the readers of recordings find its axes."""
    rows, length, symbols = (*(front_end.frame_shape(station) or ()), 1, 1)[:3]
    if length > MAX_SUBCARRIERS or rows * length * symbols > MAX_SAMPLES:
        raise InputError(
            f"A frame has {rows} x {length * symbols} samples, but in a recording of arrays the limits are "
            f"{MAX_SUBCARRIERS} for each antenna and {MAX_SAMPLES} in all. Save shorter frames, or a raw IQ file."
        )
    array, band = LinearArray(rows, station.array.wavelength), tuple(range(length)) if length > 1 else None
    return Station(id=station.id, array=array, position=station.position, rotation=0, subcarriers=band, looks=symbols)


def _own_variables(path: Path, front_end: FrontEnd, options: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """What only a front end can read: Bluetooth's `channels`, and `positions` with an axis of users."""
    with ExitStack() as resources:
        listed = list_variables(path, resources) if path.is_file() else None
        return {
            variable.name: variable.whole()
            for variable in listed or ()
            if not (variable.is_complex or variable.is_text or variable.name in options.get("ignore", ()))
            and (
                (variable.name == "channels" and front_end.CARRIERS is not None)
                or (variable.name == "positions" and len(variable.shape) == 3 and front_end.users)
            )
        }


def _carriers(frames: Recording, own: Mapping[str, NDArray[Any]], table: FloatArray | None) -> FloatArray:
    """In hertz, shape (epochs, stations). NaN is the site's."""
    count, stations = frames.shape[:2]
    if table is None or (channels := own.get("channels")) is None:
        return np.full((count, stations), np.nan) if frames.carriers is None else frames.carriers
    if channels.size not in (count, count * stations) or not np.isin(channels, np.arange(len(table))).all():
        raise InputError(
            f'"channels" must hold a channel index from 0 to {len(table) - 1} for each of the {count} epochs, or for '
            "each epoch and station. To leave it out, give --ignore channels."
        )
    return np.broadcast_to(table[channels.astype(np.int64)].reshape(count, -1), (count, stations))


def _truth(
    frames: Recording, own: Mapping[str, NDArray[Any]], users: tuple[str, ...], notes: list[str]
) -> FloatArray | None:
    """Shape (frames, users or 1, 2 or 3)."""
    positions, shape = own.get("positions"), (len(frames), len(users))
    if positions is None and (frames.positions is None or len(users) < 2):
        return None if frames.positions is None else frames.positions[:, None]
    if positions is not None and positions.shape in ((*shape, 2), (*shape, 3)):
        return positions.astype(np.float64)
    notes.append(
        f"Ignoring the true positions: for the front end's users, they must be {shape[0]} x {shape[1]} x 2 or 3."
    )
    return None


def _turns(users: list[str]) -> Iterator[int]:
    """For each frame, how many of the same user come before it."""
    counts: Counter[str] = Counter()
    for user in users:
        yield counts[user]
        counts[user] += 1
