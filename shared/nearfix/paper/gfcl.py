"""Algorithm 3 of the paper, GFCL, as published: one path for each station, one reference station, one gate.

The paper has neither heights nor pose errors. Here both enter the soft positions, and a site without them gets
exactly Algorithm 3.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.measurement import Report
from nearfix.estimation.results import Path, Prior
from nearfix.fusion.results import Fix, Verdict
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

ZETA = 3.5
"""The consistency threshold ζ, a Mahalanobis distance."""
_WORST_CONDITION = 1e14
_FAR_M = 1e12


@dataclass(frozen=True, slots=True, eq=False)
class SoftPosition:
    """A Gaussian belief about where a path comes from, in the site's (x, y)."""

    mean: FloatArray
    covariance: FloatArray

    @property
    def cost(self) -> float:
        return float(np.trace(self.covariance))

    def distance(self, other: "SoftPosition") -> float:
        """The Mahalanobis distance that the consistency indicator compares with ζ."""
        gap = self.mean - other.mean
        return float(np.sqrt(gap @ np.linalg.solve(self.covariance + other.covariance, gap)))


def check_site(site: Site) -> None:
    """Raise InputError unless the site has the paper's radios, level, and users at a known height."""
    for station in site.stations:
        station.radio.as_published(f'Station "{station.id}": the published GFCL')
        if station.roll:
            raise InputError(
                f'The published GFCL covers only level arrays, but station "{station.id}" has a roll. '
                "Use the default algorithm."
            )
    if site.height_range is not None:
        raise InputError(
            "The published GFCL covers only users at a known height, but user_height_m is a range. "
            "Give one height, or use the default algorithm."
        )


def source_position(station: Station, path: Path, height: float) -> FloatArray | None:
    """The (x, y) at this height, in front of the array, that the path points at. None for a far-field path."""
    if path.inverse_range <= 0:
        return None
    along = path.range * path.cosine
    ahead = np.sqrt(max(path.range**2 - along**2 - (height - station.position[2]) ** 2, 0.0))
    x, y, _ = station.axis
    return np.array([station.position[0] + along * x - ahead * y, station.position[1] + along * y + ahead * x])


def soft_position(station: Station, path: Path, height: float) -> SoftPosition | None:
    """Step 1. None for a path that points at no place: in the far field, or along the array's axis.

    At the objective's peak its gradient is zero, so the chain rule leaves Jᵀ·H·J of the Cartesian Hessian, with J
    the Jacobian of the path by the position. That product holds the mixed θ–r terms that the paper leaves out.
    """
    with np.errstate(all="ignore"):
        mean = source_position(station, path, height) if path.range < _FAR_M else None
        if mean is None:
            return None
        (a, b), (c, d) = station.pose.position_jacobian((*mean, height))[:2, :2]
        to_position = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        by_pose = station.pose.pose_jacobian((*mean, height))[:2, :4]
        measured = path.wavefront_covariance + by_pose @ station.pose_covariance @ by_pose.T
        covariance = to_position @ measured @ to_position.T
    if not np.isfinite(covariance).all():
        return None
    least, most = np.linalg.eigvalsh(covariance)
    usable = max(most / _WORST_CONDITION, 1e-100) < least and most < 1e100
    return SoftPosition(mean, (covariance + covariance.T) / 2) if usable else None


def least_cost_path(station: Station, report: Report, height: float) -> tuple[int, SoftPosition] | None:
    """Steps 2 and 3: which of a station's paths has the least covariance trace, and where it puts the user."""
    candidates = [(k, soft_position(station, path, height)) for k, path in enumerate(report.paths)]
    return min(((k, soft) for k, soft in candidates if soft), key=lambda pair: pair[1].cost, default=None)


def gaussian_product(positions: Sequence[SoftPosition]) -> SoftPosition:
    """Step 7: V = (Σ Vᵢ⁻¹)⁻¹ and m = V·Σ Vᵢ⁻¹·mᵢ, reckoned from the first mean to keep the digits."""
    origin = positions[0].mean
    covariance = np.linalg.inv(np.sum([np.linalg.inv(soft.covariance) for soft in positions], axis=0))
    pull = np.sum([np.linalg.solve(soft.covariance, soft.mean - origin) for soft in positions], axis=0)
    return SoftPosition(origin + covariance @ pull, (covariance + covariance.T) / 2)


def fuse(site: Site, reports: Mapping[str, Report], zeta: float = ZETA) -> Fix:
    """Algorithm 3. The fix is "ok" when at least one station is consistent with the reference."""
    chosen: dict[str, tuple[int, SoftPosition]] = {}
    verdicts = {station.id: Verdict(station.id, "missing") for station in site.stations}
    for station in site.stations:
        if station.id in reports:
            if choice := least_cost_path(station, reports[station.id], site.user_height):
                chosen[station.id] = choice
            else:
                verdicts[station.id] = Verdict(station.id, "rejected", "no path that points at a position")
    if not chosen:
        return Fix("none", None, None, tuple(verdicts.values()), "no station has a path that points at a position")

    reference = min(chosen, key=lambda name: chosen[name][1].cost)
    consistent = []
    for name, (path, soft) in chosen.items():
        distance = soft.distance(chosen[reference][1])
        if distance < zeta:
            consistent.append(soft)
            verdicts[name] = Verdict(name, "used", path=path, report=reports[name])
        else:
            verdicts[name] = Verdict(name, "rejected", f"{distance:.1f} σ from the reference station {reference}")

    fused = gaussian_product(consistent)
    if len(consistent) == 1:
        reason = f"only the reference station {reference} supports this position"
        return Fix("degraded", fused.mean, fused.covariance, tuple(verdicts.values()), reason)
    return Fix("ok", fused.mean, fused.covariance, tuple(verdicts.values()))


def priors(site: Site, fix: Fix, reports: Mapping[str, Report]) -> dict[str, Prior]:
    """The line of sight to the fix, for every station that reported: the paper does not ask who is blocked."""
    if fix.position is None or fix.covariance is None:
        return {}
    found, point = {}, (*fix.position, site.user_height)
    for station in site.stations:
        if station.id in reports:
            cosine, inverse_range = station.pose.direct_path(point)[:2].tolist()
            jacobian = station.pose.position_jacobian(point)[:2, :2]
            covariance = jacobian @ fix.covariance @ jacobian.T
            found[station.id] = Prior(min(max(cosine, -1.0), 1.0), inverse_range, (covariance + covariance.T) / 2)
    return found


class PublishedFusion:
    """Algorithm 3 and its feedback, behind the protocol of fusion."""

    def __init__(self, site: Site) -> None:
        check_site(site)
        self._site = site

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        return fuse(self._site, reports)

    def priors(self, fix: Fix, reports: Mapping[str, Report]) -> dict[str, Prior]:
        return priors(self._site, fix, reports)
