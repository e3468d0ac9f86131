"""Finding the direct path among a snapshot's paths, given where the user stood."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.walk import Observations, in_view
from nearfix.estimation.results import Path
from nearfix.model.coordinates import DELAY
from nearfix.receiver import Receiver
from nearfix.site.model import Calibration, Site, Station
from nearfix.types import FloatArray

ANY_DIRECTION_SIGMA = 1e-6
"""A station with a `direction_sigma` is taken as imperfect. This one adds nothing to a path's own variance."""

_PROBES = 3  # direct paths that decide whether an array is imperfect. The others are then far quicker to estimate.


@dataclass(frozen=True, eq=False)
class DirectPath:
    """The direct path of one epoch."""

    path: Path
    miss: FloatArray
    """Its cosines less the expected ones."""
    variances: FloatArray
    echoes: tuple[Path, ...]


def direct_paths(
    problem: PoseProblem, station: Station, calibration: Calibration, observed: Observations, floor: float = 0.0
) -> dict[int, DirectPath]:
    """The epochs that show a path where their position says, under a calibration in the model's conventions.

    Paths weaker than `floor` times the strongest are left out.
    """
    radio = station.radio
    in_model_order = Station(
        id=station.id,
        array=station.array,
        position=station.position,
        rotation=station.rotation,
        squint=station.squint,
        plane_wave=station.plane_wave,
        subcarriers=None if radio.subcarriers is None else tuple(radio.subcarriers.tolist()),
        combiner=radio.combiner,
        calibration=calibration,
        direction_sigma=ANY_DIRECTION_SIGMA if problem.is_imperfect else station.direction_sigma,
    )
    receiver = Receiver(Site(stations=(in_model_order,), environment=problem.environment), station.id)
    found: dict[int, DirectPath] = {}
    for epoch in np.flatnonzero(in_view(station, observed.positions)).tolist():
        paths = receiver.estimate(observed.samples[epoch].reshape(radio.sample_shape)).paths
        paths = tuple(path for path in paths if abs(path.gain) >= floor * abs(paths[0].gain))
        if direct := direct_path(problem, station, paths, observed.positions[epoch]):
            found[epoch] = direct
            if len(found) == _PROBES and most_show_misfit(found.values()) and not in_model_order.direction_sigma:
                imperfect = replace(in_model_order, direction_sigma=ANY_DIRECTION_SIGMA)
                receiver = Receiver(Site(stations=(imperfect,)), station.id)
    return found


def direct_path(
    problem: PoseProblem, station: Station, paths: Sequence[Path], position: FloatArray
) -> DirectPath | None:
    """Of the paths, strongest first, the one that comes from this position, if any."""
    coordinates = np.array([path.coordinates for path in paths]).reshape(-1, 4)
    misses = problem.wrapped((coordinates - station.pose.direct_path(position))[:, problem.cosines])
    near = np.flatnonzero(np.all(np.abs(misses) < problem.tolerance, axis=1)).tolist()
    if not near:
        return None
    # A bounce off the floor may lie as near as the direct path, but it comes later.
    period = min(station.radio.periods[DELAY], 1.0)
    strong = abs(paths[near[0]].gain) / 2
    lags = (coordinates[:, DELAY] - coordinates[near[0], DELAY] + period / 2) % period
    i = min((i for i in near if abs(paths[i].gain) >= strong), key=lags.__getitem__)
    variances = np.maximum(paths[i].wavefront_covariance.diagonal()[problem.cosines], 1e-16)
    return DirectPath(paths[i], misses[i], variances, (*paths[:i], *paths[i + 1 :]))


def most_show_misfit(found: Collection[DirectPath]) -> bool:
    return 2 * sum(one.path.misfit > 0 for one in found) > len(found)
