"""A PostgreSQL database, which the replicas of fusion share."""

import itertools
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from nearfix.errors import InputError, import_extra
from nearfix_services.common.database import Database, StorageError
from nearfix_services.common.session import Session

log = logging.getLogger(__name__)

POSTGRES_TIMEOUTS: dict[str, Any] = {"connect_timeout": 5, "keepalives_idle": 10, "tcp_user_timeout": 15_000}


class PostgresDatabase(Database):
    def __init__(self, url: str) -> None:
        self._psycopg = import_extra("psycopg", "postgres", "PostgreSQL")
        try:
            parsed = sa.make_url(url)
        except (sa.exc.ArgumentError, ValueError):
            parsed = None
        if parsed is None or parsed.get_backend_name() not in ("postgresql", "postgres"):
            raise InputError("The database must be a URL like postgresql://USER:PASSWORD@HOST/NAME.")
        self.label = parsed.set(query={}).render_as_string(hide_password=True)
        self.engine = sa.create_engine(
            parsed.set(drivername="postgresql+psycopg"),
            connect_args=POSTGRES_TIMEOUTS,
            isolation_level="READ COMMITTED",
            hide_parameters=True,
            pool_size=8,
            max_overflow=4,
            pool_timeout=5,
        )
        sa.event.listen(self.engine, "connect", _configure_postgres)

    @contextmanager
    def read(self) -> Iterator[Session]:
        with _as_storage_errors(), self.engine.connect() as connection:
            yield Session(connection)

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        with _as_storage_errors(), self.engine.begin() as connection:
            yield Session(connection)

    def sync(self) -> None:
        """Every transaction here is durable."""

    def insert(self, table: sa.Table) -> postgresql.Insert:
        return postgresql.insert(table)

    def require_space(self, session: Session) -> None:
        """The disk is the server's, which fails the transaction when it is full."""

    def conninfo(self) -> tuple[str, str | None]:
        """The connection string as libpq takes it, without the password; and the password."""
        _, parameters = self.engine.dialect.create_connect_args(self.engine.url)
        parameters = {name: value for name, value in parameters.items() if name != "context"}
        password = parameters.pop("password", None)
        try:
            return self._psycopg.conninfo.make_conninfo(**(POSTGRES_TIMEOUTS | parameters)), password
        except self._psycopg.ProgrammingError as error:
            raise InputError(f"Cannot use {self.label}: {str(error).strip()}.") from error

    def wait_until_up(self) -> None:
        """A server that is absent or starting is waited for. One that refuses the password or the name is not."""
        pq, conninfo = self._psycopg.pq, self.conninfo()[0].encode()
        for attempt in itertools.count():
            if pq.PGconn.ping(conninfo) not in (pq.Ping.NO_RESPONSE, pq.Ping.REJECT):
                return
            if attempt % 60 == 0:
                log.warning("Waiting for the database", extra={"database": self.label})
            time.sleep(0.5)


@contextmanager
def _as_storage_errors() -> Iterator[None]:
    try:
        yield
    except (sa.exc.OperationalError, sa.exc.InternalError, sa.exc.InterfaceError) as error:
        raise StorageError(error.orig) from error
    except sa.exc.TimeoutError as error:
        raise StorageError("all connections to it are busy") from error


def _configure_postgres(connection: Any, _: object) -> None:
    # A replica that freezes or is cut off in mid-transaction must not keep its locks from the others.
    connection.execute("SET idle_in_transaction_session_timeout = '10s'")
    connection.commit()
