"""Between samples as a station's radio records them, and as the model has them.

The model has antennas in the array's order, subcarriers rising with none ignored, and phase that falls with distance.
It has one polarization, or else both among the looks on a last axis (`site.looks`). A combiner's outputs keep their
order: its columns are rearranged instead (`Station.radio`).
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.site.looks import join_looks, split_looks
from nearfix.site.model import Station, one_look
from nearfix.types import ComplexArray, FloatArray


def is_plain(station: Station) -> bool:
    """Whether `to_model` changes nothing but for the pilot."""
    return station.phase_sign == -1 and not (_is_coded(station) or _moves_rows(station) or _moves_band(station))


def look_axis(station: Station) -> tuple[int, ...]:
    """What the model's samples and channels have after the radio's own shape: the number of looks, or nothing."""
    return () if station.look_count == 1 else (station.look_count,)


def to_model(station: Station, samples: ComplexArray, pilot: complex = 1) -> ComplexArray:
    """Recorded samples, shape (..., *snapshot_shape), as (..., *radio.sample_shape[, looks]), over the pilot."""
    if station.look_count > 1:
        looks = to_model(one_look(station), split_looks(station, samples), pilot)
        return np.moveaxis(looks, -1 - len(station.radio.sample_shape), -1)
    with np.errstate(all="ignore"):
        if station.sample_form != "cartesian":
            samples = np.asarray(samples.real * np.exp(1j * samples.imag * _radians_per_unit(station)), np.complex128)
        if station.sample_offset:
            samples = samples - station.sample_offset
        if pilot != 1:
            samples = samples / pilot
        grid = samples[..., None] if station.subcarriers is None else samples
        if _moves_band(station):
            grid = grid[..., station.used_subcarriers] * _subcarrier_signs(station)
        if _moves_rows(station) and station.combiner is None:
            grid = grid[..., station.recorded_rows, :] * station.antenna_signs[:, None]
    samples = np.ascontiguousarray(grid[..., 0] if station.subcarriers is None else grid)
    return samples.conj() if station.phase_sign == 1 else samples


def to_recorded(station: Station, channel: ComplexArray) -> ComplexArray:
    """The model's channel or samples in the radio's own layout and phase sign; zero where the model has no sample."""
    if station.look_count > 1:
        looks = np.moveaxis(channel, -1, -1 - len(station.radio.channel_shape))
        return join_looks(station, to_recorded(one_look(station), looks))
    channel = channel.conj() if station.phase_sign == 1 else channel
    grid = channel[..., None] if station.subcarriers is None else channel
    if _moves_rows(station) and grid.shape[-2] == station.array.antennas:  # and so is not a combiner's outputs
        rows = np.zeros((*grid.shape[:-2], station.array.antennas * station.polarizations, grid.shape[-1]), grid.dtype)
        rows[..., station.recorded_rows, :] = grid * station.antenna_signs[:, None]
        grid = rows
    if _moves_band(station):
        band = np.zeros((*grid.shape[:-1], station.snapshot_shape[1]), grid.dtype)
        band[..., station.used_subcarriers] = grid * _subcarrier_signs(station)
        grid = band
    return grid[..., 0] if station.subcarriers is None else grid


def to_samples(station: Station, samples: ComplexArray) -> ComplexArray:
    """The inverse of `to_model`: `to_recorded`, with the radio's offset and in its form of numbers."""
    samples = to_recorded(station, samples) + station.sample_offset
    if station.sample_form == "cartesian":
        return samples
    return np.asarray(np.abs(samples) + 1j * np.angle(samples) / _radians_per_unit(station))


def usable(station: Station) -> tuple[NDArray[np.bool_], int]:
    """Which recorded samples count, shape `snapshot_shape`, and how many rows with one a snapshot needs."""
    rows = len(station.combiner) if station.combiner is not None else None
    live = np.ones(rows, bool) if rows else model_gains(station) != 0
    counts = np.zeros(station.radio.sample_shape + look_axis(station), np.complex128)
    counts[live] = 1
    return to_recorded(station, counts) != 0, rows or (1 if station.radio.is_small else MIN_ANTENNAS)


def model_gains(station: Station) -> ComplexArray:
    """Each antenna's complex gain in the model's order and phase sign, shape (antennas,); zero where it is dead."""
    gains = np.ones(station.array.antennas, dtype=np.complex128)
    if station.calibration is not None:
        gains *= station.calibration.gains
    gains[list(station.dead_antennas)] = 0
    gains = gains[station.recorded_antennas]
    return gains.conj() if station.phase_sign == 1 else gains


def model_delays(station: Station) -> FloatArray | None:
    """Each antenna's own delay in seconds, in the model's order, shape (antennas,); None if there are none."""
    if station.calibration is None or station.calibration.delays is None:
        return None
    return station.calibration.delays[station.recorded_antennas]


def recorded_gains(station: Station, gains: ComplexArray) -> ComplexArray:
    """`Calibration.gains` from gains in the model's order and phase sign."""
    gains = gains[np.argsort(station.recorded_antennas)]
    return gains.conj() if station.phase_sign == 1 else gains


def recorded_delays(station: Station, delays: FloatArray) -> FloatArray:
    """`Calibration.delays` from delays in the model's order."""
    return delays[np.argsort(station.recorded_antennas)]


def _is_coded(station: Station) -> bool:
    return bool(station.sample_offset) or station.sample_form != "cartesian"


def _moves_rows(station: Station) -> bool:
    reordered = station.reverse_antennas or station.antenna_order != "rows_from_bottom"
    return reordered or bool(station.inverted_antennas) or station.polarizations > 1


def _moves_band(station: Station) -> bool:
    if station.subcarriers is None:
        return False
    changed = station.ignored_subcarriers or station.inverted_subcarriers
    return bool(changed) or bool((np.diff(station.used_subcarriers) < 0).any())


def _subcarrier_signs(station: Station) -> FloatArray:
    return np.where(np.isin(station.used_subcarriers, station.inverted_subcarriers), -1.0, 1.0)


def _radians_per_unit(station: Station) -> float:
    return np.pi / 180 if station.sample_form == "magnitude_degrees" else 1.0
