"""What has drifted, and each fix's count of the walls' echoes."""

import sqlalchemy as sa
from alembic import op

revision = "fusion_0007"
down_revision = "fusion_0006"


def upgrade() -> None:
    op.add_column("fixes", sa.Column("wall_hits", sa.Text))
    op.create_table(
        "findings",
        sa.Column("topic", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.Text, primary_key=True),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
    )
