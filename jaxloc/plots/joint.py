"""Rodi's figure: one event's regions as less and less is taken for granted."""

from collections.abc import Mapping

import numpy as np
from matplotlib.lines import Line2D

from jaxloc.plots.axes import (
    AxesArray,
    Given,
    flattened,
    in_style,
    label_map,
    legend_below,
    legend_entries,
    new_figure,
)
from jaxloc.plots.regions import draw_on_map
from jaxloc.plots.styles import PAGE_IN
from jaxloc.uncertainty.grids import steps_between
from jaxloc.uncertainty.regions import Region

_MOST_COLUMNS = 4
_LEGEND_LINE = 0.09
"""The room above the regions for each line of a legend, as a share of their height."""


@in_style
def joint_regions(regions: Mapping[str, Region], axes: Given | None = None) -> Given | AxesArray:
    """A map of each region from `JointResult.regions`, all with one origin and scale.

    The origin is the first region's solution. Returns the axes.
    """
    if axes is None:
        columns = min(len(regions), _MOST_COLUMNS)
        rows = -(-len(regions) // columns)
        figure = new_figure(min(2.4 * columns + 1, PAGE_IN), 2.7 * rows + 0.4, "compressed")
        shown = np.array([figure.add_subplot(rows, columns, n + 1) for n in range(len(regions))])
    else:
        shown = flattened(axes)
    origin, corners_km = next(iter(regions.values())).grid.centre, []
    for ax, (title, one) in zip(shown, regions.items(), strict=True):
        draw_on_map(ax, one, steps_between(origin, one.grid.centre)[:2])
        corners_km += [path.vertices for filled in ax.collections for path in filled.get_paths()]
        corners_km += [line.get_xydata() for line in ax.lines]
        label_map(ax, origin)
        ax.set_title(title, parse_math=False)
        ax.legend(handles=ax.patches, loc="upper left", frameon=False, handlelength=1)
    low_km, high_km = (extreme(np.vstack(corners_km), 0) for extreme in (np.min, np.max))
    span_km, most_levels = high_km - low_km, max(len(one.levels) for one in regions.values())
    span_km = np.maximum(span_km, 0.6 * span_km.max())
    low_km, high_km = (low_km + high_km) / 2 + 0.56 * np.outer([-1, 1], span_km)
    high_km[1] += _LEGEND_LINE * most_levels * span_km[1]
    for ax in shown:
        ax.set(adjustable="box", xlim=(low_km[0], high_km[0]), ylim=(low_km[1], high_km[1]))
        if axes is None:
            ax.label_outer()
    shared = {
        label.replace("Linear", "Single-event ellipse"): handle
        for label, handle in legend_entries(shown).items()
        if isinstance(handle, Line2D)
    }
    legend_below(ax.figure, shared, ncols=2)
    return shown if axes is None else axes
