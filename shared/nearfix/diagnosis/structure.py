"""Faults that show in the numbers themselves, and that no setting mends. They are looked for first."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from nearfix.diagnosis.corrections.encodings import spans_a_turn
from nearfix.diagnosis.evidence import Evidence
from nearfix.diagnosis.findings import Cause, Finding, naming
from nearfix.diagnosis.samples import Mask, factors, flat, level, likeness, phases, unit_power
from nearfix.diagnosis.scoring import Scorer
from nearfix.diagnosis.trial import Trial
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.site.model import Station
from nearfix.types import ComplexArray

_ROUNDING = 1e-9  # of the power: a difference that noise would exceed
_EXACT = 1e-14  # rad², the rounding of single precision
_IN_PHASE = 0.1  # radians, RMS over the antennas
_LESS_THAN_NOISE = 0.15  # the phases' variance over the amplitudes'. Noise and echoes make the two equal.
_LEAST_REPEATS = 2
_COPIED_SHARE = 0.4  # of the epochs
_DISAGREES = 0.5  # the share of its snapshots that agree, below which a station is taken for the copy


def _is_constant(station: Station, samples: ComplexArray) -> bool:
    return all(len(np.unique(own[np.isfinite(own)])) <= 1 for own in samples)


def _is_magnitude(station: Station, samples: ComplexArray) -> bool:
    values = samples[np.isfinite(samples)]
    return _is_real(station, samples) and bool(np.ptp(np.sign((values.real + values.imag)[values != 0])) == 0)


def _is_real(station: Station, samples: ComplexArray) -> bool:
    values = samples[np.isfinite(samples)]
    return not (values.real.any() and values.imag.any())


def _is_in_phase(station: Station, samples: ComplexArray) -> bool:
    """Whether the antennas' phases are closer together than those of a user at broadside would be, given the noise."""
    if any(spans_a_turn(part[np.isfinite(part)]) for part in (samples.real, samples.imag)):
        return False  # a magnitude and a phase, taken for I and Q, lie along one axis too
    levelled = level(replace(station, calibration=None, inverted_antennas=()), samples)
    levelled = levelled[:, levelled.all(axis=(0, 2))]
    if len(levelled) < _LEAST_REPEATS or levelled.shape[1] < MIN_ANTENNAS or station.combiner is not None:
        return False
    # Among echoes a detrended antenna's mean is not in phase, but the sum of its phases over the band still is.
    even = unit_power(levelled.mT).mT  # so that junk in one subcarrier cannot outweigh the rest
    patterns, sums = factors(even)[0], phases(levelled).prod(axis=2)
    for phasors, values in ((patterns, patterns[..., None]), (sums, levelled)):
        phase_variance = np.median(np.var(np.angle(phasors * phasors.sum(axis=1, keepdims=True).conj()), axis=1))
        amplitude_variance = np.median(np.var(np.abs(values) / np.abs(values).mean(axis=0), axis=1).sum(axis=1))
        if phase_variance < min(_IN_PHASE**2, _LESS_THAN_NOISE * amplitude_variance + _EXACT):
            return True
    return False


_RECORD_BOTH = "Positions come from the phases, so record both I and Q, or give the second part with --imaginary."
_FAULTS: tuple[tuple[Cause, Callable[[Station, ComplexArray], bool], str], ...] = (
    ("constant", _is_constant, "the samples are constant: all of a snapshot's are one number. Check the capture."),
    ("no_phase", _is_magnitude, f"the samples have no phase: they are magnitudes alone. {_RECORD_BOTH}"),
    ("no_phase", _is_real, f"the samples have no phase: they are real numbers, with no imaginary part. {_RECORD_BOTH}"),
    (
        "no_phase",
        _is_in_phase,
        "all antennas have the same phase, so the samples hold no direction and the fixes mean nothing. That happens "
        "when each antenna's phase is detrended or sanitised on its own, or when one channel is recorded for all. "
        "Give the raw samples, or apply one and the same correction to all antennas.",
    ),
)


def faults(scorer: Scorer, evidence: Evidence, previous: tuple[ComplexArray, ...]) -> tuple[list[Finding], Evidence]:
    """The findings, and the evidence without their stations. `previous` holds the samples of the epoch before each."""

    def rest() -> Evidence:
        return evidence.without({name for finding in findings for name in finding.stations})

    findings = _without_direction(evidence)
    if not evidence.is_calibrated_walk:
        findings += _frozen(rest(), previous)
        findings += _copied(Trial(scorer, rest()))
    return findings, rest()


def _without_direction(evidence: Evidence) -> list[Finding]:
    """The stations whose samples cannot hold a direction."""
    groups: dict[tuple[Cause, str], list[str]] = {}
    for column, (station, samples) in enumerate(zip(evidence.site.stations, evidence.samples, strict=True)):
        heard = samples[evidence.levelled(column).any(axis=(1, 2))]
        if len(heard) and (fault := next(((c, words) for c, holds, words in _FAULTS if holds(station, heard)), None)):
            groups.setdefault(fault, []).append(station.id)
    return [
        Finding((cause,), tuple(ids), f"At {naming(evidence.site, ids)}, {words}")
        for (cause, words), ids in groups.items()
    ]


def _frozen(evidence: Evidence, previous: tuple[ComplexArray, ...]) -> list[Finding]:
    """The stations that repeat their snapshot of the epoch before, `previous`, while others receive something new."""
    stale = np.column_stack(list(map(_repeats, evidence.samples, previous)))
    heard = np.column_stack([np.nan_to_num(flat(own)).any(axis=1) for own in evidence.samples])
    counts = np.sum(stale & (heard & ~stale).any(axis=1, keepdims=True), axis=0)
    words = "snapshots repeat the one before, noise and all. Check its capture, and leave the repeated snapshots out."
    return [
        Finding(("frozen",), (name,), f"At {name}, the radio seems frozen: {count} of {len(stale)} {words}")
        for name, count in zip(evidence.ids, counts, strict=True)
        if count >= _LEAST_REPEATS
    ]


def _copied(trial: Trial) -> list[Finding]:
    """Of two stations with the same samples, the one that disagrees with the rest."""
    ids, samples, findings = trial.evidence.ids, trial.evidence.samples, {}
    for pair in combinations(range(len(ids)), 2):
        first, second = (samples[column] for column in pair)
        if first.shape == second.shape and _repeats(first, second).mean() >= _COPIED_SHARE:
            copy, original = sorted(pair, key=lambda column: (trial.fit.rate([column]), -column))
            if trial.fit.rate([copy]) < _DISAGREES:
                message = (
                    f"At {ids[copy]}, the samples are a copy of {ids[original]}'s, noise and all. "
                    "Record each radio to a stream of its own."
                )
                findings[copy] = Finding(("copied",), (ids[copy],), message)
    return list(findings.values())


def _repeats(samples: ComplexArray, others: ComplexArray) -> Mask:
    """Which snapshots are the other ones again, but for a factor and an offset."""
    first, second = (np.nan_to_num(flat(own), posinf=0, neginf=0) for own in (samples, others))
    first, second = (np.nan_to_num(own / np.abs(own).max(axis=1, keepdims=True)) for own in (first, second))
    first, second = (own - own.mean(axis=1, keepdims=True) for own in (first, second))
    return np.asarray(likeness(first, second) > 1 - _ROUNDING)
