"""Likelihood regions beside the linear limits."""

from typing import Any

import numpy as np

from jaxloc.location.ellipsoid import ellipsoid
from jaxloc.plots.axes import BEST_FIT, DEPTH_LABEL, axes_or_new, label_map, outline_km, percent
from jaxloc.uncertainty.regions import Region


def region(region: Region, ax: Any = None) -> Any:
    """Draw every level of a region: on a map, or for depth as the statistic against depth.

    A hypocentral region is shown by its shadow on the map. Returns the axes.
    """
    from matplotlib import colormaps

    ax = axes_or_new(ax)
    colours = colormaps["viridis"](np.linspace(0.35, 0.95, len(region.levels)))
    (_draw_depths if region.of == "depth" else _draw_map)(ax, region, colours)
    ax.set_title(f"{'Credible' if region.is_credible else 'Confidence'} region for the {region.of}")
    ax.legend(fontsize="small")
    return ax


def _draw_map(ax: Any, region: Region, colours: Any) -> None:
    east_km, north_km, statistic = region.map_view()
    for level, colour in reversed(list(zip(region.levels, colours, strict=True))):
        between = [min(statistic.min(), 0) - 1, region.critical[level]]
        filled = ax.contourf(east_km, north_km, statistic, between, colors=[colour])
        filled.sticky_edges.x.clear()
        filled.sticky_edges.y.clear()
        area = np.format_float_positional(region.area_km2(level), 3, fractional=False, trim="-")
        ax.fill([], [], color=colour, label=_label(region, level, f"{area} km²"))
    if region.fit is not None:
        names = ("east", "north", "depth")[: len(region.grid.shape)]
        outline = outline_km(ellipsoid(region.fit, names, region.interval))
        label = f"Linear, {percent(region.interval.confidence)}"
        ax.plot(*outline, "k--", label=label)
    ax.plot(0, 0, **BEST_FIT)
    label_map(ax, region.grid.centre)


def _draw_depths(ax: Any, region: Region, colours: Any) -> None:
    depth_km, centre_km = region.grid.axes["depth_km"], float(region.grid.centre.depth_km)
    ax.plot(region.statistic, depth_km, color="black")
    for level, colour in reversed(list(zip(region.levels, colours, strict=True))):
        critical = (region.critical_at_nodes or region.critical)[level]
        extent = "{:.4g} to {:.4g} km".format(*np.round(region.depth_range_km(level), 3))
        ax.fill_betweenx(
            depth_km,
            region.statistic,
            critical,
            where=region.statistic <= critical,
            interpolate=True,
            color=colour,
            label=_label(region, level, extent),
        )
    if region.fit is not None:
        reach_km = ellipsoid(region.fit, ["depth"], region.interval).semi_axes[0]
        ends_km = np.clip([centre_km - reach_km, centre_km + reach_km], -1e6, 1e6)
        label = f"Linear, {percent(region.interval.confidence)}"
        ax.hlines(ends_km, 0, 1, "k", "--", label=label, transform=ax.get_yaxis_transform())
    ax.plot(0, centre_km, **BEST_FIT, clip_on=False)
    ax.set(xlim=(0, 2 * max(*region.critical.values(), 0.5)), ylim=(depth_km[-1], depth_km[0]))
    rise = "Twice the fall in log-density" if region.is_credible else "Misfit above the minimum"
    ax.set(xlabel=rise, ylabel=DEPTH_LABEL)


def _label(region: Region, level: float, size: str) -> str:
    return f"{percent(level)}: {size}{', cut off' if region.reaches_edge(level) else ''}"
