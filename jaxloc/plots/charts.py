"""What makes axes a map: its frame, graticule, coast and scale bar."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator, NullLocator

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.plots.axes import HALO
from jaxloc.plots.coasts import Coast
from jaxloc.plots.projections import Azimuthal, Cylindrical, Flat, Pairs, Projection, distances_km
from jaxloc.plots.styles import Look

_MARGIN = 0.08
_LEAST_VIEW_KM = 1.0
"""For a single point, which has no extent of its own."""
_GRATICULE: Look = {"color": "0.75", "linewidth": 0.3, "zorder": 0.5}
_RINGS_FROM_KM = 2500.0
"""A wider azimuthal map shows distances from its centre in place of a graticule."""
_BAR_CORNER, _BAR_SHARE = (0.05, 0.045), 0.3
_EVEN_SCALE = 0.03
"""A scale that varies by more than this share over a map is given with its latitude."""


def frame_map(ax: Axes, projection: Projection, points: Pairs, shape: float | None = None) -> None:
    """Make the axes a map that holds these points. `shape` is its height over its width."""
    if isinstance(projection, Cylindrical):
        ax.set_yscale("function", functions=(projection.stretch, projection.unstretch))
        points = points if len(points) else np.array([[-180.0, -80.0], [180.0, 80.0]])
        paper = np.c_[points[:, 0], projection.stretch(points[:, 1])]
        low, high = _view(paper, shape, _LEAST_VIEW_KM / KM_PER_DEG)
        spare_deg = max(high[0] - low[0] - 360, 0) / 2
        poles = projection.stretch(np.array([-90.0, 90.0]))
        shift = max(poles[0] - low[1], 0) + min(poles[1] - high[1], 0)
        ax.set_xlim(low[0] + spare_deg, high[0] - spare_deg)
        ax.set_ylim(*projection.unstretch(np.array([low[1], high[1]]) + shift))
    else:
        low, high = _view(points if len(points) else np.zeros((1, 2)), shape, _LEAST_VIEW_KM)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    dress_map(ax, projection)


def dress_map(ax: Axes, projection: Projection, is_filled: bool = True) -> None:
    """Likewise for axes that have their limits. Land that is not filled shows what is beneath."""
    ax.set_aspect("equal", adjustable="box")
    if isinstance(projection, Flat):
        ax.set(xlabel="East (km)", ylabel="North (km)")
        return
    ax.add_artist(Coast(projection, is_filled))
    if isinstance(projection, Cylindrical):
        _label_degrees(ax, projection)
    elif np.ptp(ax.get_xlim()) > 2 * _RINGS_FROM_KM:
        _draw_rings(ax)
    else:
        _draw_graticule(ax, projection)
    _add_scale_bar(ax, projection)


def _view(points: Pairs, shape: float | None, least_span: float) -> tuple[Pairs, Pairs]:
    low, high = points.min(0), points.max(0)
    span = (high - low) * (1 + 2 * _MARGIN)
    span = span if span.any() else np.full(2, least_span)
    # A line of stations still gets a map, and no sliver.
    shape = shape or float(np.clip(span[1] / max(span[0], 1e-300), 0.6, 1.3))
    half = max(span[0], span[1] / shape) * np.array([1, shape]) / 2
    return (low + high) / 2 - half, (low + high) / 2 + half


def degrees_text(hemispheres: str, degrees: float, decimals: int = 0) -> str:
    """As 12.5°N or 170°W, for `hemispheres` of NS or EW, with at least so many decimals."""
    degrees = round(180 - (180 - degrees) % 360, 7)
    side = "" if degrees % 180 == 0 else hemispheres[int(degrees < 0)]
    return f"{abs(degrees):.{max(decimals, _decimals(degrees))}f}°{side}"


def _decimals(degrees: float) -> int:
    return len(f"{degrees:.7f}".rstrip("0").partition(".")[2])


class _DegreeFormatter(Formatter):
    def __init__(self, hemispheres: str) -> None:
        self._hemispheres = hemispheres

    def __call__(self, x: float, pos: int | None = None) -> str:
        return degrees_text(self._hemispheres, x)

    def format_ticks(self, values: list[float]) -> list[str]:
        decimals = max(map(_decimals, values), default=0)
        return [degrees_text(self._hemispheres, value, decimals) for value in values]


class _DegreeLocator(MaxNLocator):
    """Divides the circle evenly on a wide map, and leaves room for long labels on a small one."""

    def __init__(self, most_deg: float, density: float) -> None:
        super().__init__()
        self._most_deg, self._density = most_deg, density

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        span_deg, room = abs(vmax - vmin), self.axis.get_tick_space() if self.axis else 9
        count = int(np.clip(room * self._density * (1 if span_deg > 3 else 0.75), 2, 7))
        steps = [1, 1.5, 3, 6, 9, 10] if span_deg > 10 * count else [1, 2, 5, 10]
        ticks = MaxNLocator(count, steps=steps).tick_values(vmin, vmax)
        return [tick for tick in ticks if abs(tick) < self._most_deg]


def _label_degrees(ax: Axes, projection: Cylindrical) -> None:
    ax.set_yscale("function", functions=(projection.stretch, projection.unstretch))
    ax.xaxis.set(major_locator=_DegreeLocator(np.inf, 0.8), major_formatter=_DegreeFormatter("EW"))
    ax.yaxis.set(major_locator=_DegreeLocator(90, 1), major_formatter=_DegreeFormatter("NS"))
    ax.set_axisbelow(True)
    ax.grid(**_GRATICULE)


def _draw_rings(ax: Axes) -> None:
    reach_deg = min(np.abs(ax.viewLim.extents).max() / KM_PER_DEG, 180)
    step_deg = 10 if reach_deg < 45 else 30 if reach_deg < 130 else 60
    angle = np.linspace(0, 2 * np.pi, 181)
    for ring_deg in range(step_deg, 181, step_deg):
        ring_km = ring_deg * KM_PER_DEG * np.c_[np.sin(angle), np.cos(angle)]
        ax.add_artist(Line2D(*ring_km.T, color="0.55", linewidth=0.3, zorder=0.5))
        inside = [p for p in np.roll(ring_km, -60, 0)[::-1] if ax.viewLim.contains(*1.1 * p)]
        if inside:
            _note(ax, f"{ring_deg}°", inside[0])
    ax.xaxis.set_major_locator(NullLocator())
    ax.yaxis.set_major_locator(NullLocator())


def _draw_graticule(ax: Axes, projection: Azimuthal) -> None:
    """Meridians are named where they leave the frame, and parallels along the middle."""
    low, high = ax.viewLim.get_points()
    nodes = np.stack(np.meshgrid(*np.linspace(low, high, 41).T), -1)
    latitude, longitude = projection.places(nodes).reshape(-1, 2).T
    longitude = (longitude - projection.longitude + 180) % 360 + projection.longitude - 180
    west, east = longitude.min(), longitude.max()
    pole = np.array([np.copysign(90, projection.latitude), 0])
    meridians = np.array(MaxNLocator(6, steps=[1, 2, 3, 5, 10]).tick_values(west, east))
    if ax.viewLim.contains(*projection.points(pole)):
        latitude, meridians = np.r_[latitude, pole[0]], np.arange(-150.0, 181, 30)
    south, north = latitude.min(), latitude.max()
    ticks_deg = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(south, north)
    parallels = [tick for tick in ticks_deg if abs(tick) < 90]
    along = np.linspace(south, north, 400), np.linspace(west - 5, east + 5, 400)
    north_south = projection.points(np.stack(np.meshgrid(along[0], meridians), -1))
    east_west = projection.points(np.stack(np.meshgrid(parallels, along[1], indexing="ij"), -1))
    ax.add_collection(LineCollection([*north_south, *east_west], **_GRATICULE), autolim=False)
    for number, axis in enumerate((ax.xaxis, ax.yaxis)):
        ticks = {}
        for meridian, line in zip(meridians, north_south, strict=True):
            for k in np.flatnonzero(np.diff(line[:, 1 - number] > low[1 - number])):
                if low[number] < line[k, number] < high[number]:
                    ticks[line[k, number]] = degrees_text("EW", meridian)
        spaced: list[float] = []
        for place in sorted(ticks):
            if not spaced or place - spaced[-1] > 0.17 * (high - low)[number]:
                spaced.append(place)
        axis.set_ticks(spaced, [ticks[place] for place in spaced])
    for parallel in parallels:
        point = projection.points(np.array([parallel, projection.longitude]))
        if ax.viewLim.expanded(0.9, 0.9).contains(*point):
            _note(ax, degrees_text("NS", parallel), point)


def _note(ax: Axes, text: str, point: Pairs) -> None:
    look: Look = {
        "fontsize": 6,
        "color": "0.35",
        "path_effects": HALO,
        "zorder": 5,
        "clip_on": True,
    }
    ax.text(point[0], point[1], text, ha="center", va="center", **look)


def _add_scale_bar(ax: Axes, projection: Cylindrical | Azimuthal) -> None:
    look: Look = {"color": "black", "transform": ax.transAxes, "zorder": 7, "gid": "scale bar"}
    bar = Line2D([], [], linewidth=1.2, marker="|", markersize=4, solid_capstyle="butt", **look)
    label = Text(fontsize=6.5, va="bottom", path_effects=HALO, **look)
    measure = functools.partial(_measure_scale_bar, bar, label, projection)
    for part, limits in ((bar, "xlim"), (label, "ylim")):
        ax.add_artist(part).set_in_layout(False)
        ax.callbacks.connect(f"{limits}_changed", measure)
    measure(ax)


def _measure_scale_bar(
    bar: Line2D, label: Text, projection: Cylindrical | Azimuthal, ax: Axes
) -> None:
    width_km, where = float(np.ptp(ax.get_xlim())), ""
    if isinstance(projection, Cylindrical):
        edges_deg = np.clip(ax.get_ylim(), -89.999, 89.999)
        latitude = float(projection.unstretch(projection.stretch(edges_deg).mean()))
        if np.ptp(np.log(np.cos(np.radians([*edges_deg, latitude])))) > _EVEN_SCALE:
            latitude = round(latitude) if projection.name == "merc" else 0
            where = f" at {degrees_text('NS', latitude)}" if latitude else " at the equator"
        width_km *= 1000 * float(distances_km(np.r_[latitude, 0], np.r_[latitude, 0.001])[0])
    elif width_km > 2 * _RINGS_FROM_KM:
        where = " from the centre"
    lengths_km = 10 ** np.floor(np.log10(_BAR_SHARE * width_km)) * np.array([1, 2, 5])
    length_km = lengths_km[lengths_km <= _BAR_SHARE * width_km].max(initial=lengths_km[0])
    left, bottom = _BAR_CORNER
    bar.set_data([left, left + length_km / width_km], [bottom, bottom])
    size = f"{length_km:,g} km" if length_km >= 1 else f"{1000 * length_km:g} m"
    label.set(text=size + where, position=(left, bottom + 0.02))
