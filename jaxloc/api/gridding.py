"""What planes and regions share: sizing and filling an event's grids, and saving them."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxloc.api.profiles import Footholds, network_reach_km, profile
from jaxloc.catalog.event import Event
from jaxloc.catalog.origins import coordinate_names
from jaxloc.catalog.runner import Runner
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.atomic import atomic_write, check_writable
from jaxloc.io.text import FilePath
from jaxloc.laboratory.trials import repeated
from jaxloc.location.misfit import Misfit
from jaxloc.uncertainty.grids import AXES, Grid, Span
from jaxloc.uncertainty.linear import Floats
from jaxloc.uncertainty.planes import Planes, gridded_misfit
from jaxloc.uncertainty.regions import Region

GRID_FORMAT = 1
_MARGIN = 1.4
_WORTH_MENTIONING = 0.1
"""A fall in misfit below the solution's that is more than the solver's tolerance explains."""


def depth_bounds_km(event: Event) -> Span:
    """The hard bounds, widened to take in a held depth that lies beyond them."""
    limits, depth_km = event.constraints, float(event.hypocentre.depth_km)
    return min(float(limits.min_depth_km), depth_km), max(float(limits.max_depth_km), depth_km)


def first_grid(
    event: Event,
    axes: Sequence[str],
    rise: float,
    azimuth_deg: float = 0.0,
    include: Floats | None = None,
) -> Grid:
    """A grid around the linear region in which the misfit rises by `rise`.

    It also takes in the points that the steps `include` reach from the solution.
    """
    blank = Grid.spanning(event.hypocentre, dict.fromkeys(AXES, (0, 1)), azimuth_deg)
    centre = blank.along_axes(np.zeros(4))
    directions = np.array([*blank.along_axes(np.eye(4)).values()]) - np.c_[[*centre.values()]]
    variance = (directions @ event.solution.fit.covariance.finite * directions).sum(1)
    reach_km = _MARGIN * np.sqrt(max(rise, 1) * np.maximum(variance, 0))
    # Where the covariance says nothing of the size, start small and let the grid grow.
    network_km = max(float(network_reach_km(repeated(event, 1))[0]), 1e-6)
    guess_km = np.minimum(network_km / 10, [math.inf, math.inf, 100])
    reach_km = np.where((reach_km > 0) & (reach_km < network_km), reach_km, guess_km)

    others = blank.along_axes(np.zeros((1, 4)) if include is None else include)
    spans = {}
    for name in axes:
        reach = reach_km[AXES.index(name)]
        ends = np.r_[
            centre[name] + [-reach, reach], others[name] - reach / 5, others[name] + reach / 5
        ]
        ends = np.clip(ends, *depth_bounds_km(event)) if name == "depth_km" else ends
        spans[name] = ends.min(), ends.max()
    return Grid.spanning(event.hypocentre, spans, azimuth_deg)


def evaluator(
    run: Runner, event: Event, footholds: Footholds, *, planes: bool
) -> Callable[[Grid], Floats]:
    """The function from a grid to its misfits, with the coordinates that lack an axis fitted.

    With `planes`, a grid of two axes holds the third coordinate too.
    """
    options, batch = event.options, repeated(event, 1)

    @functools.cache
    def misfit() -> Misfit:
        model = event.model.tabulated()
        return Misfit.create(model, event.observations, options.loss, event.constraints)

    def evaluate(grid: Grid) -> Floats:
        if len(grid.shape) < (2 if planes else 3):
            return profile(run, batch, footholds, grid)
        return gridded_misfit(misfit(), grid, options.chunk_picks)

    return evaluate


def depth_can_vary(event: Event) -> bool:
    """Whether the depth was solved for, between bounds that leave it room."""
    least_km, greatest_km = depth_bounds_km(event)
    return bool(event.solution.fit.free[2]) and least_km < greatest_km


def warn_if_not_best(event: Event, least_misfit: float) -> None:
    """Tell the user that the solution is not the global minimum."""
    found = float(event.solution.misfit)
    if least_misfit < found - _WORTH_MENTIONING - 1e-3 * found:
        warnings.warn(
            f"event {event.event_id}: the misfit falls to {least_misfit:.4g} elsewhere, from the "
            f"solution's {found:.4g}; locate it with a search",
            InputWarning,
            stacklevel=3,
        )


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


def _region_arrays(region: Region) -> dict[str, Any]:
    critical = [region.critical[level] for level in region.levels]
    values = {"statistic": region.statistic, "levels": region.levels, "critical": critical}
    return _grid_arrays(region.grid) | values


def _grid_arrays(grid: Grid) -> dict[str, Any]:
    centre = grid.centre
    names = (*coordinate_names(centre.is_cartesian), "depth_km")
    place = zip(names, (*centre.coordinates, centre.depth_km), strict=True)
    return grid.axes | {"azimuth_deg": grid.azimuth_deg} | {f"centre_{n}": v for n, v in place}
