"""A large CSV of picks as pieces of whole events, wherever in it their rows are.

The text is parsed once, block by block, and each block is set down sorted by event. Events are
numbered as they first appear, so a piece is a range of numbers, and one stretch of each block.
Every fault of the file is thus found before any event is solved.
"""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxloc.bulletin.picks import PER_PICK, Picks, by_event
from jaxloc.errors import InputError
from jaxloc.io import pick_table
from jaxloc.io.dispatch import InputFile
from jaxloc.io.pick_columns import PICK_COLUMNS
from jaxloc.io.picks import is_table
from jaxloc.io.streaming.numbering import Numbering
from jaxloc.io.streaming.spool import Spool, Stored
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable, categorical
from jaxloc.io.text.decoding import FilePath, utf8_blocks
from jaxloc.io.text.delimited import TableParser
from jaxloc.io.text.frames import is_own_json

LARGE_BYTES = 1 << 25
"""The command line reads a larger file in pieces."""
BLOCK_BYTES = 1 << 24
PIECE_PICKS = 400_000
"""These two bound the memory that reading and solving take."""
_OPENING_BYTES = 1 << 18
_LABELS = ("network", "station", "location", "phase")


def is_csv_of_picks(source: object, least_bytes: int = 0) -> bool:
    """Whether `source` is a file of this size or more that can be read in pieces."""
    if not isinstance(source, str | PathLike):
        return False
    # Whatever is wrong with it is for its reader to say.
    with contextlib.suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        if Path(source).is_file() and Path(source).stat().st_size > least_bytes:
            opening = next(utf8_blocks(source, _OPENING_BYTES))
            return not is_own_json(opening) and is_table(InputFile(source, opening))
    return False


class Piece(NamedTuple):
    """Some whole events."""

    picks: Picks
    rows: NDArray[np.int64]
    """Where each pick stands in the file, from 0."""


class _Block(NamedTuple):
    first_row: int
    columns: dict[str, Stored]
    """The fields of `Picks`, and each pick's `row` in the block."""


class SpooledPicks:
    """Reads the whole file into `spool`, with the errors and warnings of `read_picks`."""

    def __init__(self, path: FilePath, spool: Spool) -> None:
        self._spool = spool
        self._blocks: list[_Block] = []
        self._labels: dict[str, dict[str, int]] = {name: {} for name in _LABELS}
        self._events = Numbering()
        self._counts = np.zeros(0, np.int64)
        self._last_event = 0
        self.n_rows = 0
        self.is_in_order = True
        """Whether the pieces, end to end, hold the picks in the order of the file."""
        self._read(path)

    @property
    def n_events(self) -> int:
        return len(self._events.ids)

    @property
    def block_starts(self) -> list[int]:
        """The rows at which the file was cut, so that each part fits in memory."""
        return [block.first_row for block in self._blocks]

    def pieces(self) -> Iterator[Piece]:
        """The events in order of appearance."""
        ends = np.cumsum(self._counts)
        cuts = np.searchsorted(ends, np.arange(PIECE_PICKS, ends[-1], PIECE_PICKS), side="right")
        edges = np.unique(np.r_[0, cuts, self.n_events]).tolist()
        starts = [self._starts(block, edges) for block in self._blocks]
        for index, (first, stop) in enumerate(itertools.pairwise(edges)):
            stretches = [
                (block, own[index], own[index + 1])
                for block, own in zip(self._blocks, starts, strict=True)
                if own[index] < own[index + 1]
            ]
            picks, rows = self._gather(stretches)
            event_ids = self._events.ids[first:stop].to_numpy(zero_copy_only=False)
            picks = dataclasses.replace(picks, event_ids=event_ids, event=picks.event - first)
            yield Piece(pick_table.without_null_times(picks), rows)

    def unassociated(self) -> Iterator[Picks]:
        """The picks of no event, in order, a block at a time."""
        for block in self._blocks:
            if block.columns["event"].first[0] < 0:
                picks, _ = self._gather([(block, 0, self._starts(block, [0])[0])])
                yield pick_table.as_unassociated(pick_table.without_null_times(picks))

    def _read(self, path: FilePath) -> None:
        reader, loose_count = pick_table.RowReader(), 0
        first_loose = None
        for table in _tables(path):
            codes, ids = pick_table.read_events(table)
            event = self._events.number(ids)[codes]
            self._put(reader.read(table, event, np.empty(0, object)))
            if len(loose := np.flatnonzero(event < 0)):
                loose_count += len(loose)
                first_loose = table.take(loose[:1]) if first_loose is None else first_loose
        if not self.n_rows:
            raise InputError("there are no picks below the header", path)
        if first_loose is not None:
            pick_table.report_unassociated(first_loose, 0, loose_count, self.n_events > 0)
        pa.default_memory_pool().release_unused()

    def _put(self, picks: Picks) -> None:
        columns = {name: getattr(picks, name) for name in PER_PICK}
        for name, known in self._labels.items():
            texts = columns[name].categories.tolist()
            numbers = [known.setdefault(text, len(known)) for text in texts]
            columns[name] = np.array(numbers, np.int32).take(columns[name].codes)
        event, row = picks.event, np.arange(len(picks), dtype=np.int32)
        order = by_event(event) if (event[1:] < event[:-1]).any() else None
        stored = {n: self._spool.put(v, order) for n, v in (columns | {"row": row}).items()}
        self._blocks.append(_Block(self.n_rows, stored))
        self.n_rows += len(picks)

        event = event[event >= 0]
        self.is_in_order &= bool((np.diff(event, prepend=self._last_event) >= 0).all())
        self._last_event = int(event.max(initial=self._last_event))
        counts = np.bincount(event, minlength=self.n_events)
        counts[: len(self._counts)] += self._counts
        self._counts = counts

    def _starts(self, block: _Block, events: list[int]) -> list[int]:
        """Where the rows of each of these events, or of the next, begin in a block."""
        sorted_events = self._spool.whole(block.columns["event"])
        return np.searchsorted(sorted_events, np.array(events, np.int32)).tolist()

    def _gather(self, stretches: list[tuple[_Block, int, int]]) -> Piece:
        columns: dict[str, Any] = {
            name: self._spool.get(*((block.columns[name], i, j) for block, i, j in stretches))
            for name in (*PER_PICK, "row")
        }
        for name, known in self._labels.items():
            columns[name] = categorical(columns[name], list(known))
        first_rows, lengths = zip(*((b.first_row, j - i) for b, i, j in stretches), strict=True)
        rows = np.repeat(first_rows, lengths) + columns.pop("row")
        return Piece(Picks(np.empty(0, object), **columns), rows)


def _tables(path: FilePath) -> Iterator[CellTable]:
    """The blocks that have rows. The order of day and month is that of the whole file."""
    day_first = None
    for number, table in enumerate(_parsed_blocks(path)):
        if not number and _has_year_last(table):
            with warnings.catch_warnings(action="ignore"):
                day_first = cells.day_comes_first(
                    text for block in _parsed_blocks(path) for text in _date_texts(block)
                )
        table.day_first = day_first
        yield table


def _parsed_blocks(path: FilePath) -> Iterator[CellTable]:
    parser = None
    for block in utf8_blocks(path, BLOCK_BYTES):
        parser = parser or TableParser(block, path, PICK_COLUMNS)
        if len(table := parser.parse(block)):
            yield table


def _date_texts(table: CellTable) -> list[str]:
    return [
        text for name in ("date", "time") if name in table for text in table.distinct_texts(name)
    ]


def _has_year_last(table: CellTable) -> bool:
    return any(map(cells.YEAR_LAST.match, _date_texts(table.head(pick_table.OPENING_ROWS))))
