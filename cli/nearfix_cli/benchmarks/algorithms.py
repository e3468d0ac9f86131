"""Times of the estimators, of fusion and of refinement, and how they grow with antennas and cores."""

import itertools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from nearfix.bounds import channel_bound
from nearfix.errors import NearfixError
from nearfix.estimation.measurement import to_prior
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.fusion_centre import FusionCentre
from nearfix.model.arrays import LinearArray
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.receiver import Receiver
from nearfix.recordings import write_recording
from nearfix.site.file import save_site
from nearfix.site.model import Site
from nearfix.support.workers import usable_cores
from nearfix.types import Algorithm, ComplexArray
from nearfix_cli.benchmarks.hardware import peak_memory
from nearfix_simulator.experiments.channels import ARRAY, PATHS, Draw, draw_channel
from nearfix_simulator.experiments.contenders import contenders
from nearfix_simulator.experiments.results import decibels, nmse
from nearfix_simulator.scenes import OpenScene, Scene, random_positions
from nearfix_simulator.sites import factory_room, factory_site, hall_room, hall_site, paper_site

SNR_DB = 20
ROUNDS = 5

Job = Callable[[], object]


@dataclass(frozen=True)
class Section:
    """One table of the report."""

    title: str
    columns: tuple[str, ...]
    rows: list[tuple[str, ...]]


def sections(seconds: float, guests: tuple[str, ...] = ()) -> Iterator[Section]:
    """Measure one table after another, spending about `seconds` on each figure."""
    yield estimators(seconds, guests)
    yield radios(seconds)
    yield loop(seconds)
    yield growth(seconds)
    yield cores(seconds)


def race(teams: Sequence[Sequence[Job]], seconds: float) -> list[float]:
    """Each team's mean seconds a job: the median of several rounds, in turns so that all meet the same load."""
    rounds: list[list[float]] = [[] for _ in teams]
    queues = [itertools.cycle(jobs) for jobs in teams]
    for jobs in teams:
        jobs[0]()
    for _ in range(ROUNDS):
        for jobs_in_turn, means in zip(queues, rounds, strict=True):
            start, done = time.perf_counter(), 0
            while not done or time.perf_counter() - start < seconds / ROUNDS:
                next(jobs_in_turn)()
                done += 1
            means.append((time.perf_counter() - start) / done)
    return [statistics.median(means) for means in rounds]


def estimators(seconds: float, guests: tuple[str, ...]) -> Section:
    field, draws = contenders(guests), _draws(ARRAY, 200)
    teams = [[partial(c.channel, y, d.noise_variance(SNR_DB)) for d, y in draws] for c in field]
    times = race(teams, seconds)
    return Section(
        f"One snapshot: {ARRAY.antennas} antennas, {PATHS} paths, {SNR_DB} dB SNR",
        ("Estimator", "Time", "Over the default"),
        [(c.name, _duration(t), f"{t / times[0]:,.1f} ×") for c, t in zip(field, times, strict=True)],
    )


def radios(seconds: float) -> Section:
    factory, three = factory_site(), OpenScene(scatterers=PATHS - 1)
    band = factory.stations[0].radio.offsets
    finer = tuple(np.linspace(band[0], band[-1], 10 * len(band)).tolist())
    wider = replace(factory, stations=(replace(factory.stations[0], subcarriers=finer),))
    cases = {
        "256 in a line, in the hall, 20 dB": (hall_site(), hall_room(), 20),
        f"8 × 8 by {len(band)} subcarriers, {PATHS} paths, 10 dB": (factory, three, 10),
        "The same in the factory": (factory, factory_room(), 10),
        f"8 × 8 by {len(finer)} subcarriers, {PATHS} paths, 10 dB": (wider, three, 10),
    }
    plain = [partial(PublishedEstimator(ARRAY).estimate, y, paths=PATHS) for _, y in _draws(ARRAY, 8)]
    published, *times = race([plain, *(_site_jobs(*case) for case in cases.values())], seconds)
    return Section(
        "One snapshot of other radios, against the published VNNCE on the paper's",
        ("Radio", "Time", "Faster by"),
        [(name, _duration(t), f"{published / t:,.1f} ×") for name, t in zip(cases, times, strict=True)],
    )


def _site_jobs(site: Site, scene: Scene, snr_db: float) -> list[Job]:
    rng, receivers = np.random.default_rng(0), [Receiver(site, station.id) for station in site.stations]
    epochs = [scene.uplink(site, user, rng, snr_db).samples for user in random_positions(site, scene, rng, 10)]
    return [partial(r.estimate, y) for samples in epochs for r, y in zip(receivers, samples, strict=True)]


def loop(seconds: float) -> Section:
    times = race([*_loop_jobs("default", 100), *_loop_jobs("published", 8)], seconds)
    steps = ("Estimate one channel", "Fuse four stations", "The same, with priors", "Refine one channel")
    return Section(
        f"The loop in the paper's four-station scene, {SNR_DB} dB SNR",
        ("Step", "Default", "Published"),
        [(step, _duration(times[i]), _duration(times[i + len(steps)])) for i, step in enumerate(steps)],
    )


def _loop_jobs(algorithm: Algorithm, epochs: int) -> list[list[Job]]:
    site, rng = paper_site(), np.random.default_rng(0)
    receivers = {station.id: Receiver(site, station.id, algorithm) for station in site.stations}
    fusion = FusionCentre(site, algorithm)
    teams: list[list[Job]] = [[], [], [], []]
    estimating, fusing, informing, refining = teams
    for _ in range(epochs):
        samples = dict(zip(receivers, OpenScene().uplink(site, (25, 18), rng, SNR_DB).samples, strict=True))
        estimates = {name: receiver.estimate(samples[name]) for name, receiver in receivers.items()}
        reports = {name: receiver.report(estimates[name]) for name, receiver in receivers.items()}
        estimating += [partial(receiver.estimate, samples[name]) for name, receiver in receivers.items()]
        fusing.append(partial(fusion.fuse, reports))
        informing.append(partial(fusion.solve, reports))
        for name, prior in fusion.solve(reports)[1].items():
            refining.append(partial(receivers[name].refine, samples[name], estimates[name], to_prior(prior)))
    return teams


def growth(seconds: float) -> Section:
    sizes, found = (ARRAY.antennas, 10 * ARRAY.antennas), []
    for antennas in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            found.append(fresh.submit(_measure_array, antennas, seconds).result())
    return Section(
        "The default estimator by array size, each in a process of its own",
        ("Antennas", "Time", f"Over {sizes[0]}", "NMSE over the bound", "Peak memory"),
        [
            (
                str(size),
                _duration(t),
                f"{t / found[0][0]:.1f} ×",
                f"{gap:+.2f} dB",
                f"{peak / 1e6:.0f} MB" if peak else "?",
            )
            for size, (t, gap, peak) in zip(sizes, found, strict=True)
        ],
    )


def _measure_array(antennas: int, seconds: float) -> tuple[float, float, int | None]:
    """Seconds a snapshot, mean NMSE over the Cramér-Rao bound in dB, and the process's peak memory."""
    array = LinearArray(antennas, ARRAY.wavelength)
    estimator, draws = ChannelEstimator(array), _draws(array, 200)
    jobs = [partial(estimator.estimate, samples) for _, samples in draws]
    error = sum(nmse(job().channel, draw.channel) for job, (draw, _) in zip(jobs, draws, strict=True))
    bound = sum(channel_bound(draw.channel, PATHS, draw.noise_variance(SNR_DB)) for draw, _ in draws)
    return race([jobs], seconds)[0], float(decibels(error / bound)), peak_memory()


def cores(seconds: float) -> Section:
    columns = ("Work", "One worker", "Two workers", "Speed-up")
    if usable_cores() < 2:
        return Section("Two cores against one: not measured, since this process has only one", columns, [])
    estimator = ChannelEstimator(ARRAY)
    batch = np.array([samples for _, samples in _draws(ARRAY, 1000)])
    batches = race([[partial(estimator.estimate_batch, batch, workers=workers)] for workers in (1, 2)], seconds)

    epochs = min(max(round(12000 * seconds), 10), 30000)
    with tempfile.TemporaryDirectory(prefix="nearfix-") as name:
        locate = _locate_command(Path(name), epochs)
        runs = [_timed([*locate, "--workers", str(workers)]) for workers in (1, 2)]
    works = {f"estimate_batch, {len(batch)} snapshots": batches, f"nearfix locate, {epochs} epochs": runs}
    return Section(
        "Two cores against one (the command's time includes its start)",
        columns,
        [(work, _duration(one), _duration(two), f"{one / two:.2f} ×") for work, (one, two) in works.items()],
    )


def _locate_command(folder: Path, epochs: int) -> list[str]:
    """Write a site and a recording of 200 users, repeated to this length; return the command that locates them."""
    site, scene, rng = paper_site(), OpenScene(), np.random.default_rng(0)
    samples = scene.uplinks(site, random_positions(site, scene, rng, 200), rng, SNR_DB).samples.astype(np.complex64)
    save_site(site, folder / "site.toml")
    write_recording(folder / "walk.npz", np.resize(samples, (epochs, *samples.shape[1:])))
    return [
        sys.executable,
        "-m",
        "nearfix_cli",
        "locate",
        str(folder / "site.toml"),
        str(folder / "walk.npz"),
        "--json",
    ]


def _timed(command: list[str]) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise NearfixError(f"nearfix locate failed during the benchmark: {done.stderr.strip()}")
    return time.perf_counter() - start


def _draws(array: LinearArray, count: int) -> list[tuple[Draw, ComplexArray]]:
    """Three-path channels, each with its samples."""
    rng = np.random.default_rng(0)
    draws = [draw_channel(rng, array) for _ in range(count)]
    return [(draw, draw.samples(SNR_DB, rng)) for draw in draws]


def _duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.0f} µs"
    return f"{1e3 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.1f} s"
