"""The course of a diagnosis. Cheap searches propose remedies, and the locator tries each on the user's own samples.

A remedy becomes a hint only if the fit is restored with it, and is not without it.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nearfix.diagnosis import encodings, wording
from nearfix.diagnosis.adjustment import as_remedy, fitted_poses, sized_accounts
from nearfix.diagnosis.agreement import Reading, sight
from nearfix.diagnosis.evidence import Account, Evidence, Remedy, applied
from nearfix.diagnosis.findings import Diagnosis, Finding
from nearfix.diagnosis.fit import Fit, agrees_better, explains_as_much, focuses_better, locates_better, measure
from nearfix.diagnosis.irregular import irregular_remedies, plain_remedies
from nearfix.diagnosis.mirrors import curves_backwards, users_behind
from nearfix.diagnosis.radios import Scrambled, calibration_finding, exchanged_columns, glance, radio_remedies
from nearfix.diagnosis.search import Search
from nearfix.diagnosis.sizes import odd_spacings
from nearfix.diagnosis.switches import slack_remedies, squint_remedies, switch_remedies
from nearfix.diagnosis.truth import truth_accounts
from nearfix.errors import InputError
from nearfix.types import ComplexArray

_MARGIN = 0.04
"""Of a fit's score. Accounts that differ by less are equals."""
_PROBES = 4
"""Epochs on which unscreened remedies are tried first."""
_ORDERS = {"antenna_order", "reverse_antennas"}


def examine(evidence: Evidence, previous: tuple[ComplexArray, ...], *, suspicious: bool = True) -> Diagnosis:
    """`previous` holds the samples of the epoch before each. Unless `suspicious`, only a screen can start a trial."""
    if not any(own.any() for own in evidence.levelled):
        return Diagnosis()
    facts = encodings.without_phase(evidence)
    evidence = _without(evidence, facts)
    account: Account = tuple(encodings.polar_forms(evidence))
    account += tuple(encodings.offsets(applied(evidence, account)))
    repeated = encodings.frozen(evidence, previous)
    pairs = encodings.copies(evidence)
    trials, suspicious = _Trials(evidence), suspicious or curves_backwards(evidence)
    if not (account or repeated or pairs or facts) and (not suspicious or trials.sound()) and not _looks_odd(evidence):
        return Diagnosis(trials.facts() if suspicious else ())
    account += tuple(exchanged_columns(applied(evidence, account)))
    scrambled: list[Scrambled] = []
    for screen in (radio_remedies, irregular_remedies) if suspicious else (radio_remedies,):
        remedies, unknown = screen(applied(evidence, account))
        account, scrambled = (*account, *remedies), [*scrambled, *unknown]
    if scrambled:
        facts.append(calibration_finding(evidence.site, scrambled))
        evidence = _without(evidence, facts)
    account += tuple(squint_remedies(applied(evidence, account)))
    if not (suspicious or account or repeated or pairs) or not any(own.any() for own in evidence.levelled):
        return Diagnosis(tuple(facts))
    for pair in pairs:
        repeated.append(max(pair, key=lambda remedy: measure(applied(evidence, (*account, remedy))).score))
    for remedy in repeated:
        without = remedy.apply(evidence)
        before, after = (measure(applied(own, account)) for own in (evidence, without))
        if after.score > before.score + _margin(evidence):
            facts.append(wording.hint(remedy, evidence.site, evidence.site, before, after, alone=not account))
        elif remedy.causes == ("frozen",) or before.weakest() < 0.7:
            facts.append(
                Finding(remedy.causes, remedy.stations, f"At {remedy.stations[0]}, {remedy.words}. {remedy.advice}")
            )
        evidence = without
    diagnosis = (trials if trials.evidence is evidence else _Trials(evidence)).conclude(account)
    return replace(
        diagnosis, findings=(*facts, *diagnosis.findings), observation=None if facts else diagnosis.observation
    )


def _margin(evidence: Evidence) -> float:
    """In a large site, a margin below what mending one station gains."""
    return min(_MARGIN, 0.4 / len(evidence.site.stations))


def _looks_odd(evidence: Evidence) -> bool:
    """Whether a glance at each station's samples finds a mistake. Some leave the fixes ok, but less exact."""
    return any(map(glance, evidence.site.stations, evidence.samples)) or bool(squint_remedies(evidence))


def _without(evidence: Evidence, findings: list[Finding]) -> Evidence:
    """Stations whose samples no setting can mend are left out, so that they mislead no search."""
    ids = [name for finding in findings for name in finding.stations]
    return evidence.with_samples(lambda samples: np.full_like(samples, np.nan), ids) if ids else evidence


@dataclass(frozen=True, eq=False)
class _Trial:
    account: Account
    evidence: Evidence
    fit: Fit


class _Trials:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self._trial = cache(self._fresh_trial)

    def sound(self) -> bool:
        return _sound(self._trial(()))

    def facts(self) -> tuple[Finding, ...]:
        """What the fit as given shows, though no setting mends it."""
        return tuple(users_behind(self.evidence, self._trial(()).fit))

    def conclude(self, screened: Account) -> Diagnosis:
        start = self._trial(())
        with suppress(InputError):
            start = self._trial(screened)
        rivals = self._explained(start)
        if start.account and rivals[0].fit.score < self._trial(()).fit.score:  # the screens misled
            rivals = self._explained(self._trial(()))
        rivals = [self._needed(trial) for trial in rivals]
        best = rivals[0]
        rivals = [trial for trial in rivals if len(trial.account) <= len(best.account)]
        findings = wording.either([self._hints(trial) for trial in rivals]) or self.facts()
        alike = all(
            np.nanmedian(np.r_[0, np.abs(t.fit.positions[:, :2] - best.fit.positions[:, :2]).ravel()]) < 0.1
            for t in rivals
        )

        site = best.evidence.site
        mended = site if alike and site is not self.evidence.site else None
        poor = best.fit.rate() < 0.5 or best.fit.weakest() < 0.25
        return Diagnosis(tuple(findings), mended, wording.observation(best.evidence, best.fit) if poor else None)

    def _fresh_trial(self, account: Account) -> _Trial:
        evidence = applied(self.evidence, account)
        return _Trial(account, evidence, measure(evidence))

    def _explained(self, start: _Trial) -> list[_Trial]:
        """The best account that goes on from this one, then its equals."""
        best, margin = [start], _margin(self.evidence)
        # Backward curves prove a mistake, though it may cost the fit little.
        least = margin / 20 if curves_backwards(start.evidence) else margin
        for accounts in self._proposals(start, best):
            trials = []
            for account in accounts:
                with suppress(InputError):
                    trials.append(self._trial(account))
            trials = [
                t
                for t in trials
                if t.fit.score > best[0].fit.score + (least if best[0] is start else margin)
                and self._restores(start, t, t.account[len(start.account) :])
            ]
            if trials:
                top = max(trial.fit.score for trial in trials)
                best[:] = [trial for trial in trials if trial.fit.score > top - margin]
        return best

    def _proposals(self, start: _Trial, best: list[_Trial]) -> Iterator[Iterable[Account]]:
        """Groups of rival accounts, from the plainest mistakes to the vaguest, until the `best` so far is sound."""

        def onto(base: Account, accounts: Iterable[Account]) -> list[Account]:
            return [(*base, *account) for account in accounts]

        if _sound(start):
            return
        if start.evidence.truth is not None:
            yield onto(start.account, truth_accounts(start.evidence, start.fit))

        # So many grating lobes fit almost any theory, and make every trial slow: try the plain reasons for them first.
        yield onto(start.account, ((as_remedy(family, []),) for family in odd_spacings(start.evidence.site)))
        # If the truth is wrong as well as the site, the stations must first agree among themselves.
        for blind in (False, True) if start.evidence.truth is not None else (False,):
            if _sound(best[0]) or (blind and best[0].fit.rate(truth=False) > 0.6 and best[0].fit.rate() > 0.5):
                break
            given = replace(start.evidence, positions=None) if blind else start.evidence
            search = Search(given)
            slips = search.accounts() if search.heard.any() else self._unscreened(given)
            yield self._with_truth(onto(start.account, slips), blind)
            for base in dict.fromkeys([*slips[:1], ()]):
                if not _sound(best[0]):
                    yield self._with_truth(onto((*start.account, *base), sized_accounts(applied(given, base))), blind)
            if not blind and not _sound(best[0]):
                base = best[0].account if best[0] is not start or not slips else (*start.account, *slips[0])
                yield onto(base, ((remedy,) for remedy in switch_remedies(applied(self.evidence, base))))
        # Wider errors make anything agree, so they are offered only if some fixed poses would do the same.
        leader = best[0]
        if leader.fit.rate(truth=False) < 0.7 and (poses := fitted_poses(replace(leader.evidence, positions=None))):
            with suppress(InputError):
                if self._trial((*leader.account, poses)).fit.rate(truth=False) < 0.8:
                    return
                for remedy in slack_remedies(leader.evidence):
                    if best[0].fit.rate(truth=False) < 0.8:
                        yield [(*leader.account, remedy)]

    def _with_truth(self, accounts: list[Account], wanted: bool) -> Iterator[Account]:
        for account in accounts:
            with suppress(InputError):
                more = truth_accounts(self._trial(account).evidence, self._trial(account).fit) if wanted else []
                yield (*account, *(more[0] if more else ()))

    def _unscreened(self, evidence: Evidence) -> list[Account]:
        """For arrays on no grid, with no truth to screen by: the best plain remedies, by a trial on a few epochs."""
        few = evidence.only(np.unique(np.linspace(0, len(evidence.rows) - 1, _PROBES).astype(int)))
        scores = {}
        for remedy in plain_remedies(evidence) if evidence.truth is None else ():
            with suppress(InputError):
                scores[remedy] = measure(remedy.apply(few)).rate()
        return [(remedy,) for remedy in sorted(scores, key=lambda r: -scores[r])[:3] if scores[remedy] > 0.5]

    def _restores(self, before: _Trial, after: _Trial, remedies: Iterable[Remedy]) -> bool:
        remedies = list(remedies)
        ids = {name for remedy in remedies for name in remedy.stations or (s.id for s in after.evidence.site.stations)}
        columns = [i for i, station in enumerate(after.evidence.site.stations) if station.id in ids]
        return explains_as_much(before.fit, after.fit) and (
            agrees_better(before.fit, after.fit, columns)
            or locates_better(before.fit, after.fit)
            or focuses_better(before.fit, after.fit, columns)
        )

    def _needed(self, trial: _Trial) -> _Trial:
        """The trial without the remedies that the fit can do without."""
        for remedy in reversed(trial.account):
            with suppress(InputError):
                rest = self._trial(tuple(other for other in trial.account if other is not remedy))
                if not self._restores(rest, trial, [remedy]):
                    return self._needed(rest)  # another remedy may have helped only together with this one
        return trial

    def _hints(self, trial: _Trial) -> list[Finding]:
        groups: list[list[Remedy]] = []
        for remedy in trial.account:  # two changes to one station's order make one setting
            same = (g for g in groups if {*g[0].causes, *remedy.causes} <= _ORDERS and g[0].stations == remedy.stations)
            if group := next(same, None):
                group.append(remedy)
            else:
                groups.append([remedy])
        hints = []
        for group in groups:
            rest = self._trial(())
            with suppress(InputError):
                rest = self._trial(tuple(remedy for remedy in trial.account if remedy not in group))
            sites = rest.evidence.site, trial.evidence.site
            hints.append(wording.hint(group[0], *sites, rest.fit, trial.fit, alone=len(groups) == 1))
        return hints


def _sound(trial: _Trial) -> bool:
    """Whether no mistake is left to find. Blocked paths miss widely, and at some places only; mistakes do neither."""
    fit, evidence = trial.fit, trial.evidence
    if fit.good.mean() < 0.5 or curves_backwards(evidence):
        return False
    if fit.weakest() >= 0.85:
        return True
    if fit.weakest() < 0.35 or fit.rate() < 0.9 * fit.rate(truth=False):
        return False
    near = Reading(evidence.site, sight(evidence)).consensus(bearing=0.03)[1] > 0.3
    return bool(np.count_nonzero(near & ~fit.fitting) < 0.12 * np.count_nonzero(fit.heard))
