"""A table's header: where it is, and what it makes of the cells beneath it."""

import csv
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxloc.errors import InputError
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, warn
from jaxloc.io.text.headings import Columns, Found, as_schema, find_layout, heading_key, remedy
from jaxloc.io.text.reading import Headings, current_reading
from jaxloc.io.text.units import INSTANT

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_HEADER_WITHIN_LINES = 100
_SAYS_NOTHING = re.compile(r"|0+([.,]0*)?|-1(\.0*)?|-+|nan?|null|none", re.I)
_SAME_TIME_US = 1000
"""Two columns of one time may be rounded differently."""


@dataclasses.dataclass(frozen=True)
class Header:
    """Where a file's headings are, and how its cells are separated."""

    line: int
    delimiter: str
    headings: list[str]
    names: set[str]
    """Which of the columns looked for it has."""


def find_header(lines: Sequence[str], columns: Columns) -> Header:
    """The first of a file's opening lines that names the most columns."""
    schema = as_schema(columns)
    known = schema.names_by_key
    for choice in current_reading().choices if schema.name else ():
        name = schema.names_by_key.get(heading_key(choice.name))
        if name and choice.heading and choice.table in ("", schema.name):
            known = known | {heading_key(choice.heading): name}
    best = Header(1, ",", split(lines[0], ","), set())
    opening = enumerate(lines[:_HEADER_WITHIN_LINES], start=1)
    wordy = [(number, line) for number, line in opening if not re.search(r"\d[.,:]\d", line)]
    for delimiter in _DELIMITERS:
        for number, line in wordy:
            if delimiter in line:
                headings = split(line.lstrip("#% "), delimiter)
                names = schema.joined([known[k] for k in map(heading_key, headings) if k in known])
                is_prose = delimiter == SPACES and 3 * len(names) < len(headings) and len(names) < 3
                if len(names) > len(best.names) and not is_prose:
                    best = Header(number, delimiter, headings, names)
    return best


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line."""
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row if cell or delimiter != SPACES]


class Interpretation:
    """What a table's headings mean: which of its columns to take, and what to make of them."""

    def __init__(
        self,
        headings: Sequence[str],
        columns: Columns,
        source: FilePath,
        line: int | None,
        keep_others: bool = False,
    ) -> None:
        self._headings, self._line, self.schema = tuple(headings), line, as_schema(columns)
        reading = current_reading()
        choices = reading.choices if self.schema.name else ()
        try:
            self._layout = layout = find_layout(self._headings, self.schema, choices)
        except InputError as error:
            raise InputError(str(error), source, line) from None
        self.places = {found.name: found.place for found in layout.served}
        if keep_others:
            self.places = _with_others(self.places, headings)
        taken = set(self.places.values())
        self._ignored = tuple(h for place, h in enumerate(headings) if h and place not in taken)
        self._suspects = {place: advice for place, advice in layout.suspects if place not in taken}
        self.needed = sorted({*taken, *self._suspects, *(found.place for found in layout.rivals)})
        """The places of the columns that `named` takes."""
        if self.schema.name:
            used = {found.name: headings[found.place] for found in layout.served}
            report = Headings(self.schema.name, str(source), used, self._ignored)
            reading.record(report, layout.followed)

    def named(self, cells: CellTable) -> CellTable:
        """From the `needed` columns, each under the number of its place, to the named ones."""
        cells.headings = {str(place): self._headings[place] for place in self.needed}
        served = {found.name: found for found in self._layout.served}
        for rival in self._layout.rivals:
            self._check_agree(cells, served[rival.name], rival)
        for place, advice in list(self._suspects.items()):
            if not all(map(_SAYS_NOTHING.fullmatch, cells.distinct_texts(str(place)))):
                del self._suspects[place]  # Once is enough for a table that comes in blocks.
                message = f"the column {self._headings[place]} is ignored; {advice}"
                warn(message, cells.source, self._line)
        return dataclasses.replace(
            cells,
            columns={name: cells.columns[str(place)] for name, place in self.places.items()},
            headings={name: self._headings[place] for name, place in self.places.items()},
            header_line=self._line,
            units={name: found.unit for name, found in served.items() if found.unit},
            ignored=self._ignored,
            kind=self.schema.name,
        )

    def _check_agree(self, cells: CellTable, *claims: Found) -> None:
        names = [str(found.place) for found in claims]
        if cells.columns[names[0]].equals(cells.columns[names[1]]):
            return
        units = {name: found.unit for name, found in zip(names, claims, strict=True) if found.unit}
        strict = dataclasses.replace(cells, units=units, faults=None)
        column = next(column for column in self.schema if column.name == claims[0].name)
        try:
            if column.units is INSTANT:
                first, second = (strict.times_us(name).astype(float) for name in names)
                differs = abs(first - second) > _SAME_TIME_US
            elif column.units:
                first, second = map(strict.numbers, names)
                differs = ~np.isclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True)
            else:
                differs = cells.texts(names[0]) != cells.texts(names[1])
        except InputError:
            differs = cells.texts(names[0]) != cells.texts(names[1])
        if differs.any():
            one, other = (self._headings[found.place] for found in claims)
            raise cells.error(
                int(differs.argmax()),
                f"{one} and {other} could each be {column.name}, and they differ; choose one, as "
                f"with {remedy(column.name, one)} (`columns` in Python)",
            )


def _with_others(places: dict[str, int], headings: Sequence[str]) -> dict[str, int]:
    """Every column from left to right, with those that are not known under their headings."""
    names = {place: name for name, place in places.items()}
    for place, heading in enumerate(headings):
        if place not in names:
            is_free = heading and heading not in names.values()
            names[place] = heading if is_free else f"{heading or 'column'}_{place + 1}"
    return {name: place for place, name in sorted(names.items())}
