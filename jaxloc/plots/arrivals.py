"""Residuals against distance, and station by station."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from jaxloc.earth.phases import arrives_as_shear, canonical_phase
from jaxloc.plots.axes import (
    axes_or_new,
    in_style,
    literal,
    name_points,
)
from jaxloc.plots.styles import (
    COLOURS,
    GREY,
    MARKERS,
    MOST_VECTOR_POINTS,
    WAVE_COLOURS,
    Look,
    dot_opacity,
    dot_size,
)

RESIDUAL_LABEL = "Residual (s)"
STATION_KEY = ["network", "station"]
_DECIMALS = 8
"""An exact fit leaves rounding errors, which a scale of their own would make a pattern of."""
_MOST_PHASES = 5
_MOST_NAMED_PICKS = 30
_LEAST_PICKS_FOR_TREND, _LEAST_PICKS_IN_BIN, _MOST_BINS = 300, 20, 20
_CROWDED = 12
"""Distance is logarithmic if half the picks are this many times nearer than the furthest."""
_DEGREES_FROM_KM = 1000.0


@in_style
def residuals(arrivals: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw time residuals against distance, by phase. Returns the axes.

    A few picks have their sigmas and stations' names, and many have a running median. Picks that
    were set aside are crosses, and those far off lie on the edge of the frame.

    >>> residuals(result.arrivals.query("event_id == '007'"))
    """
    ax = axes_or_new(ax)
    draw_residuals(ax, arrivals)
    if ax.get_legend_handles_labels()[0]:
        above: Look = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        legend = ax.legend(ncols=4, frameon=False, **above)
        enlarge_keys(legend)
    return ax


def draw_residuals(ax: Axes, arrivals: pd.DataFrame) -> None:
    """`residuals`, without the legend."""
    timed = arrivals.dropna(subset="residual_s")
    used, aside = timed[timed["used"]], timed[~timed["used"]]
    in_degrees = (used if len(used) else timed)["distance_km"].max() > _DEGREES_FROM_KM
    distance = "distance_deg" if in_degrees else "distance_km"
    is_few, reach_s = len(timed) <= _MOST_NAMED_PICKS, _reach_s(used["residual_s"])
    look: Look = {"markersize": dot_size(len(timed)), "rasterized": len(timed) > MOST_VECTOR_POINTS}
    ax.axhline(0, color="0.4", linewidth=0.6)
    far = used[distance].max()
    is_log = len(used) > _MOST_NAMED_PICKS and 0 < used[distance].median() < far / _CROWDED
    near = used[distance][used[distance] > 0].quantile(0.005) if is_log else 0.0

    def shown(picks: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return picks[distance].clip(near, 1.5 * far), picks["residual_s"].clip(-reach_s, reach_s)

    for phase, (number, picks) in _by_phase(used).items():
        colour = COLOURS[number] if number <= _MOST_PHASES else GREY
        key: Look = {
            "color": colour,
            "label": phase,
            "alpha": 1.0 if is_few else dot_opacity(len(picks)),
        }
        ax.plot(*shown(picks), MARKERS[number], markeredgewidth=0, **key, **look)
        if is_few and "time_sigma_s" in picks:
            ax.errorbar(*shown(picks), picks["time_sigma_s"], fmt="none", color=colour, lw=0.7)
    if len(aside):
        look["markersize"] = max(dot_size(len(timed)), min(dot_size(len(aside)), 2.5))
        ax.plot(*shown(aside), "x", color="0.2", mew=0.4, label="Set aside", clip_on=False, **look)
    if len(used) >= _LEAST_PICKS_FOR_TREND:
        along = np.log(shown(used)[0]) if is_log else used[distance]
        bins = used.groupby(
            pd.cut(along, min(len(used) // (3 * _LEAST_PICKS_IN_BIN), _MOST_BINS)), observed=False
        )
        trend = (
            bins[[distance, "residual_s"]]
            .median()
            .where(bins.size() >= _LEAST_PICKS_IN_BIN, axis=0)
        )
        ax.plot(*trend.to_numpy().T, "k.-", markersize=2, linewidth=0.8, label="Median")
    is_cut = (timed["residual_s"].abs() > reach_s).any()
    half_s = reach_s if is_cut else 1.05 * np.abs(ax.get_ylim()).max()
    ax.set(xlabel=f"Distance ({'°' if in_degrees else 'km'})", ylabel=RESIDUAL_LABEL)
    ax.set_ylim(-half_s, half_s)
    if is_log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.set_xlim(0, 1.04 * ax.get_xlim()[1])
    if is_few and "station" in used:
        name_points(ax, used["station"].astype(str), np.transpose(shown(used)))


def enlarge_keys(legend: Legend) -> None:
    """The dots of a large catalogue are too small to show their colour."""
    literal(legend)
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):
            handle.set(markersize=max(handle.get_markersize(), 4), alpha=1)


def station_residuals(arrivals: pd.DataFrame) -> pd.DataFrame:
    """The count, quartiles and distance of the used residuals, for each station and wave."""
    used = arrivals[arrivals["used"] & arrivals["residual_s"].notna()]
    phases = _phases(used)
    waves = {name: "PS"[arrives_as_shear(canonical_phase(name))] for name in phases.unique()}
    groups = used.assign(wave=phases.map(waves)).groupby([*STATION_KEY, "wave"])
    shares = {"low_s": 0.25, "median_s": 0.5, "high_s": 0.75}
    quartiles = {
        name: groups["residual_s"].quantile(share).round(_DECIMALS)
        for name, share in shares.items()
    }
    return pd.DataFrame(
        {"count": groups.size(), "distance_km": groups["distance_km"].median(), **quartiles}
    ).reset_index()


def draw_by_station(ax: Axes, table: pd.DataFrame, most: int) -> int:
    """Those of `station_residuals` with most picks, the nearest first. Returns how many."""
    stations = table.groupby(STATION_KEY).agg({"count": "sum", "distance_km": "min"})
    # Shuffled, so that among equals no network is favoured.
    shown = stations.sample(frac=1, random_state=0).nlargest(most, "count")
    shown = shown.sort_values("distance_km").index.to_frame(index=False)
    rows = table.merge(shown.reset_index(names="place")).sort_values("place")
    ax.axhline(0, color="0.4", linewidth=0.6)
    apart = min(0.3, len(shown) / 100) * (len(rows) > len(shown))
    for wave, own in rows.groupby("wave"):
        number = "PS".index(wave)
        place = own["place"] + (number - 0.5) * apart
        ax.vlines(place, own["low_s"], own["high_s"], WAVE_COLOURS[wave], linewidth=0.9)
        look: Look = {"color": WAVE_COLOURS[wave], "markersize": 3, "label": wave}
        ax.plot(place, own["median_s"], MARKERS[number], **look)
    is_shared = shown["station"].duplicated(keep=False)
    names = shown["station"].where(~is_shared, shown["network"] + "." + shown["station"])
    turn = 90 if len(shown) > 10 else 0
    ax.set_xticks(range(len(shown)), [name[:12] for name in names], rotation=turn, parse_math=False)
    half_s = 1.1 * np.abs(ax.get_ylim()).max()
    ax.set(xlim=(-0.7, len(shown) - 0.3), ylim=(-half_s, half_s), ylabel=RESIDUAL_LABEL)
    ax.grid(axis="x", color="0.92", linewidth=0.4)
    ax.set_axisbelow(True)
    return len(shown)


def _phases(arrivals: pd.DataFrame) -> pd.Series:
    return arrivals["phase_used" if "phase_used" in arrivals else "phase"]


def _by_phase(used: pd.DataFrame) -> dict[str, tuple[int, pd.DataFrame]]:
    """The commonest phases, each with its number in the palette. P has the first, S the second."""
    phases, spare = _phases(used), list(range(_MOST_PHASES + 1))
    groups = {}
    commonest = phases.value_counts().index[:_MOST_PHASES]
    for name in sorted(commonest, key=lambda name: name not in WAVE_COLOURS):
        own = int(arrives_as_shear(name))
        number = own if own in spare else next((n for n in spare if n > 1), spare[0])
        spare.remove(number)
        groups[name] = number, used[phases == name]
    if len(others := used[~phases.isin(list(groups))]):
        groups["Other"] = _MOST_PHASES + 1, others
    return groups


def _reach_s(used_s: pd.Series) -> float:
    """Far enough for the picks that were used, but for the tail of a great many."""
    size_s = used_s.abs()
    is_many = len(size_s) >= _LEAST_PICKS_FOR_TREND
    reach_s = 1.5 * size_s.quantile(0.995) if is_many else 3 * size_s.max()
    return reach_s if reach_s > 0 else np.inf
