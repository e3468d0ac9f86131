"""Mistakes of any size. One number is found by its merit, and the terms of poses by `nearfix.adjustment`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nearfix.adjustment import PLACE_TERMS, TURN_TERMS, adjust, displacement, moved, pose_prior, sight
from nearfix.adjustment.terms import term_count
from nearfix.diagnosis.corrections.lengths import follows_carrier, resized
from nearfix.diagnosis.corrections.settings import AXIS, SPACINGS
from nearfix.diagnosis.evidence import (
    Account,
    Correction,
    Evidence,
    applied,
    of_site,
    of_stations,
    roundest,
    with_stations,
)
from nearfix.diagnosis.findings import CALIBRATE, Cause
from nearfix.diagnosis.trial import Trial
from nearfix.diagnosis.verdict import gains_merit
from nearfix.errors import InputError
from nearfix.fusion.packing import site_extent
from nearfix.model.geometry import POSE_TERMS
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_FACTORS = np.exp(np.linspace(-1.1, 1.1, 23))  # from a third to three times. A step moves no cosine by over 0.1.
_NEARBY = np.exp([-0.1, 0.0, 0.1])
_DROPS = np.geomspace(0.01, 0.5, 8)  # of the site's extent, from the stations down to the users
_PLACE_STEP = 1 / 6  # wavelengths. A station that measures places loses its focus within a few such steps.
_PLACE_FACTORS = np.exp(np.linspace(-0.25, 0.25, 251))
_TURNS = np.radians(np.arange(-180, 180, 6))  # a bearing has merit only within some 8°, and stands out within half that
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
    evidence, array = trial.evidence, trial.evidence.site.stations[0].array
    carrier = partial(_size, trial, "wavelength", "the carrier frequency", evidence.site.stations[0].radio.frequency)
    spacing = partial(_size, trial, "spacing", "the antenna spacing")
    if (lattice := array.lattice) is None:
        yield carrier(_PLACE_FACTORS if evidence.has_places else _FACTORS, wavelength=-1)
        return
    stated = lattice.spacing / array.wavelength
    factors = _FACTORS if SPACINGS[0] < stated < SPACINGS[1] else _FACTORS * 0.5 / stated
    yield (respaced := spacing(lattice.spacing, factors, along=1, up=1))
    factor = applied(evidence, respaced).site.stations[0].array.aperture / array.aperture
    yield carrier(factor * _NEARBY, wavelength=-1)  # the same spacing in wavelengths
    if follows_carrier(array):
        yield carrier(_FACTORS[2::3], wavelength=-1, along=-1, up=-1)
    if lattice.rows > 1:
        yield _size(trial, "spacing", "the rows' spacing", lattice.row_spacing, _FACTORS, up=1)
    for station in (evidence.site.stations[i] for i in trial.suspects[:1] if len(evidence.ids) > 1):
        if own := station.array.lattice:
            yield spacing(own.spacing, _FACTORS, [station.id], along=1, up=1)


def _size(
    trial: Trial, cause: Cause, name: str, stated: float, factors: FloatArray, ids: Sequence[str] = (), **powers: int
) -> Account:
    """The best value of a size. The lengths that `resized` takes go with these `powers` of its factor."""

    def correct(value: float) -> Correction:
        scales = {length: (value / stated) ** power for length, power in powers.items()}
        resizing = of_stations(cause, f"{name} seems wrong", lambda station: resized(station, **scales), numbers=1)
        return resizing.at(ids or trial.evidence.ids)

    value = _best(trial, correct, stated * factors, like=trial)
    for mended in trial.attempts([(correct(value),)]):
        if gains_merit(trial, mended):  # a wrong size also misleads the estimator, so refine with the samples read anew
            value = _best(trial, correct, value * (factors[1] / factors[0]) ** np.arange(-1, 2), like=mended)
    return (correct(value),)


def users_heights(trial: Trial) -> Iterator[Account]:
    """Those of the true positions, one that is fitted, or a range."""
    site, true = trial.evidence.site, _true_heights(trial.evidence)
    if site.height_range:
        return
    lowest = min(station.position[2] for station in site.stations)
    if true:
        yield (of_site("height", "the users' height is not that of the true positions", partial(replace, **true)),)

    def correct(z: float) -> Correction:
        return of_site("height", "the users' height seems wrong", partial(replace, user_height=z), numbers=1)

    if not _lacks_heights(site):
        yield (correct(_best(trial, correct, lowest - _drops(trial.evidence)[::-1])),)
    if not true and any(station.array.kind == "panel" for station in site.stations):
        limits = _between(min(0.0, site.user_height - 1), max(lowest, site.user_height + 1))
        yield (of_site("height", "the users seem to be at different heights", partial(replace, **limits), numbers=2),)


def stations_heights(trial: Trial) -> Iterator[Account]:
    """Their common height, and from there each one's own. The users get the heights of the true positions."""
    site, true = trial.evidence.site, _true_heights(trial.evidence)
    if trial.evidence.has_places:
        return
    words = f"the stations' heights seem to be {'missing' if _lacks_heights(site) else 'wrong'}"
    is_absolute = bool(true or site.height_range)
    advice = "" if is_absolute else "Only their difference from the users' height counts."

    def correct(z: float) -> Correction:
        def change(given: Site) -> Site:
            return with_stations(replace(given, **true), lambda s: replace(s, position=(*s.position[:2], z)))

        return of_site("height", words, change, advice=advice, numbers=1)

    start: Account = ()
    if len({station.position[2] for station in site.stations}) == 1:
        start = (correct(_best(trial, correct, replace(site, **true).user_height + _drops(trial.evidence))),)
        if is_absolute or _lacks_heights(site):  # or else the users' height says the same
            yield start
    if 1 < len(site.stations) <= _MANY_STATIONS:
        yield from _adjusted(trial, "height", words, trial.evidence.ids, ["z"], start)


def _lacks_heights(site: Site) -> bool:
    return all(station.position[2] == site.user_height for station in site.stations)


def _true_heights(evidence: Evidence) -> dict[str, Any]:
    """The site's fields for the heights of the true positions, if those have any and the site states no range."""
    truth = evidence.truth
    if truth is None or truth.shape[1] < 3 or not np.isfinite(truth).all() or evidence.site.height_range:
        return {}
    if np.ptp(truth[:, 2]) > _ONE_HEIGHT:
        return _between(round(truth[:, 2].min() - _ONE_HEIGHT, 1), round(truth[:, 2].max() + _ONE_HEIGHT, 1))
    return {"user_height": round(float(np.median(truth[:, 2])), 3)}


def _between(low: float, high: float) -> dict[str, Any]:
    return {"height_range": (float(low), float(high)), "user_height": float(low + high) / 2}


def _drops(evidence: Evidence) -> FloatArray:
    """A grid of heights of the stations above the users, in metres."""
    extent, wavelength = site_extent(evidence.site), evidence.site.stations[0].array.wavelength
    if evidence.has_places:
        return np.arange(0, extent, _PLACE_STEP * wavelength)[: len(_PLACE_FACTORS)]
    return _DROPS * extent


def poses(trial: Trial) -> Iterator[Account]:
    """One term of a suspect's pose, one term of all poses, or the whole of all."""
    ids, stations = trial.evidence.ids, trial.evidence.site.stations
    if trial.evidence.has_places:
        return
    groups: list[Sequence[str]] = [[ids[i]] for i in trial.suspects[:_MOST_SUSPECTS]]
    if 1 < len(ids) <= _MANY_STATIONS:
        groups.append(ids)
    for group in groups:
        start = _best_turn(trial, group, "rotation", _TURNS)
        yield from _adjusted(trial, "rotation", f"the rotation seems wrong ({AXIS})", group, ["rotation"], start)
        if panels := [s.id for s in stations if s.id in group and s.array.dimensions > 1]:
            start = _best_turn(trial, panels, "tilt", _TURNS[np.abs(_TURNS) <= math.pi / 2])
            yield from _adjusted(trial, "tilt", "the tilt seems wrong or missing", panels, ["tilt"], start)
        if len(group) == 1:
            yield from _adjusted(trial, "position", "the position seems wrong", group, ["x", "y"])
            yield from _adjusted(trial, "height", "the height seems wrong", group, ["z"])
    if len(ids) <= _MANY_STATIONS and (len(ids) > 1 or trial.evidence.truth is not None):
        yield from _adjusted(trial, "pose", "the pose seems to be off", ids, POSE_TERMS)


def _merit(trial: Trial, correction: Correction, like: Trial | None = None, *, is_screening: bool = False) -> float:
    """Another size is scored by rescaling the paths of a trial that it is `like`, which spares the estimator."""
    if is_screening and not trial.evidence.has_places:  # among echoes, a few epochs would not do
        trial, like = trial.probes, like and like.probes
    try:
        evidence = applied(trial.evidence, [correction])
        score = trial.scorer.score(evidence, thorough=not is_screening, like=like.evidence if like else None)
    except InputError:
        return 0.0
    return float(trial.evidence.weights @ score.merit)


def _best(trial: Trial, correct: Callable[[float], Correction], grid: FloatArray, like: Trial | None = None) -> float:
    """The number of most merit near the best of a rising grid, with as few digits as it needs."""
    from scipy.optimize import minimize_scalar  # slow to import

    def merit(value: float) -> float:
        return _merit(trial, correct(float(value)), like)

    nearest = int(np.argmax([_merit(trial, correct(value), like, is_screening=True) for value in grid.tolist()]))
    low, high = grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -merit(x), bounds=(low, high), options={"xatol": _PRECISION * (high - low)})
    rounded = dict.fromkeys(roundest(found.x, (high - low) / 4**k) for k in range(1, 8))
    return next((x for x in rounded if merit(x) > -found.fun - _SAME_MERIT), float(found.x))


def _best_turn(trial: Trial, ids: Sequence[str], term: str, turns: FloatArray) -> Account:
    """A start for the adjustment, which reaches only some 20°."""
    steps = np.outer(turns, np.equal(POSE_TERMS, term))
    options = [of_stations("pose", "", partial(moved, step=step)).at(ids) for step in steps]
    return (max(options, key=lambda option: _merit(trial, option, is_screening=True)),)


def _adjusted(
    trial: Trial, cause: Cause, words: str, ids: Sequence[str], terms: Sequence[str], start: Account = ()
) -> Iterator[Account]:
    """The correction that sets these terms of these stations as the adjustment finds them from a start."""
    evidence = applied(trial.evidence, start)
    site, truth = evidence.site, evidence.truth
    is_floating = cause == "pose" and truth is None
    sigmas = _prior_sigmas(site, ids, terms, *(_ROUGH_POSE if is_floating else _ANY_POSE))
    priors = sigmas[:, None] ** 2 * np.eye(len(POSE_TERMS))
    priors += [pose_prior(station, offset=_ANY_OFFSET * evidence.unknown_gains) for station in site.stations]
    readings = {name: trial.scorer.read(evidence, i, thorough=True) for i, name in enumerate(evidence.ids)}
    reports = [{name: own.report(epoch) for name, own in readings.items()} for epoch in range(len(evidence.rows))]
    with suppress(InputError, np.linalg.LinAlgError):
        noted = None if truth is None else truth[:, : site.dimensions]
        found = adjust(site, sight(site, reports), priors, noted=noted, weights=trial.evidence.weights)
        settings = {s.id: _rounded_pose(s, own) for s, own in zip(found.site.stations, found.sigmas, strict=True)}
        steps = np.array([displacement(s, replace(s, **settings[s.id])) for s in trial.evidence.site.stations])
        shifts, turns = np.abs(steps[:, PLACE_TERMS]), np.abs(np.angle(np.exp(1j * steps[:, TURN_TERMS])))
        if is_floating:  # nothing but the given poses fixes the frame, so it may be off by as much as they were
            metres, degrees = (float(f"{own.max(axis=1).mean():.1g}") for own in (shifts, np.degrees(turns)))
            for own in settings.values():
                own.update(position_sigma=metres, rotation_sigma=math.radians(degrees))

        def change(given: Evidence, _: object) -> Evidence:
            given = applied(given, start)
            return replace(given, site=with_stations(given.site, lambda s: replace(s, **settings[s.id]), ids))

        is_small = bool(shifts.max() < _CALIBRATED_WITHIN[0] and turns.max() < _CALIBRATED_WITHIN[1])
        advice = f"For exact poses, {CALIBRATE[0].lower()}{CALIBRATE[1:]}." if is_small else ""
        numbers = int(np.count_nonzero(sigmas))
        yield (Correction(cause, words, change, tuple(ids), advice, numbers, advises_calibration=is_small),)


def _prior_sigmas(site: Site, ids: Sequence[str], terms: Sequence[str], share: float, radians: float) -> FloatArray:
    """Of each station's terms, shape (stations, 8): a `share` of the site's extent, an angle, or zero if fixed."""
    sigmas = np.zeros((len(site.stations), len(POSE_TERMS)))
    sigmas[:, PLACE_TERMS], sigmas[:, TURN_TERMS] = share * site_extent(site), radians
    for own, station in zip(sigmas, site.stations, strict=True):
        own *= np.isin(POSE_TERMS, terms) & (station.id in ids)
        if terms == POSE_TERMS:  # a line's bearings hardly depend on its height, and not on its tilt
            own[term_count(station) :] = 0
    return sigmas


def _rounded_pose(station: Station, sigmas: FloatArray) -> dict[str, Any]:
    """The fields of a station's pose, with no more digits than these standard deviations of its terms justify."""
    pose: dict[str, Any] = {"position": tuple(map(roundest, station.position, sigmas[PLACE_TERMS]))}
    angles = {"rotation": station.rotation % (2 * math.pi), "tilt": station.tilt, "roll": station.roll}
    for (name, angle), sigma in zip(angles.items(), sigmas[TURN_TERMS], strict=True):
        if sigma > 0:
            pose[name] = math.radians(roundest(math.degrees(angle), math.degrees(sigma)))
    return pose
