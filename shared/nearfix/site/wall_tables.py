"""Between a site file's [[walls]] tables and walls."""

import numpy as np

from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix.site.tables import Entries, Table, plain_entries
from nearfix.site.values import degrees
from nearfix.site.walls import STATED_POSITION_SIGMA, STATED_ROTATION_SIGMA, Wall


def read_wall(table: Table, number: int, site: Site) -> Wall:
    """The wall that is the file's `number`th, from 1. `site` tells how far a floor or a ceiling reaches."""
    table.check_exclusive(["ends_m", "height_m"], ["level_m", "area_m", "corners_m"])
    table.check_exclusive(["level_m", "area_m"], ["corners_m"])
    if "ends_m" in table or "height_m" in table:
        start, end = table.required("ends_m")
        height = table.required("height_m")
        bottom, top = height if isinstance(height, list) else (0.0, height)
        if start == end or bottom == top:
            raise InputError(f"{table.where} has no area. Give it two different ends, and a top above its bottom.")
        corners = [(*start, bottom), (*end, bottom), (*end, top), (*start, top)]
    elif "level_m" in table or "area_m" in table:
        level = table.required("level_m")
        (x0, y0), (x1, y1) = table["area_m"] or _footprint(table, site)
        corners = [(x0, y0, level), (x1, y0, level), (x1, y1, level), (x0, y1, level)]
    elif "corners_m" in table:
        corners = table["corners_m"]
    else:
        raise InputError(
            f"{table.where} does not say where it is. Give ends_m and height_m for an upright wall, level_m for a "
            "floor or a ceiling, or corners_m for any flat face."
        )
    return Wall(
        id=table["id"] or f"wall-{number}",
        corners=tuple(corners),
        position_sigma=table["position_sigma_m"],
        rotation_sigma=table["rotation_sigma_deg"],
    )


def wall_settings(wall: Wall) -> Entries:
    """The keys of a stated wall's table."""
    entries: Entries = {"id": wall.id, "corners_m": wall.corners}
    if wall.position_sigma != STATED_POSITION_SIGMA:
        entries["position_sigma_m"] = float(wall.position_sigma)
    if wall.rotation_sigma != STATED_ROTATION_SIGMA:
        entries["rotation_sigma_deg"] = degrees(wall.rotation_sigma)
    return plain_entries(entries)


def _footprint(table: Table, site: Site) -> list[list[float]]:
    """Opposite corners of the box round the site's area and its stations."""
    if site.area is None:
        raise InputError(f"{table.where} has level_m, but neither it nor [site] has area_m. Add area_m to one of them.")
    points = np.array([*site.area, *(station.position[:2] for station in site.stations)])
    return [points.min(axis=0).tolist(), points.max(axis=0).tolist()]
