"""The last step of a calibration: the room's walls, which `nearfix.walls` learns with the stations as they now are."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nearfix.calibration.results import CalibrationResult, unchanged
from nearfix.calibration.walk import Walk
from nearfix.recordings.recording import snapshots
from nearfix.walls import learn_walls
from nearfix.walls.procedure import MOST_EPOCHS


def with_walls(result: CalibrationResult, walk: Walk, progress: Callable[[float], None]) -> CalibrationResult:
    """The result with the walls, if they help. They make a new site even where the stations need nothing."""
    walk = walk.thinned(MOST_EPOCHS)
    noted = np.where(np.isin(walk.epochs, result.doubtful)[:, None], np.nan, walk.noted)
    epochs = [snapshots(walk.site, epoch) for epoch in walk.samples]
    done = itertools.count(1)
    learnt = learn_walls(result.site, epochs, noted, progress=lambda _: progress(next(done) / len(epochs)))
    if not learnt.kept:
        has_earlier = any(wall.is_learnt for wall in result.site.walls)
        return replace(result, walls=learnt.summary + " The walls that were learnt before stay." * has_earlier)
    if result.declined:
        notes = (f"The stations stay as they are. {result.declined}", *result.notes)
        result = replace(unchanged(walk.site, result.declined, notes), users=learnt.fixes)
    return replace(result, site=learnt.site, declined=None, walls=learnt.summary)
