"""Opening a file or a folder as a recording."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal, cast, get_args

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.array_files.detection import check_file, list_variables
from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.recordings.arrays import read_arrays
from nearfix.recordings.contents import Contents, Hints, Pairing
from nearfix.recordings.formats.csv import read_csv
from nearfix.recordings.formats.csv.positions import read_positions
from nearfix.recordings.formats.folder import folder_files, read_folder
from nearfix.recordings.formats.raw import is_raw, read_raw
from nearfix.recordings.formats.sigmf import META, is_sigmf, read_sigmf
from nearfix.recordings.layout import parse_axes
from nearfix.recordings.meanings import has_role
from nearfix.recordings.naming import template
from nearfix.recordings.recording import Recording
from nearfix.recordings.renaming import Renaming
from nearfix.recordings.selection import numeric
from nearfix.recordings.side_data import SideData, describe
from nearfix.recordings.truth import Truth, true_positions
from nearfix.site.model import Site, Station
from nearfix.support.text import counted, listing, quoted

_MARKS: dict[str | None, Literal[".", ","] | None] = {"point": ".", "comma": ",", None: None}


def open_recording(
    path: str | os.PathLike[str],
    site: Site,
    *,
    variable: str | Sequence[str] | None = None,
    imaginary: str | None = None,
    axes: str | None = None,
    positions: str | os.PathLike[str] | None = None,
    index_base: int | None = None,
    decimal: str | None = None,
    datatype: str | None = None,
    align: str | None = None,
    rename: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] = (),
    only_user: str | None = None,
    truth_offset: float = 0.0,
    follow_hops: bool = False,
) -> Recording:
    """Open the site's samples: a .npz, .npy, MATLAB, HDF5, CSV, SigMF or raw file, or a folder. Use it in `with`.

    The keywords settle what a file leaves ambiguous; the InputError then names the one to give.

    - `variable`: the samples' variable, or one for each station.
    - `imaginary`: the imaginary part's variable, when `variable` is the real part.
    - `axes`: the order of the axes, such as "antennas,stations,epochs".
    - `positions`: the variable or the file that holds the true positions.
    - `index_base`: 0 or 1, the number of the first station and antenna in a CSV file.
    - `decimal`: "point" or "comma", a CSV file's decimal mark.
    - `datatype`: the type of raw IQ samples, such as "cf32" or "ci16_be".
    - `align`: "numbers", "times" or "order", which pairs the snapshots of different stations.
    - `rename`: other names for variables and columns, such as {"stamp": "time_us"}.
    - `ignore`: the variables, columns, SigMF fields or files of a folder to leave out.
    - `only_user`: the one user to read, of several.
    - `truth_offset`: seconds to add to the times in the file of true positions.
    - `follow_hops`: keep the epochs on every carrier, for a caller that locates each with `Recording.site_at`.
    """
    if index_base not in (None, 0, 1):
        raise InputError(f"--index-base is {index_base!r}, but it must be 0 or 1.")
    if decimal not in _MARKS:
        raise InputError(f"--decimal is {decimal!r}, but it must be point or comma.")
    if align not in (None, *get_args(Pairing)):
        raise InputError(f"--align is {align!r}, but it must be {listing(get_args(Pairing), 'or')}.")
    if not math.isfinite(truth_offset):
        raise InputError(f"--truth-offset is {truth_offset}, but it must be a number of seconds.")
    hints = Hints(
        variable=(variable,) if isinstance(variable, str) else tuple(variable or ()),
        imaginary=imaginary,
        axes=None if axes is None else parse_axes(axes, site.stations),
        index_base=index_base,
        decimal=_MARKS[decimal],
        datatype=datatype,
        align=cast(Pairing | None, align),
        renaming=Renaming(rename, [ignore] if isinstance(ignore, str) else ignore),
        match_within=site.match_within,
    )
    path = Path(path)
    if not path.is_file() and (meta := Path(f"{path}{META}")).is_file():  # SigMF goes by its base name
        path = meta
    with ExitStack() as resources:
        source = None if positions is None else os.fspath(positions)
        with blaming(path):
            if path.is_dir():
                contents, found = _read_folder(
                    path, site.stations, replace(hints, positions=_unless_file(source)), resources
                )
                source = source if source and os.path.exists(source) else found
            else:
                contents = _read_file(path, site.stations, replace(hints, positions=source), resources)
                source = None if contents.named_positions else source
        if source is not None:
            with blaming(Path(source)):
                truth = read_truth(Path(source), contents, hints)
                truth = truth if truth.times is None else replace(truth, times=truth.times + truth_offset)
                contents.positions = true_positions(truth, contents, site.epoch_period, only_user)
            contents.files.append(Path(source))
        with blaming(path):
            if unmatched := hints.renaming.unmatched():
                raise InputError(
                    f"it has nothing called {quoted(unmatched[0])} to rename or ignore. Letter case counts."
                )
            if contents.doubt and not _tells_epochs_apart(contents):
                raise InputError(contents.doubt)
            if only_user is not None and (contents.users is not None or source is None):
                contents = _of_one_user(contents, only_user, site.stations)
        contents.notes += _accounted(contents)
        return Recording(path, site, contents, resources.pop_all(), follow_hops)


def _of_one_user(contents: Contents, user: str, stations: Sequence[Station]) -> Contents:
    users = np.array([], np.str_) if contents.users is None else contents.users
    if user not in users:
        named = listing(map(quoted, np.unique(users).tolist())) or "no users. Name their column with --rename NAME=user"
        raise InputError(f"--only-user is {quoted(user)}, but it has {named}.")
    return contents.taken(np.flatnonzero(users == user), [station.snapshot_shape for station in stations])


def _accounted(contents: Contents) -> list[str]:
    """One note on all that was left unused. Many names that differ only in their numbers count as one."""
    unused = [name for name in dict.fromkeys(contents.names) if name not in contents.used]
    families = Counter(map(template, unused))
    names = dict.fromkeys(template(name) if families[template(name)] > 3 else name for name in unused)
    notes = (
        [f"Left unused: {listing(map(quoted, names))}. To use one, say what it holds with --rename."] if names else []
    )
    if contents.epochs is None and contents.frames is not None and (contents.frames != np.arange(contents.count)).any():
        notes.append(
            f"The epochs are counted from 0, though the file numbers its frames from {contents.frames[0]}. "
            "To number them as the frames, rename that variable, as in --rename frame=epochs."
        )
    return notes


def _unless_file(source: str | None) -> str | None:
    return None if source is None or os.path.exists(source) else source


def _tells_epochs_apart(contents: Contents) -> bool:
    """Whether the file gives each epoch something that subcarriers would not have."""
    places = contents.positions
    moves = places is not None and bool((np.nan_to_num(places) != np.nan_to_num(places[0])).any())
    return moves or any(own is not None for own in (contents.times, contents.epochs, contents.frames))


def _variables(path: Path, hints: Hints, resources: ExitStack, prefix: str = "") -> list[Variable] | None:
    """The file's named arrays as the user renames them; None for text."""
    listed = list_variables(path, resources)
    return None if listed is None else hints.renaming.variables(listed, prefix)


def _read_file(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    check_file(path)
    raw = bool(hints.datatype) or is_raw(path)
    if is_sigmf(path) and not (raw and not path.with_suffix(META).exists()):
        return read_sigmf(path, stations, hints, resources)
    variables = None if raw else _variables(path, hints, resources)
    if variables is None:
        if hints.variable or hints.imaginary:
            raise InputError("CSV and raw files have no variables. Leave out --variable and --imaginary.")
        return read_raw(path, stations, hints) if raw else read_csv(path, stations, hints, resources)
    if not any(variable.name == hints.positions for variable in variables):
        hints = replace(hints, positions=_unless_file(hints.positions))
    return read_arrays(variables, stations, hints)


def _read_folder(
    folder: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack
) -> tuple[Contents, str | None]:
    """The samples, with what files of their own say about them, and the file that holds the true positions."""
    read_as = {name: new for name in folder_files(folder) if (new := hints.renaming.read_as(name))}
    stems = {name: Path(new).stem for name, new in read_as.items() if "/" not in name}
    if any(any(folder.glob(f"{below}[!.]*{META}")) for below in ("", "*/")):
        contents = read_sigmf(folder, stations, hints, resources)
    else:
        names = [name for name, new in read_as.items() if new == name]
        contents = read_folder(folder, names, stations, hints, resources, _read_file)
    contents.names += read_as
    beside = []
    for name, stem in stems.items():
        if name not in contents.used and any(has_role(stem, role) for role in ("time", "user", "carrier")):
            with blaming(folder / name):
                listed = list_variables(folder / name, resources) or ()
            beside += [replace(variable, name=variable.name or stem, sources=(name,)) for variable in listed]
            contents.files.append(folder / name)
    with blaming(folder):
        describe(contents, beside, positions=False)
    found = [name for name, stem in stems.items() if has_role(stem, "positions")]
    return contents, str(folder / found[0]) if len(found) == 1 and contents.positions is None else None


def read_truth(path: Path, contents: Contents, hints: Hints) -> Truth:
    """The true positions in a file of their own, for a recording with these contents."""
    check_file(path)
    used: set[str] = set()
    with ExitStack() as resources:
        variables = _variables(path, hints, resources, "truth:")
        if variables is None:
            variables, names = read_positions(path, hints, contents.notes)
            count = variables[0].size
        else:
            names = [name for variable in variables for name in variable.sources if name]
            arrays = numeric(variables)
            if len(arrays) == 1 and not has_role(arrays[0].name, "positions"):  # then the file's name may give the unit
                name = path.stem if has_role(path.stem, "positions") else "positions"
                variables = [replace(v, name=name) if v is arrays[0] else v for v in variables]
            timed = [
                v.size
                for v in arrays
                if has_role(v.name, "time") and any(v.size in a.shape for a in arrays if a is not v)
            ]
            count = max([size for size in timed if size > 3], default=contents.count)
        problems: list[str] = []
        side = SideData(variables, count, problems, used)
        positions = side.positions(contents.epochs_last)
        if positions is None:
            raise InputError(
                f"it has {listing(map(str, numeric(variables))) or 'no numeric array'}, but {counted(count, 'epoch')} "
                f'need one array "positions" of {count} x 2 or 3, with some that are known. '
                "If it has another name, give --rename truth:NAME=positions."
            )
        truth = Truth.of(positions, side)
    contents.notes += problems
    contents.names += [f"truth:{name}" for name in names if name not in used]
    contents.used.add(path.name)
    return truth
