"""A connection of SQLAlchemy Core, whose results are plain tuples."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

Row = tuple[Any, ...]


class Session:
    """SQLAlchemy compiles a statement at its first use, so build the frequent ones once."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection, self.dialect = connection, connection.dialect

    def run(self, statement: sa.Executable, **values: object) -> list[Row]:
        """The rows that the statement returns, if any."""
        return _rows(self._connection.execute(statement, values))

    def value(self, statement: sa.Executable, **values: object) -> Any:
        """The first column of the first row, or None."""
        return self._connection.scalar(statement, values)

    def run_each(self, statement: sa.Executable, items: Sequence[Mapping[str, object]]) -> list[Row]:
        """Run the statement for each set of values, in order, and return the rows of a SELECT or an INSERT.

        Changes travel together. A SELECT takes a round trip for each set, so prefer one with IN.
        """
        if isinstance(statement, sa.Select):
            return [row for item in items for row in self.run(statement, **item)]
        return _rows(self._connection.execute(statement, items)) if items else []


def _rows(result: sa.CursorResult[Any]) -> list[Row]:
    return list(map(tuple, result.all())) if result.returns_rows else []
