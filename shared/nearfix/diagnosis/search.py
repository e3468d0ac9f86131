"""The greedy search through the table of corrections: each step undoes the mistake that gains most.

The radios come first, by their focus, since a station has no bearings while its wavefronts are broken up. The site
follows, by its merit. Either way the corrections are screened at a few epochs, and only the finalists get all.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nearfix.diagnosis import corrections, verdict
from nearfix.diagnosis.corrections.settings import PROVISIONAL_SIGN
from nearfix.diagnosis.evidence import Correction, Evidence
from nearfix.diagnosis.reading import radio_key
from nearfix.diagnosis.samples import is_varied, scene_weights
from nearfix.diagnosis.trial import SOUND, Capture, Trial
from nearfix.diagnosis.verdict import FOCUSED, LEAST_FOCUS_GAIN, LEAST_NATS, LIKELY, is_sure

_Option = TypeVar("_Option")

_MOST_STEPS = 5  # at one radio, and again over the site
_RADIO_FINALISTS = 2
_SITE_FINALISTS = 6
_PROMISING = 0.5  # of the best gain
_CLEAN_FOCUS = 0.995  # leaves nothing to look for
_SIGN_GAIN = 0.02  # of the power
_NEARLY_AS_GOOD = 0.9  # of a gain in focus. Within it, the plainer or the commoner correction is taken.
_ALIKE_NATS = 0.3  # in each snapshot. A real array's own errors can favour a wrong account by as much.
_ALIKE_SHARES = (0.04, 0.25)  # of the best gain: accounts always fit alike within the first, and seldom beyond the last


def mend_radios(given: Trial) -> Trial:
    """The trial after the corrections that gather each station's power into one wavefront.

    A wrong phase sign can mislead the steps that come before it. So where it gains, the search is also started from it.
    """

    def net_focus(trial: Trial) -> float:
        return sum(trial.mean_focus([i]) for i in trial.columns()) - sum(own.least_gain for own in trial.account)

    best = _with_radio_steps(given)
    if not (given.evidence.has_places or all(correction.is_provisional for correction in best.account)):
        was_taken = any(correction.cause == "phase_sign" for correction in best.account)
        if was_taken or any(_focus_gain(given, column, PROVISIONAL_SIGN) > _SIGN_GAIN for column in given.columns()):
            best = max(best, _with_radio_steps(given.then((PROVISIONAL_SIGN.at(given.evidence.ids),))), key=net_focus)
    return verdict.pruned(given, best, verdict.gathers_power)


def _with_radio_steps(trial: Trial) -> Trial:
    columns = trial.columns()
    for _ in range(_MOST_STEPS):
        chosen = _radio_step(trial, columns)
        columns = sorted(chosen)
        account = (replace(chosen[i], stations=(trial.evidence.ids[i],), is_of_radio=True) for i in columns)
        trial = trial.then(tuple(account))
    return trial


def _radio_step(trial: Trial, columns: list[int]) -> dict[int, Correction]:
    """The next correction of each of these stations that has one."""
    sizes = [(station.snapshot_shape, station.array.antennas) for station in trial.evidence.site.stations]
    best = {column: found for column in columns if (found := _best_at(trial, column))}
    chosen = {column: correction for column, (correction, _) in best.items()}
    # A habit of one radio is likely to be that of others of its size, though their samples may show it less clearly.
    habits = {(own.words, sizes[i]): own for i, own in chosen.items() if own.numbers <= 1 and not own.is_evident}
    gains = {
        habit: {column: _focus_gain(trial, column, habit) for column in columns if sizes[column] == size}
        for (_, size), habit in habits.items()
    }
    for habit in sorted(gains, key=lambda own: sum(max(gain, 0) for gain in gains[own].values())):  # the best stays
        for column, gain in gains[habit].items():
            if gain > (_NEARLY_AS_GOOD * best[column][1] if column in best else LEAST_FOCUS_GAIN - habit.least_gain):
                chosen[column] = habit
    return chosen


def _best_at(trial: Trial, column: int) -> tuple[Correction, float] | None:
    """One station's best correction and its gain in focus, from the first group that is likely to help."""
    capture, gains = Capture(trial, column), {}
    for rows in corrections.OF_ONE_RADIO if trial.mean_focus([column]) < _CLEAN_FOCUS else ():
        options = [correction for row in rows for correction in row(capture)]
        for option in _finalists(options, lambda own: _focus_gain(trial.probes, column, own), _RADIO_FINALISTS):
            if (gain := _focus_gain(trial, column, option)) > LEAST_FOCUS_GAIN:
                after = trial.then((option.at([capture.station.id]),))
                if is_sure(
                    (after.focus - trial.focus)[:, column], scene_weights(after.evidence.levelled(column)), LIKELY
                ):
                    gains[option] = gain
        if near := [pair for pair in gains.items() if pair[1] >= _NEARLY_AS_GOOD * max(gains.values())]:
            return min(near, key=lambda pair: (pair[0].numbers, -round(pair[1], 3)))
    return None


def _focus_gain(trial: Trial, column: int, correction: Correction) -> float:
    """The mean gain of one station's focus, less what the correction would gain on right data."""
    for after in trial.attempts([(correction.at([trial.evidence.ids[column]]),)]):
        return after.mean_focus([column]) - trial.mean_focus([column]) - correction.least_gain
    return -1.0


def _finalists(options: list[_Option], gain: Callable[[_Option], float], count: int) -> list[_Option]:
    """At most so many options, which promise most. They stay in the table's order."""
    if len(options) <= 1:
        return options
    gains = np.array([gain(option) for option in options])
    best = np.argsort(-gains, kind="stable")[:count]
    return [options[i] for i in sorted(best) if gains[i] > max(_PROMISING * gains.max(), 0)]


class SiteSearch:
    """Finds the account of most merit, and those that fit as well. `tried` has words for what it looked at."""

    def __init__(self) -> None:
        self.tried: dict[str, None] = {}

    def accounts(self, start: Trial) -> list[Trial]:
        """The best trial that goes on from this one, which may be itself, and then its equals."""
        best, rivals = start, list[Trial]()
        for _ in range(_MOST_STEPS):
            if not (leaders := self._step(best)):
                break
            step = leaders[0].account[len(best.account) :]
            best, rivals = leaders[0], [*(own for rival in rivals for own in rival.attempts([step])), *leaders[1:]]
            if not best.suspects:
                break
        return [best, *(rival for rival in rivals if _fits_alike(start, best, rival))]

    def _step(self, trial: Trial) -> list[Trial]:
        """The plainest of the best trials with one more mistake undone."""
        probes = trial.probes
        seen, pool, leaders = {_key(probes.evidence)}, list[Trial](), list[Trial]()
        for group in _groups(trial):
            options = []
            for row, subject in group.items():
                for option in probes.attempts(row(trial)):
                    if (key := _key(option.evidence)) not in seen:
                        seen.add(key)
                        options.append(option)
                        self.tried[subject] = None
            if group is not corrections.FITTED:  # those were chosen by their merit already
                merit = probes.quick_score.merit.sum()
                options = _finalists(options, lambda own: own.quick_score.merit.sum() - merit, _SITE_FINALISTS)  # noqa: B023
            pool += [
                own for own in trial.attempts(option.account for option in options) if verdict.gains_merit(trial, own)
            ]
            leaders = _leaders(trial, pool) if pool else []
            if leaders and _has_settled(trial, leaders[0]):
                break
        return leaders


def _groups(trial: Trial) -> list[dict[corrections.Row, str]]:
    """The groups of the table that are worth trying, from the plainest."""
    evidence, groups = trial.evidence, [corrections.EVERYWHERE]
    if evidence.has_places and evidence.truth is None:  # each try is a search of the whole area
        return groups
    if evidence.has_places or any(trial.mean_focus([column]) > FOCUSED for column in trial.columns()):
        groups.append(corrections.AT_ONE_STATION)
        if trial.fit.rate() < verdict.RESTORED:  # two mistakes at every station leave little agreement
            groups.append(corrections.IN_PAIRS)
        if is_varied(evidence.weights):
            groups.append(corrections.FITTED)
    return groups


def _key(evidence: Evidence) -> Hashable:
    """Equal for corrections that come to the same."""
    site, truth = evidence.site, evidence.truth
    stations = tuple((s.id, radio_key(s), s.position, s.frame.round(9).tobytes()) for s in site.stations)
    return stations, site.area, site.user_height, site.height_range, None if truth is None else truth.tobytes()


def _leaders(trial: Trial, pool: list[Trial]) -> list[Trial]:
    """The plainest of the trials that fit as well as the best does, best first."""
    ranked = sorted(pool, key=lambda own: own.gain_over(trial), reverse=True)
    # Fitted numbers can imitate a plain mistake, so one that explains much of the gain is undone first.
    least = _PROMISING * ranked[0].gain_over(trial)
    top = next((own for own in ranked if own.numbers == trial.numbers and own.gain_over(trial) > least), ranked[0])
    complexities = {own: (own.numbers, len(own.account)) for own in ranked if _fits_alike(trial, top, own)}
    return [own for own, complexity in complexities.items() if complexity == min(complexities.values())]


def _fits_alike(start: Trial, best: Trial, rival: Trial) -> bool:
    """Whether the best trial's lead is small, or else is neither sure nor a large share of its gain."""
    gain, weights = best.gain_over(start), start.evidence.weights
    lead = gain - rival.gain_over(start)
    snapshots = np.sum(weights @ start.heard[:, best.columns(best.account[len(start.account) :])])
    if lead < max(np.clip(_ALIKE_NATS * snapshots, *np.multiply(_ALIKE_SHARES, gain)), LEAST_NATS / 2):
        return True
    return lead < _PROMISING * gain and not is_sure(best.score.merit - rival.score.merit, weights, LIKELY)


def _has_settled(before: Trial, after: Trial) -> bool:
    """Whether the stations that the new corrections concern now agree: with the truth too, if they agreed before."""
    columns = after.columns(after.account[len(before.account) :])
    with_truth = min(before.fit.rate([column], with_truth=False) for column in columns) >= SOUND
    return all(after.fit.rate([column], with_truth=with_truth) >= SOUND for column in columns)


def mend_delays(trial: Trial) -> Trial | None:
    """The best trial with a mistake in the delays undone, if the locator's fixes recover by it."""
    before = trial.fit

    def helps(option: Trial) -> bool:
        after = option.fit
        return after.rate() >= before.rate() and (
            verdict.recovers(before.agrees, after.agrees, after.heard)
            or verdict.recovers(before.good, after.good, np.asarray(after.heard.any(axis=1)))
        )

    options = filter(helps, trial.attempts(corrections.OF_THE_DELAYS(trial)))
    return max(options, key=lambda option: round(option.fit.rate() + option.fit.good.mean(), 1), default=None)
