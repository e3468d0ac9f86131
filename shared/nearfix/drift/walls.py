"""Whether a wall still gives the echoes that it used to.

Each ok fix says how many single bounces off a wall were expected, n, and how many the stations reported, k. With the
wall's usual hit rate p, the latest places should give

    λ = η · p · Σ n    hits,    η = min(1, the other walls' Σ k over their Σ p·n).

η takes out what affects all walls alike, such as a weaker transmitter. A wall has changed if Σ k is a small share of λ.
Whether an echo is hidden depends on where the user is, so places count and fixes do not.
"""

from collections.abc import Mapping

import numpy as np

from nearfix.drift.observations import Observation, Places, to_record
from nearfix.fusion.packing import site_extent
from nearfix.messages.drift import Change
from nearfix.site.model import Site

# These are round numbers, chosen in the simulator's rooms.
PLACES, PLACE_SIZE = 400, 1 / 40
"""So many places are kept, each this share of the site's extent across."""
LEAST_PLACES, LEAST_HITS = 16, 25.0
"""A wall is judged by the fewest latest places that are so many, and have a λ of so much."""
GONE, BACK = 0.15, 0.6
"""The shares of λ below which a wall is no longer trusted, and above which it is again."""
PLACES_FOR_USUAL_RATE = 40
"""A stated wall has no hit rate in the site file. It gets that of the first so many places which expect its echo."""


class WallMonitor:
    def __init__(self, site: Site) -> None:
        self._walls = site.walls
        self._places = Places(PLACE_SIZE * site_extent(site), PLACES)

    def add(self, observation: Observation) -> None:
        if observation.wall_hits:
            self._places.add(observation)

    def assess(
        self, earlier: Mapping[str, Change], measured_rates: Mapping[str, float]
    ) -> tuple[dict[str, Change], dict[str, float]]:
        """The walls that have changed, and the usual hit rates of stated walls, by id. Both go on from earlier ones."""
        changes, rates = dict(earlier), dict(measured_rates)
        if not (places := self._places.in_order()[::-1]):
            return changes, rates
        counts = np.array([[place.wall_hits.get(wall.id, (0, 0)) for wall in self._walls] for place in places], float)
        hits, expected = counts[..., 0], counts[..., 1]
        for w, wall in enumerate(self._walls):
            if wall.hit_rate is None and np.count_nonzero(expected[:, w]) >= PLACES_FOR_USUAL_RATE:
                rates.setdefault(wall.id, round(float(hits[:, w].sum() / expected[:, w].sum()), 3))
        usual = expected * [wall.hit_rate or rates.get(wall.id, 0.0) for wall in self._walls]
        is_reference = (usual > 0) & [wall.id not in earlier for wall in self._walls]
        for w, wall in enumerate(self._walls):
            telling = np.flatnonzero(usual[:, w])
            others = is_reference[telling] & (np.arange(len(self._walls)) != w)
            others_hits, others_usual = (np.cumsum((each[telling] * others).sum(axis=1)) for each in (hits, usual))
            due = np.minimum((others_hits + 1) / (others_usual + 1), 1) * np.cumsum(usual[telling, w])
            is_enough = (due >= LEAST_HITS) & (np.arange(len(telling)) + 1 >= LEAST_PLACES)
            if not is_enough.any():
                continue
            judged = telling[: is_enough.argmax() + 1]
            share = hits[judged, w].sum() / due[len(judged) - 1]
            if share > BACK:
                changes.pop(wall.id, None)
            elif share < GONE and wall.id not in changes:
                # The older half may reach back to before the change.
                user, first_epoch = to_record([(places[p].user, places[p].epoch) for p in judged[: len(judged) // 2]])
                rate = round(float(hits[judged, w].sum() / expected[judged, w].sum()), 2)
                changes[wall.id] = Change(kind="wall", hit_rate=rate, user=user, first_epoch=first_epoch)
        return changes, rates
