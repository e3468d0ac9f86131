"""Solving a recording block by block, in order, in this process or in several."""

import itertools
import math
import multiprocessing
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from nearfix.errors import InputError, NearfixError
from nearfix.locator import Locator
from nearfix.recordings import Recording
from nearfix.recordings.look_carriers import epoch_carriers
from nearfix.recordings.recording import UNNAMED_USER, block_shape, corner, snapshots
from nearfix.site.model import Site
from nearfix.site.retuning import retuned
from nearfix.support.importing import import_factory
from nearfix.support.workers import follow_parent, usable_cores
from nearfix.types import Algorithm, ComplexArray, FloatArray, IntArray, TextArray
from nearfix_cli.locating.rows import Formatter, Row
from nearfix_cli.locating.tally import Scores, known_errors, score_fixes

_FORKS = sys.platform == "linux"
"""A forked worker starts at once with the kernels loaded; elsewhere each must import and load them."""
_WORTH_A_WORKER = 64 if _FORKS else 1000
"""Epochs of up to `_USUAL_SAMPLES`, with the default algorithms."""
_USUAL_SAMPLES = 1024
_TASK_EPOCHS = {"default": 64, "published": 4}
_CARRIERS_KEPT = 80
"""Each carrier has its own estimators. Bluetooth hops over 79."""
_AHEAD = 3
"""Blocks handed out for each worker."""


@dataclass(frozen=True)
class Job:
    """What is the same for every block."""

    site: Site
    algorithm: Algorithm
    paths: int | None
    formatter: Formatter | None
    """None if the rows must wait for a track."""
    channels: bool
    estimator: str | None = None
    """A guest's import path, which each worker resolves for itself."""


@dataclass(frozen=True)
class Block:
    """Some epochs, apart from their samples."""

    epochs: IntArray
    times: FloatArray | None
    truth: FloatArray | None
    users: TextArray | None = None
    carriers: FloatArray | None = None
    look_carriers: FloatArray | None = None


@dataclass(frozen=True)
class Solved:
    lines: list[str]
    rows: list[Row]
    """In place of the lines, when the job has no formatter."""
    scores: Scores
    usage: IntArray
    channels: ComplexArray | None
    """Initial and refined, shape (2, *channels_shape); NaN where there were no samples."""


def channels_shape(site: Site, epochs: int) -> tuple[int, ...]:
    """As the samples, but with a row for each antenna where a combiner has fewer outputs."""
    _, stations, rows, *band = block_shape(site, epochs)
    return epochs, stations, max(rows, *(station.array.antennas for station in site.stations)), *band


class Solver:
    def __init__(self, job: Job) -> None:
        self.job = job
        self._locator = lru_cache(_CARRIERS_KEPT)(self._new_locator)

    def _new_locator(self, carriers: tuple[float, ...] | None) -> Locator:
        site = self.job.site if carriers is None else retuned(self.job.site, carriers)
        guest = import_factory(self.job.estimator) if self.job.estimator else None
        return Locator(site, self.job.algorithm, paths=self.job.paths, estimator=guest)

    def __call__(self, block: Block, samples: ComplexArray) -> Solved:
        job, epochs, fixes = self.job, block.epochs.tolist(), []
        channels = np.full((2, *channels_shape(job.site, len(epochs))), np.nan, np.complex128) if job.channels else None
        for row, epoch in enumerate(epochs):
            heard = snapshots(job.site, samples[row])
            locator = self._locator(None if block.carriers is None else tuple(block.carriers[row].tolist()))
            carriers = epoch_carriers(job.site, block.look_carriers, row)
            try:
                loop = locator.run(heard, carriers=carriers) if job.channels else None
                fixes.append(loop.fix if loop else locator.locate(heard, carriers=carriers))
            except InputError as error:
                raise InputError(f"In epoch {epoch}: {error}") from None
            if loop and channels is not None:
                for stage, estimates in zip(channels, (loop.initial, loop.refined), strict=True):
                    for station, padded, estimate in zip(job.site.stations, stage[row], estimates, strict=True):
                        if estimate:
                            padded[corner(job.site, station, len(estimate.channel))] = estimate.channel
        scores, usage = score_fixes(job.site, fixes, block.truth)
        times = [None] * len(epochs) if block.times is None else block.times.tolist()
        times = [time if time is not None and math.isfinite(time) else None for time in times]
        users = [UNNAMED_USER] * len(epochs) if block.users is None else block.users.tolist()
        rows = list(map(Row, users, epochs, times, fixes, known_errors(scores)))
        if job.formatter is None:
            return Solved([], rows, scores, usage, channels)
        return Solved([job.formatter.line(row) for row in rows], [], scores, usage, channels)


@contextmanager
def solving(
    solver: Solver, recording: Recording, times: FloatArray | None, workers: int | None
) -> Iterator[Iterator[Solved]]:
    """Give the solved blocks in order. Enter this while no other thread runs, since it may fork."""
    size = _TASK_EPOCHS[solver.job.algorithm]
    effort = max(_TASK_EPOCHS["default"] // size, math.prod(block_shape(solver.job.site, 1)) // _USUAL_SAMPLES)
    worth = min(len(recording) * effort // _WORTH_A_WORKER, len(recording) // 4)
    workers = min(workers or usable_cores(), worth, 61)  # Windows allows no more
    blocks = _blocks(recording, times, size)
    if workers < 2:
        yield itertools.starmap(solver, blocks)
        return
    context = multiprocessing.get_context("fork" if _FORKS else "spawn")
    shape = _AHEAD * workers, *block_shape(solver.job.site, min(size, recording.block_epochs))
    trays = _Trays(context.RawArray("d", 2 * math.prod(shape)), shape)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (solver if _FORKS else solver.job, trays))
    try:
        pool.submit(int).result()  # forks now
        yield _in_order(pool, blocks, trays)
    except BrokenProcessPool:
        raise NearfixError("A worker process died, perhaps for lack of memory. Try again with --workers 1.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _blocks(recording: Recording, times: FloatArray | None, size: int) -> Iterator[tuple[Block, ComplexArray]]:
    start, beside = 0, (times, recording.positions, recording.users, recording.carriers, recording.look_carriers)
    for samples in recording.blocks():
        for offset in range(0, len(samples), size):
            part = samples[offset : offset + size]
            span = slice(start, start := start + len(part))
            columns: list[Any] = [None if column is None else column[span] for column in beside]
            yield Block(recording.epochs[span], *columns), part


@dataclass(frozen=True)
class _Trays:
    """Shared memory with room for the samples of several blocks, which would be slow to send through a pipe."""

    memory: Any
    shape: tuple[int, ...]

    def samples(self, tray: int, epochs: int) -> ComplexArray:
        return np.frombuffer(self.memory, np.complex128).reshape(self.shape)[tray, :epochs]


def _in_order(
    pool: ProcessPoolExecutor, blocks: Iterator[tuple[Block, ComplexArray]], trays: _Trays
) -> Iterator[Solved]:
    pending: deque[Future[Solved]] = deque()
    count = trays.shape[0]
    for tray, (block, samples) in zip(itertools.cycle(range(count)), blocks):
        trays.samples(tray, len(block.epochs))[:] = samples
        pending.append(pool.submit(_solve, tray, block))
        if len(pending) == count:  # the oldest block's tray is the next to be filled
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


_solver: Solver
_trays: _Trays


def _start_worker(work: Solver | Job, trays: _Trays) -> None:
    global _solver, _trays
    follow_parent()
    _solver, _trays = work if isinstance(work, Solver) else Solver(work), trays


def _solve(tray: int, block: Block) -> Solved:
    return _solver(block, _trays.samples(tray, len(block.epochs)))
