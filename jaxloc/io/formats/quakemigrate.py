"""QuakeMigrate's `.picks` files: a table for each event, which the file's name identifies."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxloc.bulletin.picks import Picks
from jaxloc.io.pick_table import picks_from_table
from jaxloc.io.text.columns import categorical
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import parse_table
from jaxloc.io.text.headings import ColumnSpec

# Someone who has joined several such tables has added a column of events, and has made CSV.
SIGNATURE = r"(?im)^(?!.*(event|evid))(?=.*ModelledTime)(?=.*PickTime).*PickError"
_COLUMNS = (
    ColumnSpec("station", ("name",), required=True),
    ColumnSpec("phase", required=True),
    ColumnSpec("time", ("PickTime",), required=True),
    ColumnSpec("time_sigma_s", ("PickError",), required=True),
)


def read_picks(data: bytes, source: FilePath) -> Picks:
    """The picks that were made. The other rows have a time of -1, and only a prediction."""
    table = parse_table(data, source, _COLUMNS)
    table.require_rows("picks")
    times = ["" if text in ("-1", "-1.0", "-1,0") else text for text in table.texts("time")]
    table.columns["time"] = pa.array([text or None for text in times], pa.string())
    table = table.take(np.flatnonzero(times))
    return picks_from_table(table, categorical(np.zeros(len(table), np.int8), [Path(source).stem]))
