"""A database in an SQLite file, which one process owns."""

import errno
import os
import shutil
import sqlite3
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from nearfix.errors import InputError
from nearfix_services.common.database import Database, StorageError
from nearfix_services.common.session import Session

MIN_SQLITE = (3, 35)
"""The first with RETURNING."""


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
        self._has_failed = False
        """Whether a write or a sync has failed since `check_writable` last saw one succeed."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            _require_access(path)
            self._claim = claim(path, "Give each service its own --data.")
            self._writer = self.engine.connect()
        except (OSError, sqlite3.Error, sa.exc.DBAPIError) as error:
            remedy = "Choose another folder with --data."
            if os.path.exists(path):  # another folder would abandon it, with all that was accepted
                remedy = "Mend the disk or the permissions, or restore a backup: the file may hold accepted work."
            raise InputError(f"Cannot keep data in {path}: {_cause(error)}. {remedy}") from error

    @contextmanager
    def read(self) -> Iterator[Session]:
        try:
            with self.engine.connect() as connection:
                yield Session(connection)
        except sa.exc.OperationalError as error:
            raise StorageError(error.orig) from error

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        with self._lock:
            try:
                with self._writer.begin():
                    if durable != self._durable:
                        self._writer.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                        self._durable = durable
                    self._writer.exec_driver_sql("BEGIN IMMEDIATE")
                    yield Session(self._writer)
            except sa.exc.OperationalError as error:
                self._has_failed = True
                self._writer.connection.rollback()  # a commit that fails may leave the transaction open
                raise StorageError(error.orig) from error

    def sync(self) -> None:
        """Syncs the write-ahead log, which is all that SQLite adds to a commit that is durable."""
        try:
            if self._log_in_doubt:  # the system takes pages that it failed to write for written, so write them anew
                with self._lock, self._writer.begin():
                    if self._writer.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar():
                        raise StorageError("a reader holds up its recovery from a failed write")
                    self._log_in_doubt = False
            _sync_file(self._log)
        except (OSError, sa.exc.OperationalError) as error:
            self._log_in_doubt = self._has_failed = True
            raise StorageError(_cause(error)) from error

    def insert(self, table: sa.Table) -> sqlite.Insert:
        return sqlite.insert(table)

    def require_space(self, session: Session) -> None:
        free = shutil.disk_usage(self._folder).free
        if free < self._min_free:  # pages that retention has emptied stay in the file, and are used first
            free += session.value(_EMPTY_BYTES)
        if free < self._min_free:
            raise StorageError(f"only {free / 1e6:.0f} MB of its disk are free")

    def check_writable(self) -> None:
        with self.read() as session:
            self.require_space(session)
        if self._has_failed:
            with self.write(durable=False) as session:
                session.run(_TRIAL_WRITE)
            self.sync()
            self._has_failed = False

    def close(self) -> None:
        if self._lock.acquire(timeout=0.2):
            self._writer.close()
            super().close()
            self._claim.close()
            self._lock.release()


_EMPTY_BYTES = sa.text("SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size")
_TRIAL_WRITE = sa.text("PRAGMA user_version = 0")
"""Writes a page, and changes nothing."""


def _require_access(path: Path) -> None:
    """SQLite would silently open for reading what it cannot write, and keep to that once the disk is mended."""
    for each in (path.parent, *(path.with_name(path.name + suffix) for suffix in ("", "-wal", "-shm"))):
        if each.exists() and not os.access(each, os.W_OK):
            raise OSError(errno.EACCES, f"{each} is read-only")


def _cause(error: Exception) -> object:
    """In the words of the driver or the system."""
    return getattr(error, "orig", None) or getattr(error, "strerror", error)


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
