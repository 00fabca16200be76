"""Rodi's figure: one event's regions as less and less is taken for granted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxloc.plots.axes import panels
from jaxloc.plots.regions import region
from jaxloc.uncertainty.regions import Region


def joint_regions(regions: Mapping[str, Region], axes: Any = None) -> Any:
    """A map of each region from `JointResult.regions`, all to one scale. Returns the axes."""
    axes = panels(len(regions)) if axes is None else axes
    reach_km = max(np.abs(one.map_view()[:2]).max() for one in regions.values())
    for ax, (title, one) in zip(np.ravel(axes), regions.items(), strict=True):
        region(one, ax)
        for label in ax.get_legend().get_texts():
            label.set_text(label.get_text().replace("Linear", "Single-event ellipse"))
        ax.set_aspect("equal", adjustable="box")
        ax.set(xlim=(-reach_km, reach_km), ylim=(-reach_km, reach_km))
        ax.set_title(title, parse_math=False)
    return axes
