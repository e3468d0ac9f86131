"""Snapshots can be found by their time. Those stored before count by the moment of their acceptance."""

import sqlalchemy as sa
from alembic import op

revision = "station_0005"
down_revision = "station_0004"


def upgrade() -> None:
    op.add_column("snapshots", sa.Column("time_s", sa.Double))
    op.create_index("snapshots_with_times", "snapshots", ["user", "epoch", "time_s", "received_at"])
