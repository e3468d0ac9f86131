"""Mistakes of any size. One number is found by its merit, and the terms of poses by `nearfix.adjustment`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.adjustment import PLACE_TERMS, TURN_TERMS, adjust, displacement, moved, pose_prior, sight
from nearfix.adjustment.terms import term_count
from nearfix.diagnosis.corrections.lengths import follows_carrier, resized
from nearfix.diagnosis.corrections.settings import AXIS, SPACINGS
from nearfix.diagnosis.evidence import (
    Account,
    Correction,
    applied,
    of_site,
    of_stations,
    roundest,
    spread,
    with_stations,
)
from nearfix.diagnosis.findings import CALIBRATE, Cause
from nearfix.diagnosis.trial import LEAST_NATS, Trial
from nearfix.errors import InputError
from nearfix.estimation.measurement import Report
from nearfix.fusion.packing import site_extent
from nearfix.model.geometry import POSE_TERMS
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_PROBES = 4  # epochs at which a grid is scored
_FACTORS = np.exp(np.linspace(-1.1, 1.1, 23))  # from a third to three times. A step moves no cosine by over 0.1.
_NEARBY = np.exp([-0.1, 0.0, 0.1])
_SIZES = ("spacing", "wavelength")
_DROPS = np.geomspace(0.01, 0.5, 8)  # of the site's extent, from the stations down to the users
_PLACE_STEP = 1 / 6  # wavelengths. A station that measures places loses its focus within a few such steps.
_PLACE_FACTORS = np.exp(np.linspace(-0.25, 0.25, 251))
_TURNS = np.radians(np.arange(-180, 180, 15))
_PRECISION = 5e-4  # of a grid's step
_SAME_MERIT = 1.0  # nats that a rounder number may cost
_MANY_STATIONS = 16
_MOST_SUSPECTS = 2
_ONE_HEIGHT = 0.2  # metres over which the true heights may vary, and by which a range of heights exceeds them
_ANY_POSE = (0.2, 0.3)  # the prior of a term that is fitted: of the site's extent, and in radians
_ROUGH_POSE = (0.01, 0.05)  # the same for whole poses with no truth, where only the priors fix the frame
_ANY_OFFSET = 0.5  # in a cosine, under unknown gains
_CALIBRATED_WITHIN = (1.0, math.radians(15))  # metres and radians by which a calibration moves a station by itself


def sizes(trial: Trial) -> Iterator[Account]:
    """The antennas' spacing, or the carrier. Only curvature and squint tell the two apart."""
    evidence, first = trial.evidence, trial.evidence.site.stations[0]
    carrier, lattice = first.radio.frequency, first.array.lattice

    def retuned(hertz: float, follows: bool = False) -> Correction:
        along = carrier / hertz if follows else 1.0
        change = partial(resized, wavelength=carrier / hertz, along=along, up=along)
        return of_stations("wavelength", "the carrier frequency seems wrong", change).at(evidence.ids)

    def respaced(metres: float, old: float, ids: Sequence[str]) -> Correction:
        change = partial(resized, along=metres / old, up=metres / old)
        return of_stations("spacing", "the antenna spacing seems wrong", change).at(ids)

    if lattice is None:
        yield _best(trial, retuned, carrier * (_PLACE_FACTORS if evidence.has_places else _FACTORS))[1]
        return
    is_usual = SPACINGS[0] < lattice.spacing / first.array.wavelength < SPACINGS[1]
    spacings = (lattice.spacing if is_usual else first.array.wavelength / 2) * _FACTORS
    spacing, account = _best(trial, partial(respaced, old=lattice.spacing, ids=evidence.ids), spacings)
    yield account
    yield _best(trial, retuned, carrier * spacing / lattice.spacing * _NEARBY)[1]
    if follows_carrier(first.array):
        yield _best(trial, partial(retuned, follows=True), carrier * _FACTORS[2::3])[1]
    if lattice.rows > 1:

        def rows_apart(metres: float) -> Correction:
            change = partial(resized, up=metres / lattice.row_spacing)
            return of_stations("spacing", "the rows' spacing seems wrong", change).at(evidence.ids)

        yield _best(trial, rows_apart, lattice.row_spacing * _FACTORS)[1]
    for station in (evidence.site.stations[i] for i in trial.suspects[:1] if len(evidence.ids) > 1):
        if own := station.array.lattice:
            yield _best(trial, partial(respaced, old=own.spacing, ids=[station.id]), own.spacing * _FACTORS)[1]


def heights(trial: Trial) -> Iterator[Account]:
    """The users' height, the stations' common one, or each station's own."""
    site, truth = trial.evidence.site, trial.evidence.truth
    own = [station.position[2] for station in site.stations]
    drops = _DROPS * site_extent(site)
    if trial.evidence.has_places:
        drops = np.arange(0, site_extent(site), _PLACE_STEP * site.stations[0].array.wavelength)[: len(_PLACE_FACTORS)]
    is_missing = set(own) == {site.user_height}
    has_true_heights = truth is not None and truth.shape[1] == 3 and bool(np.isfinite(truth).all())
    users: dict[str, object] = {}
    if truth is not None and has_true_heights and not site.height_range:
        users = {"user_height": round(float(np.median(truth[:, 2])), 3)}
        if np.ptp(truth[:, 2]) > _ONE_HEIGHT:
            users = _between(round(truth[:, 2].min() - _ONE_HEIGHT, 1), round(truth[:, 2].max() + _ONE_HEIGHT, 1))
        yield (of_site("height", "the users' height is not that of the true positions", partial(replace, **users)),)
    if not site.height_range and not is_missing:
        words = "the users' height seems wrong"
        yield _best(trial, lambda z: of_site("height", words, partial(replace, user_height=z)), min(own) - drops[::-1])[
            1
        ]
    if not (site.height_range or has_true_heights) and any(s.array.kind == "panel" for s in site.stations):
        limits = _between(min(0.0, site.user_height - 1), max(min(own), site.user_height + 1))
        yield (of_site("height", "the users seem to be at different heights", partial(replace, **limits), numbers=2),)

    words = f"the stations' heights seem to be {'missing' if is_missing else 'wrong'}"
    advice = "" if has_true_heights or site.height_range else "Only their difference from the users' height counts."

    def raised(z: float) -> Correction:
        def change(given: Site) -> Site:
            return with_stations(replace(given, **users), lambda s: replace(s, position=(*s.position[:2], z)))  # type: ignore[arg-type]

        return of_site("height", words, change, advice=advice)

    start: Account = ()
    if len(set(own)) == 1 and not trial.evidence.has_places:
        start = _best(trial, raised, replace(site, **users).user_height + drops)[1]  # type: ignore[arg-type]
        if is_missing or has_true_heights or site.height_range:
            yield start
    if 1 < len(own) <= _MANY_STATIONS:
        yield from _adjusted(trial, start, "height", words, trial.evidence.ids, ["z"])


def poses(trial: Trial) -> Iterator[Account]:
    """One term of a suspect's pose, one term of all poses, or the whole of all."""
    ids, stations = trial.evidence.ids, trial.evidence.site.stations
    groups: list[tuple[str, ...]] = [(ids[i],) for i in trial.suspects[:_MOST_SUSPECTS]]
    if 1 < len(ids) <= _MANY_STATIONS:
        groups.append(ids)
    for group in groups:
        words = f"the rotation seems wrong ({AXIS})"
        yield from _adjusted(
            trial, _best_turn(trial, group, "rotation", _TURNS), "rotation", words, group, ["rotation"]
        )
        if panels := [s.id for s in stations if s.id in group and s.array.dimensions > 1]:
            start = _best_turn(trial, panels, "tilt", _TURNS[np.abs(_TURNS) <= math.pi / 2])
            yield from _adjusted(trial, start, "tilt", "the tilt seems wrong or missing", panels, ["tilt"])
        if len(group) == 1:
            yield from _adjusted(trial, (), "position", "the position seems wrong", group, ["x", "y"])
            yield from _adjusted(trial, (), "height", "the height seems wrong", group, ["z"])
    if len(ids) <= _MANY_STATIONS and (len(ids) > 1 or trial.evidence.truth is not None):
        yield from _adjusted(trial, (), "pose", "the pose seems to be off", ids, POSE_TERMS)


def _between(low: float, high: float) -> dict[str, object]:
    return {"height_range": (float(low), float(high)), "user_height": float(low + high) / 2}


def _merit(trial: Trial, correction: Correction, *, is_probe: bool = False, read_as: Trial | None = None) -> float:
    """Another size is scored by rescaling the paths that were found `read_as` some trial, or else as given."""
    epochs = spread(len(trial.weights), _PROBES) if is_probe else None
    like = (read_as or trial).evidence if correction.cause in _SIZES else None
    try:
        score = trial.scorer.score(applied(trial.evidence, [correction]), epochs=epochs, like=like)
    except InputError:
        return 0.0
    return float(trial.weights @ score.merit)


def _best(
    trial: Trial, correct: Callable[[float], Correction], grid: FloatArray, read_as: Trial | None = None
) -> tuple[float, Account]:
    """The number of most merit near the best of a rising grid, with as few digits as it needs; and its correction."""
    from scipy.optimize import minimize_scalar  # slow to import

    def merit(value: float, is_probe: bool = False) -> float:
        return _merit(trial, correct(float(value)), is_probe=is_probe, read_as=read_as)

    nearest = int(np.argmax([merit(value, is_probe=True) for value in grid]))
    low, high = grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -merit(x), bounds=(low, high), options={"xatol": _PRECISION * (high - low)})
    has_gained = -found.fun > trial.weights @ trial.score.merit + LEAST_NATS
    if has_gained and read_as is None and correct(found.x).cause in _SIZES and not trial.evidence.has_places:
        with suppress(InputError):  # a wrong size also misleads the estimator, so read the samples again
            return _best(trial, correct, found.x * _NEARBY, trial.then((correct(float(found.x)),)))
    rounded = dict.fromkeys(roundest(found.x, (high - low) / 4**k) for k in range(1, 8))
    value = next((x for x in rounded if merit(x) > -found.fun - _SAME_MERIT), float(found.x))
    return value, (replace(correct(value), numbers=1),)


def _best_turn(trial: Trial, ids: Sequence[str], term: str, turns: FloatArray) -> Account:
    """A start for the adjustment, which reaches only some 20°."""
    steps = np.outer(turns, np.equal(POSE_TERMS, term))
    options = [of_stations("pose", "", partial(moved, step=step)).at(ids) for step in steps]
    return (max(options, key=lambda option: _merit(trial, option, is_probe=True)),)


def _adjusted(
    trial: Trial, start: Account, cause: Cause, words: str, ids: Sequence[str], terms: Sequence[str]
) -> Iterator[Account]:
    """The correction that sets these terms of these stations as the adjustment finds them from a start."""
    evidence = applied(trial.evidence, start)
    site, truth = evidence.site, evidence.truth
    if trial.evidence.has_places:
        return
    is_floating = cause == "pose" and truth is None
    metres, radians = _ROUGH_POSE if is_floating else _ANY_POSE
    sigmas = np.zeros((len(site.stations), len(POSE_TERMS)))
    sigmas[:, PLACE_TERMS], sigmas[:, TURN_TERMS] = metres * site_extent(site), radians
    for own, station in zip(sigmas, site.stations, strict=True):
        own *= np.isin(POSE_TERMS, terms) & (station.id in ids)
        if cause == "pose":  # a line's bearings hardly depend on its height, and not on its tilt
            own[term_count(station) :] = 0
    priors, numbers = sigmas[:, None] ** 2 * np.eye(len(POSE_TERMS)), np.count_nonzero(sigmas)
    priors += [pose_prior(station, offset=_ANY_OFFSET * evidence.unknown_gains) for station in site.stations]
    readings = {name: trial.scorer.read(evidence, i, thorough=True) for i, name in enumerate(evidence.ids)}
    reports = [
        {name: Report(own.paths[epoch][own.paths["gain"][epoch] != 0], 0.0) for name, own in readings.items()}
        for epoch in range(len(evidence.rows))
    ]
    with suppress(InputError, np.linalg.LinAlgError):
        noted = None if truth is None else truth[:, : site.dimensions]
        found = adjust(site, sight(site, reports), priors, noted=noted, weights=trial.weights)
        new = {s.id: _rounded(s, sigmas) for s, sigmas in zip(found.site.stations, found.sigmas, strict=True)}
        steps = np.array([displacement(old, new[old.id]) for old in trial.evidence.site.stations])
        shifts, turns = np.abs(steps[:, PLACE_TERMS]), np.abs(np.angle(np.exp(1j * steps[:, TURN_TERMS])))
        is_small = bool(shifts.max() < _CALIBRATED_WITHIN[0] and turns.max() < _CALIBRATED_WITHIN[1])
        # Nothing but the given poses fixes the frame, so it may be off by as much as they were.
        errors = {"position_sigma": _one_digit(shifts), "rotation_sigma": math.radians(_one_digit(np.degrees(turns)))}

        def change(station: Station) -> Station:
            pose = {name: getattr(new[station.id], name) for name in ("position", "rotation", "tilt", "roll")}
            return replace(station, **pose, **(errors if is_floating else {}))  # type: ignore[arg-type]

        def mended(given: Site) -> Site:
            return with_stations(
                replace(given, user_height=site.user_height, height_range=site.height_range), change, ids
            )

        advice = f"For exact poses, {CALIBRATE[0].lower()}{CALIBRATE[1:]}." if is_small else ""
        yield (of_site(cause, words, mended, advice=advice, numbers=numbers, advises_calibration=is_small).at(ids),)


def _one_digit(changes: FloatArray) -> float:
    return float(f"{changes.max(axis=1).mean():.1g}")


def _rounded(station: Station, sigmas: FloatArray) -> Station:
    """The station with no more digits in its pose than these standard deviations of its terms justify."""
    x, y, z = map(roundest, station.position, sigmas[PLACE_TERMS])
    degrees = np.degrees([station.rotation % (2 * math.pi), station.tilt, station.roll])
    angles = np.radians(list(map(roundest, degrees, np.degrees(sigmas[TURN_TERMS]))))
    kept = np.where(sigmas[TURN_TERMS] > 0, angles, [station.rotation, station.tilt, station.roll]).tolist()
    return replace(station, position=(x, y, z), rotation=kept[0], tilt=kept[1], roll=kept[2])
