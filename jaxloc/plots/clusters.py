"""A cluster before and after relocation: in map, and in sections along and across it."""

import numpy as np

from jaxloc.api.relocate import RelocationResult
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats
from jaxloc.plots.axes import DEPTH_LABEL, AxesArray, Panels, in_style, label_map, panels_or_new
from jaxloc.plots.styles import GREY, MOST_VECTOR_POINTS, VERMILION, dot_size
from jaxloc.relative.positions import offsets_from_km

_STRAYS = 0.01
"""The view holds every relocated event, and all but this share of them as they were alone."""
_EAST, _NORTH, _DEPTH, _ALONG, _ACROSS = range(5)


@in_style
def relocation(
    result: RelocationResult, axes: Panels | None = None, *, cluster: int = 1
) -> AxesArray:
    """Each event located alone (upper row) and relocated (lower row). Returns the six axes.

    Cluster 1 is the largest. The sections follow the long axis of its relocated epicentres, and
    all panels are to one scale.
    """
    clusters, names = result.origins["cluster"], [*result.origins.columns[3:6]]
    if cluster < 1 or not (own := clusters == cluster).any():
        raise InputError(f"there is no cluster {cluster}; the events are in {clusters.max():,}")
    frame, tables = result._solved.catalogue.model.frame, (result.absolute, result.origins)
    places = [table.loc[own, names].dropna().to_numpy() for table in tables]
    *epicentre, depth_km = np.quantile(places[1], 0.5, axis=0, method="lower")
    centre = Hypocentre(frame.position(*epicentre), depth_km, 0 * depth_km, "east_km" in names)
    places = [np.c_[offsets_from_km(frame, centre.position, *p.T[:2]), p[:, 2]] for p in places]
    strike = np.arctan2(*np.linalg.eigh(np.cov(places[1][:, :2].T))[1][:, -1]) % np.pi
    turn = np.array([[np.sin(strike), np.cos(strike)], [np.cos(strike), -np.sin(strike)]])
    before, after = (np.c_[place, place[:, :2] @ turn] for place in places)
    views = np.array(
        [
            np.quantile(points if len(points) else after, [share, 1 - share], axis=0)
            for points, share in ((before, _STRAYS), (after, 0))
        ]
    )
    reach_km = max(0.55 * np.ptp(views, axis=1).max(), 1e-6)

    axes = panels_or_new(axes, 6).reshape(2, 3)
    for row, points, view, title, colour in zip(
        axes, (before, after), views, ("Located alone", "Relocated"), (GREY, VERMILION), strict=True
    ):
        label_map(row[0], centre)
        n_beyond = (np.abs(points - view.mean(0)) > reach_km).any(1).sum()
        beyond = f", {n_beyond:,} beyond a frame" * bool(n_beyond)
        row[0].set_title(f"{title}: {len(points):,} events{beyond}", loc="left")
        for ax, word, turn_deg in ((row[1], "Along", 0), (row[2], "Across", 90)):
            towards = f"towards {np.degrees(strike) + turn_deg:.0f}°"
            ax.set(xlabel=f"{word}, {towards} (km)", ylabel=DEPTH_LABEL)
        _draw(row, points, view.mean(0), reach_km, colour)
    return axes


def _draw(row: AxesArray, points: Floats, middle_km: Floats, reach_km: float, colour: str) -> None:
    size, span_km = (0.8 * dot_size(len(points))) ** 2, np.array([-reach_km, reach_km])
    for ax, (x, y) in zip(row, ((_EAST, _NORTH), (_ALONG, _DEPTH), (_ACROSS, _DEPTH)), strict=True):
        ax.scatter(
            *points.T[[x, y]],
            size,
            colour,
            linewidths=0,
            rasterized=len(points) > MOST_VECTOR_POINTS,
        )
        ax.set_aspect("equal", adjustable="box")
        ax.set(
            xlim=middle_km[x] + span_km, ylim=middle_km[y] + span_km * (-1 if y == _DEPTH else 1)
        )
