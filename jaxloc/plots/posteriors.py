"""A posterior, in a map and two sections."""

import numpy as np

from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import ellipsoid
from jaxloc.numerics.trees import Floats
from jaxloc.plots.axes import (
    BEST_FIT,
    AxesArray,
    Panels,
    draw_depth_axis,
    in_style,
    label_map,
    legend_below,
    legend_entries,
    outline_km,
    panels_or_new,
    percent,
)
from jaxloc.plots.regions import fill_levels, region
from jaxloc.plots.styles import VERMILION, Look
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.posterior import Posterior
from jaxloc.uncertainty.regions import usual_levels, usual_regions

_DOTS = 800
"""Enough samples to show the shape, and too few to hide the regions."""
_MEAN: Look = {
    "marker": "P", "markersize": 7, "color": VERMILION, "markeredgecolor": "white",
    "markeredgewidth": 0.6,
    "linestyle": "none", "label": "Mean", "zorder": 6,
}  # fmt: skip


@in_style
def posterior(posterior: Posterior, axes: Panels | None = None) -> AxesArray:
    """Draw the credible regions and some samples, on a map and in sections along and across.

    With the depth held there is only the map, and with the epicentre held only the depth.

    Args:
        posterior: From `jaxloc.posterior`.
        axes: One for each panel; by default those of a new figure. They are returned.
    """
    event, levels = posterior.event, usual_levels(posterior.event)
    views = [("x_km", "y_km"), ("y_km", "depth_km"), ("x_km", "depth_km")]
    views = views[: 3 if len(usual_regions(event)) == 2 else 1]
    axes = panels_or_new(axes, len(views))
    if len(axes) != len(views):
        raise InputError(f"{len(views)} axes are needed")
    if not event.solution.fit.free[0]:
        return np.array([region(posterior.region("depth"), axes[0])])

    drawn = posterior._drawn
    dots = drawn.steps[np.random.default_rng(0).choice(len(drawn.weight), _DOTS, p=drawn.weight)]
    for view, ax in zip(views, axes, strict=True):
        grid, statistic, critical = posterior._marginal(view, levels)
        labelled = {percent(level): critical[level] for level in levels}
        x, y = _in_view(grid, grid.steps())
        fill_levels(ax, x, y, statistic, labelled)
        ax.plot(
            *_in_view(grid, dots),
            ".",
            color="black",
            markersize=1.6,
            mew=0,
            alpha=0.5,
            label="Samples",
        )
        ax.plot(*_in_view(grid, np.zeros(4)), **BEST_FIT)
        ax.plot(*_in_view(grid, drawn.mean), **_MEAN)
        if grid.depth_km is None:
            interval = event.options.interval
            outline = outline_km(ellipsoid(event.solution, ("east", "north"), interval))
            ax.plot(
                *outline,
                "k--",
                linewidth=1,
                scalex=False,
                scaley=False,
                label=f"Linear, {percent(interval.confidence)}",
            )
            label_map(ax, grid.centre)
            ax.set_title("Map")
        else:
            towards_deg = (grid.azimuth_deg + 90 * ("x_km" in view)) % 360
            ax.set(
                xlabel=f"Towards {towards_deg:.0f}° (km)",
                title="Section across" if "x_km" in view else "Section along",
            )
            draw_depth_axis(ax, event.model.discontinuities_km, grid, "0.4")
    entries = legend_entries(axes)
    legend_below(axes[0].figure, entries, ncols=4 if len(axes) == 1 else len(entries))
    return axes


def _in_view(grid: Grid, steps: Floats) -> tuple[Floats, ...]:
    """A map is in km east and north, however its grid is turned."""
    if grid.depth_km is None:
        return steps[..., 0], steps[..., 1]
    return tuple(grid.along_axes(steps).values())
