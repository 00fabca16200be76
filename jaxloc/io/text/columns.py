"""Columns of raw cells that know their lines, and their conversion to labels, numbers and times.

Every tabular format becomes a `CellTable`, so each spelling and each fault is dealt with once.
Arrow converts a clean column whole; only a column that it refuses is parsed cell by cell.
"""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.text import cells
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.headings import missing_columns, remedy
from jaxloc.io.text.units import Unit

_Cell = TypeVar("_Cell", bound=float)

_ARROW_REFUSALS = (pa.ArrowInvalid, pa.ArrowNotImplementedError)
_FEW_LABELS, _FEW_ROWS = 8, 500
"""The categories of fewer labels are cached, and fewer rows are not worth a search for runs."""
GUARDED_FORMULA = re.compile(r"'+[-=+@]")
"""Text that an apostrophe keeps a spreadsheet from computing."""
_TRIAL_ROWS = 64
"""A failed cast is slow, so it is tried on this many first."""
_ISO_LENGTH = len("2021-03-04T05:06:07")


@dataclasses.dataclass(eq=False)
class CellTable:
    """Named columns of unconverted cells. A column that is absent reads as empty."""

    columns: dict[str, pa.Array | pa.ChunkedArray]
    source: FilePath
    lines: Sequence[int] | NDArray[np.integer] | None = None
    """Each row's line in the file; None for a DataFrame, whose rows are counted from 0."""
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    """The input's own spelling of each column's name."""
    header_line: int | None = None
    decimal_mark: str = "."
    faults: dict[int, InputError] | None = None
    """If not None, bad rows are noted here and read as empty, where otherwise they raise."""
    units: dict[str, Unit] = dataclasses.field(default_factory=dict)
    """Of the columns whose headings state one. Numbers and times are converted from it."""
    ignored: tuple[str, ...] = ()
    """The headings that served for no column."""
    kind: str = ""
    """Such as `picks`, if the headings are the user's own; empty if a format fixes them."""
    day_first: bool | None = None
    """The order of dates such as 03/04/2021, if more than these rows have shown it."""
    warned: list[str] = dataclasses.field(default_factory=list)
    """The warnings so far, of this table and of any part of it."""
    frame_rows: NDArray[np.intp] | None = None
    """Where each row stood in a DataFrame, once some have been left out."""

    @classmethod
    def from_rows(
        cls,
        names: Sequence[str],
        rows: Iterable[tuple[int, Sequence[str]]],
        source: FilePath,
        tolerant: bool = False,
    ) -> Self:
        """From (line, cells) pairs. Cells beyond `names` are ignored; those missing are empty."""
        rows = list(rows)
        columns = {
            name: pa.array(
                [(i < len(row) and row[i].strip()) or None for _, row in rows], pa.string()
            )
            for i, name in enumerate(names)
        }
        return cls(columns, source, [line for line, _ in rows], faults={} if tolerant else None)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def take(self, rows: NDArray[np.intp]) -> Self:
        """The given rows, which keep their lines."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        if self.lines is not None:
            return dataclasses.replace(self, columns=columns, lines=np.asarray(self.lines)[rows])
        frame_rows = rows if self.frame_rows is None else self.frame_rows[rows]
        return dataclasses.replace(self, columns=columns, frame_rows=frame_rows)

    def head(self, count: int) -> Self:
        """The first rows."""
        if count >= len(self):
            return self
        columns = {name: column[:count] for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns)

    def require(self, *names: str) -> None:
        """Raise unless the table has all these columns."""
        if missing := [name for name in names if name not in self]:
            headings = [*(self.headings.values() or self.columns), *self.ignored]
            cause = missing_columns(missing, headings, bool(self.kind))
            raise InputError(cause, self.source, self.header_line)

    def require_rows(self, what: str) -> None:
        """Raise if there is nothing but a header."""
        if not len(self):
            raise InputError(f"there are no {what} below the header", self.source)

    def is_bare(self, name: str) -> bool:
        """Whether the column is under a heading of the user's own that states no unit."""
        return bool(self.kind) and name in self and name not in self.units

    def remedy(self, name: str, meant: str) -> str:
        """The words that would have column `name` read as `meant`."""
        return remedy(meant, self.headings.get(name, name))

    def error(self, row: int, cause: str) -> InputError:
        """An error that points at a row."""
        if self.lines is None:
            row = row if self.frame_rows is None else int(self.frame_rows[row])
            return InputError(cause, f"{self.source}, row {row}")
        return InputError(cause, self.source, int(self.lines[row]))

    def warn(self, row: int | None, message: str) -> None:
        """Issue an `InputWarning` that points at a row, or at the whole table."""
        self.warned.append(message)
        placed = InputError(message, self.source) if row is None else self.error(row, message)
        warnings.warn(str(placed), InputWarning, stacklevel=2)

    def fault(self, row: int, cause: str) -> None:
        """Raise for a bad row, or note it if the table is tolerant."""
        if self.faults is None:
            raise self.error(row, cause) from None
        self.faults.setdefault(row, self.error(row, cause))

    def reject(self, bad: NDArray[np.bool_], name: str, cause: str) -> None:
        """Report a fault in column `name` wherever `bad` holds, quoting the cell."""
        for row in bad.nonzero()[0].tolist():
            self.fault(row, self._describe(row, name, cause))

    def check_range(self, values: NDArray[np.float64], name: str, low: float, high: float) -> None:
        """Reject the values of column `name` that are below `low` or above `high`."""
        if (low > -math.inf or high < math.inf) and (bad := (values < low) | (values > high)).any():
            size = self.units.get(name, Unit()).size
            low, high = low / size, high / size
            allowed = f"below {low:g}" if high == math.inf else f"not from {low:g} to {high:g}"
            self.reject(bad, name, f"is {allowed}")

    def labels(self, name: str, required: bool = False) -> pd.Categorical:
        """Trimmed text, with categories in order of appearance and "" for an empty cell."""
        if name not in self:
            return categorical(np.zeros(len(self), np.int8), [""])
        return categorical(*self._checked_labels(name, required))

    def label_texts(self, name: str) -> NDArray[np.object_]:
        """`labels` as an array of text."""
        if name not in self:
            return np.full(len(self), "", object)
        codes, texts = self._checked_labels(name, required=False)
        return np.array(texts, object)[codes]

    def label_runs(self, name: str) -> tuple[NDArray[np.integer], pa.Array]:
        """`labels` as indices into texts that may repeat, for a column that may have millions."""
        if _is_text(column := self.columns[name]) and len(column) > _FEW_ROWS:
            column = _whole(column).fill_null("")
            begins = np.ones(len(column), bool)
            begins[1:] = pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
            texts = column.filter(begins).cast(pa.string())
            data = np.frombuffer(texts.buffers()[2] or b"", np.uint8)
            if ((data > ord(" ")) & (data < 127) & (data != ord("'"))).all():
                return np.cumsum(begins, dtype=np.int32) - 1, texts
        codes, labels = self._checked_labels(name, required=False)
        return codes, pa.array(labels, pa.string())

    def distinct_texts(self, name: str) -> list[str]:
        """The trimmed texts of a column, each at least once."""
        return self._distinct_texts(name)[1]

    def texts(self, name: str) -> NDArray[np.object_]:
        """Trimmed free text, which unlike a label may hold anything."""
        codes, texts = self._distinct_texts(name)
        return np.array(texts, object)[codes]

    def numbers(
        self,
        name: str,
        low: float = -math.inf,
        high: float = math.inf,
        required: bool = False,
        finite: bool = True,
    ) -> NDArray[np.float64]:
        """Numbers from `low` to `high`, with NaN for an empty cell."""
        if name not in self:
            return np.full(len(self), np.nan)
        values = _cast(self.columns[name], pa.float64()) if self.decimal_mark == "." else None
        if values is None:
            parse = functools.partial(cells.parse_number, decimal_mark=self.decimal_mark)
            values = self.parsed(name, parse, np.nan)
        if (size := self.units.get(name, Unit()).size) != 1:
            with np.errstate(over="ignore"):
                values *= size
        self.check_range(values, name, low, high)
        if finite:
            self.reject(np.isinf(values), name, "is not finite")
        if required:
            self.reject(np.isnan(values), name, "is not given")
        return values

    def times_us(self, name: str, dates_suffice: bool = False) -> NDArray[np.int64]:
        """Microseconds since 1970 UTC, with `NO_TIME` for an empty cell."""
        if name not in self:
            return np.full(len(self), NO_TIME)
        column = self.columns[name]
        times_us = _clean_iso_times_us(column)
        if times_us is None and (unit := self.units.get(name, Unit())) != Unit():
            seconds = self.numbers(name)
            # Whatever the unit, these stand for no time.
            seconds[np.isin(seconds, np.multiply(cells.NULL_NUMBERS, unit.size))] = np.nan
            self.reject(_beyond_epochs(seconds + unit.zero), name, "is out of range for its unit")
            return _microseconds(np.clip(seconds + unit.zero, *cells.EPOCH_RANGE_S))
        if times_us is None and not dates_suffice:
            times_us = _clean_epochs_us(column)
            if times_us is None:
                times_us = _iso_times_among_nulls_us(column)
        if times_us is not None:
            return times_us
        day_first = self.day_first
        if day_first is None:
            day_first = cells.day_comes_first(map(_as_text, column.to_pylist()))
        parse = cells.parse_date_us if dates_suffice else cells.parse_time_us
        return self.parsed(name, functools.partial(parse, day_first=day_first), NO_TIME)

    def parsed(self, name: str, parse: Callable[[str], _Cell], empty: _Cell) -> np.ndarray:
        """`parse` of each cell's text; a `ValueError` from it is that row's fault."""
        codes, values = _distinct(self.columns[name])
        results = np.full(len(values), empty)
        causes = {}
        for code, value in enumerate(values):
            try:
                results[code] = parse(_as_text(value))
            except ValueError as error:
                causes[code] = str(error)
                if self.faults is None:
                    break
        for row in np.flatnonzero(np.isin(codes, list(causes))).tolist():
            self.fault(row, self._describe(row, name, causes[codes[row]]))
        return results[codes]

    def _checked_labels(self, name: str, required: bool) -> tuple[NDArray[np.int32], list[str]]:
        codes, texts = self._distinct_texts(name)
        if not "".join(texts).isprintable():
            broken = np.array([re.search(r"[\0-\x08\n-\x1f]", text) is not None for text in texts])
            self.reject(broken[codes], name, "holds a line break or a control character")
        if required and "" in texts:
            self.reject(np.array([not text for text in texts])[codes], name, "is empty")
        return codes, texts

    def _distinct_texts(self, name: str) -> tuple[NDArray[np.int32], list[str]]:
        codes, values = _distinct(self.columns[name])
        texts = [value.strip() if type(value) is str else _as_text(value) for value in values]
        if self.lines is not None and "'" in "".join(texts):
            texts = [text[1:] if GUARDED_FORMULA.match(text) else text for text in texts]
        return codes, texts

    def _describe(self, row: int, name: str, cause: str) -> str:
        text = _as_text(self.columns[name][row].as_py()).strip()
        quoted = f" {cells.quoted(text)}" if text else ""
        return f"{self.headings.get(name, name)}{quoted} {cause}"


def categorical(codes: NDArray[np.integer], texts: Sequence[str]) -> pd.Categorical:
    """`texts[codes]`, where `texts` may repeat itself."""
    distinct = tuple(dict.fromkeys(texts))
    if len(distinct) < len(texts):
        place = {text: code for code, text in enumerate(distinct)}
        codes = np.array([place[text] for text in texts])[codes]
    make = _categories if len(distinct) <= _FEW_LABELS else _categories.__wrapped__
    return pd.Categorical.from_codes(codes, dtype=make(distinct), validate=False)


@functools.lru_cache(maxsize=64)
def _categories(texts: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(np.array(texts, object), dtype=object))


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _distinct(column: pa.Array) -> tuple[NDArray[np.int32], list[object]]:
    """Codes, and the distinct values in order of appearance."""
    encoded = _whole(column.dictionary_encode(null_encoding="encode"))
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # pandas turns whole-number ids into floats if one is missing.
    return "" if value is None else str(value)


def _cast(column: pa.Array, kind: pa.DataType) -> np.ndarray | None:
    with contextlib.suppress(*_ARROW_REFUSALS):
        return np.require(column.cast(kind).to_numpy(zero_copy_only=False), requirements="W")
    return None


def _is_text(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())


def _clean_iso_times_us(column: pa.Array) -> NDArray[np.int64] | None:
    if pa.types.is_timestamp(column.type):
        return column.to_numpy(zero_copy_only=False).astype("datetime64[us]").view(np.int64)
    # Arrow also takes times without seconds, which a spreadsheet or a cut has spoilt.
    if not _is_text(column) or (pc.min(pc.binary_length(column)).as_py() or 0) < _ISO_LENGTH:
        return None
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        if (
            _cast(column[:_TRIAL_ROWS], kind) is not None
            and (times := _cast(column, kind)) is not None
        ):
            return times.view(np.int64)
    return None


def _clean_epochs_us(column: pa.Array) -> NDArray[np.int64] | None:
    opening = column[:_TRIAL_ROWS]
    if _cast(opening, pa.float64()) is None or "E+" in str(opening.to_pylist()):
        return None
    seconds = _cast(column, pa.float64())
    return None if seconds is None or _beyond_epochs(seconds).any() else _microseconds(seconds)


def _iso_times_among_nulls_us(column: pa.Array) -> NDArray[np.int64] | None:
    """Pickers write -1 for no pick, which should not cost the whole column its speed."""
    if not _is_text(column):
        return None
    spellings = [f"{null:.{digits}f}" for null in cells.NULL_NUMBERS for digits in (0, 1)]
    is_null = pc.is_in(column, pa.array(spellings, column.type))
    times_us = _clean_iso_times_us(pc.if_else(is_null, None, column))
    if times_us is not None:
        nulls = pc.filter(column, is_null).cast(pa.float64()).to_numpy()
        times_us[np.asarray(is_null)] = _microseconds(nulls)
    return times_us


def _beyond_epochs(seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    low, high = cells.EPOCH_RANGE_S
    return (seconds <= low) | (seconds >= high)


def _microseconds(seconds: NDArray[np.float64]) -> NDArray[np.int64]:
    missing = np.isnan(seconds)
    times_us = np.rint(np.where(missing, 0, seconds) * 1e6).astype(np.int64)
    times_us[missing] = NO_TIME
    return times_us
