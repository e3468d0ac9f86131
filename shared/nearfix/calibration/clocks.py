"""The constant delay of each station that is on the site's clock, as from its cables.

Station s measures the delay τ[s, n] = t_n + |p_n − c_s|/c + d_s on the direct path of an epoch sent at the time t_n.
Its own delay d_s is the median over n of its estimate of t_n less that of the stations before it. The differences are
known only modulo the band's period, so they are unwrapped about their circular mean first.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nearfix.calibration import small_stations
from nearfix.calibration.direct_paths import direct_paths
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.walk import Walk, spread
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.places.band import Band
from nearfix.model.coordinates import DELAY
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Calibration, Site

_EPOCHS = 48  # enough for one median


def synchronised(site: Site, walk: Walk, calibrated: Collection[int]) -> Site:
    """The site with the `calibrated` stations' delays shifted so that they agree on when each epoch was sent.

    A station that was not calibrated sets the time, if there is one on the site's clock.
    """
    timed = [
        i
        for i, station in enumerate(site.stations)
        if station.timing_sigma is not None and DELAY in station.radio.observes and not measures_position(site, station)
    ]
    shifted = [i for i in timed if i in calibrated and site.stations[i].combiner is None]
    if len(timed) < 2 or not shifted:
        return site
    walk = walk.only(spread(len(walk.epochs), _EPOCHS))
    stations = list(site.stations)
    first = next((i for i in timed if i not in shifted), shifted[0])
    known = _sending_times(site, walk, first)
    for i in (i for i in shifted if i != first):
        station = stations[i]
        own = _sending_times(site, walk, i)
        gaps = np.array([time - known[epoch] for epoch, time in own.items() if epoch in known])
        if len(gaps) and station.calibration is not None and station.calibration.delays is not None:
            band = Band(station.radio.offsets)
            circular_mean = np.angle(np.exp(2j * np.pi * gaps / band.period).sum()) * band.period / (2 * np.pi)
            lag = circular_mean + np.median(band.wrapped(gaps - circular_mean))
            calibration = replace(station.calibration, delays=station.calibration.delays + lag)
            stations[i] = replace(station, calibration=calibration)
            known = {epoch: time - lag for epoch, time in own.items()} | known
    return replace(site, stations=tuple(stations))


def _sending_times(site: Site, walk: Walk, column: int) -> dict[int, float]:
    """For each epoch with a direct path, its delay less its time of flight."""
    station = site.stations[column]
    if station.radio.is_small:
        return small_stations.sending_times(site, walk, column)
    observed = walk.observations(station, column)
    calibration = Calibration(model_gains(station), delays=model_delays(station))
    flights = station.pose.direct_path(observed.positions)[:, DELAY]
    found = direct_paths(PoseProblem(station), station, calibration, observed)
    return {int(observed.epochs[i]): (found_path.path.delay or 0.0) - flights[i] for i, found_path in found.items()}
