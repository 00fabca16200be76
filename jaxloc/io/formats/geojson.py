"""Results as GeoJSON (RFC 7946): a point for each event, and a polygon for its error ellipse."""

import itertools
import json
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.io.text.frames import Row

VERSION = 1

_VERTICES = 48
"""The polygon then keeps within 0.3% of the ellipse."""
_WIDEST_KM = 5000.0
"""A wider ellipse says nothing, and may not close on the map."""
_DECIMALS = 7
"""Of a degree: a centimetre."""
_ELLIPSE_PROPERTIES = ("event_id", "confidence", "semi_major_km", "semi_minor_km", "strike_deg")

Ring = NDArray[np.float64]


def write_features(file: BinaryIO, rows: Iterator[Row]) -> None:
    """A feature collection from rows of origins, in which what is unknown is None."""
    file.write(
        f'{{"type": "FeatureCollection", "format": "jaxloc-geojson", "version": {VERSION}, '
        '"features": ['.encode()
    )
    features = (feature for row in rows for feature in _features(row))
    for number, feature in enumerate(features):
        file.write(f"{',' if number else ''}\n{json.dumps(feature)}".encode())
    file.write(b"\n]}\n")


def _features(row: Row) -> Iterator[dict[str, object]]:
    if row["latitude"] is None:
        yield _feature("origin", None, row)
        return
    place = [round((row["longitude"] + 180) % 360 - 180, 10), row["latitude"]]
    yield _feature("origin", {"type": "Point", "coordinates": place}, row)
    axes_km = row["semi_major_km"], row["semi_minor_km"]
    if all(axes_km) and axes_km[0] < _WIDEST_KM:
        ring = _ellipse(place[1], place[0], *axes_km, row["strike_deg"] or 0)
        parts = [[part.round(_DECIMALS).tolist()] for part in _cut_at_antimeridian(ring)]
        shape = {"type": "MultiPolygon", "coordinates": parts}
        if len(parts) == 1:
            shape = {"type": "Polygon", "coordinates": parts[0]}
        yield _feature("ellipse", shape, {name: row[name] for name in _ELLIPSE_PROPERTIES})


def _feature(kind: str, geometry: object, properties: Row) -> dict[str, object]:
    return {"type": "Feature", "geometry": geometry, "properties": {"kind": kind, **properties}}


def _ellipse(
    latitude: float, longitude: float, major_km: float, minor_km: float, strike_deg: float
) -> Ring:
    """A closed, anticlockwise ring of (longitude, latitude), whose longitudes do not jump."""
    turn = -2 * np.pi * (np.arange(_VERTICES + 1) % _VERTICES) / _VERTICES
    offset_km = major_km * np.cos(turn) + 1j * minor_km * np.sin(turn)
    arc, azimuth = np.abs(offset_km) / MEAN_RADIUS_KM, np.angle(offset_km) + np.radians(strike_deg)
    sin, cos = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    up = sin * np.cos(arc) + cos * np.sin(arc) * np.cos(azimuth)
    out = cos * np.cos(arc) - sin * np.sin(arc) * np.cos(azimuth)
    east = np.sin(arc) * np.sin(azimuth)
    longitudes = longitude + np.degrees(np.unwrap(np.arctan2(east, out)))
    ring = np.column_stack([longitudes, np.degrees(np.arctan2(up, np.hypot(out, east)))])
    if abs(longitudes[-1] - longitudes[0]) < 180:
        return ring
    pole = np.copysign(90, latitude)  # The ring goes round it.
    return np.vstack([ring, [longitudes[-1], pole], [longitudes[0], pole], ring[0]])


def _cut_at_antimeridian(ring: Ring) -> list[Ring]:
    if np.abs(ring[:, 0]).max() <= 180:
        return [ring]
    parts = (_west_of(-_west_of(-(ring + np.array([shift, 0])))) for shift in (-360, 0, 360))
    return [part for part in parts if len(part) > 3]


def _west_of(ring: Ring) -> Ring:
    """The part of a closed ring that has longitudes of 180 or less."""
    points = []
    for here, there in itertools.pairwise(ring):
        if here[0] <= 180:
            points.append(here)
        if (here[0] - 180) * (there[0] - 180) < 0:
            points.append(here + (there - here) * (180 - here[0]) / (there[0] - here[0]))
    return np.reshape(points + points[:1], (-1, 2))
