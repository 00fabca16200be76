"""Solvers side by side: their histories, and their paths over the misfit."""

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError
from jaxloc.laboratory.comparison import Comparison
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.plots.axes import (
    DEPTH_LABEL,
    AxesArray,
    Given,
    Panels,
    counted,
    flattened,
    in_style,
    legend_below,
    legend_entries,
    new_figure,
    panels_or_new,
)
from jaxloc.plots.sections import shade_plane
from jaxloc.plots.styles import COLOURS, MARKERS, PAGE_IN, VERMILION, Look
from jaxloc.solvers.rules import BallardReeves, Solver, StepHalving
from jaxloc.uncertainty.grids import steps_between
from jaxloc.uncertainty.planes import Planes

_EARLY_ITERATIONS = 15
"""A long history gives these half of its axis, since most solvers are done by then."""
_LONG_ITERATIONS = 3 * _EARLY_ITERATIONS
_SWING_ITERATIONS = 8
"""The band of a solver that goes to and fro spans this many."""
_HALVINGS = "Halvings of the step"
_ENDINGS = {
    "converged": "converges in",
    "max_iterations": "unsettled after",
    "diverged": "runs away in",
    "saddle": "on a saddle after",
}


@in_style
def comparison(compared: Comparison, axes: Given | None = None) -> Given | AxesArray:
    """Misfit, depth and damping against iteration, on three axes, which are returned.

    A solver that does not converge is pale, and its late swings are a band. A new figure has a
    further panel for each other kind of damping, such as halvings.
    """
    histories = dict(list(compared.iterations.groupby("solver", sort=False)))
    kinds = {label: _damping_name(compared._solvers.get(label)) for label in histories}
    names = list(dict.fromkeys(kinds.values()))
    if axes is None:
        misfit, depth, *dampings = _history_panels(len(names))
        misfit.set_title(compared.event.event_id, parse_math=False)
    else:
        misfit, depth, *dampings = flattened(axes)
        if len(names) > 1:
            names = ["Damping, each in its own unit"]
            kinds = dict.fromkeys(kinds, names[0])
    damping_axes = dict(zip(names, dampings, strict=True))

    for number, (label, rows) in enumerate(histories.items()):
        has_converged = _status(compared, label) == "converged"
        look: Look = {
            "color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)],
            "markersize": 3, "markeredgewidth": 0, "markevery": slice(_EARLY_ITERATIONS + 1),
            "label": f"{label}: {_ending(compared, label)}",
        }  # fmt: skip
        # Solvers often share steps, so each line is thinner than those beneath it.
        width = 0.7 + 1.2 * (1 - (number + 1) / len(histories)) ** 0.5
        settled = {"zorder": 3, "linewidth": width, "markersize": 1.5 + 1.7 * width}
        look |= settled if has_converged else {"linewidth": 0.6, "alpha": 0.55}
        drawn = {"misfit": misfit, "depth_km": depth, "damping": damping_axes[kinds[label]]}
        for column, ax in drawn.items():
            if has_converged or len(rows) <= _LONG_ITERATIONS:
                ax.plot(rows["iteration"], rows[column], **look)
            else:
                _draw_swings(ax, rows.set_index("iteration")[column], look)
    misfit.set(ylabel="Misfit", yscale="log")
    misfit.yaxis.set_major_formatter("{x:g}")
    _frame_depths(depth, compared)
    for name, ax in damping_axes.items():
        _frame_damping(ax, name)
    for ax in (misfit, depth, *dampings):
        _frame_iterations(ax, compared.iterations["iteration"].max())
    legend_below(misfit.figure, legend_entries([misfit]), ncols=3)
    return np.array([misfit, depth, dampings[0]]) if axes is None else axes


@in_style
def iterates(
    compared: Comparison, planes: Planes, name: str = "north", axes: Panels | None = None
) -> AxesArray:
    """Each solver's path, projected on a residual plane in a panel of its own. Returns the axes.

    Args:
        compared: From `jaxloc.compare`.
        planes: From `jaxloc.residual_planes`, for the same event.
        name: Which of its planes: `map`, `east`, `north` or `azimuth`.
        axes: One for each solver; by default those of a new figure.
    """
    histories, is_own = compared.iterations.groupby("solver", sort=False), axes is None
    axes = panels_or_new(axes, len(histories))
    if len(axes) != len(histories):
        raise InputError(f"{len(histories)} axes are needed, one for each solver")
    for ax, (label, rows) in zip(axes, histories, strict=True):
        shading = shade_plane(ax, planes, name, planes.limit)
        grid = planes.sections[name].grid
        x, y = grid.along_axes(steps_between(grid.centre, _points(rows))).values()
        colour = "black" if _status(compared, label) == "converged" else VERMILION
        ax.plot(x, y, "o-", color=colour, markersize=2.5, markeredgewidth=0, linewidth=0.6)
        start: Look = {"color": "white", "markeredgecolor": "black", "markeredgewidth": 0.7}
        ax.plot(x[0], y[0], "s", label="Start", zorder=4, **start)
        ax.set_title(f"{label}\n{_ending(compared, label)}", parse_math=False)
        if is_own:
            ax.label_outer()
    ax.figure.colorbar(shading, ax=list(axes), label="Misfit", shrink=0.7, aspect=30)
    legend_below(ax.figure, legend_entries(axes), ncols=3)
    return axes


def _draw_swings(ax: Axes, values: pd.Series, look: Look) -> None:
    """The first steps, and then only the band within which the rest go to and fro."""
    ax.plot(values.loc[:_EARLY_ITERATIONS], **look)
    swings = values.rolling(_SWING_ITERATIONS)
    low, high = (edge.loc[_EARLY_ITERATIONS:] for edge in (swings.min(), swings.max()))
    ax.fill_between(low.index, low, high, color=look["color"], alpha=0.15)


def _points(rows: pd.DataFrame) -> Hypocentre:
    cartesian = "east_km" in rows
    place = rows[[*coordinate_names(cartesian), "depth_km"]].to_numpy().T
    with jax.enable_x64(True):
        return (Hypocentre.cartesian if cartesian else Hypocentre.geographic)(*place)


def _status(compared: Comparison, label: str) -> str:
    return compared.summary.set_index("solver").loc[label, "status"]


def _ending(compared: Comparison, label: str) -> str:
    steps = compared.summary.set_index("solver").loc[label, "iterations"]
    return f"{_ENDINGS[_status(compared, label)]} {counted(steps, 'step')}"


def _damping_name(solver: Solver | None) -> str:
    if isinstance(solver, StepHalving):
        return _HALVINGS
    return "Damping, relative" if isinstance(solver, BallardReeves) else "Damping, λ"


def _history_panels(n_dampings: int) -> list[Axes]:
    """In one row, or with several kinds of damping in a row of their own."""
    if n_dampings == 1:
        return list(new_figure(PAGE_IN, 2.7).subplots(1, 3))
    figure = new_figure(PAGE_IN, 5.0)
    halves = figure.add_gridspec(2, 1, height_ratios=[3, 2])
    rows = halves[0].subgridspec(1, 2), halves[1].subgridspec(1, n_dampings)
    return [ax for row in rows for ax in np.ravel(np.asarray(row.subplots()))]


def _frame_iterations(ax: Axes, last: int) -> None:
    ax.set_xlabel("Iteration")
    if last > _LONG_ITERATIONS:
        ax.set_xscale("asinh", linear_width=_EARLY_ITERATIONS / 3)
        ticks = [0, *np.outer(10 ** np.arange(6), [2, 5, 10]).ravel()]
        ax.set_xticks(ticks, map(str, ticks))
        ax.set_xticks([], minor=True)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(-0.5, last + 0.5)


def _frame_depths(axes: Axes, compared: Comparison) -> None:
    """Keep a runaway from flattening the other curves, and mark the model's discontinuities."""
    depths_km = compared.iterations["depth_km"]
    early_km = depths_km[compared.iterations["iteration"] <= 5]
    reach_km = 3 * (early_km.max() - early_km.min())
    axes.set_ylabel(DEPTH_LABEL)
    top_km, bottom_km = sorted(axes.get_ylim())
    if reach_km > 0 and bottom_km - top_km > 3 * reach_km:
        top_km = max(top_km, early_km.min() - reach_km)
        bottom_km = min(bottom_km, early_km.max() + reach_km)
    for depth_km in compared.event.model.discontinuities_km:
        axes.axhline(depth_km, color="0.4", linewidth=0.8, linestyle=":", zorder=0)
    axes.set_ylim(bottom_km, top_km)


def _frame_damping(axes: Axes, name: str) -> None:
    """Logarithmic, but with room for no damping at all."""
    axes.set_ylabel(name)
    if name == _HALVINGS:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        return
    damping = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    positive = damping[damping > 0]
    least, most = (positive.min(), positive.max()) if len(positive) else (1, 1)
    least = 10 ** np.floor(np.log10(least))
    axes.set_yscale("symlog", linthresh=least)
    axes.set_ylim(-0.3 * least, 3 * most)
