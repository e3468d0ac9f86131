import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2
from shapely import MultiPoint, Polygon
from shapely.geometry import shape

from nearfix import Fix, InputError
from nearfix.geodesy import geojson, ts29572
from nearfix.geodesy.earth import Earth
from nearfix.site.model import Origin
from tests.tracking.readers import LOCATION_DATA, reach, to_enu, to_site
from tests.tracking.walks import ORIGIN, site_in

ORIGINS = {
    "Ghent": ORIGIN,
    "south and west": Origin(math.radians(-33.4), math.radians(-70.6), 600.0, math.radians(-115)),
    "on the 180th meridian": Origin(math.radians(-16.8), math.pi),
    "near the pole": Origin(math.radians(89.9), 1.0, 3.0, 2.0),
}
anywhere = pytest.mark.parametrize("origin", ORIGINS.values(), ids=ORIGINS)
in_2d_and_3d = pytest.mark.parametrize("d", [2, 3])


def estimates(d, count=12):
    """Fixes with regions from round to a thousand times longer than wide, and points on the edge of each region."""
    rng = np.random.default_rng(d)
    for number in range(count):
        root = np.linalg.qr(rng.normal(size=(d, d)))[0] * 10 ** rng.uniform(-3, 0, d)
        position, units = rng.uniform(-300, 300, d) * (number > 0), rng.normal(size=(4000, d))
        edge = units / np.linalg.norm(units, axis=1, keepdims=True) @ root.T * math.sqrt(chi2.ppf(0.95, d))
        yield Fix("ok", position, root @ root.T, ()).to_dict(), position, edge


@anywhere
@in_2d_and_3d
def test_geojson_puts_the_point_and_its_region_where_proj_finds_them(origin, d):
    site = site_in(d, origin=origin)
    for fields, position, _ in estimates(d):
        point, region = geojson.features(Earth(site), fields)
        found = to_site(origin, point["geometry"]["coordinates"])
        np.testing.assert_allclose(found, [*position, site.user_height][:3], atol=1e-5)
        drawn = shape(region["geometry"])
        assert drawn.is_valid
        assert drawn.exterior.is_ccw
        assert drawn.contains(shape(point["geometry"]))
        assert drawn.bounds[2] - drawn.bounds[0] < 1
        turns, root = np.linspace(0, 7, 200), np.linalg.cholesky(np.array(fields["covariance_m2"])[:2, :2])
        edge = position[:2] + np.c_[np.cos(turns), np.sin(turns)] @ root.T * math.sqrt(chi2.ppf(0.95, 2))
        local = Polygon(to_site(origin, region["geometry"]["coordinates"][0])[:, :2])
        assert local.buffer(1e-5).contains(MultiPoint(edge))
        assert local.area == pytest.approx(MultiPoint(edge).convex_hull.area, rel=0.02)


@anywhere
@in_2d_and_3d
def test_the_3gpp_shapes_fit_the_schema_and_just_hold_the_region(origin, d):
    site = site_in(d, origin=origin)
    earth = Earth(site)
    for fields, position, edge in estimates(d):
        data = ts29572.location(earth, fields)["locationData"]
        LOCATION_DATA.validate(data)
        geodetic, local = data["locationEstimate"], data["localLocationEstimate"]
        centre = (
            geodetic["point"]["lon"],
            geodetic["point"]["lat"],
            geodetic.get("altitude", earth.geodetic(position)[2]),
        )
        np.testing.assert_allclose(to_site(origin, centre)[:d], position, atol=1e-5)
        places = earth.geodetic(position + edge).T
        start = local["localOrigin"]["point"]["lon"], local["localOrigin"]["point"]["lat"], origin.altitude
        offsets = to_enu(*places, around=start)[:, :d] - list(local["point"].values())
        for result, points in ((geodetic, to_enu(*places, around=centre)), (local, offsets)):
            assert reach(result, points).max() == pytest.approx(1, abs=5e-3)
            assert result["confidence"] == 95


@pytest.mark.parametrize(
    ("rotation", "orientation", "bearing"), [(0, 90, 90), (90, 0, 0), (30, 60, 60), (135, 135, 315)]
)
def test_angles_run_clockwise_from_north_and_speed_is_in_kilometres_an_hour(rotation, orientation, bearing):
    earth = Earth(site_in(2, origin=replace(ORIGIN, rotation=math.radians(rotation))))
    state = Fix("degraded", np.zeros(2), np.diag([4.0, 1.0]), ()).to_dict() | {"velocity_m_s": [2, 0], "time_s": 1.7e9}
    data = ts29572.location(earth, state)["locationData"]
    LOCATION_DATA.validate(data)
    sizes = {"semiMajor": 4.8955, "semiMinor": 2.4477, "orientationMajor": orientation}
    assert data["locationEstimate"]["uncertaintyEllipse"] == pytest.approx(sizes, abs=1e-4)
    assert data["velocityEstimate"] == pytest.approx({"hSpeed": 7.2, "bearing": bearing})
    assert data["timestampOfLocationEstimate"] == "2023-11-14T22:13:20.000000Z"
    assert data["accuracyFulfilmentIndicator"] == "REQUESTED_ACCURACY_NOT_FULFILLED"


def test_local_frames_share_a_name_only_if_they_are_the_same():
    def name(origin):
        fields = Fix("ok", np.zeros(2), np.eye(2), ()).to_dict()
        data = ts29572.location(Earth(site_in(2, origin=origin)), fields)["locationData"]
        return data["localLocationEstimate"]["localOrigin"]["coordinateId"]

    upstairs = replace(ORIGIN, altitude=ORIGIN.altitude + 3)
    assert len({name(origin) for origin in (*ORIGINS.values(), upstairs)}) == len(ORIGINS) + 1
    assert name(replace(ORIGIN, rotation=1.0)) == name(ORIGIN)


def test_an_estimate_without_a_position_keeps_its_status():
    earth, fields = Earth(site_in(2, origin=ORIGIN)), Fix("none", None, None, (), "silence").to_dict()
    (feature,), location = geojson.features(earth, fields), ts29572.location(earth, fields)
    assert (feature["geometry"], feature["properties"]["reason"]) == (None, "silence")
    assert (location["locationData"], location["status"]) == (None, "none")


def test_the_line_of_a_track_breaks_where_it_is_not_ok():
    positions, ok = np.outer(np.arange(9.0), [1, 2]), np.array([1, 1, 1, 0, 1, 0, 0, 1, 1], bool)
    (feature,) = geojson.track_lines(Earth(site_in(2, origin=ORIGIN)), "ue", positions, ok)
    first, second = (to_site(ORIGIN, line.coords)[:, :2] for line in shape(feature["geometry"]).geoms)
    np.testing.assert_allclose(np.r_[first, second], positions[[0, 1, 2, 7, 8]], atol=1e-5)


def test_a_site_without_an_origin_or_in_map_coordinates_is_refused():
    site = site_in(2, origin=ORIGIN)
    with pytest.raises(InputError, match="has no origin"):
        Earth(replace(site, origin=None))
    with pytest.raises(InputError, match="5622 km from the site's origin"):
        Earth(replace(site, stations=(replace(site.stations[0], position=(5e5, 5.6e6, 0)),)))
