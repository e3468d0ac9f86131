"""What an experiment takes and gives, and how its tables and plots are written."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nearfix.support.output import replacing
from nearfix.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SNRS_DB = (0, 10, 20, 30, 40)
SNR_LABEL = "SNR per antenna (dB)"

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#777777"
DEFAULT_LINE: Mapping[str, Any] = {"color": BLUE, "marker": "o", "linewidth": 1.9, "zorder": 3}
PUBLISHED_LINE: Mapping[str, Any] = {"color": RED, "marker": "s", "markersize": 6}
VARIANT: Mapping[str, Any] = {"linestyle": ":", "markerfacecolor": "white", "linewidth": 1.3}
BOUND_LINE: Mapping[str, Any] = {"color": "black", "linestyle": (0, (4, 2.5)), "linewidth": 1.0, "zorder": 4}

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "legend.fontsize": 10,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
}

Trials = Mapping[str, FloatArray]
"""Named measurements of one trial or, behind a leading axis, of all."""


@dataclass(frozen=True)
class Settings:
    trials: int
    seed: int = 0
    estimators: tuple[str, ...] = ()
    """The user's own, each as `module:factory`."""


@dataclass(frozen=True)
class Result:
    """NAME.csv and NAME.png."""

    name: str
    rows: Sequence[Mapping[str, object]]
    draw: Callable[["Figure"], None]
    inches: tuple[float, float]


@dataclass(frozen=True)
class Experiment:
    trial: Callable[[Settings, np.random.SeedSequence], Trials] | None
    """None where nothing is random."""
    summarise: Callable[[Settings, Trials], Sequence[Result]]


def decibels(ratio: ArrayLike) -> FloatArray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.asarray(ratio, dtype=np.float64))


def nmse(estimate: ArrayLike, channel: ArrayLike) -> float:
    return float(np.linalg.norm(np.subtract(estimate, channel)) ** 2 / np.linalg.norm(np.asarray(channel)) ** 2)


def write(result: Result, folder: Path) -> Path:
    """Write the table and the plot. Returns the plot's path."""
    from matplotlib import rc_context, style
    from matplotlib.figure import Figure

    table = io.StringIO()
    writer = csv.DictWriter(table, list(result.rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: f"{v:.6g}" if isinstance(v, float) else v for key, v in row.items()} for row in result.rows)
    with replacing(folder / f"{result.name}.csv") as file:
        file.write(table.getvalue().encode())

    plot = folder / f"{result.name}.png"
    with style.context("default"), rc_context(_STYLE), replacing(plot) as file:
        figure = Figure(figsize=result.inches, layout="constrained")
        result.draw(figure)
        figure.savefig(file, format="png", dpi=200, metadata={"Software": "nearfix"})
    return plot
