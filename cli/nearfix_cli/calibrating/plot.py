"""The picture of a calibration: where the survey is thin, and the errors at the points that were held out."""

import warnings
from typing import IO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from nearfix.calibration.results import CalibrationResult
from nearfix.estimation.places.area import search_bounds
from nearfix.support.text import printable
from nearfix.types import FloatArray
from nearfix_cli.calibrating.report import THIN, survey_gaps
from nearfix_cli.locating.tally import length

_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


def draw(file: IO[bytes], suffix: str, result: CalibrationResult, positions: FloatArray) -> None:
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = Figure(figsize=(12, 5.2), dpi=130, layout="constrained")
        plan, errors = figure.subplots(1, 2, width_ratios=(1.6, 1))
        _plan(figure, plan, result, positions)
        _errors(errors, result)
        figure.savefig(file, format=suffix[1:].lower())


def _plan(figure: Figure, axes: Axes, result: CalibrationResult, positions: FloatArray) -> None:
    site, mapping = result.site, [result.site.station(name) for name in result.rooms]
    corners = positions[:, :2].min(axis=0) - 1, positions[:, :2].max(axis=0) + 1
    xs, ys, gaps = survey_gaps(
        search_bounds(site, mapping[0]) if mapping else np.array(site.area or corners), positions
    )
    shades = axes.pcolormesh(xs, ys, gaps, cmap="Oranges", vmin=0, rasterized=True)
    scale = figure.colorbar(shades, ax=axes, shrink=0.7, label="metres to the nearest surveyed point")
    if mapping and gaps.max() > (reach := THIN * mapping[0].array.wavelength) > gaps.min():
        scale.add_lines(axes.contour(xs, ys, gaps, [reach], colors="#7f2704", linewidths=0.6))
        axes.plot([], [], color="#7f2704", linewidth=0.6, label="half a wavelength away")
    axes.plot(*positions[:, :2].T, ".", markersize=3, color="#22303c", label="surveyed")
    trials = [(room.epochs, room.errors) for room in result.rooms.values()] or [(result.held_out, result.after.errors)]
    if len(missed := np.concatenate([epochs[errors > site.ok_error] for epochs, errors in trials])):
        axes.plot(*positions[missed, :2].T, "x", color="#c2185b", label=f"over {site.ok_error:g} m wrong when held out")
    antennas = np.concatenate([station.antenna_positions for station in site.stations])
    axes.plot(*antennas[:, :2].T, "^", markersize=4, color="#0b6fb8", label="antennas")
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, fontsize=9)


def _errors(axes: Axes, result: CalibrationResult) -> None:
    curves: dict[str, FloatArray | None] = {"before": result.before.errors, "after": result.after.errors}
    for name, room in result.rooms.items():
        curves[f"{printable(name)} without the echo map"] = room.without_map
        curves[f"{printable(name)} with the echo map"] = room.with_map
    drawn = {
        label: axes.step(np.sort(errors).clip(1e-6), np.arange(1, len(errors) + 1) / len(errors), where="post")[0]
        for label, errors in curves.items()
        if errors is not None and np.isfinite(errors).any()
    }
    axes.set(xscale="log" if drawn else "linear", ylim=(0, 1.02), xlabel="error", ylabel="share of held-out epochs")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda metres, _: length(metres)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="#e3e8ec")
    axes.legend(drawn.values(), drawn, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, fontsize=9)
