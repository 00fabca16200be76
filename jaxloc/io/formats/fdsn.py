"""What FDSN station services give: StationXML, and text at the level of stations or channels."""

import io
import re

from jaxloc.bulletin.stations import Stations
from jaxloc.io.formats import xml_files
from jaxloc.io.formats.sensors import with_ground
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, numbered_lines

_CHANNELS = "Network|Station|Location|Channel|Latitude|Longitude|Elevation|Depth|"
TEXT_SIGNATURE = r"(?im)^#? *" + _CHANNELS.replace("|", r" *\| *")
"""At the level of stations the text is an ordinary table."""
_LEADING = ("network", "station", "location", "channel", "latitude", "longitude", "elevation_m")


def read_stationxml(data: bytes, source: FilePath) -> Stations:
    import obspy
    from lxml import etree

    from jaxloc.io.obspy_input import obspy_reading, stations_from_inventory

    xml = etree.tostring(xml_files.parse(data, source))
    with obspy_reading("StationXML", source):
        inventory = obspy.read_inventory(io.BytesIO(xml), format="STATIONXML", level="channel")
    return stations_from_inventory(inventory, source)


def read_channels(data: bytes, source: FilePath) -> Stations:
    """The text of one request, or of several joined end to end."""
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    short: list[int] = []
    for number, line in numbered_lines(data):
        if re.match(TEXT_SIGNATURE, line):
            header = [heading.strip().lower() for heading in line.split("|")]
        elif header and line.strip("| ") and not line.startswith("#"):
            cells = line.split("|")
            # A bar in the sensor's description moves the times to the right.
            extra = max(len(cells) - len(header), 0)
            named = dict(zip(header, cells[extra:], strict=False))
            short += [len(rows)] if len(cells) < max(len(header) - 1, 8) else []
            times = [named.get("starttime", ""), named.get("endtime", "")]
            rows.append((number, [*cells[:8], *times]))
    names = (*_LEADING, "depth_m", "start_time", "end_time")
    table = CellTable.from_rows(names, rows, source, tolerant=True)
    for row in short:
        table.fault(row, f"fewer fields than the {len(header)} of the header")
    if rows:
        with_ground(table)
    return stations_from_table(table)
