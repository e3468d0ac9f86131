"""The looks in a recorded snapshot. Packets or symbols lie along its last axis, and polarizations among its rows.

Taken apart, they are counted packet by packet, with the first polarization first.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.site.model import Site, Station, one_look
from nearfix.site.validation import check_carriers
from nearfix.types import ComplexArray, FloatArray


def split_looks(station: Station, samples: ComplexArray) -> ComplexArray:
    """Snapshots (..., *station.snapshot_shape) as (..., look_count, *one_look(station).snapshot_shape)."""
    lead = samples.shape[: samples.ndim - len(station.snapshot_shape)]
    packets = np.moveaxis(samples.reshape(*lead, station.snapshot_shape[0], -1, station.looks), -1, len(lead))
    if station.polarization == "both" and station.polarization_order == "interleaved":
        packets = packets.reshape(*lead, station.looks, station.array.antennas, 2, -1).swapaxes(-2, -3)
    return packets.reshape(*lead, station.look_count, *one_look(station).snapshot_shape)


def join_looks(station: Station, looks: ComplexArray) -> ComplexArray:
    """The inverse of `split_looks`. It also takes a channel, whose rows are the antennas behind a combiner."""
    *lead, _, rows = looks.shape[: looks.ndim - (station.subcarriers is not None)]
    band = looks.shape[len(lead) + 2 :]
    packets = looks.reshape(*lead, station.looks, station.polarizations_used, rows, *band)
    if station.polarization_order == "interleaved":
        packets = packets.swapaxes(len(lead) + 1, len(lead) + 2)
    packets = np.moveaxis(
        packets.reshape(*lead, station.looks, station.polarizations_used * rows, *band), len(lead), -1
    )
    return np.ascontiguousarray(packets if station.looks > 1 else packets[..., 0])


def strongest_look(station: Station, samples: ComplexArray) -> ComplexArray:
    """Of each snapshot in (epochs, *snapshot_shape), the strongest look on the carrier nearest to the site's."""
    if station.look_count == 1:
        return samples
    hops = np.repeat(np.abs(look_hops(station)), station.polarizations_used)
    looks = split_looks(station, samples)[:, hops == hops.min()]
    amplitudes = np.nansum(np.abs(looks), axis=tuple(range(2, looks.ndim)))
    return np.asarray(looks[np.arange(len(looks)), amplitudes.argmax(axis=1)])


def part_of(station: Station, channel: ComplexArray, subcarrier: int | None, look: int | None) -> ComplexArray:
    """A channel in the radio's layout, at one subcarrier or one of the packets or both. Each counts from 0."""
    sizes = {"subcarrier": len(station.subcarriers or [0]), "look": station.looks}
    index: list[int | slice] = []
    for (name, size), chosen in zip(sizes.items(), (subcarrier, look), strict=True):
        if chosen is not None and chosen >= size:
            raise InputError(f"There is no {name} {chosen}. They count from 0 to {size - 1}.")
        index.append(slice(None) if chosen is None and size > 1 else chosen or 0)
    return channel.reshape(len(channel), *sizes.values())[:, *index]


def with_one_look(site: Site) -> Site:
    """The site whose stations record one look in each snapshot. It is the same site if they do so already."""
    if all(station.look_count == 1 for station in site.stations):
        return site
    return replace(site, stations=tuple(one_look(station) for station in site.stations))


def look_hops(station: Station, carriers: ArrayLike | None = None) -> FloatArray:
    """Each packet's carrier less the site's, in hertz. Where `carriers` gives none, or NaN, the site file's holds."""
    frequency = station.radio.frequency
    stated = np.array(station.look_carriers or [frequency] * station.looks)
    if carriers is not None:
        if station.look_count == 1:
            raise InputError(
                "There are carriers for looks, but the station has one look. Set `looks` in the site file."
            )
        try:
            given = np.array(carriers, np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"carriers is {carriers!r:.60}, but it must be numbers in hertz.") from None
        if given.shape == stated.shape:
            given = np.where(np.isnan(given), stated, given)
        check_carriers("carriers", given, station)
        stated = given
    return np.asarray(stated - frequency)
