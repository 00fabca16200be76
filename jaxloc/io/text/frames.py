"""DataFrames, and the tables in jaxloc's own JSON, as columns of cells."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxloc.errors import InputError
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.header import Interpretation
from jaxloc.io.text.headings import Columns

_OWN_JSON = re.compile(rb'\s*\{.{0,100}"format":\s*"jaxloc-(result|table)"', re.DOTALL)
JSON_VERSION = 1
_TABLE_OF_RESULT = {"picks": "arrivals", "ground_truth": "origins", "origins": "origins"}


Row = dict[str, Any]
"""Of a table of results, by heading. Each column has a type of its own."""


def frame_table(
    frame: pd.DataFrame, source: FilePath, columns: Columns, keep_others: bool, tolerant: bool
) -> CellTable:
    """`read_table` for a DataFrame. A named index counts as a column."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headings = [str(heading) for heading in frame.columns.tolist()]
    meaning = Interpretation(headings, columns, source, None, keep_others)
    # A Series for each column would take as long as all the rest of reading one event.
    bare = getattr(frame, "_iter_column_arrays", None)
    arrays = list(bare()) if bare else [column.array for _, column in frame.items()]
    cells = {str(place): _from_array(arrays[place]) for place in meaning.needed}
    return meaning.named(CellTable(cells, source, faults={} if tolerant else None))


def is_own_json(data: bytes) -> bool:
    """Whether a file is a result or a table as jaxloc writes them."""
    return _OWN_JSON.match(data) is not None


def json_frame(data: bytes, source: FilePath, kind: str) -> pd.DataFrame:
    """The table of jaxloc's JSON that can serve as the given kind of input."""
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", None)
        raise InputError("the JSON is broken or cut off", source, line) from None
    if content.get("version") != JSON_VERSION:
        raise InputError(f"the version is not {JSON_VERSION}; upgrade jaxloc", source, 1)
    rows = content.get("rows", content.get(_TABLE_OF_RESULT.get(kind)))
    if not (isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows)):
        raise InputError(f"holds no rows that can serve as {kind.replace('_', ' ')}", source)
    return pd.DataFrame(rows)


def _from_array(values: np.ndarray | pd.api.extensions.ExtensionArray) -> pa.Array:
    """Numbers, times and text as they are; anything else, such as `UTCDateTime`, as its text."""
    if isinstance(values, pd.arrays.DatetimeArray):  # In UTC, if it has a zone.
        return pa.array(np.asarray(values, "datetime64[us]"), from_pandas=True)
    try:
        array = pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if pa.types.is_boolean(array.type):
            return pc.if_else(array, "True", "False")
        if array.type in (pa.string(), pa.large_string()) or values.dtype.kind in "iufM":
            return array
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([str(value) for value in values], pa.string(), mask=np.asarray(pd.isna(values)))
