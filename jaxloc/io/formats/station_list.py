"""Stations gathered a line at a time, for the formats that are not tables."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa

from jaxloc.bulletin.stations import Stations
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import OPENING_LINES, FilePath, numbered_lines, warn

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)"
_POSITION = re.compile(r"\.\d+(?:[NS][ \d]+\.\d+[EW]| +\d+ [ \d]\d\.\d{4} )")


class Site(NamedTuple):
    """One line of a station list."""

    station: str
    latitude: float = math.nan
    longitude: float = math.nan
    elevation_m: float = math.nan
    network: str = ""
    location: str = ""
    p_delay_s: float = 0.0
    s_delay_s: float = 0.0
    """NaN if the format scales the P delay by Vp/Vs."""
    time_weight: float = 1.0


def mostly(pattern: str, lines: Sequence[str]) -> bool:
    """Whether more than half of the opening lines, less blanks and comments, begin so."""
    opening = lines[:OPENING_LINES]
    rows = [line.rstrip() for line in opening if line.strip() and not line.startswith("#")]
    return 2 * sum(re.match(pattern, row) is not None for row in rows) > len(rows)


def filled_lines(data: bytes) -> list[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    return [(n, line) for n, line in numbered_lines(data) if line and not line.startswith("#")]


def listed_table(
    data: bytes, source: FilePath, names: tuple[str, ...], separator: str | None, least: int
) -> CellTable:
    """A list with no header, whose rows have `least` fields or more of `names`."""
    rows = [(number, line.split(separator)) for number, line in filled_lines(data)]
    table = CellTable.from_rows(names, rows, source, tolerant=True)
    for row, (_, fields) in enumerate(rows):
        if not least <= len(fields) <= len(names):
            table.fault(row, f"{len(fields)} fields where there should be {', '.join(names)}")
    return table


def stations_from_lines(
    lines: Iterable[tuple[int, str]],
    parse: Callable[[str], Site],
    source: FilePath,
    has_channels: bool = True,
) -> Stations:
    """A `ValueError` from `parse` makes that line a bad row.

    A station's delays are on its first line or, in a list of channels, the first that has any.
    """
    sites, numbers, causes = [], [], {}
    for row, (number, line) in enumerate(lines):
        numbers.append(number)
        try:
            if len(_POSITION.findall(line)) > 1:
                raise ValueError("two stations are on one line")
            sites.append(parse(line))
        except ValueError as error:
            sites.append(Site("?"))
            causes[row] = str(error)
    sites = _with_one_weight_each(sites, numbers, source)
    columns = {name: pa.array([site[i] for site in sites]) for i, name in enumerate(Site._fields)}
    table = CellTable(columns, source, numbers, faults={})
    for row, cause in causes.items():
        table.fault(row, cause)
    first: dict[tuple[str, str], Site] = {}
    for site in filter(_has_delay, sites) if has_channels else sites:
        first.setdefault((site.network, site.station), site)
    delays_s = {
        (site.network, site.station, phase): delay_s
        for site in filter(_has_delay, first.values())
        for phase, delay_s in (("P", site.p_delay_s), ("S", site.s_delay_s))
    }
    return dataclasses.replace(stations_from_table(table), delays_s=delays_s)


def _has_delay(site: Site) -> bool:
    return site.p_delay_s != 0 or abs(site.s_delay_s) > 0


def _with_one_weight_each(sites: list[Site], numbers: list[int], source: FilePath) -> list[Site]:
    """Picks have no channel, so the channels of a sensor share the greatest of their weights."""
    if all(site.time_weight == 1 for site in sites):
        return sites
    keys = [(site.network, site.station, site.location.strip("-")) for site in sites]
    greatest = dict(sorted(zip(keys, (site.time_weight for site in sites), strict=True)))
    if raised := [row for row, key in enumerate(keys) if sites[row].time_weight < greatest[key]]:
        cause = f"the first of {len(raised):,} channels that weigh less than others of their sensor"
        warn(f"{cause}; picks have no channel, so the greatest serves", source, numbers[raised[0]])
    return [site._replace(time_weight=greatest[key]) for site, key in zip(sites, keys, strict=True)]
