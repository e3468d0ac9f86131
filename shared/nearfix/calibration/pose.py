"""What to adjust of each station, under which prior, and whether a pose that is stated as exact has to give way.

A pose with `position_sigma_m` or `rotation_sigma_deg` is always adjusted, since the walk can at least narrow it. Any
other moves only where that helps. In a survey it must predict the points that are left out (`bias`). Without one, the
stations' sightings must agree more closely, by a margin for each thing that is set free, and the move must exceed its
own error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from nearfix.adjustment import (
    OFFSET_TERMS,
    PLACE_TERMS,
    TURN_TERMS,
    Adjustment,
    Sightings,
    displacement,
    pose_prior,
)
from nearfix.adjustment.sightings import cosine_periods, tolerance, wrapped
from nearfix.calibration.bias import Misses, pose_helps
from nearfix.calibration.walk import Walk
from nearfix.estimation.paths.bias import unit_bias
from nearfix.fusion.error_scale import LEAST_HIDDEN_MISFIT
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.site.model import Environment, Station
from nearfix.types import FloatArray

ROUGH = (0.5, math.radians(5))
"""The standard deviations, in metres and radians, of a pose of which the site file is only a guess."""
TAPE = (0.02, math.radians(3))
"""Those of a pose by tape and eye. They are assumed where the poses must give the frame, and state no error."""

_ANY_OFFSET = 1.0
_PLAN_TERMS = PLACE_TERMS[:2]
_FRAME_FREEDOMS = 4
_FAR_BETTER = math.log(1.5)  # in the mean logarithm of the misses
_BY_CHANCE = 0.01  # how often a pose or a tape that is as good as stated may be taken for a worse one
_MARGIN = 0.15
"""By this much the mean logarithm of one station's misses must fall, for each turn or move that is set free."""


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """What to fit of one station."""

    declared: Station
    keep_pose: bool = False
    """Fit only the offsets, which belong to the gains."""
    keep_gains: bool = False
    """Fit no offsets."""
    environment: Environment = "reflective"
    is_imperfect: bool = False
    """Whether the array is known to be imperfect, which saves finding that out."""
    assumed: tuple[float, float] = ROUGH
    """The standard deviations of its position and its angles, where it states none."""
    widening: float = 1.0
    """The factor on the standard deviation of its position, where the walk has shown the tape to be worse."""
    reach: tuple[float, float] = (2.0, 15.0)
    """The metres and degrees beyond which a fitted pose shows a mistake, and is no correction of the declared one."""

    @cached_property
    def cosines(self) -> list[int]:
        """The coordinates of a path that give its direction."""
        return [COSINE, UP_COSINE] if self.declared.array.dimensions > 1 else [COSINE]

    @cached_property
    def scales(self) -> FloatArray:
        """How far each term may be from the declared one, whatever the station states; zero if it is not fitted."""
        metres, radians = (0.0, 0.0) if self.keep_pose else ROUGH
        return np.sqrt(pose_prior(self.declared, metres, radians, _ANY_OFFSET * (not self.keep_gains)).diagonal())

    @property
    def is_uncertain(self) -> bool:
        """Whether the station states an error of its pose, and may be moved."""
        return not self.keep_pose and bool(self.declared.position_sigma or self.declared.rotation_sigma)

    @property
    def least_bias(self) -> float:
        """The error in a cosine that the slightest imperfection would cause. Less is not the array's doing."""
        return float(unit_bias(self.declared.radio)[self.cosines].mean() * np.sqrt(LEAST_HIDDEN_MISFIT))

    @cached_property
    def tolerance(self) -> FloatArray:
        """How far each cosine of a path may lie from the expected one for it to be taken for the direct path."""
        return tolerance(self.declared.radio)[: len(self.cosines)]

    @property
    def least_epochs(self) -> int:
        """With fewer, the unknowns fit any data."""
        return 2 if self.keep_pose else 5

    def prior(self, assumed: tuple[float, float] | None = None) -> FloatArray:
        """The covariance of the terms: the errors that the station states, and the `assumed` ones for the rest."""
        station = self.declared
        metres, radians = assumed or self.assumed
        metres, radians = self.widening * (station.position_sigma or metres), station.rotation_sigma or radians
        sigmas = (0.0, 0.0) if self.keep_pose else (metres, radians)
        return pose_prior(station, *sigmas, _ANY_OFFSET * (not self.keep_gains))

    def wrapped(self, differences: FloatArray) -> FloatArray:
        """Differences of the cosines (..., cosines), less the whole number of grating lobes that they span."""
        return wrapped(differences, cosine_periods(self.declared.radio)[: len(self.cosines)])

    def sensitivities(self, station: Station, positions: FloatArray) -> FloatArray:
        """Derivative of each direct path's cosines by the terms, shape (positions, cosines, 8)."""
        return station.pose.pose_jacobian(positions)[:, self.cosines]


def with_needed_moves(
    problems: Sequence[PoseProblem],
    walk: Walk,
    sightings: Sightings,
    free: Adjustment,
    readjust: Callable[[FloatArray], Adjustment],
) -> Adjustment:
    """The adjustment in which only those poses move that need to. In `free` all could, and `readjust` takes priors."""
    priors = np.array([problem.prior() for problem in problems])
    if walk.is_survey:
        kept = [s for s, problem in enumerate(problems) if not _helps_a_survey(problem, s, walk, sightings, free)]
        for s in kept:
            priors[s] = replace(problems[s], keep_pose=True).prior()
        return readjust(priors) if any(not problems[s].keep_pose for s in kept) else free
    as_stated = np.array([problem.prior((0.0, 0.0)) for problem in problems])
    trials = []
    for candidate, freedoms in _candidates(problems, as_stated):
        found = free if np.array_equal(candidate, priors) else readjust(candidate)
        if not freedoms or _is_significant(found, (candidate != as_stated).any(axis=2)):
            trials.append((found, freedoms))
    return min(trials, key=lambda trial: trial[0].log_miss + _MARGIN * trial[1] / len(problems))[0]


def tape_excess(
    problems: Sequence[PoseProblem], taped: Adjustment, readjust: Callable[[FloatArray], Adjustment]
) -> float:
    """The factor by which the stations' positions were measured worse than their priors say, or 1.

    Bearings give the shape of a site, so only the four freedoms of its frame follow the tape: a shift, a turn and a
    scale in the plan. The other moves are the tape's errors, and their χ² over its degrees of freedom is the factor's
    square. The tape is doubted if the `taped` adjustment moves more than one station too far, since it withstands one
    blunder, or if the stations agree far better once their positions are only roughly known.
    """
    variances = np.array([problem.prior()[0, 0] for problem in problems])
    is_free = variances > 0
    size = len(_PLAN_TERMS)
    freedoms = size * int(is_free.sum()) - _FRAME_FREEDOMS
    if freedoms <= 0:
        return 1.0

    def squares(found: Adjustment) -> FloatArray:
        return np.sort(np.sum(found.terms[is_free][:, _PLAN_TERMS] ** 2, axis=1) / variances[is_free])

    factor = max(ROUGH[0] / math.sqrt(variances[is_free].min()), 1.0)
    rough = readjust(np.array([replace(problem, widening=factor).prior() for problem in problems]))
    blunders = int(freedoms > size)
    is_strained = squares(taped)[: is_free.sum() - blunders].sum() > chdtri(freedoms - blunders * size, _BY_CHANCE)
    if is_strained or rough.log_miss < taped.log_miss - _FAR_BETTER:
        return max(math.sqrt(squares(rough).sum() / freedoms), 1.0)
    return 1.0


def plausible(declared: Station, fitted: Station, metres: float = 2.0, degrees: float = 15.0) -> bool:
    """Whether the fitted pose is near enough to the declared one to be its correction."""
    step = displacement(declared, fitted)
    return bool(np.linalg.norm(step[PLACE_TERMS]) < metres and np.degrees(np.linalg.norm(step[TURN_TERMS])) < degrees)


def _is_significant(found: Adjustment, is_freed: NDArray[np.bool_]) -> bool:
    """Whether these terms, shape (stations, 8), have moved further than their own errors would move them."""
    steps, chosen = found.terms[is_freed], is_freed.ravel()
    square = steps @ np.linalg.lstsq(found.covariance[np.ix_(chosen, chosen)], steps)[0]
    return bool(square > chdtri(len(steps), _BY_CHANCE))


def _candidates(problems: Sequence[PoseProblem], as_stated: FloatArray) -> Iterator[tuple[FloatArray, int]]:
    """Priors, with the number of turns and moves that they set free: none, one station's, and all."""
    yield as_stated, 0
    exact = [s for s, problem in enumerate(problems) if not np.array_equal(problem.prior(), as_stated[s])]
    for s in exact:
        for freedoms, assumed in enumerate([(0.0, ROUGH[1]), ROUGH], 1):
            priors = as_stated.copy()
            priors[s] = problems[s].prior(assumed)
            yield priors, freedoms
    if len(exact) > 1:
        yield np.array([problem.prior() for problem in problems]), len(exact) + 1


def _helps_a_survey(problem: PoseProblem, s: int, walk: Walk, sightings: Sightings, free: Adjustment) -> bool:
    agrees = free.agrees[:, s]
    if problem.keep_pose or problem.is_uncertain or agrees.sum() < problem.least_epochs:
        return not problem.keep_pose
    size = len(problem.cosines)
    positions = walk.positions[agrees]
    expected = problem.declared.pose.direct_path(positions)[:, problem.cosines]
    # An imperfect array gets its offsets in any case, so that a constant bias does not pass for a move.
    scales = (replace(problem, keep_gains=False) if problem.is_imperfect else problem).scales
    misses = Misses(
        problem.wrapped(expected),
        problem.wrapped(sightings.cosines[agrees, s, :size] - expected),
        sightings.variances[agrees, s, :size].mean(axis=1),
        problem.sensitivities(problem.declared, positions) * scales,
    )
    return pose_helps(misses.at_points(walk.points[agrees]), OFFSET_TERMS, problem.is_imperfect, problem.least_bias)
