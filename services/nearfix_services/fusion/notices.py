"""On PostgreSQL, replicas tell each other of new fixes. A lost notice only delays them until the next poll."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from nearfix.errors import NearfixError
from nearfix_services.common.database import Database
from nearfix_services.common.postgres import POSTGRES_TIMEOUTS
from nearfix_services.common.session import Session
from nearfix_services.common.worker import Worker

_NOTIFY = sa.text("NOTIFY nearfix_fixes")


def announce(session: Session) -> None:
    """Takes effect when the transaction commits."""
    if session.dialect.name == "postgresql":
        session.run(_NOTIFY)


def listener(database: Database, on_notice: Callable[[], None]) -> Worker:
    import psycopg

    listening: list[Any] = []

    def step() -> float:
        try:
            if not listening:
                arguments, options = database.engine.dialect.create_connect_args(database.engine.url)
                listening.append(psycopg.connect(*arguments, **{**options, **POSTGRES_TIMEOUTS}, autocommit=True))
                listening[0].execute("LISTEN nearfix_fixes")
            for _ in listening[0].notifies(timeout=0.25):
                on_notice()
        except psycopg.Error as error:
            while listening:
                listening.pop().close()
            raise NearfixError(f"Lost the notices of other replicas: {error}") from error
        return 0

    return Worker("notices", step)
