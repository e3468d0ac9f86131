"""The echo allowances and Student's degrees of freedom ν, by maximum likelihood on the errors of direct paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from nearfix.fusion.allowances import CAUSES
from nearfix.model.coordinates import COORDINATES, DELAY, INVERSE_RANGE
from nearfix.types import FloatArray, IntArray
from nearfix_simulator.fitting.odds import softmax
from nearfix_simulator.fitting.trials import Setup

WITHIN_CELLS = 0.7
"""A path can be the direct one if its direction is this close to the truth."""
LEAST_ALWAYS = 3e-4
"""No real array is as exact as a simulated one, so the share that always applies is at least this."""


class Errors(NamedTuple):
    """In cells, of the paths that can be direct: a group for each snapshot. What is not observed has the error NaN."""

    errors: FloatArray
    """Shape (paths, 4)."""
    variances: FloatArray
    """From the estimator, shape (paths, 4)."""
    causes: FloatArray
    """Shape (paths, causes, 4)."""
    shares: FloatArray
    """Of the power of each path's group."""
    starts: IntArray
    """Each group's first path."""


def direct_errors(setups: Sequence[Setup]) -> Errors:
    """The offered paths near the direct one, at each station that has one."""
    groups = []
    for setup in setups:
        radio, reporters = setup.site.stations[0].radio, setup.reporters()
        cell = np.where(np.isin(np.arange(COORDINATES), radio.observes), radio.resolution, np.nan)
        for trial in setup.trials:
            found = []
            for station, reporter, seen, (estimate, _) in zip(
                setup.site.stations, reporters, trial.seen, trial.estimates, strict=True
            ):
                if not (seen and len(estimate)):
                    continue
                paths, causes = reporter.offer(estimate)
                errors = (paths["mean"] - station.pose.direct_path(trial.user)) / cell
                powers = np.abs(paths["gain"]) ** 2 * (np.nansum(errors[:, [0, 2]] ** 2, axis=1) < WITHIN_CELLS**2)
                near = np.flatnonzero(powers > 0.1 * powers.max())
                if len(near) and DELAY in radio.observes:  # an echo can share the direction, but it is later
                    near = near[[np.argmin(errors[near, DELAY])]]
                if len(near):
                    variances = np.einsum("pii->pi", paths["covariance"][near]) / cell**2
                    found.append((errors[near], variances, causes[near] / cell**2, powers[near] / powers[near].sum()))
            if DELAY in radio.observes:
                _remove_clock([group[0][0] for group in found], [group[1][0, DELAY] for group in found], setup)
            groups += found
    errors, variances, causes, shares = (np.concatenate([group[k] for group in groups]) for k in range(4))
    errors[~(variances[:, INVERSE_RANGE] < 1e3), INVERSE_RANGE] = np.nan
    starts = np.cumsum([0, *(len(group[0]) for group in groups[:-1])])
    return Errors(errors, np.nan_to_num(variances, nan=1.0, posinf=1.0), np.nan_to_num(causes), shares, starts)


def _remove_clock(errors: list[FloatArray], variances: list[float], setup: Setup) -> None:
    """Take the user's clock from the surest of three or more stations on one clock; forget all other delays."""
    station = setup.site.stations[0]
    timed = station.timing_sigma == 0 and len(errors) >= 3
    surest = int(np.argmin(variances)) if timed else -1
    clock, period = errors[surest][DELAY] if timed else np.nan, station.radio.periods[DELAY]
    period = period / station.radio.resolution[DELAY] if timed else 1.0
    for i, error in enumerate(errors):
        error[DELAY] = np.nan if i == surest else (error[DELAY] - clock + period / 2) % period - period / 2


def _cost(logs: FloatArray, data: Errors) -> tuple[float, FloatArray]:
    """The mean of −ln Σ share·t(error) over the groups, and its gradient by the logarithms of the shares and ν.

    The squared scale of Student's t is the estimator's variance plus the allowances.
    """
    parts, nu = data.causes * np.exp(2 * logs[:-1]).reshape(-1, COORDINATES), np.exp(logs[-1])
    variances, seen = data.variances + parts.sum(axis=1), ~np.isnan(data.errors)
    squared = np.nan_to_num(data.errors) ** 2 / variances
    count, distance = seen.sum(axis=1), squared.sum(axis=1)
    half, fall = (nu + count) / 2, np.log1p(distance / nu)
    density = gammaln(half) - gammaln(nu / 2) - count / 2 * np.log(nu * np.pi) - half * fall
    total, posterior = softmax(np.log(data.shares) + density - (seen * np.log(variances)).sum(axis=1) / 2, data.starts)
    by_variance = ((2 * half / (nu + distance))[:, None] * squared - seen) / variances
    by_nu = nu * (digamma(half) - digamma(nu / 2) - fall) / 2 - count / 2 + half * distance / (nu + distance)
    gradient = np.append(np.einsum("p,pi,pci->ci", posterior, by_variance, parts), posterior @ by_nu)
    return -total / len(data.starts), -gradient / len(data.starts)


def fit_errors(data: Errors) -> tuple[dict[str, list[float]], float]:
    """The shares for each of `allowances.CAUSES`, and the degrees of freedom."""
    start = np.log(np.append(np.repeat([0.001] + [0.05] * (len(CAUSES) - 1), COORDINATES), 3))
    bounds = [(np.log(LEAST_ALWAYS) if i < COORDINATES else -9, 4) for i in range(len(start))]
    fitted = np.exp(minimize(_cost, start, (data,), "L-BFGS-B", jac=True, bounds=bounds, tol=1e-8).x)
    shares = fitted[:-1].reshape(-1, COORDINATES) * np.any(data.causes * ~np.isnan(data.errors)[:, None] > 0, axis=0)
    rounded = {name: [round(float(f"{x:.2g}"), 4) for x in row] for name, row in zip(CAUSES, shares, strict=True)}
    return rounded, round(float(fitted[-1]), 1)
