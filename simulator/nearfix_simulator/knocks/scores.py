"""What the watch makes of a site's traffic, and the table of that over many sites."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix_simulator.fitting.scores import against_truth
from nearfix_simulator.knocks.traffic import TrueEpoch, draw_traffic
from nearfix_simulator.knocks.watched import Watched

HEALTHY = "None"
SOON = 52
"""Fixes. It is the first assessment after fifty."""
HEADER = (
    f"| Change | Named within {SOON} fixes | Named at all | Another station named | `ok` | `ok` yet wrong "
    "| Inside the region, `ok`, before an alarm | After it |\n|---|---|---|---|---|---|---|---|"
)


class FixFlags(NamedTuple):
    """Flags for each fix of one site after one change."""

    is_ok: NDArray[np.bool_]
    is_inside: NDArray[np.bool_]
    """Whether its 95% region holds the truth."""
    is_wrong: NDArray[np.bool_]
    """Whether it is further from the truth than the site's `ok_error`."""
    is_named: NDArray[np.bool_]
    """Whether an alarm named the knocked station when it was made."""
    is_misnamed: NDArray[np.bool_]


def site_runs(draw: tuple[str, int, int, bool], healthy_epochs: int | None = None) -> dict[str, FixFlags]:
    """Of the site with this radio, seed, room and `ideal`: its healthy epochs, and each knock from there."""
    radio, seed, room, ideal = draw
    traffic = draw_traffic(radio, seed, room, ideal=ideal, healthy_epochs=healthy_epochs)
    watched = Watched(traffic.site)
    runs = {HEALTHY: _follow(watched, traffic.healthy, None)}
    for name, epochs in traffic.knocked.items():
        runs[name] = _follow(deepcopy(watched), epochs, traffic.station)
    return runs


def score_row(change: str, runs: Sequence[FixFlags]) -> str:
    """One row under HEADER."""
    ok, inside, wrong, named, _ = (np.concatenate(flags) for flags in zip(*runs, strict=True))
    soon, at_all = (str(sum(run.is_named[:end].any() for run in runs)) for end in (SOON + 1, None))
    cells = [change, f"{soon} of {len(runs)}", at_all]
    if change == HEALTHY:
        cells = [f"{change}, in {len(ok):,} epochs", "", ""]
    cells += [str(sum(run.is_misnamed.any() for run in runs)), f"{ok.mean():.0%}", f"{np.mean(ok & wrong):.1%}"]
    cells += [f"{inside[chosen].mean():.0%}" if chosen.any() else "" for chosen in (ok & ~named, ok & named)]
    return f"| {' | '.join(cells)} |"


def _follow(watched: Watched, epochs: Sequence[TrueEpoch], knocked: str | None) -> FixFlags:
    rows = []
    for truth, reports in epochs:
        named = watched.findings.poses.keys()
        (fix,) = watched.fuse([reports])
        error, is_inside = against_truth(fix, truth)
        is_wrong = error > watched.site.ok_error
        rows.append((fix.status == "ok", is_inside, is_wrong, knocked in named, bool(named - {knocked})))
    return FixFlags(*np.array(rows).T)
