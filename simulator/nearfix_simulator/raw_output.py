"""What radios would hand over in a scene: for each front end, the bytes that a packet adds to a station's file."""

import json
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.cte import CHANNEL_HZ, REFERENCE_SAMPLES, ConstantTone
from nearfix.front_ends.iq import RawIq
from nearfix.front_ends.protocol import FrontEnd, single_packet
from nearfix.front_ends.srs import Sounding
from nearfix.front_ends.wifi import WifiCsi
from nearfix.front_ends.wifi.logs import SPACING
from nearfix.recordings.formats.raw import component
from nearfix.site.conventions import model_gains, to_recorded
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.scenes import Scene
from nearfix_simulator.scenes.base import direct_gains
from nearfix_simulator.scenes.waves import pattern

_TIMING_ADVANCE_ERROR = 130e-9
"""Seconds either way: half a step of the timing advance at 30 kHz. A station with no common clock adds half as much."""
_TONE_OFFSET_HZ = 50e3
"""Either way, between a tag's oscillator and a locator's: 20 ppm."""
_INTEL_INDICES = np.r_[-28:-1:2, -1, 1:28:2, 28]


class Transmission(ABC):
    """`emit` gives one packet of every user, at each station."""

    suffix: str
    users: tuple[str, ...]

    def __init__(self, site: Site, scene: Scene, rng: np.random.Generator, snr_db: float) -> None:
        self._site = replace(site, stations=tuple(map(single_packet, site.stations)))
        self._scene, self._rng, self._snr_db = scene, rng, snr_db

    @abstractmethod
    def emit(self, number: int, time: float, places: Sequence[FloatArray], blocked: Collection[str]) -> list[bytes]: ...

    def _noise(self, shape: tuple[int, ...], variance: float) -> ComplexArray:
        return np.asarray(self._rng.normal(scale=np.sqrt(variance / 2), size=(*shape, 2)) @ [1, 1j])

    def _channels(
        self, place: FloatArray, blocked: Collection[str], carriers: Sequence[float] | None = None
    ) -> tuple[Sequence[ComplexArray], float]:
        """Each station's noise-free channel in the radio's layout, and the noise variance that goes with the SNR."""
        uplink = self._scene.uplink(self._site, place, self._rng, self._snr_db, blocked, carriers)
        return uplink.channels, uplink.noise_variance


class SoundingCell(Transmission):
    """Users whose timing advance and power control are right to a step, in the first slot in which they may sound."""

    def __init__(self, front_end: Sounding, scene: Scene, rng: np.random.Generator, snr_db: float) -> None:
        super().__init__(front_end.grid_site, scene, rng, snr_db)
        self._front_end, self.users, self.suffix = front_end, front_end.users, f".{front_end.datatype}"
        if any(s.polarizations > 1 or s.combiner is not None for s in self._site.stations):
            raise InputError("The simulator's 5G cell has neither a second polarization nor a combiner.")

    def emit(self, number: int, time: float, places: Sequence[FloatArray], blocked: Collection[str]) -> list[bytes]:
        cell, site, rng = self._front_end, self._site, self._rng
        shapes = [(*station.snapshot_shape, cell.frame_symbols) for station in site.stations]
        grids = [self._noise(shape, 10 ** (-self._snr_db / 10)) for shape in shapes]
        for user, place in zip(cell.resources, places, strict=True):
            position = np.append(place, site.user_height)[:3]
            level = np.sqrt(
                np.mean([np.mean((direct_gains(s, position) * pattern(s, position)) ** 2) for s in site.stations])
            )
            sent = user.sequence(user.root(cell.slots[number % len(cell.slots)])) / level
            early = rng.uniform(-1, 1) * _TIMING_ADVANCE_ERROR
            for station, waves, grid in zip(
                site.stations, self._scene.propagate(site, position, rng), grids, strict=True
            ):
                if station.id in blocked:
                    waves.gains[0] = 0
                sigma = station.timing_sigma
                late = rng.uniform(-0.5, 0.5) * _TIMING_ADVANCE_ERROR if sigma is None else rng.normal(scale=sigma)
                heard = self._scene.receive(station, waves, model_gains(station))
                heard *= np.exp(2j * np.pi * (rng.random() + station.radio.offsets * (early - late)))
                tones = np.argsort(station.recorded_offsets)[user.tones]
                own = sent.conj() if station.phase_sign == 1 else sent
                grid[:, tones, user.symbol % cell.frame_symbols] += to_recorded(station, heard)[:, tones] * own
        return [_quantized(self._frame(*pair), cell.datatype) for pair in zip(site.stations, grids, strict=True)]

    def _frame(self, station: Station, grid: ComplexArray) -> ComplexArray:
        """In the order of the file."""
        if (ofdm := self._front_end.demodulator) is None:
            return grid.swapaxes(1, 2)
        rising = grid[:, np.argsort(station.recorded_offsets), 0]
        symbol = ofdm.modulate(rising.conj()).conj() if station.phase_sign == 1 else ofdm.modulate(rising)
        start = (ofdm.frame_samples - symbol.shape[1]) // 2 if ofdm.start is None else ofdm.start
        return np.pad(symbol, ((0, 0), (start, ofdm.frame_samples - start - symbol.shape[1]))).T


class BluetoothTag(Transmission):
    """It hops over the data channels. The locators report eight bits, with the last slot's antenna as the reference."""

    suffix, users = ".jsonl", ("tag",)

    def __init__(self, front_end: ConstantTone, scene: Scene, rng: np.random.Generator, snr_db: float) -> None:
        super().__init__(front_end.site, scene, rng, snr_db)
        # A scene follows a carrier only for looks, so each packet is the first of two.
        self._site = replace(self._site, stations=tuple(replace(s, looks=2) for s in self._site.stations))
        slots = np.arange(front_end.samples - REFERENCE_SAMPLES)
        rows = np.maximum(front_end.pattern, 0)
        self._rows = np.r_[np.full(REFERENCE_SAMPLES, rows[-1]), rows[slots % len(rows)]]
        self._times = 1e-6 * np.r_[:REFERENCE_SAMPLES, REFERENCE_SAMPLES - 1 + 2 * front_end.slot_us * (slots + 1)]
        self._tone = front_end.tone

    def emit(self, number: int, time: float, places: Sequence[FloatArray], blocked: Collection[str]) -> list[bytes]:
        channel, lines = int(self._rng.integers(37)), []
        channels, variance = self._channels(places[0], blocked, [float(CHANNEL_HZ[channel])] * 2)
        for ports in (looks[:, 0] for looks in channels):
            tone = self._tone + self._rng.uniform(-1, 1) * _TONE_OFFSET_HZ
            samples = ports[self._rows] * np.exp(2j * np.pi * tone * self._times) + self._noise(
                self._times.shape, variance
            )
            parts = np.frombuffer(_quantized(samples, "ci8"), np.int8).tolist()
            report = {"user": self.users[0], "sequence": number % 2**16, "channel": channel, "time_s": round(time, 6)}
            lines.append(json.dumps(report | {"samples": parts}, separators=(",", ":")).encode() + b"\n")
        return lines


class WifiSenders(Transmission):
    """Packets of 20 MHz as Intel 5300 cards log them, each card on a clock of its own."""

    suffix = ".dat"

    def __init__(self, front_end: WifiCsi, scene: Scene, rng: np.random.Generator, snr_db: float) -> None:
        if front_end.format != "intel5300" or any(s.snapshot_shape[0] > 3 for s in front_end.site.stations):
            raise InputError('The simulator writes Wi-Fi logs only in the format "intel5300", of up to three antennas.')
        band = tuple((SPACING * _INTEL_INDICES).tolist())
        stations = [
            replace(s, subcarriers=band, subcarrier_order="ascending", ignored_subcarriers=(), inverted_subcarriers=())
            for s in front_end.site.stations
        ]
        super().__init__(replace(front_end.site, stations=tuple(stations)), scene, rng, snr_db)
        self.users = tuple(front_end.senders or ["02:00:00:00:00:01"])
        self._clocks = rng.integers(2**32, size=len(stations)) * (not front_end.shares_clock)

    def emit(self, number: int, time: float, places: Sequence[FloatArray], blocked: Collection[str]) -> list[bytes]:
        logs = [b""] * len(self._clocks)
        for turn, (user, place) in enumerate(zip(self.users, places, strict=True)):
            frame = b"\xc1\x08" + bytes(9) + bytes.fromhex(user.replace(":", "")) + bytes(8)
            channels, variance = self._channels(place, blocked)
            for index, channel in enumerate(channels):
                clock = int(self._clocks[index] + round(1e6 * time) + 500 * turn) % 2**32
                csi = _intel_record(channel + self._noise(channel.shape, variance), clock, number)
                logs[index] += b"".join(len(record).to_bytes(2, "big") + record for record in (frame, csi))
        return logs


class IqBursts(Transmission):
    """Each user's pilot once in a frame, one after the other. With no pilot, a signal like noise fills the frame."""

    def __init__(self, front_end: RawIq, scene: Scene, rng: np.random.Generator, snr_db: float) -> None:
        super().__init__(front_end.site, scene, rng, snr_db)
        self._front_end, self.users, self.suffix = front_end, front_end.users, f".{front_end.datatype}"
        if sum(len(pilot) + front_end.prefix for pilot in front_end.pilots.values()) > front_end.frame_samples:
            raise InputError("The simulator sends the users' pilots in turn, but they do not fit into frame_samples.")

    def emit(self, number: int, time: float, places: Sequence[FloatArray], blocked: Collection[str]) -> list[bytes]:
        radio, start, stations = self._front_end, 0, self._site.stations
        frames = [self._noise((s.snapshot_shape[0], radio.frame_samples), 10 ** (-self._snr_db / 10)) for s in stations]
        for user, place in zip(self.users, places, strict=True):
            pilot = radio.pilots[user] if radio.pilots else self._noise((radio.frame_samples - radio.prefix,), 1.0)
            channels, variance = self._channels(place, blocked)
            level = np.sqrt(variance * 10 ** (self._snr_db / 10) * np.mean(np.abs(pilot) ** 2))
            for station, channel, frame in zip(stations, channels, frames, strict=True):
                sent = (pilot.conj() if station.phase_sign == 1 else pilot) / level
                if station.subcarriers is None:
                    heard = np.outer(channel, sent)
                else:
                    bins = np.round(-station.phase_sign * station.recorded_offsets * len(sent) / radio.sample_rate)
                    response = np.zeros((len(channel), len(sent)), np.complex128)
                    response[:, bins.astype(np.int64)] = channel
                    heard = np.fft.ifft(response * np.fft.fft(sent))
                burst = heard.take(np.arange(-radio.prefix, len(sent)), axis=1, mode="wrap")
                frame[:, start : start + burst.shape[1]] += burst
            start += len(pilot) + radio.prefix
        return [_quantized(frame.T, radio.datatype) for frame in frames]


def transmission(front_end: FrontEnd, scene: Scene, rng: np.random.Generator, snr_db: float) -> Transmission:
    match front_end:
        case Sounding():
            return SoundingCell(front_end, scene, rng, snr_db)
        case ConstantTone():
            return BluetoothTag(front_end, scene, rng, snr_db)
        case WifiCsi():
            return WifiSenders(front_end, scene, rng, snr_db)
        case RawIq():
            return IqBursts(front_end, scene, rng, snr_db)
    raise InputError(f"The simulator has no radio for a {type(front_end).__name__}.")


def _quantized(samples: ComplexArray, datatype: str) -> bytes:
    """Whole numbers fill their range, as behind an automatic gain control."""
    part, parts = component(datatype), np.stack([samples.real, samples.imag], axis=-1)
    assert part is not None
    if part.kind != "f":
        half = 2 ** (8 * part.itemsize - 1)
        parts = np.round(parts * ((half - 1) / np.abs(parts).max())) + half * (part.kind == "u")
    return parts.astype(part).tobytes()


def _intel_record(csi: ComplexArray, clock: int, count: int) -> bytes:
    """Each subcarrier has three unused bits, and then the eight-bit parts of each chain."""
    chains = len(csi)
    values = np.frombuffer(_quantized(csi.T, "ci8"), np.uint8).reshape(len(_INTEL_INDICES), -1)
    bits = np.pad(np.unpackbits(values, axis=1, bitorder="little"), ((0, 0), (3, 0)))
    payload = np.packbits(bits, bitorder="little").tobytes()
    # The signal strengths and the gain are typical ones. The chains are on their own antennas, at the lowest HT rate.
    status = struct.pack(
        "<IH2x5BbBBHH", clock, count % 2**16, chains, 1, 40, 40, 40, -92, 30, 0b100100, len(payload), 0x100
    )
    return b"\xbb" + status + payload
