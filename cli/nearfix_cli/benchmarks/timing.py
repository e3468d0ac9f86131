"""What the benchmarks in one process share: how jobs are timed, and the tables that they give."""

import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nearfix.model.arrays import LinearArray
from nearfix.site.model import Site
from nearfix.types import ComplexArray, FloatArray
from nearfix_simulator.experiments.channels import Draw, draw_channel
from nearfix_simulator.scenes import Impaired, Scene, random_positions

SNR_DB = 20
IMPERFECTION_DB, DIFFUSE_DB = -12, -6
"""Of arrays as they are built, in a cluttered room. See `Impaired`."""
ROUNDS = 5
MOST_OVERRUN = 10
"""Jobs that are too slow for their time get fewer rounds: none starts once they have taken this many times as long."""

Job = Callable[[], object]


@dataclass(frozen=True)
class Section:
    """One table of the report."""

    title: str
    columns: tuple[str, ...]
    rows: list[tuple[str, ...]]


def race(teams: Sequence[Sequence[Job]], seconds: float) -> list[float]:
    """Each team's mean seconds a job: the median of several rounds, in turns so that all meet the same load."""
    rounds: list[list[float]] = [[] for _ in teams]
    queues = [itertools.cycle(jobs) for jobs in teams]
    for jobs in teams:
        jobs[0]()
    give_up = time.perf_counter() + MOST_OVERRUN * seconds * len(teams)
    for _ in range(ROUNDS):
        for jobs_in_turn, means in zip(queues, rounds, strict=True):
            start, done = time.perf_counter(), 0
            while not done or time.perf_counter() - start < seconds / ROUNDS:
                next(jobs_in_turn)()
                done += 1
            means.append((time.perf_counter() - start) / done)
        if time.perf_counter() > give_up:
            break
    return [statistics.median(means) for means in rounds]


def three_path_draws(array: LinearArray, count: int) -> list[tuple[Draw, ComplexArray]]:
    """Three-path channels, each with its samples."""
    rng = np.random.default_rng(0)
    draws = [draw_channel(rng, array) for _ in range(count)]
    return [(draw, draw.samples(SNR_DB, rng)) for draw in draws]


def scattered_users(
    site: Site, scene: Scene, seconds: float, snr_db: float = SNR_DB
) -> list[tuple[FloatArray, tuple[ComplexArray, ...]]]:
    """Users all over the site, each with its samples at every station. A longer measurement gets more, up to 20."""
    rng, count = np.random.default_rng(0), min(max(round(40 * seconds), 1), 20)
    return [(user, scene.uplink(site, user, rng, snr_db).samples) for user in random_positions(site, scene, rng, count)]


def as_built(scene: Scene) -> Scene:
    return Impaired(scene, imperfection_db=IMPERFECTION_DB, diffuse_db=DIFFUSE_DB)


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.0f} µs"
    return f"{1e3 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.1f} s"
