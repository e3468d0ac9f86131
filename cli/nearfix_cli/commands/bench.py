"""`nearfix bench`: how fast the algorithms and the services run on this machine."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from nearfix_cli.benchmarks.system import system

if TYPE_CHECKING:
    from nearfix_cli.benchmarks.timing import Section

bench = typer.Typer()
Seconds = Annotated[float, typer.Option(min=0.001, max=10, help="About how long to spend on each time.")]


@bench.callback(invoke_without_command=True)
def everything(context: typer.Context) -> None:
    """Measure speed on this machine. With no command, run all three briefly."""
    if context.invoked_subcommand is None:
        algorithms(seconds=0.25)
        print()
        growth(seconds=0.25)
        print()
        system(seconds=5, latency_seconds=5, users=[8, 80])


@bench.command(short_help="Time the estimators, fusion and refinement.")
def algorithms(
    seconds: Seconds = 1.5,
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:FACTORY", help="Time your estimator too, as in `nearfix reproduce`."),
    ] = None,
) -> None:
    """Time the estimators, fixes from imperfect arrays, refinement, larger arrays, and two cores against one."""
    from nearfix_cli.benchmarks.algorithms import sections

    _report(lambda each: sections(each, tuple(estimator or ())), seconds)


@bench.command(short_help="Measure a fix at ten times the looks and walls.")
def growth(seconds: Seconds = 1.5) -> None:
    """Measure the time and the memory of a fix at ten times the looks and walls. For users, see `bench system`."""
    from nearfix_cli.benchmarks.growth import sections

    _report(sections, seconds)


def _report(measure: Callable[[float], Iterable["Section"]], seconds: float) -> None:
    import math

    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from nearfix.errors import InputError
    from nearfix_cli.benchmarks.hardware import describe_hardware
    from nearfix_cli.terminal import unwinding_on_termination

    if math.isnan(seconds):
        raise InputError("--seconds is nan, but it must be a number.")
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(describe_hardware(), soft_wrap=True)
    with unwinding_on_termination(), console.status("Measuring"):
        for section in measure(seconds):
            console.print(f"\n{section.title}", style="bold")
            if section.rows:
                first, *others = section.columns
                columns = (Column(name, justify="right") for name in others)
                table = Table(first, *columns, box=box.SIMPLE_HEAD, show_edge=False, header_style="")
                for row in section.rows:
                    table.add_row(*row)
                console.print(table)


bench.command(short_help="Measure the services' throughput, latency and memory.")(system)
