"""Looks at a station that measures places. A user at x gives look l the channel g_l·μ_l(x), with a free gain.

On one carrier the looks differ by that gain and their timing alone, so they are aligned and added into one snapshot for
`PlaceEstimator`. Another carrier turns each antenna by exp(−j·2π·Δf·r_m(x)/c), which depends on x. So one carrier's
looks first give candidates for x; all looks are turned back at the candidate that fits them best, and added.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.looks.snapshot import Looks, OnCarriers, delayed, gather_looks, look_energies, principal_look
from nearfix.estimation.places.band import Band
from nearfix.estimation.places.estimator import PlaceEstimator
from nearfix.estimation.results import ChannelEstimate, Place, Prior
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site, Station, one_look
from nearfix.site.retuning import retuned_station
from nearfix.types import ComplexArray, FloatArray

SAME_CARRIER_CYCLES = 0.02
"""Two carriers are one if their difference turns the phase across the array by less than this."""
OTHER_CARRIERS_KEPT = 3
"""Each carrier that is searched needs its own table of the area."""


class LookPlaceEstimator(OnCarriers):
    """As `LookEstimator`, for places. `gains` are as for `PlaceEstimator`."""

    def __init__(self, site: Site, station: Station, gains: ComplexArray) -> None:
        super().__init__(station)
        self._site, self._station, self._gains = site, one_look(station), gains
        self._own = PlaceEstimator(site, self._station, gains)
        self._others: dict[float, PlaceEstimator] = {}
        self._band = Band(self.radio.offsets) if len(self.radio.offsets) > 1 else None
        self._usable_rows = gains != 0 if self.radio.combiner is None else np.ones(len(self.radio.combiner), bool)
        self._same_carrier = SAME_CARRIER_CYCLES * SPEED_OF_LIGHT / station.array.aperture

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        looks = self._looks(samples)
        if looks is None:
            return ChannelEstimate(self.silence(), (), 0.0)
        hop, single = self._searched_carrier(looks)
        estimate = single.estimate(self._added(looks, hop))
        if np.ptp(looks.hops) > self._same_carrier and self.radio.combiner is None:
            best = min(estimate.places, key=lambda place: self._fit(looks, place)[2])
            estimate = single.estimate(self._added(looks, hop, best.position))
        return self._result(looks, estimate)

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        looks = self._looks(samples)
        if looks is None or not isinstance(prior, Place):
            return None
        hop, single = self._searched_carrier(looks)
        position = prior.position if self.radio.combiner is None else None
        refined = single.refine(self._added(looks, hop, position), estimate, prior)
        return None if refined is None else self._result(looks, refined)

    def fitted_channel(self, samples: ArrayLike, estimate: ChannelEstimate) -> ComplexArray:
        looks = self._looks(samples)
        if looks is None or not estimate.places:
            return self.silence()
        return looks.restored(self._fit(looks, estimate.places[0])[0], self.radio.channel_shape)

    def power_map(self, samples: ArrayLike, xs: ArrayLike, ys: ArrayLike) -> FloatArray:
        """That of one carrier's looks."""
        looks = self._looks(samples)
        if looks is None:
            return np.zeros((np.size(ys), np.size(xs)))
        hop, single = self._searched_carrier(looks)
        return single.power_map(self._added(looks, hop), xs, ys)

    def _looks(self, samples: ArrayLike) -> Looks | None:
        return gather_looks(self.radio, samples, self._usable_rows, self.polarizations, self.hops)

    def _searched_carrier(self, looks: Looks) -> tuple[float, PlaceEstimator]:
        """A hop of the looks that has an estimator already, the site's own carrier first; or else the strongest's."""
        for hop, single in [(0.0, self._own), *self._others.items()]:
            if np.abs(looks.hops - hop).min() <= self._same_carrier:
                return hop, single
        hop = float(looks.hops[look_energies(looks.samples).argmax()])
        single = PlaceEstimator(self._site, retuned_station(self._station, self.radio.frequency + hop), self._gains)
        for oldest in list(self._others)[: 1 - OTHER_CARRIERS_KEPT]:
            self._others.pop(oldest, None)
        self._others[hop] = single
        return hop, single

    def _added(self, looks: Looks, hop: float, position: FloatArray | None = None) -> ComplexArray:
        """One snapshot from the looks on this carrier; or from all, for a user at this position."""
        if position is None:
            samples = looks.samples[np.abs(looks.hops - hop) <= self._same_carrier]
        else:
            samples = looks.samples * self._turns(position, hop - looks.hops)
        samples = delayed(self.radio, samples, -self._timings(samples, samples[look_energies(samples).argmax()]))
        return principal_look(samples).reshape(self.radio.sample_shape)

    def _fit(self, looks: Looks, place: Place) -> tuple[ComplexArray, ComplexArray, float]:
        """Each look's channel from this place, its gain, and the energy that they leave."""
        unit = self._own.channel(ChannelEstimate(np.empty(0, np.complex128), (), 0.0, (replace(place, gain=1),)))
        channels = unit.reshape(len(unit), -1) * self._turns(place.position, looks.hops)
        received = (channels if self.radio.combiner is None else self.radio.combiner @ channels) * looks.live[..., None]
        timings = self._timings(looks.samples, received)
        received = delayed(self.radio, received, timings)
        gains = np.sum(received.conj() * looks.samples, axis=(1, 2)) / look_energies(received)
        left = look_energies(looks.samples - gains[:, None, None] * received).sum()
        return gains[:, None, None] * delayed(self.radio, channels, timings), gains, float(left)

    def _result(self, looks: Looks, estimate: ChannelEstimate) -> ChannelEstimate:
        fits = [self._fit(looks, place) for place in estimate.places]
        places = tuple(
            replace(place, gain=complex(looks.scale * np.sqrt(np.mean(np.abs(gains) ** 2))))
            for place, (_, gains, _) in zip(estimate.places, fits, strict=True)
        )
        channels, _, left = fits[0]
        noise_variance = looks.scale**2 * left / (looks.live.sum() * len(self.radio.offsets))
        channel = looks.restored(channels, self.radio.channel_shape)
        return ChannelEstimate(channel, (), float(noise_variance), places, estimate.warning)

    def _turns(self, position: FloatArray, hops: FloatArray) -> ComplexArray:
        """exp(−j·2π·Δf·r_m/c), shape (looks, antennas, 1)."""
        distances = np.linalg.norm(self._station.antenna_positions - position, axis=1)
        return np.asarray(np.exp(-2j * np.pi / SPEED_OF_LIGHT * np.outer(hops, distances))[..., None])

    def _timings(self, samples: ComplexArray, reference: ComplexArray) -> FloatArray:
        """The seconds by which each look is later than the reference, from their correlation over the band."""
        if self._band is None:
            return np.zeros(len(samples))
        return self._band.peak(np.abs(self._band.profile(np.sum(samples * reference.conj(), axis=1))) ** 2)
