"""What a station tells fusion: its estimate as it is, or among echoes the paths that may be direct, with allowances."""

import math

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import PLACE, Measurements, Report, to_records
from nearfix.estimation.paths.bias import add_bias
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.estimation.paths.misfit import LEAST_MISFIT
from nearfix.estimation.results import ChannelEstimate
from nearfix.fusion.allowances import EchoModel
from nearfix.fusion.direction_bias import without_bias
from nearfix.fusion.kernels.records import STRONG
from nearfix.fusion.packing import site_extent
from nearfix.fusion.small_stations import SmallStation
from nearfix.model.coordinates import DELAY
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray, IntArray

MOST_PATHS = 20
MOST_TIMED_PATHS = 6
"""Over a band the delays leave few paths that can be the direct one."""
ECHO_PATHS = 16
"""In a site with walls a report also holds this many of the strongest paths, as a station alone needs a dozen."""
CLUSTER_CELLS = 1.5
"""On one subcarrier, paths closer than this may be pieces of one that a shadow or an echo has split."""
UNEXPLAINED = "its strongest path is weaker than what no path explains, so it may be noise or scatter"


class Reporter:
    """Makes one station's reports. Without an `estimator` to fit clusters with, estimates are reported as they are."""

    def __init__(self, site: Site, station: Station, estimator: ChannelEstimator | None) -> None:
        self._radio, self._estimator = station.radio, estimator if site.environment == "reflective" else None
        self._direction_sigma = station.direction_sigma
        self._station = station
        self._echo_paths = ECHO_PATHS if site.walls else 0
        self._echoes = EchoModel(station.radio, site_extent(site))
        self._small = SmallStation(station, site_extent(site)) if station.radio.is_small else None

    def report(self, estimate: ChannelEstimate) -> Report:
        records = to_records(estimate.places or estimate.paths, self._radio.periods)
        return self.report_records(records, estimate.noise_variance, estimate.warning)

    def report_records(self, records: Measurements, noise_variance: float, warning: str | None = None) -> Report:
        """The report of an estimate that is already packed. The records are left unchanged."""
        if not len(records) or records["kind"][0] == PLACE:
            return Report(records, noise_variance, warning)
        if self._small is not None:
            return Report(self._small.offer(records), noise_variance, warning)
        if (
            self._direction_sigma and not records["weight"][0]
        ):  # a guest or the published estimator, which takes no notice of it
            records = records.copy()
            add_bias(records, self._radio, np.full(len(records), LEAST_MISFIT), self._direction_sigma)
        if records["weight"][0] >= 1:
            warning = warning or UNEXPLAINED
        if self._estimator is not None:
            records, causes = self.offer(records)
            self._echoes.widen(records, causes)
        return Report(without_bias(self._station, records), noise_variance, warning)

    def offer(self, pieces: Measurements) -> tuple[Measurements, FloatArray]:
        """Of an estimate's paths and its clusters, those for fusion, strongest first; and their `EchoModel.causes`."""
        paths, leftovers, timed = pieces, np.zeros(len(pieces)), DELAY in self._radio.observes
        is_ideal = not pieces["weight"].any()  # an imperfect array's paths have not been split to patch it
        if (
            is_ideal
            and not timed
            and np.count_nonzero(close := self._echoes.gaps(pieces["mean"]) < CLUSTER_CELLS) > len(pieces)
        ):
            paths, left = self._fit_clusters(pieces, close)
            leftovers = np.append(leftovers, left)
        amplitudes = np.abs(paths["gain"])
        unit = amplitudes.max() or 1.0
        powers = (amplitudes / unit) ** 2 + 1e-12
        chosen = self._earliest(paths, powers) if timed else np.argsort(-powers, kind="stable")[:MOST_PATHS]
        offered, misfit = paths[chosen], (leftovers / unit) ** 2 / powers
        return offered, self._echoes.causes(offered, powers[chosen] / powers[: len(pieces)].sum(), misfit[chosen])

    def _earliest(self, paths: Measurements, powers: FloatArray) -> IntArray:
        """The strongest path, and the others that best trade power against delay after the first strong one.

        In a site with walls, the other strong paths join them.
        """
        if len(paths) <= MOST_TIMED_PATHS:
            return np.argsort(-powers, kind="stable")
        delays, period = paths["mean"][:, DELAY] - paths["mean"][powers.argmax(), DELAY], self._radio.periods[DELAY]
        if period < math.inf:
            delays -= period * np.rint(delays / period)
        late = np.maximum(delays - delays[powers >= STRONG**2].min(), 0) / self._radio.resolution[DELAY]
        merit = np.where(powers == powers.max(), math.inf, powers / (1 + late) ** 2)
        chosen = np.argsort(-merit, kind="stable")[:MOST_TIMED_PATHS]
        if self._echo_paths:
            chosen = np.union1d(chosen, np.argsort(-powers, kind="stable")[: self._echo_paths])
        return chosen[np.argsort(-powers[chosen], kind="stable")]

    def _fit_clusters(self, pieces: Measurements, close: NDArray[np.bool_]) -> tuple[Measurements, FloatArray]:
        """The pieces and then a one-path fit of each cluster of `close` ones; and the amplitudes that they leave."""
        from scipy.sparse import csr_array  # slow to import, and only rooms need it
        from scipy.sparse.csgraph import connected_components

        assert self._estimator is not None
        labels = connected_components(csr_array(close), connection="strong")[1]
        radio, clusters = self._radio, np.flatnonzero(np.bincount(labels) > 1)
        inside = np.flatnonzero(np.bincount(labels)[labels] > 1)
        belongs, gains = clusters[:, None] == labels[inside], pieces["gain"][inside]
        responses = radio.response(pieces["mean"][inside], pieces["behind"][inside] != 0).reshape(len(inside), -1)
        channels = (belongs * gains) @ responses
        received = radio.combine((channels * self._estimator.antenna_weights).reshape(-1, *radio.channel_shape))
        fits = self._estimator.estimate_batch(received, paths=1, workers=1)
        found = [i for i, fit in enumerate(fits) if fit.paths]
        paths = np.concatenate([pieces, to_records([fits[i].paths[0] for i in found], radio.periods)])
        # Pieces can have huge gains that cancel, so none counts for more than its cluster gives in its direction.
        given = np.mean(responses.conj() * channels[belongs.argmax(axis=0)], axis=1)
        paths["gain"][inside] = np.where(np.abs(given) < np.abs(gains), given, gains)
        return paths, np.sqrt([fits[i].noise_variance for i in found])
