"""Scenes: what a site's stations hear from a user. Every draw comes from the generator that you pass.

site, rng = paper_site(), np.random.default_rng(1)
uplink = OpenScene().uplink(site, (25, 18), rng, snr_db=20, blocked=["bs2"])

site, room = factory_site(), factory_room()  # or random_room(site, rng), or stated_room(site)
uplinks = room.uplinks(site, random_positions(site, room, rng, 100), rng)

as_built = Impaired(room, imperfection_db=-12, diffuse_db=-10)  # a scene like any other
"""

from nearfix_simulator.scenes.base import Scene, Uplink, Uplinks
from nearfix_simulator.scenes.impaired import Impaired
from nearfix_simulator.scenes.materials import Material
from nearfix_simulator.scenes.motion import Walker, random_positions
from nearfix_simulator.scenes.open_scene import OpenScene
from nearfix_simulator.scenes.room import Box, Room, random_room
from nearfix_simulator.scenes.stated import StatedRoom, stated_room

__all__ = [
    "Box",
    "Impaired",
    "Material",
    "OpenScene",
    "Room",
    "Scene",
    "StatedRoom",
    "Uplink",
    "Uplinks",
    "Walker",
    "random_positions",
    "random_room",
    "stated_room",
]
