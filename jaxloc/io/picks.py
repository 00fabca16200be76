"""Picks from any source, with the format recognised by its content."""

from typing import Any

from jaxloc.catalog.picks import Picks
from jaxloc.io.delimited import read_table
from jaxloc.io.pick_table import PICK_COLUMNS, picks_from_csv


def read_picks(source: Any) -> Picks:
    """Picks from a path or a DataFrame."""
    if isinstance(source, Picks):
        return source
    return picks_from_csv(read_table(source, PICK_COLUMNS, what="picks"))
