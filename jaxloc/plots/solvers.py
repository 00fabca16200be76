"""Figures of the solver laboratory: convergence histories and basins of convergence."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxloc.errors import InputError
from jaxloc.laboratory.basins import NO_BASIN, Basins
from jaxloc.laboratory.comparison import Comparison
from jaxloc.plots.axes import BEST_FIT, DEPTH_LABEL, literal

_LABELS = {
    "latitude": "Latitude (°)",
    "longitude": "Longitude (°)",
    "east_km": "East (km)",
    "north_km": "North (km)",
    "depth_km": DEPTH_LABEL,
}
_ACROSS_THEN_UP = ("longitude", "east_km", "latitude", "north_km", "depth_km")
_BASIN_COLOURS = ("#e8e8e8", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#555555")
"""No convergence, the five best minima, and all others."""


def comparison(compared: Comparison, axes: Any = None) -> Any:
    """Misfit, depth and damping against iteration, on three axes, which are returned."""
    if axes is None:
        axes = _subplots(3, 1, sharex=True, figsize=(9.5, 7.5))[:, 0]
        axes[0].set_title(compared.event.event_id, parse_math=False)
    misfit, depth, damping = axes
    endings = compared.summary.set_index("solver")
    for label, rows in compared.iterations.groupby("solver", sort=False):
        status, count = endings.loc[label, ["status", "iterations"]]
        style = {"marker": "o", "markersize": 3, "linewidth": 1.2}
        (line,) = misfit.plot(
            rows["iteration"], rows["misfit"], label=f"{label}: {status} at {count}", **style
        )
        depth.plot(rows["iteration"], rows["depth_km"], color=line.get_color(), **style)
        damping.plot(rows["iteration"], rows["damping"], color=line.get_color(), **style)
    misfit.set(ylabel="Misfit", yscale="log")
    literal(misfit.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)))
    _frame_depths(depth, compared)
    _frame_damping(damping, compared.iterations["damping"])
    damping.set_xlabel("Iteration")
    damping.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def basins(found: Basins, axes: Any = None) -> Any:
    """For each solver, a map of the minimum reached above one of the iterations taken.

    Exactly two coordinates of the starts must vary. The axes, 2 by solvers, are returned.
    """
    varying = [name for name, values in found.axes.items() if len(values) > 1]
    if len(varying) != 2:
        raise InputError(f"a map needs starts that vary in two coordinates, not {len(varying)}")
    grid: dict[str, Any] = dict(
        zip(varying, np.meshgrid(*map(found.axes.get, varying), indexing="ij"), strict=True)
    )
    across, up = sorted(varying, key=_ACROSS_THEN_UP.index)
    groups = found.runs.groupby("solver", sort=False)
    if axes is None:
        size = (3.2 * len(groups) + 2.2, 6.2)
        axes = _subplots(2, len(groups), sharex=True, sharey=True, figsize=size)
    axes = np.reshape(axes, (2, len(groups)))

    counts = found.runs["iterations"].where(found.runs["basin"] != NO_BASIN)
    scale = LogNorm(1, max(counts.fillna(0).max(), 2), clip=True)
    palette = ListedColormap(_BASIN_COLOURS)
    for (label, runs), (top, bottom) in zip(groups, axes.T, strict=True):
        basin, count = (np.reshape(v, grid[up].shape) for v in (runs["basin"], counts[runs.index]))
        nodes = grid[across], grid[up]
        top.pcolormesh(*nodes, basin, cmap=palette, vmin=-1.5, vmax=palette.N - 1.5)
        mesh = bottom.pcolormesh(*nodes, np.maximum(count, 1), norm=scale)
        top.set_title(label, parse_math=False)
        bottom.set_xlabel(_LABELS[across])
    for panel in axes.flat:
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # The minimum may lie outside.
        panel.plot(found.minima[across][:1], found.minima[up][:1], **BEST_FIT)
        panel.yaxis.set_inverted(up == "depth_km")
    for panel in axes[:, 0]:
        panel.set_ylabel(_LABELS[up])
    _basin_legend(axes[0, -1], found)
    axes[1, -1].figure.colorbar(
        mesh, cax=axes[1, -1].inset_axes((1.06, 0, 0.06, 1)), label="Iterations"
    )
    return axes


def _subplots(rows: int, columns: int, **options: Any) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, squeeze=False, layout="constrained", **options)[1]


def _frame_depths(axes: Any, compared: Comparison) -> None:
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
        axes.axhline(depth_km, color="0.6", linewidth=0.7, linestyle="--", zorder=0)
    axes.set_ylim(bottom_km, top_km)


def _frame_damping(axes: Any, damping: Any) -> None:
    """Logarithmic, but with room for no damping at all."""
    positive = damping[damping > 0]
    least, most = (positive.min(), positive.max()) if len(positive) else (1, 1)
    least = 10 ** np.floor(np.log10(least))
    axes.set_yscale("symlog", linthresh=least)
    axes.set(ylabel="Damping", ylim=(-0.3 * least, 3 * most))


def _basin_legend(axes: Any, found: Basins) -> None:
    labels = ["not converged", *(f"misfit {misfit:.4g}" for misfit in found.minima["misfit"][:5])]
    labels += ["other minima"] * (len(found.minima) > 5)
    patches = [Patch(color=c, label=text) for c, text in zip(_BASIN_COLOURS, labels, strict=False)]
    axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small")
