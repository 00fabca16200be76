"""The network with its events, and the parts of which maps of a catalogue are made."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError
from jaxloc.plots.axes import (
    axes_or_new,
    in_style,
    name_points,
    percent,
)
from jaxloc.plots.charts import frame_map
from jaxloc.plots.projections import (
    Azimuthal,
    Flat,
    Pairs,
    Projection,
    middle_of,
    moved,
    projection_for,
)
from jaxloc.plots.styles import BLUE, MOST_VECTOR_POINTS, VERMILION, Look, dot_size

MOST_NAMES = 40
_MOST_ELLIPSES = 2000
_WIDEST_ELLIPSE_KM = 5000.0
"""One that spans a hemisphere says only that the epicentre is unknown."""


@in_style
def station_map(
    origins: pd.DataFrame,
    stations: pd.DataFrame,
    ax: Axes | None = None,
    *,
    azimuthal: bool = False,
) -> Axes:
    """Draw stations, epicentres and their ellipses, and a single event's paths. Returns the axes.

    To add to a geographic map, plot longitude and latitude. Near a pole, or with `azimuthal`, the
    map is centred on the epicentres, and its coordinates are km east and north of their middle.

    >>> station_map(result.origins, result.stations)
    """
    cartesian = "east_km" in origins
    if azimuthal and cartesian:
        raise InputError("an azimuthal map needs latitudes and longitudes")
    ax, located = axes_or_new(ax), origins.dropna(subset=list(coordinate_names(cartesian)))
    epicentres, sites = places_of(located), places_of(stations)
    projection = projection_for(np.vstack([epicentres, sites]), cartesian)
    if len(epicentres) and (azimuthal or isinstance(projection, Azimuthal)):
        projection = Azimuthal(*middle_of(epicentres))

    points, triangles = projection.points(epicentres), projection.points(sites)
    edge: Look = {"markeredgecolor": "white", "markeredgewidth": 0.3}
    size = 1.5 * max(dot_size(len(sites)), 2.5)
    ax.plot(*triangles.T, "^", color=BLUE, markersize=size, label="Station", **edge)
    ax.plot(
        *points.T, "o", color=VERMILION, markersize=dot_size(len(points)), markeredgewidth=0,
        label="Epicentre", rasterized=len(points) > MOST_VECTOR_POINTS,
    )  # fmt: skip
    outlines = ellipse_outlines(located.iloc[: len(located) * (len(located) <= _MOST_ELLIPSES)])
    held = np.vstack([points, triangles])
    if len(outlines):
        rims = projection.points(outlines)
        span, sizes = np.ptp(held, axis=0).max(), np.ptp(rims, axis=1).max(1)
        # A key to ellipses that are smaller than their dots would be a riddle.
        label = f"{percent(origins['confidence'].iloc[0])} ellipse" * bool(sizes.max() > span / 30)
        ax.add_collection(LineCollection(list(rims), colors=VERMILION, linewidths=0.6, label=label))
        held = np.vstack([held, *rims[(sizes < span) | (span == 0)]])
    if len(points) == 1:
        draw_paths(ax, projection, epicentres[0], sites)
    frame_map(ax, projection, held)
    if len(sites) <= MOST_NAMES:
        name_points(ax, stations["station"].astype(str), triangles)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, frameon=False)
    return ax


def places_of(table: pd.DataFrame) -> Pairs:
    return table[list(coordinate_names("east_km" in table))].to_numpy(float)


def ellipse_outlines(origins: pd.DataFrame) -> Float[np.ndarray, "events points 2"]:
    """The places around each ellipse that is bounded."""
    bounded = origins[origins["semi_major_km"].between(0, _WIDEST_ELLIPSE_KM, "neither")]
    shapes = bounded[["semi_major_km", "semi_minor_km", "strike_deg"]].to_numpy(float)
    major_km, minor_km, strike_deg = shapes.T[..., None]
    angle = np.linspace(0, 2 * np.pi, 61)
    # With north as the real axis and east as the imaginary one, a turn by the strike is clockwise.
    rim = major_km * np.cos(angle) + 1j * minor_km * np.sin(angle)
    rim = rim * np.exp(1j * np.radians(strike_deg))
    centres, offsets_km = places_of(bounded)[:, None], np.stack([rim.imag, rim.real], -1)
    return centres + offsets_km if "east_km" in origins else moved(centres, offsets_km)


def draw_paths(ax: Axes, projection: Projection, epicentre: Pairs, sites: Pairs) -> None:
    """The shortest way to each station."""
    share = np.linspace(0, 1, 50)[:, None]
    if isinstance(projection, Flat):
        paths = epicentre + share * (sites - epicentre)[:, None]
    else:
        paths = moved(epicentre, share * Azimuthal(*epicentre).points(sites)[:, None])
    width = 0.5 if len(sites) <= MOST_NAMES else 0.15
    lines = LineCollection(list(projection.points(paths)), colors="0.5", linewidths=width, zorder=1)
    ax.add_collection(lines, autolim=False)
