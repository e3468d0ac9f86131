"""Solving the adjustment.

Station s measures the cosines c_ns of the user at p_n, whose position may have been noted as p̄_n. With h the cosines of
the direct path, offsets included, the terms x_s of the stations and the users' positions minimise

    Σ_n w_n·[ Σ_s ρ(‖c_ns − h(p_n, x_s)‖² / (β_s·V_ns)) + ρ(‖p_n − p̄_n‖² / ε²) ] + Σ_s ρ(x_sᵀ·Σ_s⁻¹·x_s).

ρ(d²) = (ν + k)·ln(1 + d²/ν) is the cost of Student's t in k dimensions, so a blocked path, a wrongly noted point or
a wrongly measured pose has little pull. V is the variance that the estimator gave, and Σ_s the prior of a pose.
Directions are the same in a site that is shifted, turned or scaled, so only the Σ_s and the p̄_n fix the frame.

Each step is one of reweighted Gauss-Newton, with the users eliminated by the Schur complement. To find the minimum from
far away, an *allowance* is added to every cosine's standard deviation, and halved from step to step (graduated
non-convexity). The error scales β_s and ε are variance components: each is its measurements' weighted squared residuals
over their redundancy, which is their number less the leverage that they have on the fit.
"""

import numpy as np

from nearfix.adjustment.geometry import Geometry, Search
from nearfix.adjustment.results import Adjustment
from nearfix.adjustment.sightings import Sightings, wrapped
from nearfix.adjustment.terms import TERMS
from nearfix.site.model import Site
from nearfix.types import FloatArray

WIDE_ALLOWANCE = 0.15
"""In a cosine. It covers a pose that was measured by tape and eye, seen from a few metres."""

_NU = 4.0  # the degrees of freedom of Student's t
_MEDIAN_SQUARE = 0.549  # of Student's t with those degrees of freedom and a unit scale
_GATE = 6.0  # standard deviations beyond which a sighting is an outlier
_REACH = 3.0  # allowances within which a sighting counts, even beyond its station's tolerance
_SEARCHED_ALLOWANCE = 0.018  # above this, the stations may still move enough for a user to belong elsewhere
_LEAST_ALLOWANCE = 1e-6
_PLACING_STEPS = 4  # from a cell's centre to its user
_FINAL_STEPS = 10
_CONVERGED = 0.1  # a change, in standard deviations or in the logarithm of a variance, that no longer matters
_NOTED_SIGMAS = (1e-5, 0.3)  # the limits of ε, in metres
_LEAST_REDUNDANCY = 0.02  # a measurement with less tells nothing of its own error
_MARGIN = 0.1  # of the area's size: how far beyond it a user may be adjusted


def adjust(
    site: Site,
    sightings: Sightings,
    priors: FloatArray,
    *,
    noted: FloatArray | None = None,
    weights: FloatArray | None = None,
    terms: FloatArray | None = None,
    users: FloatArray | None = None,
    allowance: float = WIDE_ALLOWANCE,
) -> Adjustment:
    """Adjust the stations, whose `priors` about the site's poses have shape (stations, 8, 8), and the users.

    `noted` are the users' positions where they are known and NaN elsewhere, shape (epochs, 2 or 3). `weights` are the
    w_n, for epochs that share their errors. `terms` and `users` (epochs, 3) are the start, if there is a better one
    than the site's poses and a search, and `allowance` is how far the cosines may miss at that start.
    """
    solver = _Solver(Geometry(site), sightings, priors, noted, weights)
    if terms is not None:
        solver.start_at(terms)
    if users is not None:
        solver.users[solver.is_free] = users[solver.is_free]
    else:
        allowance = max(allowance, 2 * _SEARCHED_ALLOWANCE)
    is_wide = True
    while is_wide:
        if users is None and allowance > _SEARCHED_ALLOWANCE:
            solver.search_users(allowance)
        solver.step(allowance)
        solver.rescale_by_medians()
        allowance /= 2
        is_wide = allowance > np.clip(solver.least_sigma / 2, _LEAST_ALLOWANCE, _SEARCHED_ALLOWANCE)
    solver.release_noted_users()
    for _ in range(_FINAL_STEPS):
        if max(solver.step(0.0), solver.rescale()) < _CONVERGED:
            break
    return solver.result()


class _Solver:
    """The state of one adjustment. The terms are x_s = L_s·ξ_s with Σ_s = L_s·L_sᵀ, so the ξ have a unit prior."""

    def __init__(
        self,
        geometry: Geometry,
        sightings: Sightings,
        priors: FloatArray,
        noted: FloatArray | None,
        weights: FloatArray | None,
    ) -> None:
        self._geometry = geometry
        self._sightings = sightings
        self._measured = sightings.measured
        self._variances = np.where(self._measured, np.maximum(sightings.variances, _LEAST_ALLOWANCE**2 / 1e4), np.nan)
        epochs, stations, _ = sightings.cosines.shape
        self._weights = np.ones(epochs) if weights is None else weights
        self._dimensions = geometry.site.dimensions
        values, vectors = np.linalg.eigh(priors)
        is_free = values > 1e-14 * values.max(axis=1, keepdims=True)
        self._roots = vectors * np.sqrt(values * is_free + 0.0)[:, None] * np.asarray(priors.any(axis=2))[..., None]
        self._ranks = is_free.sum(axis=1)
        self._whitened = np.zeros((stations, TERMS))
        self._covariance = np.eye(stations * TERMS)
        self.users: FloatArray = np.tile(geometry.bounds.mean(axis=0), (epochs, 1))
        self.is_free = np.ones(epochs, bool) if noted is None else np.asarray(~np.isfinite(noted).all(axis=1))
        if noted is not None:
            self.users[~self.is_free, : noted.shape[1]] = noted[~self.is_free]
        self._noted = self.users.copy()
        self._scales = np.ones(stations)
        self._noted_variance = _NOTED_SIGMAS[0] ** 2
        typical = np.full((stations, 2), np.inf)
        for s, c in np.argwhere(self._measured.any(axis=0)):
            typical[s, c] = np.nanmedian(self._variances[:, s, c])
        self._typical_variances = typical

    @property
    def terms(self) -> FloatArray:
        return np.asarray((self._roots @ self._whitened[..., None])[..., 0])

    @property
    def least_sigma(self) -> float:
        return float(np.sqrt(np.min(self._scales[:, None] * self._typical_variances)))

    def start_at(self, terms: FloatArray) -> None:
        self._whitened = (np.linalg.pinv(self._roots) @ terms[..., None])[..., 0]

    def search_users(self, allowance: float) -> None:
        """Place each user whose position was not noted afresh, with the stations as they are."""
        if self.is_free.any():
            search = Search(self._geometry, self.terms)
            cells = search.best(self._sightings.only(self.is_free), allowance)[0]
            self.users[self.is_free] = search.cells[cells]
            from_cell = np.zeros(self._measured.shape)
            from_cell[self.is_free] = np.sqrt(search.cell_variances[cells])
            for step in range(_PLACING_STEPS):
                self.step(allowance + from_cell / 4**step, moves_stations=False)

    def step(self, allowance: float | FloatArray, *, moves_stations: bool = True) -> float:
        """One step. Returns the largest change of a term, in its standard deviations."""
        by_user, by_terms = self._linearise(allowance)
        epochs, stations, _ = self._measured.shape
        size = self._dimensions
        root_precisions = np.sqrt(self._precisions)
        by_user = (by_user * root_precisions[..., None]).reshape(epochs, -1, size)
        residuals = (self._residuals * root_precisions).reshape(epochs, -1)

        # Each user alone. One that was not noted is only known to be in the area, which damps its step.
        slips = (self._noted - self.users)[:, :size] * ~self.is_free[:, None]
        self._noted_weights = _student_weights(np.sum(slips**2, axis=1) / self._noted_variance, size)
        sizes = np.maximum(np.ptp(self._geometry.bounds, axis=0)[:size], _NOTED_SIGMAS[0])
        own = np.where(self.is_free[:, None], sizes**-2, self._noted_weights[:, None] / self._noted_variance)
        covariances = np.linalg.inv(by_user.mT @ by_user + own[..., None] * np.eye(size))
        moves = (covariances @ (by_user.mT @ residuals[..., None] + (own * slips)[..., None]))[..., 0]
        change = np.zeros(stations * TERMS)
        if moves_stations:
            whitened = (by_terms * root_precisions[..., None]) @ self._roots
            design = (whitened[:, :, :, None] * np.eye(stations)[:, None, :, None]).reshape(epochs, 2 * stations, -1)
            follows = covariances @ (by_user.mT @ design)  # how far each user follows a step of the terms
            reduced = design - by_user @ follows
            change = self._solve(reduced, follows, own, residuals - (by_user @ moves[..., None])[..., 0], slips - moves)
            moves -= follows @ change
            leverages = np.sum(by_user @ covariances * by_user, axis=2)
            leverages += self._weights[:, None] * np.sum(reduced @ self._covariance * reduced, axis=2)
            self._redundancies = np.clip(1 - leverages, 0, 1).reshape(self._measured.shape)
            noted_variances = np.trace(covariances, axis1=1, axis2=2)
            noted_variances += self._weights * np.sum(follows @ self._covariance * follows, axis=(1, 2))
            self._noted_redundancies = np.maximum(size - own[:, 0] * noted_variances, 0)

        step = (self._roots @ change.reshape(stations, TERMS, 1))[..., 0]
        self._residuals -= np.einsum("nsci,si->nsc", by_terms, step) * self._measured
        self._residuals -= np.einsum("nsci,ni->nsc", self._by_user, moves) * self._measured
        self._whitened += change.reshape(stations, TERMS)
        self.users[:, :size] += moves
        low, high = self._geometry.bounds + _MARGIN * np.ptp(self._geometry.bounds, axis=0) * [[-1], [1]]
        self.users[self.is_free] = np.clip(self.users[self.is_free], low, high)
        return float(np.max(np.abs(change) / np.sqrt(self._covariance.diagonal())))

    def rescale_by_medians(self) -> None:
        """Estimate each β in a way that the outliers within a wide allowance cannot spoil."""
        squares = self._residuals**2 / (self._variances * np.maximum(self._redundancies, _LEAST_REDUNDANCY))
        telling = (self._precisions > 0) & (self._redundancies > _LEAST_REDUNDANCY)
        for s in np.flatnonzero(telling.any(axis=(0, 2))):
            self._scales[s] = max(np.median(squares[:, s][telling[:, s]]) / _MEDIAN_SQUARE, 1.0)

    def release_noted_users(self) -> None:
        """Start ε at the error of position that would explain the residuals alone. It falls faster than it rises."""
        if not self.is_free.all():
            self._linearise(0.0)
            if (counted := (self._precisions > 0) & ~self.is_free[:, None, None]).any():
                squares = self._residuals[counted] ** 2 / np.maximum(np.sum(self._by_user[counted] ** 2, axis=1), 1e-12)
                self._noted_variance = float(np.clip(np.median(squares) / _MEDIAN_SQUARE, *np.square(_NOTED_SIGMAS)))

    def rescale(self) -> float:
        """Update the variance components. Returns the largest change in the logarithm of a β."""
        counted = self._weights[:, None, None] * (self._precisions > 0)
        squares = np.sum(counted * self._precisions * self._residuals**2, axis=(0, 2))
        redundancies = np.sum(counted * self._redundancies, axis=(0, 2))
        before = self._scales
        self._scales = np.maximum(before * (squares + _LEAST_REDUNDANCY) / (redundancies + _LEAST_REDUNDANCY), 1.0)
        noted = self._weights * ~self.is_free
        if (redundancy := noted @ self._noted_redundancies) > _LEAST_REDUNDANCY:
            slips = np.sum((self._noted - self.users) ** 2, axis=1)
            variance = noted @ (self._noted_weights * slips) / redundancy
            self._noted_variance = float(np.clip(variance, *np.square(_NOTED_SIGMAS)))
        return float(np.abs(np.log(self._scales / before)).max())

    def result(self) -> Adjustment:
        counted = self._precisions > 0
        is_checked = ~self.is_free | (counted.sum(axis=(1, 2)) > self._dimensions)
        agrees = counted.any(axis=2) & is_checked[:, None]
        # A noted position can be wrong, but a sighting is judged from where it was noted.
        residuals = self._residuals + np.einsum(
            "nsci,ni->nsc", self._by_user, (self.users - self._noted)[:, : self._dimensions] * ~self.is_free[:, None]
        )
        redundancies = np.where(self.is_free[:, None, None], np.maximum(self._redundancies, _LEAST_REDUNDANCY), 1)
        misses = np.sqrt(
            np.sum(residuals**2 * counted, axis=2) / np.maximum(np.sum(redundancies * counted, axis=2), 1e-9)
        )
        limits = self._geometry.tolerances[:, 0]
        misses = np.where(self._measured.any(axis=2), np.where(agrees, np.minimum(misses, limits), limits), np.nan)
        roots = (self._roots[:, :, None] * np.eye(len(self._roots))[:, None, :, None]).reshape(self._covariance.shape)
        covariance = roots @ self._covariance @ roots.T
        return Adjustment(
            self._geometry,
            self.terms,
            (covariance + covariance.T) / 2,
            self.users,
            self._residuals,
            misses,
            agrees,
            self._scales[:, None] * self._typical_variances,
            float(np.sqrt(self._noted_variance)),
        )

    def _linearise(self, allowance: float | FloatArray) -> tuple[FloatArray, FloatArray]:
        """Set the residuals and their precisions, which are zero for outliers; return the two Jacobians."""
        prediction = self._geometry.predict(self.terms, self.users)
        self._residuals = wrapped(self._sightings.cosines - prediction.cosines, self._geometry.periods) * self._measured
        variances = np.where(self._measured, self._scales[:, None] * self._variances + np.square(allowance), np.inf)
        squares = self._residuals**2 / variances
        reach = np.maximum(self._geometry.tolerances, _REACH * allowance)
        inliers = np.all((squares < _GATE**2) & (np.abs(self._residuals) < reach), axis=2) & prediction.in_view
        weights = inliers * _student_weights(squares.sum(axis=2), self._measured.sum(axis=2))
        self._precisions = weights[..., None] / variances
        self._by_user = prediction.by_user[..., : self._dimensions]
        return self._by_user, prediction.by_terms

    def _solve(
        self, reduced: FloatArray, follows: FloatArray, own: FloatArray, residuals: FloatArray, slips: FloatArray
    ) -> FloatArray:
        """The step of ξ, from the sightings' and the users' own rows once the users are eliminated."""
        root_own = np.sqrt(own)
        root_weights = np.sqrt(self._weights)[:, None]
        design = np.concatenate([reduced, -root_own[..., None] * follows], axis=1) * root_weights[..., None]
        design = design.reshape(-1, design.shape[2])
        misses = (np.concatenate([residuals, root_own * slips], axis=1) * root_weights).ravel()
        prior = np.repeat(np.minimum(_student_weights(np.sum(self._whitened**2, axis=1), self._ranks), 1), TERMS)
        information = design.T @ design
        values, vectors = np.linalg.eigh(information + np.diag(prior))
        inverse = vectors / np.maximum(values, prior.min()) @ vectors.T
        # The Fisher information of Student's t is (ν + 1)/(ν + 3) of a Gaussian's with the same scale.
        self._covariance = inverse + 2 / (_NU + 1) * (inverse - inverse * prior @ inverse)
        return np.asarray(inverse @ (design.T @ misses - prior * self._whitened.ravel()))


def _student_weights(squares: FloatArray, dimensions: int | np.ndarray) -> FloatArray:
    """(ν + k) / (ν + d²): the weight, in reweighted least squares, of a residual d in k dimensions."""
    return np.asarray((_NU + dimensions) / (_NU + squares))
