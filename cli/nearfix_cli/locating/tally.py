"""The few numbers kept of each fix and state, for the summary, the plot and the decision to look for a fault."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfix.fusion.results import CHI2_95, CHI2_95_3D, Fix, State, Status
from nearfix.site.model import Site
from nearfix.support.printing import length as length
from nearfix.support.text import counted
from nearfix.types import FloatArray, IntArray

STATUSES: tuple[Status, ...] = get_args(Status)
_STATES: tuple[State, ...] = get_args(State)
_CHI2 = {2: CHI2_95, 3: CHI2_95_3D}
_EXACT_TRUTH = 0.01  # metres. A true position is seldom better, so a smaller error shows no fault.

Scores = NDArray[Any]
"""For each epoch: status, position, radius (the 95% region's longest semi-axis), error, and whether the truth is
inside that region. The error is NaN without a truth, and infinite with a truth but no position."""


def _score_type(dimensions: int) -> np.dtype[Any]:
    return np.dtype(
        [("status", "u1"), ("position", "f8", dimensions), ("radius", "f8"), ("error", "f8"), ("inside", "?")]
    )


def radii(covariances: FloatArray) -> FloatArray:
    """The longest semi-axis of each 95% ellipse or ellipsoid."""
    return np.asarray(np.sqrt(_CHI2[covariances.shape[-1]] * np.maximum(np.linalg.eigvalsh(covariances)[..., -1], 0)))


def score(statuses: ArrayLike, positions: FloatArray, covariances: FloatArray, truth: FloatArray | None) -> Scores:
    """Positions are NaN where there are none. Where the truth lacks z, only x and y are compared."""
    count, dimensions = positions.shape
    scores, placed = np.zeros(count, _score_type(dimensions)), ~np.isnan(positions[:, 0])
    scores["status"] = np.argmax(np.asarray(statuses)[:, None] == np.array(STATUSES), axis=1)
    scores["position"], scores["radius"], scores["error"] = positions, np.nan, np.nan
    scores["radius"][placed] = radii(covariances[placed])
    for d in range(2, 0 if truth is None else min(dimensions, truth.shape[1]) + 1):
        assert truth is not None
        known = ~np.isnan(truth[:, :d]).any(axis=1)
        scores["error"][known], both = np.inf, known & placed
        misses, precisions = positions[both, :d] - truth[both, :d], np.linalg.pinv(covariances[both, :d, :d])
        scores["error"][both] = np.linalg.norm(misses, axis=1)
        scores["inside"][both] = np.einsum("ei,eij,ej->e", misses, precisions, misses) <= _CHI2[d]
    return scores


def known_errors(scores: Scores) -> list[float | None]:
    return [error if math.isfinite(error) else None for error in scores["error"].tolist()]


def having(scores: Scores, status: Status) -> Scores:
    chosen: Scores = scores[scores["status"] == STATUSES.index(status)]
    return chosen


def shares(scores: Scores) -> str:
    return ", ".join(f"{np.count_nonzero(scores['status'] == i)} {status}" for i, status in enumerate(STATUSES))


@dataclass
class Tally:
    site: Site
    fixes: Scores
    usage: IntArray
    """How often each station was used, rejected and missing, shape (stations, 3)."""
    track: Scores | None = None

    @classmethod
    def empty(cls, site: Site, epochs: int) -> Self:
        usage = np.zeros((len(site.stations), len(_STATES)), np.int64)
        return cls(site, np.zeros(epochs, _score_type(site.dimensions)), usage)

    def enter(self, start: int, scores: Scores, usage: IntArray) -> None:
        self.fixes[start : start + len(scores)] = scores
        self.usage += usage

    def summary(self) -> list[str]:
        total = len(self.fixes)
        usage = zip(self.site.stations, self.usage[:, 0] / total, strict=True)
        lines = [
            f"{counted(total, 'epoch')}: {shares(self.fixes)}.",
            f"Stations used: {', '.join(f'{station.id} {share:.0%}' for station, share in usage)}.",
            *self._errors(self.fixes, "fixes"),
        ]
        if self.track is not None:
            lines += [f"Track: {shares(self.track)}.", *self._errors(self.track, "states")]
        return lines

    def _errors(self, scores: Scores, noun: str) -> list[str]:
        lines, region = [], "ellipse" if self.site.dimensions == 2 else "ellipsoid"
        for status in ("ok", "degraded"):
            chosen = having(scores, status)
            if len(chosen := chosen[np.isfinite(chosen["error"])]):
                median, tail, worst = map(length, np.percentile(chosen["error"], [50, 95, 100]))
                rms = length(math.sqrt(np.mean(chosen["error"] ** 2)))
                lines += [
                    f"Error of the {status} {noun}: median {median}, RMS {rms}, 95th percentile {tail}, worst {worst}.",
                    f"  The 95% {region} holds the truth in {chosen['inside'].sum()} of {len(chosen)}.",
                ]
        return lines

    def fits_badly(self) -> bool:
        """Whether a wrong setting is likely: few good fixes, a station often rejected, or a truth often missed."""
        used, rejected, _ = self.usage.T
        heard = [station for station, count in zip(self.site.stations, used + rejected, strict=True) if count]
        if not heard:
            return False
        # One array alone is never ok, unless its antennas surround the user.
        best: Status = "ok" if len(heard) > 1 or heard[0].array.all_round else "degraded"
        fixes = self.fixes[np.isfinite(self.fixes["error"])]
        missed = ~fixes["inside"] & (fixes["error"] > _EXACT_TRUTH)
        few = np.count_nonzero(self.fixes["status"] <= STATUSES.index(best)) < 0.6 * len(self.fixes)
        return bool(few or (rejected > 0.3 * (used + rejected)).any() or missed.sum() > 0.3 * len(missed))


def score_fixes(site: Site, fixes: Sequence[Fix], truth: FloatArray | None) -> tuple[Scores, IntArray]:
    """The scores of some fixes, and their part of `Tally.usage`."""
    d = site.dimensions
    positions, covariances = np.full((len(fixes), d), np.nan), np.zeros((len(fixes), d, d))
    for row, fix in enumerate(fixes):
        if fix.position is not None:
            positions[row], covariances[row] = fix.position, fix.covariance
    states = np.array([[_STATES.index(verdict.state) for verdict in fix.stations] for fix in fixes])
    usage = (states[..., None] == np.arange(len(_STATES))).sum(axis=0)
    return score([fix.status for fix in fixes], positions, covariances, truth), usage
