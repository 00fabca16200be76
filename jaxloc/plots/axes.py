"""What the figures share: fresh axes, labels, legends and the linear ellipse."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ParamSpec, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend import Legend
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from jaxloc.location.ellipsoid import Ellipsoid
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats
from jaxloc.plots.styles import COLUMN_IN, PAGE_IN, Look, style, styled
from jaxloc.uncertainty.grids import Grid

AxesArray = NDArray[np.object_]
"""An array of Matplotlib's `Axes`, as `subplots` makes it."""
Panels = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | AxesArray
"""The axes that a caller gives to a figure of several panels."""
Given = TypeVar("Given", bound=Panels)
"""Panels that are returned as they were given."""

DEPTH_LABEL = "Depth (km)"
BEST_FIT: Look = {
    "marker": "*", "markersize": 9, "color": "white", "markeredgecolor": "black",
    "markeredgewidth": 0.7, "linestyle": "none", "label": "Solution", "zorder": 5,
}  # fmt: skip
HALO = [withStroke(linewidth=1.6, foreground="white")]
"""Keeps text legible over lines and dots."""

_Arguments = ParamSpec("_Arguments")
_Drawn = TypeVar("_Drawn")


def in_style(draw: Callable[_Arguments, _Drawn]) -> Callable[_Arguments, _Drawn]:
    """Gives jaxloc's style to the figure that `draw` makes when it gets no `ax` or `axes`."""
    signature = inspect.signature(draw)

    @functools.wraps(draw)
    def draw_in_style(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Drawn:
        given = signature.bind(*args, **kwargs).arguments
        is_own = given.get("ax") is None and given.get("axes") is None
        with styled(is_own):
            drawn = draw(*args, **kwargs)
            if is_own:
                pin_ticks(np.ravel(np.asarray(drawn))[0].figure)
        return drawn

    return draw_in_style


def pin_ticks(figure: Figure) -> None:
    """Ticks are made when a figure is shown, by which time the style is no longer in force."""
    settings = style()
    for ax in figure.findobj(Axes):
        ax.tick_params(which="both", labelsize=settings["xtick.labelsize"])
        ax.tick_params(length=settings["xtick.major.size"], width=settings["xtick.major.width"])
        ax.tick_params(which="minor", length=settings["xtick.minor.size"])


def new_figure(width_in: float, height_in: float, layout: str = "constrained") -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width_in, height_in), layout=layout)


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Axes:
    """The given axes, or those of a new figure."""
    return new_figure(COLUMN_IN, 3.3).add_subplot(projection=projection) if ax is None else ax


def panels(count: int) -> AxesArray:
    """An array of this many axes in a new figure."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    height_in = (2.3 if columns == 3 else 2.8) * rows + 0.5
    figure = new_figure(min(COLUMN_IN * columns, PAGE_IN), height_in)
    return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)])


def flattened(axes: Panels) -> AxesArray:
    return np.asarray(axes).ravel()


def panels_or_new(axes: Panels | None, count: int) -> AxesArray:
    """The given axes in one row, or this many in a new figure."""
    return panels(count) if axes is None else flattened(axes)


def literal(legend: Legend) -> None:
    """Names come from the user's files, and a `$` in one is not mathematics."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def label_map(ax: Axes, centre: Hypocentre) -> None:
    """Axes in km east and north of a point, to one scale, with the coast if they reach far."""
    first, second = (float(value) for value in centre.coordinates)
    if centre.is_cartesian:
        east, north = f"x = {signed(first)}", f"y = {signed(second)}"
    else:
        from jaxloc.plots.coasts import Coast
        from jaxloc.plots.projections import Azimuthal

        east = f"{abs(second):.3f}°{'EW'[second < 0]}"
        north = f"{abs(first):.3f}°{'NS'[first < 0]}"
        ax.add_artist(Coast(Azimuthal(first, second), is_filled=False))
    ax.set(xlabel=f"East of {east} (km)", ylabel=f"North of {north} (km)")
    ax.set_aspect("equal", adjustable="datalim")


def signed(value: float, digits: int = 3) -> str:
    """To so many significant digits, but with all those before the point, and a true minus."""
    text = f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def draw_depth_axis(ax: Axes, discontinuities_km: Sequence[float], grid: Grid, colour: str) -> None:
    top_km, bottom_km = grid.axes["depth_km"][[0, -1]]
    crossed_km = [depth for depth in discontinuities_km if top_km < depth < bottom_km]
    for number, depth_km in enumerate(crossed_km):
        label = None if number else "Discontinuity"
        ax.axhline(depth_km, color=colour, linestyle=":", linewidth=0.8, label=label)
    ax.set(ylim=(bottom_km, top_km), ylabel=DEPTH_LABEL)


def legend_entries(axes: Iterable[Axes]) -> dict[str, Artist]:
    """The handles of all panels, by label."""
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in axes)
    return {label: handle for panel in pairs for handle, label in panel}


def legend_below(figure: Figure | SubFigure, entries: Mapping[str, Artist], ncols: int) -> None:
    """One legend for all panels, from handles by label."""
    place: Look = {
        "loc": "outside lower center" if figure.get_constrained_layout() else "lower center"
    }
    literal(figure.legend(entries.values(), entries, ncols=ncols, **place))


def name_points(ax: Axes, names: Iterable[str], points: Floats, size_pt: float = 6) -> None:
    """Write names beside their points, on a side where they cover no other name or point."""
    ax.apply_aspect()
    to_pt = 72 / ax.figure.dpi
    places_pt, frame_pt = ax.transData.transform(points) * to_pt, ax.bbox.get_points() * to_pt
    taken = [np.array([place - 2, place + 2]) for place in places_pt]
    for name, point, place_pt in zip(names, points, places_pt, strict=True):
        extent_pt = size_pt * np.array([0.68 * len(name), 1])
        for side in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            offset_pt = 2.5 * np.array(side)
            box = np.sort([place_pt + offset_pt, place_pt + offset_pt + side * extent_pt], 0)
            covers = any((box[0] < other[1]).all() and (other[0] < box[1]).all() for other in taken)
            if not covers and (frame_pt[0] < box[0]).all() and (box[1] < frame_pt[1]).all():
                ax.annotate(
                    name, point, offset_pt, textcoords="offset points", parse_math=False,
                    ha="left" if side[0] > 0 else "right", va="bottom" if side[1] > 0 else "top",
                    fontsize=size_pt, path_effects=HALO, zorder=6,
                ).set_in_layout(False)  # fmt: skip
                taken.append(box)
                break


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def outline_km(body: Ellipsoid) -> Floats:
    """(2, points): east and north around the shadow on the map. Empty if it is unbounded."""
    if not np.isfinite(body.semi_axes).all():
        return np.empty((2, 0))
    directions, semi_axes, _ = np.linalg.svd((body.directions.T * body.semi_axes)[:2])
    angle = np.linspace(0, 2 * np.pi, 181)
    return (directions * semi_axes) @ np.stack([np.cos(angle), np.sin(angle)])
