"""Copies of a service's database, taken while it runs, and putting one back.

A backup is an SQLite database or an archive of pg_dump, which the databases' own tools read as well.
"""

import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from nearfix.errors import InputError
from nearfix.support.output import check_outputs, replacing
from nearfix_services.common.migrations import VERSION_TABLE
from nearfix_services.common.postgres import PostgresDatabase
from nearfix_services.common.sqlite import claim, require_sqlite

_SERVICES = "station", "fusion"
"""Each keeps its data in NAME.sqlite, and the versions of its schema begin with its name."""
_SQLITE_MARK, _POSTGRES_MARK = b"SQLite format 3\0", b"PGDMP"


def back_up_folder(data: Path, out: Path) -> None:
    """Copy the SQLite database in a data folder as it was at one instant, without holding up its service."""
    require_sqlite()
    found = [path for name in _SERVICES if (path := data / f"{name}.sqlite").is_file()]
    if len(found) != 1:
        holds = "both station.sqlite and fusion.sqlite" if found else "neither station.sqlite nor fusion.sqlite"
        raise InputError(f"{data} holds {holds}. Give --data the folder of one service.")
    (source,) = found
    _check_destination(out, [source, source.with_suffix(".lock"), *_journals(source)])
    with replacing(out) as draft:
        try:
            # SQLite's backup API starts again whenever another process writes, so it would never end.
            with closing(_open_existing(source)) as connection:
                connection.execute("VACUUM INTO ?", [str(Path(draft.name))])
        except sqlite3.Error as error:
            raise InputError(f"Cannot copy {source} to {out}: {error}.") from error


def restore_folder(backup: Path, data: Path, *, replace: bool) -> Path | None:
    """Put a backup into the data folder of a stopped service. Returns the folder to which the old database moved."""
    _check_kind(backup, _SQLITE_MARK)
    target = data / f"{_service_of(backup)}.sqlite"
    check_outputs([target], [backup])
    data.mkdir(parents=True, exist_ok=True)
    with closing(claim(target, "Stop that service first.")):
        # A journal that is left over would be replayed into the restored database.
        old = [path for path in (target, *_journals(target)) if path.exists()]
        if target in old and not replace:
            raise InputError(f"{target} exists. Pass --replace to move it aside, or choose another folder with --data.")
        with replacing(draft := target.with_suffix(".restored")) as copy, backup.open("rb") as source:
            shutil.copyfileobj(source, copy)
        aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=data)) if old else None
        for path in old:
            shutil.move(path, str(aside))
        draft.replace(target)
    return aside


def back_up_postgres(url: str, out: Path) -> None:
    """Copy fusion's PostgreSQL database as it was at one instant."""
    with closing(PostgresDatabase(url)) as database:
        if VERSION_TABLE not in _tables(database):
            raise InputError(f"{database.label} holds no data of nearfix. Give the URL that fusion uses.")
        _check_destination(out, [])
        with replacing(out) as draft:
            _run("pg_dump", "--format=custom", f"--file={draft.name}", database=database)


def restore_postgres(backup: Path, url: str, *, replace: bool) -> None:
    """Load a backup in one transaction, so that a failure leaves the database as it was."""
    _check_kind(backup, _POSTGRES_MARK)
    archive = str(backup.resolve())
    saved = set(re.findall(r"^\d+; \d+ \d+ TABLE (?!DATA )\S+ (\S+)", _run("pg_restore", "--list", archive), re.M))
    if VERSION_TABLE not in saved:
        raise InputError(f"{backup} is not a backup of nearfix: it has no table {VERSION_TABLE}.")
    with closing(PostgresDatabase(url)) as database:
        present = _tables(database)
        if others := sorted(present - saved):
            raise InputError(
                f"{database.label} has tables that the backup lacks ({', '.join(others[:5])}). "
                "Restore into a new, empty database."
            )
        if present and not replace:
            raise InputError(f"{database.label} holds data. Pass --replace to discard them, or use an empty database.")
        options = "--single-transaction", "--clean", "--if-exists", "--no-owner", "--no-privileges"
        _run("pg_restore", *options, archive, database=database)


def _journals(database: Path) -> list[Path]:
    return [database.with_name(f"{database.name}-{kind}") for kind in ("wal", "shm", "journal")]


def _open_existing(path: Path, options: str = "mode=ro") -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?{options}", uri=True, timeout=30)


def _check_destination(out: Path, sources: list[Path]) -> None:
    check_outputs([out], sources)
    if out.exists():
        raise InputError(f"{out} exists, and a backup never replaces a file. Choose a new name.")


def _check_kind(backup: Path, mark: bytes) -> None:
    try:
        with backup.open("rb") as file:
            start = file.read(len(_SQLITE_MARK))
    except OSError as error:
        raise InputError(f"Cannot read {backup}: {error.strerror}.") from error
    if start.startswith(mark):
        return
    if start.startswith(_SQLITE_MARK):
        raise InputError(f"{backup} is a backup of an SQLite database. Restore it with --data DIR.")
    if start.startswith(_POSTGRES_MARK):
        raise InputError(f"{backup} is a backup of a PostgreSQL database. Restore it with --database URL.")
    raise InputError(f"{backup} is not a backup. Give a file that nearfix backup wrote, unpacked if you compressed it.")


def _service_of(backup: Path) -> str:
    """Whose database this is, once it has proved whole."""
    if (journal := _journals(backup)[0]).exists() and journal.stat().st_size:
        raise InputError(f"Part of {backup} lies in {journal.name}. Make one file of them with nearfix backup.")
    try:
        with closing(_open_existing(backup, "immutable=1")) as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            (page,) = connection.execute("PRAGMA page_size").fetchone()
            if backup.stat().st_size % page:  # SQLite would read the rest of the page as zeros
                verdict = "its end is cut off"
            (version,) = connection.execute(f"SELECT max(version_num) FROM {VERSION_TABLE}").fetchone()
    except sqlite3.Error as error:
        verdict, version = str(error), ""
    service = next((name for name in _SERVICES if str(version).startswith(name)), None)
    if verdict != "ok" or service is None:
        cause = f'its schema is "{version}"' if verdict == "ok" else " ".join(verdict.split())
        raise InputError(f"{backup} is damaged, or not a backup of nearfix: {cause}. Use another backup.")
    return service


def _tables(database: PostgresDatabase) -> set[str]:
    try:
        return set(sa.inspect(database.engine).get_table_names())
    except sa.exc.DBAPIError as error:
        raise InputError(f"Cannot use {database.label}: {str(error.orig).splitlines()[0]}.") from error


def _run(program: str, *arguments: str, database: PostgresDatabase | None = None) -> str:
    """Run one of PostgreSQL's programs. The password goes in its environment, which other users cannot see."""
    if shutil.which(program) is None:
        raise InputError(f"{program} is not installed. Install PostgreSQL's client, at least as new as the server.")
    command, variables = [program, *arguments], dict(os.environ)
    if database is not None:
        conninfo, password = database.conninfo()
        command[1:1] = ["--no-password", f"--dbname={conninfo}"]
        variables |= {"PGPASSWORD": password} if password else {}
    done = subprocess.run(command, env=variables, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(" ".join(done.stderr.split())[:500] or f"{program} failed with status {done.returncode}.")
    return done.stdout
