"""An estimate may be stored as its report, and one `reported_at` stands for the channels before it too.

The rows that exist fit both rules, so nothing is rewritten. The number keeps older code from misreading new ones.
"""

revision = "station_0003"
down_revision = "station_0002"


def upgrade() -> None:
    pass
