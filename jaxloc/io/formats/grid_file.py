"""Planes and regions as plain arrays in a NumPy archive."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError
from jaxloc.io.text.atomic import atomic_write, check_writable
from jaxloc.io.text.decoding import FilePath
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.planes import Planes
from jaxloc.uncertainty.regions import Region

GRID_FORMAT = 1


def check_grids_path(path: FilePath) -> None:
    """Raise `InputError` before the work, if grids could not be saved to `path`."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError("the name of a file of grids must end in .npz", path)
    check_writable(path)


def save_grids(
    result: Planes | Region | Sequence[Region] | Mapping[str, Region], path: FilePath
) -> None:
    """Write planes, or regions of different kinds, as plain arrays in a NumPy `.npz` file.

    Each key begins with the section's name, or the region's kind or title, as in `map_x_km`.
    """
    check_grids_path(path)
    if isinstance(result, Planes):
        shared = {"limit": result.limit, "confidence": result.interval.confidence}
        parts = {n: _grid_arrays(grid) | {"misfit": v} for n, (grid, v) in result.sections.items()}
    elif isinstance(result, Mapping):
        shared = {}
        parts = {name.lower().replace(" ", "_"): _region_arrays(r) for name, r in result.items()}
    else:
        regions = [result] if isinstance(result, Region) else result
        shared, parts = {}, {region.of: _region_arrays(region) for region in regions}
        if len(parts) < len(regions):
            raise InputError("one file holds one region of each kind", path)
    arrays = {f"{name}_{key}": v for name, part in parts.items() for key, v in part.items()}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, format=GRID_FORMAT, **shared, **arrays)


def _region_arrays(region: Region) -> dict[str, ArrayLike]:
    critical = [region.critical[level] for level in region.levels]
    values: dict[str, ArrayLike] = {
        "statistic": region.statistic,
        "levels": region.levels,
        "critical": critical,
    }
    if region.critical_at_nodes is not None:
        values["critical_at_nodes"] = [region.critical_at_nodes[level] for level in region.levels]
    return _grid_arrays(region.grid) | values


def _grid_arrays(grid: Grid) -> dict[str, ArrayLike]:
    centre = grid.centre
    names = (*coordinate_names(centre.is_cartesian), "depth_km")
    place = zip(names, (*centre.coordinates, centre.depth_km), strict=True)
    return {**grid.axes, "azimuth_deg": grid.azimuth_deg, **{f"centre_{n}": v for n, v in place}}
