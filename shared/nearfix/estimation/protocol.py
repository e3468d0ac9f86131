"""What the loop asks of an estimator. VNNCE, the estimator of places and a guest's all stand behind these calls."""

from collections.abc import Callable
from typing import Protocol

from numpy.typing import ArrayLike

from nearfix.estimation.results import ChannelEstimate, Place, Prior
from nearfix.site.model import Station
from nearfix.types import ComplexArray


class Estimator(Protocol):
    """Finds the paths or the places in one station's snapshot. This one method is all that your own must have."""

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        """Estimate the channel h from samples y = h + n, shape (antennas[, subcarriers]), or y = W·h + n.

        At a station with several looks, the samples and the channel have them on a last axis.
        `paths` is the number of paths, and `noise_variance` is that of n per sample. Each is None unless it is known.
        """
        ...


class RefiningEstimator(Estimator, Protocol):
    """The whole protocol: an estimator that also takes fusion's feedback. The loop fills in a method that is absent."""

    def refine(self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place) -> ChannelEstimate | None:
        """Estimate again, knowing from the other stations where the user is. None declines the prior.

        The prior is a `Prior` on the direct path if the estimate has paths, and a `Place` if it has places.
        """
        ...

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        """The channel that an estimate's paths or places make, shape (antennas[, subcarriers]).

        A station service stores the paths or places alone, and rebuilds a channel when it is read.
        """
        ...


EstimatorFactory = Callable[[Station], Estimator]
"""Makes the estimator of one station. A class whose `__init__` takes the station is one."""
