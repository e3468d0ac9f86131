"""A plan's figures: for the whole area in words, and for each cell as CSV."""

from typing import IO

import numpy as np

from nearfix.support.text import counted
from nearfix.types import FloatArray
from nearfix_cli.locating.tally import length
from nearfix_simulator.planning.coverage import Coverage
from nearfix_simulator.planning.design import Design


def median_errors(coverage: Coverage) -> FloatArray:
    """Each cell's, over all its fixes. It is infinite where half or more have no position."""
    return np.asarray(np.quantile(coverage.errors, 0.5, axis=0, method="higher"))


def headline(design: Design, coverage: Coverage) -> str:
    ok, wrong = coverage.ok, coverage.wrong
    return (
        f"{ok.sum()} of {ok.size} fixes are ok ({ok.mean():.1%}), and {wrong.sum()} of those "
        f"{'is' if wrong.sum() == 1 else 'are'} over {design.site.ok_error:g} m wrong."
    )


def conditions(design: Design) -> str:
    """What was simulated."""
    parts = [
        counted(len(design.room.walls), "wall"),
        counted(len(design.obstacles), "obstacle"),
        "ideal arrays" if design.imperfection_db is None else f"imperfection {design.imperfection_db:g} dB",
        "no diffuse scatter" if design.diffuse_db is None else f"diffuse scatter {design.diffuse_db:g} dB",
        f"SNR {design.snr_db:g} dB at 10 m",
    ]
    if design.blocked:
        parts.append(f"{counted(design.blocked, 'station')} blocked in each fix")
    return f"Simulated with {', '.join(parts)}."


def summary(design: Design, coverage: Coverage) -> str:
    grid, ok = coverage.grid, coverage.ok
    lines = [conditions(design), headline(design, coverage)]
    if ok.any():
        median, tail = np.quantile(coverage.errors[ok], [0.5, 0.95])
        lines.append(f"Error of the ok fixes: median {length(median)}, 95th percentile {length(tail)}.")
    shares = ok.mean(axis=0)
    lines.append(
        f"Of {counted(len(shares), 'cell')}, {np.sum(shares == 1)} were always ok and {np.sum(shares == 0)} never."
    )
    if shut := grid.shape[0] * grid.shape[1] - len(grid.cells):
        lines.append(f"Left out: {counted(shut, 'cell')} in an obstacle, or walled off from every station.")
    return "\n".join(lines)


def write_table(file: IO[bytes], coverage: Coverage) -> None:
    """A row for each cell in which a user can stand. The error is empty where it is infinite."""
    file.write(b"x_m,y_m,median_error_m,share_ok,share_ok_yet_wrong,stations_in_sight\n")
    means = (values.mean(axis=0) for values in (coverage.ok, coverage.wrong, coverage.in_sight))
    for row in np.column_stack([coverage.grid.centres, median_errors(coverage), *means]):
        file.write(",".join(f"{value:.9g}" if np.isfinite(value) else "" for value in row).encode() + b"\n")
