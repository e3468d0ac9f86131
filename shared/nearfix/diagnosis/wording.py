"""Remedies and fits in words."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfix.diagnosis.agreement import Reading, sight
from nearfix.diagnosis.evidence import Evidence, Remedy
from nearfix.diagnosis.findings import Finding, naming
from nearfix.diagnosis.fit import Fit
from nearfix.site.model import Site
from nearfix.site.writing import site_settings, station_settings
from nearfix.support.text import counted, listing

_LONGEST = 100
"""Characters of a value. A longer one is left to the mended site file."""
_DEFAULTS = {
    "phase_sign": -1,
    "reverse_antennas": False,
    "plane_wave": False,
    "squint": True,
    "antenna_order": "rows_from_bottom",
    "subcarrier_order": "ascending",
}


def hint(remedy: Remedy, without: Site, mended: Site, before: Fit, after: Fit, *, alone: bool) -> Finding:
    """Say what the mistake is, which settings differ between the sites, and how the fit does."""
    changes, changed = _changes(without, mended)
    ids = tuple(name for name in remedy.stations if name in changed or not changed)
    opening = f"At {naming(mended, ids)}, {remedy.words}." if ids else f"{remedy.words[0].upper()}{remedy.words[1:]}."
    columns = [i for i, station in enumerate(mended.stations) if station.id in ids] or None
    if remedy.causes[0] in ("copied", "frozen", "order"):
        columns = None
    measured, was, now = _figures(before, after, columns)
    lead = "With that" if alone else "With that, and the other hints followed"
    sentences = [opening, changes, remedy.advice, f"{lead}, in {counted(len(after.ok), 'epoch')} tried, {measured}."]
    everyone = tuple(station.id for station in mended.stations)
    message = " ".join(filter(None, sentences))
    return Finding(remedy.causes, ids or changed or everyone, message, was, now, "nearfix calibrate" in remedy.advice)


def either(accounts: Sequence[Sequence[Finding]]) -> list[Finding]:
    """The first account of a bad fit, together with those that the data support just as well."""

    def gist(finding: Finding) -> str:
        return finding.message.rpartition(" With that")[0]

    shared = [f for f in accounts[0] if all(gist(f) in map(gist, other) for other in accounts[1:])]
    rest = [[f for f in account if gist(f) not in map(gist, shared)] for account in accounts]
    rest = list({tuple(map(gist, account)): account for account in rest if account}.values())
    if len(rest) < 2:
        return list(accounts[0])
    findings = [finding for account in rest for finding in account]
    options = " Or else, as the data fit this equally well: ".join(" ".join(map(str, account)) for account in rest)
    causes = tuple(dict.fromkeys(cause for finding in findings for cause in finding.causes))
    ids = tuple(dict.fromkeys(name for finding in findings for name in finding.stations))
    return [*shared, Finding(causes, ids, options, findings[0].before, findings[0].after)]


def observation(evidence: Evidence, fit: Fit) -> str:
    """What is wrong with a fit that nothing mends. It names no setting, so that none seems blamed."""
    site, count = evidence.site, len(fit.ok)
    heard = [(i, s.id) for i, s in enumerate(site.stations) if fit.heard[:, i].any()]
    sentences = [
        f"The fit is poor, and no cause was found. Of {counted(count, 'epoch')} tried, {fit.ok.sum()} gave an ok fix."
    ]
    if weak := [
        f"{name} in {fit.agreed[:, i].sum()} of {fit.heard[:, i].sum()}"
        for i, name in heard
        if fit.rate([i], truth=False) < 0.6
    ]:
        sentences.append(f"Stations that seldom agree with the others: {listing(weak)}.")
    sightings = sight(evidence)
    if blurred := [f"{name} {fit.power([i]):.0%}" for i, name in heard if 0 < fit.power([i]) < 0.4]:
        sentences.append(
            f"The strongest path holds little of the power, as in noise or among many echoes: {listing(blurred)}."
        )
    if sightings.share.any():
        reading = Reading(site, sightings)
        behind = (reading.matches(reading.consensus()[0], behind=True) > 0.3).sum(axis=0)
        if stranded := [name for i, name in heard if behind[i] >= max(2, count / 4)]:
            sentences.append(
                f"Some users are behind {listing(stranded)}; a flat array cannot tell its back from its front."
            )
    errors = fit.errors[fit.agreed.any(axis=1) & np.isfinite(fit.errors)]
    if len(errors) and fit.rate() < 0.8 * fit.rate(truth=False):
        sentences.append(f"Where the stations agree, their fix is typically {np.median(errors):.3g} m from the truth.")
    tried = ["how the samples are stored", "how they are numbered", "where the stations stand", "which way they point"]
    tried += ["how large the arrays are", *["how the truth is given"] * (evidence.truth is not None)]
    sentences.append(f"Ruled out, since undoing them does not mend the fit: the usual slips in {listing(tried)}.")
    if not evidence.moving:
        sentences.append("A recording of a user in many places would tell more.")
    return " ".join(sentences)


def _figures(before: Fit, after: Fit, columns: list[int] | None) -> tuple[str, float, float]:
    """The measures that rose, in words, and the first of them as shares."""
    whose = "its" if columns and len(columns) == 1 else "their" if columns else "the"

    rates, powers = (before.rate(columns), after.rate(columns)), (before.power(columns), after.power(columns))
    counts = int(before.good.sum()), int(after.good.sum())
    near = " near the truth" * bool(np.isfinite(after.errors).any())
    digits = int(powers[1] - powers[0] < 0.03)
    measures = [
        (
            rates[1] > rates[0] + 0.05,
            f"the share of {whose} snapshots that agree on a position{near} goes from {rates[0]:.0%} to {rates[1]:.0%}",
            rates,
        ),
        (
            counts[1] > counts[0] + 1,
            f"ok fixes{near} go from {counts[0]} to {counts[1]}",
            (before.good.mean(), after.good.mean()),
        ),
        (
            powers[1] > powers[0] + 0.05,
            f"the strongest path's share of the power goes from {powers[0]:.{digits}%} to {powers[1]:.{digits}%}",
            powers,
        ),
    ]
    risen = [measure for measure in measures if measure[0]] or measures[2:] * (powers[1] > powers[0]) or measures[:1]
    return listing(text for _, text, _ in risen), float(risen[0][2][0]), float(risen[0][2][1])


def _changes(old: Site, new: Site) -> tuple[str, tuple[str, ...]]:
    """The sentences that say which lines of the site file change, and the stations whose lines do."""
    groups: dict[str, list[str]] = {}
    dropped: dict[str, list[str]] = {}
    for station in new.stations:
        lines, keys = _lines(station_settings(old, old.station(station.id)), station_settings(new, station))
        for table, entry in (*[(groups, lines)] * bool(lines), *((dropped, key) for key in keys)):
            table.setdefault(entry, []).append(station.id)
    shared = _lines(site_settings(old), site_settings(new))[0]
    plain = len(groups) == 1 and not shared
    parts = [lines if plain else f"{lines} for {naming(new, ids)}" for lines, ids in groups.items()]
    parts = [f"{shared} under [site]"] * bool(shared) + parts
    sentences = [f"Set {'; '.join(parts)}."] * bool(parts) + [f"Remove {listing(dropped)}."] * bool(dropped)
    changed = {name for ids in (*groups.values(), *dropped.values()) for name in ids}
    return " ".join(sentences), tuple(s.id for s in new.stations if s.id in changed)


def _lines(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, list[str]]:
    """The lines to write, and the keys to remove."""
    old, new = ({**_DEFAULTS, **settings} for settings in (old, new))
    lines = [f"{key} = {text}" for key, value in new.items() if (text := _value(value)) != _value(old.get(key))]
    return " and ".join(map(_shortened, lines)), [key for key in old if key not in new]


def _shortened(line: str) -> str:
    return line if len(line) <= _LONGEST else f"{line[: line.rfind(',', 0, 60)]}, ...] (in full in the mended site)"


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
