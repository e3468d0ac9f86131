"""Reports that are matched by time, and fixes that can be found by their time."""

import sqlalchemy as sa
from alembic import op

revision = "fusion_0006"
down_revision = "fusion_0005"


def upgrade() -> None:
    op.add_column("reports", sa.Column("stamp", sa.BigInteger))
    op.add_column("epochs", sa.Column("time_s", sa.Double))
    # Every stored fix that has a time has a state in its user's track.
    op.execute(
        """
        UPDATE epochs SET time_s = COALESCE(
            (SELECT time_s FROM track_states AS s WHERE s."user" = epochs."user" AND s.epoch = epochs.epoch), fused_at
        )
        """
    )
    op.create_index("epochs_by_fix_time", "epochs", ["time_s", "id"])
