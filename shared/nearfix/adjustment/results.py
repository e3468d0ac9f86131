"""What an adjustment gives, and what its uncertainty means for later fixes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from nearfix.adjustment.geometry import Geometry
from nearfix.adjustment.terms import TERMS
from nearfix.model.geometry import moved
from nearfix.site.model import Site
from nearfix.types import FloatArray

_LEAST_MISS = 1e-6  # in a cosine
_RIDGE = 1e-9  # of a matrix's trace


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The solution. Arrays over (epochs, stations, 2) follow the `Sightings`."""

    geometry: Geometry
    terms: FloatArray
    """Each station's change from the site that was given, shape (stations, 8)."""
    covariance: FloatArray
    """Of all the terms together, shape (8·stations, 8·stations)."""
    users: FloatArray
    """Shape (epochs, 3). It means something only where the epoch is `placed`."""
    residuals: FloatArray
    """The measured cosines less the adjusted ones; zero where there is no sighting."""
    misses: FloatArray
    """The size of each sighting's residual had it not drawn the fit towards itself, shape (epochs, stations).

    It is the station's tolerance where the sighting does not agree, and NaN where there is none."""
    agrees: NDArray[np.bool_]
    """The sightings that point at their user, with a measurement to spare that shows it. Shape (epochs, stations)."""
    variances: FloatArray
    """Of a typical sighting of each station, with its error scale, shape (stations, 2); infinite if it has none."""
    noted_sigma: float
    """The error of a noted position's coordinates, in metres."""

    @property
    def site(self) -> Site:
        """The site with the adjusted poses."""
        given = self.geometry.site
        pairs = zip(given.stations, self.terms, strict=True)
        return replace(
            given, stations=tuple(moved(station, step) if step.any() else station for station, step in pairs)
        )

    @property
    def placed(self) -> NDArray[np.bool_]:
        """The epochs at which some station agrees."""
        return np.asarray(self.agrees.any(axis=1))

    @property
    def sigmas(self) -> FloatArray:
        """The terms' standard deviations, shape (stations, 8)."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.terms.shape)

    @property
    def log_miss(self) -> float:
        """The mean logarithm of the `misses`. It falls by 0.69 where they halve."""
        misses = self.misses[~np.isnan(self.misses)]
        return float(np.log(np.maximum(misses, _LEAST_MISS)).mean()) if len(misses) else 0.0

    def fix_errors(self, places: FloatArray) -> FloatArray:
        """The RMS error in metres that the terms' uncertainty gives a fix at each of the places (places, 3)."""
        gains = self._fix_gains(places)
        return np.asarray(np.sqrt(np.sum(gains @ self.covariance * gains, axis=(1, 2))))

    def separate_covariances(self, stations: Sequence[int]) -> FloatArray:
        """For each of these stations, a covariance (8, 8) that fusion may take as independent of the others'.

        An error of the frame, or of a noted position, moves all stations alike, so fusion cannot average it away as it
        expects to. The stations' own covariances are therefore widened, by the factor at which they give a typical fix
        of this walk at least the variance that the joint covariance does, in every direction.
        """
        indices = np.ravel([np.arange(TERMS) + TERMS * s for s in stations])
        joint = self.covariance[np.ix_(indices, indices)]
        blocks = np.array([joint[i : i + TERMS, i : i + TERMS] for i in range(0, len(joint), TERMS)])
        if len(blocks) == 1 or not (joint.any() and self.placed.any()):
            return blocks
        gains = self._fix_gains(self.users[self.placed])[..., indices]
        ratios = np.linalg.solve(_with_ridge(gains @ block_diag(*blocks) @ gains.mT), gains @ joint @ gains.mT)
        return np.asarray(blocks * max(float(np.median(np.linalg.eigvals(ratios).real.max(axis=1))), 1.0))

    def _fix_gains(self, places: FloatArray) -> FloatArray:
        """The derivative of a weighted least-squares fix by all the terms, shape (places, 2 or 3, 8·stations)."""
        prediction = self.geometry.predict(self.terms, places)
        count = len(self.terms)
        own = self.covariance.reshape(count, TERMS, count, TERMS)[np.arange(count), :, np.arange(count)]
        pose_variances = np.einsum("nsci,sij,nscj->nsc", prediction.by_terms, own, prediction.by_terms)
        by_user = prediction.by_user[..., : self.geometry.site.dimensions]
        weighted = by_user * (prediction.in_view[..., None] / (self.variances + pose_variances))[..., None]
        information = np.einsum("nsci,nscj->nij", weighted, by_user)
        coupling = np.einsum("nsci,nscj->nisj", weighted, prediction.by_terms).reshape(*information.shape[:2], -1)
        return np.asarray(np.linalg.solve(_with_ridge(information), coupling))


def _with_ridge(matrices: FloatArray) -> FloatArray:
    traces = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    return np.asarray(matrices + (_RIDGE * traces + np.finfo(float).tiny) * np.eye(matrices.shape[1]))
