"""Times of the estimators, of fusion and of refinement, and how they grow with antennas and cores."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from nearfix.bounds import channel_bound
from nearfix.errors import NearfixError
from nearfix.estimation.measurement import to_prior
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.fusion_centre import FusionCentre
from nearfix.locator import Locator
from nearfix.model.arrays import LinearArray
from nearfix.receiver import Receiver
from nearfix.recordings import write_recording
from nearfix.site.file import save_site
from nearfix.support.workers import usable_cores
from nearfix.types import Algorithm
from nearfix_cli.benchmarks.hardware import peak_memory
from nearfix_cli.benchmarks.radios import ideal_snapshots, real_fixes
from nearfix_cli.benchmarks.timing import SNR_DB, Job, Section, duration, race, three_path_draws
from nearfix_simulator.experiments.channels import ARRAY, PATHS
from nearfix_simulator.experiments.contenders import contenders
from nearfix_simulator.experiments.results import decibels, nmse
from nearfix_simulator.scenes import OpenScene, random_positions
from nearfix_simulator.sites import paper_site


def sections(seconds: float, guests: tuple[str, ...] = ()) -> Iterator[Section]:
    """Measure one table after another, spending about `seconds` on each figure."""
    yield estimators(seconds, guests)
    yield ideal_snapshots(seconds)
    yield real_fixes(seconds)
    yield loop(seconds)
    yield refinement(seconds)
    yield growth(seconds)
    yield cores(seconds)


def estimators(seconds: float, guests: tuple[str, ...]) -> Section:
    field, draws = contenders(guests), three_path_draws(ARRAY, 200)
    teams = [[partial(c.channel, y, d.noise_variance(SNR_DB)) for d, y in draws] for c in field]
    times = race(teams, seconds)
    return Section(
        f"One snapshot: {ARRAY.antennas} antennas, {PATHS} paths, {SNR_DB} dB SNR",
        ("Estimator", "Time", "Over the default"),
        [(c.name, duration(t), f"{t / times[0]:,.1f} ×") for c, t in zip(field, times, strict=True)],
    )


def loop(seconds: float) -> Section:
    times = race([*_loop_jobs("default", 100), *_loop_jobs("published", 8)], seconds)
    steps = ("Estimate one channel", "Fuse four stations", "The same, with priors", "Refine one channel")
    return Section(
        f"The loop in the paper's four-station scene, {SNR_DB} dB SNR",
        ("Step", "Default", "Published"),
        [(step, duration(times[i]), duration(times[i + len(steps)])) for i, step in enumerate(steps)],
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


def refinement(seconds: float) -> Section:
    site, scene, rng = paper_site(), OpenScene(), np.random.default_rng(0)
    locator, epochs = Locator(site), scene.uplinks(site, random_positions(site, scene, rng, 100), rng, SNR_DB).samples
    calls = {"locate: the fix alone": locator.locate, "run: also four refined channels": locator.run}
    times = race([[partial(call, samples) for samples in epochs] for call in calls.values()], seconds)
    return Section(
        "What refinement adds to a fix, for users all over that scene",
        ("Locator's method", "Time", "Over the fix alone"),
        [(name, duration(t), f"{t / times[0]:.2f} ×") for name, t in zip(calls, times, strict=True)],
    )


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
                duration(t),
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
    estimator, draws = ChannelEstimator(array), three_path_draws(array, 200)
    jobs = [partial(estimator.estimate, samples) for _, samples in draws]
    error = sum(nmse(job().channel, draw.channel) for job, (draw, _) in zip(jobs, draws, strict=True))
    bound = sum(channel_bound(draw.channel, PATHS, draw.noise_variance(SNR_DB)) for draw, _ in draws)
    return race([jobs], seconds)[0], float(decibels(error / bound)), peak_memory()


def cores(seconds: float) -> Section:
    columns = ("Work", "One worker", "Two workers", "Speed-up")
    if usable_cores() < 2:
        return Section("Two cores against one: not measured, since this process has only one", columns, [])
    estimator = ChannelEstimator(ARRAY)
    batch = np.array([samples for _, samples in three_path_draws(ARRAY, 1000)])
    batches = race([[partial(estimator.estimate_batch, batch, workers=workers)] for workers in (1, 2)], seconds)

    epochs = min(max(round(12000 * seconds), 10), 30000)
    with tempfile.TemporaryDirectory(prefix="nearfix-") as name:
        locate = _locate_command(Path(name), epochs)
        runs = [_timed([*locate, "--workers", str(workers)]) for workers in (1, 2)]
    works = {f"estimate_batch, {len(batch)} snapshots": batches, f"nearfix locate, {epochs} epochs": runs}
    return Section(
        "Two cores against one (the command's time includes its start)",
        columns,
        [(work, duration(one), duration(two), f"{one / two:.2f} ×") for work, (one, two) in works.items()],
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
