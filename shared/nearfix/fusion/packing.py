"""A site as the records that fusion's kernels read."""

import math

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import observed_mask
from nearfix.fusion.allowances import echo_cells
from nearfix.fusion.environments import EnvironmentModel
from nearfix.fusion.kernels.cues import CUE_NAMES
from nearfix.fusion.kernels.records import CLOCK, HEIGHT, SITE, STATION, PackedSite, PackedStation
from nearfix.model.coordinates import COSINE, DELAY, SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

SURFACE_M = 2.0
"""A typical distance to the floor or the ceiling from the nearer of a user and an array."""
LEVEL = 0.95
"""A wall whose normal rises by more than this (within 18° of upright) is a floor or a ceiling."""
INFLATION_EXPONENT = 0.4
"""The inflation of a covariance falls as this power of a radio's resolution cells. It is chosen, not fitted."""
# These two are chosen on the simulator's rooms, with and without blocked paths.
SMALL_STATION_INFLATION = 4.5
"""The most for a station of one to three antennas, whose own allowances already hold much of what echoes do."""
SMALL_STATION_LOG_BOUNCE_ODDS = -1.5
"""Such a station reports one path, so no stronger or earlier one can speak against a bounce. This takes their place."""


def site_extent(site: Site) -> float:
    """The diagonal of the stations and the area, in metres: the scale of the distances in a site."""
    corners = np.array([*(station.position[:2] for station in site.stations), *(site.area or ())])
    aperture = max(station.array.aperture for station in site.stations)
    return max(float(np.hypot(*np.ptp(corners, axis=0))), aperture if site.area else 10 * aperture)


def site_sizes(site: Site) -> FloatArray:
    """How far users spread in x, y and z, in metres. A known height counts as 1."""
    extent = site_extent(site)
    low, high = site.height_range or (0.0, 1.0)
    return np.append(np.maximum(np.ptp(site.area, axis=0), extent / 100) if site.area else (extent, extent), high - low)


def is_timed(station: Station) -> bool:
    """Whether it measures delays on the site's clock."""
    return station.timing_sigma is not None and DELAY in station.radio.observes


def _has_shared_clock(site: Site) -> bool:
    """One station's delay only tells the user's clock, so delays say where the user is from two stations on."""
    return sum(map(is_timed, site.stations)) > 1


def uses_time_differences(site: Site) -> bool:
    """Whether delays alone must propose positions, because some station on the shared clock has no sharp bearing."""
    timed = [station for station in site.stations if is_timed(station)]
    return len(timed) > 2 and any(station.radio.is_small for station in timed)


def _uses_walls(site: Site, station: Station) -> bool:
    """A line on one subcarrier has no delay or elevation to tell a direct path by, and reports its weak paths too."""
    in_room = site.environment == "reflective" and site.area is not None and not site.walls
    is_line = station.array.dimensions == 1 and not station.array.all_round and not station.radio.is_small
    return in_room and site.dimensions == 2 and is_line and DELAY not in station.radio.observes


def _has_route_by_floor(site: Site, station: Station) -> bool:
    """Whether `fusion.routes` knows the floor or the ceiling, so that its echo needs no guess at where that is."""
    return not station.radio.is_small and any(abs(wall.normal[HEIGHT]) > LEVEL for wall in site.walls)


def pack_stations(site: Site, environment: EnvironmentModel) -> NDArray[np.void]:
    """A `PackedStation` for each station."""
    records = np.zeros(len(site.stations), STATION)
    shared_clock = _has_shared_clock(site)
    extent = site_extent(site)
    for index, station in enumerate(site.stations):
        packed: PackedStation = records[index]
        array, radio, pose = station.array, station.radio, station.pose
        packed.position = np.array(pose.position)
        packed.frame = pose.frame
        packed.frame_derivatives = np.cross(pose.hinges, pose.frame[:, None])
        packed.pose_covariance = station.full_pose_covariance
        packed.has_pose_error = bool(station.full_pose_covariance.any())
        packed.two_sided = array.all_round and array.dimensions < 3 and COSINE in radio.measures
        has_useful_delay = shared_clock and is_timed(station)
        packed.usable_mask = observed_mask([i for i in radio.measures if i != DELAY or has_useful_delay])
        packed.timing_variance = (SPEED_OF_LIGHT * (station.timing_sigma or 0.0)) ** 2
        packed.periods = radio.live_periods
        packed.cosine_resolution = radio.resolution[COSINE]
        packed.delay_resolution = SPEED_OF_LIGHT * radio.resolution[DELAY]
        if site.environment == "reflective" and array.dimensions == 1 and not _has_route_by_floor(site, station):
            # A panel tells a bounce by its elevation, and needs none of this.
            # With the two ends h₁ and h₂ from the surface, the bounce's squared length is r² + 4·h₁·h₂.
            packed.bounce_excess_m2 = 4 * SURFACE_M * (SURFACE_M + abs(station.position[2] - site.user_height))
        packed.uses_walls = _uses_walls(site, station)
        packed.pattern_exponent = (
            0.0 if array.all_round or COSINE not in radio.measures else environment.pattern_exponent
        )
        packed.inflation = 1 + environment.inflation / echo_cells(radio, extent) ** INFLATION_EXPONENT
        packed.reports_first_arrival = radio.is_small and has_useful_delay
        if radio.is_small:
            packed.inflation = min(packed.inflation, SMALL_STATION_INFLATION)
            packed.log_bounce_odds = SMALL_STATION_LOG_BOUNCE_ODDS
        packed.aperture = array.aperture
        packed.samples = math.prod(radio.sample_shape)
    return records


def pack_site(site: Site, environment: EnvironmentModel) -> NDArray[np.void]:
    """A vector of one `PackedSite`."""
    records = np.zeros(1, SITE)
    packed: PackedSite = records[0]
    extent = site_extent(site)
    packed.dimensions = site.dimensions
    packed.unknowns = CLOCK + 1 if _has_shared_clock(site) else site.dimensions
    packed.extent = extent
    # A range is worth using if it tells parts of the site apart. A lone station has nothing else, so it takes a vaguer.
    packed.vaguest_inverse_range = (2 if len(site.stations) > 1 else 6) / extent
    packed.ok_error = site.ok_error
    if site.area:
        packed.max_range = 2 * extent
        lower, upper = np.array(site.area)
    else:
        packed.max_range = max(10 * extent, *(station.array.rayleigh_distance for station in site.stations))
        middle = np.mean([station.position[:2] for station in site.stations], axis=0)
        lower, upper = middle - packed.max_range - extent, middle + packed.max_range + extent
    low, high = site.height_range or (site.user_height, site.user_height)
    packed.lower = np.array([*lower, low, 0])
    packed.upper = np.array([*upper, high, 0])
    packed.centre = (packed.lower + packed.upper) / 2
    # A height or a clock that nothing measures keeps the variance size² / 2π, and so cancels against the volume in R.
    sizes = np.append(site_sizes(site), extent)
    packed.log_volume = np.log(sizes[: packed.unknowns]).sum()
    packed.prior_precision = 2 * math.pi / sizes**2
    packed.prior_precision[:HEIGHT] = (4 / packed.max_range) ** 2
    packed.degrees_of_freedom = environment.degrees_of_freedom
    packed.own_variance_share = environment.own_variance_share
    packed.log_coincidence = math.log(environment.coincidence) if environment.coincidence else -math.inf
    packed.weights.vector = np.array([environment.weights.get(name, 0.0) for name in CUE_NAMES])
    return records
