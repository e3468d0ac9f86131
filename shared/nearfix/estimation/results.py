"""What channel estimators take and give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.support.printing import brief_repr
from nearfix.types import ComplexArray, FloatArray

_VALUES_AT_ONCE = 2**13
"""Responses are computed together up to this size, where their own work outweighs the fixed cost of NumPy's calls."""


class UnusableSamplesError(InputError):
    """A working antenna's sample is NaN, infinite, or too large to square."""


@dataclass(frozen=True, slots=True, eq=False)
class Path:
    """One propagation path, in the coordinates that its radio observes. Its error is Gaussian in them."""

    cosine: float
    """cos θ, with θ measured from the array's axis. A single antenna cannot tell it, and gives it a variance of 1."""
    inverse_range: float
    """1/r in 1/m, with r the distance from the array's centre to the source. Zero is the far field."""
    gain: complex
    """The complex gain at the array's centre, in the units of the samples. Over several looks it is their real RMS."""
    wavefront_covariance: FloatArray
    """Covariance of (cosine, inverse_range[, up_cosine][, delay]), without those that are None."""
    up_cosine: float | None = None
    """The cosine of the angle from the array's up. None for a line of antennas."""
    delay: float | None = None
    """The delay in seconds on the station's clock, within half a period of zero. None on one subcarrier."""
    behind: bool = False
    """Whether the source is behind the array. Only an array with depth can tell."""
    misfit: float = 0.0
    """The power at its delay that no ideal array would give, as a share of all there. It is zero unless the array was
    found, or is stated, to be imperfect. The covariance then includes a bias, which averaging does not remove."""

    __repr__ = brief_repr

    @property
    def observed(self) -> tuple[int, ...]:
        """The indices, in `coordinates`, of those that this path has."""
        return (
            (COSINE, INVERSE_RANGE) + (UP_COSINE,) * (self.up_cosine is not None) + (DELAY,) * (self.delay is not None)
        )

    @property
    def coordinates(self) -> tuple[float, float, float, float]:
        """(cosine, inverse_range, up_cosine, delay), with zero for None."""
        return self.cosine, self.inverse_range, self.up_cosine or 0.0, self.delay or 0.0

    @property
    def angle(self) -> float:
        """Radians from the array axis, 0 to π."""
        return math.acos(self.cosine)

    @property
    def range(self) -> float:
        """Metres from the centre of the array; inf in the far field."""
        return 1 / self.inverse_range if self.inverse_range > 0 else math.inf

    @property
    def covariance(self) -> FloatArray:
        """Covariance of (angle, range), shape (2, 2). Infinite on the axis and in the far field."""
        sine = math.sqrt(1 - self.cosine**2)
        scale = np.array([1 / sine if sine else math.inf, self.range * self.range])
        with np.errstate(invalid="ignore"):
            block = self.wavefront_covariance[:2, :2]
            return np.where(block == 0, 0.0, block * np.outer(scale, scale))


@dataclass(frozen=True, slots=True, eq=False)
class Place:
    """A position that a station measured by itself, because its antennas surround the user.

    Such a station's prior from fusion is a place too.
    """

    position: FloatArray
    """(x, y, z) in the site's frame, in metres."""
    covariance: FloatArray
    """The covariance in m² of (x, y) where the height is known, and otherwise of (x, y, z)."""
    weight: float = 1.0
    """The probability that the user is here. A snapshot's weights sum to 1 less the chance that it fits nowhere."""
    gain: complex = 0j
    """The factor that turns the station's model of this place into the channel."""
    delay: float = 0.0
    """The delay in seconds that is common to all antennas, beyond that of their distances."""

    __repr__ = brief_repr


@dataclass(frozen=True, slots=True, eq=False)
class ChannelEstimate:
    """An estimate of the channel in one snapshot, with the paths or the places that make it up."""

    channel: ComplexArray
    """The sum of the paths at each antenna, shape (antennas[, subcarriers][, looks])."""
    paths: tuple[Path, ...]
    """The paths that were found, the strongest first."""
    noise_variance: float
    """The noise variance per sample, in the squared units of the samples."""
    places: tuple[Place, ...] = ()
    """A station whose antennas surround the user has these instead of paths, the likeliest first."""
    warning: str | None = None
    """Why the estimate should be distrusted, if it should."""

    __repr__ = brief_repr


@dataclass(frozen=True, slots=True, eq=False)
class Prior:
    """Where a station's direct path must be. It says nothing of the delay, which depends on the clocks."""

    cosine: float
    """The expected cos θ, as in a `Path`."""
    inverse_range: float
    """The expected 1/r, in 1/m."""
    wavefront_covariance: FloatArray
    """Covariance of (cosine, inverse_range[, up_cosine])."""
    up_cosine: float | None = None
    """The expected cosine of the angle from the array's up. None for a line of antennas."""

    __repr__ = brief_repr

    @property
    def observed(self) -> tuple[int, ...]:
        return (COSINE, INVERSE_RANGE) + (UP_COSINE,) * (self.up_cosine is not None)

    @property
    def coordinates(self) -> tuple[float, float, float, float]:
        return self.cosine, self.inverse_range, self.up_cosine or 0.0, 0.0


def as_snapshot(samples: ArrayLike, shape: tuple[int, ...], *, batch: bool = False, looks: int = 1) -> ComplexArray:
    """The samples as complex numbers of a radio's shape; for a batch, with one more axis in front.

    Several `looks` are the last axis of that shape.
    """
    try:
        snapshot = np.ascontiguousarray(samples, dtype=np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples are not complex numbers: {error}.") from error
    if snapshot.shape[batch:] != shape:
        axes = ["antennas or outputs", "looks" if looks > 1 and len(shape) == 2 else "subcarriers", "looks"]
        expected = " by ".join(f"{count} {axis}" for count, axis in zip(shape, axes, strict=False))
        rule = " A batch has the snapshots along one more axis in front." if batch else ""
        raise InputError(f"The samples have shape {snapshot.shape}, but the radio has {expected}.{rule}")
    # Numba would compile every kernel again for a read-only or unaligned array.
    return snapshot if snapshot.flags.behaved else snapshot.copy()


def superpose(radio: Radio, paths: Sequence[Path]) -> ComplexArray:
    """The channel that the paths make at a radio's antennas, shape (antennas[, subcarriers])."""
    channel = np.zeros(radio.channel_shape, dtype=np.complex128)
    size = max(_VALUES_AT_ONCE // channel.size, 1)
    for first in range(0, len(paths), size):
        group = paths[first : first + size]
        responses = radio.response([path.coordinates for path in group], [path.behind for path in group])
        for path, response in zip(group, responses, strict=True):
            channel += path.gain * response
    return channel
