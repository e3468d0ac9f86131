"""Least-squares gains for the true wavefronts."""

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.results import ChannelEstimate
from nearfix.model.arrays import LinearArray
from nearfix.paper.observation import Observation, line_radio


class OracleLeastSquares:
    """Knows every path's true angle and range, so its NMSE is L·σ²/‖h‖², 3 dB below the Cramér-Rao bound."""

    def __init__(self, array: LinearArray, angles: ArrayLike, ranges: ArrayLike) -> None:
        self.array, self._radio = array, line_radio("Oracle LS", array, None, None)
        self._wavefronts = np.column_stack([np.cos(angles), 1 / np.asarray(ranges, dtype=np.float64)])

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        return Observation.of(self.array, self._radio, samples, paths, noise_variance).estimate(self._wavefronts)
