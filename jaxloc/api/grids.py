"""From a 3-D model and a list of stations to the forward model that locates in it."""

import logging
from collections.abc import Iterator, Sequence

from jaxloc.api.arguments import StationsLike
from jaxloc.bulletin.matching import check_frames
from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.sites import plan_grids, wanted_grids
from jaxloc.bulletin.stations import Stations
from jaxloc.earth.gridded.lattice import Spacing
from jaxloc.earth.gridded.model import GridModel, UnsolvedModel
from jaxloc.earth.gridded.times import TravelTimeGrids
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.io.formats.nlloc_times import TimeGridFiles
from jaxloc.io.grid_cache import GridCache
from jaxloc.io.stations import read_stations
from jaxloc.numerics.trees import Floats, is_traced

_LOG = logging.getLogger("jaxloc")


def travel_time_grids(
    model: ForwardModel,
    stations: StationsLike,
    *,
    grid_spacing_km: float | Sequence[float] | None = None,
) -> TravelTimeGrids:
    """Solve a 3-D model's P and S times for every station in it. `locate` does this by itself.

    The result is a forward model for `locate_event` and the other pure functions. Under `grad`,
    `jvp` or `jit` it is differentiable in the model's velocities, by the solver's adjoint, and is
    solved in their precision; otherwise it is solved in single precision and cached.

    Args:
        model: A `GridModel`, or NonLinLoc's time grids as `load_model` gives them.
        stations: As for `locate`.
        grid_spacing_km: Of the grids' nodes: one number, or the horizontal and the vertical.

    Raises:
        InputError: If no station is in the model, or the grids are beyond the limits.
    """
    if not isinstance(model, UnsolvedModel):
        raise InputError(f"only a 3-D model has travel-time grids, not a {type(model).__name__}")
    return grids_for(model, read_stations(stations), None, grid_spacing_km)


def grids_for(
    model: UnsolvedModel,
    stations: Stations,
    picks: Picks | None,
    spacing_km: Spacing | None,
) -> TravelTimeGrids:
    """Only those that the picks need, if any are given."""
    check_frames(stations, model)
    if isinstance(model, TimeGridFiles):
        return model.read(*wanted_grids(stations, model.frame, picks))
    assert isinstance(model, GridModel)
    plan = plan_grids(model, stations, picks, spacing_km)
    if is_traced(model):
        return plan.times(model, plan.solve_traced(model))
    cache = GridCache(model, plan)
    if cache.n_missing:
        _LOG.info("Solving %s travel-time grids of %s...", f"{cache.n_missing:,}", plan.lattice)
    return plan.times(model, _reported(cache))


def _reported(cache: GridCache) -> Iterator[Floats]:
    """The command line draws a bar from these records."""
    done, total = 0, cache.n_missing
    for grid, is_fresh in cache.grids():
        if is_fresh and done < total:
            done += 1
            _LOG.info("Solved %d of %d grids", done, total, extra={"progress": (done, total)})
        yield grid
