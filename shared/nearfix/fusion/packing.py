"""A site as the records that fusion's kernels read."""

import math

import numpy as np

from nearfix.fusion.allowances import echo_cells
from nearfix.fusion.environments import Environment
from nearfix.fusion.kernels.records import CLOCK, HEIGHT, SETTING, STATION, Records
from nearfix.measurement import observed_mask
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

SURFACE_M = 2.0
"""A typical distance to the floor or the ceiling from the nearer of a user and an array."""


def site_extent(site: Site) -> float:
    """The diagonal of the stations and the area, in metres: the scale of the distances in a site."""
    corners = np.array([*(station.position[:2] for station in site.stations), *(site.area or ())])
    apertures = max(station.array.aperture for station in site.stations)
    return max(float(np.hypot(*np.ptp(corners, axis=0))), apertures if site.area else 10 * apertures)


def site_sizes(site: Site) -> FloatArray:
    """How far users spread in x, y and z, in metres. A known height counts as 1."""
    extent, (low, high) = site_extent(site), site.height_range or (0.0, 1.0)
    return np.append(np.maximum(np.ptp(site.area, axis=0), extent / 100) if site.area else (extent, extent), high - low)


def _is_timed(station: Station) -> bool:
    return station.timing_sigma is not None and DELAY in station.radio.observes


def _hears_walls(site: Site, station: Station) -> bool:
    """A line on one subcarrier has no delay or elevation to tell a direct path by, and reports its weak paths too."""
    array, in_room = station.array, site.environment == "reflective" and site.area is not None
    is_line = array.dimensions == 1 and not array.all_round
    return in_room and site.dimensions == 2 and is_line and DELAY not in station.radio.observes


def pack_stations(site: Site, environment: Environment) -> Records:
    """A STATION for each station."""
    records, shared_clock = np.zeros(len(site.stations), STATION), sum(map(_is_timed, site.stations)) > 1
    extent = site_extent(site)
    for record, station in zip(records, site.stations, strict=True):
        radio, pose = station.radio, station.pose
        useless = {DELAY: not (shared_clock and _is_timed(station)), INVERSE_RANGE: radio.plane_wave}
        record.position, record.frame, record.turns = (
            pose.position,
            pose.frame,
            np.cross(pose.hinges, pose.frame[:, None]),
        )
        record.pose_covariance, record.uncertain = station.full_pose_covariance, station.full_pose_covariance.any()
        record.two_sided = station.array.all_round and station.array.dimensions < 3
        record.usable = observed_mask([i for i in radio.observes if not useless.get(i)])
        record.timing_variance = (SPEED_OF_LIGHT * (station.timing_sigma or 0.0)) ** 2
        record.periods, record.delay_resolution = radio.periods, SPEED_OF_LIGHT * radio.resolution[DELAY]
        if site.environment == "reflective" and station.array.dimensions == 1:  # a panel tells such an echo by itself
            record.bounce_m2 = 4 * SURFACE_M * (SURFACE_M + abs(station.position[2] - site.user_height))
        record.beam, record.hears_walls = radio.resolution[COSINE], _hears_walls(site, station)
        record.pattern = 0.0 if station.array.all_round else environment.pattern
        record.inflation = 1 + environment.inflation / echo_cells(radio, extent) ** 0.4
        record.aperture, record.samples = station.array.aperture, math.prod(radio.sample_shape)
    return records


def pack_setting(site: Site, environment: Environment) -> Records:
    """A vector of one SETTING."""
    records, extent = np.zeros(1, SETTING), site_extent(site)
    setting = records[0]
    setting.dimensions = site.dimensions
    setting.unknowns = CLOCK + 1 if sum(map(_is_timed, site.stations)) > 1 else site.dimensions
    setting.extent, setting.ok_error = extent, site.ok_error
    if site.area:
        setting.farthest, (lower, upper) = 2 * extent, np.array(site.area)
    else:
        setting.farthest = max(10 * extent, *(station.array.rayleigh_distance for station in site.stations))
        middle = np.mean([station.position[:2] for station in site.stations], axis=0)
        lower, upper = middle - setting.farthest - extent, middle + setting.farthest + extent
    low, high = site.height_range or (site.user_height, site.user_height)
    setting.lower, setting.upper = (*lower, low, 0), (*upper, high, 0)
    setting.centre = (setting.lower + setting.upper) / 2
    # What no measurement tells is bounded by the site's size. An entry that stays unknown cancels against the volume.
    sizes = np.append(site_sizes(site), extent)
    setting.log_volume = np.log(sizes[: setting.unknowns]).sum()
    setting.vague = 2 * math.pi / sizes**2
    setting.vague[:HEIGHT] = 16 / setting.farthest**2
    setting.tail, setting.own_share = environment.tail, environment.own_share
    setting.log_coincidence = math.log(environment.coincidence) if environment.coincidence else -math.inf
    for cue, weight in environment.weights.items():
        setting.weights[cue] = weight
    return records
