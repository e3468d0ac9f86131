"""A track keeps whether each fix may have a bias that lasts as the user walks. For those stored before, it may."""

import sqlalchemy as sa
from alembic import op

revision = "fusion_0005"
down_revision = "fusion_0004"


def upgrade() -> None:
    op.add_column("track_states", sa.Column("lasting_bias", sa.Integer, nullable=False, server_default="1"))
