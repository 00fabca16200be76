"""A cluster before and after relocation: in map, and in sections along and across it."""

from typing import Any

import numpy as np

from jaxloc.api.relocate import RelocationResult
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.plots.axes import DEPTH_LABEL, label_map, panels
from jaxloc.relative.positions import offsets_from_km

_SHOWN = 0.99
"""The view holds every relocated event, and this share of them as they were alone."""


def relocation(result: RelocationResult, axes: Any = None, *, cluster: int = 1) -> Any:
    """Each event located alone (upper row) and relocated (lower row). Returns the six axes.

    Cluster 1 is the largest. The sections follow the long axis of its relocated epicentres.
    """
    own = (result.origins["cluster"] == cluster).to_numpy()
    if cluster < 1 or not own.any():
        raise InputError(
            f"there is no cluster {cluster}; there are {result.origins['cluster'].max()}"
        )
    frame, names = result._solved.catalogue.model.frame, [*result.origins.columns[3:6]]
    before, after = (
        o.loc[own, names].dropna().to_numpy().T for o in (result.absolute, result.origins)
    )
    middle = np.argmin(np.abs(after - np.median(after, axis=1, keepdims=True))[:2].sum(0))
    centre = Hypocentre(
        frame.position(*after[:2, middle]), *after[[2, 2], middle], "east_km" in names
    )
    places = [np.c_[offsets_from_km(frame, centre.position, *p[:2]), p[2]] for p in (before, after)]
    east, north = np.linalg.eigh(np.cov(places[1][:, :2].T))[1][:, -1]
    strike = np.arctan2(east, north) % np.pi
    turn = np.array([[np.sin(strike), np.cos(strike)], [np.cos(strike), -np.sin(strike)]])
    before, after = (np.c_[place, place[:, :2] @ turn] for place in places)
    usual = np.quantile(before, [1 - _SHOWN, _SHOWN], axis=0) if len(before) else after
    low, high = np.r_[usual, after].min(0), np.r_[usual, after].max(0)
    # One scale serves every panel.
    middle_km, reach_km = (low + high) / 2, max(0.55 * (high - low).max(), 1e-6)

    axes = np.reshape(panels(6) if axes is None else axes, (2, 3))
    dot_size = np.clip(2000 / len(after), 0.5, 20)
    for row, points, title, colour in zip(
        axes, (before, after), ("Located alone", "Relocated"), ("C7", "C3"), strict=True
    ):
        label_map(row[0], centre)
        for ax, (x, y) in zip(row, ((0, 1), (3, 2), (4, 2)), strict=True):
            ax.scatter(
                points[:, x],
                points[:, y],
                dot_size,
                colour,
                linewidths=0,
                rasterized=len(after) > 5000,
            )
            span_km = np.array([-reach_km, reach_km])
            ax.set_aspect("equal", adjustable="box")
            ax.set(xlim=middle_km[x] + span_km, ylim=middle_km[y] + span_km * (-1 if y == 2 else 1))
        for ax, word, azimuth in zip(
            row[1:], ("Along", "Across"), np.degrees(strike) + np.array([0, 90]), strict=True
        ):
            ax.set(xlabel=f"{word} the cluster, towards {azimuth:.0f}° (km)", ylabel=DEPTH_LABEL)
        row[0].set_title(f"{title}: {len(points):,} events", loc="left")
    return axes
