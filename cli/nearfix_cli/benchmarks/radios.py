"""Times for other radios than the paper's, each against one snapshot of the published VNNCE, which is plain NumPy."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.fusion.results import Fix
from nearfix.locator import Locator
from nearfix.model.arrays import LinearArray, PlanarArray
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.types import FloatArray
from nearfix_cli.benchmarks.timing import (
    DIFFUSE_DB,
    IMPERFECTION_DB,
    SNR_DB,
    Job,
    Section,
    as_built,
    duration,
    race,
    scattered_users,
    three_path_draws,
)
from nearfix_simulator.experiments.channels import ARRAY, PATHS
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import cell_site, factory_room, factory_site, hall_room, hall_site


def ideal_snapshots(seconds: float) -> Section:
    factory, three = factory_site(), OpenScene(scatterers=PATHS - 1)
    band = factory.stations[0].radio.offsets
    finer = tuple(np.linspace(band[0], band[-1], 10 * len(band)).tolist())
    wider = replace(factory, stations=(replace(factory.stations[0], subcarriers=finer),))
    cases = {
        "256 in a line, in the hall, 20 dB": (hall_site(), hall_room(), 20),
        "The same with single bounces only": (hall_site(), replace(hall_room(), bounces=1), 20),
        f"8 × 8 by {len(band)} subcarriers, {PATHS} paths, 10 dB": (factory, three, 10),
        "The same in the factory": (factory, factory_room(), 10),
        f"8 × 8 by {len(finer)} subcarriers, {PATHS} paths, 10 dB": (wider, three, 10),
    }
    teams = []
    for site, scene, snr_db in cases.values():
        receivers, users = [Receiver(site, s.id) for s in site.stations], scattered_users(site, scene, seconds, snr_db)
        teams.append([partial(r.estimate, y) for _, samples in users for r, y in zip(receivers, samples, strict=True)])
    counts = [np.mean([len(job().paths) for job in jobs]) for jobs in teams]
    published, *times = race([_published_jobs(), *teams], seconds)
    return Section(
        "One snapshot of other radios, against the published VNNCE on the paper's",
        ("Radio", "Paths found", "Time", "Faster by"),
        [
            (name, f"{count:.1f}", duration(t), f"{published / t:,.1f} ×")
            for name, count, t in zip(cases, counts, times, strict=True)
        ],
    )


def real_fixes(seconds: float) -> Section:
    cases = {
        "1 × 4 by 816 subcarriers, in the hall": (cell_with(1, 4, 816, 98e6), hall_room()),
        "4 × 8 by 64 subcarriers, in the hall": (cell_with(4, 8, 64, 100e6), hall_room()),
        "8 × 8 by 128 subcarriers, in the factory": (factory_site(), factory_room()),
    }
    teams, errors = [], []
    for site, room in cases.values():
        locator, users = Locator(site), scattered_users(site, as_built(room), seconds)
        teams.append([partial(locator.locate, samples) for _, samples in users])
        errors.append(np.median([_error(locator.locate(samples), user) for user, samples in users]))
    published, *times = race([_published_jobs(), *teams], seconds)
    return Section(
        f"A whole fix from four imperfect arrays ({IMPERFECTION_DB} dB, diffuse scatter {DIFFUSE_DB} dB, {SNR_DB} dB "
        f"SNR), against one snapshot of the published VNNCE ({duration(published)})",
        ("Radio", "Median error", "Time", "Faster by"),
        [
            (name, f"{error:.2f} m", duration(t), f"{published / t:,.1f} ×")
            for name, error, t in zip(cases, errors, times, strict=True)
        ],
    )


def cell_with(rows: int, columns: int, subcarriers: int, bandwidth: float) -> Site:
    """The hall's 5G site with other arrays and bands."""
    site = cell_site()
    wavelength = site.stations[0].array.wavelength
    array = LinearArray(columns, wavelength) if rows == 1 else PlanarArray(rows, columns, wavelength)
    band = tuple(((np.arange(subcarriers) - (subcarriers - 1) / 2) * bandwidth / subcarriers).tolist())
    return replace(site, stations=tuple(replace(s, array=array, subcarriers=band) for s in site.stations))


def _published_jobs() -> list[Job]:
    estimator = PublishedEstimator(ARRAY)
    return [partial(estimator.estimate, samples, paths=PATHS) for _, samples in three_path_draws(ARRAY, 8)]


def _error(fix: Fix, user: FloatArray) -> float:
    """In the plane."""
    return math.inf if fix.position is None else math.dist(fix.position[:2], user[:2])
