"""The station's schema, as the migrations in `versions/` leave it.

The snapshots that have no channel wait to be estimated. The channels that have no `reported_at` are the outbox.
"""

import sqlalchemy as sa

metadata = sa.MetaData()

station = sa.Table(
    "station",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    # The last snapshot that was taken up with care after a restart, and how often.
    sa.Column("suspect", sa.Integer),
    sa.Column("attempts", sa.Integer, nullable=False),
)

# Each site that the station has run on: what it tells fusion of it, and its site file as a zip archive.
sites = sa.Table(
    "sites",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("description", sa.LargeBinary, nullable=False),
    sa.Column("files", sa.LargeBinary, nullable=False),
)

snapshots = sa.Table(
    "snapshots",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("user", sa.Text, nullable=False),
    sa.Column("epoch", sa.BigInteger, nullable=False),
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("record", sa.LargeBinary, nullable=False),
    sa.Column("version", sa.Integer, nullable=False, server_default="1"),  # of the record
    sa.Column("time_s", sa.Double),
    sa.Index("snapshots_by_key", "user", "epoch", unique=True),
    # It answers a search by time alone. Reading a row's time would mean reading past all of its samples.
    sa.Index("snapshots_with_times", "user", "epoch", "time_s", "received_at"),
    sqlite_autoincrement=True,
)

channels = sa.Table(
    "channels",
    metadata,
    sa.Column("id", sa.Integer, sa.ForeignKey("snapshots.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("algorithm", sa.Text, nullable=False),
    sa.Column("initial", sa.LargeBinary),  # see `packing`; null if the estimator failed
    sa.Column("report", sa.Text, nullable=False),  # JSON of version 1; empty if the report is packed
    sa.Column("reported_at", sa.Double),
    sa.Column("prior_revision", sa.Integer, nullable=False),
    sa.Column("refined", sa.LargeBinary),
    sa.Column("site", sa.Integer, nullable=False, server_default="1"),
    sa.Column("digest", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("packed_report", sa.LargeBinary),  # null once fusion has it, unless the estimator failed
    sa.Column("prior", sa.LargeBinary),  # a measurement, until it has been applied to make `refined`
    sa.Index("channels_by_reported_at", "reported_at"),
)
