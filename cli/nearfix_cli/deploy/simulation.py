"""What the simulator in a Compose project is told."""

import numpy as np

from nearfix.site.model import Site
from nearfix_cli.demonstration.run import BLOCKAGE_EVERY_SECONDS
from nearfix_simulator.sites import PRESETS, default_scene, named_scene


def simulator_options(site: Site, scene: str | None) -> list[str]:
    """The options of `nearfix simulate --serve`. A built-in site is simulated as in `nearfix demo`."""
    preset = next((preset for preset in PRESETS.values() if _same_places(preset.site(), site)), None)
    scene = scene or (preset.scene if preset else default_scene(site))
    named_scene(scene, site, 0)  # a site that does not fit the room is refused now, not by a container that restarts
    if preset is None:
        return ["--scene", scene]
    options = {
        "--scene": scene,
        "--users": preset.users,
        "--rate": preset.rate,
        "--blockage-every": BLOCKAGE_EVERY_SECONDS,
    }
    return [str(word) for option in options.items() for word in option]


def _same_places(one: Site, other: Site) -> bool:
    places = [[station.position for station in site.stations] for site in (one, other)]
    return one.area == other.area and len(places[0]) == len(places[1]) and np.allclose(places[0], places[1], atol=1e-3)
