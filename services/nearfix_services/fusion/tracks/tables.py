"""The table of tracks, and the statements that walk along one."""

from typing import Any

import sqlalchemy as sa

from nearfix_services.fusion.tables import metadata

VERSION = 1
"""Of the packed columns, which hold the records of `nearfix.tracking.records`."""

# One row for each epoch whose fix has a time. Whoever changes a row holds the lock of the table `stream`.
states = sa.Table(
    "track_states",
    metadata,
    sa.Column("user", sa.Text, primary_key=True),
    sa.Column("epoch", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("time_s", sa.Double, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("dimensions", sa.Integer, nullable=False),
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("fused_at", sa.Double, nullable=False),
    sa.Column("ok", sa.Integer, nullable=False),  # whether the fix is
    sa.Column("follows", sa.Integer, nullable=False),  # whether the state was made from an earlier one
    sa.Column("event", sa.BigInteger, nullable=False),  # of the fix that last changed the state
    sa.Column("state", sa.LargeBinary, nullable=False),
    sa.Column("candidates", sa.LargeBinary, nullable=False),
    sa.Column("belief", sa.LargeBinary, nullable=False),  # the components that have weight, after the fix
    sa.Column("run", sa.Integer, nullable=False, server_default="0"),  # rises when the epochs are counted anew
    sa.Column("lasting_bias", sa.Integer, nullable=False, server_default="1"),  # the fix's
    sa.Index("track_states_in_order", "user", "run", "epoch"),
    sa.Index("track_states_by_time", "user", "time_s", "epoch"),
    sa.Index("track_states_by_event", "event"),
    sa.Index("track_states_by_age", "fused_at"),
)

Place = tuple[int, int]
"""(run, epoch), which orders a track."""
START: Place = -1, 0
END: Place = 2**31 - 1, 0

READABLE = (states.c.version == VERSION) & (states.c.dimensions == sa.bindparam("d"))
"""A track starts anew when the site changes between two dimensions and three."""
OF_USER = (states.c.user == sa.bindparam("name")) & READABLE
_PLACE = sa.tuple_(states.c.run, states.c.epoch)
_GIVEN = sa.tuple_(sa.bindparam("in_run", type_=sa.Integer), sa.bindparam("number", type_=sa.BigInteger))


def walk(*columns: sa.ColumnElement[Any], backwards: bool = False, inclusive: bool = False) -> sa.Select[Any]:
    """Up to `limit` rows (run, epoch, *columns) of the user `name` in `d` dimensions, from the place given by `at`."""
    near, far = (_PLACE, _GIVEN) if backwards else (_GIVEN, _PLACE)
    order = states.c.run, states.c.epoch
    return (
        sa.select(*order, *columns)
        .where(OF_USER, near <= far if inclusive else near < far)
        .order_by(*(column.desc() if backwards else column for column in order))
        .limit(sa.bindparam("limit", type_=sa.Integer))
    )


def at(place: Place) -> dict[str, int]:
    """The parameters that start a `walk` at a place."""
    return {"in_run": place[0], "number": place[1]}
