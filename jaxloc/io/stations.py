"""Stations from any source, with the format recognised by its content."""

import contextlib
import dataclasses
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import Delays
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io import dispatch, many_files
from jaxloc.io.dispatch import InputFile
from jaxloc.io.formats import css
from jaxloc.io.picks import is_css
from jaxloc.io.station_table import STATION_COLUMNS, stations_from_table
from jaxloc.io.text.decoding import FilePath, is_obspy, read_utf8
from jaxloc.io.text.delimited import parse_table, read_table

if TYPE_CHECKING:
    from obspy import Inventory

    _Source: TypeAlias = FilePath | pd.DataFrame | Stations | Inventory


def read_stations(source: "_Source | list[_Source] | tuple[_Source, ...]") -> Stations:
    """Stations from a file, a folder, a DataFrame or an ObsPy `Inventory`, or a list of these."""
    if isinstance(source, Stations):
        return source
    if isinstance(source, list | tuple):
        return _joined(list(map(_read_part, source)))
    if isinstance(source, pd.DataFrame):
        table = read_table(source, STATION_COLUMNS, what="stations", tolerant=True)
        return stations_from_table(table)
    if is_obspy(source, "Inventory"):
        from jaxloc.io.obspy_input import stations_from_inventory

        return stations_from_inventory(source, "the ObsPy inventory")
    if many_files.is_folder(source):
        parts = many_files.read_each(many_files.expanded([source]), _read_part)
        return _joined([part for _, part in parts])
    return _read_file(InputFile.open(source))


def stations_beside(picks_source: object) -> Stations | None:
    """The site tables of the CSS sets among the picks; None if there are no such."""
    sites = set()
    given = picks_source if isinstance(picks_source, list | tuple) else [picks_source]
    for source in many_files.expanded(one for one in given if isinstance(one, str | PathLike)):
        site = css.relation_path(source, "site")
        with contextlib.suppress(InputError):  # Reading the picks has said what is wrong.
            if site and site not in sites and is_css(InputFile.open(source)):
                sites.add(site)
    return _joined([css.read_site(read_utf8(s), s) for s in sorted(sites)]) if sites else None


def _read_part(source: "_Source") -> Stations | Delays:
    """Beside a list of stations there may be a file of their delays."""
    if not isinstance(source, str | PathLike) or many_files.is_folder(source):
        return read_stations(source)
    file = InputFile.open(source)
    try:
        return _read_file(file)
    except InputError:
        is_other = dispatch.reader_for(file, "stations") or dispatch.reader_for(file, "picks")
        if is_other or not (read := dispatch.reader_for(file, "delays")):
            raise
    return read(file.data, source)


def _read_file(file: InputFile) -> Stations:
    path = file.path
    named = file.columns_named(STATION_COLUMNS)
    if read := dispatch.reader_for(file, "stations", has_header=len(named) >= 2):
        return read(file.data, path)
    if "station" not in named or len(named) < 3:
        dispatch.refuse_if_recognised(file, "stations")
    if not named:
        formats = f"CSV with a header, {dispatch.names_of('stations')}"
        raise InputError(f"not a file of stations; expected {formats}", path, 1)
    return stations_from_table(parse_table(file.data, path, STATION_COLUMNS, tolerant=True))


def _joined(given: Sequence[Stations | Delays]) -> Stations:
    parts = [part for part in given if isinstance(part, Stations)]
    if not parts:
        cause = "holds only delays; add the stations" if given else "is empty"
        raise InputError(f"the list of station files {cause}")
    if len({part.cartesian for part in parts}) > 1:
        raise InputError("some stations have latitudes and longitudes, and others Cartesian km")
    names = ("network", "station", "location", "elevation_m", "ground_m", "start_us", "end_us")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in (*names, "time_weight")
    }
    first, second = np.hstack([part.coordinates for part in parts])
    # A file of delays overrides those in the lists, as in the programs that have both.
    delays = [*(p.delays_s for p in reversed(parts)), *(p for p in given if isinstance(p, dict))]
    delays_s = {key: delay_s for some in delays for key, delay_s in some.items()}
    return dataclasses.replace(parts[0], coordinates=(first, second), delays_s=delays_s, **columns)
