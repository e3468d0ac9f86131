"""True positions in a text file of their own: CSV, or a TUM trajectory."""

from pathlib import Path

import numpy as np

from nearfix.array_files.variables import Variable
from nearfix.errors import InputError
from nearfix.recordings.contents import Hints
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.columns import SIDE_COLUMNS, TIMES_IGNORED, SideColumns
from nearfix.recordings.formats.csv.table import Text, UnknownHeaderError, headed_table, plain_table

_USUAL_COLUMNS = {2: ["x", "y"], 3: ["x", "y", "z"], 8: ["time", "x", "y", "z", "qx", "qy", "qz", "qw"]}
"""Of a table without a header, by its width. Eight are a TUM trajectory."""


def read_positions(path: Path, hints: Hints, notes: list[str]) -> tuple[list[Variable], list[str]]:
    """The columns that have a role, and the headings of all."""
    text, patterns = Text(path, hints.renaming, "truth:"), {k: v for k, v in SIDE_COLUMNS.items() if k != "carrier"}
    try:
        table = headed_table(text, patterns, lambda roles: {"x", "y"} <= roles) or plain_table(text, patterns)
    except UnknownHeaderError:
        table = None
    if table and not table.columns and len(table.first) in _USUAL_COLUMNS:
        table = table.named(_USUAL_COLUMNS[len(table.first)], patterns)
    if table is None or not {"x", "y"} <= table.columns.keys():
        raise InputError(
            "found no positions. It must be a TUM trajectory, or have the columns x,y with z, time and epoch optional. "
            "Say which is which by its heading or, without a header, by its number: --rename truth:2=x."
        )
    side = SideColumns(table, Numbers(table.delimiter, hints.decimal, text.repairs))
    pieces = [side.read(lines, columns) for lines, columns in table.batches()]
    if not pieces:
        raise InputError("it has a header but no rows.")
    notes += [f"{path.name}: {note}" for note in text.repairs.notes()]
    records = np.concatenate(pieces)
    if "time" in table.columns and np.isnan(records["time"]).all():
        notes.append(f"{path.name}: {TIMES_IGNORED} Without times, its rows are taken for the recording's epochs.")
    variables = side.variables(records)
    return variables, [*table.unread(), *(variable.sources[0] for variable in variables)]
