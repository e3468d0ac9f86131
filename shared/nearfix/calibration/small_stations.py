"""Calibrating a station of one to three antennas: their gains and delays. Its pose is kept as it was given.

Each antenna m is estimated alone, since their phases are not yet known. At epoch n its first arrival has the gain
g[n, m] and the delay τ[n, m]. With a[n, m] the response of the direct path from the known position, and antenna 0 as
the reference, the antenna's phase is the circular median over n of

    arg(g[n, m]·conj(g[n, 0])) − arg(a[n, m]·conj(a[n, 0])),

and its delay is the median of τ[n, m] − τ[n, 0]. On one subcarrier g is the sample itself. `clocks` then learns the
delay that all the antennas share.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nearfix.calibration.walk import Observations, Walk, with_calibration
from nearfix.estimation.paths.estimator import ChannelEstimator, measure
from nearfix.estimation.results import UnusableSamplesError
from nearfix.fusion.small_stations import first_arrival
from nearfix.model.arrays import LinearArray
from nearfix.model.coordinates import DELAY
from nearfix.receiver import Receiver
from nearfix.site.model import Calibration, Site, Station
from nearfix.types import ComplexArray, FloatArray, IntArray

DEAD_DB = -15.0
"""An antenna is dead if its median power is this far below the strongest's, and its phase follows no other's."""
AGREES_RADIANS = math.pi / 4
LEAST_AGREEING = 0.55
"""The share of the epochs whose phases must lie within AGREES_RADIANS of the median. Random phases give a quarter."""
SIGNIFICANT_SIGMAS = 3.0
"""A phase or a delay within so many standard errors of zero is the room's doing, and is left at zero."""
_MEDIAN_ERROR = 1.4826 * math.sqrt(math.pi / 2)  # a median's standard error, over MAD / √n, for Gaussian errors


class SmallFit(NamedTuple):
    station: Station
    used: IntArray
    """The indices, in the recording, of the epochs whose phases agree with their position."""


def fit_small_station(station: Station, observed: Observations) -> SmallFit | str:
    """The calibrated station, or what is wrong with it, as the rest of a sentence that starts with its name."""
    radio = station.radio
    if radio.combiner is not None:
        return "has a combiner in front of fewer than four antennas, whose gains cannot be learnt. Leave it out."
    powers = np.median(np.mean(np.abs(observed.samples) ** 2, axis=2), axis=0)
    reference = int(powers.argmax())
    amplitudes, arrivals = _first_arrivals(station, observed.samples)
    lengths = np.linalg.norm(observed.positions[:, None] - station.antenna_positions, axis=2)
    own = amplitudes * np.exp(1j * station.array.wavenumber * lengths)
    gains = np.zeros(len(powers), np.complex128)
    delays = np.zeros(len(powers))
    agrees = own[:, reference] != 0
    for m in np.flatnonzero(powers):
        products = own[:, m] * own[:, reference].conj()
        found = products != 0
        phase, deviations = _circular_median(np.angle(products[found]), 2 * math.pi, observed.point_count)
        is_close = deviations < AGREES_RADIANS
        if np.count_nonzero(is_close) < LEAST_AGREEING * max(int(np.count_nonzero(own[:, reference])), 1):
            if powers[m] < 10 ** (DEAD_DB / 10) * powers[reference]:
                continue
            return (
                f"has phases between its antennas that fit the positions at only {np.count_nonzero(is_close)} of "
                f"{len(products)} epochs. Check its rotation, the spacing and order of its antennas, and phase_sign."
            )
        gains[m] = math.sqrt(powers[m] / powers[reference]) * np.exp(1j * phase)
        agrees[found] &= is_close
        if DELAY in radio.measures:
            gaps = (arrivals[:, m] - arrivals[:, reference])[found]
            delays[m] = _circular_median(gaps, radio.periods[DELAY], observed.point_count)[0]
    if np.count_nonzero(gains) < (1 if DELAY in radio.measures else 2):
        return "has too few antennas that work to measure anything. Check its radio."
    calibration = Calibration(gains, delays=delays if DELAY in radio.measures else None)
    return SmallFit(with_calibration(replace(station, calibration=None), calibration), observed.epochs[agrees])


def sending_times(site: Site, walk: Walk, column: int) -> dict[int, float]:
    """For each epoch in which this station finds a first arrival, its delay less the time of flight."""
    station = site.stations[column]
    receiver = Receiver(site, station.id)
    flights = station.pose.direct_path(walk.positions)[:, DELAY]
    times = {}
    for epoch, snapshot, flight in zip(walk.epochs.tolist(), walk.recorded(station, column), flights, strict=True):
        try:
            paths = receiver.report(receiver.estimate(snapshot)).paths
        except UnusableSamplesError:
            continue
        if paths:
            times[epoch] = (paths[0].delay or 0.0) - flight
    return times


def _first_arrivals(station: Station, samples: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """g and τ, each of shape (epochs, antennas). g is zero where an antenna has no path."""
    radio = station.radio
    delays = np.zeros(samples.shape[:2])
    if DELAY not in radio.measures:
        return samples[:, :, 0], delays
    gains = np.zeros(samples.shape[:2], np.complex128)
    estimator = ChannelEstimator(LinearArray(1, station.array.wavelength), subcarriers=radio.offsets)
    found = measure(estimator, samples.reshape(-1, 1, len(radio.offsets)), None, None)
    for index, (paths, _) in zip(np.ndindex(gains.shape), found, strict=True):
        if len(paths):
            first = paths[first_arrival(paths, radio)]
            gains[index] = first["gain"]
            delays[index] = first["mean"][DELAY]
    return gains, delays


def _circular_median(values: FloatArray, period: float, points: int) -> tuple[float, FloatArray]:
    """The median of values that repeat with a period, or zero if that is insignificant; and their deviations."""
    if not len(values):
        return 0.0, values
    mean = 0.0
    offsets = values
    if period < math.inf:
        mean = float(np.angle(np.exp(2j * np.pi * values / period).sum())) * period / (2 * np.pi)
        offsets = (values - mean + period / 2) % period - period / 2
    deviations = np.abs(offsets - np.median(offsets))
    median = mean + float(np.median(offsets))
    standard_error = _MEDIAN_ERROR * float(np.median(deviations)) / math.sqrt(points)
    is_significant = abs(median) > SIGNIFICANT_SIGMAS * standard_error
    return median if is_significant else 0.0, deviations
