"""One account of a poor fit on trial: its score, the locator's own fixes, and the tests that it must pass."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearfix.diagnosis.evidence import Account, Correction, Evidence, applied
from nearfix.diagnosis.samples import Mask, is_varied
from nearfix.diagnosis.scoring import TRUTH_SIGMA, Score, Scorer, inside
from nearfix.errors import InputError
from nearfix.estimation.places.area import measures_position
from nearfix.fusion.results import longest_semi_axis
from nearfix.locator import Locator
from nearfix.types import FloatArray

SURE = 4.0
"""Standard errors by which a gain must exceed zero. It is so many because hundreds of corrections are tried."""
LIKELY = 2.2
"""The same for a step of a search, whose result is tested again."""
LEAST_NATS = 8.0
"""The merit that a correction must gain over all scenes. One in some 3,000 gains as much by chance."""
POINTS_AT = 0.3
"""Of the miss of a chance match. A bearing that misses by less points at its user, given a pose by tape and eye."""
SOUND = 0.7
"""The share of a station's snapshots that agree where nothing is wrong. The others may be blocked."""
FOCUSED = 0.25
"""With less focus, a station receives no one wavefront."""

_TRUTH_GATE = 14.0  # χ² of two coordinates at 99.9%, and of three at 99.7%
_CLEAR_FOCUS = 0.4  # a corrected station must reach this, or else FOCUSED and twice what it had
_LEAST_RECOVERED = 0.1  # of the power outside the strongest path
_LEAST_EVIDENT_GAIN = 0.002  # one dead antenna in 500
_POOLED_SCENES = 12  # over all stations, whose echoes differ: enough for a correction that adds no freedom
_ONE_SCENE_FOCUS = 0.6  # some wrong order suits the echoes of any one scene, but not as well as this
_ONE_SCENE_GAIN = 0.25  # of that focus


@dataclass(frozen=True, eq=False)
class Fit:
    """The locator's fixes. Arrays have the shape (epochs, stations) or (epochs,)."""

    heard: Mask
    used: Mask
    """The snapshots in a fix inside the area that is ok, or that rests on three stations or on all that received."""
    ok: Mask
    positions: FloatArray
    radii: FloatArray
    """The longest semi-axis of each 95% region, in metres."""
    misses_truth: Mask

    @property
    def agrees(self) -> Mask:
        return np.asarray(self.used & ~self.misses_truth[:, None])

    @property
    def good(self) -> Mask:
        return np.asarray(self.ok & ~self.misses_truth)

    def rate(self, columns: list[int] | slice = slice(None), *, with_truth: bool = True) -> float:
        """The share of these stations' snapshots that agree with the others, and with the truth."""
        return float(
            (self.agrees if with_truth else self.used)[:, columns].sum() / max(self.heard[:, columns].sum(), 1)
        )


@dataclass(frozen=True, eq=False)
class Trial:
    scorer: Scorer
    evidence: Evidence
    """With the account applied."""
    account: Account = ()

    def then(self, account: Account) -> "Trial":
        return Trial(self.scorer, applied(self.evidence, account), (*self.account, *account))

    def columns(self, account: Account) -> list[int]:
        """Of the stations that receive, those that these corrections concern."""
        named = [correction.stations or self.evidence.ids for correction in account] or [self.evidence.ids]
        heard = self.heard.sum(axis=0)
        return [i for i, name in enumerate(self.evidence.ids) if heard[i] and any(name in ids for ids in named)]

    @cached_property
    def heard(self) -> Mask:
        return np.column_stack([self.scorer.read(self.evidence, i).heard for i in range(len(self.evidence.samples))])

    @cached_property
    def focus(self) -> FloatArray:
        return np.column_stack([self.scorer.read(self.evidence, i).focus for i in range(len(self.evidence.samples))])

    def mean_focus(self, columns: list[int]) -> float:
        return float(self.focus[:, columns].sum() / max(self.heard[:, columns].sum(), 1))

    @cached_property
    def weights(self) -> FloatArray:
        return self.evidence.weights()

    @cached_property
    def score(self) -> Score:
        return self.scorer.score(self.evidence)

    @cached_property
    def suspects(self) -> list[int]:
        """The stations that seldom agree with the others or with the truth, worst first."""
        columns = [column for column in self.columns(()) if self.fit.rate([column]) < SOUND]
        return sorted(columns, key=lambda column: self.score.own_merits[self.heard[:, column], column].mean())

    @cached_property
    def fit(self) -> Fit:
        """With unknown gains there are no fixes, so a snapshot counts as used if it points at the truth."""
        site, truth, count = self.evidence.site, self.evidence.truth, len(self.heard)
        ok, misses_truth, used = np.zeros(count, bool), np.zeros(count, bool), np.zeros_like(self.heard)
        fit = Fit(self.heard, used, ok, np.full((count, site.dimensions), np.nan), np.full(count, np.nan), misses_truth)
        if self.evidence.unknown_gains:
            used[:] = self.score.misses < POINTS_AT
            return fit
        with suppress(InputError):  # the site cannot locate at all
            locator, pairs = Locator(site), zip(site.stations, self.evidence.samples, strict=True)
            estimates = [self.scorer.estimates(site, station, samples) for station, samples in pairs]
            for epoch, heard in enumerate(self.heard):
                fix = locator.fuse([own[epoch] for own in estimates])
                if fix.position is None or fix.covariance is None:
                    continue
                ok[epoch], fit.positions[epoch] = fix.status == "ok", fix.position
                fit.radii[epoch] = longest_semi_axis(fix.covariance)
                used[epoch] = [verdict.state == "used" for verdict in fix.stations]
                used[epoch] &= ok[epoch] or used[epoch].sum() >= min(3, heard.sum())  # two bearings always cross
                if truth is not None:
                    size = min(truth.shape[1], site.dimensions)
                    error = fix.position[:size] - truth[epoch, :size]
                    covariance = fix.covariance[:size, :size] + TRUTH_SIGMA**2 * np.eye(size)
                    misses_truth[epoch] = error @ np.linalg.solve(covariance, error) > _TRUTH_GATE
        # Fusion widens the errors of arrays that disagree, so it also uses bearings that point nowhere near.
        is_placed = [measures_position(site, station) for station in site.stations]
        used &= inside(site, fit.positions)[:, None] & ((self.score.misses < 1) | is_placed | misses_truth[:, None])
        return fit


def is_sure(gains: FloatArray, weights: FloatArray, errors: float) -> bool:
    """Whether paired gains are positive by so many standard `errors`, in their sizes or in their signs.

    Too few scenes cannot show that. Their mean must then only be positive, and the caller asks for a larger one.
    """
    count = weights.sum()
    if not is_varied(weights):
        return bool(np.sum(weights * gains) > 0)

    def passes(values: FloatArray) -> bool:
        mean = np.sum(weights * values) / count
        return bool(mean > errors * np.sqrt(np.sum(weights * (values - mean) ** 2) / (count * (count - 1))))

    by_signs = np.sum(weights * gains) > 0 and np.sum(weights * np.sign(gains)) > errors * np.sqrt(count)
    return passes(gains) or bool(by_signs)


def focuses_better(before: FloatArray, after: FloatArray, weights: FloatArray, correction: Correction) -> bool:
    """Whether a correction gathers the power into one path. The arrays have the shape (epochs, stations)."""
    if not weights.any():
        return False
    was, now = (float(np.average(focus, weights=weights)) for focus in (before, after))
    if not is_sure(after - before, weights, LIKELY if correction.is_evident else SURE):
        return False
    if correction.is_evident:
        return now - was > _LEAST_EVIDENT_GAIN
    is_pooled = not (correction.numbers or correction.least_gain) and weights.sum() >= _POOLED_SCENES
    if not (is_varied(weights.max(axis=1)) or is_pooled):
        return now > _ONE_SCENE_FOCUS and now - was > max(_ONE_SCENE_GAIN * now, correction.least_gain)
    is_clear = now >= _CLEAR_FOCUS or now >= max(FOCUSED, 2 * was)
    return is_clear and now - was > max(_LEAST_RECOVERED * (1 - was), correction.least_gain, _LEAST_EVIDENT_GAIN)
