"""The live map: its page, and the routes through which it reaches the stations and the simulator.

The browser talks only to fusion. These routes serve the page alone, and are no part of the API.
"""

from fastapi import APIRouter

from nearfix.site.model import Site
from nearfix_services.fusion.livemap.page import add_page
from nearfix_services.fusion.livemap.relays import add_relays
from nearfix_services.fusion.livemap.room import add_room
from nearfix_services.fusion.settings import FusionSettings

__all__ = ["create_router"]


def create_router(site: Site, settings: FusionSettings) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    add_page(router)
    add_room(router, site)
    add_relays(router, site, settings)
    return router
