"""Mistakes that stand in the way of a calibration.

`nearfix.diagnose` reads wavefronts, which unknown antenna phases hide. Here a remedy is judged by how well the epochs
of the walk agree on one set of gains under it, and is named only if that is better beyond chance.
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


@dataclass(frozen=True, eq=False)
class _Judge:
    site: Site
    walk: Walk
    keep_poses: bool

    def coherence(self, station: Station, column: int) -> FloatArray:
        """For each epoch, the share of its power that a direct path explains with the other epochs' gains."""
        heard, result = self.walk.heard(station, column), np.zeros(len(self.walk.epochs))
        if len(heard.epochs) < 2:
            return result
        if measures_position(self.site, station):
            result[np.isin(self.walk.epochs, heard.epochs)] = mapping.coherence(station, heard)
        else:
            found = align(PoseProblem(station, self.keep_poses), heard)
            result[np.isin(self.walk.epochs, heard.epochs)] = found.coherence * plausible(station, found.station)
        return result

    def best_spacing(self, station: Station, column: int) -> Remedy:
        """Moving the station mimics a change of scale, so small moves are preferred."""
        heard = self.walk.heard(station, column)

        def merit(factor: float) -> float:
            found = align(PoseProblem(Remedy(spacing=factor).apply(station), self.keep_poses), heard)
            move = np.linalg.norm(displacement(station, found.station)[PLACE_TERMS])
            return float(found.coherence.sum() / (1 + 0.1 * move))

        rough = max(SPACINGS.tolist(), key=merit)
        return Remedy(spacing=max((rough * (1 + step / 200) for step in range(-8, 9)), key=merit))


def hints(site: Site, walk: Walk, chosen: Collection[int], shaky: Sequence[int], keep_poses: bool) -> dict[int, str]:
    """For each chosen station that has one, the remedy in words. Those that are not `shaky` get the usual few tried.

    The usual few are the radio's conventions: the opposite sign and order together leave the bearings right, and only
    bend the ranges.
    """
    firsts = np.unique(walk.points, return_index=True)[1]
    most = int(np.clip(_SAMPLES // walk.samples[0, 0].size, _POINTS // 2, _POINTS))
    judge = _Judge(site, walk.only(firsts[spread(len(firsts), most)]), keep_poses)
    given = {i: judge.coherence(site.stations[i], i) for i in chosen}
    if shaky and (hint := _position_hint(judge, {i: given[i] for i in shaky[:2]})):
        return dict.fromkeys(shaky, hint)

    said, swaps, known = {}, {}, list[Remedy]()
    for i in chosen:
        station, wide = site.stations[i], i in shaky[:_SEARCHED]
        usual = [r for r in remedies(poses=wide) if wide or not r.order] + known * (i in shaky)
        trials: dict[Remedy | int, FloatArray] = {
            r: judge.coherence(r.apply(station), i) for r in dict.fromkeys(usual) if r.suits(station)
        }
        if wide and not any(_better(trial, given[i]) and np.median(trial) > 0.3 for trial in trials.values()):
            if Remedy(spacing=2).suits(station):
                spacing = judge.best_spacing(station, i)
                trials[spacing] = judge.coherence(spacing.apply(station), i)
            trials |= {j: judge.coherence(station, j) for j in shaky if j != i}
        best = max(trials, key=lambda key: trials[key].sum())
        if not _better(trials[best], given[i]):
            continue
        if isinstance(best, int):
            swaps[i] = best, given[i], trials[best]
        else:
            equals = [r for r in trials if isinstance(r, Remedy) and trials[r].sum() > 0.98 * trials[best].sum()]
            said[i] = _in_words(station, equals) + _effect(given[i], trials[best])
            known += equals
    if swaps:
        places = ", ".join(f"{site.stations[i].id} is its number {swap[0] + 1}" for i, swap in swaps.items())
        _, before, after = zip(*swaps.values(), strict=True)
        said |= dict.fromkeys(
            swaps,
            f"The recording seems to hold the stations in another order than the site file: {places}. "
            "Put the [[stations]] tables in the recording's order." + _effect(np.array(before), np.array(after)),
        )
    return said


def _position_hint(judge: _Judge, given: dict[int, FloatArray]) -> str | None:
    """Whether the stations fit the true positions in another unit, or with their axes exchanged."""
    site, positions = judge.site, judge.walk.positions
    supplied = np.array([1, 1, np.any(positions[:, 2] != site.user_height)], dtype=bool)  # heights may be the site's
    candidates = {
        f"be in {unit}. Convert them to metres.": positions * np.where(supplied, metres, 1)
        for unit, metres in _UNITS.items()
    }
    candidates["have x and y exchanged. Give them in the site's frame."] = positions[:, [1, 0, 2]]
    if supplied[2]:
        candidates["have y up, but the site's frame has z up. Exchange the two."] = positions[:, [0, 2, 1]]
    before, trials = np.concatenate(list(given.values())), {}
    for words, others in candidates.items():
        moved = replace(judge, walk=replace(judge.walk, positions=others))
        trials[words] = np.array([moved.coherence(site.stations[i], i) for i in given])
    words, after = max(trials.items(), key=lambda item: item[1].sum())
    # A mistake in the positions spoils every station, and its remedy leaves nothing else to explain.
    restored = all(
        _better(a, b) and np.median(a) > max(0.2, 2 * np.median(b)) for a, b in zip(after, given.values(), strict=True)
    )
    return f"The true positions seem to {words}{_effect(before, after)}" if restored else None


def _in_words(station: Station, equals: list[Remedy]) -> str:
    """The plainest of the remedies that fit equally well, and up to two that amount to something else."""
    distinct: dict[tuple[object, ...], Remedy] = {}
    for remedy in sorted(equals, key=lambda remedy: (len(remedy.causes), remedy.reverse)):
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
    if np.count_nonzero(trial) < max(8, 0.3 * len(trial)) or gain.mean() < 1e-4:
        return False
    ranks = np.sign(gain) * (1 + np.abs(gain).argsort().argsort())
    scores = (gain, ranks) if gain.mean() > 0.02 else (gain,)
    return any(s.mean() > 4.5 * s.std() / np.sqrt(len(s) - 1) for s in scores)
