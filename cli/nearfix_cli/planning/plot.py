"""A plan's picture: the median error and the share of ok fixes, each over the area with its walls and stations."""

import warnings
from dataclasses import replace
from typing import IO, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, PercentFormatter

from nearfix.site.drawing import INK, draw_site
from nearfix.support.text import printable
from nearfix.types import FloatArray
from nearfix_cli.locating.plot import STYLE
from nearfix_cli.locating.tally import length
from nearfix_cli.planning.report import conditions, headline, median_errors
from nearfix_simulator.planning.coverage import Coverage, Grid
from nearfix_simulator.planning.design import Design

_SOLID = "#b8c0c7"
_ERROR_SCALE = (1 / 500, 2)
"""In units of the site's `ok_error`. It does not follow the results, so that two designs' colours compare."""
_MARGINS = 0.22
"""What `draw_site` leaves on both sides together, as a share of the longer side."""
_WIDE = 2.5
"""A site that is this many times as wide as deep has its two maps one above the other."""


def draw(file: IO[bytes], suffix: str, name: str, design: Design, coverage: Coverage) -> None:
    room = design.room
    size = np.subtract(room.upper, room.lower)[:2]
    width, depth = (size + _MARGINS * size.max()).tolist()
    aspect = width / depth
    is_wide = aspect > _WIDE
    height = 2.6 + 2 * 10.5 / aspect if is_wide else 2.6 + min(5.8 / aspect, 8)
    least, most = design.site.ok_error * np.array(_ERROR_SCALE)
    with rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = Figure(figsize=(13, height), dpi=130, layout="constrained")
        figure.suptitle(f"{printable(name)}: {headline(design, coverage)}\n{conditions(design)}", color=INK)
        errors, shares = figure.subplots(*((2, 1) if is_wide else (1, 2)))
        for axes in (errors, shares):
            _furnish(axes, design)
        bar: dict[str, Any] = {
            "location": "right" if is_wide else "bottom",
            "shrink": 0.8,
            "aspect": 12 if is_wide else 35,
        }

        medians = np.clip(median_errors(coverage), least, most)
        cells = _cells(errors, coverage.grid, medians, "RdYlBu_r", LogNorm(least, most))
        scale = figure.colorbar(cells, extend="both", format=FuncFormatter(lambda metres, _: length(metres)), **bar)
        scale.minorticks_off()
        errors.set_title("Median error of all fixes")

        cells = _cells(shares, coverage.grid, coverage.ok.mean(axis=0), "RdYlBu", Normalize(0, 1))
        figure.colorbar(cells, format=PercentFormatter(1), **bar)
        shares.set_title("Share of fixes that are ok")
        if len(wrong := coverage.grid.centres[coverage.wrong.any(axis=0)]):
            label = f"a fix was ok, yet over {design.site.ok_error:g} m wrong"
            shares.plot(*wrong.T, "X", color="black", markeredgecolor="white", markersize=9, label=label, zorder=5)

        handles = dict(zip(*shares.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
        figure.savefig(file, format=suffix[1:].lower())


def _cells(axes: Axes, grid: Grid, values: FloatArray, colours: str, norm: Normalize) -> AxesImage:
    """Places where nobody can stand stay blank."""
    extent = grid.x_edges[0], grid.x_edges[-1], grid.y_edges[0], grid.y_edges[-1]
    return axes.imshow(
        grid.painted(values), colours, norm, origin="lower", extent=extent, interpolation="nearest", alpha=0.8
    )


def _furnish(axes: Axes, design: Design) -> None:
    """The site with the walls that were simulated, and the obstacles."""
    room = design.room
    site = replace(design.site, walls=room.walls)
    draw_site(axes, site, site.stations, np.array([room.lower, room.upper])[:, :2])
    for box in design.obstacles:
        width, depth, _ = np.subtract(box.upper, box.lower)
        axes.add_patch(Rectangle(box.lower[:2], width, depth, facecolor=_SOLID, edgecolor=INK, label="obstacle"))
