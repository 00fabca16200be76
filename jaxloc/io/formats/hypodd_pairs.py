"""hypoDD's and GrowClust's differential times: a `#` line for each pair, then a line a station.

Such files may have many millions of lines, so Arrow splits them whole.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxloc.bulletin.differences import Differences, Fate, Kind
from jaxloc.errors import InputError
from jaxloc.io.codes import sensor_codes
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath

_GAP, _NUMBER = r"[ \t]+", r"[-+]?[\d.,]+(?:[eEdD][-+]?\d+)?"
_PAIR = rf"[ \t]*#[ \t]*\S+{_GAP}\S+(?:{_GAP}{_NUMBER})?[ \t]*"
SIGNATURE = rf"(?m)^{_PAIR}\n\s*[^#\s]+(?:{_GAP}{_NUMBER}){{2,3}}{_GAP}[A-Za-z]\S*[ \t]*$"

_FIELDS = {
    Kind.CORRELATION: ("station", "difference", "weight", "phase"),
    Kind.CATALOGUE: ("station", "travel time 1", "travel time 2", "weight", "phase"),
}
_NO_CORRECTION_S = -999.0


def read_differences(data: bytes, source: FilePath) -> Differences:
    """A `dt.cc` or a `dt.ct`, which are told apart by the number of fields."""
    words, is_pair = _split(data)
    counts = pc.list_value_length(words).to_numpy()
    rows, marked = np.flatnonzero((counts > 0) & ~is_pair), np.flatnonzero(is_pair)
    # A `#` line that no datum follows is a comment, or a pair with nothing to tell.
    heading, pair = np.unique(np.searchsorted(marked, rows) - 1, return_inverse=True)
    if heading[0] < 0:
        raise InputError("a difference comes before the first `#` line", source, int(rows[0]) + 1)
    kind = Kind.CATALOGUE if np.median(counts[rows[:1000]]) > 4 else Kind.CORRELATION
    table = _table(words, rows, _FIELDS[kind], len(_FIELDS[kind]), source)
    pairs = _table(words, marked[heading], ("event 1", "event 2", "correction"), 2, source)

    fate = np.zeros(len(rows), np.int8)
    if kind is Kind.CATALOGUE:
        later_s = _seconds(table, "travel time 1") - _seconds(table, "travel time 2")
    else:
        correction_s = np.nan_to_num(pairs.numbers("correction", -cells.DAY_S, cells.DAY_S))[pair]
        later_s = _seconds(table, "difference") - correction_s
        fate[np.abs(correction_s - _NO_CORRECTION_S) < 1e-3] = Fate.NO_ORIGIN_TIME_CORRECTION
    return Differences(
        str(source),
        kind,
        pairs.labels("event 1")[pair],
        pairs.labels("event 2")[pair],
        *sensor_codes(table),
        table.labels("phase"),
        np.round(later_s * 1e6).astype(np.int64),
        counts_from_origins=True,
        sigma_s=np.broadcast_to(np.nan, len(rows)),
        weight=np.abs(table.numbers("weight", required=True)),
        fate=fate,
    )


def _split(data: bytes) -> tuple[pa.Array, NDArray[np.bool_]]:
    """The words of each line, without any `#`; and which lines had one."""
    whole = pa.array([data], pa.large_binary()).cast(pa.large_string())
    lines = pc.ascii_trim_whitespace(pc.split_pattern(whole, "\n").flatten())
    is_pair = pc.starts_with(lines, "#").to_numpy(zero_copy_only=False)
    lines = pc.ascii_ltrim(lines, "# \t")
    words = pc.ascii_split_whitespace(pc.if_else(pc.equal(lines, ""), None, lines))
    return words.fill_null([]), is_pair


def _table(
    words: pa.Array, rows: NDArray[np.intp], names: tuple[str, ...], least: int, source: FilePath
) -> CellTable:
    """These lines, each of which must have `least` fields or more of `names`."""
    offsets = words.offsets.to_numpy()
    first, count = offsets[rows], np.diff(offsets)[rows]
    if len(bad := np.flatnonzero((count < least) | (count > len(names)))):
        cause = f"{count[bad[0]]} fields where there should be {', '.join(names)}"
        raise InputError(cause, source, int(rows[bad[0]]) + 1)
    columns = {
        name: words.values.take(pa.array(first + place, mask=count <= place))
        for place, name in enumerate(names)
    }
    return CellTable(columns, source, rows + 1)


def _seconds(table: CellTable, name: str) -> NDArray[np.float64]:
    return table.numbers(name, -cells.DAY_S, cells.DAY_S, required=True)
