"""3-D models as tables: a row for each node of a rectilinear grid, in any order."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxloc.earth.geometry import coordinate_names
from jaxloc.earth.gridded.model import NODE_DECIMALS, GridModel, is_unphysical, velocity_fault
from jaxloc.earth.layered.model import DEFAULT_VP_VS
from jaxloc.errors import InputError
from jaxloc.io.formats.layered_files import VELOCITY_COLUMNS, read_velocities_km_s
from jaxloc.io.station_table import coordinate_columns, read_coordinates
from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.header import find_header
from jaxloc.io.text.headings import ColumnSpec, Schema
from jaxloc.numerics.trees import Floats, Indices

NODE_COLUMNS = Schema(
    "model",
    (
        *coordinate_columns("node", "nd"),
        ColumnSpec("depth_km", ("z", "dep"), required=True, units=units.KM),
        *VELOCITY_COLUMNS,
    ),
)


def lists_nodes(lines: Sequence[str]) -> bool:
    """Whether a table's header has two horizontal coordinates beside a velocity."""
    names = find_header(lines, NODE_COLUMNS).names
    return "vp_km_s" in names and any(
        names >= set(coordinate_names(flat)) for flat in (True, False)
    )


def is_one_profile(table: CellTable) -> bool:
    """Layers may well say where they were measured."""
    return all(len(np.unique(axis)) == 1 for axis in read_coordinates(table)[0])


def model_of_nodes(table: CellTable) -> GridModel:
    """Raises `InputError` unless every node of the grid has exactly one row."""
    (first, second), cartesian = read_coordinates(table, required=True)
    depth_km = table.numbers("depth_km", required=True)
    places = first, second if cartesian else unwrapped_deg(second), depth_km
    names = *coordinate_names(cartesian), "depth_km"
    axes, index = zip(
        *(np.unique(at.round(NODE_DECIMALS), return_inverse=True) for at in places), strict=True
    )
    order = _rows_of_nodes(table, names, axes, index)
    vp_km_s, vs_km_s = _velocities_km_s(table)
    make: Callable[..., GridModel] = GridModel if cartesian else GridModel.geographic
    try:
        return make(*axes, vp_km_s[order], None if vs_km_s is None else vs_km_s[order])
    except InputError as error:
        raise InputError(str(error), table.source) from None


def unwrapped_deg(longitude: Floats) -> Floats:
    """Longitudes that run on across the antimeridian, or across Greenwich from 360."""
    distinct = np.unique(longitude)
    if len(distinct) < 2 or (gaps := np.diff(distinct)).max() <= 180:
        return longitude
    return np.where(longitude <= distinct[gaps.argmax()], longitude + 360, longitude)


def _rows_of_nodes(
    table: CellTable, names: Sequence[str], axes: Sequence[Floats], index: Sequence[Indices]
) -> Indices:
    shape = tuple(map(len, axes))
    counts = " × ".join(f"{count:,} of {name}" for count, name in zip(shape, names, strict=True))
    if min(shape) < 2:
        cause = f"a 3-D model needs two nodes or more along each axis, but has {counts}"
        raise InputError(cause, table.source)
    if np.prod(shape, dtype=float) > 2 * len(table):
        raise InputError(
            f"these {len(table):,} rows do not fill a rectilinear grid, for their values are "
            f"{counts}; interpolate a turned or scattered model onto such a grid",
            table.source,
        )
    node = np.ravel_multi_index(index, shape)
    order = np.full(shape, -1)
    order.ravel()[node[::-1]] = np.arange(len(node))[::-1]
    if len(repeats := np.flatnonzero(order.ravel()[node] != np.arange(len(node)))):
        raise table.error(int(repeats[0]), "this node was given before; give each node once")
    if len(lacking := np.argwhere(order < 0)):
        where = zip(names, axes, lacking[0], strict=True)
        place = ", ".join(f"{name} {axis[k]:.10g}" for name, axis, k in where)
        cause = f"{len(lacking):,} of the grid's {order.size:,} nodes have no row, such as {place}"
        raise InputError(cause, table.source)
    return order


def _velocities_km_s(table: CellTable) -> tuple[Floats, Floats | None]:
    vp_km_s = read_velocities_km_s(table, "vp_km_s", required=True)
    vs_km_s = read_velocities_km_s(table, "vs_km_s", required=False)
    ratio = table.numbers("vp_vs")
    table.reject(ratio <= 1, "vp_vs", "is not above 1")
    vs_km_s = np.where(np.isnan(vs_km_s), vp_km_s / ratio, vs_km_s)
    missing = np.isnan(vs_km_s)
    vs_km_s[missing] = vp_km_s[missing] / DEFAULT_VP_VS
    if len(bad := np.flatnonzero(is_unphysical(vp_km_s, vs_km_s))):
        raise table.error(int(bad[0]), velocity_fault(vp_km_s[bad[0]], vs_km_s[bad[0]]))
    if missing.any() and not missing.all():
        table.warn(None, f"nodes with no S velocity ({missing.sum():,}) get Vp/{DEFAULT_VP_VS}")
    return vp_km_s, None if missing.all() else vs_km_s
