"""CSS 3.0 tables: fixed-width, or delimited with a header as LocOO3D has them."""

import contextlib
import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.formats.station_list import filled_lines, mostly
from jaxloc.io.pick_table import distinct_ids, picks_from_table
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, first_lines, read_utf8
from jaxloc.io.text.delimited import parse_table
from jaxloc.io.text.header import find_header
from jaxloc.io.text.headings import ColumnSpec, heading_key

_SITE_LINE = r" *\S+(\s+(-1|\d{7})){2}(\s+-?\d*\.\d+){3}"
# An event's name may hold spaces and numbers, but is padded, and its `prefor` is a whole number.
_EVENT_LINES = (r" *(\S+) (.*?) {2,}(-?\d+)(?: |$)", r" *(\S+) (.*?\S) (-?\d+)(?: |$)")

# The leading columns of each table with their widths. A star marks those that a header must have.
_LAYOUTS = {
    "arrival": "sta*:6 time*:17 arid*:8 jdate:8 stassid:8 chanid:8 chan:8 iphase:8 stype:1 "
    "deltim:6 azimuth:7 delaz:7 slow:7 delslo:7",
    "assoc": "arid*:8 orid*:8 sta:6 phase:8 belief:4 delta:8 seaz:7 esaz:7 timeres:8 timedef:1 "
    "azres:7 azdef:1 slores:7 slodef:1",
    "origin": "lat:9 lon:9 depth:9 time:17 orid*:8 evid:8",
    "event": "evid*:8 evname:15 prefor*:8",
    "site": "sta*:6 ondate:8 offdate:8 lat*:9 lon*:9 elev:9",
}
_PICK_NAMES = {
    "station": "sta",
    "phase": "iphase",
    "time_sigma_s": "deltim",
    "backazimuth_deg": "azimuth",
    "backazimuth_sigma_deg": "delaz",
    "slowness_s_per_deg": "slow",
    "slowness_sigma_s_per_deg": "delslo",
}
_SITE_NAMES = {"station": "sta", "latitude": "lat", "longitude": "lon", "elevation_km": "elev"}
_TABLE_IN_NAME = re.compile(r"(?i)(.*)(arrival|assoc|origin|origerr|event|site)s?(?![a-z])(.*)")
_NULL_TIME_US = -9_999_999_999_000_000
_NULL_NUMBER = re.compile(r"\s*-999(\.0*)?\s*")


def relation_path(member: FilePath, kind: str) -> Path | None:
    """The file of the same set that holds table `kind`: `db.assoc`, or `assocs.txt`."""
    path = Path(member)
    named = _TABLE_IN_NAME.fullmatch(path.name)
    before, after = (named[1], named[3]) if named else (f"{path.name}.", "")
    for word in (kind, f"{kind}s"):
        for spelling in (word, word.upper(), word.title()):
            with contextlib.suppress(OSError):  # Too long a name, or a folder closed to us.
                if (candidate := path.parent / f"{before}{spelling}{after}").is_file():
                    return candidate
    return None


def is_member(data: bytes, path: FilePath) -> bool:
    """Whether a file that is in no other format belongs to a CSS set."""
    opening = "\n".join(first_lines(data))
    has_arrivals = re.search(r"(?im)\barid\b|^\S+ +-?\d+\.\d+ +\d+ +(\d{7}|-1) ", opening)
    return bool(has_arrivals or (relation_path(path, "arrival") and relation_path(path, "assoc")))


def is_site(lines: list[str]) -> bool:
    """Whether these are the opening lines of a site table."""
    columns = [ColumnSpec(name) for name in ("sta", "ondate", "lat", "lon")]
    has_header = lines and "ondate" in map(heading_key, find_header(lines, columns).headings)
    return bool(has_header) or mostly(_SITE_LINE, lines)


def read_css(member: FilePath) -> Picks:
    """The arrivals of the set that `member` belongs to, by each event's preferred origin."""
    arrival, assoc = (_read_needed(member, kind) for kind in ("arrival", "assoc"))
    origin, event = (_read_optional(member, kind) for kind in ("origin", "event"))
    names = _event_names(assoc, origin, event)
    event_ids = distinct_ids(list(names.values()), member)
    names = dict(zip(names, event_ids, strict=True))

    event_of_assoc = pd.Index(list(names)).get_indexer(_ids(assoc, "orid"))
    arrival_row, assoc_row = _join(arrival, assoc, np.flatnonzero(event_of_assoc >= 0))

    def from_assoc(name: str) -> NDArray[np.object_]:
        return np.append(_ids(assoc, name), "")[assoc_row]

    table = _renamed(arrival, _PICK_NAMES).take(arrival_row)
    phase = from_assoc("phase")
    table.columns["phase"] = pa.array(
        np.where(phase != "", phase, _ids(arrival, "iphase")[arrival_row]), pa.string()
    )
    flags = (from_assoc(name) for name in ("timedef", "azdef", "slodef"))
    origins = [] if origin is None else _given_origins(origin, names)
    return picks_from_table(
        table,
        pd.Categorical.from_codes(np.append(event_of_assoc, -1)[assoc_row], event_ids),
        time_us=_times_us(arrival)[arrival_row],
        defining=[~np.isin(flag, list("nNxX")) for flag in flags],
        source=input_events.ListedEvents(event_ids, origins),
    )


def read_site(data: bytes, source: FilePath) -> Stations:
    """A site table. Its dates are days of the year, and `offdate` is the last day of operation."""
    site = _parse(data, source, "site", tolerant=True)
    for name in {"lat", "lon", "elev"} & set(site.columns):
        texts = site.texts(name)
        site.columns[name] = pa.array(["" if _NULL_NUMBER.fullmatch(t) else t for t in texts])
    start_us, last_day_us = (
        site.parsed(name, _parse_day_us, NO_TIME) if name in site else np.full(len(site), NO_TIME)
        for name in ("ondate", "offdate")
    )
    end_us = np.where(last_day_us == NO_TIME, NO_TIME, last_day_us + cells.DAY_US)
    return stations_from_table(_renamed(site, _SITE_NAMES), (start_us, end_us))


def _read_optional(member: FilePath, kind: str) -> CellTable | None:
    path = relation_path(member, kind)
    if path is None or not path.stat().st_size:
        return None
    return _parse(read_utf8(path), path, kind)


def _read_needed(member: FilePath, kind: str) -> CellTable:
    table = _read_optional(member, kind)
    if table is None or not len(table):
        advice = "name the tables like db.arrival and db.assoc, or arrivals.txt and assocs.txt"
        raise InputError(f"the {kind} table of this CSS set is missing or empty; {advice}", member)
    return table


def _parse(data: bytes, source: FilePath, kind: str, tolerant: bool = False) -> CellTable:
    layout = re.findall(r"(\w+)(\*?):(\d+)", _LAYOUTS[kind])
    columns = [ColumnSpec(name, required=bool(star)) for name, star, _ in layout]
    if len(find_header(first_lines(data), columns).names) >= 2:
        return parse_table(data, source, columns, tolerant=tolerant)
    ends = list(itertools.accumulate(int(width) + 1 for _, _, width in layout))
    rows = [(number, _split(line, ends, kind)) for number, line in filled_lines(data)]
    table = CellTable.from_rows([column.name for column in columns], rows, source, tolerant)
    for row, (_, fields) in enumerate(rows):
        if len(fields) < len(columns):
            table.fault(row, f"too short for a row of a CSS {kind} table")
    return table


def _split(line: str, ends: list[int], kind: str) -> list[str]:
    """By the standard's columns, or at spaces where a variant of it has widened some."""
    if len(line) >= ends[-1] - 1 and not any(line[end - 1 : end].strip() for end in ends):
        parts = [line[start:end] for start, end in itertools.pairwise([0, *ends])]
        if kind != "event" or re.fullmatch(r" *-?\d+ ?", parts[-1]):
            return parts
    if kind != "event":
        return line.split()
    matches = (re.match(pattern, line.replace("\t", "  ")) for pattern in _EVENT_LINES)
    return next((list(match.groups()) for match in matches if match), line.split())


def _renamed(table: CellTable, names: dict[str, str]) -> CellTable:
    present = {ours: theirs for ours, theirs in names.items() if theirs in table}
    columns = {ours: table.columns[theirs] for ours, theirs in present.items()}
    return dataclasses.replace(table, columns=columns, headings=present)


def _ids(table: CellTable, name: str) -> NDArray[np.object_]:
    """Text, with CSS's nulls as empty strings."""
    texts = np.asarray(table.labels(name), object)
    return np.where((texts == "-") | (texts == "-1"), "", texts)


def _times_us(table: CellTable) -> NDArray[np.int64]:
    time_us = table.times_us("time")
    return np.where(time_us <= _NULL_TIME_US, NO_TIME, time_us)


def _event_names(
    assoc: CellTable, origin: CellTable | None, event: CellTable | None
) -> dict[str, str]:
    """The `event_id` of each `orid` that is to be located, in input order.

    An event is located once: by its `prefor`, or failing that its last origin with arrivals.
    An origin of no event stands alone, under its `orid`.
    """
    associated = dict.fromkeys(_ids(assoc, "orid"))
    evids = (
        {} if origin is None else dict(zip(_ids(origin, "orid"), _ids(origin, "evid"), strict=True))
    )
    preferred = (
        {} if event is None else dict(zip(_ids(event, "evid"), _ids(event, "prefor"), strict=True))
    )
    evids |= {orid: evid for evid, orid in preferred.items()}
    chosen = {(evid, ""): orid for evid, orid in preferred.items() if evid}
    for orid in filter(None, {**evids, **associated}):
        evid = evids.get(orid, "")
        key = (evid, "" if evid else orid)
        is_settled = preferred.get(evid) in associated
        if key not in chosen or (orid in associated and not is_settled):
            chosen[key] = orid
    return {orid or f"event {evid}": evid or orid for (evid, _), orid in chosen.items()}


def _join(
    arrival: CellTable, assoc: CellTable, wanted: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows of both tables for each pick; arrivals of no `wanted` association come last, with -1."""
    arids = pd.Index(_ids(arrival, "arid"))
    arrival.reject(arids.duplicated(), "arid", "is given twice")
    rows = arids.get_indexer(_ids(assoc, "arid")[wanted])
    if len(lost := wanted[rows < 0]):
        cause = f"the first of {len(lost):,} associations whose arid is not in {arrival.source}"
        if len(lost) == len(wanted):
            raise assoc.error(lost[0], cause)
        assoc.warn(lost[0], cause)
    loose = np.setdiff1d(np.arange(len(arrival)), rows)
    return np.append(rows[rows >= 0], loose), np.append(wanted[rows >= 0], np.full(len(loose), -1))


def _given_origins(origin: CellTable, names: dict[str, str]) -> list[input_events.GivenOrigin]:
    event_ids = set(names.values())
    numbers = (origin.numbers(name).tolist() for name in ("lat", "lon", "depth"))
    rows = zip(
        _ids(origin, "orid"),
        _ids(origin, "evid"),
        _times_us(origin).tolist(),
        *numbers,
        strict=True,
    )
    return [
        input_events.GivenOrigin(
            names.get(orid, evid), time_us, lat, lon, depth, preferred=orid in names
        )
        for orid, evid, time_us, lat, lon, depth in rows
        if names.get(orid, evid) in event_ids
    ]


def _parse_day_us(text: str) -> int:
    if text.strip() in ("", "-1", "0", "9999999"):
        return NO_TIME
    if not (date := re.fullmatch(r"(\d{4})([0-3]\d\d)", text.strip())):
        raise ValueError("is not a year and a day of the year")
    return cells.midnight_us(int(date[1]), 1, 1) + (int(date[2]) - 1) * cells.DAY_US
