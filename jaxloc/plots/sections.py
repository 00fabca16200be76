"""Residual planes, and the misfit against held depth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.ticker import MaxNLocator

from jaxloc.errors import InputError
from jaxloc.location.solution import Solution
from jaxloc.plots.axes import (
    BEST_FIT,
    AxesArray,
    Panels,
    axes_or_new,
    draw_depth_axis,
    in_style,
    label_map,
    legend_below,
    legend_entries,
    literal,
    panels_or_new,
    percent,
    signed,
)
from jaxloc.plots.styles import COLOURS, MARKERS, MISFIT_COLOURS, VERMILION
from jaxloc.uncertainty.grids import Grid, steps_between
from jaxloc.uncertainty.planes import Planes

Paths = Mapping[str, Solution]

_PATH_COLOURS = (*COLOURS[2:5], "#f0e442", COLOURS[0], "0.4", COLOURS[6])
"""The limits are black and vermilion, and the misfit is blue."""
_TITLES = {"east": "West–east section", "north": "South–north section"}
_COLOUR_RANGE = 4
"""The colours end at this many times the rise from the solution to the limit."""


@in_style
def planes(planes: Planes, paths: Paths | None = None, axes: Panels | None = None) -> AxesArray:
    """Draw every plane and the depth profile, with one colour bar and one legend.

    Args:
        planes: From `jaxloc.residual_planes`.
        paths: Solutions made with `trace=True`, by name, to project on each plane.
        axes: One for each panel; by default those of a new figure. They are returned.
    """
    names = [name for name in planes.sections if name != "volume"]
    axes = panels_or_new(axes, len(names))
    if len(axes) != len(names):
        raise InputError(f"{len(names)} axes are needed, for {', '.join(names)}")
    mesh = None
    for name, ax in zip(names, axes, strict=True):
        if name == "depth":
            depth_profile(planes, ax)
            if len(names) > 1:  # The rest is in the figure's legend.
                ax.legend(handles=[line for line in ax.lines if "limit" in line.get_label()])
        else:
            mesh = _draw_plane(ax, planes, name, paths or {})
    if mesh is not None:
        figure, drawn = axes[0].figure, [ax for ax in axes if ax.get_legend() is None]
        figure.colorbar(mesh, ax=list(axes), label="Misfit", extend="max", shrink=0.7, aspect=30)
        legend_below(figure, legend_entries(drawn), ncols=2 if len(axes) == 1 else 4)
    return axes


@in_style
def plane(
    planes: Planes, name: str = "east", paths: Paths | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one plane: `map`, `east`, `north` or `azimuth`. Returns the axes."""
    _require(planes, name, dimensions=2)
    ax = axes_or_new(ax)
    mesh = _draw_plane(ax, planes, name, paths or {})
    ax.figure.colorbar(mesh, ax=ax, label="Misfit", extend="max", shrink=0.7)
    literal(ax.legend())
    return ax


@in_style
def depth_profile(planes: Planes, ax: Axes | None = None) -> Axes:
    """Draw the least misfit against held depth. Returns the axes."""
    _require(planes, "depth", dimensions=1)
    ax = axes_or_new(ax)
    grid, misfit = planes.sections["depth"]
    depth_km = grid.axes["depth_km"]
    ax.plot(misfit, depth_km, color="black")
    if planes.fit.free[2]:
        label = f"{percent(planes.interval.confidence)} limit for depth alone"
        ax.axvline(planes.limit_in(1), color=VERMILION, label=label)
    ax.plot(planes.fit.misfit, grid.centre.depth_km, **BEST_FIT, clip_on=False)
    draw_depth_axis(ax, planes.discontinuities_km, grid, "0.4")
    ax.set(xlabel="Least misfit", title="Best fit at each fixed depth")
    ax.legend()
    return ax


def _require(planes: Planes, name: str, dimensions: int) -> None:
    have = [n for n, (grid, _) in planes.sections.items() if len(grid.shape) == dimensions]
    if name not in have:
        raise InputError(f"there is no section {name!r} to draw here; choose from {have}")


def shade_plane(ax: Axes, planes: Planes, name: str, most: float) -> QuadContourSet:
    """The misfit up to `most`, the solution and the axes' labels. Returns what has the colours."""
    _require(planes, name, dimensions=2)
    grid, misfit = planes.sections[name]
    across, up = grid.axes.values()
    least = float(planes.fit.misfit)
    if not least < most < np.inf:
        most = float(np.max(misfit, where=np.isfinite(misfit), initial=least + 1))
    levels = MaxNLocator(12).tick_values(least, most)
    shading = ax.contourf(
        across, up, misfit.T.clip(levels[0]), levels, cmap=MISFIT_COLOURS, extend="max"
    )
    ax.plot(*grid.along_axes(np.zeros(4)).values(), **BEST_FIT, clip_on=False)
    ax.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    if grid.depth_km is None:
        label_map(ax, grid.centre)
        ax.set(title=f"Map at {signed(float(grid.centre.depth_km))} km depth", adjustable="box")
    else:
        way = f"Towards {grid.azimuth_deg:g}° from" if name == "azimuth" else f"{name.title()} of"
        title = _TITLES.get(name, f"Section towards {grid.azimuth_deg:g}°")
        ax.set(xlabel=f"{way} the solution (km)", title=title)
        draw_depth_axis(ax, planes.discontinuities_km, grid, "0.25")
    return shading


def _draw_plane(ax: Axes, planes: Planes, name: str, paths: Paths) -> QuadContourSet:
    least, level = float(planes.fit.misfit), percent(planes.interval.confidence)
    shading = shade_plane(ax, planes, name, least + _COLOUR_RANGE * (planes.limit - least))
    grid, misfit = planes.sections[name]
    for values, colour, style, label in (
        (misfit, "black", "-", f"Non-linear {level} limit"),
        (planes.linear_misfit(grid), VERMILION, "--", f"Linear {level} ellipsoid"),
    ):
        if values.min() < planes.limit < values.max():
            ax.contour(
                *grid.axes.values(), values.T, [planes.limit], colors=colour, linestyles=style
            )
        ax.plot([], [], color=colour, linestyle=style, label=label)
    _draw_paths(ax, grid, paths)
    return shading


def _draw_paths(ax: Axes, grid: Grid, paths: Paths) -> None:
    for number, (name, solution) in enumerate(paths.items()):
        if solution.trace is None:
            raise InputError(f"the path {name!r} has no trace: locate it with trace=True")
        steps = steps_between(grid.centre, solution.trace.point)
        style = number % len(_PATH_COLOURS)
        # Solvers often share steps, so each path is drawn thinner than those beneath it.
        width = 0.7 + 1.3 * (len(paths) - 1 - number) / len(paths)
        ax.plot(
            *grid.along_axes(steps[np.isfinite(steps).all(1)]).values(),
            color=_PATH_COLOURS[style],
            marker=MARKERS[style],
            markersize=1 + 2 * width,
            linewidth=width,
            label=name,
        )
