"""What the figures share: fresh axes, labels and the linear ellipse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxloc.location.ellipsoid import Ellipsoid
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats
from jaxloc.uncertainty.grids import Grid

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


def panels(count: int) -> Any:
    """An array of this many axes in a new figure."""
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(4.4 * columns + 1.2, 3.9 * rows + 0.8), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)])


def literal(legend: Any) -> None:
    """Names come from the user's files, and a `$` in one is not mathematics."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def label_map(ax: Any, centre: Hypocentre) -> None:
    """Axes in km east and north of a point, to one scale."""
    first, second = (float(value) for value in centre.coordinates)
    if centre.is_cartesian:
        east, north = f"{first:.4g}", f"{second:.4g}"
    else:
        east = f"{abs(second):.3f}°{'EW'[second < 0]}"
        north = f"{abs(first):.3f}°{'NS'[first < 0]}"
    ax.set(xlabel=f"East of {east} (km)", ylabel=f"North of {north} (km)")
    ax.set_aspect("equal", adjustable="datalim")


def draw_depth_axis(ax: Any, discontinuities_km: Sequence[float], grid: Grid, colour: str) -> None:
    top_km, bottom_km = grid.axes["depth_km"][[0, -1]]
    crossed_km = [depth for depth in discontinuities_km if top_km < depth < bottom_km]
    for number, depth_km in enumerate(crossed_km):
        label = None if number else "Discontinuity"
        ax.axhline(depth_km, color=colour, linestyle=":", linewidth=1, label=label)
    ax.set(ylim=(bottom_km, top_km), ylabel=DEPTH_LABEL)


def legend_below(figure: Any, entries: dict[str, Any], **style: Any) -> None:
    """One legend for all panels, from handles by label."""
    place = "outside lower center" if figure.get_constrained_layout() else "lower center"
    literal(figure.legend(entries.values(), entries, loc=place, **style))


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def outline_km(body: Ellipsoid) -> Floats:
    """(2, points): east and north around the shadow on the map. Empty if it is unbounded."""
    if not np.isfinite(body.semi_axes).all():
        return np.empty((2, 0))
    directions, semi_axes, _ = np.linalg.svd((body.directions.T * body.semi_axes)[:2])
    angle = np.linspace(0, 2 * np.pi, 181)
    return (directions * semi_axes) @ np.stack([np.cos(angle), np.sin(angle)])
