"""How far each station's latest residuals depart from their baseline, as a turn or a move would make them.

To first order a change θ of a pose shifts the residuals by H·θ. Over the latest places, with Student's weights t,

    g = Σ t·Hᵀ·S⁻¹·d,    F = Σ t·Hᵀ·S⁻¹·H,    V = Σ ρ·t·Hᵀ·S⁻¹·H + B.

With no change, g is Gaussian with the covariance V. ρ allows for the echoes that neighbouring places share, and B is
the baseline's own error, which does not average out. A change with the prior covariance Π adds F·Π·F. The logarithm of
the two densities' ratio is the evidence for a change. The weights are taken relative to their geometric mean, so that
a lone echo counts for little, and a large change at every place counts in full.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.baseline import Baseline
from nearfix.drift.pose_fit import ANGLES, POSITION
from nearfix.drift.residuals import METRES, Linearisation, Residuals
from nearfix.model.geometry import POSE_TERMS
from nearfix.site.model import Site
from nearfix.types import FloatArray

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −13 and −10 dB.
WINDOWS = np.array([7, 18, 40])
"""The time of a change is not known, so these numbers of latest places are tried."""
SHARED = 0.5
"""The correlation of the noise at two places in one patch."""
_TERMS, _SIGMAS = ANGLES + POSITION, np.repeat([0.04, 0.3], 3)
"""θ, and the root of Π in radians and metres."""


class Departure(NamedTuple):
    nats: float
    places: int
    """The window that has the most evidence."""
    terms: FloatArray
    """The posterior mean of θ, over the POSE_TERMS."""


def departures(
    site: Site, fixes: Linearisation, baseline: Baseline, residuals: Residuals, counted: NDArray[np.bool_]
) -> list[Departure]:
    """One for each station, from the measurements that are `counted`, shape (fixes, stations)."""
    jacobians = np.stack([station.pose.pose_jacobian(fixes.positions) for station in site.stations], 1)
    jacobians = METRES[:, None] * jacobians[..., _TERMS] * _SIGMAS  # by θ/σ, whose prior is the unit one
    ages = np.cumsum(counted[::-1], axis=0)[::-1]
    is_in = counted[..., None] & (ages[..., None] <= WINDOWS)
    logs = np.log(residuals.trust)[..., None] * is_in
    trust = is_in * np.minimum(np.exp(logs - logs.sum(axis=0) / np.maximum(is_in.sum(axis=0), 1)), 1)
    weighted, repeats = jacobians.swapaxes(-1, -2) @ residuals.precisions, 1 + SHARED * (fixes.neighbours - 1)
    scores = np.einsum("nsw,nskl->swkl", trust, weighted @ residuals.values[..., None])
    each_place = weighted @ jacobians
    information = np.einsum("nsw,nskl->swkl", trust, each_place)
    unchanged = np.einsum("nsw,nskl->swkl", repeats[:, None, None] * trust, each_place)
    unchanged += baseline.covariances(fixes, residuals, trust[..., None, None] * weighted[:, :, None])
    identity = np.eye(len(_TERMS))
    unchanged += 1e-9 * (1 + unchanged) * identity  # a line does not see every term
    gains = np.linalg.solve(unchanged, information).swapaxes(-1, -2)
    precisions, gradients = gains @ information + identity, gains @ scores
    means = np.linalg.solve(precisions, gradients)
    nats = ((means * gradients).sum(axis=(-2, -1)) - np.linalg.slogdet(precisions)[1]) / 2
    terms = np.zeros((*nats.shape, len(POSE_TERMS)))
    terms[..., _TERMS] = _SIGMAS * means[..., 0]
    return [Departure(float(nats[s, w]), int(WINDOWS[w]), terms[s, w]) for s, w in enumerate(nats.argmax(axis=1))]
