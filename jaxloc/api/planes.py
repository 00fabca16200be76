"""Residual planes and volumes for a located event."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxloc.api import gridding
from jaxloc.api.profiles import Footholds
from jaxloc.catalog.batches import take
from jaxloc.catalog.event import Event
from jaxloc.catalog.execution import in_precision
from jaxloc.catalog.runner import Runner
from jaxloc.errors import InputError
from jaxloc.laboratory import trials
from jaxloc.laboratory.comparison import default_start
from jaxloc.laboratory.trials import USUAL_SOLVERS, Solvers, repeated
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.solution import Solution, locate_event
from jaxloc.solvers import Solver
from jaxloc.uncertainty.grids import AXES, Grid, check_nodes, fit_grid, steps_between
from jaxloc.uncertainty.linear import Floats
from jaxloc.uncertainty.planes import Planes, Section

_SECTION_AXES = {
    "map": ("x_km", "y_km"),
    "east": ("x_km", "depth_km"),
    "north": ("y_km", "depth_km"),
    "azimuth": ("y_km", "depth_km"),
    "volume": AXES,
    "depth": ("depth_km",),
}
_FURTHEST_ITERATE = 2.0
"""In widths of the plain grid. A solver that strays further must not shrink the region to a dot."""


def residual_planes(
    event: Event,
    sections: Sequence[str] | None = None,
    *,
    azimuth_deg: float | None = None,
    volume: bool = False,
    nodes: int = 201,
    half_width_km: float | None = None,
    depth_range_km: Sequence[float] | None = None,
    paths: Mapping[str, Solution] | None = None,
) -> Planes:
    """The misfit around an event's solution, with the origin time fitted at each node.

    >>> planes = residual_planes(result.event(), azimuth_deg=30)
    >>> jaxloc.plots.planes(planes)

    Args:
        event: From `Result.event`.
        sections: Any of the planes `map`, `east`, `north` and `azimuth`; `volume`; and `depth`, the
            least misfit against held depth. By default, the first three and the last, as far as
            the event's held parameters allow, and `azimuth` if one is given.
        azimuth_deg: The direction of the vertical plane `azimuth`, clockwise from north.
        volume: Add `volume` to the sections.
        nodes: Along each axis.
        half_width_km: Of the horizontal axes. By default they grow to hold the confidence limit.
        depth_range_km: The ends of the depth axis, with the same default.
        paths: As from `solver_paths`: solutions with traces, which the grids should take in.
    """
    names = _chosen(event, sections, azimuth_deg, volume)
    check_nodes(nodes, max(len(_SECTION_AXES[name]) for name in names))
    given = _given_axes(event, nodes, half_width_km, depth_range_km)
    planes = Planes({}, event.solution.fit, event.options.interval, event.model.discontinuities_km)
    if not math.isfinite(planes.limit):
        raise InputError("too few data are left to scale the errors; use a k-weighted interval")

    found = {}
    with in_precision(event.options):
        run, batch = Runner(event.model, event.options), repeated(event, 1)
        evaluate = gridding.evaluator(run, event, Footholds.given(batch), planes=True)
        for name in names:
            turn_deg = (azimuth_deg or 0.0) if name == "azimuth" else 0.0
            grid = _first_grid(event, planes, _SECTION_AXES[name], turn_deg, paths or {})
            fixed = {axis: given[axis] for axis in grid.axes if axis in given}
            bounds_km = gridding.depth_bounds_km(event)
            found[name] = Section(
                *fit_grid(
                    evaluate, grid.with_axes(fixed), nodes, planes.limit, bounds_km, keep=fixed
                )
            )
    alike = [s.misfit for name, s in found.items() if name != "depth" or planes.fit.free[2]]
    gridding.warn_if_not_best(event, min((misfit.min() for misfit in alike), default=math.inf))
    return dataclasses.replace(planes, sections=found)


def solver_paths(event: Event, solvers: Solvers = USUAL_SOLVERS) -> dict[str, Solution]:
    """Each solver's solution with its trace, from the start that `compare` takes by default."""
    with in_precision(event.options):
        events = trials.started_at(event, [default_start(event)])
        return {
            label: take(trials.runner_for(event, solver)(_traced, events, events.given), 0)
            for label, solver in trials.label_solvers(solvers, None).items()
        }


def _traced(misfit: Misfit, solver: Solver, start: Hypocentre) -> Solution:
    settings: Any = {"solver": solver, "loss": misfit.loss, "constraints": misfit.constraints}
    return locate_event(misfit.model, misfit.observations, start, **settings, trace=True)


def _chosen(
    event: Event, sections: Sequence[str] | None, azimuth_deg: float | None, volume: bool
) -> list[str]:
    """The sections to make. A grid may not move a held parameter, except to profile the depth."""
    sideways, down = bool(event.solution.fit.free[0]), gridding.depth_can_vary(event)
    allowed = [name for name in _SECTION_AXES if sideways and (down or name == "map")]
    if np.ptp(gridding.depth_bounds_km(event)) > 0 and "depth" not in allowed:
        allowed.append("depth")
    if sections is None:
        sections = [name for name in allowed if name not in ("azimuth", "volume")]
    names = [sections] if isinstance(sections, str) else list(sections)
    names += ["azimuth"] * (azimuth_deg is not None) + ["volume"] * volume
    if "azimuth" in names and (azimuth_deg is None or not math.isfinite(azimuth_deg)):
        raise InputError("the plane at an azimuth needs a number of degrees")
    if not names or set(names) - set(allowed):
        choices = ", ".join(allowed) or "none"
        raise InputError(f"with what is held, event {event.event_id} has these sections: {choices}")
    return [name for name in _SECTION_AXES if name in names]


def _given_axes(
    event: Event, nodes: int, half_width_km: float | None, depth_range_km: Sequence[float] | None
) -> dict[str, Floats]:
    axes = {}
    if half_width_km is not None:
        if not 0 < half_width_km < math.inf:
            raise InputError(f"the half-width must be a positive number, not {half_width_km}")
        axes = dict.fromkeys(AXES[:2], np.linspace(-half_width_km, half_width_km, nodes))
    if depth_range_km is not None:
        least_km, greatest_km = gridding.depth_bounds_km(event)
        ends_km = np.asarray(depth_range_km, float)
        if not (
            ends_km.shape == (2,)
            and np.isfinite(ends_km).all()
            and least_km <= ends_km[0] < ends_km[1] <= greatest_km
        ):
            raise InputError(
                f"the depth range must be two increasing depths within the bounds, {least_km:g} "
                f"and {greatest_km:g} km, not {depth_range_km}"
            )
        axes["depth_km"] = np.linspace(ends_km[0], ends_km[1], nodes)
    return axes


def _first_grid(
    event: Event,
    planes: Planes,
    axes: Sequence[str],
    azimuth_deg: float,
    paths: Mapping[str, Solution],
) -> Grid:
    rise = planes.limit - float(planes.fit.misfit)
    steps = np.zeros((1, 4))
    if traces := [path.trace for path in paths.values() if path.trace is not None]:
        width_km = max(map(np.ptp, gridding.first_grid(event, AXES, rise).axes.values()))
        steps = np.vstack([steps, *(steps_between(event.hypocentre, t.point) for t in traces)])
        steps = steps[np.abs(steps[:, :3]).max(1) <= _FURTHEST_ITERATE * width_km]
    grid = gridding.first_grid(event, axes, rise, azimuth_deg, steps)
    if "depth_km" in axes:
        return grid
    # A map is drawn to one scale, so make it square.
    side_km = max(map(np.ptp, grid.axes.values()))
    return grid.with_axes(
        {name: axis.mean() + np.array([-0.5, 0.5]) * side_km for name, axis in grid.axes.items()}
    )
