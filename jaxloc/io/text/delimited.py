"""The one reader of delimited tables and DataFrames: dialects, title rows and column aliases.

table = read_table(path, [ColumnSpec("top_km", ("depth",), required=True), ColumnSpec("vs_km_s")])
top_km = table.numbers("top_km", required=True)
"""

import csv
import dataclasses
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
from jaxloc.io.text.decoding import FilePath, first_lines, read_utf8, warn

_SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", _SPACES)
_HEADER_WITHIN_LINES = 100
# A last line that stops short of the zone with which the line before it ends.
_CUT_TIME = re.compile(rb"\dZ\n.*:\d\d\.?\d*\Z")


@dataclasses.dataclass(frozen=True)
class ColumnSpec:
    """A column to look for. Case, spaces and punctuation in its heading do not matter."""

    name: str
    aliases: tuple[str, ...] = ()
    """Other headings, the most trusted first."""
    required: bool = False

    @functools.cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(heading_key, (self.name, *self.aliases)))


@dataclasses.dataclass(frozen=True)
class Header:
    """Where a file's headings are, and how its cells are separated."""

    line: int
    delimiter: str
    headings: list[str]
    names: set[str]
    """Which of the columns looked for it has."""


@functools.lru_cache(maxsize=1024)
def heading_key(heading: str) -> str:
    """What is left of a heading to compare: `Elevation (m)` and `elevation_m` are the same."""
    return re.sub(r"[\W_]", "", heading.lower())


def read_table(
    source: FilePath | pd.DataFrame,
    columns: Sequence[ColumnSpec],
    *,
    what: str = "table",
    keep_others: bool = False,
    tolerant: bool = False,
) -> CellTable:
    """The given columns of a file or a DataFrame, under their own names and in input order.

    `what` names a DataFrame in messages. Other columns are ignored, or with `keep_others` kept
    under their headings. A `tolerant` table notes its bad rows in `faults` and does not raise.
    """
    if not isinstance(source, pd.DataFrame):
        data = read_utf8(source)
        return parse_table(data, source, columns, keep_others=keep_others, tolerant=tolerant)
    name = f"the {what} DataFrame"
    if any(level is not None and level not in source.columns for level in source.index.names):
        source = source.reset_index(allow_duplicates=True)
    headings = [str(heading) for heading in source.columns.tolist()]
    places = _find_columns(headings, columns, keep_others, name, None)
    series = [column for _, column in source.items()]
    return CellTable(
        {column: _from_series(series[place]) for column, place in places.items()},
        name,
        headings={column: headings[place] for column, place in places.items()},
        faults={} if tolerant else None,
    )


def parse_table(
    data: bytes,
    source: FilePath,
    columns: Sequence[ColumnSpec],
    *,
    keep_others: bool = False,
    tolerant: bool = False,
) -> CellTable:
    """`read_table` for a file that `read_utf8` has already read."""
    opening = first_lines(data)
    header = find_header(opening, columns)
    places = _find_columns(header.headings, columns, keep_others, source, header.line)
    _warn_of_rows_above(header, opening, source)
    table = _parse_regular(data, source, header, places)
    if table is None:
        needed = max((places[column.name] for column in columns if column.required), default=0)
        table = _parse_irregular(data, source, header, places, needed + 1, tolerant)
    elif tolerant:
        table.faults = {}
    if len(table) and _CUT_TIME.search(data[-2000:]):
        table.fault(len(table) - 1, "the file seems to be cut off within a time")
    table.header_line = header.line
    table.headings = {name: header.headings[place] for name, place in places.items()}
    sample = (cell for column in table.columns.values() for cell in column[:200].to_pylist())
    usual_mark = "," if header.delimiter == ";" and b"." not in data else "."
    table.decimal_mark = cells.decimal_mark_of(filter(None, sample), usual_mark)
    return table


def find_header(lines: Sequence[str], columns: Sequence[ColumnSpec]) -> Header:
    """The first of a file's opening lines that names the most columns."""
    known = {key: column.name for column in columns for key in column.keys}
    best = Header(1, ",", _split(lines[0], ","), set())
    for delimiter in _DELIMITERS:
        for number, line in enumerate(lines[:_HEADER_WITHIN_LINES], start=1):
            if delimiter in line and not re.search(r"\d[.,:]\d", line):
                headings = _split(line.lstrip("#% "), delimiter)
                names = {known[key] for key in map(heading_key, headings) if key in known}
                is_prose = (
                    delimiter == _SPACES and 3 * len(names) < len(headings) and len(names) < 3
                )
                if len(names) > len(best.names) and not is_prose:
                    best = Header(number, delimiter, headings, names)
    return best


def _split(line: str, delimiter: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row if cell or delimiter != _SPACES]


def _find_columns(
    headings: Sequence[str],
    columns: Sequence[ColumnSpec],
    keep_others: bool,
    source: FilePath,
    line: int | None,
) -> dict[str, int]:
    """Each column's place among the headings, from left to right."""
    keys = [heading_key(heading) for heading in headings]
    names: dict[int, str] = {}
    for column in columns:
        key = next((key for key in column.keys if key in keys), None)
        if key is None:
            continue
        if keys.count(key) > 1:
            raise InputError(f"two columns are named {headings[keys.index(key)]}", source, line)
        names[keys.index(key)] = column.name
    missing = [c.name for c in columns if c.required and c.name not in names.values()]
    if missing or not names:
        wanted = ", ".join(missing or [column.name for column in columns])
        found = ", ".join(headings)[:200]
        raise InputError(f"missing column {wanted}; the header has {found!r}", source, line)
    for place, heading in enumerate(headings):
        if keep_others and place not in names:
            is_free = heading and heading not in names.values()
            names[place] = heading if is_free else f"{heading or 'column'}_{place + 1}"
    return {name: place for place, name in sorted(names.items())}


def _warn_of_rows_above(header: Header, lines: Sequence[str], source: FilePath) -> None:
    """Titles are passed over in silence, but not what might be data."""
    for number, line in enumerate(lines[: header.line - 1], start=1):
        filled = sum(map(bool, _split(line, header.delimiter)))
        if filled >= len(header.names) and re.search(r"\d", line) and not line.startswith("#"):
            warn(f"ignored, as is all above the header in line {header.line}", source, number)
            return


def _parse_regular(
    data: bytes, source: FilePath, header: Header, places: dict[str, int]
) -> CellTable | None:
    """Arrow's parser, for a file with one full row on each line; None for any other file."""
    if header.delimiter == _SPACES or b' "' in data[:100_000]:
        return None
    start = 0
    for _ in range(header.line):
        start = data.find(b"\n", start) + 1 or len(data)
    names = [str(place) for place in range(len(header.headings))]
    try:
        rows = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[place] for place in places.values()],
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    line_count = data.count(b"\n", start) + (not data.endswith(b"\n"))
    if len(rows) != line_count or (b'"' in data and data.count(b'"', start) % 2):
        return None
    # Files that were joined end to end repeat the header.
    last_heading = header.headings[max(places.values())]
    if pc.any(pc.equal(rows.columns[-1], last_heading)).as_py():
        return None
    lines: Sequence[int] = range(header.line + 1, header.line + 1 + len(rows))
    if all(column.null_count for column in rows.columns):
        filled = functools.reduce(pc.or_, map(pc.is_valid, rows.columns))
        rows, lines = rows.filter(filled), np.array(lines)[filled.to_numpy()].tolist()
    return CellTable(dict(zip(places, rows.columns, strict=True)), source, lines)


def _parse_irregular(
    data: bytes,
    source: FilePath,
    header: Header,
    places: dict[str, int],
    fewest_cells: int,
    tolerant: bool,
) -> CellTable:
    """Row by row: passes over comments and repeated headers, and names the rows that are wrong."""
    width = max(place for place, heading in enumerate(header.headings, start=1) if heading)
    unfinished_line = 0 if data.endswith(b"\n") else data.count(b"\n") + 1
    rows: list[tuple[int, Sequence[str]]] = []
    faults = {}
    previous_length = width
    for line, row in _rows(data.decode(), source, header):
        is_comment = row[0].startswith("#") and (len(row) != width or header.delimiter == _SPACES)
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
        rows.append((line, [row[place] if place < len(row) else "" for place in places.values()]))
    table = CellTable.from_rows(list(places), rows, source, tolerant)
    for index, cause in faults.items():
        table.fault(index, cause)
    return table


def _rows(text: str, source: FilePath, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The line and trimmed cells of each row below the header that is not blank."""
    body = "".join(text.split("\n", header.line)[header.line :])
    if header.delimiter == _SPACES:
        body = re.sub(r"[ \t]+", " ", body).replace(" \n", "\n")
    # Spaces after a closing quote are harmless, but strict parsing would refuse them.
    body = re.sub(rf'" +(?={re.escape(header.delimiter)}|\n|\Z)', '"', body)
    reader = csv.reader(
        io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True, strict=True
    )
    line = header.line + 1
    try:
        for row in reader:
            if any(row := [cell.strip() for cell in row]):
                yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"a quotation mark is out of place ({error})", source, line) from None


def _from_series(series: pd.Series) -> pa.Array:
    """Numbers, times and text as they are; anything else, such as `UTCDateTime`, as its text."""
    try:
        array = pa.array(series.array if series.dtype == "str" else series, from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if array.type in (pa.string(), pa.large_string()) or series.dtype.kind in "iufM":
            return array
    except (pa.ArrowException, OverflowError):
        pass
    missing = series.isna().to_numpy()
    return pa.array([str(value) for value in series], pa.string(), mask=missing)
