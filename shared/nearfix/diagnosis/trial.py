"""One account of a poor fit on trial: the corrected evidence, its score, and the locator's own fixes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearfix.diagnosis.evidence import Account, Evidence, applied, spread
from nearfix.diagnosis.samples import Mask, factors
from nearfix.diagnosis.scoring import Score, Scorer, inside
from nearfix.errors import InputError
from nearfix.estimation.places.area import measures_position
from nearfix.fusion.results import longest_semi_axis
from nearfix.locator import Locator
from nearfix.types import FloatArray

TRUTH_SIGMA = 0.005
"""Metres. A true position is not taken to be more exact than this."""
POINTS_AT = 0.3
"""Of the miss of a chance match. A bearing that misses by less points at its user, given a pose by tape and eye."""
SOUND = 0.7
"""The share of a station's snapshots that agree where nothing is wrong. The others may be blocked."""

_TRUTH_GATE = 14.0  # χ² of two coordinates at 99.9%, and of three at 99.7%
_PROBES = 4  # epochs
_UNKNOWN_GAIN_PROBES = 6  # the gains and their offset take up one epoch each
_NATS_PER_NUMBER = 2.0  # what fitting one number gains on right data, with a margin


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
        return Trial(self.scorer, applied(self.evidence, account), (*self.account, *account)) if account else self

    def attempts(self, accounts: Iterable[Account]) -> list["Trial"]:
        """The trials that go on with each of these accounts, less those that describe no possible site."""
        trials = []
        for account in accounts:
            with suppress(InputError):
                if (trial := self.then(account)).heard.any():
                    trials.append(trial)
        return trials

    def columns(self, account: Account = ()) -> list[int]:
        """Of the stations that receive: all, or those that these corrections concern."""
        named = [correction.stations or self.evidence.ids for correction in account] or [self.evidence.ids]
        heard = self.heard.sum(axis=0)
        return [i for i, name in enumerate(self.evidence.ids) if heard[i] and any(name in ids for ids in named)]

    def mean_focus(self, columns: list[int]) -> float:
        return float(self.focus[:, columns].sum() / max(self.heard[:, columns].sum(), 1))

    def gain_over(self, other: "Trial") -> float:
        """The merit that is gained over all scenes, less the price of the numbers that were fitted."""
        merit = other.evidence.weights @ (self.score.merit - other.score.merit)
        return float(merit) - _NATS_PER_NUMBER * (self.numbers - other.numbers)

    @property
    def numbers(self) -> int:
        return sum(correction.numbers for correction in self.account)

    @cached_property
    def probes(self) -> "Trial":
        """A fresh start at a few of the epochs at which most stations received. Corrections are screened there."""
        heard = self.heard.sum(axis=1)
        epochs = np.flatnonzero(heard >= np.median(heard[heard > 0]))
        count = _UNKNOWN_GAIN_PROBES if self.evidence.unknown_gains else _PROBES
        return Trial(self.scorer, self.evidence.only(epochs[spread(len(epochs), count)]))

    @cached_property
    def heard(self) -> Mask:
        return np.column_stack([self.scorer.read(self.evidence, i).heard for i in range(len(self.evidence.samples))])

    @cached_property
    def focus(self) -> FloatArray:
        return np.column_stack([self.scorer.read(self.evidence, i).focus for i in range(len(self.evidence.samples))])

    @cached_property
    def score(self) -> Score:
        return self.scorer.score(self.evidence)

    @cached_property
    def quick_score(self) -> Score:
        """By each snapshot's strongest path alone."""
        return self.scorer.score(self.evidence, thorough=False)

    @cached_property
    def suspects(self) -> list[int]:
        """The stations that seldom agree with the others or with the truth, worst first."""
        columns = [column for column in self.columns() if self.fit.rate([column]) < SOUND]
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


class Capture:
    """One station's part of a trial, in which the mistakes of a radio are looked for."""

    def __init__(self, trial: Trial, column: int) -> None:
        self.trial, self.column, self.evidence = trial, column, trial.evidence
        self.station, self.samples = self.evidence.site.stations[column], self.evidence.samples[column]
        self.levelled = self.evidence.levelled(column)
        self.patterns = factors(self.levelled)[0]
        """Each snapshot's main pattern over the antennas, shape (epochs, antennas)."""
