"""Packed measurements as the JSON values of `nearfix.messages.paths`. Done only when somebody reads them."""

import math
from typing import Any

import numpy as np

from nearfix.estimation.measurement import MEASUREMENT, PLACE, observed_coordinates
from nearfix.messages.limits import MAX_MAGNITUDE
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.model.radio import UNKNOWN_COSINE_VARIANCE

_NAMES = "cosine", "inverse_range_per_m", "up_cosine", "delay_s"


def spell(records: bytes) -> dict[str, list[dict[str, Any]]]:
    """The keys "paths" and "places" of a reply. Plain values, since building the messages takes five times as long."""
    paths, places = [], []
    for kind, behind, mask, mean, full, _, gain, weight in np.frombuffer(records, MEASUREMENT).tolist():
        observed, rows = observed_coordinates(mask), full.tolist()
        covariance = [[rows[min(i, j)][max(i, j)] for j in observed] for i in observed]
        known = math.isfinite(sum(map(sum, covariance))) and all(rows[i][i] > 0 for i in observed)
        if kind == PLACE:
            position = mean[:3].tolist()
            places.append({"position_m": position, "covariance_m2": covariance if known else None, "weight": weight})
            continue
        u, q, v, delay = mean.tolist()
        has_up = UP_COSINE in observed
        has_direction = rows[COSINE][COSINE] != UNKNOWN_COSINE_VARIANCE
        has_elevation = has_up and has_direction
        ahead = math.sqrt(max(1 - u * u - v * v, 0)) * (-1 if behind else 1)
        paths.append(
            {
                "cosine": u,
                "inverse_range_per_m": q,
                "up_cosine": v if has_up else None,
                "delay_s": delay if DELAY in observed else None,
                "gain": {"re": gain.real, "im": gain.imag},
                "coordinates": [_NAMES[i] for i in observed],
                "wavefront_covariance": covariance if known else None,
                "angle_deg": math.degrees(math.acos(min(max(u, -1), 1))) if has_direction else None,
                "range_m": 1 / q if q > 1 / MAX_MAGNITUDE else None,
                "azimuth_deg": math.degrees(math.atan2(ahead, u)) if has_elevation else None,
                "elevation_deg": math.degrees(math.asin(min(max(v, -1), 1))) if has_elevation else None,
            }
        )
    return {"paths": paths, "places": places}
