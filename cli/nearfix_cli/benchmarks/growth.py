"""How the time and the memory of a fix grow with ten times the looks or the walls."""

import math
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.fusion_centre import FusionCentre
from nearfix.locator import Locator
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.site.walls import Wall
from nearfix_cli.benchmarks.radios import cell_with
from nearfix_cli.benchmarks.timing import Job, Section, as_built, duration, race, scattered_users
from nearfix_simulator.scenes import Scene, stated_room
from nearfix_simulator.sites import bluetooth_site, hall_room, office_room, walled_factory_site

FACTOR = 10
_PARTITION_WIDTH_M, _PARTITION_HEIGHT_M = 2.0, 2.5

Work = Callable[[], list[Job]]
"""Sets up a locator or a fusion centre, and gives its jobs on inputs that were made before."""


def sections(seconds: float) -> Iterator[Section]:
    radios = {
        "Bluetooth, 4 × 4": (bluetooth_site(), office_room(), 4),
        "4 × 8 by 64 subcarriers": (cell_with(4, 8, 64, 100e6), hall_room(), 2),
    }
    for name, (site, room, looks) in radios.items():
        works = {n: _locating(_with_looks(site, n), as_built(room), seconds) for n in (looks, FACTOR * looks)}
        yield _compared(f"A whole fix from four imperfect arrays: {name}", "Looks", works, seconds)
    shell = walled_factory_site()
    sites = shell, _with_partitions(shell, (FACTOR - 1) * len(shell.walls))
    works = {len(site.walls): _fusing(site, as_built(stated_room(site)), seconds) for site in sites}
    yield _compared("Fusion of four imperfect panels in the factory, with partitions added", "Walls", works, seconds)


def _compared(title: str, unit: str, works: dict[int, Work], seconds: float) -> Section:
    times = race([work() for work in works.values()], seconds)
    peaks = [_peak_bytes(work) for work in works.values()]
    return Section(
        title,
        (unit, "Time", "Over the first", "Memory of the work", "Over the first"),
        [
            (str(size), duration(t), f"{t / times[0]:.1f} ×", f"{peak / 1e6:.1f} MB", f"{peak / peaks[0]:.1f} ×")
            for size, t, peak in zip(works, times, peaks, strict=True)
        ],
    )


def _peak_bytes(work: Work) -> int:
    """The most that is allocated at once to set the work up and do it. The libraries and the inputs do not count."""
    tracemalloc.start()
    try:
        for job in work()[:3]:
            job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _locating(site: Site, scene: Scene, seconds: float) -> Work:
    users = scattered_users(site, scene, seconds)

    def work() -> list[Job]:
        locator = Locator(site)
        return [partial(locator.locate, samples) for _, samples in users]

    return work


def _fusing(site: Site, scene: Scene, seconds: float) -> Work:
    receivers = {station.id: Receiver(site, station.id) for station in site.stations}
    epochs = [
        {name: r.report(r.estimate(y)) for (name, r), y in zip(receivers.items(), samples, strict=True)}
        for _, samples in scattered_users(site, scene, seconds)
    ]

    def work() -> list[Job]:
        fusion = FusionCentre(site)
        return [partial(fusion.fuse, reports) for reports in epochs]

    return work


def _with_looks(site: Site, looks: int) -> Site:
    return replace(site, stations=tuple(replace(station, looks=looks) for station in site.stations))


def _with_partitions(site: Site, count: int) -> Site:
    """The site with so many more walls, which stand on the floor anywhere in its area and face any way."""
    assert site.area is not None
    rng, partitions = np.random.default_rng(0), []
    for number in range(count):
        angle, centre = rng.uniform(0, math.pi), rng.uniform(*site.area)
        half = _PARTITION_WIDTH_M / 2 * np.array([math.cos(angle), math.sin(angle)])
        (x0, y0), (x1, y1) = (centre - half).tolist(), (centre + half).tolist()
        corners = (x0, y0, 0.0), (x1, y1, 0.0), (x1, y1, _PARTITION_HEIGHT_M), (x0, y0, _PARTITION_HEIGHT_M)
        partitions.append(Wall(id=f"partition {number}", corners=corners))
    return replace(site, walls=(*site.walls, *partitions))
