"""`nearfix reproduce`: the paper's results as plots and tables."""

from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

TRIALS, QUICK_TRIALS = 200, 16


class Part(StrEnum):
    codebook = "codebook"
    nmse = "nmse"
    localization = "localization"
    convergence = "convergence"
    hybrid = "hybrid"
    room = "room"


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the PNG and CSV files.", show_default=False)],
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials behind each point. The paper has 5000.", show_default=str(TRIALS))
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help=f"Only {QUICK_TRIALS} trials, for a first look.")] = False,
    only: Annotated[
        list[Part] | None, typer.Option(metavar="NAME", help=f"Run just one of: {', '.join(Part)}. Can be repeated.")
    ] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py:FACTORY",
            help="Add your estimator to the nmse experiment. FACTORY takes the array. A module name can stand for "
            "the file. Can be repeated.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same numbers.")] = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="The most cores to use.", show_default="all")] = None,
) -> None:
    """Rerun the paper's experiments and two against the field, and write each result as a plot and a table."""
    from nearfix.errors import InputError, import_extra
    from nearfix_cli.terminal import remark, say, unwinding_on_termination

    if quick and trials is not None:
        raise InputError("--quick and --trials both set the trial count. Give one of them.")
    names = [part.value for part in Part if not only or part in only]
    if estimator and Part.nmse not in names:
        raise InputError("--estimator enters only the nmse experiment. Add --only nmse.")
    import_extra("matplotlib", "plot", "nearfix reproduce")
    if only and Part.room in only:
        import_extra("pyroomacoustics", "rivals", "The room experiment")
    elif not only and find_spec("pyroomacoustics") is None:
        names.remove(Part.room)
        remark("Note", ['The room experiment is left out. It needs pyroomacoustics: pip install "nearfix[rivals]".'])

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from nearfix.support.text import printable
    from nearfix.support.workers import usable_cores
    from nearfix_simulator.experiments import runner
    from nearfix_simulator.experiments.results import Settings

    settings = Settings(trials or (QUICK_TRIALS if quick else TRIALS), seed, tuple(estimator or ()))
    console, cores = Console(stderr=True), usable_cores()
    with console.status("Building codebooks and compiling"):
        runner.prepare(out, settings, names)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with unwinding_on_termination(), Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        bars = {name: progress.add_task(name, total=settings.trials) for name in names if name != Part.codebook}

        def advance(name: str, done: int) -> None:
            progress.update(bars[name], completed=done)
            if progress.disable and done * 10 // settings.trials > (done - 1) * 10 // settings.trials:
                console.out(f"{name}: {done} of {settings.trials} trials", highlight=False)

        plots = runner.reproduce(out, settings, names, min(workers or cores, cores), advance)
    for plot in plots:
        say(printable(f"{plot} and {plot.stem}.csv"))
