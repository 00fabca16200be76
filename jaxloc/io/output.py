"""Results as CSV, JSON, QuakeML, GeoJSON or hypoDD's files, chosen by the file's extension."""

import json
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxloc.bulletin.picks import Picks, Reason, utc_times
from jaxloc.errors import InputError
from jaxloc.io.formats import geojson, hypodd
from jaxloc.io.text.atomic import atomic_write, check_writable
from jaxloc.io.text.columns import GUARDED_FORMULA
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.frames import JSON_VERSION

if TYPE_CHECKING:
    from obspy import Catalog


TABLE_EXTENSIONS = (".csv", ".json")
RESULT_EXTENSIONS = (*TABLE_EXTENSIONS, ".xml", ".geojson", ".pha", ".dat", ".reloc")

_ROWS_PER_BLOCK = 65_536
# What a spreadsheet would compute, but not a plain signed number. Text that already has the
# guarding apostrophe gets another, so that reading can always take one off.
_FORMULA = re.compile(rf"{GUARDED_FORMULA.pattern}|[=@]|[-+](?![\d.]*$)")
_PLAIN = r"^(\w[\w ./:#-]*)?$"
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def check_output_path(path: FilePath, extensions: Collection[str] = RESULT_EXTENSIONS) -> None:
    """Raise `InputError` before the work, if its result could not be written to `path`."""
    _extension(path, extensions)
    check_writable(path)


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table as `.csv` or `.json`, whole or not at all."""
    is_csv = _extension(path, TABLE_EXTENSIONS) == ".csv"
    with atomic_write(path) as file:
        if is_csv:
            write_csv(frame, file)
        else:
            _write_json(file, "jaxloc-table", rows=frame)


def write_result(
    path: FilePath, origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks
) -> None:
    """Write the origins (`.csv`, `.geojson`, hypoDD's `.dat` or `.reloc`), or the arrivals too.

    Those that hold both are `.json`, QuakeML (`.xml`) and hypoDD's phase file (`.pha`).
    """
    extension = _extension(path, RESULT_EXTENSIONS)
    if "latitude" not in origins and extension not in (*TABLE_EXTENSIONS, ".xml"):
        cause = "this format needs latitudes and longitudes; use .csv or .json for Cartesian km"
        raise InputError(cause, path)
    with atomic_write(path) as file:
        match extension:
            case ".csv":
                write_csv(origins, file)
            case ".json":
                _write_json(file, "jaxloc-result", origins=origins, arrivals=arrivals)
            case ".xml":
                from jaxloc.io.formats.quakeml import write_catalog

                write_catalog(file, origins, arrivals, picks)
            case ".geojson":
                rows = (row for block in _json_rows(origins) for row in block.to_pylist())
                geojson.write_features(file, map(json.loads, rows))
            case ".pha":
                hypodd.write_phases(file, origins, arrivals, picks)
            case ".dat":
                hypodd.write_events(file, origins)
            case ".reloc":
                hypodd.write_relocations(file, origins)


def to_obspy(origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks) -> "Catalog":
    """An ObsPy `Catalog`: a copy of the input's events, each with its new origin as preferred."""
    from jaxloc.io.formats.quakeml import build_catalog

    return build_catalog(origins, arrivals, picks)


def with_unassociated(arrivals: pd.DataFrame, picks: Picks) -> pd.DataFrame:
    """`arrivals`, followed by a row for each pick of the input that belongs to no event."""
    loose = picks.unassociated
    if loose is None:
        return arrivals
    rows = pd.DataFrame(
        {
            "event_id": "",
            **{name: np.asarray(getattr(loose, name)) for name in ("network", "station", "phase")},
            "time": utc_times(loose.time_us),
            "weight": 0.0,
            "used": False,
            "reason": Reason.NOT_ASSOCIATED.word,
            "phase_used": "",
        }
    )
    return pd.concat([arrivals, rows.filter(arrivals.columns)], ignore_index=True)


def write_csv(frame: pd.DataFrame, file: BinaryIO) -> None:
    """UTF-8 CSV to an open file: times in ISO 8601 UTC, and an empty cell for NaN."""
    file.write(",".join(_csv_text(str(name)) for name in frame.columns).encode() + b"\n")
    for block in _blocks(frame):
        columns = [_cells(column, _csv_text, "").fill_null("") for _, column in block.items()]
        file.write(_joined(pc.binary_join_element_wise(*columns, ","), "\n"))
        file.write(b"\n")


def _extension(path: FilePath, extensions: Collection[str]) -> str:
    extension = Path(path).suffix.lower()
    if extension not in extensions:
        raise InputError(f"the name must end in {' or '.join(extensions)}", path)
    return extension


def _write_json(file: BinaryIO, name: str, **tables: pd.DataFrame) -> None:
    file.write(f'{{"format": "{name}", "version": {JSON_VERSION}'.encode())
    for key, frame in tables.items():
        file.write(f',\n"{key}": [\n'.encode())
        for number, rows in enumerate(_json_rows(frame)):
            file.write(b",\n" if number else b"")
            file.write(_joined(rows, ",\n"))
        file.write(b"\n]")
    file.write(b"}\n")


def _json_rows(frame: pd.DataFrame) -> Iterator[pa.Array]:
    """Blocks of one object to a row. JSON has neither NaN nor infinity, so both are null."""
    for block in _blocks(frame):
        pieces: list[str | pa.Array] = []
        for heading, column in block.items():
            finite = column.where(np.isfinite(column)) if column.dtype.kind == "f" else column
            pieces.append(f"{', ' if pieces else '{'}{json.dumps(str(heading))}: ")
            pieces.append(_cells(finite, json.dumps, '"').fill_null("null"))
        yield pc.binary_join_element_wise(*pieces, "}", "")


def _blocks(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for start in range(0, len(frame), _ROWS_PER_BLOCK):
        yield frame.iloc[start : start + _ROWS_PER_BLOCK]


def _cells(column: pd.Series, spell: Callable[[str], str], quote: str) -> pa.Array:
    """A column as text, null where missing. Numbers keep every digit."""
    if column.dtype.kind == "M":
        times = pa.array(column.to_numpy("datetime64[us]"), from_pandas=True).cast(pa.string())
        iso = pc.binary_replace_slice(times, 10, 11, "T")
        return pc.binary_join_element_wise(quote, iso, "Z" + quote, "")
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True).cast(pa.string())
    codes, distinct = pd.factorize(column)
    texts = pa.array([str(value) for value in distinct.tolist()], pa.string())
    if pc.all(pc.match_substring_regex(texts, _PLAIN)).as_py():  # A million ids, as a rule.
        texts = pc.binary_join_element_wise(quote, texts, quote, "")
    else:
        texts = pa.array([spell(text) for text in texts.to_pylist()], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))


def _joined(rows: pa.Array, separator: str) -> pa.Buffer:
    return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), separator)[0].as_buffer()


def _csv_text(text: str) -> str:
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
