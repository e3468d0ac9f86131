"""How well any unbiased estimator can do: the Cramér-Rao bounds, for every radio.

For samples y = μ(θ) + n in white complex noise of variance σ², the covariance of θ's estimate is at least the inverse
of the Fisher information 2/σ²·Re(JᴴJ), where J = ∂μ/∂θ.

`subcarriers` and `combiner` are as for `ChannelEstimator`, and noise variances are per sample.
"""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.results import Path
from nearfix.model.arrays import Array, LinearArray
from nearfix.model.coordinates import DELAY, SPEED_OF_LIGHT
from nearfix.model.fisher import channel_jacobian, coordinate_bounds, gram, unknowns_bound
from nearfix.model.radio import Radio
from nearfix.site.model import Site
from nearfix.types import FloatArray


def path_bounds(
    array: Array,
    angles: ArrayLike,
    ranges: ArrayLike,
    gains: ArrayLike,
    noise_variance: float,
    *,
    up_cosines: ArrayLike = 0.0,
    delays: ArrayLike = 0.0,
    subcarriers: ArrayLike | None = None,
    combiner: ArrayLike | None = None,
) -> FloatArray:
    """Bound on the covariance of each path's (angle, range[, up cosine][, delay]), shape (paths, n, n).

    Angles are in radians from the axis, ranges in metres and delays in seconds. A line has no up cosine, and one
    subcarrier has no delay. `gains` has shape (paths,), or (paths, looks) for looks on one carrier and one clock.
    The variance is infinite for the range at two antennas, and for the angle too at one.
    """
    radio = Radio(array, subcarriers, combiner)
    distances = np.asarray(ranges, dtype=np.float64)
    coordinates = np.stack(np.broadcast_arrays(np.cos(angles), 1 / distances, up_cosines, delays), axis=-1)
    scale = np.ones((len(coordinates), len(radio.observes)))
    scale[:, 0] = -1 / np.sin(angles)
    scale[:, 1] = -(distances**2)
    bounds = coordinate_bounds(radio, coordinates, gains, noise_variance) * scale[:, :, None] * scale[:, None]
    unmeasured = [row for row, coordinate in enumerate(radio.observes) if coordinate not in radio.measures]
    bounds[:, unmeasured, unmeasured] = np.inf
    return np.asarray(bounds)


def channel_bound(
    channel: ArrayLike,
    paths: int | Sequence[Path],
    noise_variance: float,
    *,
    array: Array | None = None,
    subcarriers: ArrayLike | None = None,
    combiner: ArrayLike | None = None,
    looks: int = 1,
) -> float:
    """Bound on the channel's normalised mean squared error. The `array` is a line unless given.

    Without a combiner each real unknown of a path costs half the noise variance, so the number of `paths` is enough.
    Through a combiner the bound depends on the paths themselves. Several `looks` are the channel's last axis, and each
    adds its own gains to the unknowns.
    """
    shape = np.shape(channel)
    energy = float(np.sum(np.abs(channel) ** 2))
    if combiner is None:
        one_subcarrier = Radio(array or LinearArray(shape[0], wavelength=1.0))
        unknowns = 2 + len(one_subcarrier.measures)  # the complex gain, and what the wavefront tells
        if len(shape) > 1 + (looks > 1) and shape[1] > 1:
            unknowns += 1  # the delay
        count = int(paths) if isinstance(paths, int | Integral) else len(paths)
        return count * (unknowns + 2 * (looks - 1)) / 2 * noise_variance / energy
    if looks > 1:
        raise InputError(
            "Through a combiner the bound needs each look's gains, which paths do not hold. Give one look."
        )
    if array is None or isinstance(paths, int | Integral):
        raise InputError("Through a combiner, the bound needs the array and the paths, not just their number.")
    radio = Radio(array, subcarriers, combiner)
    behind = [path.behind for path in paths]
    jacobian = channel_jacobian(radio, [path.coordinates for path in paths], [path.gain for path in paths], behind)
    return float(np.sum(unknowns_bound(radio, jacobian, noise_variance) * gram(jacobian))) / energy


def position_bound(site: Site, position: ArrayLike, snrs: Sequence[float] | FloatArray) -> FloatArray | None:
    """Bound on the covariance of a user's (x, y), or (x, y, z) where the height is a range; None if they are not fixed.

    `snrs` holds each station's direct-path power over its noise, per antenna and subcarrier, and linear; zero where it
    is blocked. The user's clock is unknown. Declared errors of poses and clocks count; other paths do not, nor does
    the fall of amplitude across an array. A station's looks each have that SNR. They all tell the direction, but each
    packet has its own timing, so only the first tells the delay.

    Echoes can mislead a fix or, off known walls, carry it. The bound ignores both, and so can rank two designs the
    wrong way round. Compare designs with `nearfix plan`.
    """
    size = site.dimensions
    given = np.asarray(position, dtype=np.float64)
    point = given if size == len(given) == 3 else np.append(given[:2], site.user_height)
    information = np.zeros((size + 1, size + 1))  # the last is the clock's, in metres
    for station, snr in zip(site.stations, snrs, strict=True):
        if snr > 0:
            radio = station.radio
            pose = station.pose
            if radio.combiner is None and len(band := radio.offsets) > 2:  # one path tells only the band's two moments
                edges = band.mean() + band.std() * np.array([-1, 1])
                snr = snr * len(band) / 2
                radio = Radio(radio.array, edges, squint=radio.squint, plane_wave=radio.plane_wave, live=radio.live)
            covariance = coordinate_bounds(radio, [pose.direct_path(point)], [1.0], 1 / snr, pose.ahead(point) < 0)[0]
            looks = np.where(np.equal(radio.observes, DELAY), station.polarizations_used, station.look_count)
            covariance = covariance / np.sqrt(np.outer(looks, looks))
            by_pose = pose.pose_jacobian(point)[list(radio.observes)]
            covariance = covariance + by_pose @ station.full_pose_covariance @ by_pose.T
            by_state = np.pad(pose.position_jacobian(point)[:, :size], [(0, 0), (0, 1)])
            by_state[DELAY, size] = 1 / SPEED_OF_LIGHT
            timed = DELAY in radio.observes and station.timing_sigma is not None
            if timed:
                covariance[-1, -1] += (station.timing_sigma or 0.0) ** 2
            used = [c for c in radio.measures if c != DELAY or timed]
            rows = [radio.observes.index(c) for c in used]
            scales = np.sqrt(np.diag(covariance))[rows, None]
            slopes = by_state[used] / scales
            information += slopes.T @ np.linalg.solve(covariance[np.ix_(rows, rows)] / scales / scales.T, slopes)
    if information[size, size] == 0:  # no station is on the clock, which then is no unknown
        information[size, size] = np.trace(information)
    if np.linalg.matrix_rank(information, 1e-14 * np.trace(information), hermitian=True) <= size:
        return None
    return np.asarray(np.linalg.inv(information)[:size, :size], dtype=np.float64)
