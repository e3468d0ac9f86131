"""The fixes that a site's poses are judged by and against, and the changes that are known to have come between them."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from nearfix.drift.baseline import Baseline
from nearfix.drift.causes import shift_of
from nearfix.drift.latest import LATEST
from nearfix.drift.linearisation import Linearisation
from nearfix.drift.observations import Observation, Places
from nearfix.drift.window import Window
from nearfix.fusion.packing import site_extent
from nearfix.site.model import Site
from nearfix.types import FloatArray

PLACE_SIZE = 1 / 150
"""Of the site's extent. It is 12 cm in a lab, which is one step of a walker at ten fixes a second."""
FAR_PLACE_SIZE, PLACES = 1 / 25, 48
"""So many of the latest places of each size are judged. An echo does not last over as many of the larger ones."""
HISTORY_SQUARE, MOST_MEASUREMENTS = 1 / 60, 4000
"""The history is the first fix in each square of this share of the extent. So it does not follow a later change."""
BEFORE = -1
"""The serial number of all fixes from before a restart."""
GROWTH = 1.2
"""The baseline is learnt anew when there are so many times more places."""


class FixHistory:
    def __init__(self, site: Site) -> None:
        self._site, self._extent = site, site_extent(site)
        self._near = Places(PLACE_SIZE * self._extent, PLACES)
        self._far = Places(FAR_PLACE_SIZE * self._extent, PLACES)
        self.latest: deque[Observation] = deque(maxlen=LATEST)
        self._firsts: dict[tuple[int, int], Observation] = {}
        self._changes: list[tuple[int, int, FloatArray]] = []
        """As `note_change` takes them. A later entry overrules an earlier one."""
        self._baseline: Baseline | None = None
        self._learnt_places = 0

    def add(self, observation: Observation) -> None:
        observation = observation._replace(serial=self.latest[-1].serial + 1 if self.latest else 0)
        self._near.add(observation)
        self._far.add(observation)
        self.latest.append(observation)
        self._keep(observation)

    def remember(self, observations: Iterable[Observation]) -> None:
        """Take fixes from before all those that are added, the oldest first. They are history, and are not judged."""
        for observation in observations:
            self._keep(observation._replace(serial=BEFORE))

    def places(self) -> list[Observation]:
        """The latest places, the oldest first. The older ones are further apart, so that they span a long walk."""
        by_serial = {place.serial: place for place in (*self._near.in_order(), *self._far.in_order())}
        return [by_serial[serial] for serial in sorted(by_serial)]

    def note_change(self, serial: int, station: int, terms: FloatArray) -> None:
        """From this fix on, the station's POSE_TERMS are so far from the site file's."""
        self._changes.append((serial, station, terms))
        self._learnt_places = 0

    def doubt(self, serial: int) -> None:
        """Learn nothing from the fixes since this one."""
        self._firsts = {square: each for square, each in self._firsts.items() if each.serial < serial}

    def window(self, left_out: Collection[int]) -> Window:
        """The latest places, against a baseline from before the nearer ones."""
        places = self._near.in_order()
        earlier = [each for each in self._firsts.values() if each.serial < places[0].serial]
        if self._baseline is None or len(earlier) + len(places) > GROWTH * self._learnt_places:
            # The latest places may hold a knock, so they tell the errors' sizes only while the history is too short.
            fixes, known = self.linearised(earlier if len(earlier) >= PLACES else [*earlier, *places])
            self._baseline = Baseline(fixes, fixes.errors - known, len(earlier))
            self._learnt_places = len(earlier) + len(places)
        return Window(*self.linearised(self.places()), self._baseline, left_out)

    def linearised(self, observations: Sequence[Observation]) -> tuple[Linearisation, FloatArray]:
        """With what the known changes add to their errors."""
        fixes, serials = Linearisation(self._site, observations), np.array([each.serial for each in observations])
        known = np.zeros_like(fixes.errors)
        for serial, s, terms in self._changes:
            since = serials >= serial
            known[since, s] = shift_of(self._site.stations[s].pose, terms, fixes.positions[since])[:, fixes.coordinates]
        return fixes, known

    def _keep(self, observation: Observation) -> None:
        if len(self._firsts) * len(self._site.stations) < MOST_MEASUREMENTS:
            self._firsts.setdefault(observation.square(HISTORY_SQUARE * self._extent), observation)
