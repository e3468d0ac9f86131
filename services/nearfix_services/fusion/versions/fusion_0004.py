"""Tracks are ordered by run and epoch, not by time."""

import sqlalchemy as sa
from alembic import op

revision = "fusion_0004"
down_revision = "fusion_0003"


def upgrade() -> None:
    op.add_column("track_states", sa.Column("run", sa.Integer, nullable=False, server_default="0"))
    # A stored track keeps its order: a new run begins wherever, by time, the epoch falls.
    op.execute(
        """
        UPDATE track_states SET run = numbered.run
        FROM (
            SELECT "user", epoch, SUM(falls) OVER (PARTITION BY "user" ORDER BY time_s, epoch) AS run
            FROM (
                SELECT "user", epoch, time_s,
                    CASE WHEN epoch < LAG(epoch) OVER (PARTITION BY "user" ORDER BY time_s, epoch) THEN 1 ELSE 0 END
                    AS falls
                FROM track_states
            ) AS marked
        ) AS numbered
        WHERE numbered."user" = track_states."user" AND numbered.epoch = track_states.epoch AND numbered.run > 0
        """
    )
    op.create_index("track_states_in_order", "track_states", ["user", "run", "epoch"])
