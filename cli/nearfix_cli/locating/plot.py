"""The picture of a run: the site with the track, and the distribution of the errors."""

import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter
from numpy.typing import ArrayLike, NDArray

from nearfix.errors import InputError
from nearfix.recordings import Recording
from nearfix.site.drawing import INK, draw_legend, draw_site
from nearfix.site.model import Site
from nearfix.support.text import counted, listing, printable
from nearfix.types import FloatArray
from nearfix_cli.locating.rows import UserTrack
from nearfix_cli.locating.tally import STATUSES, Scores, Tally, having, length, shares

_SUFFIXES = (".png", ".svg", ".pdf")
_OK, _DEGRADED, _FAINT = "#0b6fb8", "#e08a00", "#98a4ae"
_TRACK, _GRID = "#1a9850", "#e3e8ec"
_MOST_POINTS, _MOST_NAMES = 5000, 12
STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


def check_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot is {path}, but its name must end in {listing(_SUFFIXES, 'or')}.")


def draw(file: IO[bytes], suffix: str, recording: Recording, tally: Tally, tracks: list[UserTrack]) -> None:
    """The plan on the left. On the right the errors, and under them z for 3D fixes and the speed for a track."""
    with rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        series = ["z"] * (tally.site.dimensions == 3) + ["speed"] * bool(tracks)
        figure = Figure(figsize=(12, 5.6 + 0.8 * len(series)), dpi=130, layout="constrained")
        layout: Any = [["plan", name] for name in ("errors", *series)]
        axes = figure.subplot_mosaic(layout, width_ratios=(1.35, 1), height_ratios=[2.4] + [1] * len(series))
        title = f"{printable(recording.files[0].name)}: {counted(len(tally.fixes), 'epoch')} ({shares(tally.fixes)})"
        figure.suptitle(title, color=INK)
        stride = len(recording) // _MOST_POINTS + 1
        rows, along = np.arange(0, len(recording), stride), recording.epochs.astype(np.float64)
        truth = None if recording.positions is None else recording.positions[rows]
        start = min((own.track.times[own.track.order[0]] for own in tracks), default=0.0)
        for user, places, track in tracks:
            assert tally.track is not None
            along[places], order = track.times - start, track.order[::stride]
            seconds, states = along[places[order]], tally.track[places[order]]
            _by_status(axes["plan"], states["position"][:, 0], states["position"][:, 1], states)
            _by_status(axes["speed"], seconds, np.linalg.norm(track.velocities[order], axis=1), states)
            if "z" in axes:
                _by_status(axes["z"], seconds, states["position"][:, 2], states)
            if 1 < len(tracks) <= _MOST_NAMES and len(placed := states["position"][~np.isnan(states["radius"])]):
                axes["plan"].annotate(printable(user), placed[0, :2], (4, 4), textcoords="offset points", color=INK)
        one_user = recording.users is None or bool((recording.users == recording.users[0]).all())
        _plan(axes["plan"], tally.site, tally.fixes[rows], truth, joined=one_user and not tracks)
        _distribution(axes["errors"], tally)
        if "z" in axes:
            _heights(axes["z"], tally.site, along[rows], tally.fixes[rows], truth)
        if tracks:
            axes["speed"].set(ylabel="speed (m/s)", ylim=(0, 1.1 * axes["speed"].get_ylim()[1]))
        for name in series:
            axes[name].set_xlabel("seconds from the start" if tracks else "epoch")
            axes[name].grid(color=_GRID)
        figure.savefig(file, format=suffix[1:].lower())


def _plan(axes: Axes, site: Site, fixes: Scores, truth: FloatArray | None, *, joined: bool) -> None:
    ok, degraded = (having(fixes, status)["position"][:, :2] for status in ("ok", "degraded"))
    truth = None if truth is None else truth[:, :2]
    # Degraded fixes may be anywhere, so they set the view only when nothing else does.
    users = np.vstack([site.area or np.empty((0, 2)), ok, np.empty((0, 2)) if truth is None else truth])
    span = draw_site(axes, site, site.stations, users if len(users) else degraded)
    steps = np.linalg.norm(np.diff(ok, axis=0), axis=1)
    if joined and len(steps) and np.median(steps) < 0.08 * span:  # a walk, not scattered points
        axes.plot(*ok.T, color=_OK, linewidth=0.8, alpha=0.5)
    size = 1.0 if len(fixes) < 300 else 0.45
    if truth is not None:
        axes.plot(*truth.T, "o", markersize=8 * size, markerfacecolor="none", color=_FAINT, label="truth")
        misses = np.stack([truth, fixes["position"][:, :2], np.full_like(truth, np.nan)], axis=1)
        axes.plot(*misses[fixes["error"] > 0.005 * span].reshape(-1, 2).T, ":", color=_FAINT, linewidth=0.8)
    if len(ok):
        axes.plot(*ok.T, "o", markersize=3.5 * size, color=_OK, label="ok")
    if len(degraded):
        low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
        label = "degraded (some off the map)" if ((degraded < low) | (degraded > high)).any() else "degraded"
        axes.plot(*degraded.T, "x", markersize=5, color=_DEGRADED, label=label)
    draw_legend(axes)


def _by_status(axes: Axes, x: ArrayLike, y: FloatArray, states: Scores) -> None:
    """A track: solid where it is ok, and dotted elsewhere."""
    ok = states["status"] == STATUSES.index("ok")
    axes.plot(x, y, ":", color=_TRACK, linewidth=1.2, label=None if ok.all() else "track, degraded", zorder=3)
    axes.plot(x, np.where(ok, y, np.nan), color=_TRACK, linewidth=1.4, label="track", zorder=3)


def _heights(axes: Axes, site: Site, along: NDArray[Any], fixes: Scores, truth: FloatArray | None) -> None:
    if truth is not None and truth.shape[1] == 3:
        axes.plot(along, truth[:, 2], "o", markersize=5, markerfacecolor="none", color=_FAINT)
    for status, marker, colour in ((0, "o", _OK), (1, "x", _DEGRADED)):
        chosen = fixes["status"] == status
        axes.plot(along[chosen], fixes["position"][chosen, 2], marker, markersize=2.5, color=colour)
    low, high = site.height_range or (0, 0)
    axes.set(ylabel="z (m)", ylim=(low - 0.1 * (high - low), high + 0.1 * (high - low)))


def _distribution(axes: Axes, tally: Tally) -> None:
    errors = tally.fixes["error"][~np.isnan(tally.fixes["error"])]
    ok = having(tally.fixes, "ok")
    curves = [
        (ok["error"][~np.isnan(ok["error"])], "error of the ok fixes", _OK, "-"),
        (errors, "error in all epochs", _DEGRADED, "-"),
        (ok["radius"], "95% region of the ok fixes", INK, "--"),
    ]
    if not len(ok):
        curves.append((having(tally.fixes, "degraded")["radius"], "95% region of the degraded fixes", INK, "--"))
    if len(errors) == len(curves[0][0]):
        del curves[1]
    if tally.track is not None:
        curves.append((tally.track["error"][~np.isnan(tally.track["error"])], "error of the track", _TRACK, "-"))
    for values, label, colour, style in curves:
        ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), 2000)).astype(int))
        ordered = np.sort(values)[ranks]
        if (finite := np.isfinite(ordered)).any():  # an epoch with no position keeps a curve from reaching 100%
            x, y = np.maximum(ordered[finite], 1e-7), (ranks[finite] + 1) / len(values)
            median = f", median {length(middle)}" if np.isfinite(middle := float(np.median(values))) else ""
            axes.step([x[0], *x], [0, *y], style, where="post", color=colour, label=label + median)
    if not axes.lines:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No epoch has a position", ha="center", color=INK)
        return
    axes.set(xscale="log", ylim=(0, 1.02), ylabel="share at most this large")
    low, high = np.log10(axes.get_xlim())
    axes.set(xlim=(10 ** np.floor(low), 10 ** np.ceil(high)))
    axes.set_xlabel(
        "error, or the region's longest semi-axis" if len(errors) else "longest semi-axis (no truth is known)"
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda metres, _: length(metres)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params("x", labelsize=8)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color=_GRID)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1.0), fontsize=9)
