"""True positions that are in another unit or frame than the site, or shifted in time against the samples."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations, product

import numpy as np

from nearfix.diagnosis.corrections.lengths import UNITS
from nearfix.diagnosis.evidence import Account, Correction, roundest
from nearfix.diagnosis.findings import Cause
from nearfix.diagnosis.samples import SCENES, is_varied
from nearfix.diagnosis.scoring import inside
from nearfix.diagnosis.trial import TRUTH_SIGMA, Trial
from nearfix.fusion.packing import site_extent
from nearfix.types import FloatArray

_FRAME = "the true positions seem to be in another frame"
_BLIND_LAGS = 5  # whole epochs, which are tried without fixes to go by
_MOST_LAG = 5000  # epochs
_LAG_STEPS = 50  # in an epoch
_INLIERS = 0.75  # of the fixes
_VERTICAL = 10  # the ratio of a shift in height to that in plan
_LEAST_SPAN = 0.02  # of the site's extent: no wrong unit is corrected to a smaller walk


def frames(trial: Trial) -> Iterator[Account]:
    """Other units, other axes and signs, or both, where they put the users in the site; and small whole lags."""
    site, positions = trial.evidence.site, trial.evidence.positions
    if positions is None:
        return
    count, extent = min(positions.shape[1], site.dimensions), site_extent(site)
    middle = np.mean([station.position for station in site.stations], axis=0)[:count]
    forms = list(product(product((1, -1), repeat=count), permutations(range(positions.shape[1]), count)))
    is_walk = is_varied(trial.evidence.weights)  # in one scene, some signs and axes fit by chance
    for (signs, axes), (unit, metres) in product(forms if is_walk else forms[:1], {"": 1.0, **UNITS}.items()):
        moved = metres * positions if (signs, axes) == forms[0] else metres * positions[:, axes] * signs
        users = moved[trial.evidence.rows, :count]
        is_in_site = np.mean(inside(site, users) & (np.abs(users - middle).max(axis=1) < 2 * extent)) > 0.5
        if not is_in_site or (unit and is_walk and np.nanstd(users, axis=0).max() < _LEAST_SPAN * extent):
            continue
        mistakes = [f"in {unit}"] if unit else []
        steps = [f"multiply them by {metres:g}, to have them in metres"] if unit else []
        if (signs, axes) != forms[0]:
            taken = ", ".join(("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(axes, signs, strict=True))
            mistakes.append("in another frame, with the y axis up" if axes[:2] == (0, 2) else "in another frame")
            steps.append(f"take their ({taken}) as ({', '.join('xyz'[:count])})")
        cause: Cause = "units" if (signs, axes) == forms[0] else "truth_frame"
        words = f"the true positions seem to be {' and '.join(mistakes)}"
        yield _replacement(cause, words, ", and ".join(steps).capitalize() + ".", moved)
    if is_walk:
        yield from (_lagged(positions, lag) for lag in range(-_BLIND_LAGS, _BLIND_LAGS + 1) if lag)


def fitted_to_fixes(trial: Trial) -> Iterator[Account]:
    """The lag, the origin, and the origin and heading, that bring the truth nearest to the fixes."""
    positions, truth, users = trial.evidence.positions, trial.evidence.truth, trial.score.users
    if positions is None or truth is None or not is_varied(trial.evidence.weights):
        return
    is_known = np.isfinite(users).all(axis=1) & np.isfinite(truth).all(axis=1)
    if is_known.sum() < SCENES:
        return
    count = min(truth.shape[1], trial.evidence.site.dimensions)
    fixes, rows, truth = users[is_known, :count], trial.evidence.rows[is_known], truth[is_known]

    def best(lags: FloatArray) -> float:
        errors = np.linalg.norm(_between(positions, rows + lags[:, None])[..., :count] - fixes, axis=-1)
        return round(float(lags[np.median(np.nan_to_num(errors, nan=np.inf), axis=1).argmin()]), 2)

    reach = min(len(positions) // 2, _MOST_LAG)
    whole = best(np.arange(-reach, reach + 1.0))
    yield _lagged(positions, whole)
    yield _lagged(positions, best(whole + np.linspace(-1, 1, 2 * _LAG_STEPS + 1)), numbers=1)
    shift = [roundest(value, TRUTH_SIGMA / 2) for value in np.median(fixes - truth[:, :count], axis=0)]
    advice = (
        f"Add ({', '.join(f'{value:.12g}' for value in shift)}) m to them, or subtract it from the site's positions."
    )
    is_vertical = count == 3 and abs(shift[2]) > _VERTICAL * math.hypot(*shift[:2])
    origin_words = f"{_FRAME}, with another origin{' of the heights' if is_vertical else ''}"
    yield _replacement("truth_frame", origin_words, advice, positions[:, :count] + shift, count)

    target = fixes[:, 0] + 1j * fixes[:, 1]
    for second, sign in product(range(1, truth.shape[1]), (1, -1)):
        plan = positions[:, 0] + 1j * sign * positions[:, second]
        scale = np.std(target) / np.std(plan[rows])
        unit, metres = min({"": 1.0, **UNITS}.items(), key=lambda item: abs(np.log(item[1] / scale)))
        source, kept = metres * plan[rows], np.ones(len(target), bool)
        for _ in range(3):
            turn = np.angle(np.vdot(source[kept] - source[kept].mean(), target[kept]))
            origin = np.mean(target[kept] - np.exp(1j * turn) * source[kept])
            errors = np.abs(np.exp(1j * turn) * source + origin - target)
            kept = errors <= np.quantile(errors, _INLIERS)
        taken = f"(x, {'-' if sign < 0 else ''}{'xyz'[second]}){f' times {metres:g}' if unit else ''}"
        advice = (
            f"Take their {taken}, turn that by {math.degrees(turn):.2f} degrees from +X towards +Y, "
            f"and add ({origin.real:.3f}, {origin.imag:.3f}) m."
        )
        plan = metres * np.exp(1j * turn) * plan + origin
        words = f"{_FRAME}, in {unit}" if unit else _FRAME
        yield _replacement("truth_frame", words, advice, np.column_stack([plan.real, plan.imag]), count + 1)


def _lagged(positions: FloatArray, lag: float, numbers: int = 0) -> Account:
    size = f"{abs(lag):g} epoch{'' if abs(lag) == 1 else 's'}"
    words = f"the true positions seem to be shifted in time: they {'lag' if lag > 0 else 'lead'} the samples by {size}"
    advice = f"Align them, so that epoch n takes the position of epoch n {'+' if lag > 0 else '-'} {abs(lag):g}."
    return _replacement(
        "truth_time", words, advice, _between(positions, np.arange(len(positions), dtype=np.float64) + lag), numbers
    )


def _between(truth: FloatArray, rows: FloatArray) -> FloatArray:
    """The truth at these fractional rows; NaN beyond its ends."""
    return np.stack([np.interp(rows, np.arange(len(truth)), column, np.nan, np.nan) for column in truth.T], axis=-1)


def _replacement(cause: Cause, words: str, advice: str, positions: FloatArray, numbers: int = 0) -> Account:
    return (Correction(cause, words, lambda given, _: replace(given, positions=positions), (), advice, numbers),)
