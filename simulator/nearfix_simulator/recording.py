"""Simulated recordings."""

import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.writing import write_recording
from nearfix.site.model import Site
from nearfix.types import ComplexArray
from nearfix_simulator.scenes import Scene, Walker, random_positions
from nearfix_simulator.scenes.motion import in_blockage

HOP_CHANNELS = 20


@dataclass(frozen=True, kw_only=True)
class Take:
    """What to record."""

    epochs: int
    interval: float | None
    """Seconds between the epochs of a walk. None gives independent places, which have no times."""
    snr_db: float = 20.0
    blocked: Collection[str] = ()
    blockage_every: float = 0.0
    """Seconds from one blockage of every direct path to the next; 0 for none."""
    seed: int = 0
    true_channels: bool = False
    """Whether to keep the noise-free channels at the antennas too."""
    hop_span: float = 0.0
    """Hertz around the site's carrier, over which each look's carrier hops at random; 0 for the site file's."""


def record(path: Path, site: Site, scene: Scene, take: Take, advance: Callable[[int], None] = lambda _: None) -> None:
    """Write one user's epochs with their true positions, calling `advance(1)` after each."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    motion, radio = np.random.default_rng(take.seed).spawn(2)
    times = None if take.interval is None else take.interval * np.arange(take.epochs)
    everyone = [station.id for station in site.stations]
    precision = np.complex128 if all(station.subcarriers is None for station in site.stations) else np.complex64
    # A long recording need not fit in memory, so its arrays grow on disk.
    with tempfile.TemporaryFile(dir=path.parent) as scratch, tempfile.TemporaryFile(dir=path.parent) as true_scratch:
        walker, positions = Walker(site, scene, motion), []
        looks = max(station.looks for station in site.stations)
        channels_hz = site.stations[0].radio.frequency + take.hop_span * np.linspace(-0.5, 0.5, HOP_CHANNELS)
        carriers = radio.choice(channels_hz, (take.epochs, looks)) if take.hop_span else None
        for epoch in range(take.epochs):
            if take.interval is None:
                position, blocked = random_positions(site, scene, motion, 1)[0].copy(), take.blocked
            else:
                position = walker.advance(take.interval)
                blocked = everyone if in_blockage(epoch * take.interval, take.blockage_every) else take.blocked
            uplinks = scene.uplinks(
                site, [position], radio, take.snr_db, blocked, None if carriers is None else carriers[epoch]
            )
            scratch.write(uplinks.samples.astype(precision).tobytes())
            if take.true_channels:
                true_scratch.write(uplinks.channels.astype(precision).tobytes())
            positions.append(position)
            advance(1)

        def on_disk(file: BinaryIO, one_epoch: ComplexArray) -> ComplexArray:
            file.flush()
            return np.memmap(file, precision, "r", shape=(take.epochs, *one_epoch.shape[1:]))

        channels = on_disk(true_scratch, uplinks.channels) if take.true_channels else None
        write_recording(
            path,
            on_disk(scratch, uplinks.samples),
            positions,
            times,
            true_channels=channels,
            looks=looks,
            look_carriers=carriers,
        )
