"""The whole loop in one process: snapshots in, a fix and refined channels out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.guest import checked_estimate
from nearfix.estimation.measurement import Report, to_prior
from nearfix.estimation.protocol import EstimatorFactory
from nearfix.estimation.results import ChannelEstimate, UnusableSamplesError
from nearfix.fusion.protocol import FusionFactory
from nearfix.fusion.results import Fix, Verdict
from nearfix.fusion_centre import FusionCentre
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.support.printing import brief_repr
from nearfix.types import Algorithm, ComplexArray, FloatArray

Epoch = Sequence[ArrayLike | None] | ComplexArray
Carriers = Sequence[ArrayLike | None] | FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class LoopResult:
    """One epoch's fix, and each station's channel before and after its prior (None where it is missing)."""

    fix: Fix
    initial: tuple[ChannelEstimate | None, ...]
    """Each station's estimate from its own samples alone, in the site's order."""
    refined: tuple[ChannelEstimate | None, ...]
    """Each station's estimate after its prior. It is the initial one where the station got no prior, or declined it."""

    __repr__ = brief_repr


class Locator:
    """Locates users in a site from one snapshot at each station.

    `algorithm` is "default" or "published". `paths` fixes every station's path count instead of finding it.
    `estimator(station)` makes your own `Estimator` for each station, and `fusion(site)` your own `Fusion`. Either takes
    the place of the algorithm's.
    """

    def __init__(
        self,
        site: Site,
        algorithm: Algorithm = "default",
        *,
        paths: int | None = None,
        estimator: EstimatorFactory | None = None,
        fusion: FusionFactory | None = None,
    ) -> None:
        self.site = site
        self._receivers = [Receiver(site, s.id, algorithm, paths=paths, estimator=estimator) for s in site.stations]
        self._fusion = FusionCentre(site, algorithm, fusion=fusion)

    def locate(self, samples: Epoch, *, carriers: Carriers | None = None) -> Fix:
        """The fix from one snapshot for each station, in the site's order. Each has its station's `snapshot_shape`.

        A station whose samples are None or unusable, as with NaN in an array, is missing in the fix. Where looks hop,
        `carriers` has for each station its looks' carriers in hertz, or None for those of the site file.
        """
        estimates, reports = self._estimate(samples, self._carriers(carriers))
        return _explained(self._fusion.fuse(reports), samples, estimates)

    def fuse(self, estimates: Sequence[ChannelEstimate | None]) -> Fix:
        """The fix from an estimate for each station, in the site's order, however they were made, or None."""
        if len(estimates) != len(self._receivers):
            raise InputError(f"There are {len(estimates)} estimates, but the site has {len(self._receivers)} stations.")
        reports = {}
        for receiver, estimate in zip(self._receivers, estimates, strict=True):
            station = receiver.station
            try:
                if estimate is not None:
                    reports[station.id] = receiver.report(checked_estimate(estimate, station.radio))
            except InputError as error:
                raise InputError(f'Station "{station.id}": {error}') from error
        return self._fusion.fuse(reports)

    def run(self, samples: Epoch, *, carriers: Carriers | None = None) -> LoopResult:
        """As `locate`, and then refine each station's channel from the fix."""
        stated = self._carriers(carriers)
        initial, reports = self._estimate(samples, stated)
        fix, priors = self._fusion.solve(reports)
        refined = list(initial)
        for s, (receiver, snapshot, estimate) in enumerate(zip(self._receivers, samples, initial, strict=True)):
            if snapshot is not None and estimate and (prior := priors.get(receiver.station.id)) is not None:
                refined[s] = receiver.refine(snapshot, estimate, to_prior(prior), carriers=stated[s]) or estimate
        return LoopResult(_explained(fix, samples, initial), tuple(initial), tuple(refined))

    def _carriers(self, carriers: Carriers | None) -> Sequence[ArrayLike | None]:
        if carriers is None:
            return [None] * len(self._receivers)
        if len(carriers) != len(self._receivers):
            raise InputError(
                f"carriers has {len(carriers)} entries, but it needs one for each of the {len(self._receivers)} "
                "stations: the carriers of that station's looks, or None."
            )
        return list(carriers)

    def _estimate(
        self, samples: Epoch, carriers: Sequence[ArrayLike | None]
    ) -> tuple[list[ChannelEstimate | None], dict[str, Report]]:
        if len(samples) != len(self._receivers):
            raise InputError(f"There are samples of {len(samples)} stations, but the site has {len(self._receivers)}.")
        estimates: list[ChannelEstimate | None] = []
        reports = {}
        for receiver, snapshot, stated in zip(self._receivers, samples, carriers, strict=True):
            station_id, estimate = receiver.station.id, None
            try:
                if snapshot is not None:
                    estimate = receiver.estimate(snapshot, carriers=stated)
                    reports[station_id] = receiver.report(estimate)
            except UnusableSamplesError:
                estimate = None
            except InputError as error:
                raise InputError(f'Station "{station_id}": {error}') from error
            estimates.append(estimate)
        return estimates, reports


def _explained(fix: Fix, samples: Epoch, estimates: list[ChannelEstimate | None]) -> Fix:
    """The fix, saying which stations are missing although they had samples."""
    if all(estimates):
        return fix
    verdicts = (
        v if estimate or snapshot is None else Verdict(v.id, "missing", "its samples are absent or not finite")
        for v, snapshot, estimate in zip(fix.stations, samples, estimates, strict=True)
    )
    return replace(fix, stations=tuple(verdicts))
