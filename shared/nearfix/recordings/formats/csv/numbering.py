"""How a CSV file names its stations and counts the rest: by id, from 0, or from 1 as MATLAB does."""

import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.repairs import clean
from nearfix.recordings.layout import SET_BAND, SET_LOOKS, cube, grid
from nearfix.site.conventions import usable
from nearfix.site.model import Station
from nearfix.support.text import UNDECODABLE, counted, listing, quoted
from nearfix.types import IntArray


def station_indices(
    labels: list[str], lines: list[int], stations: Sequence[Station], numbers: Numbers, base: int | None
) -> IntArray:
    """The place in the site of each label, which first stood on the matching line."""
    ids = {_folded(station.id): index for index, station in enumerate(stations)}
    whole = [_whole(label, numbers) for label in labels]
    named = [ids.get(_folded(label), ids.get(str(number))) for label, number in zip(labels, whole, strict=True)]
    if None not in named:
        return np.array(named or [0], np.int64)
    count = len(stations)
    if None not in whole:
        found = np.array(whole, np.int64)
        fitting = [first for first in (0, 1) if first <= found.min() and found.max() < first + count]
        if fitting:
            return found - _base(fitting, base, f"stations {found.min()} to {found.max()}")
        raise InputError(
            f"its stations are numbered {found.min()} to {found.max()}, but the site has {count}. "
            "List every recorded station in the site file, in order, or give --rename NUMBER=ID for each."
        )
    unknown = named.index(None)
    advice = (
        "The file is not in UTF-8. " * (UNDECODABLE in labels[unknown]) + "Give --rename NAME=ID for each that differs."
    )
    raise InputError(
        f"on line {lines[unknown]}, station is {quoted(labels[unknown])}, "
        f"but the site's stations are {listing(station.id for station in stations)}. {advice}"
    )


def antenna_base(numbers: Mapping[int, set[int]], stations: Sequence[Station], hint: int | None) -> int:
    """The number of the first antenna, given the antenna numbers that each station has in the file."""
    fitting = [0, 1]
    for index, own in numbers.items():
        station = stations[index]
        fitting = [first for first in fitting if first <= min(own) and max(own) < first + grid(station)[0]]
        if not fitting:
            raise InputError(
                f"station {station.id} has antennas {min(own)} to {max(own)} here, but {grid(station)[0]} in "
                "the site file. Correct `antennas` there, and count every station's antennas from 0, or all from 1."
            )
    absent = {
        first: {
            index: sorted(_live(stations[index], 1) - {number - first for number in own})
            for index, own in numbers.items()
        }
        for first in fitting
    }
    possible = [first for first in fitting if not all(absent[first].values())]
    if not possible:
        index, lacking = next(iter(absent[fitting[0]].items()))
        raise InputError(
            f"station {stations[index].id} has rows for {len(numbers[index])} antennas, but "
            f"{grid(stations[index])[0]} in the site file. Correct `antennas` there, or list those never "
            f"recorded in `dead_antennas` (counted from 0: {listing(map(str, lacking))})."
        )
    return _base(possible, hint, "antennas")


def subcarrier_places(labels: IntArray, station: Station, hint: int | None) -> IntArray:
    """The place in a snapshot of each number in the subcarrier column, which counts places or gives signed indices."""
    count, low, high = grid(station)[1], int(labels[0]), int(labels[-1])
    if count == 1:
        if len(labels) > 1:
            raise InputError(
                f"station {station.id} has {len(labels)} subcarriers here, and one in the site. {SET_BAND}"
            )
        return np.zeros(1, np.int64)
    needed, readings = _live(station, 0), {}
    if low < 0 or high > count:
        for places in _as_indices(labels, station):
            if needed <= set(places.tolist()):
                return places
    for first in (0, 1):
        if first <= low and high < first + count and needed <= set((labels - first).tolist()):
            readings[first] = labels - first
    if not readings:
        raise InputError(
            f"station {station.id} has {counted(len(labels), 'subcarrier')} here, numbered {low} to {high}, which are "
            f"not the {count} in the site file. Correct `subcarriers` there, with a list of indices if they are "
            "unevenly spaced, or put those never recorded in `ignored_subcarriers`."
        )
    return readings[_base(list(readings), hint, "subcarriers")]


def look_base(numbers: set[int], station: Station, hint: int | None) -> int:
    """The number of a station's first look, given those that it has in the file."""
    low, high = min(numbers), max(numbers)
    fitting = [first for first in (0, 1) if first <= low and high < first + station.looks]
    if not fitting:
        raise InputError(
            f"station {station.id} has looks {low} to {high} here, but {station.looks} in the site file. "
            f"{SET_LOOKS} Count them anew in each epoch, from 0 or from 1."
        )
    return _base(fitting, hint, "looks")


def _as_indices(labels: IntArray, station: Station) -> list[IntArray]:
    """The places that the labels have if they are in proportion to the subcarriers' frequencies."""
    offsets, rising = station.recorded_offsets, np.argsort(station.recorded_offsets)
    found = []
    for known in (np.sort(offsets), station.radio.offsets):  # with the ignored ones, and without
        wanted = known[0] + (labels - float(labels[0])) * np.ptp(known) / max(float(labels[-1]) - float(labels[0]), 1)
        tolerance = 1e-3 * np.diff(known).min()
        places = rising[np.minimum(np.searchsorted(offsets[rising], wanted - tolerance), len(offsets) - 1)]
        if np.abs(offsets[places] - wanted).max() < tolerance:
            found.append(places)
    return found


def _live(station: Station, across: int) -> set[int]:
    """The recorded antennas (across axis 1) or subcarriers (across axis 0) that count."""
    return set(np.flatnonzero(usable(station)[0].reshape(cube(station)).any(axis=(across, 2))).tolist())


def _base(fitting: list[int], hint: int | None, what: str) -> int:
    if len(fitting) == 1:
        return fitting[0]
    if hint is None:
        raise InputError(f"its {what} could be counted from 0 or from 1. Give --index-base 0 or --index-base 1.")
    return hint


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", clean(name)).casefold()


def _whole(label: str, numbers: Numbers) -> int | None:
    try:
        return numbers.whole(label)
    except ValueError:
        return None
