"""How large the stations' errors are, from how much they disagree. This goes beyond the paper.

A station can only estimate its array's bias, and may not see it at all. But four panels measure eight cosines for two
or three unknowns, so one epoch also says something of the errors' size. With all paths' covariances scaled by s²,

    p(s | reports) ∝ p(s) · Σₕ Rₕ(s) · exp(cuesₕ),

where Rₕ is a hypothesis's likelihood against clutter (`kernels.weights`). ln s has a Gaussian prior. The fix is
then made at the posterior mean of ln s.

Where most stations saw no misfit, their arrays may still have one that noise hides. That case is weighed against ideal
arrays by the same evidence.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import PATH, Measurements
from nearfix.estimation.paths.bias import add_variances, unit_bias
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

# These constants are round numbers, chosen so that regions hold in simulated rooms with arrays of −19 to −7 dB.
DEGREES_OF_FREEDOM = 8.0
"""ν of the Student's t that an imperfect array's errors follow, given s."""
INFLATION = 1.2
"""The factor on a covariance that is fused from such errors, for their tails: about (ν + 3) / (ν + 1)."""
TYPICAL_SCALE = 0.9
"""The prior's median of s. It is below 1, since Student's t is wider than its scale."""
LOG_SCALE_SIGMA = 0.45
"""The prior's standard deviation of ln s."""
_DEVIATIONS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
SCALES = TYPICAL_SCALE * np.exp(LOG_SCALE_SIGMA * _DEVIATIONS)
"""The values of s over which its posterior is summed."""
_PARABOLA = np.vander(_DEVIATIONS, 3) @ np.linalg.inv(np.vander(_DEVIATIONS[::2], 3))
"""The log evidence is smooth in ln s. This interpolates it to all of the SCALES from every second one."""
LEAST_HIDDEN_MISFIT = 0.01
"""The least ρ (−20 dB) of an imperfect array whose station saw none."""
LEAST_HIDDEN_BIAS = 0.005
"""The least bias (0.3°) in the cosines of such an array, however large it is: its mount and radome turn all alike."""
LOG_ODDS_OF_IDEAL = 4.0
"""The prior odds that arrays are ideal, where no station saw a misfit."""
SEEN_MISFIT_NATS = 4.0
"""What each station that saw one takes off those odds. An ideal array shows one in about 1% of its snapshots."""


def log_evidence(hypotheses: NDArray[np.void]) -> float:
    """ln(1 + Σₕ Rₕ·exp(cuesₕ)). The 1 is the case that every station is blocked."""
    terms = hypotheses["log_ratio"] + hypotheses["log_weight"] - hypotheses["log_base"] - hypotheses["outside_cost"]
    return float(np.logaddexp.reduce(terms[np.isfinite(terms)], initial=0.0))


def likely_squared_scale(log_evidence_at: Callable[[float], float]) -> float:
    """s² at the posterior mean of ln s, given the log evidence as a function of s²."""
    log_posterior = _PARABOLA @ [log_evidence_at(s * s) for s in SCALES[::2]] - 0.5 * _DEVIATIONS**2
    weights = np.exp(log_posterior - log_posterior.max())
    return math.exp(2 * (weights @ np.log(SCALES)) / weights.sum())


class ImperfectArrays:
    """The measurements of a site's stations as they are if the arrays are imperfect."""

    def __init__(self, site: Site) -> None:
        self._bias_variances = np.array([unit_bias(station.radio) for station in site.stations]) ** 2
        self._subcarriers = np.array([len(station.radio.offsets) for station in site.stations])
        # A small station's report always allows for its array's errors.
        self._is_unstated = np.array([s.direction_sigma is None and not s.radio.is_small for s in site.stations])
        self.may_be_hidden = site.environment == "reflective" and bool(self._is_unstated.any())
        """Whether to try for a misfit that no station saw. In the open, a site is taken at its word, so that a slightly
        wrong pose shows as a rejected station and gets its hint."""

    def widened(self, records: Measurements, starts: IntArray, noise_variances: FloatArray) -> Measurements:
        """A copy of one epoch's records in which every path has a bias, unless its station states its own error.

        A station that saw no misfit gets the ρ that its noise could hide, or the others' median if that is more.
        Station s has records[starts[s]:starts[s + 1]], the strongest first.
        """
        if records["weight"].all():  # every path has its bias already
            return records.copy()
        records, firsts = records.copy(), starts[:-1][np.diff(starts) > 0]
        station = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        amplitudes = np.maximum(np.abs(records["gain"]), np.finfo(float).tiny)
        is_path = records["kind"] == PATH
        saw_misfit = is_path & (records["weight"] > 0)
        seen = records["weight"][firsts][saw_misfit[firsts]]
        pooled = float(np.median(seen)) if len(seen) else 0.0
        noise_amplitudes = np.minimum(np.sqrt(noise_variances / self._subcarriers)[station], amplitudes)
        hidden = np.maximum((noise_amplitudes / amplitudes) ** 2, max(pooled, LEAST_HIDDEN_MISFIT))
        variances = hidden[:, None] * self._bias_variances[station]
        variances[:, [COSINE, UP_COSINE]] += LEAST_HIDDEN_BIAS**2
        lacks_bias = is_path & ~saw_misfit & self._is_unstated[station]
        add_variances(records, np.where(lacks_bias[:, None], variances, 0))
        return records


def scaled(records: Measurements, squared_scale: float) -> Measurements:
    """A copy of the records with each path's covariance times s². A place keeps its own."""
    records = records.copy()
    records["covariance"][records["kind"] == PATH] *= squared_scale
    return records
