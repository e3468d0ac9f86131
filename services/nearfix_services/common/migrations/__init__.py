"""Brings a database to the schema of this release, with Alembic. Each service keeps its steps in `versions/`."""

from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from nearfix.errors import InputError
from nearfix_services.common.database import Database

VERSION_TABLE = "schema_version"
_MIGRATION_LOCK = int.from_bytes(b"nearfix")


def migrate(database: Database, versions: Path) -> None:
    """Upgrade in one transaction, so that a crash leaves the old schema whole. A newer schema is refused."""
    config = Config()
    options = {"script_location": Path(__file__).parent, "version_locations": versions, "path_separator": "newline"}
    for name, value in options.items():
        config.set_main_option(name, str(value).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    database.wait_until_up()
    try:
        with database.engine.begin() as connection:
            database.check_settings(connection)
            if connection.dialect.name == "postgresql":  # replicas start together
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            else:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            if (found := _version(connection)) and found not in known:
                raise InputError(
                    f'{database.label} has the schema "{found}", but this nearfix knows only up to "{max(known)}". '
                    "Upgrade nearfix, or use another database."
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except sa.exc.DBAPIError as error:
        raise InputError(f"Cannot use {database.label}: {str(error.orig).splitlines()[0]}.") from error


def _version(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.scalar(sa.select(sa.column("version_num", sa.Text)).select_from(sa.table(VERSION_TABLE)))
