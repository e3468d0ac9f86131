"""Fusion's one entry point, which takes the place of the paper's Algorithm 3. For one epoch it approximates

    p(position | reports) ≈ Σₕ probabilityₕ · N(position; stateₕ, inflationₕ · Pₕ) + P(all blocked) · uniform,

where each hypothesis h is one choice of which measurements come from the user. The package's docstring lists the steps.
"""

import math

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.fusion.kernels.candidates import list_candidates
from nearfix.fusion.kernels.modes import MOST_MODES, find_modes
from nearfix.fusion.kernels.prediction import compare, on_same_side, predict
from nearfix.fusion.kernels.priors import leave_one_out
from nearfix.fusion.kernels.proposals import MOST_SEEDS, choose_seeds, find_hypotheses
from nearfix.fusion.kernels.records import (
    BOUNCE,
    MODE,
    REPORT_SUMMARY,
    STATION_OUTCOME,
    WORKSPACE,
    Candidate,
    FusionProblem,
    Mode,
    PackedHypothesis,
    PackedSite,
    PackedStation,
    QuadraturePoint,
    StationOutcome,
)
from nearfix.fusion.kernels.time_differences import add_triples
from nearfix.fusion.kernels.weights import weigh
from nearfix.numerics.jit import inner, kernel
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray, IntArray

USED, AS_BOUNCE, UNUSED, BEHIND, NO_POSITION = range(5)
"""What became of a station: its direct path or place is a member of the heaviest hypothesis; a bounce is; it has no
member; the position is behind it; or it has no candidate, or there is no hypothesis."""


@inner
def _set_outcome(problem: FusionProblem, s: int, member: int, state: FloatArray, outcome: StationOutcome) -> None:
    """Say what became of station s, whose member in the heaviest hypothesis is the candidate `member`, or −1."""
    if member >= 0:
        outcome.kind = AS_BOUNCE if problem.candidates[member].role == BOUNCE else USED
        outcome.index = problem.candidates[member].index
        return
    report = problem.reports[s]
    if report.stop > report.start:
        outcome.kind = BEHIND  # until a candidate turns out to be on the position's side
    for c in range(report.start, report.stop):
        candidate = problem.candidates[c]
        if candidate.role != BOUNCE:
            predict(problem.site, problem.stations[s], candidate.role, state, problem.work[0])
            if on_same_side(candidate, problem.work[0]):
                outcome.kind = UNUSED
                outcome.squared_distance = min(outcome.squared_distance, compare(candidate, problem.work[0]))


@kernel
def decide(
    sites: RecordArray[PackedSite],
    stations: RecordArray[PackedStation],
    measurements: Measurements,
    starts: IntArray,
    noise_variances: FloatArray,
    priors: Measurements,
    points: RecordArray[QuadraturePoint] | None,
    crossings: FloatArray | None,
) -> tuple[
    RecordArray[Candidate],
    RecordArray[PackedHypothesis],
    IntArray,
    RecordArray[Mode],
    FloatArray,
    RecordArray[StationOutcome],
    bool,
]:
    """Fuse one epoch, and return the fields of a `consensus.Decision`.

    `sites` holds the one site. Station s reported measurements[starts[s]:starts[s + 1]] and noise_variances[s].
    `priors` is empty, or has a zeroed record for each station, and then those of the used stations are filled in.
    `points` is scratch space for the walls, or None if no station uses them, and then their code is not compiled.
    `crossings` is the same for `time_differences`, which only a site with small stations on one clock needs.
    """
    site = sites[0]
    reports = np.empty(len(stations), REPORT_SUMMARY)
    candidates = list_candidates(site, stations, measurements, starts, noise_variances, reports)
    workspaces = np.empty(1, WORKSPACE)
    problem = FusionProblem(site, stations, reports, candidates, workspaces)
    seeds = choose_seeds(candidates)
    hypotheses, members = find_hypotheses(problem, seeds)
    if crossings is not None:
        hypotheses, members = add_triples(problem, seeds, hypotheses, members, crossings)
    modes = np.zeros(MOST_MODES, MODE)
    mode_count = 0
    overall_covariance = np.zeros((3, 3))
    outcomes = np.empty(len(stations), STATION_OUTCOME)
    for s in range(len(stations)):
        outcomes[s].kind = NO_POSITION
        outcomes[s].index = -1
        outcomes[s].squared_distance = math.inf
    if len(hypotheses) > 0:
        weigh(problem, hypotheses, members, points)
        mode_count = find_modes(problem, hypotheses, modes, overall_covariance)
        best = 0
        for h in range(len(hypotheses)):
            if hypotheses[h].log_weight > hypotheses[best].log_weight:
                best = h
        for s in range(len(stations)):
            _set_outcome(problem, s, members[best, s], hypotheses[best].state, outcomes[s])
        if len(priors) > 0 and hypotheses[best].count > 1:
            leave_one_out(problem, members[best], hypotheses[best], priors)
    return candidates, hypotheses, members, modes[:mode_count], overall_covariance, outcomes, len(seeds) < MOST_SEEDS
