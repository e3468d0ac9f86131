"""The estimator of a station that measures position itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nearfix.errors import InputError
from nearfix.estimation.places.area import Grid
from nearfix.estimation.places.field import ChannelField
from nearfix.estimation.places.likelihood import weights
from nearfix.estimation.places.search import Peaks, Search
from nearfix.estimation.results import ChannelEstimate, Place, Prior, UnusableSamplesError
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.echo_map import Trust
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

UNSURVEYED = {"open": Trust(1.0, 1.0, 0.0), "reflective": Trust(2.0, 4.0, 0.0)}
"""For each environment, the trust without a survey. Echoes are not independent from one antenna to the next."""

_LEAST_UNSURVEYED_MISFIT = 0.1
"""The share of the power by which real antennas in a room are taken to depart from the model, even if less shows."""
_PLACES = 4
_NEGLIGIBLE = 1e-4  # the weight of a rival that is not worth reporting
_GATE = 16.0  # squared Mahalanobis distance at which a snapshot contradicts a prior


class PlaceEstimator:
    """Finds where in the site's area a snapshot comes from, by the likelihood of `places.field`'s channel.

    `gains` are the antennas' complex gains, zero where dead. They and the snapshots, of the radio's `sample_shape`,
    are in the model's order and phase sign. Snapshots keep their gains, but not the antennas' own delays. Samples
    that are not finite are left out.
    """

    def __init__(self, site: Site, station: Station, gains: ComplexArray) -> None:
        self.radio = radio = station.radio
        _check(station)
        echoes = None if station.calibration is None else station.calibration.echo_map
        self.trust = UNSURVEYED[site.environment] if echoes is None else echoes.trust
        self._is_biased = echoes is None and site.environment == "reflective"
        field = ChannelField(station.antenna_positions, radio.array.wavelength, gains, echoes)
        self._search = Search(radio, field, Grid.over(site, station, echoes=field.mapped))
        outputs = radio.sample_shape[0]
        self._live = gains != 0 if radio.combiner is None else np.ones(outputs, dtype=bool)
        self._levels = field.levels if radio.combiner is None else np.ones(outputs)
        self.cells = int(np.prod(self._search.grid.shape))

    def peaks(self, samples: ArrayLike) -> Peaks:
        """The likelihood's maxima, before `trust` turns them into places."""
        return self._search.peaks(*self._prepare(samples)[:2])

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        """The likeliest few places, and the channel of the first. The likelihood needs neither option."""
        if np.shape(samples) == self.radio.sample_shape and not np.any(samples):
            return ChannelEstimate(np.zeros(self.radio.channel_shape, np.complex128), (), 0.0)
        snapshot, live, scale = self._prepare(samples)
        peaks = self._search.peaks(snapshot, live)
        odds = weights(peaks.scores, self.cells, self.trust.temperature)
        covariances = self._covariances(peaks, int(live.sum()))
        places = [
            Place(position, covariance, float(weight))
            for position, covariance, weight in zip(peaks.positions[:_PLACES], covariances, odds, strict=False)
        ]
        places[1:] = [place for place in places[1:] if place.weight > _NEGLIGIBLE]
        warning = None
        if peaks.fits[0] < self.trust.least_fit:
            warning = (
                f"its best place explains {peaks.fits[0]:.0%} of the power, under the {self.trust.least_fit:.0%} that "
                "its survey reached: the room or the radio has changed since, or the survey is thin here"
            )
        return self._finish(snapshot, live, scale, places, warning)

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        """The peak by the prior's position, combined with the prior; None if the samples show none there."""
        if not isinstance(prior, Place):
            return None
        snapshot, live, scale = self._prepare(samples)
        peak, free = self._search.climb(snapshot, live, np.array([prior.position])), self._search.dimensions
        covariance, miss = self._covariances(peak, int(live.sum()))[0], (prior.position - peak.positions[0])[:free]
        precision = np.linalg.inv(covariance + prior.covariance[:free, :free])
        if miss @ precision @ miss > _GATE or weights(peak.scores, 1, self.trust.temperature)[0] < 0.9:
            return None
        gain, position = covariance @ precision, peak.positions[0].copy()
        position[:free] += gain @ miss
        covariance = covariance - gain @ covariance
        return self._finish(snapshot, live, scale, [Place(position, (covariance + covariance.T) / 2)], None)

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        """The channel of the first place, gains included, of the radio's `channel_shape`; zero if there is none."""
        return self._channel(estimate.places)

    def _covariances(self, peaks: Peaks, outputs: int) -> FloatArray:
        """The peaks' covariances C, widened as far as a survey showed to be needed.

        C is proportional to (1 − ρ²)/M, as if the errors at the M outputs were independent. But an echo or a pattern
        that is smooth across the antennas moves the peak and leaves little residual. So in a room with no survey,
        averaging over the outputs earns nothing, and the misfit 1 − ρ² has a floor.
        """
        if not self._is_biased:
            return self.trust.widening * peaks.covariances
        misfits = np.maximum(1 - peaks.fits, 1e-12)
        widening = max(outputs, self.trust.widening) * np.maximum(_LEAST_UNSURVEYED_MISFIT / misfits, 1)
        return np.asarray(widening[:, None, None] * peaks.covariances)

    def _channel(self, places: Sequence[Place]) -> ComplexArray:
        if not places:
            return np.zeros(self.radio.channel_shape, dtype=np.complex128)
        search, place = self._search, places[0]
        channel = place.gain * search.field.levels * search.field.mean(place.position[None])[0]
        if search.band is not None:
            lags = search.lags(place.position[None])[0] if self.radio.combiner is None else 0.0
            channel = channel[:, None] * search.band.turns(place.delay + lags)
        return np.asarray(channel.reshape(self.radio.channel_shape))

    def power_map(self, samples: ArrayLike, xs: ArrayLike, ys: ArrayLike) -> FloatArray:
        """The most of the snapshot's power that a place near each (x, y) explains, at any height, shape (ys, xs).

        It is zero outside the area. Peaks are a fraction of a wavelength wide, so each value is its pixel's highest.
        """
        grid = self._search.grid
        shares = self._search.correlations(*self._prepare(samples)[:2])[0].max(axis=2) ** 2
        for axis, wanted in enumerate((xs, ys)):
            cells = (np.atleast_1d(np.asarray(wanted, dtype=np.float64)) - grid.bounds[0, axis]) / grid.steps[axis]
            pixel = int(np.clip(np.ptp(cells) / max(len(cells) - 1, 1) / 2 + 0.5, 0, grid.shape[axis]))
            shares = ndimage.maximum_filter1d(shares, 2 * pixel + 1, axis, mode="nearest")
            inside = np.abs(cells - (grid.shape[axis] - 1) / 2) <= grid.shape[axis] / 2
            shares = shares.take(np.where(inside, cells + 0.5, 0).astype(int), axis, mode="clip")
            shares *= np.expand_dims(inside, 1 - axis)
        return np.asarray(shares.T)

    def _prepare(self, samples: ArrayLike) -> tuple[ComplexArray, NDArray[np.bool_], float]:
        """The snapshot as `Search` takes it, shape (outputs, subcarriers); its live outputs; what it was divided by."""
        snapshot = np.asarray(samples, dtype=np.complex128)
        if snapshot.shape != self.radio.sample_shape:
            raise InputError(f"The samples have shape {snapshot.shape}, but the radio gives {self.radio.sample_shape}.")
        snapshot = snapshot.reshape(len(snapshot), -1)
        finite = np.isfinite(snapshot)
        snapshot = np.where(finite & self._live[:, None], snapshot, 0)
        live = snapshot.any(axis=1) & (finite.mean(axis=1) > 0.5)
        snapshot = snapshot * live[:, None]
        if live.sum() < MIN_ANTENNAS or not (scale := float(np.abs(snapshot).max())) < 1e150 or scale < 1e-150:
            raise UnusableSamplesError(
                f"The samples of {live.sum()} antennas are finite and not zero, but a place needs {MIN_ANTENNAS}, "
                "of a size that can be squared."
            )
        return snapshot / (scale * self._levels[:, None]), live, scale

    def _finish(
        self, snapshot: ComplexArray, live: NDArray[np.bool_], scale: float, places: list[Place], warning: str | None
    ) -> ChannelEstimate:
        """Give each place its gain and delay, and take what the first leaves of the samples for noise."""
        means = self._search.expected(np.array([place.position for place in places])) * live
        for i, (place, mean) in enumerate(zip(places, means, strict=True)):
            vector, delay = self._search.collapse(snapshot, place.position)
            gain = scale * np.vdot(mean, vector) / (np.vdot(mean, mean).real + 1e-30)
            places[i] = replace(place, gain=complex(gain), delay=delay)
        channel = self._channel(places)
        residual = scale * self._levels[:, None] * snapshot - self.radio.combine(channel).reshape(snapshot.shape)
        return ChannelEstimate(channel, (), float(np.mean(np.abs(residual[live]) ** 2)), tuple(places), warning)


def _check(station: Station) -> None:
    """Refuse an echo map that was made for other antennas, and a combiner that mixes antennas a band can resolve."""
    radio, echoes = station.radio, None if station.calibration is None else station.calibration.echo_map
    if echoes is not None and not (
        echoes.antennas == radio.array.antennas
        and abs(echoes.wavelength / radio.array.wavelength - 1) < 1e-5
        and np.abs(echoes.antenna_positions - station.antenna_positions).max() < echoes.wavelength / 50
    ):
        raise InputError(
            f'The echo map of station "{station.id}" was made for other antenna positions or another carrier than '
            "the site file has now. Undo that change, or run nearfix calibrate again."
        )
    widest = SPEED_OF_LIGHT / (2 * radio.array.aperture)
    if radio.combiner is not None and radio.squint and np.ptp(radio.offsets) > widest:
        raise InputError(
            f'Station "{station.id}" combines antennas that lie {radio.array.aperture:.3g} m apart over a band of '
            f"{np.ptp(radio.offsets) / 1e6:.3g} MHz, but places can be found through a combiner only within "
            f"{widest / 1e6:.3g} MHz. Use fewer subcarriers, or make each group of antennas a station."
        )
