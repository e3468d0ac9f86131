"""Knock one station in each of many drawn rooms, and print how soon it is named, and how honest the fixes stay."""

import argparse
from collections.abc import Sequence
from functools import partial
from itertools import product

from nearfix.support.workers import mapping_on, usable_cores
from nearfix_simulator.knocks.scores import HEADER, score_row, site_runs
from nearfix_simulator.knocks.traffic import HEALTHY_EPOCHS, RADIOS

SCORING_SEED = 100
"""The watch's constants were chosen on lower seeds."""


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m nearfix_simulator.knocks", description=__doc__)
    parser.add_argument("--rooms", type=int, default=8, help="for each radio (default: 8)")
    parser.add_argument("--radio", action="append", choices=RADIOS, help="only this one")
    parser.add_argument("--ideal", action="store_true", help="ideal arrays, and no diffuse scatter")
    least, most = HEALTHY_EPOCHS
    parser.add_argument("--healthy-epochs", type=int, help=f"before the knock (default: drawn from {least} to {most})")
    parser.add_argument("--seed", type=int, default=SCORING_SEED, help=f"(default: {SCORING_SEED})")
    options = parser.parse_args(arguments)
    if options.rooms < 1 or options.seed < 0 or (options.healthy_epochs is not None and options.healthy_epochs < 1):
        parser.error("--rooms and --healthy-epochs must be at least 1, and --seed at least 0")
    sites = list(product(options.radio or RADIOS, [options.seed], range(options.rooms), [options.ideal]))
    with mapping_on(min(usable_cores(), len(sites))) as run:
        results = list(run(partial(site_runs, healthy_epochs=options.healthy_epochs), sites))
    print(HEADER)
    for change in results[0]:
        print(score_row(change, [runs[change] for runs in results]))


if __name__ == "__main__":
    main()
