"""Fixes and tracks as the features of GeoJSON (RFC 7946)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import confidence_ellipse
from nearfix.geodesy.earth import Earth, Estimate, identity, speed_and_bearing
from nearfix.site.model import Site
from nearfix.types import FloatArray

MEDIA_TYPE = "application/geo+json"
_SIDES = 24
_TURNS = np.arange(_SIDES) * 2 * math.pi / _SIDES
_CIRCLE = np.stack([np.cos(_TURNS), np.sin(_TURNS)], axis=1) / math.cos(math.pi / _SIDES)
"""Counter-clockwise corners of a polygon around the unit circle, so that the region is not made smaller."""
_WIDEST = 100e3
"""Metres. A longer ellipse says nothing of where the user is, and has no polygon."""


def features(earth: Earth, estimate: Estimate) -> list[dict[str, Any]]:
    """A point, and a polygon that holds the 95% ellipse. Without a position, one feature with no geometry."""
    kind = "state" if "velocity_m_s" in estimate else "fix"
    properties = {"kind": kind, **identity(estimate)}
    if estimate["position_m"] is None:
        return [_feature(None, properties)]
    position, ((xx, xy, *_), (_, yy, *_)) = np.array(estimate["position_m"]), estimate["covariance_m2"][:2]
    ellipse = confidence_ellipse(xx, xy, yy)
    cos, sin = math.cos(ellipse.orientation), math.sin(ellipse.orientation)
    points = np.tile(position, (_SIDES + 1, 1))
    if drawn := ellipse.semi_major < _WIDEST:
        points[1:, :2] += _CIRCLE * (ellipse.semi_major, ellipse.semi_minor) @ [[cos, sin], [-sin, cos]]
    centre, *corners = _unbroken(earth.geodetic(points)).tolist()
    sizes = {"semi_major_m": ellipse.semi_major, "semi_minor_m": ellipse.semi_minor}
    if kind == "state":
        sizes["speed_m_s"], sizes["bearing_deg"] = speed_and_bearing(earth.to_enu, estimate["velocity_m_s"])
    point = _feature({"type": "Point", "coordinates": centre}, properties | sizes)
    polygon = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    return [point, _feature(polygon, properties | {"kind": f"{kind}_ellipse_95"})] if drawn else [point]


def track_lines(earth: Earth, user: str, positions: FloatArray, ok: NDArray[np.bool_]) -> list[dict[str, Any]]:
    """One feature with a line for each run of ok states, given in the order of time; none if there is no such run."""
    edges = np.flatnonzero(np.diff(ok, prepend=0, append=0)).reshape(-1, 2)
    lines = [_unbroken(earth.geodetic(positions[start:stop])).tolist() for start, stop in edges if stop - start > 1]
    geometry = {"type": "MultiLineString", "coordinates": lines}
    return [_feature(geometry, {"kind": "track", "user": user})] if lines else []


def station_points(earth: Earth, site: Site) -> list[dict[str, Any]]:
    """A point at the centre of each station's antennas."""
    centres = earth.geodetic([station.antenna_positions.mean(axis=0) for station in site.stations]).tolist()
    return [
        _feature({"type": "Point", "coordinates": centre}, {"kind": "station", "id": station.id})
        for station, centre in zip(site.stations, centres, strict=True)
    ]


def _unbroken(points: FloatArray) -> FloatArray:
    """Longitudes that go on past 180°, so that a shape on that meridian is not drawn round the world."""
    points[:, 0] -= 360 * np.round((points[:, 0] - points[0, 0]) / 360)
    return points


def _feature(geometry: dict[str, Any] | None, properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": properties}
