"""Somebody else's estimator at a station with looks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.guest import GuestEstimator
from nearfix.estimation.looks.snapshot import OnCarriers
from nearfix.estimation.results import ChannelEstimate, Place, Prior
from nearfix.site.model import Station
from nearfix.types import ComplexArray


class LookGuest(OnCarriers):
    """Where a snapshot's carriers are not the station's own, the guest gets them as the option `carriers`.

    `own` is nearfix's estimator for the station as the guest sees it, which fits the gains of stored paths again.
    """

    def __init__(self, station: Station, guest: GuestEstimator, own: OnCarriers | None) -> None:
        super().__init__(station)
        self._guest, self._own, self._stated_hops = guest, own, self.hops

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        return self._guest.estimate(samples, paths=paths, noise_variance=noise_variance, **self._options())

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        return self._guest.refine(samples, estimate, prior, **self._options())

    def fitted_channel(self, samples: ArrayLike, estimate: ChannelEstimate) -> ComplexArray:
        if self._own is None or estimate.places:
            return self.estimate(samples).channel
        return self._own.at_hops(np.repeat(self.hops, self.polarizations)).fitted_channel(samples, estimate)

    def _options(self) -> dict[str, Any]:
        if np.array_equal(self.hops, self._stated_hops):
            return {}
        return {"carriers": np.repeat(self.radio.frequency + self.hops, self.polarizations)}
