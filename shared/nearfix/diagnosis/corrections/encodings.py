"""Mistakes in how the numbers are stored: a magnitude and a phase for I and Q, or a constant offset."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from nearfix.diagnosis.evidence import Correction, of_samples, of_stations, roundest
from nearfix.diagnosis.samples import flat
from nearfix.diagnosis.trial import Capture
from nearfix.types import ComplexArray, FloatArray

_TURNS = {"radians": 2 * np.pi, "degrees": 360.0}
_WRAPPED = (0.8, 1.001)  # the span of phases that are wrapped, in turns
_DECIBELS = (1, 300)  # the span of magnitudes in decibels
_LEAST_OFFSET = 0.02  # of the power
_OFFSET_ERRORS = 12  # times its own error. A path's phase changes from epoch to epoch, and an offset's does not.
_OFFSET_DIGITS = 0.01  # of the signal's amplitude: how exactly an offset is stated
_JUNK_POWER = 10  # times the median. A few subcarriers that are so strong are junk, and no offset.
_STEADY_SQUARE = 6  # squared standard errors of one antenna's mean
_STEADY_SHARE = 0.3  # of the antennas
_LEAST_EPOCHS = 8  # for a mean at each antenna


def polar_forms(capture: Capture) -> Iterator[Correction]:
    """The forms that the ranges of the two parts allow."""
    values = capture.samples[np.isfinite(capture.samples)]
    if capture.station.sample_form != "cartesian":
        return
    for is_phase_first, (unit, turn), in_decibels in product((False, True), _TURNS.items(), (False, True)):
        magnitude, phase = (values.imag, values.real) if is_phase_first else (values.real, values.imag)
        is_wrapped = spans_a_turn(phase, [turn])
        if in_decibels and not (is_wrapped and _DECIBELS[0] < np.ptp(magnitude) < _DECIBELS[1]):
            continue
        if not in_decibels and (magnitude.min() < 0 or np.ptp(phase) < _WRAPPED[0] * turn):
            continue
        parts = ["a magnitude in decibels" if in_decibels else "a magnitude", f"a phase in {unit}"]
        first, second = parts[::-1] if is_phase_first else parts
        words = f"each sample seems to be {first} and {second}, not a real and an imaginary part"
        if is_phase_first or in_decibels:
            convert = partial(_cartesian, turn=turn, is_phase_first=is_phase_first, in_decibels=in_decibels)
            formula = f"{'10^(magnitude/20)' if in_decibels else 'magnitude'} * exp(j * phase in radians)"
            yield of_samples("sample_form", words, convert, advice=f"Save the samples as {formula}.")
        else:
            yield of_stations("sample_form", words, partial(replace, sample_form=f"magnitude_{unit}"))


def spans_a_turn(part: FloatArray, turns: Iterable[float] = _TURNS.values()) -> bool:
    """Whether these real or imaginary parts have the range of a wrapped phase."""
    return any(_WRAPPED[0] < np.ptp(part) / turn <= _WRAPPED[1] for turn in turns)


def _cartesian(samples: ComplexArray, turn: float, is_phase_first: bool, in_decibels: bool) -> ComplexArray:
    magnitude, phase = (samples.imag, samples.real) if is_phase_first else (samples.real, samples.imag)
    return np.asarray((10 ** (magnitude / 20) if in_decibels else magnitude) * np.exp(2j * np.pi * phase / turn))


def offsets(capture: Capture) -> Iterator[Correction]:
    """One offset for all samples, or one for each antenna."""
    station, values = capture.station, flat(capture.samples)
    values = values[:, np.isfinite(values).any(axis=0)]
    values = values[np.isfinite(values).all(axis=1)] - station.sample_offset
    if len(values) < 2 or station.sample_form != "cartesian":
        return
    powers = np.mean(np.abs(values) ** 2, axis=0)
    values = values[:, powers <= _JUNK_POWER * np.median(powers)]
    means, power = values.mean(axis=1), np.mean(np.abs(values) ** 2)
    mean = complex(np.median(means.real), np.median(means.imag))
    error = float(np.median(np.abs(means - mean)) / np.sqrt(len(means) - 1))
    if abs(mean) > _OFFSET_ERRORS * error and abs(mean) ** 2 > _LEAST_OFFSET * power:
        tolerance = max(2 * error, _OFFSET_DIGITS * float(np.sqrt(np.mean(np.abs(values - mean) ** 2))))
        total = mean + station.sample_offset
        change = partial(
            replace, sample_offset=complex(roundest(total.real, tolerance), roundest(total.imag, tolerance))
        )
        yield of_stations("offset", "the samples seem to have a DC offset, as unsigned integers do", change, numbers=2)
    variance = np.mean(np.var(values, axis=0))
    is_steady = np.abs(values.mean(axis=0) - mean) ** 2 > _STEADY_SQUARE * variance / len(values)
    if len(values) >= _LEAST_EPOCHS and is_steady.mean() > _STEADY_SHARE and variance > _LEAST_OFFSET * power:
        words = "each antenna's samples seem to have a DC offset of their own"
        advice = "Subtract each antenna's mean over the recording."
        yield of_samples("offset", words, _centred, advice=advice, numbers=values.shape[1])


def _centred(samples: ComplexArray) -> ComplexArray:
    return np.asarray(samples - np.ma.masked_invalid(samples).mean(axis=0).filled(0))
