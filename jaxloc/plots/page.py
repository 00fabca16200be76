"""One page that shows a catalogue: map, sections, network, errors and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxloc.api.result import Result
from jaxloc.io.text.decoding import FilePath
from jaxloc.plots.arrivals import (
    STATION_KEY,
    draw_by_station,
    draw_residuals,
    enlarge_keys,
    station_residuals,
)
from jaxloc.plots.axes import (
    BEST_FIT,
    DEPTH_LABEL,
    counted,
    name_points,
    new_figure,
    percent,
    pin_ticks,
    signed,
)
from jaxloc.plots.charts import degrees_text, frame_map
from jaxloc.plots.digest import Digest
from jaxloc.plots.maps import MOST_NAMES, draw_paths, places_of
from jaxloc.plots.projections import Azimuthal, distances_km, middle_of, projection_for
from jaxloc.plots.saving import check_figure_path, save_figure
from jaxloc.plots.seismicity import Seismicity
from jaxloc.plots.styles import (
    MOST_VECTOR_POINTS,
    ORANGE,
    PAGE_IN,
    SIGNED_COLOURS,
    Look,
    dot_opacity,
    dot_size,
    styled,
)

_SIZE_IN = (PAGE_IN, 9.7)
_BOXES_IN = {
    "map": (0.68, 5.85, 4.9, 3.15),
    "network": (0.68, 2.15, 1.85, 1.85),
    "station colours": (0.68, 1.82, 1.85, 0.06),
    "errors": (3.08, 2.15, 1.45, 1.85),
    "distance": (5.1, 2.15, 1.95, 1.85),
    "stations": (0.68, 0.5, 6.37, 0.8),
    "depth colours": (5.75, 4.95, 1.25, 0.07),
}
"""Left, bottom, width and height. The sections follow the map."""
_GAP_IN, _SECTION_BELOW_IN, _SECTION_BESIDE_IN = 0.07, 1.15, 1.4
_MOST_STATIONS = 55
_TELESEISMIC_KM = 1500.0
"""Stations this far from a compact cluster are mapped by their distance and azimuth from it."""
_COMPACT = 0.15
"""A cluster is compact if it reaches less than this share of the way to its furthest station."""


def catalogue(result: Result, path: FilePath | None = None) -> Figure:
    """Draw a located catalogue on one page, and return the figure.

    The page has a map with two sections, the network, the errors, and the residuals by distance
    and by station. Each axes' `get_label()` names it.

    >>> figure = catalogue(result, "catalogue.pdf")

    Args:
        result: From `locate`, `locate_jointly` or `relocate`.
        path: A `.png`, `.pdf` or `.svg` to save it as. Without one, pyplot shows the figure.
    """
    if path is not None:
        check_figure_path(path)
    return draw_page(Digest().add(result), path)


def draw_page(digest: Digest, path: FilePath | None) -> Figure:
    with styled():
        figure = new_figure(*_SIZE_IN) if path is None else Figure(_SIZE_IN)
        figure.set_layout_engine("none")
        axes = {name: _add_axes(figure, name, box) for name, box in _BOXES_IN.items()}
        _write_heading(figure, digest)
        events = Seismicity.of(digest.origins, digest.stations)
        by_station = station_residuals(digest.arrivals)
        _draw_seismicity(figure, axes, events, digest)
        _draw_network(axes, events, digest.stations, by_station)
        _draw_errors(axes["errors"], digest.origins)
        _draw_residuals(axes, digest, by_station)
        pin_ticks(figure)
    if path is not None:
        save_figure(figure, path)
    return figure


def _add_axes(
    figure: Figure, name: str, box_in: tuple[float, ...], sharey: Axes | None = None
) -> Axes:
    left, bottom, width, height = np.divide(box_in, _SIZE_IN * 2)
    return figure.add_axes((left, bottom, width, height), label=name, sharey=sharey)


def _write_heading(figure: Figure, digest: Digest) -> None:
    heading = f"{digest.n_located:,} of {counted(digest.n_events, 'event')} located"
    facts = [
        f"{digest.n_used:,} of {counted(digest.n_picks, 'pick')} used",
        counted(len(digest.stations), "station"),
        *(name[:30] for name in digest.origins["model"][:1]),
    ]
    days = dict.fromkeys(f"{time:%Y-%m-%d}" for time in digest.times)
    when = " to ".join(days)
    if digest.n_events == digest.n_located == 1:
        heading = f"Event {digest.origins['event_id'].iloc[0][-40:]}"
        when = "".join(f"{time:%Y-%m-%d %H:%M:%S.%f}"[:-4] + " UTC" for time in digest.times[:1])
    left, right = _BOXES_IN["map"][0] / PAGE_IN, 0.98
    figure.text(left, 0.975, heading, fontsize=10, fontweight="bold", parse_math=False)
    figure.text(right, 0.975, when, ha="right")
    figure.text(left, 0.958, "; ".join(facts), parse_math=False)


def _hypocentre_text(origin: pd.Series) -> str:
    if "east_km" in origin:
        place = f"{signed(origin['east_km'], 4)} km east, {signed(origin['north_km'], 4)} km north"
    else:
        place = " ".join(
            degrees_text(*pair, 3)
            for pair in zip(
                ("NS", "EW"), origin[["latitude", "longitude"]].astype(float).round(3), strict=True
            )
        )
    return (
        f"{place}, {signed(origin['depth_km'])} km deep{' (fixed)' * ('depth' in origin['held'])}"
    )


def _draw_seismicity(
    figure: Figure, axes: dict[str, Axes], events: Seismicity, digest: Digest
) -> None:
    ax, (*_, width_in, height_in) = axes["map"], _BOXES_IN["map"]
    is_in_view = events.draw_map(ax, digest.stations, height_in / width_in)
    ax.set_anchor("SE")
    left, bottom, width, height = np.multiply(ax.get_position().bounds, _SIZE_IN * 2)
    box_in = left, bottom - _GAP_IN - _SECTION_BELOW_IN, width, _SECTION_BELOW_IN
    below = _add_axes(figure, "section below", box_in)
    box_in = left + width + _GAP_IN, bottom, _SECTION_BESIDE_IN, height
    beside = _add_axes(figure, "section beside", box_in, sharey=ax)
    events.draw_sections(below, beside, is_in_view)
    beside.tick_params(labelleft=False, labelbottom=False, labeltop=True, top=True)
    beside.xaxis.set_label_position("top")
    if isinstance(events.projection, Azimuthal):  # Its ticks name meridians, and are no scale.
        below.set(xlim=ax.get_xlim(), xlabel="Across the map (km)")
    else:
        below.sharex(ax)
        below.set_xlabel(ax.get_xlabel())
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)

    title = "(a) Hypocentres" + _sample_note(len(digest.origins), digest.n_placed)
    if len(events.origins) and events.origins["held"].str.contains("depth").all():
        title += ", at fixed depth"
    is_in_view &= events.origins["depth_km"].between(*sorted(below.get_ylim())).to_numpy()
    if not is_in_view.all():
        title += f"; {np.sum(~is_in_view):,} beyond the frames"
    if digest.n_events == digest.n_located == 1:
        title = f"(a) Hypocentre: {_hypocentre_text(digest.origins.iloc[0])}"
    ax.set_title(title)
    bar = figure.colorbar(events.colours, axes["depth colours"], orientation="horizontal")
    bar.set_label(DEPTH_LABEL)
    bar.ax.xaxis.set_major_locator(MaxNLocator(4))
    bar.ax.set_visible(events.origins["depth_km"].nunique() > 1)
    if ax.get_legend_handles_labels()[0]:
        corner = np.divide([left + width + _GAP_IN, bottom - _GAP_IN], _SIZE_IN)
        ax.legend(loc="upper left", bbox_to_anchor=tuple(corner), bbox_transform=figure.transFigure)


def _sample_note(drawn: int, whole: int) -> str:
    return f", a random {drawn:,}" if drawn < whole else ""


def _draw_network(
    axes: dict[str, Axes], events: Seismicity, stations: pd.DataFrame, by_station: pd.DataFrame
) -> None:
    ax, cartesian = axes["network"], "east_km" in stations
    wave = "S" if set(by_station["wave"]) == {"S"} else "P"
    stations = stations.merge(by_station[by_station["wave"] == wave], "left", STATION_KEY)
    stations = stations.sort_values("count", na_position="first")
    epicentres, sites = places_of(events.origins[events.is_framed]), places_of(stations)
    projection = projection_for(np.vstack([epicentres, sites]), cartesian)
    if len(epicentres) and not cartesian:
        middle = middle_of(epicentres)
        near_km, far_km = (distances_km(middle, own)[0].max() for own in (epicentres, sites))
        if far_km > _TELESEISMIC_KM and near_km < _COMPACT * far_km:
            projection = Azimuthal(*middle)

    points, triangles = projection.points(epicentres), projection.points(sites)
    if len(points) == 1:
        draw_paths(ax, projection, epicentres[0], sites)
    if len(points) and np.ptp(points, axis=0).max() <= np.ptp(triangles, axis=0).max() / 30:
        ax.plot(*points.mean(0), **BEST_FIT)  # Dots this close would be lost among the stations.
    else:
        look: Look = {"markersize": 0.5 * dot_size(len(points)), "markeredgewidth": 0}
        look["alpha"] = dot_opacity(len(points))
        ax.plot(*points.T, "ko", rasterized=len(points) > MOST_VECTOR_POINTS, zorder=2, **look)
    median_s = stations["median_s"].astype(float)
    reach_s = median_s.abs().quantile(0.95, "higher")
    coloured = ax.scatter(
        triangles[:, 0], triangles[:, 1], (1.4 * max(dot_size(len(sites)), 2.4)) ** 2, median_s,
        marker="^", edgecolors="0.15", linewidths=0.3, zorder=3, plotnonfinite=True,
        cmap=SIGNED_COLOURS.with_extremes(bad="0.6"),
        norm=CenteredNorm(halfrange=reach_s if reach_s > 0 else 1),
    )  # fmt: skip
    frame_map(ax, projection, np.vstack([points, triangles]), 1.0)
    if len(sites) <= MOST_NAMES / 2:
        name_points(ax, stations["station"], triangles)
    ax.set(title="(b) Stations", xlabel="", anchor="N")
    bar = ax.figure.colorbar(coloured, axes["station colours"], orientation="horizontal")
    bar.set_label(f"Median {wave} residual (s)", labelpad=1, fontsize=7)


def _draw_errors(ax: Axes, origins: pd.DataFrame) -> None:
    located = origins[origins["status"] == "converged"]
    errors_km = pd.DataFrame(
        {
            "Semi-major": located["semi_major_km"],
            "Depth ±": (located["depth_high_km"] - located["depth_low_km"]) / 2,
        }
    )
    errors_km = errors_km.where(errors_km > 0)  # What is held has none.
    finite_km = errors_km.to_numpy()[np.isfinite(errors_km)]
    low_km, high_km = np.quantile(finite_km if len(finite_km) else [1.0], [0.002, 0.99])
    # The room above is for the legend.
    limits_km = low_km / 2, high_km * max(5, (high_km / low_km) ** 0.45)
    look: Look = {"markersize": 0.8 * dot_size(len(located)), "markeredgewidth": 0}
    look["alpha"] = dot_opacity(len(located))
    look["rasterized"] = len(located) > MOST_VECTOR_POINTS
    for (name, error_km), colour, marker in zip(
        errors_km.items(), ("0.15", ORANGE), "oD", strict=True
    ):
        if error_km.notna().any():
            median_km = error_km.median()
            label = f"{name} {signed(median_km, 2) if np.isfinite(median_km) else '∞'} km"
            shown_km = error_km.clip(*limits_km)
            ax.plot(located["gap_deg"], shown_km, marker, color=colour, label=label, **look)
    ax.set(yscale="log", ylim=limits_km)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high_km < 20 * low_km else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    level = "".join(f" at {percent(value)}" for value in origins["confidence"][:1])
    ax.set(xlim=(0, 368), xticks=range(0, 361, 90), title=f"(c) Errors{level}")
    ax.set_xlabel("Azimuthal gap (°)")
    ax.set_ylabel("Error (km)", labelpad=0)
    if ax.lines:
        title = "Medians" if len(located) > 1 else None
        enlarge_keys(_tight_legend(ax, title=title, title_fontsize=6.5, alignment="left"))


def _draw_residuals(axes: dict[str, Axes], digest: Digest, by_station: pd.DataFrame) -> None:
    ax = axes["distance"]
    draw_residuals(ax, digest.arrivals)
    ax.set_title("(d) Picks" + _sample_note(len(digest.arrivals), digest.n_timed))
    ax.yaxis.labelpad = 0
    if len(digest.arrivals):
        place: Look = {"loc": "upper right", "bbox_to_anchor": (1.02, -0.19), "ncols": 4}
        enlarge_keys(_tight_legend(ax, **place))

    ax, whole = axes["stations"], len(by_station.drop_duplicates(STATION_KEY))
    shown = draw_by_station(ax, by_station, _MOST_STATIONS)
    is_single = digest.n_located == 1
    which = f"The {shown} of {whole:,} stations with most picks" if shown < whole else "Stations"
    what = "" if is_single else ": median and quartiles"
    ax.set_title(f"(e) {which}, nearest first{what}")
    if shown:
        _tight_legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)


def _tight_legend(ax: Axes, **options: Any) -> Legend:
    tight: Look = {
        "handlelength": 1.0,
        "columnspacing": 0.7,
        "borderaxespad": 0.2,
        "borderpad": 0.2,
    }
    return ax.legend(
        **{"loc": "upper left", "fontsize": 6.5, "handletextpad": 0.3, **tight, **options}
    )
