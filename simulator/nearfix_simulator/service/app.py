"""The simulator's routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import FastAPI, Query

from nearfix.errors import InputError
from nearfix.messages.fields import ComplexVector
from nearfix.site.looks import part_of
from nearfix.site.model import Site
from nearfix.support.text import quoted
from nearfix_services.common import ApiError, ServiceSettings, create_app
from nearfix_services.common.parameters import EpochInPath, UserInPath
from nearfix_services.common.worker import running
from nearfix_simulator.service.messages import WorldChange, WorldState
from nearfix_simulator.service.radio import Radio, clock
from nearfix_simulator.service.world import World

DEFAULT_URL = "http://127.0.0.1:8005"


def create_simulator(world: World, settings: ServiceSettings, rate: float) -> FastAPI:
    """The service that runs the world at `rate` epochs a second."""
    radios = _radios(world.site, settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with running(*(radio.worker for radio in radios), clock(world, radios, rate)):
            yield

    app = create_app("simulator", settings, lifespan=lifespan)

    @app.get("/v1/world", tags=["world"])
    def read_world(
        after: Annotated[
            int | None, Query(description="Add the truths of later epochs; 0 for all that are kept.")
        ] = None,
    ) -> WorldState:
        """The settings, the room and the users."""
        return world.state(after)

    @app.patch("/v1/world", tags=["world"])
    def change_world(change: WorldChange) -> WorldState:
        """Add, move or remove users, block direct paths, or set the SNR or the algorithms, from the next epoch on."""
        world.change(change)
        return world.state()

    @app.get("/v1/users/{user:path}/channels/{epoch}", tags=["world"])
    def true_channel(
        user: UserInPath,
        epoch: EpochInPath,
        station: str,
        subcarrier: Annotated[int | None, Query(ge=0, description="Give only this subcarrier, counted from 0.")] = None,
        look: Annotated[int | None, Query(ge=0, description="Give only this packet, counted from 0.")] = None,
    ) -> ComplexVector:
        """The noise-free channel behind a recent snapshot."""
        channel = world.channel(user, epoch, station)
        if channel is None:
            raise ApiError(404, "The simulator has no such snapshot, or has forgotten it.")
        return ComplexVector.from_array(part_of(world.site.station(station), channel, subcarrier, look))

    return app


def _radios(site: Site, settings: ServiceSettings) -> list[Radio]:
    radios = []
    for station in site.stations:
        if station.url is None:
            raise InputError(
                f'Station {quoted(station.id)} has no "url" in the site file, so nothing can be sent to it.'
            )
        radios.append(Radio(station.id, station.url, settings))
    return radios
