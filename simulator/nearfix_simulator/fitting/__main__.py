"""`fit` prints the constants for `nearfix.fusion`, and `score` how the installed ones do in other rooms."""

import argparse
from collections.abc import Sequence
from pprint import pprint

from nearfix.fusion.allowances import SHARES
from nearfix.fusion.environments import ENVIRONMENTS, Environment
from nearfix_simulator.fitting.errors import direct_errors, fit_errors
from nearfix_simulator.fitting.odds import fit_inflation, fit_weights, gather
from nearfix_simulator.fitting.scores import HEADER, score_row
from nearfix_simulator.fitting.trials import KINDS, Setup, draw_setup

FITTING_SEED, SCORING_SEED = 1, 2
COINCIDENCES = (0.01, 0.03, 0.1)
"""The values of ε that are tried."""


def fit_rooms(setups: Sequence[Setup]) -> Environment:
    """Fit the reflective environment. The allowances come first, and replace `SHARES` for the rest of this process."""
    shares, tail = fit_errors(direct_errors(setups))
    SHARES.update(shares)
    reports, environment, fits = [list(setup.reports()) for setup in setups], ENVIRONMENTS["reflective"], []
    for coincidence in COINCIDENCES:
        # The weights also steer which hypotheses are found, so each fit starts from the last.
        environment = environment._replace(tail=tail, coincidence=coincidence)
        weights, likelihood = fit_weights(gather(setups, reports, environment))
        environment = environment._replace(weights=weights)
        fits.append((likelihood, environment))
    best = max(fits, key=lambda fit: fit[0])[1]
    return best._replace(inflation=fit_inflation(setups, reports, best))


def fit_open(setups: Sequence[Setup]) -> Environment:
    """Fit the open environment, in which only the weights are free. There a lone scatterer has a lead as well."""
    reports, environment = [list(setup.reports()) for setup in setups], ENVIRONMENTS["open"]
    return environment._replace(weights=fit_weights(gather(setups, reports, environment), ["lead"])[0])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m nearfix_simulator.fitting", description=__doc__)
    parser.add_argument("job", choices=("fit", "score"))
    parser.add_argument("--rooms", type=int, default=16, help="for each radio (default: 16)")
    parser.add_argument("--radio", type=int, action="append", choices=range(len(KINDS)), help="only this row")
    parser.add_argument("--hidden", type=int, choices=range(5), help="direct paths to take away (default: a mix)")
    options = parser.parse_args(arguments)
    if options.rooms < 1:
        parser.error(f"--rooms is {options.rooms}, but it must be at least 1")
    kinds, rooms = [list(KINDS)[i] for i in options.radio or range(len(KINDS))], range(options.rooms)
    if options.job == "score":
        print(HEADER)
        for kind in kinds:
            setups = [draw_setup(kind, "reflective", SCORING_SEED, room, options.hidden) for room in rooms]
            print(score_row(kind, setups), flush=True)
        return
    in_rooms = [draw_setup(kind, "reflective", FITTING_SEED, n, options.hidden) for kind in kinds for n in rooms]
    few = range((options.rooms + 3) // 4)
    outside = [draw_setup(kind, "open", FITTING_SEED, n, options.hidden) for kind in kinds for n in few]
    environments = {"open": fit_open(outside)._asdict(), "reflective": fit_rooms(in_rooms)._asdict()}
    pprint({"allowances.SHARES": SHARES, "environments.ENVIRONMENTS": environments}, sort_dicts=False, width=120)


if __name__ == "__main__":
    main()
