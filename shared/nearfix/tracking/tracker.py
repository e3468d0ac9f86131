"""The tracker's Python API."""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from nearfix import timing
from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.site.model import Site
from nearfix.tracking import passes
from nearfix.tracking.packing import join_fixes, likeliest_places, model_of, pack_fixes
from nearfix.tracking.records import Model, Records
from nearfix.tracking.results import Track, TrackState
from nearfix.types import FloatArray, IntArray


class Tracker:
    """Joins one user's fixes into a track with a velocity. The site gives the dimensions and what "ok" promises.

    The user moves at a constant velocity under white acceleration, weak or strong; each fix is right, wrong or a jump.
    What the fixes' covariance has beyond their scatter is a bias, which stays in the states' covariance.
    `filter` and `smooth` take a whole walk and keep nothing. `update` and `predict` follow a user as fixes arrive.
    Times are in seconds. A fix of None stands for an epoch without one.
    Where a time cannot be right, the track starts anew from the fix, and that state is degraded and says why.
    """

    def __init__(self, site: Site) -> None:
        self._model = model_of(site)
        self._period = site.epoch_period
        self._past = passes.no_past()
        self._recent = deque[tuple[float, bytes, int, int]](maxlen=timing.LOOK_BACK + 1)
        """The last fixes that `update` took, as `join_fixes` wants them."""

    def filter(self, fixes: Iterable[Fix | None], times: ArrayLike | None = None) -> Track:
        """Each state from the fixes up to its time. Without `times`, the fixes are the site's epoch period apart."""
        return self._run(passes.filtered, fixes, times)

    def smooth(self, fixes: Iterable[Fix | None], times: ArrayLike | None = None) -> Track:
        """As `filter`, but each state draws on the later fixes too."""
        return self._run(passes.smoothed, fixes, times)

    def update(self, fix: Fix | None, time: float) -> TrackState:
        """Take the next fix, and return the state at its time."""
        times = timing.as_seconds([time])
        epochs, candidates = pack_fixes(self._model, [fix])
        self._recent.append((times[0], candidates[:-1].tobytes(), epochs["ok"][0], epochs["lasting_bias"][0]))
        epochs, candidates = join_fixes(self._recent)
        states, beliefs = passes.follow(self._model, self._past, epochs, candidates, len(epochs) - 1)
        self._past = passes.Past(states.copy(), beliefs[0])
        return Track(times, states, self._model.dimensions)[0]

    def predict(self, time: float) -> TrackState:
        """The state expected at a time that is not before the last update. It changes nothing."""
        times = timing.as_seconds([time])
        reached = self._recent[-1][0] if self._recent else times[0]
        if times[0] < reached:
            raise InputError(
                f"The time is {time} s, but the track has reached {reached} s, and cannot predict the past. "
                "For earlier states, give all the fixes at once to filter or smooth."
            )
        states = passes.predict(self._model, self._past, times[0] - reached)
        return Track(times, states, self._model.dimensions)[0]

    def _run(
        self, run: Callable[[Model, Records, Records], Records], fixes: Iterable[Fix | None], times: ArrayLike | None
    ) -> Track:
        if times is None and self._period is None:
            raise InputError("A track needs time. Pass the times of the fixes, or set epoch_period_s in the site file.")
        seconds = None if times is None else timing.as_seconds(times)
        epochs, candidates = pack_fixes(self._model, fixes)
        if seconds is None:
            seconds = np.arange(len(epochs), dtype=np.float64) * (self._period or 0.0)
        if len(seconds) != len(epochs):
            raise InputError(f"There are {len(epochs)} fixes but {len(seconds)} times. Give one time for each fix.")

        order, epochs = _in_order(epochs, candidates, seconds)
        states = run(self._model, epochs, candidates)
        faults = epochs["fault"]
        if (np.diff(order) < 0).any():  # only then, since the copy doubles the memory
            as_given = np.argsort(order)
            states = states[as_given]
            faults = faults[as_given]
        return Track(seconds, states, self._model.dimensions, timing.describe(seconds, order, faults), order)


def _in_order(epochs: Records, candidates: Records, times: FloatArray) -> tuple[IntArray, Records]:
    """The order in which the epochs happened, and their records in that order, with their times judged."""
    positions, variances = likeliest_places(epochs, candidates)
    order = timing.order_of_events(times, positions, variances)
    steps = timing.check_times(times[order], positions[order], variances[order], hindsight=True)
    ordered = epochs[order]
    ordered["step"] = steps.seconds
    ordered["fault"] = steps.faults
    return order, ordered
