"""The fixes of a design on a grid over its area."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nearfix.errors import InputError
from nearfix.locator import Locator
from nearfix.support.workers import mapping_on
from nearfix.types import FloatArray, IntArray
from nearfix_simulator.planning.design import Design
from nearfix_simulator.scenes.base import BoolArray
from nearfix_simulator.scenes.motion import height_at, user_area

DEFAULT_CELLS = 150
MOST_CELLS = 20_000
_CLEARANCE_M = 0.2
"""Users keep this far from walls and obstacles, or a tenth of a cell if that is less."""
_SPOTS = 8
"""Along each side of a cell: the places from which a trial draws one that is free."""
_CELLS_PER_TASK = 40


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells are counted row by row, from the least x and y."""

    x_edges: FloatArray
    y_edges: FloatArray
    cells: IntArray
    """Those in which a user can stand."""
    spots: FloatArray
    """Places (x, y) in each of those, shape (cells, spots, 2). They are NaN where nobody can stand."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_edges) - 1, len(self.x_edges) - 1

    def painted(self, values: FloatArray) -> FloatArray:
        """An image, from the least y up, with each cell's value at the spots where a user can stand, and else NaN."""
        rows, columns = self.shape
        image = np.full((rows * columns, _SPOTS**2), np.nan)
        image[self.cells] = np.where(np.isnan(self.spots[..., 0]), np.nan, values[:, None])
        return image.reshape(rows, columns, _SPOTS, _SPOTS).transpose(0, 3, 1, 2).reshape(rows * _SPOTS, -1)

    @property
    def centres(self) -> FloatArray:
        """The middle of each cell's free part, shape (cells, 2)."""
        return np.asarray(np.nanmean(self.spots, axis=1))


@dataclass(frozen=True, eq=False)
class Coverage:
    """One fix for each trial and each of the grid's cells. Arrays have the shape (trials, cells)."""

    grid: Grid
    errors: FloatArray
    """In metres, over the fix's coordinates; infinite where there is no position."""
    ok: BoolArray
    wrong: BoolArray
    """Whether it is ok, yet further off than the site's `ok_error`."""
    in_sight: IntArray
    """How many stations had a direct path."""


class _Task(NamedTuple):
    design: Design
    trial: int
    cells: IntArray
    spots: FloatArray


def grid_over(design: Design, step: float | None) -> Grid:
    """Cells of about `step` metres. By default there are about DEFAULT_CELLS."""
    lower, upper = np.array(user_area(design.site))
    step = step or math.sqrt(np.prod(upper - lower) / DEFAULT_CELLS)
    counts = np.maximum(np.round((upper - lower) / step), 1)
    if counts.prod() > MOST_CELLS:
        raise InputError(
            f"A step of {step:g} m makes {counts.prod():.3g} cells, but the limit is {MOST_CELLS}. Raise it."
        )
    columns, rows = counts.astype(int).tolist()
    x_edges, y_edges = np.linspace(lower[0], upper[0], columns + 1), np.linspace(lower[1], upper[1], rows + 1)
    size = (upper - lower) / counts
    within = size * (np.indices((_SPOTS, _SPOTS)).reshape(2, -1).T + 0.5) / _SPOTS
    spots = np.stack(np.meshgrid(x_edges[:-1], y_edges[:-1]), axis=-1).reshape(-1, 1, 2) + within
    room, clearance = design.room, min(_CLEARANCE_M, float(size.min()) / 10)
    free = np.array([room.is_free(cell, clearance) for cell in spots])
    if not free.any():
        raise InputError(
            "Walls and obstacles leave no place in the area that a station can reach. Check area_m and them."
        )
    cells = np.flatnonzero(free.any(axis=1))
    return Grid(x_edges, y_edges, cells, np.where(free[..., None], spots, np.nan)[cells])


def simulate_coverage(
    design: Design, grid: Grid, trials: int, workers: int, advance: Callable[[int], None]
) -> Coverage:
    """The result depends on the design's seed, but not on the number of workers."""
    starts = range(0, len(grid.cells), _CELLS_PER_TASK)
    parts = [slice(start, start + _CELLS_PER_TASK) for start in starts]
    first, *others = (_Task(design, t, grid.cells[part], grid.spots[part]) for t in range(trials) for part in parts)
    results = [_locate(first)]  # here, so that the kernels are compiled once, and a refusal comes at once
    advance(len(results[0]))
    with mapping_on(max(min(workers, len(others)), 1)) as run:
        for result in run(_locate, others):
            results.append(result)
            advance(len(result))
    errors, is_ok, in_sight = np.concatenate(results).T.reshape(3, trials, -1)
    ok = is_ok.astype(np.bool_)
    return Coverage(grid, errors, ok, ok & (errors > design.site.ok_error), in_sight.astype(np.int64))


def _locate(task: _Task) -> FloatArray:
    """For each cell: the error, whether the fix is ok, and how many stations had a direct path."""
    design = task.design
    surveyed, scene = design.built(task.trial)
    locator = Locator(surveyed)
    rows = []
    for cell, spots in zip(task.cells, task.spots, strict=True):
        rng = np.random.default_rng([design.seed, task.trial, 1 + cell])
        heights = design.site.height_range
        height = design.site.user_height if heights is None else height_at(heights, rng.random())
        user = np.append(rng.choice(spots[~np.isnan(spots[:, 0])]), height)
        blocked = rng.permutation([station.id for station in design.site.stations])[: design.blocked].tolist()
        uplink = scene.uplink(design.site, user, rng, design.snr_db_at(user), blocked)
        fix = locator.locate(uplink.samples)
        error = math.inf if fix.position is None else math.dist(fix.position, user[: len(fix.position)])
        rows.append((error, fix.status == "ok", uplink.los.sum()))
    return np.array(rows, np.float64)
