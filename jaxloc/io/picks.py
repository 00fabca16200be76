"""Picks from any source, with the format recognised by its content."""

import re
from typing import Any

import pandas as pd

from jaxloc.bulletin.picks import Picks
from jaxloc.errors import InputError
from jaxloc.io.formats import css, ims, phase_files
from jaxloc.io.pick_table import PICK_COLUMNS, picks_from_csv
from jaxloc.io.text.decoding import FilePath, first_lines, is_obspy, is_xml, read_utf8
from jaxloc.io.text.delimited import find_header, parse_table, read_table
from jaxloc.io.text.frames import is_own_json

# Year, month and day, hour and minute, seconds, and then local, regional or distant.
_NORDIC_SIGNATURE = re.compile(r"(?m)^.\d{4} [ \d]\d[ \d]\d.[ \d]{4} [ \d.]{4}.([LRD]|.{58}1$)")
_FORMATS = "CSV with a header, QuakeML, IMS1.0, Nordic, hypoDD, NLLOC_OBS or CSS 3.0"


def read_picks(source: Any) -> Picks:
    """Picks from a path, a DataFrame, or an ObsPy `Catalog` or `Event`."""
    if isinstance(source, Picks):
        return source
    if isinstance(source, pd.DataFrame):
        return picks_from_csv(read_table(source, PICK_COLUMNS, what="picks"))
    if is_obspy(source, "Catalog") or is_obspy(source, "Event"):
        from jaxloc.io.obspy_input import Catalog, picks_from_catalog

        catalog = source if is_obspy(source, "Catalog") else Catalog([source])
        return picks_from_catalog(catalog, "the ObsPy catalog")
    return _read_file(read_utf8(source), source)


def _read_file(data: bytes, path: FilePath) -> Picks:
    match format_of(data, path):
        case "QuakeML":
            from jaxloc.io.obspy_input import read_quakeml

            return read_quakeml(data, path)
        case "Nordic":
            from jaxloc.io.formats.nordic import read_nordic

            return read_nordic(data, path)
        case "IMS1.0":
            return ims.read_ims(data, path)
        case "hypoDD":
            return phase_files.read_hypodd(data, path)
        case "NLLOC_OBS":
            return phase_files.read_nlloc(data, path)
        case "CSS":
            return css.read_css(path)
        case "CSV":
            return picks_from_csv(parse_table(data, path, PICK_COLUMNS))
    raise InputError(f"not a file of picks; expected {_FORMATS}", path, 1)


def format_of(data: bytes, path: FilePath) -> str | None:
    """The name of a pick file's format, if it has the look of one."""
    if is_xml(data):
        return "QuakeML"
    if is_own_json(data):
        return "CSV"  # Its arrivals are a table like any other.
    lines = first_lines(data, 1000)
    opening = "\n".join(lines) + "\n"
    for name, matches in (
        ("IMS1.0", ims.SIGNATURE.search),
        ("Nordic", _NORDIC_SIGNATURE.search),
        ("hypoDD", phase_files.HYPODD_SIGNATURE.search),
        ("NLLOC_OBS", phase_files.NLLOC_SIGNATURE.search),
    ):
        if matches(opening):
            return name
    named = find_header(lines, PICK_COLUMNS).names
    # No single CSS table has both the events and the times of the picks.
    if not {"event_id", "station", "time"} <= named and css.is_member(data, path):
        return "CSS"
    return "CSV" if named else None
