"""Two greedy searches through the table of corrections: at each radio by its focus, then over the site by its merit."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nearfix.diagnosis.corrections import OF_ONE_RADIO, OF_THE_SITE, RadioRow
from nearfix.diagnosis.evidence import Account, Correction, Evidence, spread
from nearfix.diagnosis.reading import radio_key
from nearfix.diagnosis.samples import is_varied, scene_weights
from nearfix.diagnosis.trial import FOCUSED, LEAST_NATS, LIKELY, SOUND, Trial, is_sure
from nearfix.errors import InputError

_MOST_MISTAKES = 4  # at one radio, and again over the site
_RADIO_PROBES = 3  # epochs at which a radio's corrections are tried first
_RADIO_FINALISTS = 2
_CLEAN_FOCUS = 0.995  # leaves nothing to look for
_LEAST_FOCUS_GAIN = 0.002
_NEARLY_AS_GOOD = 0.9  # of a gain in focus. Within it, the plainer or the commoner correction is taken.
_SITE_PROBES = 4
_UNKNOWN_GAIN_PROBES = 2  # more of each, since the gains and their offset take up one epoch each
_SITE_FINALISTS = 6
_PROMISING = 0.5  # of the best gain in merit
_NATS_PER_NUMBER = 2.0  # what fitting one number gains on right data, with a margin
_ALIKE_NATS = 0.3  # in each snapshot. A real array's own errors can favour a wrong account by as much.
_ALIKE_SHARES = (
    0.04,
    0.25,
)  # of the best gain: accounts always fit alike within the first, and never beyond the second


def mend_radios(trial: Trial) -> Trial:
    """The trial after the corrections that gather each station's power into one wavefront."""
    columns = trial.columns(())
    for _ in range(_MOST_MISTAKES):
        first, later = OF_ONE_RADIO
        chosen = {column: found[0] for column in columns if (found := _best_at(trial, None, column, first))}
        few, others = _probes(trial, _RADIO_PROBES), [column for column in columns if column not in chosen]
        best = {column: found for column in others if (found := _best_at(trial, few, column, later))}
        chosen |= {column: correction for column, (correction, _) in best.items()}
        # A habit of one radio is likely to be that of the others, though their samples may show it less clearly.
        habits = {correction.words: correction for correction, _ in best.values() if correction.numbers <= 1}
        gains = {own: [_focus_gain(trial, trial.evidence, column, own) for column in others] for own in habits.values()}
        for habit in sorted(gains, key=lambda own: np.maximum(gains[own], 0).sum()):  # the best comes last, and stays
            for column, gained in zip(others, gains[habit], strict=True):
                least = _NEARLY_AS_GOOD * best[column][1] if column in best else _LEAST_FOCUS_GAIN - habit.least_gain
                if gained > least:
                    chosen[column] = habit
        if not (columns := sorted(chosen)):
            break
        trial = trial.then(tuple(chosen[column].at([trial.evidence.ids[column]]) for column in columns))
    return trial


def _probes(trial: Trial, count: int) -> Evidence:
    """A few of the epochs at which most stations received."""
    heard = trial.heard.sum(axis=1)
    epochs = np.flatnonzero(heard >= np.median(heard[heard > 0]))
    return trial.evidence.only(epochs[spread(len(epochs), count + _UNKNOWN_GAIN_PROBES * trial.evidence.unknown_gains)])


def _best_at(
    trial: Trial, few: Evidence | None, column: int, rows: Iterable[RadioRow]
) -> tuple[Correction, float] | None:
    """One station's best correction and its gain in focus, if any is likely to help. The `few` epochs screen them."""
    evidence, scorer = trial.evidence, trial.scorer
    if trial.mean_focus([column]) > _CLEAN_FOCUS:
        return None
    options = [correction for row in rows for correction in row(scorer, evidence, column)]
    if few is not None and not evidence.has_places:
        probed = {correction: _focus_gain(trial, few, column, correction) for correction in options}
        ranked = sorted((own for own in options if probed[own] > 0), key=probed.__getitem__, reverse=True)
        options = [own for own in options if own in ranked[:_RADIO_FINALISTS]]
    gains = {}
    for correction in options:
        if (gain := _focus_gain(trial, evidence, column, correction)) > _LEAST_FOCUS_GAIN:
            mended = correction.change(evidence, [evidence.ids[column]])
            differences = scorer.read(mended, column).focus - trial.focus[:, column]
            if is_sure(differences, scene_weights(mended.levelled(column)), LIKELY):
                gains[correction] = gain
    if not gains:
        return None
    near = [correction for correction, gain in gains.items() if gain >= _NEARLY_AS_GOOD * max(gains.values())]
    best = min(near, key=lambda correction: (correction.numbers, -round(gains[correction], 3)))
    return best, gains[best]


def _focus_gain(trial: Trial, evidence: Evidence, column: int, correction: Correction) -> float:
    """The mean gain of one station's focus, less what the correction would gain on right data."""
    try:
        mended = correction.change(evidence, [evidence.ids[column]])
        if mended.site.stations[column].snapshot_shape != evidence.site.stations[column].snapshot_shape:
            return -1.0
        before, after = (trial.scorer.read(own, column) for own in (evidence, mended))
    except (InputError, IndexError):  # another station's correction may not suit this one
        return -1.0
    return float(np.sum(after.focus - before.focus) / max(before.heard.sum(), 1)) - correction.least_gain


class SiteSearch:
    """Finds the account of most merit, and those that fit as well. `tried` has words for what it looked at."""

    def __init__(self) -> None:
        self.tried: dict[str, None] = {}

    def accounts(self, start: Trial) -> list[Trial]:
        """The best trial that goes on from this one, which may be itself, and then its equals."""
        best, rivals = start, list[Trial]()
        for _ in range(_MOST_MISTAKES):
            if not (leaders := self._step(best)):
                break
            for index, rival in enumerate(rivals):
                with suppress(InputError):
                    rivals[index] = rival.then(leaders[0].account[len(best.account) :])
            best, rivals = leaders[0], [*rivals, *leaders[1:]]
            if not best.suspects:
                break
        return [best, *(rival for rival in rivals if _fits_alike(start, best, rival))]

    def _step(self, trial: Trial) -> list[Trial]:
        """The plainest of the best trials with one more mistake undone."""
        evidence = trial.evidence
        is_focused = any(trial.mean_focus([column]) > FOCUSED for column in trial.columns(()))
        # With no truth, each try at a station that measures places is a search of the whole area.
        goes_on = evidence.truth is not None if evidence.has_places else is_focused
        seen, pool, leaders = {_key(evidence)}, list[Trial](), list[Trial]()
        for rows in OF_THE_SITE if goes_on else OF_THE_SITE[:1]:
            proposals = []
            for row, words in rows.items():
                if is_varied(trial.weights) or rows is not OF_THE_SITE[-1]:
                    for proposal in _new_trials(trial, row(trial), seen):
                        self.tried[words] = None
                        proposals.append(proposal)
            pool += proposals if rows is OF_THE_SITE[-1] else _finalists(trial, proposals)
            leaders = _leaders(trial, pool)
            if leaders and _has_settled(trial, leaders[0]):
                break
        return leaders


def _has_settled(before: Trial, after: Trial) -> bool:
    """Whether the stations that the new corrections concern now agree: with the truth too, if they agreed before."""
    columns = after.columns(after.account[len(before.account) :])
    with_truth = min(before.fit.rate([column], with_truth=False) for column in columns) >= SOUND
    return all(after.fit.rate([column], with_truth=with_truth) >= SOUND for column in columns)


def gain(before: Trial, after: Trial) -> float:
    """The merit that is gained over all scenes, less the price of the numbers that were fitted."""
    numbers = sum(own.numbers for own in after.account) - sum(own.numbers for own in before.account)
    return float(before.weights @ (after.score.merit - before.score.merit)) - _NATS_PER_NUMBER * numbers


def _new_trials(trial: Trial, accounts: Iterable[Account], seen: set[Hashable]) -> list[Trial]:
    """The trials of those accounts that are possible, and whose result has not been seen."""
    trials = []
    for account in accounts:
        with suppress(InputError):
            if (key := _key((new := trial.then(account)).evidence)) not in seen:
                seen.add(key)
                trials.append(new)
    return trials


def _key(evidence: Evidence) -> Hashable:
    site, truth = evidence.site, evidence.truth
    stations = tuple((s.id, radio_key(s), s.position, s.frame.round(9).tobytes()) for s in site.stations)
    return stations, site.area, site.user_height, site.height_range, None if truth is None else truth.tobytes()


def _finalists(trial: Trial, proposals: list[Trial]) -> list[Trial]:
    """The few that are best by the strongest paths alone, at a few epochs. They stay in the table's order."""
    few = _probes(trial, _SITE_PROBES)
    merits = {}
    for own in (trial, *proposals):
        with suppress(InputError):
            probes = replace(own.evidence, samples=few.samples, rows=few.rows)
            merits[own] = trial.scorer.score(probes, thorough=False).merit.sum()
    least = merits[trial] + _PROMISING * (max(merits.values()) - merits[trial])
    best = sorted(merits, key=merits.__getitem__, reverse=True)[:_SITE_FINALISTS]
    return [own for own in proposals if own in best and merits[own] > least]


def _leaders(trial: Trial, pool: list[Trial]) -> list[Trial]:
    gains = {}
    for own in pool:
        with suppress(InputError):
            if gain(trial, own) > LEAST_NATS and is_sure(own.score.merit - trial.score.merit, trial.weights, LIKELY):
                gains[own] = gain(trial, own)
    if not gains:
        return []

    def complexity(own: Trial) -> tuple[int, int]:
        return sum(correction.numbers for correction in own.account), len(own.account)

    # Fitted numbers can imitate a plain mistake, so one that explains much of the gain is undone first.
    plain = [own for own in gains if complexity(own)[0] == complexity(trial)[0]]
    top = max(gains, key=gains.__getitem__)
    if plain and gains[best_plain := max(plain, key=gains.__getitem__)] > _PROMISING * gains[top]:
        top = best_plain
    alike = [own for own in gains if _fits_alike(trial, top, own)]
    plainest = min(map(complexity, alike))
    return sorted((own for own in alike if complexity(own) == plainest), key=gains.__getitem__, reverse=True)


def _fits_alike(start: Trial, best: Trial, rival: Trial) -> bool:
    lead = gain(start, best) - gain(start, rival)
    least, most = np.multiply(_ALIKE_SHARES, gain(start, best))
    snapshots = np.sum(start.weights @ start.heard[:, best.columns(best.account[len(start.account) :])])
    is_close = bool(lead < max(min(_ALIKE_NATS * snapshots, most), least, LEAST_NATS / 2))
    is_unsure = not is_sure(best.score.merit - rival.score.merit, start.weights, LIKELY)
    return is_close or (is_unsure and lead < _PROMISING * gain(start, best))
