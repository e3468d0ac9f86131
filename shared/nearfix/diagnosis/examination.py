"""The course of a diagnosis: the samples' structure, then each radio, then the site, and last the verdict.

A correction becomes a hint only if the fit is restored with it, and is not without it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nearfix.diagnosis import structure, wording
from nearfix.diagnosis.corrections import OF_THE_DELAYS
from nearfix.diagnosis.corrections.settings import SIGN, backward_curves
from nearfix.diagnosis.evidence import Account, Evidence
from nearfix.diagnosis.findings import Diagnosis, Finding
from nearfix.diagnosis.samples import Mask, is_varied, scene_weights
from nearfix.diagnosis.scoring import Scorer
from nearfix.diagnosis.search import SiteSearch, gain, mend_radios
from nearfix.diagnosis.trial import FOCUSED, LEAST_NATS, LIKELY, SURE, Trial, focuses_better, is_sure
from nearfix.errors import InputError
from nearfix.types import ComplexArray

_RESTORED = 0.5  # the share that must agree after a correction. Blocked paths keep it below 1.
_RECOVERED = 0.4  # of the snapshots that did not agree, or of the epochs without an ok fix
_TOLERATED_LOSS = 0.15  # of the snapshots that agree
_SIGN_GAIN = 0.02  # of the power
_NATS_IF_RECOVERED = 0.25  # of merit in each snapshot, where the locator's fixes recover too
_NATS_ALONE = 0.69  # otherwise: the misses must halve
_RECOVERED_POWER = 1 / 3  # of the power outside the strongest path, for a setting of the site or for a calibration
_LEAST_LEARNT_GAIN = 0.05  # of the power
_SCRAMBLED_GAIN = 0.2  # of the power: enough for a calibration, whatever is left
_SCRAMBLED_RATIO = 3.0  # the same as a factor, for antennas around a room whose echoes outweigh the direct path
_LEAST_FOCUS_AMONG_ECHOES = 0.1
_ORDERS = {"antenna_order", "reverse_antennas"}


def examine(evidence: Evidence, previous: tuple[ComplexArray, ...], *, suspicious: bool = True) -> Diagnosis:
    """`previous` holds the samples of the epoch before each. Unless `suspicious`, only the radios are looked at."""
    scorer = Scorer(evidence.site)
    is_calibrated = evidence.unknown_gains and not suspicious  # and so only the ranges can still be wrong
    facts = structure.without_direction(evidence)
    if not is_calibrated:
        facts += structure.frozen(_without(evidence, facts), previous)
        facts += structure.copied(Trial(scorer, _without(evidence, facts)))
    given = Trial(scorer, _without(evidence, facts))
    if not given.heard.any():
        return Diagnosis(tuple(facts))
    if not suspicious and evidence.has_places:
        return Diagnosis(tuple(facts))

    is_swapped = not evidence.has_places and any(_may_be_swapped(given, column) for column in given.columns(()))
    radios, search = given if is_calibrated or is_swapped else _with_radios_mended(given), SiteSearch()
    # Where the phases are plainly unknown, a search of the site could only be slow, and find nothing.
    scrambled = {} if evidence.has_places else _uncalibrated(given, radios, is_plain=True)
    if scrambled:
        given = Trial(scorer, given.evidence.without(scrambled))
        radios = _needed(given, given.then(radios.account), radios.account, is_final=False)
    if not given.heard.any():
        return Diagnosis((*facts, wording.calibration(evidence.site, scrambled)))
    is_searched = any(backward_curves(radios)) or ((suspicious or bool(radios.account)) and not _is_sound(radios))
    is_searched &= not evidence.unknown_gains or evidence.truth is not None
    trials = search.accounts(radios) if is_searched else [radios]
    if scrambled := scrambled | _uncalibrated(given, trials[0]):
        facts.append(wording.calibration(evidence.site, scrambled))
        given = Trial(scorer, given.evidence.without(scrambled))
        trials = [given.then(trial.account) for trial in trials]
    trials = [_needed(given, trial, radios.account) for trial in trials]
    if is_searched and not evidence.unknown_gains and not _is_sound(trials[0]):
        trials = _with_right_delays(trials[0]) or trials
    trials = [trial for trial in trials if len(_mistakes(trial.account)) == len(_mistakes(trials[0].account))]

    best, accounts = trials[0], [_hints(given, trial) for trial in trials]
    findings = (*facts, *(wording.either(accounts) or (wording.users_behind(best) if is_searched else ())))
    is_changed = best.evidence.site is not evidence.site
    mended = (
        best.evidence.site if is_changed and len({tuple(map(wording.gist, own)) for own in accounts}) == 1 else None
    )
    rates = [best.fit.rate([column]) for column in best.columns(())] if is_searched and not facts else [1.0]
    is_poor = np.mean(rates) < _RESTORED or min(rates) < _RESTORED / 2
    return Diagnosis(findings, mended, wording.observation(best, search.tried) if is_poor else None)


def _with_radios_mended(given: Trial) -> Trial:
    """Where the other phase sign gains, both signs are searched, since it and a wrong order can imitate each other.

    The sign itself is left to the search of the site, which can also tell a reversed order.
    """
    evidence, ids = given.evidence, given.evidence.ids
    flipped = given if evidence.has_places else given.then((SIGN.at(ids),))
    backward = [ids[i] for i in given.columns(()) if flipped.mean_focus([i]) > given.mean_focus([i]) + _SIGN_GAIN]
    starts = [given, Trial(given.scorer, SIGN.change(evidence, backward))] if backward else [given]
    found = []
    for start in starts:
        mended = mend_radios(start)
        found.append(_needed(start, mended, mended.account, is_final=False))
    account: Account = ()
    for column, name in enumerate(ids):
        best = max(found, key=lambda trial: trial.mean_focus([column]))
        account += tuple(correction for correction in best.account if name in correction.stations)
    return given.then(account) if account else given


def _without(evidence: Evidence, findings: list[Finding]) -> Evidence:
    """Stations whose samples no setting can mend are left out, so that they mislead no search."""
    return evidence.without({name for finding in findings for name in finding.stations})


def _is_sound(trial: Trial) -> bool:
    """Whether no mistake is left to find. With unknown gains, there are no ok fixes to show that."""
    stations = [trial.evidence.site.stations[column] for column in trial.columns(())]
    can_be_ok = len(stations) > 1 or any(station.array.all_round for station in stations)
    return not trial.suspects and (trial.fit.good.mean() >= _RESTORED or not can_be_ok)


def _uncalibrated(given: Trial, best: Trial, *, is_plain: bool = False) -> dict[str, tuple[float, float, bool]]:
    """The stations where antenna phases learnt from the other scenes do far better than any correction did.

    That `is_plain` if they double the focus, and if the other phase sign would not do as well.
    """
    found = {}
    for column in best.columns(()) if not given.evidence.unknown_gains else ():
        station, before = best.evidence.site.stations[column], best.focus[:, column]
        weights = scene_weights(best.evidence.levelled(column))
        if station.combiner is not None or not is_varied(weights) or best.mean_focus([column]) > 1 - _LEAST_LEARNT_GAIN:
            continue
        versions = [own.scorer.learnt_focus(own.evidence, column) for own in dict.fromkeys([given, best])]
        after, has_delays = max(versions, key=lambda version: weights @ version[0])
        was, now = (float(np.average(focus, weights=weights)) for focus in (before, after))
        least = np.clip(_RECOVERED_POWER * (1 - was), _LEAST_LEARNT_GAIN, _SCRAMBLED_GAIN)
        if is_plain:
            flipped = best.then((SIGN.at([station.id]),)).mean_focus([column]) if now > was + least else 0.0
            if now < max(2 * given.mean_focus([column]), flipped + least) or _may_be_swapped(given, column):
                continue
        if now > max(_LEAST_FOCUS_AMONG_ECHOES, min(was + least, _SCRAMBLED_RATIO * was)) and is_sure(
            after - before, weights, SURE
        ):
            found[station.id] = given.mean_focus([column]), now, has_delays
    return found


def _may_be_swapped(trial: Trial, column: int) -> bool:
    """Whether these samples have their focus under another station's calibration."""
    evidence, stations = trial.evidence, trial.evidence.site.stations
    as_others = replace(evidence, samples=(evidence.samples[column],) * len(stations))
    return trial.mean_focus([column]) < 2 * FOCUSED and any(
        trial.scorer.read(as_others, i).focus.mean() > 2 * trial.mean_focus([column])
        for i, station in enumerate(stations)
        if station.calibration is not stations[column].calibration
        and station.snapshot_shape == stations[column].snapshot_shape
    )


def _mistakes(account: Account) -> list[Account]:
    """The corrections that make one hint each: those with the same words, and all changes to one station's order."""
    groups: dict[str, Account] = {}
    first_order: dict[tuple[str, ...], str] = {}
    for correction in account:
        words = correction.words
        if correction.cause in _ORDERS:
            words = next((first_order[(name,)] for name in correction.stations if (name,) in first_order), words)
            first_order |= {(name,): words for name in correction.stations}
        groups[words] = (*groups.get(words, ()), correction)
    return list(groups.values())


def _rest(given: Trial, trial: Trial, mistake: Account) -> Trial:
    """The trial with this mistake left as it was."""
    rest = tuple(correction for correction in trial.account if correction not in mistake)
    with suppress(InputError):
        return given.then(rest) if rest else given
    return given


def _needed(given: Trial, trial: Trial, of_radios: Account, *, is_final: bool = True) -> Trial:
    """The trial without the corrections that do not restore the fit. In the final one, none may cost agreement."""
    for mistake in reversed(_mistakes(trial.account)):
        rest = _rest(given, trial, mistake)
        is_needed = _restores(rest, trial, mistake, is_of_radio=mistake[0] in of_radios)
        if not is_needed or (is_final and trial.fit.rate() < rest.fit.rate() - _TOLERATED_LOSS):
            return _needed(
                given, rest, of_radios, is_final=is_final
            )  # another may have helped only together with this one
    return trial


def _restores(before: Trial, after: Trial, mistake: Account, *, is_of_radio: bool) -> bool:
    if not (columns := after.columns(mistake)):
        return False
    weights = np.column_stack([scene_weights(after.evidence.levelled(column)) for column in columns])
    focuses = focuses_better(before.focus[:, columns], after.focus[:, columns], weights, mistake[0])
    if is_of_radio:
        return focuses
    was, now = before.mean_focus(columns), after.mean_focus(columns)
    if focuses and (now - was > _RECOVERED_POWER * (1 - was) or now > 2 * was):
        return True
    if after.evidence.has_places and now > max(_LEAST_FOCUS_AMONG_ECHOES, _SCRAMBLED_RATIO * was):
        return is_varied(after.weights) and is_sure((after.focus - before.focus)[:, columns], weights, SURE)
    if after.fit.rate(columns) < _RESTORED or _has_collapsed(after):
        return False
    if gain(before, after) < LEAST_NATS or not is_sure(after.score.merit - before.score.merit, after.weights, LIKELY):
        return False
    nats = gain(before, after) / np.sum(before.weights @ after.heard[:, columns])
    has_recovered = _recovers(before.fit.agrees[:, columns], after.fit.agrees[:, columns], after.heard[:, columns])
    is_comparable = not (before.evidence.has_places or after.evidence.has_places)  # places have no bearings' merit
    return bool(nats > _NATS_IF_RECOVERED if has_recovered else nats > _NATS_ALONE and is_comparable)


def _recovers(before: Mask, after: Mask, counted: Mask) -> bool:
    """Whether most of these are true after, and many more than before, by a sign test."""
    won, lost = np.count_nonzero(after & ~before), np.count_nonzero(before & ~after)
    least = max(_RECOVERED * np.count_nonzero(counted & ~before), LIKELY * np.sqrt(won + lost))
    return bool(won - lost > least and after.sum() >= _RESTORED * counted.sum())


def _has_collapsed(trial: Trial) -> bool:
    """Whether the samples show several scenes, but the fixes cannot be told apart."""
    is_fixed = np.isfinite(trial.fit.radii)
    if not is_varied(trial.weights) or not is_fixed.any():
        return False
    positions = trial.fit.positions[is_fixed]
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    return bool(distances.max() < np.median(trial.fit.radii[is_fixed]))


def _with_right_delays(trial: Trial) -> list[Trial]:
    """The best trial with a mistake in the delays undone, if the locator's fixes recover by it."""
    options = []
    for account in (account for row in OF_THE_DELAYS for account in row(trial)):
        with suppress(InputError):
            fit = (option := trial.then(account)).fit
            if fit.rate() >= trial.fit.rate() and (
                _recovers(trial.fit.agrees, fit.agrees, fit.heard)
                or _recovers(trial.fit.good, fit.good, fit.heard.sum(axis=1) > 0)
            ):
                options.append(option)
    return sorted(options, key=lambda option: -round(option.fit.rate() + option.fit.good.mean(), 1))[:1]


def _hints(given: Trial, trial: Trial) -> list[Finding]:
    mistakes = _mistakes(trial.account)
    return [wording.hint(own, _rest(given, trial, own), trial, is_alone=len(mistakes) == 1) for own in mistakes]
