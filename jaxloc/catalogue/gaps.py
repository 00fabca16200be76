"""How the stations surround each event: counts, gaps and distances, over distinct stations."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.catalogue.kernels import Assessment


class StationGeometry(NamedTuple):
    n_stations: NDArray[np.intp]
    gap_deg: NDArray[np.floating]
    secondary_gap_deg: NDArray[np.floating]
    """The largest gap that the loss of one station would leave."""
    nearest_km: NDArray[np.floating]
    furthest_km: NDArray[np.floating]


def azimuths_deg(assessment: Assessment) -> NDArray[np.floating]:
    """From each event to its stations, clockwise from north, from 0 up to 360."""
    azimuth_deg = np.degrees(np.arctan2(*assessment.heading))
    return np.where(azimuth_deg < 0, azimuth_deg + 360, azimuth_deg)


def measure_geometry(assessment: Assessment, site: NDArray[np.int32], used: Any) -> StationGeometry:
    """`site` and `used` give each slot's station, and whether it counts."""
    # Sorting station and slot as one integer is quicker than an indirect sort.
    slots = site.shape[1]
    ranked = np.sort(np.where(used, site.astype(np.int64) * slots + np.arange(slots), -1))
    station, slot = np.divmod(ranked, slots)
    distinct = np.diff(station, prepend=-1) > 0
    count = distinct.sum(1)
    azimuth_deg = np.take_along_axis(azimuths_deg(assessment), slot, 1)

    # After the last station, go on round the circle to the first two.
    circle = np.full((len(site), slots + 2), np.nan)
    circle[:, :slots] = np.sort(np.where(distinct, azimuth_deg, np.nan))
    for lap in range(2):
        circle[np.arange(len(site)), count + lap] = circle[:, lap] + 360
    gap_deg, secondary_gap_deg = (
        np.fmin(np.fmax.reduce(circle[:, skip:] - circle[:, :-skip], axis=1), 360)
        for skip in (1, 2)
    )
    distance_km = np.where(used, assessment.distance_km, np.nan)
    nearest_km, furthest_km = np.fmin.reduce(distance_km, 1), np.fmax.reduce(distance_km, 1)
    return StationGeometry(count, gap_deg, secondary_gap_deg, nearest_km, furthest_km)
