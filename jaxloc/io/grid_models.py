"""3-D models from files in any format, and back."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxloc import limits
from jaxloc.earth.gridded.lattice import ROUNDING_STEPS, spacings_km, usual_cell_km
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.projections import Degrees, MapProjection
from jaxloc.errors import InputError
from jaxloc.io.dispatch import InputFile
from jaxloc.io.formats import emc, nlloc_grids, node_table, simul
from jaxloc.io.formats.nlloc_times import TimeGridFiles
from jaxloc.io.text.atomic import atomic_write
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, warn
from jaxloc.io.text.delimited import parse_table, read_table
from jaxloc.io.text.reading import Reading, current_reading
from jaxloc.numerics.trees import Floats

_OUTLINE_POINTS = 33
"""Along each side, which in another projection is curved."""
_DECIMALS = 6
"""Those of a NonLinLoc header. Steps and origins are rounded first, so that it is exact."""


def read_binary_model(path: FilePath, vp_vs: float | None) -> GridModel | TimeGridFiles | None:
    """A netCDF model, or a NonLinLoc grid by its `.buf`. None for any other file, or for a pipe."""
    if not Path(path).is_file():
        return None
    if Path(path).suffix == ".buf":
        return _nonlinloc(Path(path).with_suffix(".hdr"), vp_vs)
    try:
        with Path(path).open("rb") as file:
            opening = file.read(8)
    except OSError:  # The reader of text says why.
        return None
    if re.match(emc.SIGNATURE, opening):
        return emc.read_model(path, not opening.startswith(b"CDF"), vp_vs)
    return None


def read_text_model(
    source: InputFile | pd.DataFrame, vp_vs: float | None, origin: Sequence[float] | None
) -> GridModel | TimeGridFiles | None:
    """None if the file or the DataFrame is no 3-D model."""
    if isinstance(source, pd.DataFrame):
        if not node_table.lists_nodes([",".join(map(str, source.columns))]):
            return None
        return _of_table(lambda: read_table(source, node_table.NODE_COLUMNS, what="model"))
    if re.match(nlloc_grids.SIGNATURE, source.opening):
        return _nonlinloc(source.path, vp_vs)
    if re.match(simul.SIGNATURE, source.opening):
        return simul.read_model(source.data, source.path, origin)
    if source.lines and node_table.lists_nodes(source.lines):
        return _of_table(lambda: parse_table(source.data, source.path, node_table.NODE_COLUMNS))
    return None


def _of_table(parse: Callable[[], CellTable]) -> GridModel | None:
    trial = Reading()
    trial.choices = current_reading().choices
    with trial.active():
        table = parse()
    if len(table) and node_table.is_one_profile(table):
        return None
    for headings in trial.headings:
        current_reading().record(headings, frozenset(trial._followed))
    return node_table.model_of_nodes(table)


def _nonlinloc(path: FilePath, vp_vs: float | None) -> GridModel | TimeGridFiles:
    header = nlloc_grids.read_header(path)
    if header.kind in ("TIME", "TIME2D"):
        return TimeGridFiles(header, vp_vs)
    return nlloc_grids.read_velocities(header)


def write_grid_model(model: GridModel, path: FilePath, *, spacing_km: float | None = None) -> None:
    """Write a 3-D model as a `.csv` of nodes, or as NonLinLoc's velocity grids.

    For `ROOT.hdr`, those are `ROOT.P.mod.hdr`, `ROOT.S.mod.hdr` and their `.buf` files, of cubic
    cells. A CSV holds the model's own nodes exactly, unless they lie on a map projection: it is
    then resampled on latitudes and longitudes, with a warning. Resampling leaves out padding,
    which is an outermost cell that is longer than all the inner ones together.

    Args:
        model: The model to write.
        path: Ending in `.csv` or `.hdr`.
        spacing_km: Where the model is resampled; by default, half its usual cell.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".hdr"):
        raise InputError("a 3-D model's name must end in .csv or .hdr", path)
    if spacing_km is None:
        spacing_km = min(map(usual_cell_km, _axes_km(model))) / 2
    step_km = max(round(spacings_km("spacing_km", spacing_km)[0], _DECIMALS), 10.0**-_DECIMALS)
    if suffix == ".hdr":
        _write_nonlinloc(model, path, step_km)
        return
    if isinstance(model.projection, MapProjection):
        warn(f"the model is resampled on latitudes and longitudes, {step_km:g} km apart", path)
        model = _on_degrees(model, step_km)
    write_nodes(pd.DataFrame(model._columns()), path)


def write_nodes(nodes: pd.DataFrame, path: FilePath) -> None:
    with atomic_write(path) as file:
        file.write(nodes.to_csv(index=False, lineterminator="\n").encode())


def _axes_km(model: GridModel) -> list[Floats]:
    """Without padding."""
    axes_km = []
    for km in (model.x_km, model.y_km, model.depth_km):
        inner_km = km[-2] - km[1] if len(km) > 5 else np.inf
        first, last = (int(length > inner_km) for length in np.diff(km)[[0, -1]])
        axes_km.append(km[first : len(km) - last])
    return axes_km


def _covering(ends_km: list[Floats], step_km: float) -> list[Floats]:
    counts = [math.ceil(np.ptp(km) / step_km - ROUNDING_STEPS) + 1 for km in ends_km]
    limits.check(
        limits.Limit(limits.MODEL_NODES.most, "nodes", "give a wider spacing_km"), math.prod(counts)
    )
    return [km.min() + step_km * np.arange(n) for km, n in zip(ends_km, counts, strict=True)]


def _rim(model: GridModel) -> tuple[Floats, Floats]:
    """Latitudes and longitudes all over a geographic model."""
    assert model.projection is not None
    x_km, y_km = (np.linspace(km[0], km[-1], _OUTLINE_POINTS) for km in _axes_km(model)[:2])
    return model.projection.geographic(*np.meshgrid(x_km, y_km))


def _on_degrees(model: GridModel, step_km: float) -> GridModel:
    assert model.projection is not None
    degrees = Degrees(model.projection.latitude, model.projection.longitude)
    x_km, y_km = _covering(list(degrees.axes_km(*_rim(model))), step_km)
    return model.resampled(x_km, y_km, _axes_km(model)[2], degrees)


def _write_nonlinloc(model: GridModel, path: FilePath, step_km: float) -> None:
    projection = model.projection
    ends_km = _axes_km(model)
    if isinstance(projection, Degrees):
        origin = round(projection.latitude, _DECIMALS), round(projection.longitude, _DECIMALS)
        projection = MapProjection(*origin, "TRANS_MERC")
        wide = model.resampled(2 * model.x_km[[0, -1]], 2 * model.y_km[[0, -1]], [0, 1], projection)
        rim_km = wide.outline.coordinates_km(model.frame.position(*_rim(model)))
        ends_km[:2] = map(np.asarray, rim_km)
    assert projection is None or isinstance(projection, MapProjection)
    corners_km = _covering(ends_km, step_km)
    x_km, y_km, depth_km = (km + step_km / 2 for km in corners_km)
    km_s = np.asarray(model.resampled(x_km, y_km, depth_km, projection).velocities_km_s)
    nlloc_grids.write_velocities(km_s, [km[0] for km in corners_km], step_km, projection, path)
