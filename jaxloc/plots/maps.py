"""Figures of a whole result: the network with its events, and the residuals."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxloc.earth.geometry import coordinate_names
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats
from jaxloc.plots.axes import axes_or_new, literal, percent

_MOST_LABELS = 40


def station_map(origins: pd.DataFrame, stations: pd.DataFrame, ax: Any = None) -> Any:
    """Draw stations, epicentres and their ellipses. Returns the axes.

    >>> station_map(result.origins, result.stations)
    """
    from matplotlib import collections, ticker

    ax, cartesian = axes_or_new(ax), "east_km" in origins
    names = list(coordinate_names(cartesian))
    located = origins.dropna(subset=names)
    epicentres, sites = located[names].to_numpy(float), stations[names].to_numpy(float)
    outlines = _outlines(located, cartesian)
    if cartesian:
        ax.set(xlabel="East (km)", ylabel="North (km)", aspect="equal", adjustable="datalim")
    else:
        everything = np.vstack([epicentres, sites])
        middle = np.angle(np.exp(1j * np.radians(everything[:, 1])).sum(), deg=True)
        epicentres, sites, outlines = (_unwrapped(p, middle) for p in (epicentres, sites, outlines))
        stretch = 1 / max(np.cos(np.radians(everything[:, 0].mean())), 0.1)
        ax.set(xlabel="Longitude (°)", ylabel="Latitude (°)", aspect=stretch)
        ax.xaxis.set_major_formatter(
            ticker.FuncFormatter(lambda x, _: f"{180 - (180 - x) % 360:g}")
        )

    ax.plot(*sites.T, "^", color="tab:blue", label="Station")
    if len(sites) <= _MOST_LABELS:
        beside = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": "x-small"}
        for code, place in zip(stations["station"], sites, strict=True):
            ax.annotate(code, place, parse_math=False, **beside)
    ax.plot(*epicentres.T, ".", color="tab:red", label="Epicentre")
    ax.margins(0.1)
    if len(outlines):
        label = f"{percent(origins['confidence'].iloc[0])} ellipse"
        lines = collections.LineCollection(
            list(outlines), colors="tab:red", linewidths=0.7, label=label
        )
        ax.add_collection(lines)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def residuals(arrivals: pd.DataFrame, ax: Any = None) -> Any:
    """Draw time residuals against distance, by phase. Returns the axes.

    Picks that were set aside are crosses, and those far off lie on the edge of the frame.

    >>> residuals(result.arrivals.query("event_id == '007'"))
    """
    ax, timed = axes_or_new(ax), arrivals.dropna(subset="residual_s")
    in_degrees = timed["distance_km"].max() > 1000
    distance = "distance_deg" if in_degrees else "distance_km"
    used, aside = timed[timed["used"]], timed[~timed["used"]]
    ax.axhline(0, color="0.6", linewidth=0.8)
    for phase, picks in used.groupby("phase"):
        ax.plot(picks[distance], picks["residual_s"], "o", markersize=4, alpha=0.8, label=phase)
    if len(aside):
        reach_s = 3 * used["residual_s"].abs().max() if len(used) else 0.0
        shown_s = aside["residual_s"].clip(-reach_s, reach_s) if reach_s else aside["residual_s"]
        ax.plot(aside[distance], shown_s, "kx", label="Set aside", clip_on=False)
        if (shown_s != aside["residual_s"]).any():
            ax.set_ylim(-reach_s, reach_s)
    ax.set(xlabel=f"Distance ({'°' if in_degrees else 'km'})", ylabel="Observed − predicted (s)")
    if len(timed):
        literal(ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)))
    return ax


def _outlines(origins: pd.DataFrame, cartesian: bool) -> Floats:
    """(events, points, 2): the coordinates around each ellipse that is bounded."""
    bounded = origins[np.isfinite(origins["semi_major_km"]) & (origins["semi_major_km"] > 0)]
    names = (*coordinate_names(cartesian), "semi_major_km", "semi_minor_km", "strike_deg")
    first, second, major_km, minor_km, strike_deg = (
        bounded[list(names)].to_numpy(float).T[..., None]
    )
    angle = np.linspace(0, 2 * np.pi, 61)
    # With north as the real axis and east as the imaginary one, a turn by the strike is clockwise.
    rim = major_km * np.cos(angle) + 1j * minor_km * np.sin(angle)
    rim = rim * np.exp(1j * np.radians(strike_deg))
    with jax.enable_x64(True):
        centre = (Hypocentre.cartesian if cartesian else Hypocentre.geographic)(first, second, 0.0)
        position = centre.frame.move(centre.position, rim.imag, rim.real)
        return np.stack(centre.frame.coordinates(position), -1)


def _unwrapped(places: Floats, middle_deg: float) -> Floats:
    """(longitude, latitude), with longitudes near the middle and no jump within an outline."""
    longitude = (places[..., 1] - middle_deg + 180) % 360 + middle_deg - 180
    if places.ndim == 3:
        longitude = np.unwrap(longitude, period=360)
    return np.stack([longitude, places[..., 0]], -1)
