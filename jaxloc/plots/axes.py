"""What the figures share: fresh axes, labels and the linear ellipse."""

from typing import Any

import numpy as np

from jaxloc.location.hypocentre import Hypocentre
from jaxloc.uncertainty.linear import Ellipsoid, Floats

DEPTH_LABEL = "Depth (km)"
BEST_FIT: dict[str, Any] = {
    "marker": "*", "markersize": 12, "color": "white", "markeredgecolor": "black",
    "linestyle": "none", "label": "Solution", "zorder": 5,
}  # fmt: skip


def axes_or_new(ax: Any, **options: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(**options)


def label_map(ax: Any, centre: Hypocentre) -> None:
    """Axes in km east and north of a point, to one scale."""
    first, second = (float(value) for value in centre.coordinates)
    if centre.is_cartesian:
        east, north = f"{first:.4g} km", f"{second:.4g} km"
    else:
        east = f"{abs(second):.3f}°{'EW'[second < 0]}"
        north = f"{abs(first):.3f}°{'NS'[first < 0]}"
    ax.set(xlabel=f"East of {east} (km)", ylabel=f"North of {north} (km)")
    ax.set_aspect("equal", adjustable="datalim")


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def outline_km(ellipse: Ellipsoid) -> Floats:
    """(2, points): east and north around an ellipse. NaN, which draws nothing, if unbounded."""
    angle = np.linspace(0, 2 * np.pi, 181)
    semi_axes = np.where(np.isfinite(ellipse.semi_axes), ellipse.semi_axes, np.nan)
    return (ellipse.directions.T * semi_axes) @ np.stack([np.cos(angle), np.sin(angle)])
