"""`nearfix demo`: the whole loop, as local processes."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nearfix_cli.impairment_options import Diffuse, HardwareSeed, Imperfection


class DemoScene(StrEnum):
    open = "open"
    hall = "hall"
    factory = "factory"
    studio = "studio"


def demo(
    scene: Annotated[
        DemoScene,
        typer.Option(
            help="open: the paper's field. hall: its radio among echoes. factory: wideband panels, in 3D. "
            "studio: antennas spread over a ceiling."
        ),
    ] = DemoScene.open,
    port: Annotated[
        int, typer.Option(min=1, max=65530, help="Fusion's port. The stations and the simulator take the next ones.")
    ] = 8000,
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Keep the site file, databases and logs here.", show_default="a temporary folder"
        ),
    ] = None,
    imperfection: Imperfection = None,
    diffuse: Diffuse = None,
    hardware_seed: HardwareSeed = 0,
) -> None:
    """Run the stations, fusion and the simulator on this machine, with the live map. Ctrl-C stops them all."""
    from nearfix_cli.demonstration.run import run_demo
    from nearfix_simulator.scenes.impaired import check_strengths

    check_strengths(imperfection, diffuse)  # now, and not once the stations have started
    options = {"--imperfection": imperfection, "--diffuse": diffuse, "--hardware-seed": hardware_seed}
    run_demo(scene.value, port, data, [f"{name}={value}" for name, value in options.items() if value is not None])
