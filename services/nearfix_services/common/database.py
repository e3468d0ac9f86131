"""A service's database: an SQLite file that one process owns, or a PostgreSQL database that many share."""

import itertools
import logging
import os
import shutil
import sqlite3
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from nearfix.errors import InputError, import_extra
from nearfix_services.common.errors import ApiError
from nearfix_services.common.session import Session

log = logging.getLogger(__name__)

MIN_SQLITE = (3, 35)
"""The first with RETURNING."""
Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
"""SQLite numbers rows by itself only in a column declared INTEGER, which has 64 bits there."""
POSTGRES_TIMEOUTS: dict[str, Any] = {"connect_timeout": 5, "keepalives_idle": 10, "tcp_user_timeout": 15_000}


class StorageError(ApiError):
    """The database cannot be used now. Whoever asked must ask again."""

    def __init__(self, cause: object) -> None:
        first_line = str(cause).partition("\n")[0]
        super().__init__(503, f"The database is unavailable: {first_line}.")


class Database(ABC):
    engine: sa.Engine
    label: str
    """Names the database in messages, without its password."""

    @abstractmethod
    def read(self) -> AbstractContextManager[Session]:
        """A session in which each statement sees all that was committed before it."""

    @abstractmethod
    def write(self, *, durable: bool = True) -> AbstractContextManager[Session]:
        """A transaction. One that is not `durable` survives the process, but may be undone by a power cut."""

    @abstractmethod
    def sync(self) -> None:
        """Make all that has been committed durable. Other threads can use it, and write, meanwhile."""

    @abstractmethod
    def insert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that takes ON CONFLICT."""

    @abstractmethod
    def require_space(self, session: Session) -> None:
        """Raise StorageError if new work must be refused for want of disk space."""

    def wait_until_up(self) -> None:  # noqa: B027
        """Return once the database's server, if it has one, takes connections."""

    def close(self) -> None:
        self.engine.dispose()


class SqliteDatabase(Database):
    def __init__(self, path: Path, min_free_mb: float = 0) -> None:
        require_sqlite()
        self.label, self._folder, self._min_free = str(path), path.parent, min_free_mb * 1e6
        self.engine = sa.create_engine(
            sa.URL.create("sqlite", database=str(path)),
            connect_args={"isolation_level": None, "check_same_thread": False},
            hide_parameters=True,
            max_overflow=-1,
        )
        sa.event.listen(self.engine, "connect", _configure_sqlite)
        self._lock, self._durable = threading.Lock(), True
        self._log, self._log_in_doubt = f"{path.resolve()}-wal", False
        self._idle: list[sa.PoolProxiedConnection] = []  # kept here: a trip to the pool costs more than a query
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._claim = claim(path, "Give each service its own --data.")
            self._writer = self.engine.raw_connection()
        except (OSError, sqlite3.Error, sa.exc.DBAPIError) as error:
            cause = getattr(error, "orig", None) or getattr(error, "strerror", error)
            raise InputError(f"Cannot keep data in {path}: {cause}. Choose another folder with --data.") from error

    @contextmanager
    def read(self) -> Iterator[Session]:
        try:
            try:
                reader = self._idle.pop()
            except IndexError:
                reader = self.engine.raw_connection()
            try:
                yield Session(reader.driver_connection, self.engine.dialect)
            finally:
                self._idle.append(reader)
        except sqlite3.OperationalError as error:
            raise StorageError(error) from error

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        try:
            with self._lock:
                driver: Any = self._writer.driver_connection
                if durable != self._durable:
                    driver.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                    self._durable = durable
                driver.execute("BEGIN IMMEDIATE")
                with driver:  # commits; or rolls back, also when the commit fails
                    yield Session(driver, self.engine.dialect)
        except sqlite3.OperationalError as error:
            raise StorageError(error) from error

    def sync(self) -> None:
        """Syncs the write-ahead log, which is all that SQLite adds to a commit that is durable."""
        try:
            if self._log_in_doubt:  # the system takes pages that it failed to write for written, so write them anew
                with self._lock:
                    if self._writer.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                        raise StorageError("a reader holds up its recovery from a failed write")
                    self._log_in_doubt = False
            _sync_file(self._log)
        except (OSError, sqlite3.OperationalError) as error:
            self._log_in_doubt = True
            raise StorageError(getattr(error, "strerror", error)) from error

    def insert(self, table: sa.Table) -> sqlite.Insert:
        return sqlite.insert(table)

    def require_space(self, session: Session) -> None:
        free = shutil.disk_usage(self._folder).free
        if free < self._min_free:  # pages that retention has emptied stay in the file, and are used first
            free += session.value(_EMPTY_BYTES)
        if free < self._min_free:
            raise StorageError(f"only {free / 1e6:.0f} MB of its disk are free")

    def close(self) -> None:
        if self._lock.acquire(timeout=0.2):
            for connection in (self._writer, *self._idle):
                connection.close()
            super().close()
            self._claim.close()
            self._lock.release()


_EMPTY_BYTES = sa.text("SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size")


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    # Smaller pages would be half empty with snapshots of 2.1 or 4.2 kB. The system's cache backs up SQLite's own.
    pages = "page_size = 16384", "wal_autocheckpoint = 128", "cache_size = -512"
    log_settings = "journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "journal_size_limit = 33554432"
    wiping = "secure_delete = FAST"  # Debian's build would write every page that is freed once more, with zeros
    for setting in (*pages, *log_settings, wiping, "foreign_keys = ON"):
        connection.execute(f"PRAGMA {setting}")


def _sync_file(path: str) -> None:
    descriptor = os.open(path, os.O_RDWR)
    try:
        if sys.platform == "darwin":  # whose fsync stops short of the drive's cache
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
        getattr(os, "fdatasync", os.fsync)(descriptor)
    finally:
        os.close(descriptor)


def require_sqlite() -> None:
    if sqlite3.sqlite_version_info < MIN_SQLITE:
        raise InputError(
            f"This Python has SQLite {sqlite3.sqlite_version}, but the services need {MIN_SQLITE[0]}.{MIN_SQLITE[1]} "
            "or newer. Use a newer build of Python, or the container image."
        )


def claim(path: Path, remedy: str) -> sqlite3.Connection:
    """Hold a lock that ends with the process, however it ends. SQLite has one for every platform."""
    lock = sqlite3.connect(path.with_suffix(".lock"), timeout=2, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"Another process is using {path}. {remedy}") from None
        raise
    return lock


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
        with self._borrow() as driver:
            yield Session(driver, self.engine.dialect)

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        with self._borrow() as driver:
            yield Session(driver, self.engine.dialect)
            driver.commit()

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
    def _borrow(self) -> Iterator[Any]:
        """A connection of the driver's from the pool, which rolls back whatever is not committed."""
        dbapi: Any = self.engine.dialect.loaded_dbapi
        try:
            with closing(self.engine.raw_connection()) as pooled:
                try:
                    yield pooled.driver_connection
                finally:
                    if getattr(pooled.driver_connection, "closed", False):
                        pooled.invalidate()
                        self.engine.pool.dispose()  # the server has gone, so the idle ones are dead too
        except (dbapi.OperationalError, dbapi.InternalError, dbapi.InterfaceError, sa.exc.TimeoutError) as error:
            raise StorageError(error) from error


def _configure_postgres(connection: Any, _: object) -> None:
    # A replica that freezes or is cut off in mid-transaction must not keep its locks from the others.
    connection.execute("SET idle_in_transaction_session_timeout = '10s'")
    connection.commit()
