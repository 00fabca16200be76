"""Hypocentres on a map, with a section beneath it and another at its side."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from jaxloc.numerics.trees import Floats, Mask
from jaxloc.plots.axes import DEPTH_LABEL, percent
from jaxloc.plots.charts import frame_map
from jaxloc.plots.maps import ellipse_outlines, places_of
from jaxloc.plots.projections import (
    Azimuthal,
    Pairs,
    Projection,
    middle_of,
    projection_for,
)
from jaxloc.plots.styles import DEPTH_COLOURS, GREY, MOST_VECTOR_POINTS, Look, dot_size

_MOST_ERRORS = 100
"""The ellipses and depth intervals of more events would hide the events."""
_FEW_EVENTS = 20
_STRAY_FACTOR, _STRAY_FACTOR_OF_FEW = 3.0, 10.0
"""A stray lies this many times further from the middle than most events do."""


class Seismicity(NamedTuple):
    """The events that have a place, and the view that holds all but the strays among them."""

    origins: pd.DataFrame
    projection: Projection
    is_framed: Mask
    depths_km: tuple[float, float]

    @classmethod
    def of(cls, origins: pd.DataFrame, stations: pd.DataFrame) -> "Seismicity":
        cartesian, is_framed = "east_km" in origins, _is_located(origins)
        if not is_framed.any():
            return cls(origins, projection_for(places_of(stations), cartesian), is_framed, (0, 1))
        located = origins[is_framed]
        places = places_of(located)
        if cartesian:
            offsets_km = places - np.median(places, axis=0)
        else:
            offsets_km = Azimuthal(*middle_of(places)).points(places)
        is_framed[is_framed] = _is_near(np.hypot(*offsets_km.T), located["semi_major_km"], 0.9)
        projection = projection_for(places_of(origins[is_framed]), cartesian)
        return cls(origins, projection, is_framed, _depth_range_km(origins[is_framed]))

    @property
    def colours(self) -> ScalarMappable:
        return ScalarMappable(Normalize(*self.depths_km), DEPTH_COLOURS)

    @property
    def points(self) -> Pairs:
        return self.projection.points(places_of(self.origins))

    def draw_map(self, ax: Axes, stations: pd.DataFrame, shape: float) -> Mask:
        """Returns which of the events are in view."""
        sites, framed = self.projection.points(places_of(stations)), self.origins[self.is_framed]
        held = self.points[self.is_framed] if len(framed) else sites
        self._scatter(ax, *self.points.T)
        if 0 < len(framed) <= _MOST_ERRORS:
            rims = self.projection.points(ellipse_outlines(framed))
            sizes = np.ptp(rims, axis=1).max(1)
            if len(rims):
                label = f"{percent(framed['confidence'].iloc[0])} errors"
                look: Look = {
                    "colors": "0.3",
                    "linewidths": 0.7 if len(rims) < _FEW_EVENTS else 0.25,
                }
                ax.add_collection(LineCollection(list(rims), label=label, zorder=1.8, **look))
                held = np.vstack([held, *rims[sizes <= 2 * np.median(sizes)]])
        frame_map(ax, self.projection, held, shape)
        if (count := ax.viewLim.count_contains(sites)) > 0:
            look = {"markersize": 1.2 * max(dot_size(count), 2.5), "markeredgewidth": 0.5}
            look["zorder"] = 4 if count < len(framed) / 10 else 2  # The fewer go on top.
            ax.plot(*sites.T, "^", color="0.15", markerfacecolor="white", label="Station", **look)
        low, high = ax.viewLim.get_points()
        return ((low <= self.points) & (self.points <= high)).all(1)

    def draw_sections(self, below: Axes, beside: Axes, is_in_view: Mask) -> None:
        """Of the events on the map. Those that are too deep or too high lie on the edge."""
        shown = self._replace(origins=self.origins[is_in_view])
        (x, y), top_km, bottom_km = shown.points.T, *self.depths_km
        room_km = 0.04 * (bottom_km - top_km)
        top_km, bottom_km = top_km - room_km, bottom_km + room_km
        depth_km = shown.origins["depth_km"].clip(top_km, bottom_km).to_numpy()
        shown._scatter(below, x, depth_km)
        shown._scatter(beside, depth_km, y)
        if self.is_framed.sum() <= _MOST_ERRORS:
            ends_km = shown.origins[["depth_low_km", "depth_high_km"]].clip(top_km, bottom_km)
            look: Look = {"colors": "0.3", "linewidth": 0.7 if len(x) < _FEW_EVENTS else 0.25}
            below.vlines(x, *ends_km.to_numpy().T, zorder=1, **look)
            beside.hlines(y, *ends_km.to_numpy().T, zorder=1, **look)
        below.set(ylim=(bottom_km, top_km), ylabel=DEPTH_LABEL)
        beside.set(xlim=(top_km, bottom_km), xlabel=DEPTH_LABEL)

    def _scatter(self, ax: Axes, x: Floats, y: Floats) -> None:
        is_located, count = _is_located(self.origins), len(x)
        ax.scatter(
            x[is_located], y[is_located], (1.3 * dot_size(count)) ** 2,
            self.colours.to_rgba(self.origins["depth_km"].to_numpy()[is_located]),
            edgecolors="0.15", linewidths=0.25 * (count <= 1000), zorder=3, gid="hypocentres",
            rasterized=count > MOST_VECTOR_POINTS,
        )  # fmt: skip
        if not is_located.all():
            look: Look = {"color": GREY, "markersize": 3, "markeredgewidth": 0.6, "scalex": False}
            ax.plot(x[~is_located], y[~is_located], "x", label="Not converged", **look)


def _is_located(origins: pd.DataFrame) -> Mask:
    return (origins["status"] == "converged").to_numpy(copy=True)


def _is_near(apart_km: Floats, errors_km: pd.Series, most: float) -> Mask:
    """Which are no strays. `most` is the share of the events that sets the scale."""
    factor, share = (
        (_STRAY_FACTOR_OF_FEW, 0.5) if len(apart_km) < _FEW_EVENTS else (_STRAY_FACTOR, most)
    )
    usual_km = np.quantile(apart_km, share, method="higher")
    return apart_km <= factor * np.fmax(usual_km, errors_km.median())


def _depth_range_km(located: pd.DataFrame) -> tuple[float, float]:
    depth_km = located["depth_km"].to_numpy()
    errors_km = (located["depth_high_km"] - located["depth_low_km"]).clip(upper=700) / 2
    # Deep earthquakes are a small part of most catalogues, and no strays.
    is_near = _is_near(np.abs(depth_km - np.median(depth_km)), errors_km, 0.99)
    near = located[is_near | (len(located) < _FEW_EVENTS)]
    ends_km = [near["depth_km"].min(), near["depth_km"].max()]
    if len(located) <= _MOST_ERRORS:
        ends_km += [
            near["depth_low_km"].quantile(0.1, "lower"),
            near["depth_high_km"].quantile(0.9, "higher"),
        ]
    finite_km = np.compress(np.isfinite(ends_km), ends_km)
    top_km, bottom_km = finite_km.min(), finite_km.max()
    return (top_km, bottom_km) if bottom_km > top_km else (top_km - 1, top_km + 1)
