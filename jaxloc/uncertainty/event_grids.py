"""What planes and regions share: sizing and filling an event's grids."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.errors import InputWarning
from jaxloc.numerics.trees import Floats
from jaxloc.uncertainty.grids import AXES, Grid, Span
from jaxloc.uncertainty.nodes import at_nodes, gridded_misfit
from jaxloc.uncertainty.profiles import ProfileStarts, network_reach_km, profile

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
    network_km = max(float(network_reach_km(as_batch(event))[0]), 1e-6)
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
    engine: Engine, event: Event, profile_starts: ProfileStarts, *, planes: bool
) -> Callable[[Grid], Floats]:
    """The function from a grid to its misfits, with the coordinates that lack an axis fitted.

    With `planes`, a grid of two axes holds the third coordinate too. Beyond the sides of a model
    the misfit is infinite.
    """
    batch = as_batch(event)

    def evaluate(grid: Grid) -> Floats:
        if len(grid.shape) < (2 if planes else 3):
            misfit = profile(engine, batch, profile_starts, grid)
        else:
            misfit = gridded_misfit(engine, batch, grid)
        if event.model.outline is not None and set(grid.axes) != {"depth_km"}:
            surface = grid.with_axes({"depth_km": None})
            points = at_nodes(engine, batch, surface, np.arange(surface.size))
            misfit[~event.model.outline.holds(points.position).reshape(surface.shape)] = np.inf
        return misfit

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
