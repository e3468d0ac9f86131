"""Fusion's schema, as the migrations in `versions/` leave it. Times are seconds of Unix time."""

import sqlalchemy as sa

from nearfix_services.common.database import Id

metadata = sa.MetaData()

# One row for each user and epoch. Whoever adds a report to it, or fuses it, holds the row's lock.
epochs = sa.Table(
    "epochs",
    metadata,
    sa.Column("id", Id, primary_key=True),
    sa.Column("user", sa.Text, nullable=False),
    sa.Column("epoch", sa.BigInteger, nullable=False),
    sa.Column("reports", sa.Integer, nullable=False),
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Column("due_at", sa.Double),  # null while the last revision holds every report
    sa.Column("fused_at", sa.Double),
    sa.Column("withdrawn", sa.Boolean, nullable=False, server_default=sa.false()),  # its fix is of an earlier run
    sa.Column("run_since", sa.Double),  # snapshots accepted before this are of an earlier run
    sa.Column("time_s", sa.Double),  # its fix's; for a fix with none, when a station accepted its last snapshot
    sa.Index("epochs_by_key", "user", "epoch", unique=True),
    sa.Index("epochs_by_time", "due_at", "fused_at"),
    sa.Index("epochs_by_fix_time", "time_s", "id"),
)

# What stations have said of their site files.
sites = sa.Table(
    "sites",
    metadata,
    sa.Column("fingerprint", sa.Text, primary_key=True),
    sa.Column("description", sa.LargeBinary, nullable=False),
)

reports = sa.Table(
    "reports",
    metadata,
    sa.Column("epoch_id", Id, sa.ForeignKey("epochs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("station", sa.Text, primary_key=True),
    sa.Column("body", sa.Text, nullable=False),  # JSON of version 1; empty if there is a packed one
    sa.Column("stale", sa.Boolean, nullable=False, server_default=sa.false()),  # of an earlier run
    sa.Column("received_at", sa.Double, nullable=False, server_default="0"),
    sa.Column("site", sa.Text),  # a fingerprint; null if the report came in version 1
    sa.Column("packed", sa.LargeBinary),
    sa.Column("stamp", sa.BigInteger),  # if it was matched by time: its station's own number for it, in microseconds
)

fixes = sa.Table(
    "fixes",
    metadata,
    sa.Column("event", Id, primary_key=True, autoincrement=False),
    sa.Column("epoch_id", Id, sa.ForeignKey("epochs.id", ondelete="CASCADE"), nullable=False),
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Column("body", sa.Text, nullable=False),  # see `stored`
    sa.Column("made_at", sa.Double, nullable=False, server_default="0"),
    sa.Column("measurements", sa.LargeBinary),
    sa.Column("wall_hits", sa.Text),  # `Fix.wall_hits` as JSON; null if there are none
    sa.Index("fixes_by_revision", "epoch_id", "revision", unique=True),
)

# One row, with the last event id. Its lock is held from taking ids until the commit, so fixes become visible in
# the order of their ids and without gaps, which a sequence would not give.
stream = sa.Table("stream", metadata, sa.Column("last_event", sa.BigInteger, nullable=False))

# The outbox. A row has one prior as JSON of version 1, or all that one transaction made for its station, packed.
priors = sa.Table(
    "priors",
    metadata,
    sa.Column("station", sa.Text, primary_key=True),
    sa.Column("event", sa.BigInteger, primary_key=True),
    sa.Column("replica", sa.Text, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("body", sa.Text, nullable=False),
    sa.Column("count", sa.Integer, nullable=False, server_default="1"),
    sa.Column("packed", sa.LargeBinary),
)

users = sa.Table(
    "users",
    metadata,
    sa.Column("user", sa.Text, primary_key=True),
    sa.Column("epoch", sa.BigInteger, nullable=False),
    sa.Column("updated_at", sa.Double, nullable=False),
    sa.Column("restarted_at", sa.Double),  # when its epochs were last seen to be counted anew
)

# What has drifted: see `drift.store`.
findings = sa.Table(
    "findings",
    metadata,
    sa.Column("topic", sa.Text, primary_key=True),  # a field of `Findings`, or "history": see `drift.fixes`
    sa.Column("name", sa.Text, primary_key=True),  # the id of a station or a wall
    sa.Column("fingerprint", sa.Text, primary_key=True),  # of its description in the site file
    sa.Column("since", sa.Double, nullable=False),
    sa.Column("body", sa.Text, nullable=False),  # as JSON, a `Change` or a hit rate
)
