"""The tracker's Python API."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.site.model import Site
from nearfix.timing import as_seconds
from nearfix.tracking import passes
from nearfix.tracking.packing import model_of, pack_fixes
from nearfix.tracking.records import Model, Records
from nearfix.tracking.results import Track, TrackState


class Tracker:
    """Joins one user's fixes into a track with a velocity. The site gives the dimensions and what "ok" promises.

    The user moves at a constant velocity under white acceleration, weak or strong; each fix is right, wrong or a jump.
    `filter` and `smooth` take a whole walk and keep nothing. `update` and `predict` follow a user as fixes arrive.
    Times are in seconds. A fix of None stands for an epoch without one.
    """

    def __init__(self, site: Site) -> None:
        self._model, self._period = model_of(site), site.epoch_period
        self._belief: passes.Belief | None = None

    def filter(self, fixes: Iterable[Fix | None], times: ArrayLike | None = None) -> Track:
        """Each state from the fixes up to its time. Without `times`, the fixes are the site's epoch period apart."""
        return self._run(passes.filtered, fixes, times)

    def smooth(self, fixes: Iterable[Fix | None], times: ArrayLike | None = None) -> Track:
        """As `filter`, but each state draws on the later fixes too."""
        return self._run(passes.smoothed, fixes, times)

    def update(self, fix: Fix | None, time: float) -> TrackState:
        """Take the next fix, and return the state at its time."""
        state, self._belief = self._step(fix, time)
        return state

    def predict(self, time: float) -> TrackState:
        """The state expected at a time that is not before the last update. It changes nothing."""
        return self._step(None, time)[0]

    def _step(self, fix: Fix | None, time: float) -> tuple[TrackState, passes.Belief]:
        epochs, candidates = pack_fixes(self._model, [fix])
        epochs["time"] = times = as_seconds([time])
        if self._belief and times[0] < self._belief.time:
            raise InputError(
                f"The time is {time} s, but the track has reached {self._belief.time} s. "
                "Give fixes in the order of their times, or all at once to filter or smooth."
            )
        states, after = passes.follow(self._model, self._belief or passes.Belief.empty(), epochs, candidates)
        return Track(times, states, self._model.dimensions)[0], passes.Belief(after[0], times[0])

    def _run(
        self, run: Callable[[Model, Records, Records], Records], fixes: Iterable[Fix | None], times: ArrayLike | None
    ) -> Track:
        if times is None and self._period is None:
            raise InputError("A track needs time. Pass the times of the fixes, or set epoch_period_s in the site file.")
        seconds = None if times is None else as_seconds(times)
        epochs, candidates = pack_fixes(self._model, fixes)
        if seconds is None:
            seconds = np.arange(len(epochs), dtype=np.float64) * (self._period or 0.0)
        if len(seconds) != len(epochs):
            raise InputError(f"There are {len(epochs)} fixes but {len(seconds)} times. Give one time for each fix.")
        epochs["time"], order = seconds, np.argsort(seconds, kind="stable")
        states = run(self._model, epochs[order], candidates)
        if (np.diff(seconds) < 0).any():
            states = states[np.argsort(order)]
        return Track(seconds, states, self._model.dimensions)
