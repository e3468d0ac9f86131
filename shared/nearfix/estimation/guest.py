"""Somebody else's estimator in the loop. Its results are checked before fusion sees them."""

import cmath
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.protocol import Estimator
from nearfix.estimation.results import ChannelEstimate, Path, Place, Prior, superpose
from nearfix.model.coordinates import DELAY, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.site.conventions import look_axis, model_gains
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

_ROUNDING = 1e-6
"""How far a covariance's correlations may be from symmetric and positive semidefinite."""


class GuestEstimator:
    """Gives a guest the whole of `RefiningEstimator`.

    A guest with no `refine` declines every prior, and the channel of one with no `channel` is the sum of its paths.
    """

    def __init__(self, guest: Estimator, station: Station) -> None:
        if not callable(getattr(guest, "estimate", None)):
            raise InputError(
                f"The estimator's factory gave a {type(guest).__name__}, but it must give an object with a method "
                "estimate(samples, **options)."
            )
        self._guest, self._radio = guest, station.radio
        self._channel_shape = station.radio.channel_shape + look_axis(station)

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None, **more: Any
    ) -> ChannelEstimate:
        """The guest gets the options that are known, and a copy of the samples, which the loop needs again."""
        options: dict[str, Any] = {"paths": paths, "noise_variance": noise_variance, **more}
        known = {name: value for name, value in options.items() if value is not None}
        return self._checked(self._guest.estimate(np.array(samples), **known))

    def refine(
        self, samples: ArrayLike, estimate: ChannelEstimate, prior: Prior | Place, **more: Any
    ) -> ChannelEstimate | None:
        if not hasattr(self._guest, "refine"):
            return None
        refined = self._guest.refine(np.array(samples), estimate, prior, **more)
        return None if refined is None else self._checked(refined)

    def channel(self, estimate: ChannelEstimate) -> ComplexArray:
        if not hasattr(self._guest, "channel"):
            return superpose(self._radio, estimate.paths)
        return self._checked_channel(self._guest.channel(estimate))

    def _checked(self, estimate: ChannelEstimate) -> ChannelEstimate:
        return replace(checked_estimate(estimate, self._radio), channel=self._checked_channel(estimate.channel))

    def _checked_channel(self, channel: ArrayLike) -> ComplexArray:
        if np.shape(channel) != self._channel_shape:
            raise InputError(
                f"The estimator's channel has shape {np.shape(channel)}, but the station's has "
                f"{self._channel_shape}: a value for each antenna, for each subcarrier of a band, and for each look."
            )
        return np.asarray(channel, dtype=np.complex128)


def checked_estimate(estimate: ChannelEstimate, radio: Radio) -> ChannelEstimate:
    """The estimate as fusion takes it, with the strongest path or the likeliest place first; or InputError."""
    if not isinstance(estimate, ChannelEstimate):
        raise InputError(f"The estimate is a {type(estimate).__name__}, but it must be a nearfix.ChannelEstimate.")
    if not 0 <= estimate.noise_variance < math.inf:
        raise InputError(f"The estimate's noise_variance is {estimate.noise_variance}, but it must be finite and ≥ 0.")
    if len(estimate.paths) and len(estimate.places):
        raise InputError("The estimate has both paths and places, but a station measures one or the other.")
    paths = [_checked_path(path, radio) for path in estimate.paths]
    places = [_checked_place(place) for place in estimate.places]
    return replace(
        estimate,
        paths=tuple(sorted(paths, key=lambda path: -abs(path.gain))),
        places=tuple(sorted(places, key=lambda place: -place.weight)),
        noise_variance=float(estimate.noise_variance),
    )


def _checked_path(path: Path, radio: Radio) -> Path:
    if not isinstance(path, Path):
        raise InputError(f"One of the estimate's paths is a {type(path).__name__}, but it must be a nearfix.Path.")
    if not (all(map(math.isfinite, path.coordinates)) and cmath.isfinite(path.gain)):
        raise InputError(f"A path has the coordinates {path.coordinates} and the gain {path.gain}; all must be finite.")
    if max(abs(path.cosine), abs(path.up_cosine or 0.0)) > 1 or path.inverse_range < 0:
        raise InputError(
            f"A path has cosine {path.cosine:g}, up_cosine {path.up_cosine} and inverse_range {path.inverse_range:g}, "
            "but a cosine lies from -1 to 1, and the inverse range is 0 in the far field and never below."
        )
    for coordinate, name, needs in ((UP_COSINE, "an up_cosine", "a panel"), (DELAY, "a delay", "a band")):
        if coordinate in path.observed and coordinate not in radio.observes:
            raise InputError(f"A path has {name}, which only {needs} can measure. Leave it None at this station.")
    covariance = _square(path.wavefront_covariance, (len(path.observed),), "A path's wavefront_covariance")
    # An infinite variance claims nothing, as those of the on-grid baselines do. The error is then taken to be uniform
    # over one resolution cell.
    for row, coordinate in enumerate(path.observed):
        if covariance[row, row] == math.inf:
            cell = radio.resolution[coordinate]
            covariance[row, :] = covariance[:, row] = 0
            covariance[row, row] = cell**2 / 12 if math.isfinite(cell) else 1.0
    _check_positive(covariance, "A path's wavefront_covariance")
    return replace(path, wavefront_covariance=covariance)


def _checked_place(place: Place) -> Place:
    if not isinstance(place, Place):
        raise InputError(f"One of the estimate's places is a {type(place).__name__}, but it must be a nearfix.Place.")
    if np.shape(place.position) != (3,) or not np.isfinite(place.position).all():
        raise InputError(f"A place's position is {place.position}, but it must be a finite (x, y, z) in metres.")
    if not 0 <= place.weight <= 1:
        raise InputError(f"A place's weight is {place.weight}, but it must be a probability.")
    covariance = _square(place.covariance, (2, 3), "A place's covariance")
    _check_positive(covariance, "A place's covariance")
    return replace(place, covariance=covariance)


def _square(matrix: ArrayLike, sizes: tuple[int, ...], name: str) -> FloatArray:
    if np.shape(matrix) not in [(size, size) for size in sizes]:
        wanted = " or ".join(f"{size} x {size}" for size in sizes)
        raise InputError(f"{name} has shape {np.shape(matrix)}, but it must be {wanted}, a row for each coordinate.")
    return np.array(matrix, dtype=np.float64)


def _check_positive(covariance: FloatArray, name: str) -> None:
    variances = np.diag(covariance)
    if np.isfinite(covariance).all() and variances.min() > 0:
        correlations = covariance / np.outer(np.sqrt(variances), np.sqrt(variances))
        is_symmetric = np.abs(correlations - correlations.T).max() < _ROUNDING
        if is_symmetric and np.linalg.eigvalsh(correlations)[0] > -_ROUNDING:
            return
    raise InputError(f"{name} is {covariance.tolist()}, but it must be symmetric and positive definite.")


def as_guests_see_it(station: Station, combiner: ComplexArray | None) -> Station:
    """The station that would record the samples which its estimator gets: the same radio, with no conventions to undo.

    `combiner` is the radio's, with the antennas' calibrated gains in it.
    """
    radio = station.radio
    return Station(
        id=station.id,
        array=station.array,
        position=station.position,
        rotation=station.rotation,
        tilt=station.tilt,
        roll=station.roll,
        url=station.url,
        measures=station.measures,
        subcarriers=None if radio.subcarriers is None else tuple(radio.subcarriers.tolist()),
        combiner=combiner,
        timing_sigma=station.timing_sigma,
        squint=station.squint,
        plane_wave=station.plane_wave,
        looks=station.look_count,
        look_carriers=station.look_carriers and tuple(np.repeat(station.look_carriers, station.polarizations_used)),
        dead_antennas=tuple(np.flatnonzero(model_gains(station) == 0).tolist()),
    )
