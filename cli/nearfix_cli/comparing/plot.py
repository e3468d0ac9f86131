"""The picture of a comparison: the distribution of each score, with a curve for each method."""

import itertools
import warnings
from collections.abc import Sequence
from typing import IO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from nearfix.support.text import printable
from nearfix.types import FloatArray
from nearfix_cli.comparing.scoring import Result
from nearfix_cli.comparing.table import decibels
from nearfix_cli.locating.plot import STYLE
from nearfix_cli.locating.tally import having, length

_NEARFIX, _BEAMFORMER, _GUESTS = "#0b6fb8", "#6b7782", ("#e08a00", "#1a9850", "#b8328f", "#7a4fd0")


def draw(file: IO[bytes], suffix: str, title: str, results: Sequence[Result]) -> None:
    """`results` has the default first and the beamformer last. A panel whose truth is unknown is left out."""
    colours = [_NEARFIX, *itertools.islice(itertools.cycle(_GUESTS), len(results) - 2), _BEAMFORMER]
    has_truth = not np.isnan(results[0].fixes["error"]).all()
    with rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        rows = 2 if len(results[0].channel_errors) else 1
        figure = Figure(figsize=(13, 1 + 3.4 * rows), dpi=130, layout="constrained")
        panels = [["position", "shares", "time"], ["channel", "loss", "."]][:rows]
        axes = figure.subplot_mosaic(panels)  # type: ignore[arg-type]
        for result, colour in zip(results, colours, strict=True):
            _distribution(axes["position"], result.fixes["error" if has_truth else "radius"], colour)
            _distribution(axes["time"], 1e3 * result.seconds, colour)
            if rows == 2:
                _distribution(axes["channel"], decibels(result.channel_errors), colour)
                _distribution(axes["loss"], np.maximum(decibels(result.beamforming_losses), 1e-6), colour)
        _shares(axes["shares"], results, colours, has_truth)
        _logarithmic(axes["position"], "position error" if has_truth else "95% region (no truth is known)")
        axes["position"].xaxis.set_major_formatter(FuncFormatter(lambda metres, _: length(metres)))
        _logarithmic(axes["time"], "time for a fix (ms)")
        if rows == 2:
            axes["channel"].set_xlabel("channel error, NMSE (dB)")
            _logarithmic(axes["loss"], "beamforming loss (dB)")
        lines = [Line2D([], [], color=colour, linewidth=3) for colour in colours]
        figure.legend(lines, [printable(result.name) for result in results], loc="outside lower center", ncols=4)
        figure.suptitle(printable(title))
        figure.savefig(file, format=suffix[1:].lower())


def _distribution(axes: Axes, values: FloatArray, colour: str) -> None:
    """An infinite value, as of an epoch with no position, keeps the curve from reaching 100%."""
    ordered = np.sort(values[~np.isnan(values)])
    finite = ordered[np.isfinite(ordered)]
    if len(finite):
        shares, style = np.arange(len(finite) + 1) / len(ordered), "--" if colour == _BEAMFORMER else "-"
        axes.step([finite[0], *finite], shares, style, where="post", color=colour)
    axes.set(ylim=(0, 1.02), ylabel="share at most this large")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)


def _logarithmic(axes: Axes, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params("x", labelsize=8)


def _shares(axes: Axes, results: Sequence[Result], colours: Sequence[str], has_truth: bool) -> None:
    labels, width = ["ok fixes"], 0.8 / len(results)
    if has_truth:
        labels.append("truth in their\n95% region")
        axes.hlines(0.95, 0.55, 1.45, color="black", linewidth=0.8, linestyle="--")
    for number, (result, colour) in enumerate(zip(results, colours, strict=True)):
        ok = having(result.fixes, "ok")
        scored = ok[~np.isnan(ok["error"])]
        shares = [len(ok) / len(result.fixes), scored["inside"].mean() if len(scored) else np.nan][: len(labels)]
        bars = axes.bar(np.arange(len(labels)) + (number + 0.5) * width - 0.4, shares, 0.9 * width, color=colour)
        axes.bar_label(bars, fmt="{:.0%}", fontsize=8)
    axes.set(xticks=range(len(labels)), xticklabels=labels, ylim=(0, 1.08))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
