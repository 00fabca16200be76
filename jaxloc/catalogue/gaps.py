"""How the stations surround each event: counts, gaps and distances, over distinct sites."""

from typing import NamedTuple

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.kernels import Rays
from jaxloc.numerics.trees import Floats, Indices, Mask

_NEGLIGIBLE_SIGMAS = 100.0
"""A time with a sigma this many times that of the event's fourth best carries no weight."""
_AZIMUTH_BITS, _UNITS_PER_DEG = 42, 2.0**32


class StationGeometry(NamedTuple):
    n_stations: Indices
    gap_deg: Floats
    secondary_gap_deg: Floats
    """The largest gap that the loss of one station would leave."""
    nearest_km: Floats
    furthest_km: Floats


def azimuths_deg(rays: Rays) -> Floats:
    """From each event to its stations, clockwise from north, from 0 up to 360."""
    azimuth_deg = np.degrees(np.arctan2(*rays.heading))
    return np.where(azimuth_deg < 0, azimuth_deg + 360, azimuth_deg)


def carries_weight(by_event: Segments, sigmas: Floats) -> Mask:
    """Which picks are in use with a weight that is not negligible."""
    sigma_s, counts = sigmas[:, 0], (sigmas < np.inf).any(1)
    is_faint = (sigma_s < np.inf) & (
        sigma_s > _NEGLIGIBLE_SIGMAS * by_event.spread(by_event.min(sigma_s))
    )
    if is_faint.any():
        fourth = by_event.argsort(sigma_s)[by_event.first + np.minimum(by_event.counts - 1, 3)]
        is_faint &= sigma_s > _NEGLIGIBLE_SIGMAS * by_event.spread(sigma_s[fourth])
        counts &= ~is_faint | (sigmas[:, 1:] < np.inf).any(1)
    return np.asarray(counts)


def measure_geometry(
    by_event: Segments, rays: Rays, site: Indices, counts: Mask
) -> StationGeometry:
    """`site` numbers each pick's place, and `counts` says whether the pick counts."""
    # Sorting several numbers as one integer is quicker than an indirect sort.
    rows, size, n_sites = np.flatnonzero(counts), len(counts), int(site.max()) + 1
    pair, rows = np.divmod(
        np.sort((by_event.owner[rows] * n_sites + site[rows]) * size + rows), size
    )
    rows = rows[np.diff(pair, prepend=-1) > 0]
    units = np.nan_to_num(azimuths_deg(rays)[rows] * _UNITS_PER_DEG).astype(np.int64)
    circle = np.sort(by_event.owner[rows] << _AZIMUTH_BITS | units)
    n_stations = np.bincount(by_event.owner[rows], minlength=len(by_event))

    stations, gaps_deg = Segments(n_stations[n_stations > 0]), np.full((2, len(by_event)), 360.0)
    if len(stations):
        last, gap_deg = (
            stations.first + stations.counts - 1,
            np.diff(circle, append=0) / _UNITS_PER_DEG,
        )
        gap_deg[last] = 360 - (circle[last] - circle[stations.first]) / _UNITS_PER_DEG
        next_deg = np.roll(gap_deg, -1)
        next_deg[last] = gap_deg[stations.first]
        gaps_deg[:, n_stations > 0] = stations.max(gap_deg), stations.max(gap_deg + next_deg)
    distance_km = np.where(counts, rays.distance_km, np.nan)
    reach_km = by_event.min(distance_km), by_event.max(distance_km)
    primary_deg, secondary_deg = np.minimum(gaps_deg, 360)
    return StationGeometry(n_stations, primary_deg, secondary_deg, *reach_km)
