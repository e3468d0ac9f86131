"""The site as clients see it."""

import math
import re
from typing import Any
from urllib.parse import quote

import numpy as np

from nearfix.messages.replies import SiteLayout, StationLayout
from nearfix.site.model import Site, Station


def site_layout(site: Site) -> SiteLayout:
    return SiteLayout(
        area_m=site.area,
        user_height_m=site.user_height,
        height_range_m=site.height_range,
        environment=site.environment,
        stations=[_station_layout(station) for station in site.stations],
    )


def _station_layout(station: Station) -> StationLayout:
    array, offsets = station.array, station.radio.offsets
    shape: dict[str, Any]
    if lattice := array.lattice:
        shape = {"rows": lattice.rows, "columns": lattice.columns, "spacing_m": lattice.spacing}
        if lattice.row_spacing:
            shape["row_spacing_m"] = lattice.row_spacing
    else:
        shape = {"spacing_m": None, "antenna_positions_m": station.antenna_positions.tolist()}
    return StationLayout(
        id=station.id,
        kind=array.kind,
        position_m=station.position,
        rotation_deg=math.degrees(station.rotation),
        tilt_deg=math.degrees(station.tilt),
        roll_deg=math.degrees(station.roll),
        frame=station.frame.tolist(),
        antennas=array.antennas,
        wavelength_m=array.wavelength,
        subcarriers=len(offsets),
        bandwidth_hz=float(np.ptp(offsets)),
        outputs=None if station.combiner is None else len(station.combiner),
        snapshot_shape=list(station.snapshot_shape),
        **shape,
    )


def introduction(site: Site) -> str:
    """The head of fusion's /docs, in Markdown. Names and addresses are escaped, so that they stay text."""
    links = [
        "[{}]({}/docs)".format(re.sub(r"[^\w ]", lambda m: f"&#{ord(m[0])};", s.id), quote(s.url.rstrip("/"), ":/%[]"))
        for s in site.stations
        if s.url
    ]
    stations = f" Their own pages, at the addresses in the site file: {', '.join(links)}." if links else ""
    return (
        f"Fusion serves fixes and tracks, and the [live map](/). Snapshots go to the stations.{stations}\n\n"
        "Send each station's example snapshot, and the examples here find its fix."
    )
