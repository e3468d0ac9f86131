"""Users take turns, so snapshots are no longer estimated and reported in the order of their ids.

Each channel that fusion has therefore gets a `reported_at` of its own: that of the next one which had any.
"""

from alembic import op

revision = "station_0004"
down_revision = "station_0003"


def upgrade() -> None:
    op.execute("""
        UPDATE channels SET reported_at = marks.reported_at
        FROM (
            SELECT lag(id, 1, 0) OVER (ORDER BY id) AS previous, id, reported_at
            FROM channels WHERE reported_at IS NOT NULL
        ) AS marks
        WHERE channels.id > marks.previous AND channels.id < marks.id
    """)
