"""One trial of the paper's four-station scene, through the whole loop with both sets of algorithms."""

import functools
import math

import numpy as np

from nearfix.bounds import channel_bound, path_bounds, position_bound
from nearfix.estimation.measurement import Report, to_records
from nearfix.estimation.results import ChannelEstimate, Path
from nearfix.locator import Locator
from nearfix.paper import gfcl
from nearfix.site.model import Station
from nearfix.types import FloatArray
from nearfix_simulator.experiments.results import SNRS_DB, Settings, Trials, nmse
from nearfix_simulator.scenes import OpenScene, Uplink
from nearfix_simulator.sites import paper_site

SITE = paper_site()
USER = np.array([25.0, 18.0])
PATHS = 2
ALGORITHMS = ("Published", "Default")
"""The order along the algorithm axis. The published ones are told the path count, the default ones nothing."""
STAGES = ("before", "after")


@functools.cache
def locators() -> tuple[Locator, Locator]:
    return Locator(SITE, "published", paths=PATHS), Locator(SITE)


def trial(settings: Settings, seed: np.random.SeedSequence) -> Trials:
    """`measure` at every SNR, with the same scatterers."""
    rng = np.random.default_rng(seed)
    scene = OpenScene(layout_seed=int(rng.integers(2**32)))
    found = [measure(scene.uplink(SITE, USER, rng, snr)) for snr in SNRS_DB]
    return {key: np.array([measured[key] for measured in found]) for key in found[0]} | {"gap": scatterer_gaps(scene)}


def scatterer_gaps(scene: OpenScene) -> FloatArray:
    """At each station, the beams (2/M in cos θ) between the direct path and the scatterer, which stays in place."""
    waves = scene.propagate(SITE, np.append(USER, 0.0), np.random.default_rng(0))
    cosines = [station.pose.direct_path(own.sources)[:, 0] for station, own in zip(SITE.stations, waves, strict=True)]
    return np.asarray(np.abs(np.diff(cosines))[:, 0] * [station.array.antennas / 2 for station in SITE.stations])


def measure(uplink: Uplink) -> Trials:
    """Errors and their bounds, NaN where there is no estimate.

    `los` is (algorithms, stations, angle and range). `position` holds each station alone, their plain average,
    the published GFCL on the strongest paths only, and each algorithm's fix, in metres.
    `nmse` is (algorithms, stages, stations).
    """
    runs = [locator.run(uplink.samples) for locator in locators()]
    direct = [[_strongest(estimate) for estimate in run.initial] for run in runs]
    cosines, inverse_ranges = np.transpose([station.pose.direct_path([*USER, 0.0])[:2] for station in SITE.stations])
    truth = np.column_stack([np.arccos(cosines), 1 / inverse_ranges])
    los = [[_angle_and_range(*pair) for pair in zip(SITE.stations, paths, strict=True)] for paths in direct]
    los_bound = [
        np.diag(path_bounds(station.array, [angle], [distance], [1.0], 1 / snr)[0])
        for station, (angle, distance), snr in zip(SITE.stations, truth, uplink.snrs, strict=True)
    ]

    alone = [
        _place(gfcl.source_position(s, p, 0.0) if p else None) for s, p in zip(SITE.stations, direct[0], strict=True)
    ]
    strongest = {
        s.id: Report(to_records(e.paths[:1]), e.noise_variance)
        for s, e in zip(SITE.stations, runs[0].initial, strict=True)
        if e
    }
    fixes = [gfcl.fuse(SITE, strongest), *(run.fix for run in runs)]
    positions = np.array([*alone, np.mean(alone, axis=0), *(_place(fix.position) for fix in fixes)])
    bound = position_bound(SITE, USER, uplink.snrs)

    errors = np.full((len(runs), len(STAGES), len(SITE.stations)), np.nan)
    for a, stage, i in np.ndindex(errors.shape):
        if estimate := (runs[a].refined[i] if stage else None) or runs[a].initial[i]:
            errors[a, stage, i] = nmse(estimate.channel, uplink.channels[i])
    return {
        "los": np.array(los) - truth,
        "los_bound": np.array(los_bound),
        "position": np.linalg.norm(positions - USER, axis=1),
        "position_bound": np.array(math.nan if bound is None else np.trace(bound)),
        "nmse": errors,
        "nmse_bound": np.array([channel_bound(channel, PATHS, uplink.noise_variance) for channel in uplink.channels]),
    }


def _strongest(estimate: ChannelEstimate | None) -> Path | None:
    return estimate.paths[0] if estimate and estimate.paths else None


def _angle_and_range(station: Station, path: Path | None) -> tuple[float, float]:
    """The range is held to the Rayleigh distance for both algorithms, as the published one does by itself."""
    return (path.angle, min(path.range, station.array.rayleigh_distance)) if path else (math.nan, math.nan)


def _place(position: FloatArray | None) -> FloatArray:
    return np.full(2, np.nan) if position is None else position
