"""The built-in sites and their rooms, and the scenes that the command line names."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import AntennaArray, LinearArray, PlanarArray
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.site.walls import Wall
from nearfix.support.text import quoted
from nearfix_simulator.scenes import Box, OpenScene, Room, Scene, random_room, stated_room
from nearfix_simulator.scenes.materials import CONCRETE, METAL, PLASTERBOARD, WOOD

BASE_PORT = 8000


def paper_site() -> Site:
    """The paper's four stations of 256 antennas at 100 GHz, along two sides of a 50 m square."""
    poses = (((0.0, 50.0, 0.0), 180), ((20.0, 50.0, 0.0), 180), ((50.0, 0.0, 0.0), 90), ((50.0, 20.0, 0.0), 90))
    stations = _stations(LinearArray(256, 0.003), poses)
    return on_loopback(Site(stations=stations, area=((0.0, 0.0), (50.0, 50.0)), environment="open"))


def hall_site() -> Site:
    """A station of 256 antennas at 60 GHz on each wall of `hall_room`, above the users' heads."""
    poses = (((9.0, 0.4, 2.6), 0), ((25.6, 5.5, 2.6), 90), ((17.0, 16.6, 2.6), 180), ((0.4, 11.5, 2.6), -90))
    stations = _stations(LinearArray(256, 0.005), poses)
    return on_loopback(Site(stations=stations, area=((1.0, 1.0), (25.0, 16.0)), user_height=1.2))


def hall_room() -> Room:
    """A concrete hall of 26 × 17 × 5.5 m with two pillars, two steel racks and a crate."""
    obstacles = (
        Box((8.3, 8.2, 0.0), (8.9, 8.8, 5.5), CONCRETE),
        Box((17.1, 8.2, 0.0), (17.7, 8.8, 5.5), CONCRETE),
        Box((5.0, 13.2, 0.0), (9.0, 14.1, 2.8), METAL),
        Box((19.5, 2.2, 0.0), (20.4, 5.0, 2.8), METAL),
        Box((3.6, 3.4, 0.0), (5.2, 4.8, 1.8), WOOD),
    )
    return Room((0.0, 0.0, 0.0), (26.0, 17.0, 5.5), obstacles, ceiling=PLASTERBOARD)


def factory_site() -> Site:
    """A panel of 8 × 8 antennas high on each wall of `factory_room`, tilted down: 400 MHz at 28 GHz."""
    poses = (((11.0, 0.3, 5.0), 0), ((29.7, 6.0, 4.5), 90), ((19.0, 17.7, 5.0), 180), ((0.3, 12.0, 4.5), -90))
    band = tuple(((np.arange(128) - 63.5) * 3.125e6).tolist())
    panels = _stations(PlanarArray(8, 8, SPEED_OF_LIGHT / 28e9), poses)
    stations = tuple(replace(panel, tilt=math.radians(15), subcarriers=band) for panel in panels)
    return on_loopback(
        Site(stations=stations, area=((1.0, 1.0), (29.0, 17.0)), user_height=1.6, height_range=(0.2, 3.0))
    )


def factory_room() -> Room:
    """A concrete shop floor of 30 × 18 × 7 m with four steel machines, a rack and a pillar."""
    obstacles = (
        Box((6.0, 4.5, 0.0), (9.0, 6.5, 2.4), METAL),
        Box((19.5, 4.0, 0.0), (22.0, 6.5, 3.0), METAL),
        Box((9.0, 11.5, 0.0), (11.5, 13.5, 2.0), METAL),
        Box((21.5, 11.0, 0.0), (24.5, 12.8, 2.6), METAL),
        Box((3.0, 16.2, 0.0), (8.0, 17.2, 3.5), METAL),
        Box((14.7, 8.7, 0.0), (15.3, 9.3, 7.0), CONCRETE),
    )
    return Room((0.0, 0.0, 0.0), (30.0, 18.0, 7.0), obstacles)


def walled_factory_site() -> Site:
    """`factory_site` with the walls, the floor and the ceiling stated. Fusion is not told of the machines."""
    return replace(factory_site(), walls=_shell(factory_room()))


def studio_site() -> Site:
    """One station whose 40 antennas hang from the ceiling of `studio_room`, on one subcarrier at 920 MHz."""
    column, row = np.divmod(np.arange(40), 5)
    # Off the regular grid, which would give every position twins.
    x, y = (
        0.55 + 0.7 * column + 0.2 * np.sin(7.0 * np.arange(40) ** 2),
        0.6 + 0.7 * row + 0.2 * np.sin(np.arange(40) ** 2),
    )
    array = AntennaArray(np.c_[x, y, np.full(40, 2.4)].round(2), SPEED_OF_LIGHT / 920e6)
    x0, y0, z0 = array.centre.tolist()
    station = Station(id="ceiling", array=array, position=(x0, y0, z0), rotation=0.0)
    return on_loopback(Site(stations=(station,), area=((0.5, 0.5), (5.5, 3.5)), user_height=0.8))


def studio_room() -> Room:
    """A room of 6 × 4 × 2.8 m with plasterboard walls, a wooden floor and a steel cabinet."""
    cabinet = Box((5.5, 0.1, 0.0), (5.95, 1.3, 1.9), METAL)
    walls = PLASTERBOARD
    return Room((0.0, 0.0, 0.0), (6.0, 4.0, 2.8), (cabinet,), x_walls=walls, y_walls=walls, floor=WOOD, ceiling=walls)


def cell_site() -> Site:
    """A 5G radio unit of four antennas on each wall of `hall_room`, on one clock: 100 MHz at 3.75 GHz."""
    grid = tuple(((np.arange(3276) - 1637.5) * 30e3).tolist())
    hall, array = hall_site(), LinearArray(4, SPEED_OF_LIGHT / 3.75e9)
    stations = tuple(replace(s, array=array, subcarriers=grid, timing_sigma=0.5e-9) for s in hall.stations)
    return replace(hall, stations=stations, ok_error=1.5, ok_ellipse=1.05, epoch_period=0.2)


def bluetooth_site() -> Site:
    """Four Bluetooth locators of 4 × 4 antennas, face down on the ceiling of `office_room`, with four looks."""
    poses = (((2.5, 2.0, 2.9), 0), ((7.5, 2.0, 2.9), 0), ((7.5, 6.0, 2.9), 0), ((2.5, 6.0, 2.9), 0))
    panels = _stations(PlanarArray(4, 4, SPEED_OF_LIGHT / 2.44e9, 0.04, 0.04), poses)
    stations = tuple(replace(panel, tilt=math.pi / 2, looks=4) for panel in panels)
    area = (0.5, 0.5), (9.5, 7.5)
    return on_loopback(Site(stations=stations, area=area, user_height=1.0, ok_error=1.5, ok_ellipse=1.05))


def office_room() -> Room:
    """An office of 10 × 8 × 3 m with plasterboard walls, a concrete floor and a steel cabinet."""
    cabinet = Box((9.4, 3.0, 0.0), (9.9, 5.0, 1.9), METAL)
    walls = PLASTERBOARD
    return Room((0.0, 0.0, 0.0), (10.0, 8.0, 3.0), (cabinet,), x_walls=walls, y_walls=walls, ceiling=walls)


@dataclass(frozen=True)
class Preset:
    """A built-in site, and how the demo runs it."""

    site: Callable[[], Site]
    scene: str
    """Its surroundings, as `nearfix simulate --scene` names them."""
    summary: str
    users: int = 2
    rate: float = 5.0
    """Epochs a second."""


PRESETS = {
    "paper": Preset(paper_site, "open", "The paper's four lines of 256 antennas at 100 GHz, in an open field."),
    "hall": Preset(hall_site, "hall", "Four lines of 256 antennas at 60 GHz, on the walls of a hall."),
    "factory": Preset(
        walled_factory_site,
        "factory",
        "Four tilted 8 x 8 panels with 400 MHz at 28 GHz, in a hall, and users at any height.",
        3,
        10.0,
    ),
    "studio": Preset(studio_site, "studio", "One station of 40 antennas at 920 MHz, spread over a room's ceiling."),
}
RADIO_PRESETS = {
    "5g-hall": Preset(cell_site, "hall", "Four 5G radio units on one clock, with 100 MHz, on the walls of a hall."),
    "bluetooth-ceiling": Preset(bluetooth_site, "office", "Four Bluetooth locators on the ceiling of an office."),
}
"""Sites whose snapshots come through a front end. `nearfix init` writes its file too."""
_ROOMS = {"hall": hall_room, "factory": factory_room, "studio": studio_room, "office": office_room}


def default_scene(site: Site) -> str:
    """The name of the scene that the site file itself describes: its stated walls, or else the open field."""
    return "walls" if any(not wall.is_learnt for wall in site.walls) else "open"


def scene_caveats(name: str, site: Site) -> Iterator[str]:
    """Where the site file tells fusion something that is not true of the named scene."""
    if name != "open" and site.environment == "open":
        yield 'The site file says environment = "open". In a room, fixes need "reflective" to be honest.'
    if name in ("open", "room") and site.walls:
        remedy = (
            "Pass --scene walls" if default_scene(site) == "walls" else "Learnt walls are not simulated: state them"
        )
        yield f"Fusion will expect the echoes of the site's walls, but the scene {name} lacks those walls. {remedy}."


def named_scene(name: str, site: Site, seed: int, *, still: bool = False) -> Scene:
    """The scene "open", "room" (drawn), "walls" (stated) or a built-in room. `still` keeps scatterers in place."""
    if name == "open":
        return OpenScene(layout_seed=seed if still else None)
    if name == "room":
        return random_room(site, np.random.default_rng(seed))
    if name == "walls":
        if not (stated := stated_room(site)).walls:
            raise InputError("--scene walls needs [[walls]] in the site file. State them, or pass --scene room.")
        return stated
    room = _ROOMS[name]()
    for station in site.stations:
        antennas = station.antenna_positions
        heights = np.append(antennas[:, 2], site.height_range or site.user_height)
        inside = np.all((antennas > room.lower) & (antennas < room.upper), axis=1)
        buried = [np.all((antennas > box.lower) & (antennas < box.upper), axis=1) for box in room.obstacles]
        if not (inside.all() and not np.any(buried) and room.lower[2] < heights.min() <= heights.max() < room.upper[2]):
            raise InputError(
                f"Station {quoted(station.id)} or the users lie outside the built-in {name}, which runs from "
                f"{room.lower} to {room.upper} m, or in an obstacle. Pass --scene room for a room that fits this site."
            )
    return room


def on_loopback(site: Site, base_port: int = BASE_PORT) -> Site:
    """The site with fusion at this port of 127.0.0.1 and the stations at the next ones."""
    stations = tuple(replace(s, url=f"http://127.0.0.1:{base_port + n}") for n, s in enumerate(site.stations, 1))
    return replace(site, stations=stations, fusion_url=f"http://127.0.0.1:{base_port}")


def _shell(room: Room) -> tuple[Wall, ...]:
    """The room's six sides, as a site file states them."""
    (west, south, floor), (east, north, ceiling) = room.lower, room.upper
    plan = [(west, south), (east, south), (east, north), (west, north)]
    upright = (
        Wall(id=name, corners=((*start, floor), (*end, floor), (*end, ceiling), (*start, ceiling)))
        for name, start, end in zip(("south", "east", "north", "west"), plan, plan[1:] + plan[:1], strict=True)
    )
    level = (
        Wall(id=name, corners=tuple((x, y, height) for x, y in plan))
        for name, height in (("floor", floor), ("ceiling", ceiling))
    )
    return (*upright, *level)


def _stations(
    array: LinearArray | PlanarArray, poses: tuple[tuple[tuple[float, float, float], int], ...]
) -> tuple[Station, ...]:
    return tuple(
        Station(id=f"bs{number}", array=array, position=position, rotation=math.radians(degrees))
        for number, (position, degrees) in enumerate(poses, 1)
    )
