"""The formats of `locate` with columns: the table for people, and CSV."""

import csv
import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from nearfix.fusion.results import Fix, State
from nearfix.support.text import inert, printable
from nearfix.tracking.results import TrackState
from nearfix.types import FloatArray
from nearfix_cli.locating.rows import Contents, Formatter, Row
from nearfix_cli.locating.tally import radii


class Table(Formatter):
    """Each column is as wide as its heading or its longest likely cell, since rows are printed as they come."""

    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        site = contents.site
        self._dimensions = site.dimensions
        corners = np.vstack([station.antenna_positions for station in site.stations])
        widths = [max(len(f"{-size:.4f}"), 9) for size in np.abs(corners).max(axis=0)[: site.dimensions]]
        place = [(f"{axis} (m)", f">{width}") for axis, width in zip("xyz", widths, strict=False)]
        place += [("95% (mm)", ">9"), *[("error (mm)", ">11")] * contents.with_errors]
        self._columns = [("epoch", f">{max(contents.epoch_width, 5)}"), (" status", "<9"), *place]
        if contents.user_width:
            self._columns.insert(0, ("user", f"<{max(contents.user_width, 4)}"))
        self._columns.append((" stations", "<9"))
        if contents.with_track:
            self._columns += [(" track", "<9"), *place, *((f"v{axis} (m/s)", ">9") for axis in "xyz"[: len(widths)])]
        self._columns.append((" notes", ""))

    def header(self) -> str:
        return self._join(heading for heading, _ in self._columns)

    def line(self, row: Row) -> str:
        fix, state = row.fix, row.state
        used = sum(verdict.state == "used" for verdict in fix.stations)
        cells = [str(row.epoch), *self._estimate(fix, row.error), f" {used} of {len(fix.stations)}"]
        if self.contents.user_width:
            cells.insert(0, printable(row.user))
        notes = [fix.reason] if fix.reason else []
        states: tuple[State, ...] = ("rejected", "missing")
        notes += [f"{names} {state}" for state in states if (names := _stations(fix, state))]
        if state:
            cells += [*self._estimate(state, row.state_error), *self._vector(state.velocity, 3)]
            notes += [f"track: {state.reason}"] if state.reason else []
        return self._join([*cells, " " + printable("; ".join(notes))])

    def _estimate(self, estimate: Fix | TrackState, error: float | None) -> list[str]:
        radius = None if estimate.covariance is None else float(radii(estimate.covariance))
        sizes = [_millimetres(radius), *[_millimetres(error)] * self.contents.with_errors]
        return [f" {estimate.status}", *self._vector(estimate.position, 4), *sizes]

    def _vector(self, values: FloatArray | None, decimals: int) -> list[str]:
        if values is None:
            return ["-"] * self._dimensions
        return [format(value, f".{decimals}f" if abs(value) < 1e10 else ".2e") for value in values.tolist()]

    def _join(self, cells: Iterable[str]) -> str:
        return " ".join(map(format, cells, (layout for _, layout in self._columns))).rstrip() + "\n"


class Csv(Formatter):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._axes = axes = "xyz"[: contents.site.dimensions]
        self._upper = np.triu_indices(len(axes))
        self._numbers = [f"{axis}_m" for axis in axes]
        self._numbers += [f"covariance_{axes[i]}{axes[j]}_m2" for i, j in zip(*self._upper, strict=True)]
        self._numbers += ["semi_major_m", "semi_minor_m", "orientation_deg"]

    def header(self) -> str:
        names = ["epoch", "status", *self._numbers, "error_m", "used", "rejected", "missing", "reason"]
        names += ["time_s"] * self.contents.with_times
        if self.contents.with_track:
            velocity = (f"velocity_{axis}_m_s" for axis in self._axes)
            names += [f"track_{name}" for name in ("status", *self._numbers, "error_m", *velocity, "reason")]
        if self.contents.user_width:
            names.append("user")
        return _csv_row(names)

    def line(self, row: Row) -> str:
        fix, state = row.fix, row.state
        texts = _stations(fix, "used"), _stations(fix, "rejected"), _stations(fix, "missing"), fix.reason or ""
        cells = [row.epoch, *self._estimate(fix), row.error, *map(inert, texts)]
        cells += [row.time] * self.contents.with_times
        if state:
            velocity = [None] * len(self._axes) if state.velocity is None else state.velocity.tolist()
            cells += [*self._estimate(state), row.state_error, *velocity, state.reason]
        if self.contents.user_width:
            cells.append(inert(printable(row.user)))
        return _csv_row(cells)

    def _estimate(self, estimate: Fix | TrackState) -> list[Any]:
        if estimate.position is None or estimate.covariance is None or not (ellipse := estimate.ellipse):
            return [estimate.status, *[None] * len(self._numbers)]
        shape = ellipse.semi_major, ellipse.semi_minor, math.degrees(ellipse.orientation)
        return [estimate.status, *estimate.position.tolist(), *estimate.covariance[self._upper].tolist(), *shape]


def _millimetres(metres: float | None) -> str:
    return "-" if metres is None else format(1e3 * metres, ".2f" if metres < 1 else ".0f" if metres < 1e3 else ".1e")


def _stations(fix: Fix, state: State) -> str:
    return " ".join(verdict.id for verdict in fix.stations if verdict.state == state)


def _csv_row(cells: Iterable[Any]) -> str:
    row = io.StringIO()
    csv.writer(row, lineterminator="\n").writerow(cells)
    return row.getvalue()
