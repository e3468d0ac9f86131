"""Whether a correction restores the fit. It does so in one of two ways, and by more than chance would.

It may *gather the power* into one path, as the right order of the antennas does. Or it may *bring agreement*, as the
right pose does: the bearings miss the users by less, and the locator's own fixes use them.
"""

from collections.abc import Callable

import numpy as np

from nearfix.diagnosis.evidence import Account
from nearfix.diagnosis.samples import Mask, is_varied
from nearfix.diagnosis.trial import Trial
from nearfix.types import FloatArray

SURE = 4.0
"""Standard errors by which a gain must exceed zero. It is so many because hundreds of corrections are tried."""
LIKELY = 2.2
"""The same for a step of a search, whose result is tested again."""
LEAST_NATS = 8.0
"""The merit that a correction must gain over all scenes. One in some 3,000 gains as much by chance."""
LEAST_FOCUS_GAIN = 0.002
"""One dead antenna in 500."""
FOCUSED = 0.25
"""With less focus, a station receives no one wavefront."""
RESTORED = 0.5
"""The share of the snapshots that must agree after a correction. Blocked paths keep it below 1."""

# Of the focus.
_CLEAR_FOCUS = 0.4
_FOCUSED_AMONG_ECHOES = 0.1  # where they outweigh the direct path
_RECOVERED_AT_A_RADIO = 0.1  # of the power outside the strongest path
_RECOVERED_POWER = 1 / 3  # the same for a setting of the site, or a calibration
_AMPLE_GAIN = 0.2  # enough, whatever is left
_POOLED_SCENES = 12  # over all stations, whose echoes differ: enough for a correction that adds no freedom
_ONE_SCENE_FOCUS = 0.6  # some wrong order suits the echoes of any one scene, but not as well as this
_ONE_SCENE_GAIN = 0.25  # of that focus
# Of the agreement.
_RECOVERED = 0.4  # of the snapshots that did not agree, or of the epochs without an ok fix
_TOLERATED_LOSS = 0.15  # of the snapshots that agree
_NATS_IF_RECOVERED = 0.25  # of merit in each snapshot, where the locator's fixes recover too
_NATS_ALONE = 0.69  # otherwise: the misses must halve


def restores(before: Trial, after: Trial, mistake: Account) -> bool:
    """Whether undoing this mistake, which is all that differs between the trials, deserves a hint."""
    helps = gathers_power(before, after, mistake) or _brings_agreement(before, after, mistake)
    return helps and after.fit.rate() >= before.fit.rate() - _TOLERATED_LOSS


def pruned(given: Trial, trial: Trial, is_needed: Callable[[Trial, Trial, Account], bool]) -> Trial:
    """The trial with only the corrections that are needed, each while the others are in place."""
    for mistake in reversed(mistakes(trial.account)):
        rest = leaving(given, trial, mistake)
        if not (trial.columns(mistake) and is_needed(rest, trial, mistake)):
            return pruned(given, rest, is_needed)  # another may have helped only together with this one
    return trial


def leaving(given: Trial, trial: Trial, mistake: Account) -> Trial:
    """The trial with this mistake left as it was given."""
    rest = tuple(correction for correction in trial.account if correction not in mistake)
    return next(iter(given.attempts([rest])), given)


def mistakes(account: Account) -> list[Account]:
    """The corrections that make one hint each: those with the same words, and all changes to one station's order."""
    groups: dict[str, Account] = {}
    first_order: dict[str, str] = {}
    for correction in account:
        words = correction.words
        if correction.cause in ("antenna_order", "reverse_antennas"):
            words = next((first_order[name] for name in correction.stations if name in first_order), words)
            first_order |= dict.fromkeys(correction.stations, words)
        groups[words] = (*groups.get(words, ()), correction)
    return list(groups.values())


def is_sound(trial: Trial) -> bool:
    """Whether no mistake is left to find. A lone flat array gives no ok fix, since it cannot tell front from back."""
    stations = [trial.evidence.site.stations[column] for column in trial.columns()]
    can_be_ok = len(stations) > 1 or any(station.array.all_round for station in stations)
    return not trial.suspects and (trial.fit.good.mean() >= RESTORED or not can_be_ok)


def gathers_power(before: Trial, after: Trial, mistake: Account) -> bool:
    """Whether the focus of the stations concerned rises clearly."""
    correction, columns = mistake[0], after.columns(mistake)
    weights = after.evidence.scenes[:, columns]
    was, now = (float(np.average(trial.focus[:, columns], weights=weights)) for trial in (before, after))
    is_likely = is_sure((after.focus - before.focus)[:, columns], weights, LIKELY if correction.is_evident else SURE)
    if not is_likely or now - was <= max(correction.least_gain, LEAST_FOCUS_GAIN):
        return False
    if correction.is_evident:
        return True
    is_pooled = not (correction.numbers or correction.least_gain) and weights.sum() >= _POOLED_SCENES
    if not (is_pooled or is_varied(weights.max(axis=1))) and now < max(_ONE_SCENE_FOCUS, was + _ONE_SCENE_GAIN * now):
        return False
    recovered = _RECOVERED_AT_A_RADIO if correction.is_of_radio else _RECOVERED_POWER
    return is_clear_rise(was, now, recovered, among_echoes=after.evidence.has_places)


def is_clear_rise(was: float, now: float, recovered: float = _RECOVERED_POWER, *, among_echoes: bool) -> bool:
    """Whether a focus has `recovered` a share of the rest and is clear. One that stays low must double, or triple."""
    return (
        now >= max(_CLEAR_FOCUS, was + min(recovered * (1 - was), _AMPLE_GAIN))
        or now >= max(FOCUSED, 2 * was)
        or (among_echoes and now >= max(_FOCUSED_AMONG_ECHOES, 3 * was))
    )


def _brings_agreement(before: Trial, after: Trial, mistake: Account) -> bool:
    columns = after.columns(mistake)
    if mistake[0].is_of_radio or after.fit.rate(columns) < RESTORED or _has_collapsed(after):
        return False
    heard = after.heard[:, columns]
    if recovers(before.fit.agrees[:, columns], after.fit.agrees[:, columns], heard):
        nats = _NATS_IF_RECOVERED
    elif before.evidence.has_places or after.evidence.has_places:  # places have no bearings, whose misses could halve
        return False
    else:
        nats = _NATS_ALONE
    return gains_merit(before, after) and after.gain_over(before) > nats * float(
        np.sum(before.evidence.weights @ heard)
    )


def gains_merit(before: Trial, after: Trial) -> bool:
    """Whether the merit rises by more than chance would have it."""
    gains = after.score.merit - before.score.merit
    return after.gain_over(before) > LEAST_NATS and is_sure(gains, before.evidence.weights, LIKELY)


def recovers(before: Mask, after: Mask, counted: Mask) -> bool:
    """Whether most of these are true after, and many more than before, by a sign test."""
    won, lost = np.count_nonzero(after & ~before), np.count_nonzero(before & ~after)
    least = max(_RECOVERED * np.count_nonzero(counted & ~before), LIKELY * np.sqrt(won + lost))
    return bool(won - lost > least and after.sum() >= RESTORED * counted.sum())


def _has_collapsed(trial: Trial) -> bool:
    """Whether the samples show several scenes, but the fixes cannot be told apart."""
    is_fixed = np.isfinite(trial.fit.radii)
    if not is_varied(trial.evidence.weights) or not is_fixed.any():
        return False
    positions = trial.fit.positions[is_fixed]
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    return bool(distances.max() < np.median(trial.fit.radii[is_fixed]))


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
