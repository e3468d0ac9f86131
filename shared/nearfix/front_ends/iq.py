"""Raw IQ samples of coherent channels, as GNU Radio and software radios give them, with a known pilot or none.

With a pilot p, the channel is the correlation Σ_t y(t₀ + t)·p*(t) at its strongest start t₀ or, over a band, the ratio
of the two spectra. With none, it is the dominant eigenvector of the antennas' covariance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.frames import FrameReader
from nearfix.front_ends.keys import DATATYPE, MAX_FRAME_SAMPLES, USERS, ZEROMQ_TABLE, key, whole
from nearfix.front_ends.pilots import LONGEST_PILOT, MOST_CYCLES, find_pilot, read_pilot
from nearfix.front_ends.protocol import FrontEnd, Packet, Skips, user_tables
from nearfix.recordings.recording import UNNAMED_USER
from nearfix.site.model import Site, Station
from nearfix.site.tables import Schema, Table
from nearfix.site.values import NAME, Values, number
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, IntArray

_PILOT_FILE = Values(str, 'the name of a .npy or .cf32 file beside this one, such as "pilot.npy"', is_text=True)
_USER = Schema(None, [key("name", NAME), key("pilot", _PILOT_FILE, None)])
_WEAKEST_BIN = 0.25
"""Of the mean power in the site's subcarriers. Dividing by a weaker bin would colour the noise."""
_DOMINANCE = 4.0
"""With no pilot, the first eigenvalue must be so many times the second: one transmitter, 6 dB above all else."""


class RawIq(FrontEnd):
    SCHEMA = Schema(
        None,
        [
            DATATYPE,
            key("sample_rate_hz", number("in hertz, such as 2e6", 1, 1e12)),
            key("frame_samples", whole("a number of samples", 64, MAX_FRAME_SAMPLES)),
            key("cyclic_prefix", whole("a number of samples", 0, LONGEST_PILOT), 0),
            key("frequency_tolerance_hz", number("in hertz, such as 5e3", 0, 1e12), 0.0),
            key("users", USERS, [{"name": UNNAMED_USER}]),
            ZEROMQ_TABLE,
        ],
    )

    def __init__(self, site: Site, table: Table, folder: Path) -> None:
        super().__init__(site, table)
        self.datatype: str = table["datatype"]
        self.sample_rate: float = table["sample_rate_hz"]
        self.frame_samples: int = table["frame_samples"]
        self.prefix: int = table["cyclic_prefix"]
        users = user_tables(_USER, table["users"], {"`kind`, above the first table": table.schema})
        self.users = tuple(user["name"] for user in users)
        self.pilots: dict[str, ComplexArray] = {}
        """By user. Empty if nothing is known of the signal."""
        has_band = any(station.subcarriers is not None for station in site.stations)
        for user in users:
            if len(users) > 1 or has_band:
                user.required("pilot", ", at a site with subcarriers," if has_band else ", who is one of several,")
            if "pilot" in user:
                self.pilots[user["name"]] = read_pilot(folder / user["pilot"].strip())
        self._bins = {
            (station.id, name): self._band_bins(station, name) for station in site.stations for name in self.pilots
        }
        self._longest = self.prefix + max(map(len, self.pilots.values()), default=1)
        if self._longest > self.frame_samples:
            raise InputError(
                f"frame_samples is {self.frame_samples}, but a pilot with its prefix has {self._longest}. "
                "Make a frame as long as the time from one pilot to the next."
            )
        self._most_offset: float = table["frequency_tolerance_hz"] / self.sample_rate
        if self.pilots and self._most_offset * self._longest > MOST_CYCLES:
            raise InputError(
                f"frequency_tolerance_hz is {table['frequency_tolerance_hz']:g}, but with so long a pilot it can be at "
                f"most {MOST_CYCLES * self.sample_rate / self._longest:.3g}. Retune the radio, or shorten the pilot."
            )

    def reader(self, stations: Sequence[Station], skips: Skips) -> FrameReader:
        row, overlap = (self.frame_samples,), self._longest - 1
        return FrameReader(
            stations, skips, self.datatype, row, interleaved=True, overlap=overlap, sample_rate=self.sample_rate
        )

    def frame_shape(self, station: Station) -> tuple[int, ...]:
        return station.snapshot_shape[0], self.frame_samples

    def convert(self, frame: Packet, skips: Skips) -> Iterator[Packet]:
        station = self.site.station(frame.station)
        if not self.pilots:
            if (channel := _dominant(frame.samples)) is None:
                skips.add(station.id, "no one transmitter stands 6 dB above the noise and the others.", unit="frame")
            else:
                yield replace(frame, samples=channel, user=self.users[0])
            return
        heard = frame.samples.conj() if station.phase_sign == 1 else frame.samples
        for user, pilot in self.pilots.items():
            if (found := find_pilot(heard[:, self.prefix :], pilot, self._most_offset)) is None:
                remedy = "Unless it was silent, check its file, frequency_tolerance_hz and phase_sign."
                skips.add(station.id, f"the pilot of user {quoted(user)} is not found. {remedy}", unit="frame")
                continue
            start, offset = found[0] + self.prefix, found[1]
            samples = heard * np.exp(-2j * np.pi * offset * np.arange(heard.shape[1])) if offset else heard
            if (bins := self._bins[station.id, user]) is None:
                channel = samples[:, start : start + len(pilot)] @ pilot.conj() / np.vdot(pilot, pilot)
            else:
                channel = self._over_band(station, samples, start, pilot, bins)
            time = None if frame.time is None else frame.time + start / self.sample_rate
            yield replace(frame, samples=channel.conj() if station.phase_sign == 1 else channel, user=user, time=time)

    def _over_band(
        self, station: Station, samples: ComplexArray, start: int, pilot: ComplexArray, bins: IntArray
    ) -> ComplexArray:
        """Delays count from the start of the frame, so that stations in one stream keep their differences."""
        first = start - self.prefix // 2  # within the prefix, for paths that come before the strongest
        spectra = np.fft.fft(np.roll(samples[:, first : first + len(pilot)], first, axis=1))
        channel = np.zeros((len(samples), len(station.recorded_offsets)), np.complex128)
        channel[:, station.used_subcarriers] = spectra[:, bins] / np.fft.fft(pilot)[bins]
        return channel

    def _band_bins(self, station: Station, user: str) -> IntArray | None:
        """The bin of the pilot's spectrum for each subcarrier that the station uses."""
        if station.subcarriers is None:
            return None
        pilot, name = self.pilots[user], f"station {quoted(station.id)}"
        if not self.prefix:
            raise InputError(
                f"{name} has subcarriers, so the pilot needs a cyclic prefix or must repeat. Give cyclic_prefix: the "
                "samples before the pilot that equal its end."
            )
        spacing = self.sample_rate / len(pilot)
        places = station.recorded_offsets[station.used_subcarriers] / spacing
        bins = np.round(places).astype(np.int64)
        if np.abs(places - bins).max() > 1e-3 or np.abs(bins).max() > len(pilot) / 2:
            raise InputError(
                f"the subcarriers of {name} are not bins of the pilot of user {quoted(user)}. In the site file, write "
                f'subcarriers = {len(pilot)}, subcarrier_spacing_hz = {spacing:.10g} and subcarrier_order = "dc_first".'
            )
        powers = np.abs(np.fft.fft(pilot)[bins]) ** 2
        if len(weak := station.used_subcarriers[powers <= _WEAKEST_BIN * powers.mean()]):
            raise InputError(
                f"the pilot of user {quoted(user)} has next to no power in {len(weak)} subcarriers of {name}. "
                f"Add them to ignored_subcarriers in the site file: {sorted(weak.tolist())!s:.400}."
            )
        return bins


def _dominant(samples: ComplexArray) -> ComplexArray | None:
    """The channel of the one transmitter, up to a scale. A DC offset would pass for one, and is removed."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    covariance = centred @ centred.conj().T / samples.shape[1]
    levels = np.sqrt(covariance.diagonal().real)
    levels[levels == 0] = 1
    # The test is on correlation coefficients, so that one noisy antenna does not pass for a transmitter.
    *_, second, first = np.linalg.eigvalsh(covariance / np.outer(levels, levels))
    if not first > max(_DOMINANCE * second, 1 + 1e-6):
        return None
    powers, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors[:, -1] * np.sqrt(powers[-1]))
