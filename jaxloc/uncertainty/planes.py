"""Residual planes (Ballard): the misfit on grids, with the origin time fitted at each node."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.solution import Fit, Solution
from jaxloc.numerics.trees import Floats
from jaxloc.uncertainty.event_grids import (
    depth_bounds_km,
    depth_can_vary,
    evaluator,
    first_grid,
    warn_if_not_best,
)
from jaxloc.uncertainty.grids import AXES, Grid, check_nodes, fit_grid, steps_between
from jaxloc.uncertainty.profiles import ProfileStarts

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


class Section(NamedTuple):
    """The misfit on a line, a plane or a volume."""

    grid: Grid
    misfit: Floats


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Planes:
    """Sections through one event's misfit."""

    sections: dict[str, Section]
    """The planes `map`, `east`, `north` and `azimuth`; `volume`; and `depth`, the least misfit
    against held depth. Those are present that were asked for and that the constraints allow."""
    fit: Fit
    """Of the solution, through which the planes pass."""
    interval: Interval
    discontinuities_km: tuple[float, ...] = ()

    @property
    def limit(self) -> float:
        """The misfit on the non-linear confidence limit of the free spatial parameters."""
        return self.limit_in(int(self.fit.dimensions))

    def limit_in(self, dimensions: int) -> float:
        """The misfit on the limit of a region with this many dimensions."""
        return float(self.fit.misfit + self.interval.scale(self.fit, dimensions) ** 2)

    def linear_misfit(self, grid: Grid) -> Floats:
        """The misfit that the covariance implies. Its contour at `limit` is the ellipsoid's."""
        free = np.flatnonzero(self.fit.free[:3])
        covariance = np.asarray(self.fit.covariance.finite, np.float64)[np.ix_(free, free)]
        steps = grid.steps()[..., free]
        return float(self.fit.misfit) + (steps @ np.linalg.inv(covariance) * steps).sum(-1)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={grid.shape}" for name, (grid, _) in self.sections.items())
        return f"Planes({shapes}, limit={self.limit:.4g})"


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
    engine, batch = Engine(event.model, event.options), as_batch(event)
    evaluate = evaluator(engine, event, ProfileStarts.given(batch), planes=True)
    for name in names:
        turn_deg = (azimuth_deg or 0.0) if name == "azimuth" else 0.0
        grid = _first_grid(event, planes, _SECTION_AXES[name], turn_deg, paths or {})
        fixed = {axis: given[axis] for axis in grid.axes if axis in given}
        bounds_km = depth_bounds_km(event)
        found[name] = Section(
            *fit_grid(evaluate, grid.with_axes(fixed), nodes, planes.limit, bounds_km, keep=fixed)
        )
    alike = [s.misfit for name, s in found.items() if name != "depth" or planes.fit.free[2]]
    warn_if_not_best(event, min((misfit.min() for misfit in alike), default=math.inf))
    return dataclasses.replace(planes, sections=found)


def _chosen(
    event: Event, sections: Sequence[str] | None, azimuth_deg: float | None, volume: bool
) -> list[str]:
    """The sections to make. A grid may not move a held parameter, except to profile the depth."""
    sideways, down = bool(event.solution.fit.free[0]), depth_can_vary(event)
    allowed = [name for name in _SECTION_AXES if sideways and (down or name == "map")]
    if np.ptp(depth_bounds_km(event)) > 0 and "depth" not in allowed:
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
    axes: dict[str, Floats] = {}
    if half_width_km is not None:
        if not 0 < half_width_km < math.inf:
            raise InputError(f"the half-width must be a positive number, not {half_width_km}")
        axes = dict.fromkeys(AXES[:2], np.linspace(-half_width_km, half_width_km, nodes))
    if depth_range_km is not None:
        least_km, greatest_km = depth_bounds_km(event)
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
        width_km = max(map(np.ptp, first_grid(event, AXES, rise).axes.values()))
        steps = np.vstack([steps, *(steps_between(event.hypocentre, t.point) for t in traces)])
        steps = steps[np.abs(steps[:, :3]).max(1) <= _FURTHEST_ITERATE * width_km]
    grid = first_grid(event, axes, rise, azimuth_deg, steps)
    if "depth_km" in axes:
        return grid
    # A map is drawn to one scale, so make it square.
    side_km = max(map(np.ptp, grid.axes.values()))
    return grid.with_axes(
        {name: axis.mean() + np.array([-0.5, 0.5]) * side_km for name, axis in grid.axes.items()}
    )
