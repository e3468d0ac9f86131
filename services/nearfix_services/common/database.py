"""What a service asks of its database. `sqlite` and `postgres` have the two kinds."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from nearfix_services.common.errors import ApiError
from nearfix_services.common.session import Session

Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
"""SQLite numbers rows by itself only in a column declared INTEGER, which has 64 bits there."""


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

    @abstractmethod
    def check_writable(self) -> None:
        """Raise StorageError unless new work can be stored now. It is cheap enough to ask every second."""

    def wait_until_up(self) -> None:  # noqa: B027
        """Return once the database's server, if it has one, takes connections."""

    def check_settings(self, connection: sa.Connection) -> None:  # noqa: B027
        """Raise InputError if the database's server, if it has one, is set up in a way that cannot work."""

    def close(self) -> None:
        self.engine.dispose()
