"""Runs SQLAlchemy's statements straight on the driver, since its own execution takes longer than SQLite's work.

Values are not converted on the way, so columns must be of the types that drivers know: numbers, text and bytes.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

Row = tuple[Any, ...]
_Bind = Callable[[Row], object] | None


class Session:
    """One connection. A statement is compiled at its first use, so build the frequent ones once."""

    def __init__(self, driver: Any, dialect: sa.Dialect) -> None:
        self._driver, self.dialect = driver, dialect

    def run(self, statement: sa.ClauseElement, **values: object) -> list[Row]:
        """The rows that the statement returns, if any."""
        sql, bind = _compile(statement, self.dialect, tuple(values))
        row = tuple(values.values())
        return _rows(self._driver.execute(sql, bind(row) if bind else row))

    def value(self, statement: sa.ClauseElement, **values: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.run(statement, **values)
        return rows[0][0] if rows else None

    def run_each(self, statement: sa.ClauseElement, items: Sequence[Mapping[str, object]]) -> list[Row]:
        """Run the statement once for each set of values, in order, and return the rows of all."""
        names = tuple(items[0]) if items else ()
        return self.run_rows(statement, names, [tuple(map(item.__getitem__, names)) for item in items])

    def run_rows(self, statement: sa.ClauseElement, names: tuple[str, ...], rows: Sequence[Row]) -> list[Row]:
        """The same, at less cost, with each set as a tuple in the order of `names`."""
        if not rows:
            return []
        sql, bind = _compile(statement, self.dialect, names)
        cursor, values = self._driver.cursor(), list(map(bind, rows)) if bind else rows
        if self.dialect.name == "sqlite":
            if not sql.startswith("SELECT") and "RETURNING" not in sql:
                cursor.executemany(sql, values)
                return []
            return [row for item in values for row in cursor.execute(sql, item)]
        cursor.executemany(sql, values, returning=True)  # psycopg sends them without waiting for each
        found = _rows(cursor)
        while cursor.nextset():
            found += _rows(cursor)
        return found


@functools.lru_cache(maxsize=256)
def _compile(statement: sa.ClauseElement, dialect: sa.Dialect, names: tuple[str, ...]) -> tuple[str, _Bind]:
    """The SQL, and what makes the driver's parameters of a row with these names: None if it is the row itself."""
    compiled: Any = statement.compile(dialect=dialect, column_keys=list(names))
    constants = {name: value for name, value in (compiled.params or {}).items() if name not in names}
    if not dialect.positional:
        return str(compiled), lambda row: constants | dict(zip(names, row, strict=True))
    order, rest = tuple(compiled.positiontup or ()), tuple(constants.values())
    if order == names:
        return str(compiled), None
    places = [(*names, *constants).index(name) for name in order]
    pick = operator.itemgetter(*places) if len(places) > 1 else lambda row: [row[place] for place in places]
    return str(compiled), (lambda row: pick(row + rest)) if rest else pick


def _rows(cursor: Any) -> list[Row]:
    return list(cursor.fetchall()) if cursor.description else []
