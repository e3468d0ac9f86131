"""`nearfix plan`: what to expect of a site, before anything is mounted."""

import math
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.impairment_options import Diffuse, Imperfection


class MaterialName(StrEnum):
    concrete = "concrete"
    brick = "brick"
    plasterboard = "plasterboard"
    wood = "wood"
    glass = "glass"
    metal = "metal"


def plan(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file, with its walls.")],
    plot: Annotated[
        Path, typer.Option("--plot", "--out", metavar="FILE", help="The picture to write: .png, .svg or .pdf.")
    ] = Path("plan.png"),
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write each cell's figures.")] = None,
    obstacle: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X0,Y0,X1,Y1,HEIGHT",
            help="A steel box on the floor, in metres, that fusion does not know of. Can be repeated.",
        ),
    ] = None,
    material: Annotated[MaterialName, typer.Option(help="Of the stated walls.")] = MaterialName.concrete,
    imperfection: Imperfection = None,
    diffuse: Diffuse = None,
    snr_db: Annotated[
        float, typer.Option(metavar="DB", help="Per sample, of a direct path from 10 m straight ahead.")
    ] = 20.0,
    blocked: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="In each fix, cut the direct paths of this many stations, at random."),
    ] = 0,
    step: Annotated[
        float | None, typer.Option(metavar="M", help="The side of a cell, in metres.", show_default="about 150 cells")
    ] = None,
    trials: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="Fixes in each cell, each with the site built anew.")
    ] = 5,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides the places, the errors and the noise.")] = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The most cores to use.", show_default="all")
    ] = None,
) -> None:
    """Draw the error and the share of ok fixes over the area, by simulating the stated room through the real loop."""
    if not -100 <= snr_db <= 100:
        raise InputError(f"--snr-db is {snr_db:g}, but it must be between -100 and 100.")
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"--step is {step:g}, but it must be a positive length in metres.")

    from nearfix.site.file import load_site
    from nearfix.support.output import check_outputs, replacing
    from nearfix.support.text import counted, listing, printable
    from nearfix.support.workers import usable_cores
    from nearfix_cli.locating.plot import check_name
    from nearfix_cli.planning import inputs, report
    from nearfix_cli.planning.plot import draw
    from nearfix_cli.terminal import progress, remark, say, unwinding_on_termination
    from nearfix_simulator.planning.coverage import grid_over, simulate_coverage
    from nearfix_simulator.planning.design import Design
    from nearfix_simulator.scenes.impaired import check_strengths
    from nearfix_simulator.scenes.materials import MATERIALS

    check_name(plot)
    check_strengths(imperfection, diffuse)
    check_outputs([plot, csv], [site_file])
    site = load_site(site_file)
    if blocked > len(site.stations):
        raise InputError(f"--blocked is {blocked}, but the site has {counted(len(site.stations), 'station')}.")
    design = Design(
        site=site,
        obstacles=tuple(inputs.obstacle(text, site) for text in obstacle or ()),
        material=MATERIALS[material.value],
        snr_db=snr_db,
        blocked=blocked,
        imperfection_db=imperfection,
        diffuse_db=diffuse,
        seed=seed,
    )
    grid = grid_over(design, step)
    cores = usable_cores()
    remark("Note", inputs.caveats(design))
    with unwinding_on_termination(), ExitStack() as files:
        picture = files.enter_context(replacing(plot))  # now, so that a wrong folder costs no simulation
        table = files.enter_context(replacing(csv)) if csv else None
        with progress("Simulating", trials * len(grid.cells)) as advance:
            coverage = simulate_coverage(design, grid, trials, min(workers or cores, cores), advance)
        draw(picture, plot.suffix, site_file.name, design, coverage)
        if table:
            report.write_table(table, coverage)
    say(report.summary(design, coverage))
    say(printable(f"Wrote {listing(str(path) for path in (plot, csv) if path)}."))
