"""`fit` makes a new fitted.json for `nearfix.fusion`, and `score` shows how the installed one does in other rooms."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nearfix.fusion.environments import ENVIRONMENTS, EnvironmentModel
from nearfix.fusion.fitted import VERSION, Fitted, format_fitted
from nearfix.types import FloatArray
from nearfix_simulator.fitting.errors import direct_errors, fit_errors
from nearfix_simulator.fitting.odds import cue_earnings, fit_inflation, fit_weights, gather
from nearfix_simulator.fitting.scores import HEADER, score_row
from nearfix_simulator.fitting.trials import KINDS, Setup, draw_setup

FITTING_SEED, SCORING_SEED = 1, 2
COINCIDENCES = (0.01, 0.03, 0.1)
"""The values of ε that are tried."""


def fit_rooms(setups: Sequence[Setup], shares: FloatArray, degrees_of_freedom: float) -> EnvironmentModel:
    """The model of rooms, for allowances that are already fitted."""
    reports = [list(setup.reports(shares)) for setup in setups]
    environment = ENVIRONMENTS["reflective"]._replace(degrees_of_freedom=degrees_of_freedom)
    fits = []
    for coincidence in COINCIDENCES:
        # The weights also steer which hypotheses are found, so each fit starts from the last.
        environment = environment._replace(coincidence=coincidence)
        weights, likelihood = fit_weights(gather(setups, reports, environment))
        environment = environment._replace(weights=weights)
        fits.append((likelihood, environment))
    best = max(fits, key=lambda fit: fit[0])[1]
    for cue, nats in cue_earnings(gather(setups, reports, best)).items():
        print(f"{cue} earns {nats:.4f} nats a fix", file=sys.stderr)
    ideal = [row for row, setup in enumerate(setups) if setup.is_ideal]
    return best._replace(inflation=fit_inflation([setups[row] for row in ideal], [reports[row] for row in ideal], best))


def fit_open(setups: Sequence[Setup]) -> dict[str, float]:
    """The weights in the open. Dominance gets none, because there a blocked station's one scatterer dominates too."""
    reports = [list(setup.reports()) for setup in setups]
    return fit_weights(gather(setups, reports, ENVIRONMENTS["open"]), unused=["dominance"])[0]


def fit_all(in_rooms: Sequence[Setup], in_the_open: Sequence[Setup]) -> Fitted:
    """The allowances come first, because the reports that the rest is fitted to depend on them.

    They, ν and the inflation describe ideal arrays, so they are fitted to those. The cues' weights serve all arrays.
    """
    shares, degrees_of_freedom = fit_errors(direct_errors([setup for setup in in_rooms if setup.is_ideal]))
    rooms = fit_rooms(in_rooms, np.array(list(shares.values())), degrees_of_freedom)
    return Fitted(
        version=VERSION,
        open_weights=fit_open(in_the_open),
        room_weights=dict(rooms.weights),
        degrees_of_freedom=degrees_of_freedom,
        inflation=rooms.inflation,
        coincidence=rooms.coincidence,
        echo_shares=shares,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m nearfix_simulator.fitting", description=__doc__)
    parser.add_argument("job", choices=("fit", "score"))
    parser.add_argument("--rooms", type=int, default=16, help="for each radio (default: 16)")
    parser.add_argument("--radio", type=int, action="append", choices=range(len(KINDS)), help="only this row")
    parser.add_argument("--hidden", type=int, choices=range(5), help="direct paths to take away (default: a mix)")
    parser.add_argument("--imperfect", action="store_true", help="`score` imperfect arrays among diffuse scatter")
    parser.add_argument("--out", type=Path, help="the file that `fit` writes (default: print it)")
    options = parser.parse_args(arguments)
    if options.rooms < 1:
        parser.error(f"--rooms is {options.rooms}, but it must be at least 1")
    if options.out and (options.out.is_dir() or not options.out.parent.is_dir()):  # say so before the long fit
        parser.error(f"--out is {options.out}, but it must name a file in a folder that exists")
    kinds = [list(KINDS)[i] for i in options.radio or range(len(KINDS))]
    rooms = range(options.rooms)
    if options.job == "score":
        print(HEADER)
        for kind in kinds:
            setups = [
                draw_setup(kind, "reflective", SCORING_SEED, room, options.hidden, ideal=not options.imperfect)
                for room in rooms
            ]
            print(score_row(kind, setups), flush=True)
        return
    in_rooms = [draw_setup(kind, "reflective", FITTING_SEED, n, options.hidden) for kind in kinds for n in rooms]
    more = range(options.rooms, options.rooms + options.rooms // 2)
    in_rooms += [draw_setup(k, "reflective", FITTING_SEED, n, options.hidden, ideal=False) for k in kinds for n in more]
    few = range((options.rooms + 3) // 4)
    outside = [draw_setup(kind, "open", FITTING_SEED, n, options.hidden) for kind in kinds for n in few]
    text = format_fitted(fit_all(in_rooms, outside))
    if options.out:
        options.out.write_text(text, "utf-8")
    else:
        print(text, end="")


if __name__ == "__main__":
    main()
