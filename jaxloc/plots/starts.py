"""Maps of a grid of starts: the minimum to which each leads, and how soon."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, LogNorm, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator

from jaxloc.errors import InputError
from jaxloc.laboratory.basins import NO_BASIN, Basins
from jaxloc.plots.axes import (
    BEST_FIT,
    DEPTH_LABEL,
    HALO,
    AxesArray,
    Panels,
    flattened,
    in_style,
    legend_below,
    new_figure,
    signed,
)
from jaxloc.plots.charts import dress_map
from jaxloc.plots.projections import Cylindrical
from jaxloc.plots.styles import BLUE, GREEN, ORANGE, PAGE_IN, PURPLE, VERMILION, Look

_LABELS = {
    "latitude": "Latitude (°)",
    "longitude": "Longitude (°)",
    "east_km": "East (km)",
    "north_km": "North (km)",
    "depth_km": DEPTH_LABEL,
}
_ACROSS_THEN_UP = ("longitude", "east_km", "latitude", "north_km", "depth_km")
_OF_MINIMA = (BLUE, ORANGE, GREEN, PURPLE, VERMILION)
_BASIN_COLOURS = ("white", *(0.15 + 0.85 * np.array(to_rgb(c)) for c in _OF_MINIMA), "0.4")
"""No convergence, the best minima, and all others."""


@in_style
def basins(found: Basins, axes: Panels | None = None) -> AxesArray:
    """For each solver, a map of the minimum reached above one of the iterations taken.

    Exactly two coordinates of the starts must vary. Stars are the minima, numbered from the best.
    The axes, 2 by solvers, are returned.
    """
    varying = [name for name, values in found.axes.items() if len(values) > 1]
    if len(varying) != 2:
        raise InputError(f"a map needs starts that vary in two coordinates, not {len(varying)}")
    places = np.meshgrid(*(found.axes[name] for name in varying), indexing="ij")
    grid = dict(zip(varying, places, strict=True))
    across, up = sorted(varying, key=_ACROSS_THEN_UP.index)
    groups, is_own = found.runs.groupby("solver", sort=False), axes is None
    if axes is None:
        axes = new_figure(min(2.2 * len(groups) + 1.3, PAGE_IN), 4.7, "compressed").subplots(
            2, len(groups)
        )
    axes = flattened(axes).reshape(2, len(groups))

    counts = found.runs["iterations"].where(found.runs["basin"] != NO_BASIN)
    least = max(counts.fillna(np.inf).quantile(0.005, "lower"), 1) if counts.notna().any() else 1
    least = min(least, counts.fillna(1).max())
    scale = LogNorm(least, max(counts.fillna(0).max(), 2 * least), clip=True)
    palette = ListedColormap(_BASIN_COLOURS)
    for (label, runs), (top, bottom) in zip(groups, axes.T, strict=True):
        basin, count = (np.reshape(v, grid[up].shape) for v in (runs["basin"], counts[runs.index]))
        nodes = grid[across], grid[up]
        top.pcolormesh(
            *nodes, basin, cmap=palette, vmin=-1.5, vmax=palette.N - 1.5, rasterized=True
        )
        mesh = bottom.pcolormesh(
            *nodes, np.maximum(count, 1), norm=scale, cmap="cividis_r", rasterized=True
        )
        top.set_title(f"{label}\n{np.mean(basin == 0):.1%} reach the best", parse_math=False)
    for panel in axes.ravel():
        _frame(panel, found, across, up)
        if is_own:
            panel.label_outer()
    _explain(axes[1, -1], found, mesh)
    return axes


def _frame(ax: Axes, found: Basins, across: str, up: str) -> None:
    (left, right), (low, high) = sorted(ax.get_xlim()), sorted(ax.get_ylim())
    ax.set(xlim=(left, right), ylim=(high, low) if up == "depth_km" else (low, high))
    minima = found.minima[: len(_OF_MINIMA)]
    x, y = minima[across].to_numpy(), minima[up].to_numpy()
    if across == "longitude":
        projection = Cylindrical((left + right) / 2, "mill" if high - low > 90 else "merc")
        x = projection.points(np.c_[0 * x, x])[:, 0]
    if (across, up) == ("longitude", "latitude"):
        ax.set_ylim(max(low, -89), min(high, 89))
        dress_map(ax, projection, is_filled=False)
    else:
        ax.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
    # A minimum on the surface is just beyond starts that are below it.
    near = (abs(x - x.clip(left, right)) <= 0.03 * (right - left)) & (
        abs(y - y.clip(low, high)) <= 0.03 * (high - low)
    )
    for number in np.flatnonzero(near):
        ax.plot(x[number], y[number], **BEST_FIT, clip_on=False)
        if len(minima) > 1:
            beside: Look = {"xytext": (4, 3), "textcoords": "offset points", "path_effects": HALO}
            ax.annotate(str(number + 1), (x[number], y[number]), fontsize=7, **beside)


def _explain(ax: Axes, found: Basins, mesh: QuadMesh) -> None:
    misfits = found.minima["misfit"][: len(_OF_MINIMA)]
    labels = [
        f"Minimum {n}: misfit {signed(round(misfit, 3))}" for n, misfit in enumerate(misfits, 1)
    ]
    labels = ["Not converged", *labels, *["Other minima"] * (len(found.minima) > len(misfits))]
    keys = (Patch(facecolor=colour, edgecolor="0.3", linewidth=0.4) for colour in _BASIN_COLOURS)
    columns = 4 if ax.figure.bbox.width > 6 * ax.figure.dpi else 2
    legend_below(ax.figure, dict(zip(labels, keys, strict=False)), ncols=columns)
    bar = ax.figure.colorbar(
        mesh, cax=ax.inset_axes((1.05, 0, 0.05, 1)), label="Iterations",
        ticks=LogLocator(subs=(1, 2, 5)), format="{x:g}",
    )  # fmt: skip
    bar.ax.yaxis.set_minor_locator(NullLocator())
