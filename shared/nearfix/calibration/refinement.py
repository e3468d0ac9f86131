"""The users, poses, gains and delays of the stations that measure paths, refined under the full multi-path model.

Each round runs every station's estimator with its current gains, and adjusts users, poses and cosine offsets to the
directions of the direct paths that it finds. It then subtracts the echoes that it found, and fits the `gains`.

In that fit the direct path takes its range from the adjusted user, and its direction is freed of the adjusted offsets.
Otherwise a linear and a quadratic phase across the gains would shift every path alike, and never be corrected.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.adjustment import PLACE_TERMS, TURN_TERMS, Adjustment, Sightings, adjust, displacement, moved
from nearfix.adjustment.terms import term_count
from nearfix.calibration.alignment import Alignment
from nearfix.calibration.direct_paths import DirectPath, direct_paths, most_show_misfit
from nearfix.calibration.gains import count_incoherent, fit_antennas, fit_combined
from nearfix.calibration.pose import PoseProblem, tape_excess, with_needed_moves
from nearfix.calibration.walk import Observations, Walk, point_weights, with_calibration
from nearfix.estimation.places.band import Band
from nearfix.estimation.results import superpose
from nearfix.fusion.direction_bias import principal_alias
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.model.coordinates import DELAY
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.direction_map import correlation
from nearfix.site.model import Calibration, Station
from nearfix.types import ComplexArray, FloatArray, IntArray

_ECHO_FLOORS = (0.15, 0.05, 0.02, 0.005, 0.0)
"""For each round, the weakest path that counts, relative to the strongest.

A ripple in the gains looks like a weak echo beside every path. Modelled as one, it would never be corrected.
"""
_BAND_ECHO_FLOORS = (0.15, 0.03, 0.0)  # a band resolves most echoes, so its first gains are nearer
_IMPERFECT_ROUNDS = 2  # after these, the weaker echoes of an array that still shows a misfit cannot be told from it
_TOO_STRONG = 3.0  # times the upper quartile of the antennas' amplitudes
_BIASED = 4.0  # times the variance that the estimator claims
_BIAS_LENGTH = 0.25  # the difference of cosines over which an imperfect array's bias typically changes


@dataclass(frozen=True, eq=False)
class StationFit:
    station: Station
    """With its fitted pose and calibration."""
    used: IntArray
    """The indices, in the recording, of the epochs whose direct path pointed at their user."""
    scatter: float
    """The median miss of the direct paths that were found, as a share of the tolerance."""
    incoherent: int
    """How many antennas carry as much power as the others, yet do not follow the direct path."""
    is_imperfect: bool
    """Whether most direct paths show a misfit even with these gains."""
    is_moved: bool
    direction_error: float
    """The scale of the errors in its cosines."""

    @property
    def as_start(self) -> Alignment:
        return Alignment(self.station, model_gains(self.station), model_delays(self.station), np.empty(0))


@dataclass(frozen=True, eq=False)
class Refinement:
    fits: dict[int, StationFit]
    """By the station's index. One is left out if too few epochs show it a direct path."""
    adjustment: Adjustment | None
    tape_excess: float = 1.0
    """The factor by which the priors of the stations' positions had to be widened."""


def refine(
    problems: Mapping[int, PoseProblem], walk: Walk, starts: Mapping[int, Alignment], *, is_near: bool = False
) -> Refinement:
    """Calibrate the stations with these indices. Starts that `is_near`, as a fit to most of the walk, get one round."""
    states = {i: _Station(problem, walk, i, starts[i], is_near) for i, problem in problems.items()}
    users = walk.positions
    while True:
        states = {i: state for i, state in states.items() if state.is_done or state.measure(users)}
        if not states:
            return Refinement({}, None)
        is_last = all(state.is_done for state in states.values())
        found, excess = _adjusted(list(states.values()), walk, users, is_last)
        users = np.where(found.placed[:, None], found.users, users)
        states = {i: state for s, (i, state) in enumerate(states.items()) if state.follow(found, s, is_last)}
        if is_last:
            covariances = found.separate_covariances(range(len(found.terms)))
            return Refinement({i: state.result(found, covariances) for i, state in states.items()}, found, excess)


def _adjusted(states: Sequence["_Station"], walk: Walk, users: FloatArray, is_last: bool) -> tuple[Adjustment, float]:
    """The adjustment of the directions that were last measured, and the `tape_excess`."""
    problems = [replace(state.problem, is_imperfect=state.is_imperfect) for state in states]
    site = replace(walk.site, stations=tuple(problem.declared for problem in problems))
    sightings = Sightings.none(len(users), len(states))
    for s, state in enumerate(states):
        size = len(state.problem.cosines)
        sightings.cosines[state.rows, s, :size] = state.cosines
        sightings.variances[state.rows, s, :size] = [one.variances for one in state.paths]
    terms = np.array([displacement(state.problem.declared, state.station) for state in states])
    allowance = min(float(problem.tolerance.min()) for problem in problems) / 2
    weights = point_weights(walk.points)

    def with_priors(priors: FloatArray) -> Adjustment:
        return adjust(
            site, sightings, priors, noted=walk.noted, weights=weights, terms=terms, users=users, allowance=allowance
        )

    def all_free() -> Adjustment:
        return with_priors(np.array([problem.prior() for problem in problems]))

    free = all_free()
    excess = 1.0 if walk.is_survey else tape_excess(problems, free, with_priors)
    if excess > 1:
        problems = [replace(problem, widening=excess) for problem in problems]
        free = all_free()
    if not is_last:
        return free, excess
    if not walk.is_survey:
        for s, state in enumerate(states):
            state.is_imperfect |= _shows_bias(state, free.variances[s])
        if 2 * sum(state.is_imperfect for state in states) >= len(states):
            weights = np.minimum(weights, _bias_weights(site.stations, users))
            free = all_free()
    return with_needed_moves(problems, walk, sightings, free, with_priors), excess


def _shows_bias(state: "_Station", variances: FloatArray) -> bool:
    """On one subcarrier a misfit looks like noise, and shows only in directions that are far worse than they claim."""
    problem = state.problem
    variance = variances[: len(problem.cosines)].mean()
    claimed = np.median([one.variances for one in state.paths])
    is_worse = variance > max(_BIASED * claimed, problem.least_bias**2)
    return bool(is_worse and problem.declared.subcarriers is None and problem.declared.direction_sigma != 0)


def _bias_weights(stations: Sequence[Station], users: FloatArray) -> FloatArray:
    """One over the number of epochs that share each epoch's bias, which no direction map takes off without a survey."""
    directions = (station.pose.direct_path(users)[:, [0, 2]] for station in stations)
    return np.asarray(1 / np.mean([correlation(c, c, _BIAS_LENGTH).sum(axis=1) for c in directions], axis=0))


class _Station:
    """One station's pose and gains, and the direct paths that it last found."""

    def __init__(self, problem: PoseProblem, walk: Walk, column: int, start: Alignment, is_near: bool) -> None:
        self.problem = problem
        self.station = start.station
        self.is_done = False
        """Whether its paths will not be estimated again."""
        self.is_imperfect = problem.is_imperfect
        self._observed = walk.observations(problem.declared, column)
        self._walk_rows = walk.rows(self._observed.epochs)
        self._radio = problem.declared.radio
        self._works = model_gains(replace(problem.declared, calibration=None)) != 0
        self._gains = start.gains
        self._delays = start.delays
        self._levels = np.sqrt(np.sum(np.abs(self._observed.samples) ** 2, axis=(0, 2)))
        self._rounds = 0
        self._floors: Sequence[float] = _ECHO_FLOORS if len(self._radio.offsets) == 1 else _BAND_ECHO_FLOORS
        if problem.keep_gains or is_near:
            self._floors = (self._floors[_IMPERFECT_ROUNDS - 1] if problem.is_imperfect and is_near else 0.0,)
        elif self._radio.combiner is None and self._levels.any():
            # A very strong antenna could pull the paths towards its own noise, so the first round leaves it out.
            usual = np.quantile(self._levels[self._levels > 0], 0.75)
            self._gains = np.where(self._levels > _TOO_STRONG * usual, 0, self._gains)

    def measure(self, users: FloatArray) -> bool:
        """Find the direct paths from the walk's `users`, with the present gains. False if there are too few."""
        gains = self._gains * self._works
        if np.count_nonzero(gains) < MIN_ANTENNAS:
            return False
        if not self.problem.keep_gains:
            gains /= np.sqrt(np.mean(np.abs(gains[gains != 0]) ** 2))
        self._gains = gains
        observed = replace(self._observed, positions=users[self._walk_rows])
        calibration = Calibration(gains, delays=self._delays)
        found = direct_paths(self.problem, self.station, calibration, observed, self._floors[self._rounds])
        if len(found) < self.problem.least_epochs:
            return False
        self._found = observed.only(np.array(list(found)))
        self.rows = self._walk_rows[list(found)]
        self.paths = list(found.values())
        expected = self.station.pose.direct_path(self._found.positions)[:, self.problem.cosines]
        self._measured = expected + [one.miss for one in self.paths]
        self.is_imperfect = most_show_misfit(self.paths)
        self._rounds += 1
        self.is_done = self._rounds == len(self._floors) or (self.is_imperfect and self._rounds >= _IMPERFECT_ROUNDS)
        return True

    @property
    def cosines(self) -> FloatArray:
        """Of the direct paths, less the bias that the station's direction map knows."""
        declared = self.problem.declared
        if declared.calibration is None or (directions := declared.calibration.direction_map) is None:
            return self._measured
        size = self._measured.shape[1]
        biases = directions.at(principal_alias(declared, np.pad(self._measured, ((0, 0), (0, 2 - size)))))[0]
        return self._measured - biases[:, :size]

    def follow(self, found: Adjustment, s: int, is_last: bool) -> bool:
        """Take the pose of the adjustment's station `s`, and fit the gains to it. False if too little is left."""
        problem = self.problem
        self._index = s
        self._agrees: NDArray[np.bool_] = found.agrees[self.rows, s]
        if self._agrees.sum() < problem.least_epochs:
            return False
        self.station = moved(problem.declared, found.terms[s])
        if not problem.keep_gains and (is_last or not self.is_done):
            users = found.users[self.rows]
            coordinates = self.station.pose.direct_path(users)
            residuals = found.residuals[self.rows, s, : len(problem.cosines)]
            coordinates[:, problem.cosines] += residuals + self._measured - self.cosines
            coordinates[:, DELAY] = [one.path.delay or 0.0 for one in self.paths]
            is_behind = self.station.pose.ahead(users) < 0
            direct = self._radio.response(coordinates[self._agrees], is_behind[self._agrees])
            paths = [one for one, agrees in zip(self.paths, self._agrees, strict=True) if agrees]
            self._fit_gains(self._found.only(self._agrees), direct.reshape(*direct.shape[:2], -1), paths)
        return bool(np.count_nonzero(self._gains * self._works) >= MIN_ANTENNAS)

    def result(self, found: Adjustment, covariances: FloatArray) -> StationFit:
        problem, s = self.problem, self._index
        gains = self._gains * self._works
        size = term_count(problem.declared)
        station = with_calibration(self.station, Calibration(gains, covariances[s, :size, :size], self._delays))
        is_moved = bool(found.sigmas[s, PLACE_TERMS + TURN_TERMS].any())
        if is_moved:
            station = replace(station, position_sigma=0.0, rotation_sigma=0.0)
        residuals = found.residuals[self.rows, s, : len(problem.cosines)]
        return StationFit(
            station,
            self._found.epochs[self._agrees],
            float(np.median(np.abs(residuals) / problem.tolerance)),
            0 if self._radio.combiner is not None else count_incoherent(gains, self._levels),
            self.is_imperfect,
            is_moved,
            float(np.sqrt(found.variances[s, : len(problem.cosines)].mean())),
        )

    def _fit_gains(self, observed: Observations, direct: ComplexArray, paths: Sequence[DirectPath]) -> None:
        radio = self._radio
        hardware = self._gains[:, None] * (1 if self._delays is None else Band(radio.offsets).turns(self._delays))
        echoes = hardware * np.reshape([superpose(radio, one.echoes) for one in paths], direct.shape)
        path_gains = np.array([one.path.gain for one in paths])
        if radio.combiner is None:
            ratios = (observed.samples - echoes) * direct.conj()
            self._gains, self._delays = fit_antennas(radio, observed, ratios, path_gains)
        else:
            samples = observed.samples - radio.combiner @ echoes
            self._gains = fit_combined(radio.combiner, observed, samples, direct, path_gains)
