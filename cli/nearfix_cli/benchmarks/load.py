"""Drives a local cluster as radios and a client would, and measures it from outside."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import httpx
import numpy as np

from nearfix.client import FusionClient, StationClient
from nearfix.errors import NearfixError
from nearfix.locator import Locator
from nearfix.messages.fields import ComplexVector
from nearfix.messages.snapshots import Snapshot, SnapshotMessage
from nearfix.site.model import Site
from nearfix_cli.benchmarks.cluster import FUSION, Cluster
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import paper_site

LATENCY_RATE = 20
RETENTION_SECONDS = 60
"""Short, so that a long run includes the cost of removing old work and does not fill the disk."""
DEADLINE_PER_STATION = 0.05
"""The default deadline at four stations. More stations share the same cores here, so their reports take longer."""
BATCH = 64
"""Snapshots in a request. The users take turns: fix n is that of user n mod U, at epoch n div U."""
PAGE = 64
"""The most epochs of each user whose channels are read in one request."""
_FIXES_UNDER_WAY = 160
_STARTED_TOGETHER = 8
_POSITIONS = 256
_ALONE_SECONDS = 2.0
"""The single process is timed for this long, or for a third of a shorter run."""
_MEMORY_READINGS = 5
_READ_SINGLY = 128
_PATIENCE = 120


@dataclass(frozen=True)
class Reading:
    """Of channels that nobody had read before."""

    cpu: float
    """Seconds of the stations' CPU to refine and serve all channels of one fix."""
    refined: float
    """The share that were refined."""
    per_request: float


@dataclass(frozen=True)
class Run:
    fixes: int
    """With every station's report."""
    revisions: int
    seconds: float
    """Until the last prior was on its station's disk."""
    error: float
    station_cpu: float
    fusion_cpu: float
    driver_cpu: float
    memory: list[float]
    alone: float
    """Seconds of CPU for a fix in one process, without the services."""
    paged: Reading
    """In binary pages."""
    singly: Reading
    """As JSON, with a request for each."""


def site_of(stations: int) -> Site:
    """The paper's site, or its square with this many stations along the same two sides."""
    site = paper_site()
    if stations == len(site.stations):
        return site
    top, right = site.stations[0], site.stations[2]
    along = np.repeat(np.linspace(0, 45, math.ceil(stations / 2)), 2).tolist()
    poses = ((right, (50.0, x, 0.0)) if n % 2 else (top, (x, 50.0, 0.0)) for n, x in enumerate(along[:stations]))
    return replace(site, stations=tuple(replace(s, id=f"bs{n}", position=p) for n, (s, p) in enumerate(poses, 1)))


class Load:
    def __init__(self, stations: int, users: int, folder: Path) -> None:
        self._users = users
        site, rng = site_of(stations), np.random.default_rng(0)
        self._positions = rng.uniform(5, 40, (_POSITIONS, 2))
        self._samples = OpenScene().uplinks(site, self._positions, rng).samples
        self._names = [station.id for station in site.stations]
        settings = {"NEARFIX_RETENTION_S": RETENTION_SECONDS, "NEARFIX_DEADLINE_S": DEADLINE_PER_STATION * stations}
        self._cluster = Cluster(site, folder, {name: str(value) for name, value in settings.items()})
        self._progress = threading.Condition()
        self._revisions = self._complete = 0
        self._completed_at = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            cluster = stack.enter_context(self._cluster)
            cluster.start(FUSION, self._names[0])  # on a first run, these compile the kernels for the rest
            for first in range(1, len(self._names), _STARTED_TOGETHER):
                cluster.start(*self._names[first : first + _STARTED_TOGETHER])
            stream = cluster.http.send(
                cluster.http.build_request("GET", cluster.url(FUSION) + "/v1/stream"), stream=True
            )
            threading.Thread(target=self._read, args=[stream], daemon=True).start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def latencies(self, seconds: float) -> list[float]:
        """Post one JSON snapshot to each station in turn. The clock starts before the last of those requests."""
        found, start, warm_up = [], time.perf_counter(), 5
        http, urls = self._cluster.http, [self._cluster.url(name) + "/v1/snapshots" for name in self._names]
        for epoch in range(round(seconds * LATENCY_RATE) + warm_up):
            vectors = map(ComplexVector.from_array, self._samples[epoch % _POSITIONS])
            bodies = [SnapshotMessage(user="timed", epoch=epoch, samples=v).model_dump_json() for v in vectors]
            requests = [http.build_request("POST", url, content=body) for url, body in zip(urls, bodies, strict=True)]
            target = self._complete + 1
            time.sleep(max(start + epoch / LATENCY_RATE - time.perf_counter(), 0))
            for request in requests:
                posted = time.perf_counter()
                http.send(request).raise_for_status()
            self._await_complete(target)
            found.append(self._completed_at - posted)
        return found[warm_up:]

    def saturate(self, seconds: float) -> Run:
        """Send binary batches as fast as their fixes come back."""
        self._await_priors()
        before, complete, revisions = self._counters(), self._complete, self._revisions
        memory: list[float] = []
        start, sent = time.perf_counter(), 0
        with ExitStack() as stack:
            pool = stack.enter_context(ThreadPoolExecutor(4))
            clients = [stack.enter_context(StationClient(self._cluster.url(name))) for name in self._names]
            while len(memory) < _MEMORY_READINGS:
                self._await_complete(complete + sent + BATCH - _FIXES_UNDER_WAY)
                list(pool.map(StationClient.send, clients, self._batches(range(sent, sent + BATCH))))
                sent += BATCH
                if time.perf_counter() - start > seconds * (len(memory) + 1) / _MEMORY_READINGS:
                    memory.append(self._total("process_resident_memory_bytes", FUSION, *self._names))
        self._await_complete(complete + sent)
        self._await_priors()
        elapsed = time.perf_counter() - start
        station_cpu, fusion_cpu, driver_cpu = np.subtract(self._counters(), before).tolist()
        counts = sent, self._revisions - revisions, elapsed, self._error(range(sent)[-BATCH:])
        earlier, latest = range(sent - _READ_SINGLY), range(sent - _READ_SINGLY, sent)
        readings = self._reading(self._in_pages, earlier[-PAGE * self._users :]), self._reading(self._singly, latest)
        alone = self._alone(min(seconds / 3, _ALONE_SECONDS))
        return Run(*counts, station_cpu, fusion_cpu, driver_cpu, memory, alone, *readings)

    def _alone(self, seconds: float) -> float:
        locator = Locator(self._cluster.site)
        passes: list[float] = []
        while len(passes) < 3 or sum(passes[1:]) < seconds:  # the first only warms up
            start = time.thread_time()
            for samples in self._samples:
                locator.locate(samples)
            passes.append(time.thread_time() - start)
        return float(np.median(passes[1:])) / _POSITIONS

    def _reading(self, read: Callable[[StationClient, range], Iterator[list[str]]], fixes: range) -> Reading:
        """`read` gives the stages of the channels in each reply."""
        before, replies = self._counters()[0], list[list[str]]()
        for name in self._names:
            with StationClient(self._cluster.url(name)) as station:
                replies += read(station, fixes)
        cpu, stages = self._counters()[0] - before, list(itertools.chain(*replies))
        count = max(len(stages), 1)  # retention may have removed some
        return Reading(cpu * len(self._names) / count, stages.count("refined") / count, count / len(replies))

    def _in_pages(self, station: StationClient, fixes: range) -> Iterator[list[str]]:
        for turn in range(min(self._users, len(fixes))):
            own = fixes[turn :: self._users]
            (user, first), (_, last) = self._key(own[0]), self._key(own[-1])
            yield [channel.stage for channel in station.channels(user, first_epoch=first, last_epoch=last)]

    def _singly(self, station: StationClient, fixes: range) -> Iterator[list[str]]:
        for fix in fixes:
            channel = station.channel(*self._key(fix))
            yield [channel.stage] if channel else []

    def _key(self, fix: int) -> tuple[str, int]:
        """The user and the epoch."""
        return f"u{fix % self._users}", fix // self._users

    def _batches(self, fixes: range) -> Iterator[list[Snapshot]]:
        rows = self._samples[np.mod(fixes, _POSITIONS)].astype(np.complex64)
        for samples in rows.swapaxes(0, 1):
            yield [Snapshot(*self._key(fix), vector) for fix, vector in zip(fixes, samples, strict=True)]

    def _error(self, fixes: range) -> float:
        with FusionClient(self._cluster.url(FUSION)) as fusion:
            made = [fusion.fix(*self._key(fix)) for fix in fixes]
        found = [fix.position_m if fix and fix.position_m else (math.inf, math.inf) for fix in made]
        return float(np.median(np.linalg.norm(np.array(found) - self._positions[np.mod(fixes, _POSITIONS)], axis=1)))

    def _counters(self) -> list[float]:
        cpu = (self._total("process_cpu_seconds_total", *group) for group in (self._names, [FUSION]))
        return [*cpu, time.process_time()]

    def _total(self, metric: str, *names: str, **labels: str) -> float:
        return sum(self._cluster.metric(name, metric, **labels) for name in names)

    def _read(self, stream: httpx.Response) -> None:
        """Looks for a word instead of parsing each fix, to leave the cores to the services."""
        rest = b""
        with suppress(httpx.TransportError):
            for chunk in stream.iter_raw():
                *lines, rest = (rest + chunk).split(b"\n")
                fixes = [line for line in lines if line.startswith(b"data:")]
                if fixes:
                    with self._progress:
                        self._revisions += len(fixes)
                        self._complete += sum(b'"state":"missing"' not in fix for fix in fixes)
                        self._completed_at = time.perf_counter()
                        self._progress.notify()

    def _await_complete(self, count: int) -> None:
        with self._progress:
            if not self._progress.wait_for(lambda: self._complete >= count, _PATIENCE):
                raise NearfixError(
                    f"No fix came for {_PATIENCE} s. Fusion's log ends: {self._cluster.log(FUSION)[-800:]}"
                )

    def _await_priors(self) -> None:
        give_up = time.monotonic() + _PATIENCE
        while self._total("nearfix_queue_depth", FUSION, queue="priors"):
            if time.monotonic() > give_up:
                raise NearfixError(f"Priors stayed undelivered. Fusion's log ends: {self._cluster.log(FUSION)[-800:]}")
            time.sleep(0.02)
