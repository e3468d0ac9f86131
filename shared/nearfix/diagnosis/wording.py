"""Corrections and fits in words."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nearfix.diagnosis.evidence import Account
from nearfix.diagnosis.findings import CALIBRATE, Finding, naming
from nearfix.diagnosis.reading import LearntPhases
from nearfix.diagnosis.samples import is_varied
from nearfix.diagnosis.trial import Trial
from nearfix.diagnosis.verdict import FOCUSED, leaving, mistakes
from nearfix.estimation.places.area import measures_position
from nearfix.fusion.packing import site_extent
from nearfix.site.model import Site
from nearfix.site.writing import site_settings, station_settings
from nearfix.support.text import counted, listing

_LONGEST = 100  # characters of a value. A longer one is left to the mended site file.
_WORTH_QUOTING = 0.05  # the rise of a share
_SELDOM = 0.6  # of a station's snapshots
_OFTEN = 0.25  # of the epochs
_AT_THE_IMAGE = 0.05  # a fix's distance from the truth's mirror image, over its distance from the truth
_FIGURES = " With that"
_DEFAULTS = {
    "phase_sign": -1,
    "reverse_antennas": False,
    "plane_wave": False,
    "squint": True,
    "antenna_order": "rows_from_bottom",
    "subcarrier_order": "ascending",
}


def hints(given: Trial, trial: Trial) -> list[Finding]:
    """One for each mistake of the trial's account."""
    found = mistakes(trial.account)
    return [hint(mistake, leaving(given, trial, mistake), trial, is_alone=len(found) == 1) for mistake in found]


def hint(mistake: Account, without: Trial, mended: Trial, *, is_alone: bool) -> Finding:
    """Say what the mistake is, which settings differ between the trials' sites, and how the fit does."""
    site, first = mended.evidence.site, mistake[0]
    changes, changed = _changes(without.evidence.site, site)
    named = {name for correction in mistake for name in correction.stations}
    ids = tuple(name for name in without.evidence.ids if name in named and (name in changed or not changed))
    opening = f"At {naming(site, ids)}, {first.words}." if ids else f"{first.words[0].upper()}{first.words[1:]}."
    figures, before, after = _figures(without, mended, mended.columns((first.at(ids),)))
    others = "" if is_alone else ", and the other hints followed"
    is_further = first.advises_calibration and changes  # the figures are of the changes, and do not include it
    advice, further = ("", first.advice) if is_further else (first.advice, "")
    message = " ".join(filter(None, [opening, changes, advice]))
    message += f"{_FIGURES}{others}, in {counted(len(mended.heard), 'epoch')} tried, {figures}. {further}".rstrip()
    return Finding(
        (first.cause,), ids or changed or mended.evidence.ids, message, before, after, first.advises_calibration
    )


def gist(finding: Finding) -> str:
    """A hint without its figures."""
    return finding.message.rpartition(_FIGURES)[0]


def either(accounts: Sequence[Sequence[Finding]]) -> list[Finding]:
    """The first account of a poor fit, together with those that the data support just as well."""
    shared = [own for own in accounts[0] if all(gist(own) in map(gist, account) for account in accounts)]
    rivals = [[own for own in account if gist(own) not in map(gist, shared)] for account in accounts]
    rests = {frozenset(map(gist, rest)): rest for rest in rivals}
    if len(rests) < 2:
        return list(accounts[0])
    findings = [finding for rest in rests.values() for finding in rest]
    joined = Finding(
        tuple(dict.fromkeys(cause for finding in findings for cause in finding.causes)),
        tuple(dict.fromkeys(name for finding in findings for name in finding.stations)),
        " Or else, as the data fit this equally well: ".join(" ".join(map(str, rest)) for rest in rests.values()),
        findings[0].before,
        findings[0].after,
        any(finding.advises_calibration for finding in findings),
    )
    return [*shared, joined]


def calibration(site: Site, found: Sequence[LearntPhases]) -> Finding:
    """The advice to calibrate these stations."""
    stations, ids = [own.station for own in found], tuple(own.station.id for own in found)
    before, after, delays = np.mean([(own.before, own.after, own.has_delays) for own in found], axis=0).tolist()
    lack = "a calibration that no longer fits" if all(s.calibration for s in stations) else "no calibration"
    advice = CALIBRATE
    if any(measures_position(site, station) and station.calibration is None for station in stations):
        advice = "Record a few dozen epochs at known positions and run `nearfix calibrate`"
    message = (
        f"At {naming(site, ids)}, the antennas seem to have phases{' and delays' if delays else ''} of their "
        f"own, and there is {lack}. {advice}. With those learnt from the other epochs undone, the strongest path's "
        f"share of the power goes from {before:.0%} to {after:.0%}."
    )
    return Finding(("calibration",), ids, message, before, after, advises_calibration=True)


def users_behind(trial: Trial) -> list[Finding]:
    """The flat arrays that some users are truly behind, where the fixes are those users' mirror images."""
    site, truth, fixes = trial.evidence.site, trial.evidence.true_users, trial.fit.positions[:, :2]
    epochs = {}
    for station in site.stations:
        if truth is not None and not station.array.all_round:
            ahead = (truth - station.position) @ station.frame[1]
            images = truth - 2 * ahead[:, None] * station.frame[1]
            errors, from_images = (np.linalg.norm(fixes - points[:, :2], axis=1) for points in (truth, images))
            is_mirrored = (ahead < 0) & (errors > site.ok_error) & (from_images < _AT_THE_IMAGE * errors)
            if is_mirrored.sum() >= max(2, _OFTEN * len(fixes)):
                epochs[station.id] = is_mirrored
    if not epochs:
        return []
    message = (
        f"At {naming(site, list(epochs))}, the user is behind the array, and the fix is the mirror image in front, in "
        f"{np.any(list(epochs.values()), axis=0).sum()} of {len(fixes)} epochs tried. "
        "A flat array cannot tell its back from its front, so keep the users in front of it."
    )
    return [Finding(("behind",), tuple(epochs), message)]


def observation(trial: Trial, tried: Iterable[str]) -> str:
    """What is wrong with a fit that nothing mends. It names no setting, so that none seems blamed."""
    fit, ids, truth = trial.fit, trial.evidence.ids, trial.evidence.truth
    used, heard, columns = fit.used.sum(axis=0), fit.heard.sum(axis=0), trial.columns()
    opening = "The fit is still poor" if trial.account else "The fit is poor, and no cause was found"
    sentences = [f"{opening}. Of {counted(len(fit.ok), 'epoch')} tried, {fit.ok.sum()} gave an ok fix."]
    if weak := [f"{ids[i]} in {used[i]} of {heard[i]}" for i in columns if used[i] < _SELDOM * heard[i]]:
        sentences.append(f"Stations that seldom agree with the others: {listing(weak)}.")
    if blurred := [f"{ids[i]} {trial.mean_focus([i]):.0%}" for i in columns if trial.mean_focus([i]) < FOCUSED]:
        sentences.append(
            f"The strongest path holds little of the power, as in noise or among echoes: {listing(blurred)}."
        )
    if truth is not None and (is_missed := fit.misses_truth & fit.used.any(axis=1)).mean() > _OFTEN:
        error = np.median(np.linalg.norm(fit.positions[is_missed, :2] - truth[is_missed, :2], axis=1))
        sentences.append(
            f"In {is_missed.sum()} epochs the stations agree, but their fix is typically {error:.2g} m from the truth, "
            "which is outside its ellipse. The truth may be no more exact than that."
        )
    kinds = listing(["how the samples are stored", *tried])
    sentences.append(
        f"None of the usual mistakes was found in {kinds}. A rarer one, or several at once, may still be the cause. "
        f"The site is about {site_extent(trial.evidence.site):.3g} m across."
    )
    if not is_varied(trial.evidence.weights):
        sentences.append("A recording of a user in many places would tell more.")
    return " ".join(sentences)


def _figures(before: Trial, after: Trial, columns: list[int]) -> tuple[str, float, float]:
    """The measures that rose, in words, and the first of them as shares."""
    whose = "its" if len(columns) == 1 else "their"
    near = "" if after.evidence.truth is None else " near the truth"
    rates = before.fit.rate(columns), after.fit.rate(columns)
    good = float(before.fit.good.mean()), float(after.fit.good.mean())
    focus = before.mean_focus(columns), after.mean_focus(columns)
    digits = 0 if focus[1] - focus[0] > _WORTH_QUOTING else 1
    agreeing = f"the share of {whose} snapshots that agree on a position{near}"
    measures = {
        f"{agreeing} goes from {rates[0]:.0%} to {rates[1]:.0%}": rates,
        f"ok fixes{near} go from {before.fit.good.sum()} to {after.fit.good.sum()}": good,
        f"the strongest path's share of the power goes from {focus[0]:.{digits}%} to {focus[1]:.{digits}%}": focus,
    }
    risen = {text: pair for text, pair in measures.items() if pair[1] > pair[0] + _WORTH_QUOTING}
    if not risen:
        hits = [1 - float(own.score.misses[:, columns][own.heard[:, columns]].mean()) for own in (before, after)]
        text = f"the closeness of {whose} bearings, from chance to exact, goes from {hits[0]:.1%} to {hits[1]:.1%}"
        measures[text] = hits[0], hits[1]
        risen = dict([max(measures.items(), key=lambda item: item[1][1] - item[1][0])])
    return listing(risen), *next(iter(risen.values()))


def _changes(old: Site, new: Site) -> tuple[str, tuple[str, ...]]:
    """The sentences that say which lines of the site file change, and the stations whose lines do."""
    groups: dict[str, list[str]] = {}
    dropped: dict[str, list[str]] = {}
    for station in new.stations:
        before, after = station_settings(old, old.station(station.id)), station_settings(new, station)
        if "spacing_m" in before and station.array.lattice:  # a value says more than its removal
            after = {"spacing_m": station.array.lattice.spacing, **after}
        lines, keys = _lines(before, after)
        if lines:
            groups.setdefault(lines, []).append(station.id)
        for key in keys:
            dropped.setdefault(key, []).append(station.id)
    shared = _lines(site_settings(old), site_settings(new))[0]
    plain = len(groups) == 1 and not shared
    parts = [lines if plain else f"{lines} for {naming(new, ids)}" for lines, ids in groups.items()]
    parts = [f"{shared} under [site]", *parts] if shared else parts
    sentences = [f"Set {'; '.join(parts)}." if parts else "", f"Remove {listing(dropped)}." if dropped else ""]
    changed = {name for ids in (*groups.values(), *dropped.values()) for name in ids}
    return " ".join(filter(None, sentences)), tuple(s.id for s in new.stations if s.id in changed)


def _lines(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, list[str]]:
    """The lines to write, and the keys to remove."""
    old, new = ({**_DEFAULTS, **settings} for settings in (old, new))
    lines = [f"{key} = {text}" for key, value in new.items() if (text := _value(value)) != _value(old.get(key))]
    return " and ".join(map(_shortened, lines)), [key for key in old if key not in new]


def _shortened(line: str) -> str:
    return (
        line
        if len(line) <= _LONGEST
        else f"{line[: line.rfind(',', 0, 60)]}, ...] (`nearfix locate --mended-site` writes it in full)"
    )


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return (
            np.format_float_scientific(value, 9, trim="-").replace("+0", "").replace("+", "")
            if value >= 1e8
            else f"{value:.10g}"
        )
    return json.dumps(value, default=str)
