"""Front ends: a radio's own output, turned into snapshots.

`file` reads a front-end file and makes one of `srs`, `cte`, `wifi` and `iq`, which all follow `protocol`. A `Decoder`
runs it on the bytes from one of the `sources` or from `zeromq`. `recording` does so for whole files, and `nearfix feed`
for live ones.
"""

from nearfix.front_ends.arrays import holds_snapshots
from nearfix.front_ends.file import load_front_end
from nearfix.front_ends.recording import open_capture

__all__ = ["holds_snapshots", "load_front_end", "open_capture"]
