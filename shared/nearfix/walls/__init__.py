"""Learning a room's reflecting planes from ordinary traffic, with no survey and no plan. This goes beyond the paper.

    result = learn_walls(site, samples)             # samples[epoch][station], as `Locator.locate` takes them
    result = learn_walls(site, samples, positions)  # true positions help; a row of NaN is an epoch with none
    result.site     # the site with the learnt walls in place of its earlier learnt ones, or as it came
    result.kept     # whether held-out epochs showed that the map helps
    result.summary  # a sentence for the user, either way

Call it last, on a site whose gains and poses are calibrated. `result.fixes` has the positions that it learnt from, to
draw with `result.site.walls`. It raises only where `Locator` would. Estimating the channels takes most of its time;
`progress` is called with each count of epochs that is done.

1. `sightings` keeps the epochs whose position is known: from an ok fix, or as given.
2. `proposals` takes each unexplained path for a single bounce, which gives a plane, and lets all the paths vote.
3. `adjustment` pairs the paths with routes as fusion does, and fits planes, positions and clocks together.
4. `faces` gives each plane the rectangle round its bounces, and finds the planes that are ghosts of others.
5. `mapping` repeats those three, and `procedure` keeps the map if `trial` shows that it helps.

The nearest published method is multipath-based SLAM, by Leitinger and colleagues.
"""

from nearfix.walls.procedure import WallResult, learn_walls

__all__ = ["WallResult", "learn_walls"]
