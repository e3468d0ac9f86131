"""The obstacles on the command line, and what a design leaves out."""

import math
from collections.abc import Iterator

import numpy as np

from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix.support.text import plain, quoted
from nearfix_simulator.planning.design import Design
from nearfix_simulator.scenes import Box
from nearfix_simulator.scenes.materials import METAL
from nearfix_simulator.scenes.motion import user_area


def obstacle(text: str, site: Site) -> Box:
    """From "x0,y0,x1,y1,height". It stands on z = 0."""
    wrong = InputError(
        f"--obstacle is {quoted(text)}, but it must be two corners and a height in metres, such as 6,4,9,6.5,2.4."
    )
    try:
        x0, y0, x1, y1, height = numbers = [float(part) for part in plain(text).split(",")]
    except ValueError:
        raise wrong from None
    if not all(map(math.isfinite, numbers)) or x0 == x1 or y0 == y1 or height <= 0:
        raise wrong
    box = Box((min(x0, x1), min(y0, y1), 0.0), (max(x0, x1), max(y0, y1), height), METAL)
    for station in site.stations:
        antennas = station.antenna_positions
        if np.all((antennas > box.lower) & (antennas < box.upper), axis=1).any():
            raise InputError(f"Station {quoted(station.id)} is inside the obstacle {quoted(text)}. Move one of them.")
    return box


def caveats(design: Design) -> Iterator[str]:
    """What makes the plan more hopeful than a real site, or rests on a guess."""
    site = design.site
    if site.area is None:
        (west, south), (east, north) = user_area(site)
        yield f"The site has no area_m, so the plan covers ({west:.3g}, {south:.3g}) to ({east:.3g}, {north:.3g}) m."
    if not design.room.walls:
        yield "The site states no [[walls]], so the plan has no echoes off walls, floor or ceiling. Indoors, add them."
    if site.environment == "open" and (design.room.walls or design.obstacles):
        yield 'The site file says environment = "open". Among echoes, fixes need "reflective" to be honest.'
    if design.imperfection_db is None:
        yield "The arrays are ideal, which flatters a design. Real ones are like --imperfection -12 --diffuse -10."
