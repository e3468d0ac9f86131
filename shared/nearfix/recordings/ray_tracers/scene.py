"""What both converters give: a site, and its users' snapshots."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.recording import padded
from nearfix.recordings.writing import write_recording
from nearfix.site.file import save_site
from nearfix.site.model import Area, Site, Station
from nearfix.site.values import check_number
from nearfix.support.output import check_outputs
from nearfix.types import ComplexArray, FloatArray

_SAME_HEIGHT_M = 1e-3
_HEIGHT_MARGIN_M = 0.5
"""Beyond the lowest and the highest user, so that no user stands on the edge of the range."""


@dataclass(frozen=True, eq=False)
class TracedScene:
    """A ray tracer's scene as a site and a recording, in which each of its users is one epoch."""

    site: Site
    samples: ComplexArray = field(repr=False)
    """With noise, shape (users, stations, antennas[, subcarriers]). NaN where no path reaches a station."""
    channels: ComplexArray = field(repr=False)
    """The same without noise."""
    positions: FloatArray = field(repr=False)
    """The users' true positions in metres, shape (users, 3)."""

    def save(self, site_file: str | os.PathLike[str], recording_file: str | os.PathLike[str]) -> None:
        """Write the site file and an .npz recording, for `nearfix locate` and `nearfix compare`."""
        check_outputs([Path(site_file), Path(recording_file)], [])
        write_recording(recording_file, self.samples, self.positions, true_channels=self.channels)
        save_site(self.site, site_file)


def traced_scene(
    stations: Sequence[Station],
    channels: Sequence[ComplexArray],
    positions: FloatArray,
    area: Area | None,
    snr_db: float | None,
    seed: int,
) -> TracedScene:
    """`channels` has for each station (users, antennas, subcarriers), with zeros where there is no path."""
    low, high = positions[:, 2].min(), positions[:, 2].max()
    heights = None if high - low < _SAME_HEIGHT_M else (low - _HEIGHT_MARGIN_M, high + _HEIGHT_MARGIN_M)
    site = Site(stations=tuple(stations), area=area, user_height=round(float(low), 5), height_range=heights)
    parts, powers = [], []
    for station, channel in zip(stations, channels, strict=True):
        part = channel.astype(np.complex128).reshape(len(positions), *station.snapshot_shape)
        power = np.mean(np.abs(part.reshape(len(part), -1)) ** 2, axis=1)
        part[power == 0] = np.nan
        parts.append(part)
        powers += power[power > 0].tolist()
        _warn_of_users_behind(station, positions[power > 0])
    if not powers:
        raise InputError("No path joins any user to any station. Check their positions, and the tracer's settings.")
    clean = padded(site, parts)
    if snr_db is None:
        return TracedScene(site, clean.copy(), clean, positions)
    check_number("snr_db", snr_db, "a number of decibels, or None for no noise")
    sigma = math.sqrt(np.median(powers) / 2) * 10 ** (-snr_db / 20)
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *clean.shape))
    return TracedScene(site, clean + real + 1j * imaginary, clean, positions)


def _warn_of_users_behind(station: Station, positions: FloatArray) -> None:
    """A tracer's isotropic antennas also receive from behind, where a flat array sees a user's mirror image."""
    if not station.array.all_round and (behind := np.count_nonzero(station.pose.ahead(positions) < 0)):
        logging.getLogger("nearfix").warning(
            '%d of %d users are behind station "%s", which cannot locate them. Turn it to face them in the ray tracer.',
            behind,
            len(positions),
            station.id,
        )
