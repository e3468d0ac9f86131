"""What all scenes share: the clocks, the radio's hardware, the noise and the truth that goes with the samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfix.site.conventions import look_axis, model_delays, model_gains, to_recorded, to_samples
from nearfix.site.looks import look_hops
from nearfix.site.model import Site, Station, one_look
from nearfix.site.retuning import retuned_station
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.scenes.polarization import port_gains
from nearfix_simulator.scenes.waves import Waves, channel, free_space_gain, pattern

BoolArray = NDArray[np.bool_]

_USER_CLOCK_PERIODS = 0.1


@dataclass(frozen=True, eq=False)
class Uplink:
    """One user at one epoch. Every field but the noise has an entry for each station, in the site's order."""

    channels: tuple[ComplexArray, ...]
    """At the antennas, free of noise, with their gains and flaws, in each radio's layout."""
    samples: tuple[ComplexArray, ...]
    """Each of its station's `snapshot_shape`."""
    noise_variance: float
    """At one antenna and subcarrier. A combiner's outputs have this times the mean energy of its rows."""
    snrs: FloatArray
    """Direct-path power over the noise, per sample and linear, as `nearfix.position_bound` takes it."""
    los: BoolArray
    """Whether at least half of the array sees the user."""


@dataclass(frozen=True, eq=False)
class Uplinks:
    """Many epochs: the fields of `Uplink` behind an epoch axis. Smaller radios are padded with NaN."""

    channels: ComplexArray
    samples: ComplexArray
    """Shape (epochs, stations, antennas or outputs[, subcarriers][, looks])."""
    noise_variance: FloatArray
    snrs: FloatArray
    los: BoolArray


class Scene(ABC):
    """The surroundings of a site."""

    @abstractmethod
    def propagate(self, site: Site, user: FloatArray, rng: np.random.Generator) -> list[Waves]:
        """The waves at each station from a user at (x, y, z)."""

    def is_free(self, points: FloatArray, clearance: float = 0.0) -> BoolArray:
        """Whether a user can stand at each (x, y), this far from anything solid."""
        return np.ones(points.shape[:-1], dtype=np.bool_)

    def receive(self, station: Station, waves: Waves, gains: ComplexArray) -> ComplexArray:
        """The channel that the waves give behind antennas with these gains, shape (antennas[, subcarriers])."""
        return channel(station, waves._replace(gains=waves.gains * gains))

    def uplink(
        self,
        site: Site,
        position: ArrayLike,
        rng: np.random.Generator,
        snr_db: float = 20.0,
        blocked: Collection[str] = (),
        carriers: ArrayLike | None = None,
    ) -> Uplink:
        """What the stations hear from a user at (x, y, z), or at (x, y) and the site's `user_height`.

        The SNR is per antenna and subcarrier, over the stations' mean direct-path power with nothing in the way.
        The stations whose ids are in `blocked` lose their direct path and keep the others. `carriers` has one in
        hertz for each look, of which a station takes as many as it records. Otherwise they are the site file's.
        """
        hidden = {site.station(station_id).id for station_id in blocked}
        user = np.append(np.asarray(position, dtype=np.float64), site.user_height)[:3]
        noise_variance = clear_power(site, user) / 10 ** (snr_db / 10)
        arriving = self.propagate(site, user, rng)
        channels, samples, snrs, los = [], [], [], []
        clocks = np.array([clock_errors(site, rng) for _ in range(max(station.looks for station in site.stations))])
        for station, waves, lateness in zip(site.stations, arriving, clocks.T, strict=True):
            radio, gains = station.radio, model_gains(station)
            if station.id in hidden:
                waves.gains[0] = 0
            own_carriers = None if carriers is None or station.looks == 1 else np.ravel(carriers)[: station.looks]
            heard = self._looks(station, waves, look_hops(station, own_carriers), lateness, rng)
            amplification = 1.0 if radio.combiner is None else np.mean(np.sum(np.abs(radio.combiner) ** 2, axis=1))
            received = radio.combine(heard).copy()
            noise = rng.normal(scale=math.sqrt(amplification * noise_variance / 2), size=(2, *received.shape))
            received.real += noise[0]
            received.imag += noise[1]
            looks = look_axis(station)
            channels.append(to_recorded(station, np.moveaxis(heard, 0, -1).reshape(radio.channel_shape + looks)))
            samples.append(to_samples(station, np.moveaxis(received, 0, -1).reshape(radio.sample_shape + looks)))
            snrs.append(np.mean(np.abs(waves.gains[0] * gains * pattern(station, user)) ** 2) / noise_variance)
            los.append(2 * np.count_nonzero(waves.gains[0]) >= len(gains))
        return Uplink(tuple(channels), tuple(samples), noise_variance, np.array(snrs), np.array(los))

    def _looks(
        self, station: Station, waves: Waves, hops: FloatArray, lateness: FloatArray, rng: np.random.Generator
    ) -> ComplexArray:
        """Each look's channel, shape (looks, antennas[, subcarriers]). The room stands still meanwhile.

        A packet has its own carrier, phase and timing. A second polarization has its own ports, and so its own flaws.
        """
        ports, factors = [one_look(station)], np.ones((1, len(waves.gains)), np.complex128)
        if station.polarization == "both":
            ports.append(replace(one_look(station), id=f"{station.id}, second polarization"))
            factors = port_gains(len(waves.gains), rng)
        looks = []
        for hop, late in zip(hops, lateness, strict=False):
            carrier = np.exp(2j * np.pi * rng.random())  # stations and packets share no phase reference
            for port, factor in zip(ports, factors, strict=True):
                tuned = retuned_station(port, station.radio.frequency + hop)
                turned = waves._replace(gains=waves.gains * (carrier * factor[:, None]))
                looks.append(self.receive(tuned, turned, model_gains(tuned)) * _lateness(station, late))
        return np.array(looks)

    def uplinks(
        self,
        site: Site,
        positions: ArrayLike,
        rng: np.random.Generator,
        snr_db: float = 20.0,
        blocked: Collection[str] | int = (),
        carriers: ArrayLike | None = None,
    ) -> Uplinks:
        """An uplink for each position. A number for `blocked` blocks that many stations, drawn anew each epoch."""
        ids = [station.id for station in site.stations]
        epochs = []
        for position in np.asarray(positions, dtype=np.float64):
            hidden = [ids[i] for i in rng.permutation(len(ids))[:blocked]] if isinstance(blocked, int) else blocked
            epochs.append(self.uplink(site, position, rng, snr_db, hidden, carriers))
        return Uplinks(
            _stacked(site, [epoch.channels for epoch in epochs]),
            _stacked(site, [epoch.samples for epoch in epochs]),
            np.array([epoch.noise_variance for epoch in epochs]),
            np.array([epoch.snrs for epoch in epochs]),
            np.array([epoch.los for epoch in epochs]),
        )


def direct_gains(station: Station, user: FloatArray) -> FloatArray:
    """Free-space loss at each antenna. Along a line it is that of the centre, as in the paper."""
    if station.array.kind == "line":
        return np.full(station.array.antennas, free_space_gain(station, np.linalg.norm(user - station.position)))
    return free_space_gain(station, np.linalg.norm(user - station.antenna_positions, axis=1))


def clear_power(site: Site, user: FloatArray) -> float:
    """The stations' mean direct-path power at one antenna, from a user at (x, y, z) with nothing in the way."""
    return float(np.mean([np.mean((direct_gains(s, user) * pattern(s, user)) ** 2) for s in site.stations]))


def clock_errors(site: Site, rng: np.random.Generator) -> FloatArray:
    """How late each station hears one epoch's pilot, in seconds, besides the time of flight. Zero without a band.

    The user's clock is off by up to a tenth of the delay's period, alike for all. A station adds a Gaussian error
    of its `timing_sigma` or, if it is not synchronised, anything within a period.
    """
    errors = np.zeros(len(site.stations))
    banded = {index: station for index, station in enumerate(site.stations) if len(station.radio.offsets) > 1}
    periods = {index: 1 / np.diff(np.sort(station.radio.offsets)).min() for index, station in banded.items()}
    if banded:
        user = _USER_CLOCK_PERIODS * min(periods.values()) * rng.uniform(-1, 1)
        for index, station in banded.items():
            sigma = station.timing_sigma
            errors[index] = user + (periods[index] * rng.uniform(-0.5, 0.5) if sigma is None else sigma * rng.normal())
    return errors


def _lateness(station: Station, late: float) -> ComplexArray | float:
    """What the antennas' own delays and the clock's error multiply a channel by."""
    if station.radio.subcarriers is None:
        return 1.0
    own = model_delays(station)
    delays = late if own is None else late + own[:, None]
    return np.asarray(np.exp(-2j * np.pi * station.radio.offsets * delays))


def _stacked(site: Site, epochs: Sequence[Sequence[ComplexArray]]) -> ComplexArray:
    """Shape (epochs, stations, rows[, subcarriers][, looks]). A station that lacks an axis fills its index 0."""
    grids = [(len(one), len(s.subcarriers or [0]), s.looks) for s, one in zip(site.stations, epochs[0], strict=True)]
    most_rows, *others = np.max(grids, axis=0).tolist()
    stack = np.full((len(epochs), len(grids), most_rows, *others), np.nan, dtype=np.complex128)
    for slots, snapshots in zip(stack, epochs, strict=True):
        for slot, snapshot, (rows, columns, looks) in zip(slots, snapshots, grids, strict=True):
            slot[:rows, :columns, :looks] = snapshot.reshape(rows, columns, looks)
    return stack.reshape(*stack.shape[:3], *(size for size in others if size > 1))
