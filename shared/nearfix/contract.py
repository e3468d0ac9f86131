"""The contract of an estimator, as a test that its author can run. nearfix's own estimators pass the same one.

Each station is given a lone direct path from known positions, in white noise, through its radio's own conventions.
Each of a station's looks has the path with another phase.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from nearfix.errors import InputError, NearfixError
from nearfix.estimation.guest import checked_estimate
from nearfix.estimation.places.area import measures_position, search_bounds
from nearfix.estimation.protocol import EstimatorFactory
from nearfix.estimation.results import ChannelEstimate, Place, Prior
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.receiver import Receiver
from nearfix.site.conventions import look_axis, model_delays, model_gains, to_samples
from nearfix.site.looks import look_hops
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

_TRIALS = 12
_NOISE_VARIANCE = 0.01
"""Of a path of unit power, so the SNR is 20 dB."""
_MOST_MISSES = 2
"""Trials that may miss the stated 99.9% region. An honest estimator misses more once in 4 million runs."""
_OTHER_UNIT = 1e-6 * np.exp(1j)


class ContractError(NearfixError, AssertionError):
    """An estimator does not keep its contract."""


def check_estimator(estimator: EstimatorFactory | None, site: Site) -> None:
    """Raise ContractError, naming each clause that the estimator breaks at a station of the site.

    `estimator` is as for `Locator`, and None is nearfix's own. The clauses are:

    - Every estimate is well formed, also when the noise variance is given.
    - The strongest path points at a lone source to within a beam, or the likeliest place is within a wavelength of it.
      At a single antenna, its delay is right to within 1 / bandwidth.
    - The stated covariance is honest: the truth lies in its 99.9% region.
    - The same samples give the same estimate, whatever came before, and whatever their unit and common phase.
    - Samples that are all zero give no path and no place.
    - A true prior is declined, or leaves the estimate on the source.
    """
    faults = []
    for station in site.stations:
        try:
            found = list(_faults(site, Receiver(site, station.id, estimator=estimator)))
        except InputError as error:
            found = [str(error)]
        faults += [f'Station "{station.id}": {fault}' for fault in found]
    if faults:
        raise ContractError("\n".join(faults))


@dataclass(frozen=True, eq=False)
class _Trial:
    """A user at a known (x, y, z), and the samples that a station records."""

    station: Station
    user: FloatArray
    delay: float
    samples: ComplexArray

    @property
    def judged(self) -> list[int]:
        """A path is judged by its direction, or at a single antenna by its delay."""
        return [c for c in (COSINE, UP_COSINE) if c in self.station.radio.measures] or [DELAY]

    def error(self, estimate: ChannelEstimate) -> tuple[FloatArray, FloatArray]:
        """The error of the first place, or of the first path's `judged` coordinates; and its stated covariance."""
        if estimate.places:
            place = estimate.places[0]
            return (place.position - self.user)[: len(place.covariance)], place.covariance
        path, periods = estimate.paths[0], self.station.radio.live_periods
        given = [coordinate for coordinate in self.judged if coordinate in path.observed]
        rows = [path.observed.index(coordinate) for coordinate in given]
        misses = np.array(path.coordinates) - (*self.station.pose.direct_path(self.user)[:DELAY], self.delay)
        wrapped = [math.remainder(misses[coordinate], periods[coordinate]) for coordinate in given]
        return np.array(wrapped), path.wavefront_covariance[np.ix_(rows, rows)]

    def finds_source(self, estimate: ChannelEstimate) -> bool:
        if not (estimate.paths or estimate.places):
            return False
        error, array = np.abs(self.error(estimate)[0]), self.station.array
        if estimate.places:
            return bool(error.max() < array.wavelength)
        if self.judged == [DELAY]:
            return bool(len(error) and error[0] < self.station.radio.resolution[DELAY])
        # Seen from the two ends of the array, the source's cosine differs by up to its aperture over the range.
        sweep = array.aperture / np.linalg.norm(self.user - self.station.position)
        return bool(np.all(error < self.station.radio.resolution[[COSINE, UP_COSINE]][: len(error)] + sweep / 2))

    def is_honest(self, estimate: ChannelEstimate) -> bool:
        error, covariance = self.error(estimate)
        radio = self.station.radio
        limit = chdtri(len(error), 0.001)
        if radio.is_small:  # the noise variance may come from a single spare number, so the ratio follows F, not χ²
            spare = 2 * int(radio.live.sum()) * len(radio.offsets) - 2 - len(radio.measures)
            limit = len(error) * fdtri(len(error), max(spare, 1), 0.999)
        return bool(error @ np.linalg.solve(covariance, error) < limit)

    def prior(self, estimate: ChannelEstimate) -> Prior | Place:
        """The truth, known to a hundredth of a wavelength or of a beam."""
        if estimate.places:
            return Place(self.user, (self.station.array.wavelength / 100) ** 2 * np.eye(3))
        u, q, v, _ = self.station.pose.direct_path(self.user).tolist()
        has_up = estimate.paths[0].up_cosine is not None
        variances = (np.minimum(self.station.radio.resolution[: 2 + has_up], 1) / 100) ** 2
        return Prior(u, q, np.diag(variances), v if has_up else None)


def _faults(site: Site, receiver: Receiver) -> Iterator[str]:
    station, rng = receiver.station, np.random.default_rng(0)

    def estimate(samples: ComplexArray, pilot: complex = 1, noise_variance: float | None = None) -> ChannelEstimate:
        return checked_estimate(receiver.estimate(samples, pilot=pilot, noise_variance=noise_variance), station.radio)

    silence = estimate(to_samples(station, np.zeros(station.radio.sample_shape + look_axis(station), np.complex128)))
    if silence.paths or silence.places:
        yield "Samples that are all zero gave a path or a place, but must give none."
    trials = [_trial(site, station, rng) for _ in range(_TRIALS)]
    estimates = [estimate(trial.samples) for trial in trials]
    if lost := [t for t, found in zip(trials, estimates, strict=True) if not t.finds_source(found)]:
        yield (
            f"It missed a lone source in {len(lost)} of {_TRIALS} trials, such as one at {lost[0].user.round(2)} m. "
            "Phase falls with distance, and the cosine grows towards the last antenna."
        )
        return
    outside = sum(not trial.is_honest(found) for trial, found in zip(trials, estimates, strict=True))
    if outside > _MOST_MISSES:
        yield f"It is too sure: the truth was outside its 99.9% region in {outside} of {_TRIALS} trials."

    trial, first = trials[0], estimates[0]
    again = estimate(trial.samples)
    if not np.array_equal(again.channel, first.channel):
        yield "The same samples gave another channel the second time. It must keep no state, and seed what it draws."
    scaled = estimate(trial.samples, pilot=1 / _OTHER_UNIT)
    drift = np.linalg.norm(scaled.channel / _OTHER_UNIT - first.channel) / np.linalg.norm(first.channel)
    if not (trial.finds_source(scaled) and drift < math.sqrt(_NOISE_VARIANCE)):
        yield "Samples a million times smaller, and turned in phase, did not give the same channel in that unit."
    if not trial.finds_source(estimate(trial.samples, noise_variance=_NOISE_VARIANCE)):
        yield "It missed the source when it was given the noise variance."
    refined = receiver.refine(trial.samples, first, trial.prior(first))
    if refined is not None and not trial.finds_source(checked_estimate(refined, station.radio)):
        yield "A true prior moved its estimate away from the source."


def _trial(site: Site, station: Station, rng: np.random.Generator) -> _Trial:
    """A user in the area if the antennas surround it, and else 5 to 50 apertures in front of the array."""
    radio, amplitudes = station.radio, np.ones(station.array.antennas)
    if measures_position(site, station):
        user = np.asarray(rng.uniform(*search_bounds(site, station)))
        amplitudes = 1 / np.linalg.norm(user - station.antenna_positions, axis=1)
        amplitudes /= math.sqrt(np.mean(amplitudes**2))
    else:
        u, v = rng.uniform(-0.6, 0.6, 2) * (1, UP_COSINE in radio.observes)
        ray = np.array([u, math.sqrt(1 - u * u - v * v), v]) @ station.frame
        user = station.position + station.array.aperture * rng.uniform(5, 50) * ray
    coordinates = station.pose.direct_path(user)
    coordinates[DELAY] = min(radio.resolution[DELAY], 1.0) * rng.uniform(-1, 1)
    looks = []
    for hop in np.repeat(look_hops(station), station.polarizations_used):
        channel = radio.response(coordinates, station.pose.ahead(user) < 0, hop).reshape(len(amplitudes), -1)
        channel *= (np.exp(2j * np.pi * rng.random()) * amplitudes * model_gains(station))[:, None]
        if (delays := model_delays(station)) is not None:
            channel *= np.exp(-2j * np.pi * np.outer(delays, hop + radio.offsets))
        noise = rng.normal(scale=math.sqrt(_NOISE_VARIANCE / 2), size=(*radio.sample_shape, 2)) @ [1, 1j]
        looks.append(radio.combine(channel.reshape(radio.channel_shape)) + noise)
    samples = np.stack(looks, axis=-1).reshape(radio.sample_shape + look_axis(station))
    return _Trial(station, user, float(coordinates[DELAY]), to_samples(station, samples))
