"""What was made of the last table, for callers who give the same one with every event."""

import functools
from collections.abc import Callable
from typing import TypeVar

import pyarrow as pa

from jaxloc.io.text.columns import CellTable

_Made = TypeVar("_Made")
_MOST_ROWS = 100_000
"""A larger table is not worth the memory of a copy."""


def remembering_last(make: Callable[[CellTable], _Made]) -> Callable[[CellTable], _Made]:
    """`make`, but not run again on equal cells. What it returns must never be changed.

    A table that drew a warning is not remembered, so that it draws it every time.
    """
    last: tuple[object, _Made] | None = None

    @functools.wraps(make)
    def remembered(table: CellTable) -> _Made:
        nonlocal last
        if table.faults or len(table) > _MOST_ROWS:
            return make(table)
        # A DataFrame's numbers are not copied on reading, and may be changed in place.
        cells = pa.table(table.columns).combine_chunks()
        text = b"".join(batch.serialize() for batch in cells.to_batches())
        key = text, cells.schema, table.units, table.headings, table.ignored, table.decimal_mark
        if (known := last) is not None and known[0] == key:
            return known[1]
        made = make(table)
        if not table.faults and not table.warned:
            last = key, made
        return made

    return remembered
