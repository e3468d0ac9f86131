"""How well samples fit a site, as the locator itself finds it. Every hint rests on two of these measurements."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nearfix.diagnosis.evidence import Evidence, surely_positive
from nearfix.diagnosis.wavefronts import likeness
from nearfix.estimation.results import ChannelEstimate
from nearfix.fusion.packing import site_extent
from nearfix.fusion.results import Fix
from nearfix.locator import Locator
from nearfix.site.conventions import model_gains, to_model
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

Mask = NDArray[np.bool_]

_GROSS_ERROR = 0.5
"""Metres from the truth at which a fix is wrong, unless its own ellipse is wider."""
_TRUTH_ERROR = 0.02
_HOPELESS = 10.0
"""Times ok_error_m. Regions of this size are not those of a site that is merely noisy."""
_SHARPER = 0.8
_LEAST_KEPT = 0.8
"""Of the explained power, which no true remedy lowers."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Arrays have shape (epochs, stations) or (epochs,)."""

    heard: Mask
    agreed: Mask
    """Snapshots that a fix uses, if it is ok or rests on three stations (or on all that heard the user)."""
    share: FloatArray
    """Of each snapshot's power, in its strongest path."""
    ok: Mask
    positions: FloatArray
    """Shape (epochs, 2 or 3); NaN without a fix."""
    tolerance: FloatArray
    """How far from each fix the truth may be, in metres."""
    errors: FloatArray
    """Metres from the truth; NaN without a truth or a fix."""
    explained: float
    """The mean share of a snapshot's power in its strongest path, or in its first place."""
    radius: float
    """The median size of the fixes' regions, in metres."""
    vagueness: float
    """That size over the site's; inf if most are missing, or could never be ok."""

    @property
    def fitting(self) -> Mask:
        """The agreeing snapshots whose fix does not contradict the truth."""
        return np.asarray(self.agreed & ~(self.errors > self.tolerance)[:, None])

    @property
    def good(self) -> Mask:
        """The ok fixes that do not contradict the truth."""
        return np.asarray(self.ok & ~(self.errors > self.tolerance))

    @property
    def score(self) -> float:
        """Ranks rival remedies."""
        return self.rate() + 0.25 * float(self.good.mean()) + 0.5 * self.power()

    def rate(self, columns: list[int] | None = None, *, truth: bool = True) -> float:
        """The share of these stations' snapshots that fit, or of all."""
        chosen = slice(None) if columns is None else columns
        return float((self.fitting if truth else self.agreed)[:, chosen].sum() / max(self.heard[:, chosen].sum(), 1))

    def power(self, columns: list[int] | None = None) -> float:
        chosen = slice(None) if columns is None else columns
        return float(self.share[:, chosen].sum() / max(self.heard[:, chosen].sum(), 1))

    def weakest(self) -> float:
        """The lowest rate among the stations."""
        return min((self.rate([i]) for i in np.flatnonzero(self.heard.any(axis=0)).tolist()), default=1.0)


def measure(evidence: Evidence) -> Fit:
    site, count = evidence.site, len(evidence.rows)
    locator, shape = Locator(site), (count, len(site.stations))
    heard, agreed, share = np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape)
    ok, positions, tolerance = np.zeros(count, bool), np.full((count, site.dimensions), np.nan), np.zeros(count)
    in_places, radii = 0.0, np.full(count, np.inf)
    for epoch in range(count):
        snapshots = [
            own[epoch] if evidence.levelled[i][epoch].any() else None for i, own in enumerate(evidence.samples)
        ]
        result = locator.run(snapshots)
        for i, estimate in enumerate(result.initial):
            if estimate is not None:
                heard[epoch, i] = True
                share[epoch, i] = _strongest_share(site.stations[i], estimate, evidence.levelled[i][epoch])
                in_places += _place_share(site.stations[i], estimate, evidence.samples[i][epoch])
        fix = result.fix
        if fix.position is not None:
            radii[epoch] = _radius(fix)
            used = np.array([verdict.state == "used" for verdict in fix.stations])
            ok[epoch], positions[epoch], tolerance[epoch] = fix.status == "ok", fix.position, _tolerance(fix)
            # Two bearings always cross, and a station whose antennas surround the user always has a best place.
            alone = any(estimate.places for estimate in result.initial if estimate is not None) and used.sum() < 3
            agreed[epoch] = used & (ok[epoch] or (used.sum() >= min(3, heard[epoch].sum()) and not alone))
    for i, levelled in enumerate(evidence.levelled):  # a constant that outweighs the signal is no path
        if heard[:, i].sum() > 3 and abs(levelled[heard[:, i]].mean()) ** 2 > 0.5:
            share[:, i] = np.minimum(share[:, i], 1 - abs(levelled[heard[:, i]].mean()) ** 2)
    explained = float(share.sum() + in_places) / max(heard.sum(), 1)
    radius = float(np.median(radii))
    vagueness = radius / site_extent(site) if radius < _HOPELESS * site.ok_error else np.inf
    errors = distances(positions, evidence.truth)
    return Fit(heard, agreed, share, ok, positions, tolerance, errors, explained, radius, vagueness)


def distances(positions: FloatArray, truth: FloatArray | None) -> FloatArray:
    """From each position to its truth, in the coordinates that both have."""
    if truth is None:
        return np.full(len(positions), np.nan)
    common = min(positions.shape[-1], truth.shape[-1])
    return np.asarray(np.linalg.norm(positions[..., :common] - truth[..., :common], axis=-1))


def agrees_better(before: Fit, after: Fit, columns: list[int] | None) -> bool:
    """Whether these stations go from fitting badly to fitting well, by a sign test, and at no cost to the others."""
    chosen = slice(None) if columns is None else columns
    rate = after.rate(columns)
    restored = rate >= 0.6 and rate - before.rate(columns) >= max(0.1, 0.4 * (1 - before.rate(columns)))
    return restored and _gains(before.fitting[:, chosen], after.fitting[:, chosen]) and after.rate() > before.rate()


def locates_better(before: Fit, after: Fit) -> bool:
    """Whether many more fixes are ok, and not merely because all lengths have shrunk."""
    has_shrunk = after.radius < _SHARPER * before.radius and not after.vagueness < _SHARPER * before.vagueness
    if has_shrunk and after.rate() < before.rate() + 0.1:
        return False
    restored = after.good.mean() >= max(0.6, before.good.mean() + 0.4)
    return bool(restored and _gains(before.good, after.good) and after.rate() > before.rate() - 0.05)


def focuses_better(before: Fit, after: Fit, columns: list[int] | None) -> bool:
    """Whether the strongest path of these stations surely holds more of the power, and much of it."""
    chosen = slice(None) if columns is None else columns
    both = (before.heard & after.heard)[:, chosen]
    gains = (after.share - before.share)[:, chosen][both]
    return after.power(columns) >= 0.4 and surely_positive(gains, 0.003) and after.rate() > before.rate() - 0.1


def explains_as_much(before: Fit, after: Fit) -> bool:
    """Whether the model still matches the samples. One that matches nothing has wide regions, which hold any truth."""
    return after.explained >= _LEAST_KEPT * before.explained


def _gains(before: Mask, after: Mask) -> bool:
    won, lost = np.count_nonzero(after & ~before), np.count_nonzero(before & ~after)
    return bool(won > 0 and won - lost >= 2 * np.sqrt(won + lost))


def _radius(fix: Fix) -> float:
    assert fix.covariance is not None
    return 2.45 * float(np.sqrt(np.linalg.eigvalsh(fix.covariance)[-1]))


def _tolerance(fix: Fix) -> float:
    radius = _radius(fix)
    return min(3 * radius + _TRUTH_ERROR, max(radius, _GROSS_ERROR))


def _place_share(station: Station, estimate: ChannelEstimate, recorded: ComplexArray) -> float:
    if not estimate.places:
        return 0.0
    samples = np.nan_to_num(to_model(station, recorded))
    return max(1 - estimate.noise_variance / float(np.mean(np.abs(samples[samples != 0]) ** 2)), 0.0)


def _strongest_share(station: Station, estimate: ChannelEstimate, levelled: ComplexArray) -> float:
    if not estimate.paths:
        return 0.0
    path, radio = estimate.paths[0], station.radio
    response = radio.response(path.coordinates, path.behind).reshape(levelled.shape)
    if radio.combiner is not None:
        response = np.linalg.pinv(radio.combiner) @ (radio.combiner @ response)
    live = model_gains(station) != 0  # a silent antenna lowers the share until it is declared
    return float(likeness(levelled[live].ravel(), response[live].ravel()))
