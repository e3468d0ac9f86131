"""How well fusion does on a set of rooms, as a table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from nearfix.fusion.results import Fix
from nearfix.fusion_centre import FusionCentre
from nearfix.types import FloatArray
from nearfix_simulator.fitting.trials import Setup

HEADER = (
    "| Radio | Median error | `ok` | `ok` yet wrong | Inside the region, `ok` | Inside the region, `degraded` |\n"
    "|---|---|---|---|---|---|"
)


def against_truth(fix: Fix, truth: FloatArray) -> tuple[float, bool]:
    """The fix's error in metres, infinite if it has no position, and whether its 95% region holds the truth."""
    if fix.position is None or fix.covariance is None:
        return np.inf, False
    miss = fix.position - truth[: len(fix.position)]
    return float(np.linalg.norm(miss)), bool(miss @ np.linalg.solve(fix.covariance, miss) < chi2.ppf(0.95, len(miss)))


def score_row(label: str, setups: Sequence[Setup]) -> str:
    """One row under HEADER. A fix is wrong when it is further from the truth than its site's `ok_error`."""
    rows = []
    for setup in setups:
        fusion = FusionCentre(setup.site)
        for trial, fix in zip(setup.trials, map(fusion.fuse, setup.reports()), strict=True):
            error, inside = against_truth(fix, trial.user)
            rows.append((error, fix.status == "ok", fix.status == "degraded", error > setup.site.ok_error, inside))
    errors, (ok, degraded, wrong, held) = np.array(rows)[:, 0], np.array(rows)[:, 1:].T.astype(np.bool_)
    cells = (label, f"{100 * np.median(errors):.1f} cm", f"{ok.mean():.0%}", f"{np.mean(ok & wrong):.1%}")
    return "| " + " | ".join((*cells, _share(held[ok]), _share(held[degraded]))) + " |"


def _share(flags: NDArray[np.bool_]) -> str:
    return f"{flags.mean():.0%} of {len(flags)}" if len(flags) else ""
