"""A PostgreSQL database, which the replicas of fusion share."""

import itertools
import logging
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from nearfix.errors import InputError, import_extra
from nearfix_services.common.database import Database, StorageError
from nearfix_services.common.session import Session

log = logging.getLogger(__name__)

POSTGRES_TIMEOUTS: dict[str, Any] = {"connect_timeout": 5, "keepalives_idle": 10, "tcp_user_timeout": 15_000}
READ_SECONDS = 5
"""The deadline of a read. A write waits as long as it must, since no request waits for it without a limit."""
_REST_SECONDS = 1
"""After a read has hung, others fail at once for this long, so that a line of requests does not hang one by one."""
SILENCE_SECONDS = 8
"""A replica that leaves a transaction waiting for this long is taken to be frozen."""

_WRITER_MARK = int.from_bytes(b"nfxw")
"""Each writing connection holds the shared advisory lock (this, a number for its process), so others can tell it."""
_EVICT = sa.text("""
    WITH writers AS (
        SELECT pid, objid AS replica, xact_start, wait_event_type, state_change
        FROM pg_stat_activity JOIN pg_locks USING (pid)
        WHERE locktype = 'advisory' AND classid = :mark AND datname = current_database() AND usename = current_user
    )
    SELECT pg_terminate_backend(pid) FROM writers WHERE replica IN (
        SELECT replica FROM writers
        WHERE xact_start IS NOT NULL AND wait_event_type = 'Client'
            AND state_change < clock_timestamp() - make_interval(secs => :seconds)
    )
""")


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
        self._number = secrets.randbits(31)
        # Reads have connections of their own, so that writes which wait for a lock do not hold them up.
        self.engine, self._readers = _engine(parsed, "READ COMMITTED"), _engine(parsed, "AUTOCOMMIT")
        sa.event.listen(self.engine, "connect", self._configure_writer)
        sa.event.listen(self._readers, "connect", _configure_reader)
        self._resting_until = 0.0

    def _configure_writer(self, connection: Any, _: object) -> None:
        connection.execute("SELECT pg_advisory_lock_shared(%s::int, %s::int)", (_WRITER_MARK, self._number))
        connection.execute("SET idle_in_transaction_session_timeout = '10s'")  # for when nobody is left to evict it
        if connection.execute("SHOW synchronous_commit").fetchone() == ("off",):  # any other value waits for the disk
            connection.execute("SET synchronous_commit = on")
        connection.commit()

    @contextmanager
    def read(self) -> Iterator[Session]:
        if (start := time.monotonic()) < self._resting_until:
            raise StorageError("it does not answer in time")
        try:
            with _as_storage_errors(), self._readers.connect() as connection, _hanging_up(connection, READ_SECONDS):
                yield Session(connection)
        except StorageError as error:
            if time.monotonic() - start < 0.9 * READ_SECONDS:
                raise
            self._resting_until = time.monotonic() + _REST_SECONDS
            raise StorageError("it does not answer in time") from error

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

    def check_writable(self) -> None:
        with self.read() as session:
            if session.value(sa.text("SHOW transaction_read_only")) == "on":
                raise StorageError("it is read-only, as a standby is")

    def check_settings(self, connection: sa.Connection) -> None:
        """Refuse a database that cannot hold every user's name, and warn of a server that may lose what it commits."""
        settings: dict[str, str] = dict(Session(connection).run(sa.text("SELECT name, setting FROM pg_settings")))
        if (encoding := settings["server_encoding"]) not in ("UTF8", "SQL_ASCII"):  # the latter keeps any bytes
            raise InputError(
                f"{self.label} has the encoding {encoding}, but users' names need UTF8. Make a database with "
                "`createdb --encoding UTF8 --locale C --template template0`, and move any data into it with "
                "`nearfix backup` and `nearfix restore`."
            )
        if unsafe := [name for name in ("fsync", "full_page_writes") if settings[name] == "off"]:
            message = "A power cut at the database may lose accepted reports. Turn these settings on in PostgreSQL"
            log.warning(message, extra={"settings": unsafe})

    def evict_frozen_replicas(self) -> float:
        """A worker's step. It ends the connections of any replica that has gone silent in a transaction.

        That frees the replica's locks, and undoes its work for another to do. The server's own idle limit is not
        enough: it does not run while a statement, a pipeline of them or a result is only partly across.
        """
        with self.read() as session:
            if ended := session.run(_EVICT, mark=_WRITER_MARK, seconds=SILENCE_SECONDS):
                log.warning("Ended the transactions of a frozen replica", extra={"connections": len(ended)})
        return 1.0

    def close(self) -> None:
        self._readers.dispose()
        super().close()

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


@contextmanager
def _hanging_up(connection: sa.Connection, seconds: float) -> Iterator[None]:
    """Shut the connection's socket if the block outlasts `seconds`. A frozen server enforces no timeout of its own."""
    driver: Any = connection.connection.driver_connection
    with socket.socket(fileno=socket.dup(driver.fileno())) as link:

        def hang_up() -> None:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(seconds, hang_up)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def _configure_reader(connection: Any, _: object) -> None:
    # Or a read that was given up would go on waiting for its lock, and keep one of the server's connections.
    connection.execute(f"SET statement_timeout = {round(1000 * READ_SECONDS)}")
    connection.commit()


def _engine(url: sa.URL, isolation: str) -> sa.Engine:
    return sa.create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args=POSTGRES_TIMEOUTS | {"client_encoding": "utf8"},
        isolation_level=isolation,
        hide_parameters=True,
        pool_size=6,
        max_overflow=0,
        pool_timeout=5,
    )
