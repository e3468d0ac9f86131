"""A station's direction map at work: its bias comes off the paths that go to fusion, and goes onto the priors."""

from dataclasses import replace

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.estimation.results import Place, Prior
from nearfix.model.coordinates import COSINES
from nearfix.site.model import Station
from nearfix.types import FloatArray


def without_bias(station: Station, paths: Measurements) -> Measurements:
    """A copy of the paths in their true directions, with the map's own variance added; or the same, with no map."""
    if station.calibration is None or (directions := station.calibration.direction_map) is None:
        return paths
    paths = paths.copy()
    measured = paths["mean"][:, COSINES]
    biases, variances = directions.at(principal_alias(station, measured))
    is_observed = paths["observed"][:, None] >> np.array(COSINES) & 1
    paths["mean"][:, COSINES] = np.clip(measured - biases * is_observed, -1, 1)
    paths["covariance"][:, COSINES, COSINES] += variances[:, None] * is_observed
    return paths


def with_bias(station: Station, prior: Prior | Place) -> Prior | Place:
    """A prior from fusion, in the direction in which this station would measure it."""
    if isinstance(prior, Place) or station.calibration is None or station.calibration.direction_map is None:
        return prior
    directions = station.calibration.direction_map
    true = np.array([[prior.cosine, prior.up_cosine or 0.0]])
    (bias,), (variance,) = directions.at(directions.measured(principal_alias(station, true)))
    cosine, up_cosine = np.clip(true[0] + bias, -1, 1).tolist()
    return replace(
        prior,
        cosine=cosine,
        up_cosine=None if prior.up_cosine is None else up_cosine,
        wavefront_covariance=prior.wavefront_covariance + variance * np.diag(np.isin(prior.observed, COSINES)),
    )


def principal_alias(station: Station, cosines: FloatArray) -> FloatArray:
    """Of the grating lobes of cosines (..., 2), the one nearest to broadside."""
    periods = np.minimum(station.radio.periods[COSINES], 1e3)
    return np.asarray(cosines - periods * np.round(cosines / periods))
