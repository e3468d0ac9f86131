"""Whether a turn or a move of one station explains its residuals.

A change θ of the pose shifts what the station measures at a place x by Δ(x) = h(x; pose + θ) − h(x; pose). θ is fitted
to the residuals d by Gauss-Newton steps with Student's t errors, since a blocked path leaves a residual of any size:

    cost(θ) = Σ (ν + n)/2 · ln(1 + (d − Δ)ᵀ·S⁻¹·(d − Δ) / (ν·s²)) + ½·Σ (θ/σ)²

s² is the scatter that the fit leaves, and σ the prior of a `Motion`. Laplace's approximation chooses among the motions.

An imperfect array has a bias that is smooth in direction, and that no number of fixes averages out. So the test is not
whether θ is significant. It is whether Δ is several times as large as a single fix's scatter.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.residuals import METRES, squared_lengths
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.model.geometry import POSE_TERMS, Pose, frame
from nearfix.types import FloatArray

POSITION = [POSE_TERMS.index(name) for name in ("x", "y", "z")]
ANGLES = [POSE_TERMS.index(name) for name in ("rotation", "tilt", "roll")]

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −13 and −7 dB.
DEGREES_OF_FREEDOM = 3.0
"""ν, about that of a direct path among echoes."""
DISAGREES = 9.0
"""The squared distance of three standard deviations."""
LEAST_PLACES = 14
"""A change must explain the residuals at so many places."""
LEAST_SIZES, DIRECTION_SPREADS = (5.5, 3.5), (0.1, 0.35)
"""Δ must be so many times the scatter, where the cosines of those places have these standard deviations. Over a narrow
range of directions a turn can imitate an array's bias, and then leaves too little scatter."""
LEAST_SPREAD = 1 / 40
"""Of the site's extent: the places' standard deviation along their longest axis. A standing user's fixes have less."""
ECHO_METRES, ECHO_COSINE = 1.0, 0.12
"""A station that is blocked sees the user's mirror image, which is at least so far off, or in so different a direction.
Along a straight walk that looks like a large change. An image in the floor or the ceiling always looks like a lift."""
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

    positions: FloatArray
    values: FloatArray
    precisions: FloatArray
    others_misfit: FloatArray
    used: NDArray[np.bool_]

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
    explained: NDArray[np.bool_]
    """For each place, whether it is since the change, and fits it."""
    misfit: float
    """The scatter that is left, at this station and among the others."""
    size: float
    """The median squared length of Δ, in the residuals' standard deviations."""
    cosine_shift: float
    """The median length of Δ in the cosines."""


def shift_of(pose: Pose, terms: FloatArray, positions: FloatArray) -> FloatArray:
    """Δ at each position, with the delay in metres."""
    return np.asarray(METRES * (_changed(pose, terms).direct_path(positions) - pose.direct_path(positions)))


def find_change(pose: Pose, evidence: Evidence, extent: float) -> PoseChange | None:
    """The change of this pose that the latest places show beyond doubt, if any. `extent` is the site's, in metres."""
    before = evidence.squared_distances()
    if np.count_nonzero(before > DISAGREES) < LEAST_PLACES:
        return None
    terms = _likeliest(pose, evidence.at(before > DISAGREES))
    shift = shift_of(pose, terms, evidence.positions)
    after, sizes = evidence.squared_distances(shift), squared_lengths(shift, evidence.precisions)
    supports = (sizes > DISAGREES) & (3 * after < before)
    contradicts = (sizes > DISAGREES) & (before < after) & evidence.used
    # As in Page's test, the change is put where the votes since then add up to most.
    votes = np.cumsum((supports - 2.0 * contradicts)[::-1])
    is_since = np.arange(len(votes))[::-1] <= votes.argmax()
    if votes.max() < LEAST_PLACES:
        return None
    explained = supports & is_since
    direct = is_since & (supports | evidence.used)
    own, others = evidence.at(direct).scatter(shift[direct]), float(np.median(evidence.others_misfit[direct]))
    places = evidence.positions[explained]
    directions = float(np.linalg.norm(pose.direct_path(places)[:, [COSINE, UP_COSINE]].std(axis=0)))
    if np.median(sizes[direct]) < np.interp(directions, DIRECTION_SPREADS, LEAST_SIZES) ** 2 * max(own, others):
        return None
    across, along = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(places[:, :2].T)), 0)) / extent
    turned = np.median(np.linalg.norm(shift[explained][:, [COSINE, UP_COSINE]], axis=1))
    is_large = turned > ECHO_COSINE or np.linalg.norm(terms[POSITION]) > ECHO_METRES
    if np.linalg.norm(terms[POSITION]) > FARTHEST_MOVE * extent or _is_straight_back(pose, terms[POSITION]):
        return None
    if (across if is_large else along) < LEAST_SPREAD or abs(terms[POSITION[2]]) > ECHO_METRES:
        return None
    return PoseChange(terms, explained, own + others, float(np.median(sizes[direct])), float(turned))


def is_undone(pose: Pose, terms: FloatArray, evidence: Evidence) -> bool:
    """Whether the latest places fit the site file's pose again, and not this change of it."""
    shift = shift_of(pose, terms, evidence.positions)
    before, after = evidence.squared_distances(), evidence.squared_distances(shift)
    telling = evidence.used & (squared_lengths(shift, evidence.precisions) > DISAGREES)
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
