"""Fixes and tracks as the LocationData of 3GPP TS 29.572, the API of a 5G network's location management function."""

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from nearfix.fusion.results import CHI2_95, CHI2_95_3D
from nearfix.geodesy.earth import Earth, Estimate, identity, speed_and_bearing
from nearfix.types import FloatArray

_CONFIDENCE = 95
_UNIX_TIMES = 1e9, 1e10
"""A time in this range, from 2001 on, is taken for Unix time."""
_HIGHEST, _FASTEST = 32767.0, 2047.0
"""The schema's limits, in metres and km/h."""


def location(earth: Earth, estimate: Estimate) -> dict[str, Any]:
    """The estimate's user, epoch, time and status, with its `locationData`, which is None without a position."""
    return identity(estimate) | {"locationData": estimate["position_m"] and _location_data(earth, estimate)}


def _location_data(earth: Earth, estimate: Estimate) -> dict[str, Any]:
    position, covariance = estimate["position_m"], np.array(estimate["covariance_m2"])
    longitude, latitude, altitude = earth.geodetic(position).tolist()
    here, solid = earth.to_enu_at(longitude, latitude), len(position) == 3
    ellipse, point = _uncertainty(here, covariance), {"lon": longitude, "lat": latitude}
    geodetic: dict[str, Any] = {"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": point, "uncertaintyEllipse": ellipse}
    if solid:
        geodetic["shape"], geodetic["uncertaintyAltitude"] = "POINT_ALTITUDE_UNCERTAINTY", ellipse.pop("vertical")
        geodetic["altitude"] = min(max(altitude, -_HIGHEST), _HIGHEST)
    local = {
        "shape": "LOCAL_3D_POINT_UNCERTAINTY_ELLIPSOID" if solid else "LOCAL_2D_POINT_UNCERTAINTY_ELLIPSE",
        "localOrigin": _local_origin(*earth.origin),
        "point": dict(zip("xyz"[: len(position)], earth.enu(position).tolist(), strict=False)),
        "uncertaintyEllipsoid" if solid else "uncertaintyEllipse": _uncertainty(earth.to_enu, covariance),
    }
    fulfilled = "FULFILLED" if estimate["status"] == "ok" else "NOT_FULFILLED"
    data: dict[str, Any] = {
        "locationEstimate": geodetic | {"confidence": _CONFIDENCE},
        "localLocationEstimate": local | {"confidence": _CONFIDENCE},
        "accuracyFulfilmentIndicator": f"REQUESTED_ACCURACY_{fulfilled}",
    }
    if _UNIX_TIMES[0] <= (time := estimate.get("time_s") or 0) < _UNIX_TIMES[1]:
        data["timestampOfLocationEstimate"] = datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    if velocity := estimate.get("velocity_m_s"):
        # Only the level kind: the schema's richer kinds match this one too, which its `oneOf` forbids.
        speed, bearing = speed_and_bearing(here, velocity)
        data["velocityEstimate"] = {"hSpeed": min(3.6 * speed, _FASTEST), "bearing": round(bearing) % 360}
    return data


def _local_origin(latitude: float, longitude: float, altitude: float) -> dict[str, Any]:
    """Local coordinates are east, north and up from the origin, so its place, to a millimetre, names the frame."""
    name = f"geo:{latitude:z.8f},{longitude:z.8f},{altitude:z.3f}"  # a URI of RFC 5870
    return {"coordinateId": name, "point": {"lon": longitude, "lat": latitude}}


def _uncertainty(to_enu: FloatArray, covariance: FloatArray) -> dict[str, float]:
    """An ellipse, or an upright ellipsoid, that holds the 95% region and lies at whole degrees clockwise from north.

    On those axes the covariance is D^½ R D^½, with D diagonal and R the correlations that rounding and a tilt leave.
    Since R ≤ λ I for its largest eigenvalue λ, the region of λ D holds that of the covariance, and touches it.
    """
    d = len(covariance)
    enu = to_enu[:d, :d] @ covariance @ to_enu[:d, :d].T
    degrees = round(math.degrees(math.atan2(2 * enu[0, 1], enu[1, 1] - enu[0, 0]) / 2)) % 180
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    axes = np.array([[sin, cos, 0], [cos, -sin, 0], [0, 0, 1]])[:d, :d]
    turned = axes @ enu @ axes.T
    sigmas = np.sqrt(np.maximum(np.diag(turned), 1e-24))
    widening = np.linalg.eigvalsh(np.clip(turned / np.outer(sigmas, sigmas), -1, 1))[-1]
    major, minor, *vertical = (sigmas * math.sqrt(widening * (CHI2_95_3D if d == 3 else CHI2_95))).tolist()
    shape = {"semiMajor": max(major, minor), "semiMinor": minor, "orientationMajor": degrees}
    return shape | ({"vertical": vertical[0]} if vertical else {})
