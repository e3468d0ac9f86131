"""The picture of a calibration: the floor plan with the users, and how the held-out epochs did before and after."""

import warnings
from collections.abc import Callable, Mapping
from typing import IO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from nearfix.calibration.results import CalibrationResult
from nearfix.estimation.places.area import search_bounds
from nearfix.site.drawing import INK, draw_legend, draw_site
from nearfix.support.text import printable
from nearfix.types import FloatArray
from nearfix_cli.calibrating.report import THIN, survey_gaps
from nearfix_cli.locating.tally import length

_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
_THIN_LINE = "#7f2704"


def draw(file: IO[bytes], suffix: str, result: CalibrationResult, noted: FloatArray) -> None:
    """`noted` are the true positions of the calibration's epochs, and NaN where there is none."""
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = Figure(figsize=(12 if result.used else 8, 5.6), dpi=130, layout="constrained")
        if result.used:
            plan, trials = figure.subplots(1, 2, width_ratios=(1.6, 1))
            _trials(trials, result)
        else:
            plan = figure.subplots()
        _plan(figure, plan, result, noted)
        figure.savefig(file, format=suffix[1:].lower())


def _plan(figure: Figure, axes: Axes, result: CalibrationResult, noted: FloatArray) -> None:
    site = result.site
    surveyed = noted[np.isfinite(noted).all(axis=1), :2]
    if result.rooms:
        _gaps(figure, axes, result)
    if len(surveyed) < len(noted):
        axes.plot(*result.users[:, :2].T, ".", markersize=4, color="#0b6fb8", label="user as found")
    if len(surveyed):
        axes.plot(*surveyed.T, "+" if len(surveyed) < len(noted) else ".", markersize=4, color=INK, label="surveyed")
    trials = [(room.epochs, room.errors) for room in result.rooms.values()] or [(result.held_out, result.after.errors)]
    if len(missed := np.concatenate([epochs[errors > site.ok_error] for epochs, errors in trials])):
        axes.plot(*noted[missed, :2].T, "x", color="#c2185b", label=f"over {site.ok_error:g} m wrong when held out")
    draw_site(axes, site, site.stations, np.vstack([result.users[:, :2], surveyed]))
    draw_legend(axes)


def _gaps(figure: Figure, axes: Axes, result: CalibrationResult) -> None:
    """Where the survey of an echo map is thin."""
    station = result.site.station(next(iter(result.rooms)))
    xs, ys, gaps = survey_gaps(search_bounds(result.site, station), result.users)
    shades = axes.pcolormesh(xs, ys, gaps, cmap="Oranges", vmin=0, rasterized=True)
    scale = figure.colorbar(shades, ax=axes, shrink=0.7, label="metres to the nearest surveyed point")
    if gaps.max() > (reach := THIN * station.array.wavelength) > gaps.min():
        scale.add_lines(axes.contour(xs, ys, gaps, [reach], colors=_THIN_LINE, linewidths=0.6))
        axes.plot([], [], color=_THIN_LINE, linewidth=0.6, label="half a wavelength away")


def _trials(axes: Axes, result: CalibrationResult) -> None:
    """The errors of a survey. Without one, the bearings' misses, or else the power that the fixes explain."""
    trials = {"before": result.before, "after": result.after}
    if not result.after.shares.size:
        curves = {name: trial.errors for name, trial in trials.items()}
        for name, room in result.rooms.items():
            curves[f"{printable(name)} without the echo map"] = room.without_map
            if room.with_map is not None:
                curves[f"{printable(name)} with the echo map"] = room.with_map
        _distributions(axes, curves, "error", length)
    elif np.isnan(result.after.misses).all():
        curves = {name: trial.shares.ravel() for name, trial in trials.items()}
        _distributions(axes, curves, "power explained", "{:.0%}".format, is_logarithmic=False)
    else:
        curves = {name: np.degrees(trial.misses[~np.isnan(trial.misses)]) for name, trial in trials.items()}
        _distributions(axes, curves, "miss of a bearing, up to half a beam", "{:g}°".format)


def _distributions(
    axes: Axes,
    curves: Mapping[str, FloatArray],
    quantity: str,
    text: Callable[[float], str],
    is_logarithmic: bool = True,
) -> None:
    drawn = {}
    for label, values in curves.items():
        if np.isfinite(values).any():
            ordered = np.sort(values).clip(1e-6)
            shares = np.linspace(0, 1, len(values) + 1)
            drawn[label] = axes.step(np.append(ordered[0], ordered), shares, where="post")[0]
    axes.set(xscale="log" if drawn and is_logarithmic else "linear", ylim=(0, 1.02))
    axes.set(xlabel=quantity, ylabel="share of the held-out epochs")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: text(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="#e3e8ec")
    axes.legend(drawn.values(), drawn, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, fontsize=9)
