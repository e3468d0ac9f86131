"""Mistakes in the settings that stand in the way of a calibration.

`nearfix.diagnose` reads wavefronts, which unknown antenna phases hide. Here a remedy is scored by the coherences

    c_n = |ĝᴴ·r_n|² / (‖ĝ‖²·‖r_n‖²),

where r_n is the epoch's samples divided by the direct path's response, and ĝ the gains that the other epochs give.
A remedy is named only if it raises the c_n beyond chance.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.calibration import mapping
from nearfix.calibration.alignment import align
from nearfix.calibration.pose import PLACE_TERMS, PoseProblem, displacement, plausible
from nearfix.calibration.remedies import SPACINGS, Remedy, remedies
from nearfix.calibration.walk import Walk, spread
from nearfix.estimation.places.area import measures_position
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_POINTS = 48
_SAMPLES = 1 << 18  # of one station, over all the points, unless that leaves fewer than half of _POINTS
_SEARCHED = 6  # stations that get the wide search; others get the remedies that it finds
_UNITS = {"millimetres": 1e-3, "centimetres": 1e-2, "inches": 0.0254, "feet": 0.3048}
_MOVE_PENALTY = 0.1  # a spacing's score is divided by 1 plus this for each metre that the station moves
_FINE_SPACINGS = [1 + step / 200 for step in range(-8, 9)]  # factors that fill the gaps between SPACINGS
_EXPLAINED = 0.3  # a median coherence at which no further remedies are searched
_EQUALLY_GOOD = 0.98  # of the best remedy's total coherence
_RESTORED = 0.2  # the median coherence that corrected positions must reach, and they must also double it
_MIN_SCORED = 8  # epochs with a coherence, for a test to mean something
_MIN_SCORED_SHARE = 0.3
_MIN_GAIN = 1e-4  # in mean coherence
_MIN_GAIN_FOR_RANKS = 0.02
_T_THRESHOLD = 4.5  # so high because dozens of remedies are tested at each station


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Scores a station's settings on a few points of the walk."""

    site: Site
    walk: Walk
    keep_poses: bool

    def coherence(self, station: Station, column: int) -> FloatArray:
        """For each epoch, the share of its power that a direct path explains with the other epochs' gains."""
        observed = self.walk.observations(station, column)
        result = np.zeros(len(self.walk.epochs))
        if len(observed.epochs) < 2:
            return result
        if measures_position(self.site, station):
            result[np.isin(self.walk.epochs, observed.epochs)] = mapping.coherence(station, observed)
        else:
            found = align(PoseProblem(station, self.keep_poses), observed)
            if plausible(station, found.station):
                result[np.isin(self.walk.epochs, observed.epochs)] = found.coherence
        return result

    def best_spacing(self, station: Station, column: int) -> Remedy:
        """Moving the station mimics a change of scale, so small moves are preferred."""
        observed = self.walk.observations(station, column)

        def score(factor: float) -> float:
            found = align(PoseProblem(Remedy(spacing=factor).apply(station), self.keep_poses), observed)
            move = np.linalg.norm(displacement(station, found.station)[PLACE_TERMS])
            return float(found.coherence.sum() / (1 + _MOVE_PENALTY * move))

        rough = max(SPACINGS.tolist(), key=score)
        return Remedy(spacing=max((rough * factor for factor in _FINE_SPACINGS), key=score))


def hints(site: Site, walk: Walk, chosen: Collection[int], suspect: Sequence[int], keep_poses: bool) -> dict[int, str]:
    """For each chosen station that has one, the remedy in words.

    The `suspect` stations get the wide search. At the others only the radio's conventions are tried, because the
    opposite sign and order together leave the bearings right, and spoil only the ranges.
    """
    chosen = [i for i in chosen if not site.stations[i].radio.is_small]  # any phases fit some direction there
    suspect = [i for i in suspect if i in chosen]
    if not chosen:
        return {}
    firsts = np.unique(walk.points, return_index=True)[1]
    most = int(np.clip(_SAMPLES // walk.samples[0, 0].size, _POINTS // 2, _POINTS))
    scorer = _Scorer(site, walk.only(firsts[spread(len(firsts), most)]), keep_poses)
    given = {i: scorer.coherence(site.stations[i], i) for i in chosen}
    if suspect and (hint := _position_hint(scorer, {i: given[i] for i in suspect[:2]})):
        return dict.fromkeys(suspect, hint)

    advice: dict[int, str] = {}
    swaps: dict[int, tuple[int, FloatArray, FloatArray]] = {}
    found_elsewhere: list[Remedy] = []
    for i in chosen:
        station = site.stations[i]
        wide = i in suspect[:_SEARCHED]
        usual = [r for r in remedies(poses=wide) if wide or not r.order]
        if i in suspect:
            usual += found_elsewhere
        trials: dict[Remedy | int, FloatArray] = {
            r: scorer.coherence(r.apply(station), i) for r in dict.fromkeys(usual) if r.suits(station)
        }
        if wide and not any(_better(trial, given[i]) and np.median(trial) > _EXPLAINED for trial in trials.values()):
            if Remedy(spacing=2).suits(station):
                spacing = scorer.best_spacing(station, i)
                trials[spacing] = scorer.coherence(spacing.apply(station), i)
            trials |= {j: scorer.coherence(station, j) for j in suspect if j != i}
        best = max(trials, key=lambda key: trials[key].sum())
        if not _better(trials[best], given[i]):
            continue
        if isinstance(best, int):
            swaps[i] = best, given[i], trials[best]
        else:
            equally_good = [
                r for r in trials if isinstance(r, Remedy) and trials[r].sum() > _EQUALLY_GOOD * trials[best].sum()
            ]
            advice[i] = _in_words(station, equally_good) + _effect(given[i], trials[best])
            found_elsewhere += equally_good
    if swaps:
        places = ", ".join(f"{site.stations[i].id} is its number {swap[0] + 1}" for i, swap in swaps.items())
        _, before, after = zip(*swaps.values(), strict=True)
        advice |= dict.fromkeys(
            swaps,
            f"The recording seems to hold the stations in another order than the site file: {places}. "
            "Put the [[stations]] tables in the recording's order." + _effect(np.array(before), np.array(after)),
        )
    return advice


def _position_hint(scorer: _Scorer, given: dict[int, FloatArray]) -> str | None:
    """Whether the stations fit the true positions in another unit, or with their axes exchanged."""
    site = scorer.site
    positions = scorer.walk.positions
    supplied = np.array([1, 1, np.any(positions[:, 2] != site.user_height)], dtype=bool)  # heights may be the site's
    candidates = {
        f"be in {unit}. Convert them to metres.": positions * np.where(supplied, metres, 1)
        for unit, metres in _UNITS.items()
    }
    candidates["have x and y exchanged. Give them in the site's frame."] = positions[:, [1, 0, 2]]
    if supplied[2]:
        candidates["have y up, but the site's frame has z up. Exchange the two."] = positions[:, [0, 2, 1]]
    before = np.concatenate(list(given.values()))
    trials = {}
    for words, others in candidates.items():
        moved = replace(scorer, walk=replace(scorer.walk, positions=others))
        trials[words] = np.array([moved.coherence(site.stations[i], i) for i in given])
    words, after = max(trials.items(), key=lambda item: item[1].sum())
    # A mistake in the positions spoils every station, and its remedy leaves nothing else to explain.
    restored = all(
        _better(a, b) and np.median(a) > max(_RESTORED, 2 * np.median(b))
        for a, b in zip(after, given.values(), strict=True)
    )
    return f"The true positions seem to {words}{_effect(before, after)}" if restored else None


def _in_words(station: Station, equally_good: list[Remedy]) -> str:
    """The plainest of the remedies that fit equally well, and up to two that amount to something else."""
    distinct: dict[tuple[object, ...], Remedy] = {}
    for remedy in sorted(equally_good, key=lambda remedy: (len(remedy.causes), remedy.reverse)):
        distinct.setdefault((remedy.flip, remedy.radians, remedy.turn, remedy.spacing), remedy)
    return " Or else, as the data fit this equally well: ".join(
        f"At {station.id}, {' and '.join(remedy.causes)}. Set {remedy.settings(station)}."
        for remedy in list(distinct.values())[:3]
    )


def _effect(before: FloatArray, after: FloatArray) -> str:
    return f" The direct path then explains {after.mean():.1%} of the power instead of {before.mean():.1%}."


def _better(trial: FloatArray, as_given: FloatArray) -> bool:
    """Whether the gain in coherence is beyond chance, by a paired t-test over the epochs.

    The test is also made on signed ranks, since wrong ranges cost much at the few near points and little elsewhere.
    """
    gain = trial - as_given
    if np.count_nonzero(trial) < max(_MIN_SCORED, _MIN_SCORED_SHARE * len(trial)) or gain.mean() < _MIN_GAIN:
        return False
    ranks = np.sign(gain) * (1 + np.abs(gain).argsort().argsort())
    scores = (gain, ranks) if gain.mean() > _MIN_GAIN_FOR_RANKS else (gain,)
    return any(s.mean() > _T_THRESHOLD * s.std() / np.sqrt(len(s) - 1) for s in scores)
