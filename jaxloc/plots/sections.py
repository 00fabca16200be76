"""Residual planes, and the misfit against held depth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxloc.errors import InputError
from jaxloc.location.solution import Solution
from jaxloc.plots.axes import (
    BEST_FIT,
    axes_or_new,
    draw_depth_axis,
    label_map,
    legend_below,
    literal,
    panels,
    percent,
)
from jaxloc.uncertainty.grids import Grid, steps_between
from jaxloc.uncertainty.planes import Planes

Paths = Mapping[str, Solution]

_PATH_COLOURS = ("#e6194b", "#1f6fff", "#f032e6", "#00c8e6", "#9a6324", "#ff7f00", "#808080")
_PATH_MARKERS = "os^Dv<>"
_COLOUR_RANGE = 6
"""The colours end at this many times the rise from the solution to the limit."""


def planes(planes: Planes, paths: Paths | None = None, axes: Any = None) -> Any:
    """Draw every plane and the depth profile, with one colour bar and one legend.

    Args:
        planes: From `jaxloc.residual_planes`.
        paths: Solutions made with `trace=True`, by name, to project on each plane.
        axes: One for each panel; by default those of a new figure. They are returned.
    """
    names = [name for name in planes.sections if name != "volume"]
    axes = panels(len(names)) if axes is None else np.ravel(axes)
    if len(axes) != len(names):
        raise InputError(f"{len(names)} axes are needed, for {', '.join(names)}")
    entries: dict[str, Any] = {}
    for name, ax in zip(names, axes, strict=True):
        if name == "depth":
            depth_profile(planes, ax)
        else:
            mesh = _draw_plane(ax, planes, name, paths or {})
            entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True)) | entries
    if entries:
        _explain(axes[0].figure, list(axes), mesh, entries)
    return axes


def plane(planes: Planes, name: str = "east", paths: Paths | None = None, ax: Any = None) -> Any:
    """Draw one plane: `map`, `east`, `north` or `azimuth`. Returns the axes."""
    _require(planes, name, dimensions=2)
    ax = axes_or_new(ax)
    mesh = _draw_plane(ax, planes, name, paths or {})
    ax.figure.colorbar(mesh, ax=ax, label="Misfit", extend="max")
    literal(ax.legend(fontsize="small", facecolor="0.8"))
    return ax


def depth_profile(planes: Planes, ax: Any = None) -> Any:
    """Draw the least misfit against held depth. Returns the axes."""
    _require(planes, "depth", dimensions=1)
    ax = axes_or_new(ax)
    grid, misfit = planes.sections["depth"]
    depth_km = grid.axes["depth_km"]
    ax.plot(misfit, depth_km, color="black")
    if planes.fit.free[2]:
        label = f"{percent(planes.interval.confidence)} limit for depth alone"
        ax.axvline(planes.limit_in(1), color="tab:red", linewidth=1, label=label)
    ax.plot(planes.fit.misfit, grid.centre.depth_km, **BEST_FIT, clip_on=False)
    draw_depth_axis(ax, planes.discontinuities_km, grid, "0.4")
    ax.set(xlabel="Least misfit", title="Depth held")
    ax.legend(fontsize="small")
    return ax


def _require(planes: Planes, name: str, dimensions: int) -> None:
    have = [n for n, (grid, _) in planes.sections.items() if len(grid.shape) == dimensions]
    if name not in have:
        raise InputError(f"there is no section {name!r} to draw here; choose from {have}")


def _explain(figure: Any, axes: list[Any], mesh: Any, entries: dict[str, Any]) -> None:
    figure.colorbar(mesh, ax=axes, label="Misfit", extend="max", shrink=0.7, aspect=30)
    legend_below(figure, entries, ncols=4, facecolor="0.8")


def _draw_plane(ax: Any, planes: Planes, name: str, paths: Paths) -> Any:
    grid, misfit = planes.sections[name]
    across, up = grid.axes.values()
    least, level = float(planes.fit.misfit), percent(planes.interval.confidence)
    most = least + _COLOUR_RANGE * (planes.limit - least)
    colours = {"vmin": least, "vmax": most if np.isfinite(most) else None, "cmap": "viridis_r"}
    mesh = ax.pcolormesh(across, up, misfit.T, rasterized=True, **colours)
    for values, colour, style, label in (
        (misfit, "black", "-", f"Non-linear {level} limit"),
        (planes.linear_misfit(grid), "white", "--", f"Linear {level} ellipsoid"),
    ):
        if values.min() < planes.limit < values.max():
            ax.contour(across, up, values.T, [planes.limit], colors=colour, linestyles=style)
        ax.plot([], [], color=colour, linestyle=style, label=label)
    ax.plot(*grid.along_axes(np.zeros(4)).values(), **BEST_FIT, clip_on=False)
    _draw_paths(ax, grid, paths)

    ax.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    if grid.depth_km is None:
        label_map(ax, grid.centre)
        ax.set(title=f"Map at {float(grid.centre.depth_km):.4g} km depth", adjustable="box")
    else:
        way = f"Towards {grid.azimuth_deg:g}°" if name == "azimuth" else name.capitalize()
        ax.set(xlabel=f"{way} (km)", title="Vertical plane")
        draw_depth_axis(ax, planes.discontinuities_km, grid, "0.25")
    return mesh


def _draw_paths(ax: Any, grid: Grid, paths: Paths) -> None:
    for number, (name, solution) in enumerate(paths.items()):
        if solution.trace is None:
            raise InputError(f"the path {name!r} has no trace: locate it with trace=True")
        steps = steps_between(grid.centre, solution.trace.point)
        style = number % len(_PATH_COLOURS)
        # Solvers often share steps, so each path is drawn thinner than those beneath it.
        width = 1 + 1.8 * (len(paths) - 1 - number) / len(paths)
        ax.plot(
            *grid.along_axes(steps[np.isfinite(steps).all(1)]).values(),
            color=_PATH_COLOURS[style],
            marker=_PATH_MARKERS[style],
            markersize=1.5 + 2 * width,
            linewidth=width,
            label=name,
        )
