"""Likelihood regions beside the linear limits."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxloc.location.ellipsoid import ellipsoid
from jaxloc.numerics.trees import Floats
from jaxloc.plots.axes import (
    BEST_FIT,
    DEPTH_LABEL,
    axes_or_new,
    in_style,
    label_map,
    outline_km,
    percent,
    signed,
)
from jaxloc.plots.styles import level_colours
from jaxloc.uncertainty.regions import Region


@in_style
def region(region: Region, ax: Axes | None = None) -> Axes:
    """Draw every level of a region: on a map, or for depth as the statistic against depth.

    A hypocentral region is shown by its shadow on the map. Returns the axes.
    """
    ax = axes_or_new(ax)
    if region.of == "depth":
        _draw_depths(ax, region)
    else:
        draw_on_map(ax, region, np.zeros(2))
        label_map(ax, region.grid.centre)
    ax.set_title(f"{'Credible' if region.is_credible else 'Confidence'} region for the {region.of}")
    ax.legend()
    return ax


def draw_on_map(ax: Axes, region: Region, centre_km: Floats) -> None:
    """Its levels, ellipse and solution, with that solution at a point east and north."""
    east_km, north_km, statistic = region.map_view()
    areas = (signed(region.area_km2(level)) for level in region.levels)
    labels = [
        _label(region, level, f"{area} km²")
        for level, area in zip(region.levels, areas, strict=True)
    ]
    critical = dict(zip(labels, map(region.critical.__getitem__, region.levels), strict=True))
    fill_levels(ax, east_km + centre_km[0], north_km + centre_km[1], statistic, critical)
    if region.fit is not None:
        names = ("east", "north", "depth")[: len(region.grid.shape)]
        outline = outline_km(ellipsoid(region.fit, names, region.interval)) + centre_km[:, None]
        ax.plot(*outline, "k--", label=f"Linear, {percent(region.interval.confidence)}")
    ax.plot(*centre_km, **BEST_FIT)


def fill_levels(
    ax: Axes, x: Floats, y: Floats, statistic: Floats, critical: Mapping[str, float]
) -> None:
    """Nested regions from their critical values by label, the innermost first."""
    for (label, most), colour in reversed(
        list(zip(critical.items(), level_colours(len(critical)), strict=True))
    ):
        filled = ax.contourf(x, y, statistic, [min(statistic.min(), 0) - 1, most], colors=[colour])
        filled.sticky_edges.x.clear()
        filled.sticky_edges.y.clear()
        ax.fill([], [], color=colour, label=label)


def _draw_depths(ax: Axes, region: Region) -> None:
    colours = level_colours(len(region.levels))
    depth_km, centre_km = region.grid.axes["depth_km"], float(region.grid.centre.depth_km)
    ax.plot(region.statistic, depth_km, color="black")
    for level, colour in reversed(list(zip(region.levels, colours, strict=True))):
        critical = (region.critical_at_nodes or region.critical)[level]
        extent = _range_text(*region.depth_range_km(level))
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


def _range_text(top_km: float, bottom_km: float) -> str:
    """Both ends to the second digit of their difference."""
    span_km = bottom_km - top_km
    decimals = max(1 - int(np.floor(np.log10(span_km))), 0) if 0 < span_km < np.inf else 1
    return f"{top_km:z.{decimals}f} to {bottom_km:z.{decimals}f} km".replace("-", "−")


def _label(region: Region, level: float, size: str) -> str:
    return f"{percent(level)}: {size}{', cut off' if region.reaches_edge(level) else ''}"
