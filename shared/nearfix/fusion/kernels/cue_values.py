"""The value of each cue that `cues.Cues` declares, and the score Σ weightᵢ · cueᵢ. This goes beyond the paper.

`set_path_cues` gives those that one station's report decides, so that they also rank the candidates.
`set_hypothesis_cues` sums those over a hypothesis's members, and adds the ones that depend on its position.
"""

import math

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.fusion.kernels.cues import CUE_COUNT, Cues
from nearfix.fusion.kernels.prediction import distance_to, path_loss, pattern_loss, wrapped
from nearfix.fusion.kernels.records import (
    BOUNCE,
    DIRECT,
    STRONG,
    Candidate,
    FusionProblem,
    PackedHypothesis,
    PackedStation,
    ReportSummary,
)
from nearfix.model.coordinates import COSINE, DELAY, SPEED_OF_LIGHT, UP_COSINE
from nearfix.numerics.jit import inner
from nearfix.types import FloatArray, IntArray

# These are round numbers, chosen with ray-traced rooms in view. The weights are fitted with them in place.
DETECTION_SIGMAS = 3.0
"""A station finds a path from about this many standard deviations of its gain's noise."""
DOMINANCE_CAP = 3.0
"""The most nepers (26 dB) that count for a path with no rival."""
LEVEL_SCALE = 0.5
"""Nepers (4 dB) by which antenna patterns and unresolved echoes commonly change a direct path's amplitude."""
BOUNCE_LOSS = 0.6
"""Nepers (5 dB) that a path typically loses in the floor or the ceiling."""
EXCESS_LEVEL_CAP = 1.5
"""The most nepers (13 dB) that count against a hypothesis at one station, whose gain may be unlike the others'."""
SHORTER_SHARE = 0.1
"""A path counts in full as shorter than the straight line once the line exceeds it by this share."""
LEAST_AMPLITUDE_SHARE = 1e-6
"""Of the strongest path's amplitude. The floor keeps the logarithm of a zero gain finite."""


@inner
def score(cues: Cues, weights: Cues) -> float:
    """Σ weightᵢ · cueᵢ, in nats."""
    total = 0.0
    for i in range(CUE_COUNT):
        total += weights.vector[i] * cues.vector[i]
    return total


@inner
def incident_amplitude(station: PackedStation, path: np.void) -> float:
    """A measured path's amplitude, corrected for the antennas' pattern."""
    ahead = math.sqrt(max(1 - path["mean"][COSINE] ** 2 - path["mean"][UP_COSINE] ** 2, 0.0))
    return float(abs(path["gain"]) * math.exp(pattern_loss(station, ahead)))


@inner
def _dominance(station: PackedStation, report: Measurements, path: np.void, noise_amplitude: float) -> float:
    """Nepers by which a path exceeds all outside its beam, and the weakest that the station could have found."""
    runner_up = DETECTION_SIGMAS * noise_amplitude / math.sqrt(station.samples)
    for i in range(len(report)):
        across = report[i]["mean"][COSINE] - path["mean"][COSINE]
        up = report[i]["mean"][UP_COSINE] - path["mean"][UP_COSINE]
        if across * across + up * up > station.cosine_resolution**2:
            runner_up = max(runner_up, abs(report[i]["gain"]))
    return min(math.log(max(abs(path["gain"]) / runner_up, 1.0)), DOMINANCE_CAP)


@inner
def set_path_cues(station: PackedStation, report: Measurements, summary: ReportSummary, candidate: Candidate) -> None:
    """Set the cues of a candidate that is a path, in its role."""
    cues = candidate.cues
    for i in range(CUE_COUNT):
        cues.vector[i] = 0.0
    path = report[candidate.index]
    amplitude = max(incident_amplitude(station, path), LEAST_AMPLITUDE_SHARE * summary.peak_amplitude)
    deficit = math.log(summary.peak_amplitude / amplitude)
    is_wideband = station.delay_resolution < math.inf
    if candidate.role == BOUNCE:
        cues.bounces = 1.0
        cues.bounce_level_deficit = deficit
    else:
        cues.direct_paths = 1.0
        if is_wideband:
            cues.wideband_level_deficit = deficit
        else:
            cues.level_deficit = deficit
            cues.dominance = _dominance(station, report, path, summary.noise_amplitude)
    if is_wideband:
        delay = 0.0  # in metres, after the first strong path
        for i in range(len(report)):
            gap = wrapped(SPEED_OF_LIGHT * (path["mean"][DELAY] - report[i]["mean"][DELAY]), candidate.delay_period)
            if gap > delay and incident_amplitude(station, report[i]) >= STRONG * summary.peak_amplitude:
                delay = gap
        cues.excess_delay = math.log(1 + delay / station.delay_resolution)


@inner
def tx_level(station: PackedStation, path: Candidate, state: FloatArray) -> float:
    """A path's transmit level: the level at one metre from a user at this state who gave rise to it."""
    level = path.level + path_loss(station, state)
    return level + BOUNCE_LOSS if path.role == BOUNCE else level


@inner
def excess_loss(station: PackedStation, path: Candidate, hypothesis: PackedHypothesis) -> float:
    """One path's term of the cue of that name: it grows as the path falls short of the hypothesis's transmit level."""
    shortfall = max(hypothesis.log_tx_amplitude - tx_level(station, path, hypothesis.state), 0.0)
    return math.log(1 + (shortfall / LEVEL_SCALE) ** 2)


@inner
def set_hypothesis_cues(problem: FusionProblem, members: IntArray, hypothesis: PackedHypothesis) -> None:
    """Set all the cues of a hypothesis. They are zero for one that rests on places alone."""
    cues = hypothesis.cues
    for i in range(CUE_COUNT):
        cues.vector[i] = 0.0
    if hypothesis.paths == 0:
        return
    cues.single_path = 1.0 if hypothesis.count == 1 else 0.0
    cues.misfit = hypothesis.misfit
    for s in range(len(members)):
        station, report = problem.stations[s], problem.reports[s]
        if members[s] >= 0:
            member = problem.candidates[members[s]]
            for i in range(CUE_COUNT):
                cues.vector[i] += member.cues.vector[i]
            if member.role == DIRECT:
                cues.excess_loss += excess_loss(station, member, hypothesis)
        distance = distance_to(station, hypothesis.state)
        rx_excess = report.peak_level + math.log(distance) - hypothesis.log_tx_amplitude
        cues.excess_rx_level += min(max(rx_excess, 0.0), EXCESS_LEVEL_CAP)
        tx_excess = report.least_tx_level - hypothesis.log_tx_amplitude
        cues.excess_tx_level = max(cues.excess_tx_level, min(tx_excess, EXCESS_LEVEL_CAP))
        cues.shorter_paths += min(max((report.sure_inverse_range * distance - 1) / SHORTER_SHARE, 0.0), 1.0)
