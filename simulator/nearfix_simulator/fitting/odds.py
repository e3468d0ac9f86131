"""The weights of the cues, by maximum likelihood of the true hypothesis; and the inflation, from coverage."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import chi2

from nearfix.estimation.measurement import Report
from nearfix.fusion.consensus import Consensus
from nearfix.fusion.environments import EnvironmentModel
from nearfix.fusion.kernels.cues import CUE_NAMES, PENALTIES
from nearfix.fusion.packing import pack_stations
from nearfix.types import FloatArray, IntArray
from nearfix_simulator.fitting.trials import Setup

Reports = Sequence[Sequence[Mapping[str, Report]]]
"""For each setup and each of its trials."""

COVERAGE = 0.955
"""A little over the 95% that is promised, because real rooms have more echoes than these."""
RIDGE = 1.0
"""A weight's prior has this precision."""


class Choices(NamedTuple):
    """The hypotheses of many epochs, one after another. Each epoch's first row is that all stations are blocked."""

    cues: FloatArray
    bases: FloatArray
    """Log weights before the cues."""
    densities: FloatArray
    """ln of each hypothesis's density at the true position."""
    starts: IntArray


def gather(setups: Sequence[Setup], reports: Reports, environment: EnvironmentModel) -> Choices:
    """The hypotheses that fusion finds under this model, and how well each fits the true position."""
    cues, bases, densities = [], [], []
    starts = [0]
    for setup, epochs in zip(setups, reports, strict=True):
        site = setup.site
        consensus = Consensus(site, environment)
        size = site.dimensions
        volume = np.prod(np.ptp(site.area or (), axis=0)) * np.ptp(site.height_range or (0, 1))
        for trial, epoch in zip(setup.trials, epochs, strict=True):
            found = consensus.decide(epoch).hypotheses
            miss = found["state"][:, :size] - trial.user[:size]
            covariance = found["covariance"][:, :size, :size]
            covariance = found["inflation"][:, None, None] * covariance + (site.ok_error / 25) ** 2 * np.eye(size)
            distances = np.einsum("hi,hij,hj->h", miss, np.linalg.inv(covariance), miss)
            # Student's t with two degrees of freedom, whose constant is near enough the Gaussian's.
            logs = -np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 - (1 + size / 2) * np.log1p(distances / 2)
            cues.append(np.pad(found["cues"]["vector"], ((1, 0), (0, 0))))
            bases.append(np.append(0, found["log_base"]))
            densities.append(np.append(-np.log(volume), logs))
            starts.append(starts[-1] + len(found) + 1)
    return Choices(np.concatenate(cues), np.concatenate(bases), np.concatenate(densities), np.array(starts[:-1]))


def softmax(logs: FloatArray, starts: IntArray) -> tuple[float, FloatArray]:
    """For groups of rows that begin at `starts`: the sum of their ln Σ exp(logs), and each row's share of its group."""
    sizes = np.diff(starts, append=len(logs))
    totals = np.logaddexp.reduceat(logs, starts)
    return float(totals.sum()), np.exp(logs - np.repeat(totals, sizes))


def fit_weights(choices: Choices, unused: Sequence[str] = ()) -> tuple[dict[str, float], float]:
    """The weights under which the true positions are likeliest, and the mean log density of those positions."""

    def cost(weights: FloatArray) -> tuple[float, FloatArray]:
        logs = choices.bases + choices.cues @ weights
        (every, prior), (true, posterior) = (softmax(x, choices.starts) for x in (logs, logs + choices.densities))
        penalty = RIDGE / 2 * float(weights @ weights)
        return every - true + penalty, (prior - posterior) @ choices.cues + RIDGE * weights

    bounds = [(0, 0) if name in unused else (None, 0 if name in PENALTIES else None) for name in CUE_NAMES]
    best = minimize(cost, np.zeros(len(CUE_NAMES)), jac=True, method="L-BFGS-B", bounds=bounds)
    return dict(zip(CUE_NAMES, (best.x.round(2) + 0.0).tolist(), strict=True)), -best.fun / len(choices.starts)


def cue_earnings(choices: Choices) -> dict[str, float]:
    """By how much the mean log density of the true positions falls when each cue in turn is left out, in nats."""
    with_all = fit_weights(choices)[1]
    return {cue: with_all - fit_weights(choices, unused=[cue])[1] for cue in CUE_NAMES}


def fit_inflation(setups: Sequence[Setup], reports: Reports, environment: EnvironmentModel) -> float:
    """The inflation at which the regions of ok fixes would hold COVERAGE of the true positions that they are near."""
    needed = []
    for setup, epochs in zip(setups, reports, strict=True):
        consensus = Consensus(setup.site, environment)
        size = setup.site.dimensions
        applied = pack_stations(setup.site, environment)["inflation"].mean()
        radius = chi2.ppf(0.95, size)
        for trial, fix in zip(setup.trials, map(consensus.fuse, epochs), strict=True):
            if fix.status == "ok" and fix.position is not None and fix.covariance is not None:
                miss = fix.position - trial.user[:size]
                if np.linalg.norm(miss) < setup.site.ok_error:
                    factor = applied * miss @ np.linalg.solve(fix.covariance, miss) / radius
                    needed.append(environment.inflation * (factor - 1) / (applied - 1))
    return round(float(np.quantile(needed, COVERAGE)), 1)
