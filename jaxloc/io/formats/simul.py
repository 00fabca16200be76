"""The velocity files of SIMULPS and simul2000, which tomoDD and hypoDD use too.

After the counts of nodes come their x, y and z, any lists of held and linked nodes, Vp with x
varying fastest, and perhaps Vp/Vs. Unturned, x points west and y north.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.projections import MapProjection
from jaxloc.errors import InputError
from jaxloc.io.text.decoding import FilePath, numbered_lines
from jaxloc.numerics.trees import Floats

SIGNATURE = r"\A\s*(1\.0*|0?\.10*|0?\.010*)((?:[ \t,]+(?:[2-9]|[1-9]\d+)){3})(?![\d.])"

_NODE_LIST_LINE = re.compile(r"(\s*\d+){0,3}")
_RATIOS = 1.2, 3.0
"""A second block whose median is not between these is something else than Vp/Vs."""


def read_model(data: bytes, path: FilePath, origin: Sequence[float] | None) -> GridModel:
    """`origin` is the latitude, the longitude, and the y axis's turn anticlockwise from north."""
    lines = [(number, line) for number, line in numbered_lines(data) if line]
    counts = re.match(SIGNATURE, lines[0][1])
    assert counts is not None
    nx, ny, nz = map(int, re.findall(r"\d+", counts[2]))
    if origin is None:
        raise InputError(
            "a SIMUL model does not say where it lies; give --model-origin LAT,LON,ROTATION_DEG "
            "(or `model_origin`), as in its control or station file",
            path,
        )
    rest, places_km = lines[1:], np.empty(0)
    while len(places_km) < nx + ny + nz and rest:
        places_km = np.r_[places_km, _numbers(rest.pop(0), path)]
    if len(places_km) != nx + ny + nz:
        raise InputError(
            f"expected the places of {nx}, {ny} and {nz} nodes on the next lines", path
        )
    while rest and _NODE_LIST_LINE.fullmatch(rest[0][1]):
        del rest[0]
    values = np.concatenate([np.empty(0), *(_numbers(line, path) for line in rest)])
    if len(values) not in (size := nx * ny * nz, 2 * size):
        cause = (
            f"there are {len(values):,} values for {size:,} nodes; expected Vp, and perhaps Vp/Vs"
        )
        raise InputError(cause, path)
    west_km, y_km, depth_km = np.split(places_km, [nx, nx + ny])
    vp_km_s, *ratio = values.reshape(-1, nz, ny, nx).transpose(0, 3, 2, 1)[:, ::-1]
    if ratio and not _RATIOS[0] < np.median(ratio) < _RATIOS[1]:
        raise InputError(f"the second block, of about {np.median(ratio):.3g}, is not Vp/Vs", path)
    try:
        projection = projection_about(origin)
        with np.errstate(divide="ignore", invalid="ignore"):
            vs_km_s = vp_km_s / ratio[0] if ratio else None
        return GridModel(-west_km[::-1], y_km, depth_km, vp_km_s, vs_km_s, projection=projection)
    except InputError as error:
        raise InputError(str(error), path) from None


def projection_about(origin: Sequence[float]) -> MapProjection:
    return MapProjection(float(origin[0]), float(origin[1]), "SDC", float(origin[2]))


def _numbers(line: tuple[int, str], path: FilePath) -> Floats:
    try:
        return np.array(line[1].replace(",", " ").split(), float)
    except ValueError as error:
        raise InputError(f"expected numbers with spaces between: {error}", path, line[0]) from None
