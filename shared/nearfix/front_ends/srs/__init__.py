"""5G NR sounding reference signals, from a resource grid or from IQ samples. The site file describes the whole grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.frames import FrameReader
from nearfix.front_ends.keys import DATATYPE, MAX_FRAME_SAMPLES, USERS, ZEROMQ_TABLE, key, whole, wholes
from nearfix.front_ends.protocol import FrontEnd, Packet, Skips
from nearfix.front_ends.srs.ofdm import Demodulator
from nearfix.front_ends.srs.separation import EDGE_STEPS, ROLL_OFF, Fault, Separator
from nearfix.front_ends.srs.sequence import CYCLIC_SHIFTS, PRB_SUBCARRIERS, Resource
from nearfix.front_ends.srs.users import free_share, read_users
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.site.tables import Schema, Table
from nearfix.site.values import Values, choice, positive
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, FloatArray

_SLOTS_AT_15_KHZ = 10
_MOST_SLOTS = 640
"""In a radio frame at 960 kHz."""
_WANTED_CROSSINGS, _FEWEST_CROSSINGS = 6, 3
"""The window's width, in times of flight across the site. Its flat part then holds echoes that cross it 1.5 times."""
_WANTED_STEPS = 64
"""At least so many steps across the band, if the cyclic shifts leave room. The band's edges cost four of them."""
_FEWEST_SUBCARRIERS = 4
_SHARE_OF_GAP = 0.8
"""Of the delay to the nearest other user, the window's width. That user may then be 40% of it early or late."""
_START = whole("a sample of the frame", 0, MAX_FRAME_SAMPLES)


class Sounding(FrontEnd):
    SCHEMA = Schema(
        None,
        [
            key("input", choice(Literal["grid", "iq"]), "grid"),
            DATATYPE,
            key("frame_symbols", choice(Literal[1, 14], "1, or 14 for a whole slot"), 1),
            key("fft_size", whole("a number of samples", 128, 8192), None),
            key("frame_samples", whole("a number of samples", 128, MAX_FRAME_SAMPLES), None),
            key(
                "symbol_start",
                Values(_START.file_type | choice(Literal["search"]).file_type, f'{_START.expected}, or "search"'),
                None,
            ),
            key("slots", wholes("slots of the radio frame, counted from 0", 0, _MOST_SLOTS - 1, _MOST_SLOTS), None),
            key("timing_tolerance_s", positive("a positive time in seconds, such as 1e-6", 1e-3), None),
            key("users", USERS),
            ZEROMQ_TABLE,
        ],
    )

    def __init__(self, site: Site, table: Table, folder: Path) -> None:
        super().__init__(site, table)
        self.grid_site, self.datatype, self.frame_symbols = site, table["datatype"], table["frame_symbols"]
        self.resources = read_users(table["users"], table.schema, has_slots=self.frame_symbols > 1)
        self.users = tuple(user.name for user in self.resources)
        spacing = max(_grid_spacing(station, self.resources) for station in site.stations)
        self.slots: Sequence[int] = table["slots"] or range(min(round(_SLOTS_AT_15_KHZ * spacing / 15e3), _MOST_SLOTS))
        """Those of the radio frame in which the users may sound."""
        roots = {user.name: sorted({user.root(slot) for slot in self.slots or [0]}) for user in self.resources}
        shares = [free_share(user, self.resources, roots, has_slots=self.frame_symbols > 1) for user in self.resources]
        self.demodulator = Demodulator(table, site, self.resources) if table["input"] == "iq" else None
        self.needs_count = self.demodulator is not None and self.demodulator.start is not None
        for name in ("fft_size", "frame_samples", "symbol_start") if self.demodulator is None else ():
            if name in table:
                raise InputError(f'{name} describes IQ samples, but the input is a grid. Add input = "iq".')

        crossing, stations = _crossing_time(site), []
        self._separators: dict[str, list[Separator]] = {}
        for station in site.stations:
            grid = np.sort(station.recorded_offsets)
            band = _band(grid, self.resources, shares, crossing)
            self._separators[station.id] = []
            for user, share in zip(self.resources, shares, strict=True):
                period = 1 / (user.comb * (grid[1] - grid[0]))
                tolerance = min(
                    table["timing_tolerance_s"] or period / CYCLIC_SHIFTS[user.comb] / 2, share * period / 2
                )
                separator = Separator(user, roots[user.name], grid[user.tones], band, tolerance, 2 * crossing)
                self._separators[station.id].append(separator)
            plain = {"subcarrier_order": "ascending", "ignored_subcarriers": (), "inverted_subcarriers": ()}
            stations.append(replace(station, subcarriers=tuple(band.tolist()), **plain))  # type: ignore[arg-type]
        self.site = replace(site, stations=tuple(stations))
        step = band[1] - band[0]
        self.notes.append(
            f"Each user's channel is reduced to {len(band)} subcarriers {step / 1e3:g} kHz apart, which span "
            f"{np.ptp(band) / 1e6:.3g} MHz and tell paths apart within {SPEED_OF_LIGHT / step:.0f} m."
        )

    def reader(self, stations: Sequence[Station], skips: Skips) -> FrameReader:
        if self.demodulator:
            row, overlap = (self.demodulator.frame_samples,), self.demodulator.overlap
            return FrameReader(stations, skips, self.datatype, row, interleaved=True, overlap=overlap)
        sizes = {len(self.grid_site.station(station.id).recorded_offsets) for station in stations}
        if len(sizes) > 1:
            raise InputError("The stations' grids differ in size, so each needs a source of its own.")
        symbols = (self.frame_symbols,) if self.frame_symbols > 1 else ()
        return FrameReader(stations, skips, self.datatype, (*symbols, sizes.pop()), interleaved=False)

    def frame_shape(self, station: Station) -> tuple[int, ...]:
        if self.demodulator:
            return station.snapshot_shape[0], self.demodulator.frame_samples
        symbols = (self.frame_symbols,) if self.frame_symbols > 1 else ()
        return *self.grid_site.station(station.id).snapshot_shape[:2], *symbols

    def convert(self, frame: Packet, skips: Skips) -> Iterator[Packet]:
        station, separators = self.grid_site.station(frame.station), self._separators[frame.station]
        samples = frame.samples.conj() if station.phase_sign == 1 else frame.samples
        timing: ComplexArray | float = 1.0
        if self.demodulator:
            grid, start = self.demodulator.demodulate(samples, len(station.recorded_offsets), separators[0].sequences)
            # The delay that a search took out is put back, for stations that are on one clock.
            bins = self.site.station(station.id).recorded_offsets / np.diff(np.sort(station.recorded_offsets))[0]
            timing = np.exp(-2j * np.pi * bins * start / self.demodulator.fft_size)
        else:
            grid = samples.copy()
            grid[:, list(station.inverted_subcarriers)] *= -1
            grid[:, list(station.ignored_subcarriers)] = 0
            grid = grid[:, np.argsort(station.recorded_offsets)]
        for separator in separators:
            user = separator.user
            channel = separator(grid[..., user.symbol] if grid.ndim == 3 else grid)
            if isinstance(channel, Fault):
                skips.add(station.id, channel.value.format(quoted(user.name)), unit="frame")
            else:
                channel = channel * timing
                yield replace(frame, user=user.name, samples=channel.conj() if station.phase_sign == 1 else channel)


def _grid_spacing(station: Station, users: Sequence[Resource]) -> float:
    """In hertz. The station's band must be a regular grid that holds every user."""
    steps = np.diff(np.sort(station.recorded_offsets))
    if station.subcarriers is None or np.ptp(steps) > 1e-6 * steps[0]:
        raise InputError(
            f"station {quoted(station.id)} has no regular grid of subcarriers. In the site file, describe the radio's "
            "whole grid, as in subcarriers = 3276 and subcarrier_spacing_hz = 30e3."
        )
    for user in users:
        if user.tones[-1] >= len(station.subcarriers):
            raise InputError(
                f"user {quoted(user.name)} sounds up to PRB {user.first_prb + user.prbs - 1}, but station "
                f"{quoted(station.id)} has {len(station.subcarriers)} subcarriers, which are PRBs 0 to "
                f"{len(station.subcarriers) // PRB_SUBCARRIERS - 1}. The site file must describe the whole grid."
            )
    return float(steps[0])


def _crossing_time(site: Site) -> float:
    """Seconds of flight along the diagonal of the box that holds the stations and the users."""
    points = [station.position for station in site.stations]
    points += [(x, y, z) for x, y in site.area or () for z in site.height_range or [site.user_height]]
    return float(np.linalg.norm(np.ptp(points, axis=0))) / SPEED_OF_LIGHT


def _band(grid: FloatArray, users: Sequence[Resource], shares: Sequence[float], crossing: float) -> FloatArray:
    """The subcarriers of every user's snapshots: within the band that all sound, and as sparse as the room allows."""
    spacing = grid[1] - grid[0]
    lowest = grid[max(user.first_prb for user in users) * PRB_SUBCARRIERS]
    highest = grid[0] + spacing * PRB_SUBCARRIERS * min(user.first_prb + user.prbs for user in users)
    if highest <= lowest:
        raise InputError(
            "the users have no PRB in common, but a station has one band for all. Users on separate bands are not "
            "supported: give each group a front-end file of its own."
        )
    allowed = [
        min(_SHARE_OF_GAP * share, 1 / (1 + ROLL_OFF)) / (user.comb * spacing)
        for user, share in zip(users, shares, strict=True)
    ]
    width = min(max(_WANTED_CROSSINGS * crossing, _WANTED_STEPS / (highest - lowest)), *allowed)
    step = spacing * math.ceil(1 / (width * spacing) - 1e-6)
    count = math.floor((highest - lowest) / step - 2 * EDGE_STEPS) + 1
    if width < _FEWEST_CROSSINGS * crossing or count < _FEWEST_SUBCARRIERS:
        needed = max(_FEWEST_CROSSINGS * crossing, (_FEWEST_SUBCARRIERS + 2 * EDGE_STEPS) / (highest - lowest))
        raise InputError(
            f"the comb and the cyclic shifts leave user {quoted(users[int(np.argmin(allowed))].name)} "
            f"{width * 1e9:.0f} ns of delay, but this site and the users' common band of "
            f"{(highest - lowest) / 1e6:.3g} MHz need {needed * 1e9:.0f} ns. Space the cyclic shifts further apart, "
            "or use a denser comb or more PRBs."
        )
    return np.asarray((lowest + highest - spacing) / 2 + step * (np.arange(count) - (count - 1) / 2))
