"""The course of a diagnosis: the samples' structure, then each radio, then the site, and last the delays.

A correction becomes a hint only if the fit is restored with it, and is not without it. A station that no setting can
mend is named and then left out, so that it misleads no search.
"""

import numpy as np

from nearfix.diagnosis import structure, wording
from nearfix.diagnosis.corrections.settings import backward_curves
from nearfix.diagnosis.evidence import Evidence
from nearfix.diagnosis.findings import Diagnosis
from nearfix.diagnosis.reading import LearntPhases
from nearfix.diagnosis.samples import is_varied
from nearfix.diagnosis.scoring import Scorer
from nearfix.diagnosis.search import SiteSearch, mend_delays, mend_radios
from nearfix.diagnosis.trial import Trial
from nearfix.diagnosis.verdict import RESTORED, SURE, is_clear_rise, is_sound, is_sure, mistakes, pruned, restores
from nearfix.types import ComplexArray

_LEAST_LEARNT_GAIN = 0.05  # of the power


def examine(evidence: Evidence, previous: tuple[ComplexArray, ...]) -> Diagnosis:
    """`previous` holds the samples of the epoch before each."""
    scorer, search = Scorer(evidence.site), SiteSearch()
    facts, usable = structure.faults(scorer, evidence, previous)
    if evidence.has_places and not evidence.suspicious:
        return Diagnosis(tuple(facts))

    uncalibrated: dict[str, LearntPhases] = {}
    while (given := Trial(scorer, usable.without(uncalibrated))).heard.any():
        trials, found = _explanations(given, search)
        if not found:
            break
        uncalibrated |= found
    if uncalibrated:
        facts.append(wording.calibration(evidence.site, list(uncalibrated.values())))
    if not given.heard.any():
        return Diagnosis(tuple(facts))

    best, accounts = trials[0], [wording.hints(given, trial) for trial in trials]
    findings = wording.either(accounts) or (wording.users_behind(best) if search.tried else [])
    is_unique = len({tuple(map(wording.gist, account)) for account in accounts}) == 1
    mended = best.evidence.site if is_unique and best.evidence.site is not evidence.site else None
    is_unexplained = bool(search.tried) and not facts and _is_poor(best)
    return Diagnosis((*facts, *findings), mended, wording.observation(best, search.tried) if is_unexplained else None)


def _explanations(given: Trial, search: SiteSearch) -> tuple[list[Trial], dict[str, LearntPhases]]:
    """The trials that explain the fit equally well, best first; or else the stations that need a calibration."""
    evidence = given.evidence
    radios = given if evidence.is_calibrated_walk else mend_radios(given)
    if not evidence.has_places:
        # Where phases are plainly unknown, they double the focus. A search of the site would be slow, and in vain.
        found = _uncalibrated(given, radios)
        if found := {name: own for name, own in found.items() if own.after > 2 * own.before}:
            return [], found

    start = given.then(tuple(correction for correction in radios.account if not correction.is_provisional))
    is_searched = any(backward_curves(start)) or ((evidence.suspicious or bool(start.account)) and not is_sound(start))
    is_searched &= not evidence.unknown_gains or evidence.truth is not None
    trials = search.accounts(start) if is_searched else [start]
    if found := _uncalibrated(given, trials[0]):
        return [], found

    trials = [pruned(given, trial, restores) for trial in trials]
    if is_searched and not (evidence.unknown_gains or is_sound(trials[0])) and (timed := mend_delays(trials[0])):
        return [timed], {}
    return [trial for trial in trials if len(mistakes(trial.account)) == len(mistakes(trials[0].account))], {}


def _uncalibrated(given: Trial, best: Trial) -> dict[str, LearntPhases]:
    """By their given ids, the stations where phases learnt from the other scenes do far better than any correction."""
    found = {}
    for column in best.columns() if not given.evidence.unknown_gains else ():
        station, weights = best.evidence.site.stations[column], best.evidence.scenes[:, column]
        was = float(np.average(best.focus[:, column], weights=weights))
        if station.combiner is not None or not is_varied(weights) or was > 1 - _LEAST_LEARNT_GAIN:
            continue
        versions = [own.scorer.learnt_focus(own.evidence, column) for own in dict.fromkeys([given, best])]
        focus, has_delays = max(versions, key=lambda version: weights @ version[0])
        now = float(np.average(focus, weights=weights))
        is_better = now > was + _LEAST_LEARNT_GAIN and is_clear_rise(was, now, among_echoes=True)
        if is_better and is_sure(focus - best.focus[:, column], weights, SURE):
            found[given.evidence.ids[column]] = LearntPhases(station, given.mean_focus([column]), now, has_delays)
    return found


def _is_poor(trial: Trial) -> bool:
    rates = [trial.fit.rate([column]) for column in trial.columns()]
    return bool(np.mean(rates) < RESTORED or min(rates) < RESTORED / 2)
