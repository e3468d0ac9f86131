"""Whether a turn or a move of one station explains its residuals.

A change θ of the pose shifts what the station measures at a place x by Δ(x) = h(x; pose + θ) − h(x; pose). θ is fitted
to the residuals d by Gauss-Newton steps with Student's t errors, since a blocked path leaves a residual of any size:

    cost(θ) = Σ (ν + n)/2 · ln(1 + (d − Δ)ᵀ·S⁻¹·(d − Δ) / (ν·s²)) + ½·Σ (θ/σ)²

s² is the scatter that the fit leaves, and σ the prior of a `Motion`. Laplace's approximation chooses among the motions.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.residuals import COSINES, DEGREES_OF_FREEDOM, ECHO_COSINE, METRES, squared_lengths
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.model.geometry import POSE_TERMS, Pose, frame
from nearfix.types import FloatArray, IntArray

POSITION = [POSE_TERMS.index(name) for name in ("x", "y", "z")]
ANGLES = [POSE_TERMS.index(name) for name in ("rotation", "tilt", "roll")]

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −13 to −7 dB.
TELLS = 2.25
"""A place has a vote on a change if that shifts it by this squared distance."""
LEAST_PLACES = 14
"""A change must explain the residuals at so many places."""
LEAST_SPREAD = 1 / 40
"""Of the site's extent: the places' standard deviation along their longest axis. A standing user's fixes have less."""
ECHO_METRES = 1.0
"""A station that is blocked sees the user's mirror image, which is at least so far off, or ECHO_COSINE aside.
Along a straight walk that looks like a large change. An image in the floor or the ceiling always looks like a lift."""
LEAST_SWEEP, GREATEST_LOSS_DB = 0.04, 3.0
"""But an image does not keep its angle to the user while the user's cosine varies by this standard deviation, and it
seldom loses as little of its level."""
LEAST_IMAGE_METRES = 0.1
"""The echo in the wall that a station hangs on looks like a move straight back, by twice their distance."""
FARTHEST_MOVE = 0.2
"""Of the site's extent. A fit that needs more is taken to explain fixes that were mirror images."""
_ITERATIONS, _CONVERGED = 15, 0.05


class Motion(NamedTuple):
    """A kind of change, by the standard deviations of its prior."""

    radians: float
    metres: float
    first_lift: float = 0.0
    """The metres up from which the fit starts. At a level line of antennas, a lift has no slope at zero."""
    is_straight: bool = False
    """Whether it only goes straight back or ahead, and level."""


TURN, MOVE, BOTH = Motion(math.radians(5), 0.0), Motion(0.0, 0.3), Motion(math.radians(5), 0.3)
FAR_MOVE = Motion(0.0, 10.0, first_lift=3.0)
STRAIGHT_MOVE = Motion(0.0, 1.0, is_straight=True)
_LEAST_ADVANTAGE = {TURN: 0.0, MOVE: 1.0, BOTH: 5.0, FAR_MOVE: 0.0, STRAIGHT_MOVE: -2.0}
"""Nats. Over a short walk a move looks like a turn, which is more common, and like an echo, which is commoner still."""


class Evidence(NamedTuple):
    """One station's part of `Residuals`, at places in the order of their fixes."""

    indices: IntArray
    """Which of the latest places these are."""
    positions: FloatArray
    values: FloatArray
    precisions: FloatArray
    others_misfit: FloatArray
    used: NDArray[np.bool_]
    losses: FloatArray
    """As `Baseline.losses`."""

    def at(self, chosen: NDArray[np.bool_] | slice) -> "Evidence":
        return Evidence._make(field[chosen] for field in self)

    def squared_distances(self, shift: FloatArray | float = 0.0) -> FloatArray:
        return squared_lengths(self.values - shift, self.precisions)

    def scatter(self, shift: FloatArray) -> float:
        """s², from the median of the squared distances. That of χ² with n degrees of freedom is about n − 0.6."""
        counts = np.count_nonzero(np.diagonal(self.precisions, axis1=1, axis2=2), axis=1)
        return max(float(np.median(self.squared_distances(shift) / np.maximum(counts - 0.6, 0.4))), 1.0)


class PoseChange(NamedTuple):
    terms: FloatArray
    """θ over the POSE_TERMS, in metres and radians."""
    scatter: float
    """s², which the fit leaves at this station."""
    others_scatter: float
    explained: NDArray[np.bool_]
    """For each place, whether it is since the change, and fits it."""

    @property
    def misfit(self) -> float:
        return self.scatter + self.others_scatter


def shift_of(pose: Pose, terms: FloatArray, positions: FloatArray) -> FloatArray:
    """Δ at each position, with the delay in metres."""
    return np.asarray(METRES * (_changed(pose, terms).direct_path(positions) - pose.direct_path(positions)))


def fit_change(pose: Pose, evidence: Evidence, latest: int) -> PoseChange:
    """The change of this pose that best explains so many of the latest places."""
    recent = evidence.at(slice(-latest, None))
    terms = _likeliest(pose, recent)
    shift = shift_of(pose, terms, evidence.positions)
    before, after = evidence.squared_distances(), evidence.squared_distances(shift)
    tells = squared_lengths(shift, evidence.precisions) > TELLS
    supports, contradicts = tells & (2 * after < before), tells & (before < after) & evidence.used
    # As in Page's test, the change is put where the votes since then add up to most.
    votes = np.cumsum((supports - 2.0 * contradicts)[::-1])
    is_since = np.arange(len(votes))[::-1] <= votes.argmax()
    scatter = recent.scatter(shift[-latest:])
    explained = supports & is_since & (votes.max() >= LEAST_PLACES)
    return PoseChange(terms, scatter, float(np.median(recent.others_misfit)), explained)


def is_knock(pose: Pose, change: PoseChange, evidence: Evidence, extent: float) -> bool:
    """Whether enough places show the change, and no echo would look the same. `extent` is the site's, in metres."""
    since, move = evidence.at(change.explained), change.terms[POSITION]
    if not change.explained.any() or np.linalg.norm(move) > FARTHEST_MOVE * extent:
        return False
    if _is_straight_back(pose, move) or abs(move[2]) > ECHO_METRES:
        return False
    across, along = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(since.positions[:, :2].T)), 0)) / extent
    turned = np.median(np.linalg.norm(shift_of(pose, change.terms, since.positions)[:, COSINES], axis=1))
    has_swept = pose.direct_path(since.positions)[:, COSINE].std() > LEAST_SWEEP
    is_turn = has_swept and np.median(since.losses) < GREATEST_LOSS_DB
    may_be_image = np.linalg.norm(move) > ECHO_METRES or (turned > ECHO_COSINE and not is_turn)
    return bool((across if may_be_image else along) >= LEAST_SPREAD)


def is_undone(pose: Pose, terms: FloatArray, evidence: Evidence) -> bool:
    """Whether the latest places fit the site file's pose again, and not this change of it."""
    shift = shift_of(pose, terms, evidence.positions)
    before, after = evidence.squared_distances(), evidence.squared_distances(shift)
    telling = evidence.used & (squared_lengths(shift, evidence.precisions) > TELLS)
    votes = (3 * before < after)[telling] - 2.0 * (after < before)[telling]
    return bool(np.cumsum(votes[::-1]).max(initial=0) >= LEAST_PLACES)


def _is_straight_back(pose: Pose, move: FloatArray) -> bool:
    """Whether this is where the wall behind the station would put its image."""
    along, ahead, _ = frame(pose.rotation) @ move
    return bool(-ahead > max(LEAST_IMAGE_METRES, 3 * abs(along)))


def _likeliest(pose: Pose, evidence: Evidence) -> FloatArray:
    fits = {motion: _fit(pose, evidence, motion) for motion in _LEAST_ADVANTAGE}
    shifts = {motion: shift_of(pose, terms, evidence.positions) for motion, (terms, _) in fits.items()}
    scatter = min(map(evidence.scatter, shifts.values()))
    exponents = (DEGREES_OF_FREEDOM + np.count_nonzero(np.diagonal(evidence.precisions, axis1=1, axis2=2), axis=1)) / 2

    def cost(motion: Motion) -> float:
        misfits = np.log1p(evidence.squared_distances(shifts[motion]) / (DEGREES_OF_FREEDOM * scatter))
        return float(exponents @ misfits) + fits[motion][1] + _LEAST_ADVANTAGE[motion]

    return fits[min(fits, key=cost)][0]


def _fit(pose: Pose, evidence: Evidence, motion: Motion) -> tuple[FloatArray, float]:
    """θ, and the nats that it costs: its prior's, and Occam's factor for its freedom."""
    sigmas, terms = np.zeros((2, len(POSE_TERMS)))
    sigmas[ANGLES], sigmas[POSITION] = motion.radians, motion.metres
    if not evidence.precisions[:, UP_COSINE, UP_COSINE].any():  # a line hardly sees its tilt and roll
        sigmas[ANGLES[1:]] = 0
    terms[POSITION[2]] = motion.first_lift
    scaled = np.divide(terms, sigmas, out=np.zeros_like(terms), where=sigmas > 0)  # θ/σ, whose prior is the unit one
    factor = np.diag(sigmas)  # θ = factor · scaled
    if motion.is_straight:
        factor[np.ix_(POSITION, POSITION)] = motion.metres * np.outer(frame(pose.rotation)[1], (1, 0, 0))
    nominal = pose.direct_path(evidence.positions)
    for _ in range(_ITERATIONS):
        changed = _changed(pose, factor @ scaled)
        shift = METRES * (changed.direct_path(evidence.positions) - nominal)
        weights = 1 / (evidence.scatter(shift) + evidence.squared_distances(shift) / DEGREES_OF_FREEDOM)
        jacobians = METRES[:, None] * changed.pose_jacobian(evidence.positions) @ factor
        weighted = jacobians.swapaxes(1, 2) @ (weights[:, None, None] * evidence.precisions)
        information = (weighted @ jacobians).sum(axis=0) + np.eye(len(sigmas))
        gradient = np.einsum("nki,ni->k", weighted, evidence.values - shift) - scaled
        step = np.linalg.solve(information, gradient)
        scaled += step
        if step @ gradient < _CONVERGED:
            break
    return factor @ scaled, float(scaled @ scaled + np.linalg.slogdet(information)[1]) / 2


def _changed(pose: Pose, terms: FloatArray) -> Pose:
    x, y, z = (pose.position + terms[POSITION]).tolist()
    rotation, tilt, roll = ((pose.rotation, pose.tilt, pose.roll) + terms[ANGLES]).tolist()
    return replace(pose, position=(x, y, z), rotation=rotation, tilt=tilt, roll=roll)
