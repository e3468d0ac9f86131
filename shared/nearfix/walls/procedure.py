"""Learning walls from a recording, and deciding whether to keep them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.estimation.places.area import measures_position
from nearfix.locator import Epoch
from nearfix.site.model import Site
from nearfix.support.text import counted
from nearfix.types import ComplexArray, FloatArray
from nearfix.walls.mapping import Mapper
from nearfix.walls.sightings import Reports, full_reporter, sightings
from nearfix.walls.trial import WallTrial, try_map

MOST_EPOCHS = 200
"""Of a longer recording, this many are taken evenly."""
LEAST_PLACES = 16
FIRST_EPOCHS = 12
"""If so many, from all over the recording, have under LEAST_PATHS a report on average, the rest are not estimated."""
LEAST_PATHS = 1.2
HELD_OUT_EVERY = 3
RUN = 3
"""Every third run of three places is held out."""


@dataclass(frozen=True, eq=False)
class WallResult:
    """What came of learning a site's walls."""

    site: Site
    """With the learnt walls if they were kept, and otherwise as it came."""
    kept: bool
    summary: str
    """One or two sentences for the user."""
    trial: WallTrial | None = None
    """None if no wall was found."""
    fixes: FloatArray = field(default_factory=lambda: np.zeros((0, 3)))
    """The positions that were learnt from, shape (places, 3)."""


def learn_walls(
    site: Site,
    samples: Sequence[Epoch] | ComplexArray,
    positions: ArrayLike | None = None,
    *,
    progress: Callable[[int], object] | None = None,
) -> WallResult:
    """Learn the walls from samples[epoch][station]. `positions` has shape (epochs, 2 or 3), with NaN where unknown."""
    if site.environment == "open":
        return _declined(site, 'the site\'s environment is "open"')
    if any(measures_position(site, station) for station in site.stations):
        return _declined(site, "a station measures places, which are not made of echoes")
    if all(station.radio.is_small for station in site.stations):
        return _declined(site, "stations of fewer than four antennas report no echoes")
    truths = _truths(site, positions, len(samples))
    chosen = np.unique(np.linspace(0, len(samples) - 1, min(len(samples), MOST_EPOCHS)).round().astype(int)).tolist()
    if len(chosen) < LEAST_PLACES:
        return _declined(site, f"it takes {LEAST_PLACES} epochs at different places, and there are {len(chosen)}")
    report = full_reporter(site)
    first = {k: report(samples[k]) for k in chosen[:: max(len(chosen) // FIRST_EPOCHS, 1)]}
    counts = [len(one.measurements) for reports in first.values() for one in reports.values()]
    if sum(counts) <= LEAST_PATHS * np.count_nonzero(counts):
        return _declined(site, "the stations receive next to no echoes")

    def epochs() -> Iterator[tuple[Reports, FloatArray | None]]:
        for k in chosen:
            yield first[k] if k in first else report(samples[k]), truths[k]
            if progress:
                progress(1)

    return learn_from_reports(site, epochs())


def learn_from_reports(site: Site, epochs: Iterable[tuple[Reports, FloatArray | None]]) -> WallResult:
    """The same from each epoch's reports, as in a site with walls, and its true position or None."""
    known = list(sightings(site, epochs))
    if len(known) < LEAST_PLACES:
        return _declined(site, f"it takes ok fixes at {LEAST_PLACES} different places, and there are {len(known)}")
    fixes = np.array([one.position for one in known])
    held_out = [one for k, one in enumerate(known) if k // RUN % HELD_OUT_EVERY == 1]
    learnt_from = [one for k, one in enumerate(known) if k // RUN % HELD_OUT_EVERY != 1]
    mapper = Mapper(site)
    mapper.grow(learnt_from)
    mapped = mapper.finished(learnt_from)
    if not any(wall.is_learnt for wall in mapped.walls):
        return replace(_declined(site, "no plane explains enough of the echoes"), fixes=fixes)
    stated = replace(site, walls=tuple(wall for wall in site.walls if not wall.is_learnt))
    trial = try_map(stated, mapped, held_out)
    outcome = (
        f"Of {trial.fixes} trial fixes from held-out epochs, two thirds with direct paths hidden, the walls made "
        f"{trial.better} better and {trial.worse} worse; {trial.misleading_with} were ok yet wrong with them, and "
        f"{trial.misleading_without} without."
    )
    if not trial.helps:
        return WallResult(
            site, False, f"The walls that were found do not help, and are not kept. {outcome}", trial, fixes
        )
    mapper.grow(known, rounds=1)
    mapped = mapper.finished(known)
    walls = counted(len(mapped.walls) - len(stated.walls), "wall")
    return WallResult(mapped, True, f"Learnt {walls} from {len(known)} places. {outcome}", trial, fixes)


def _declined(site: Site, reason: str) -> WallResult:
    return WallResult(site, False, f"No walls were learnt: {reason}.")


def _truths(site: Site, positions: ArrayLike | None, epochs: int) -> list[FloatArray | None]:
    """Each epoch's position, or None where that lacks a coordinate of a fix."""
    if positions is None:
        return [None] * epochs
    rows = np.asarray(positions, dtype=np.float64)
    if rows.shape not in ((epochs, 2), (epochs, 3)):
        raise InputError(f"positions has the shape {rows.shape}, but it must be ({epochs} epochs, 2 or 3).")
    return [row if np.isfinite(row[: site.dimensions]).sum() == site.dimensions else None for row in rows]
