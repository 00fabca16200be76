"""The one reader of delimited tables and DataFrames, in every dialect.

table = read_table(path, [ColumnSpec("top_km", ("depth",), required=True), ColumnSpec("vs_km_s")])
top_km = table.numbers("top_km", required=True)
"""

import csv
import functools
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxloc.errors import InputError
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, count_byte, first_lines, read_utf8, warn
from jaxloc.io.text.frames import frame_table, is_own_json, json_frame
from jaxloc.io.text.header import SPACES, Header, Interpretation, find_header, split
from jaxloc.io.text.headings import Columns, as_schema

# A last line that stops short of the zone with which the line before it ends.
_CUT_TIME = re.compile(rb"\dZ\n.*:\d\d\.?\d*\Z")


def read_table(
    source: FilePath | pd.DataFrame,
    columns: Columns,
    *,
    what: str = "table",
    keep_others: bool = False,
    tolerant: bool = False,
) -> CellTable:
    """The given columns of a file or a DataFrame, under their own names and in input order.

    `what` names a DataFrame in messages. Other columns are ignored, or with `keep_others` kept
    under their headings. A `tolerant` table notes its bad rows in `faults` and does not raise.
    """
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"the {what} DataFrame", columns, keep_others, tolerant)
    data = read_utf8(source)
    return parse_table(data, source, columns, keep_others=keep_others, tolerant=tolerant)


def parse_table(
    data: bytes,
    source: FilePath,
    columns: Columns,
    *,
    keep_others: bool = False,
    tolerant: bool = False,
) -> CellTable:
    """`read_table` for a file that `read_utf8` has already read."""
    if is_own_json(data):
        frame = json_frame(data, source, as_schema(columns).name)
        return frame_table(frame, source, columns, keep_others, tolerant)
    return TableParser(data, source, columns, keep_others, tolerant).parse(data)


class TableParser:
    """Parses a delimited file whole, or as successive blocks of whole lines.

    `opening` is the first block, which settles the header and the dialect.
    """

    def __init__(
        self,
        opening: bytes,
        source: FilePath,
        columns: Columns,
        keep_others: bool = False,
        tolerant: bool = False,
    ) -> None:
        lines = first_lines(opening)
        self._source, self._tolerant = source, tolerant
        self._header = header = find_header(lines, columns)
        self._meaning = Interpretation(header.headings, columns, source, header.line, keep_others)
        _warn_of_rows_above(header, lines, source)
        self._lines_done = 0
        self._decimal_mark = ""

    def parse(self, data: bytes) -> CellTable:
        """The rows of the next block."""
        start = 0
        while self._lines_done < self._header.line:
            start = data.find(b"\n", start) + 1 or len(data)
            self._lines_done += 1
        line_count = count_byte(data, b"\n", start) + (not data.endswith(b"\n"))
        lines = range(self._lines_done + 1, self._lines_done + 1 + line_count)
        self._lines_done += line_count
        table = self._parse_regular(data, start, lines)
        if table is None:
            table = self._parse_irregular(data[start:].decode(), lines)
        if len(table) and _CUT_TIME.search(data[-2000:]):
            table.fault(len(table) - 1, "the file seems to be cut off within a time")
        if not self._decimal_mark:
            sample = (
                cell for cells_ in table.columns.values() for cell in cells_[:200].to_pylist()
            )
            usual_mark = "," if self._header.delimiter == ";" and b"." not in data else "."
            self._decimal_mark = cells.decimal_mark_of(filter(None, sample), usual_mark)
        table.decimal_mark = self._decimal_mark
        return self._meaning.named(table)

    def _parse_regular(self, data: bytes, start: int, lines: Sequence[int]) -> CellTable | None:
        """Arrow's parser, for text with one full row on each line; None for any other."""
        header, places = self._header, self._meaning.needed
        if header.delimiter == SPACES or b' "' in data[:100_000]:
            return None
        names = [str(place) for place in range(len(header.headings))]
        has_quotes = b'"' in data
        try:
            rows = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)[start:]),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=header.delimiter,
                    quote_char='"' if has_quotes else False,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[place] for place in places],
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(rows) != len(lines) or (has_quotes and count_byte(data, b'"', start) % 2):
            return None
        # Files that were joined end to end repeat the header.
        if pc.any(pc.equal(rows.columns[-1], header.headings[places[-1]])).as_py():
            return None
        if all(column.null_count for column in rows.columns):
            filled = functools.reduce(pc.or_, map(pc.is_valid, rows.columns))
            rows, lines = rows.filter(filled), (lines[0] + np.flatnonzero(filled)).tolist()
        columns = dict(zip(rows.column_names, rows.columns, strict=True))
        return CellTable(columns, self._source, lines, faults={} if self._tolerant else None)

    def _parse_irregular(self, body: str, lines: range) -> CellTable:
        """Row by row: passes over comments and repeated headers, and names the wrong rows."""
        header, meaning = self._header, self._meaning
        names = [name for c in meaning.schema if c.required for name in (c.name, *c.parts)]
        required = (meaning.places[name] for name in names if name in meaning.places)
        fewest_cells = max(required, default=0) + 1
        width = max(place for place, heading in enumerate(header.headings, start=1) if heading)
        unfinished_line = 0 if body.endswith("\n") else lines.stop - 1
        rows: list[tuple[int, Sequence[str]]] = []
        faults = {}
        previous_length = width
        for line, row in _rows(body, self._source, header.delimiter, lines.start):
            is_comment = row[0].startswith("#") and (
                len(row) != width or header.delimiter == SPACES
            )
            if is_comment or row[1:width] == header.headings[1:width]:
                continue
            count = f"{len(row)} cells where the header has {width}"
            if any(row[len(header.headings) :]):
                faults[len(rows)] = f"{count}; is there a stray {header.delimiter!r}?"
            elif line == unfinished_line and len(row) < min(width, previous_length):
                faults[len(rows)] = f"{count}; the file seems to be cut off"
            elif len(row) < fewest_cells:
                faults[len(rows)] = count
            previous_length = len(row)
            rows.append((line, [row[p] if p < len(row) else "" for p in meaning.needed]))
        names = [str(place) for place in meaning.needed]
        table = CellTable.from_rows(names, rows, self._source, self._tolerant)
        for index, cause in faults.items():
            table.fault(index, cause)
        return table


def _warn_of_rows_above(header: Header, lines: Sequence[str], source: FilePath) -> None:
    """Titles are passed over in silence, but not what might be data."""
    for number, line in enumerate(lines[: header.line - 1], start=1):
        filled = sum(map(bool, split(line, header.delimiter)))
        if filled >= len(header.names) and re.search(r"\d", line) and not line.startswith("#"):
            warn(f"ignored, as is all above the header in line {header.line}", source, number)
            return


def _rows(
    body: str, source: FilePath, delimiter: str, first_line: int
) -> Iterator[tuple[int, list[str]]]:
    """The line and trimmed cells of each row that is not blank."""
    if delimiter == SPACES:
        body = re.sub(r"[ \t]+", " ", body).replace(" \n", "\n")
    # Spaces after a closing quote are harmless, but strict parsing would refuse them.
    body = re.sub(rf'" +(?={re.escape(delimiter)}|\n|\Z)', '"', body)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for row in reader:
            if any(row := [cell.strip() for cell in row]):
                yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"a quotation mark is out of place ({error})", source, line) from None
