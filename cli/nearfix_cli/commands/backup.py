"""`nearfix backup` and `nearfix restore`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.service_options import Data

Database = Annotated[
    str | None,
    typer.Option("--database", metavar="URL", help="Fusion's PostgreSQL database. NEARFIX_DATABASE."),
]


def backup(
    out: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write.")],
    data: Data = None,
    database: Database = None,
) -> None:
    """Copy the database of a station or of fusion, as it is at one instant. The service can go on running."""
    from nearfix.support.text import printable
    from nearfix_cli.terminal import say, unwinding_on_termination
    from nearfix_services.common.backup import back_up_folder, back_up_postgres

    with unwinding_on_termination():
        if isinstance(place := _place(data, database), Path):
            back_up_folder(place, out)
        else:
            back_up_postgres(place, out)
    say(printable(f"Wrote {out}, {out.stat().st_size / 1e6:.1f} MB."))


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that nearfix backup wrote.")],
    data: Data = None,
    database: Database = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Move the SQLite database there aside, or discard the PostgreSQL one.")
    ] = False,
) -> None:
    """Put a backup into the data folder of a stopped service, or into a PostgreSQL database."""
    from nearfix.support.text import printable
    from nearfix_cli.terminal import say, unwinding_on_termination
    from nearfix_services.common.backup import restore_folder, restore_postgres

    with unwinding_on_termination():
        if not isinstance(place := _place(data, database), Path):
            restore_postgres(file, place, replace=replace)
        elif aside := restore_folder(file, place, replace=replace):
            say(printable(f"Moved what was there to {aside}. Delete that folder once the service runs well."))
    say(printable(f"Restored {file}."))


def _place(data: Path | None, database: str | None) -> Path | str:
    """A data folder or a database's URL. Options come before variables, and among those the URL, as for fusion."""
    if data and database:
        raise InputError("Both --data and --database are given. Pass the one that the service uses.")
    if place := data or database or os.environ.get("NEARFIX_DATABASE"):
        return place
    if folder := os.environ.get("NEARFIX_DATA"):
        return Path(folder)
    raise InputError("Name the service's database: pass --data DIR, or --database with a PostgreSQL URL.")
