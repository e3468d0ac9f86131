"""The entry point: registers the commands and turns errors into one-line messages."""

import os
import sys
from typing import Annotated

import typer

from nearfix_cli.commands.backup import backup, restore
from nearfix_cli.commands.bench import bench
from nearfix_cli.commands.calibrate import calibrate
from nearfix_cli.commands.compare import compare
from nearfix_cli.commands.demo import demo
from nearfix_cli.commands.deploy import deploy
from nearfix_cli.commands.feed import feed
from nearfix_cli.commands.fusion import fusion
from nearfix_cli.commands.init import init
from nearfix_cli.commands.locate import locate
from nearfix_cli.commands.plan import plan
from nearfix_cli.commands.publish import publish
from nearfix_cli.commands.record import record
from nearfix_cli.commands.replay import replay
from nearfix_cli.commands.reproduce import reproduce
from nearfix_cli.commands.simulate import simulate
from nearfix_cli.commands.station import station

# Plain help, because loading Rich would double the time that --help takes.
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nearfix {version('nearfix')}")
        raise typer.Exit


@app.callback()
def nearfix(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Near-field channel estimation and cooperative positioning."""


app.command(short_help="Run the whole loop on this machine, with the live map.")(demo)
app.command(short_help="Write a site file to start from.")(init)
app.command(short_help="Draw what to expect of a site, before it is built.")(plan)
app.command(short_help="Locate the user in every epoch of a recording.")(locate)
app.command(short_help="Score nearfix, a plain beamformer and your own estimator.")(compare)
app.command(short_help="Learn antenna gains and station poses from a walk.")(calibrate)
app.command(short_help="Send a radio's live output to running stations.")(feed)
app.command(short_help="Send a recording to running stations.")(replay)
app.command(short_help="Take a recording from running stations.")(record)
app.command(short_help="Write a simulated recording, or feed running stations.")(simulate)
app.command(short_help="Serve one station.")(station)
app.command(short_help="Serve fusion and the live map.")(fusion)
app.command(short_help="Send fixes and tracks to an MQTT broker.")(publish)
app.command(short_help="Copy the database of a running service.")(backup)
app.command(short_help="Put a backup in a service's place.")(restore)
app.command(short_help="Rerun the paper's experiments as plots and tables.")(reproduce)
app.add_typer(bench, name="bench")
app.add_typer(deploy, name="deploy")


def main() -> None:
    # nearfix runs in parallel by process, and BLAS threads on top of that only compete.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from nearfix.errors import NearfixError

    try:
        app()
    except (NearfixError, OSError) as error:
        sys.exit(f"nearfix: {error}")
