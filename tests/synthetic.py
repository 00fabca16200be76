"""Picks and stations for tests, with times from TauP or from closed forms."""

import functools

import numpy as np
import pandas as pd
from geographiclib.geodesic import Geodesic
from obspy.taup import TauPyModel

from benchmarks.teleseismic import FIRST_P, distance_and_azimuth_deg, first_p_s

ORIGIN = pd.Timestamp("2021-03-04T05:06:07", tz="UTC")
PLAIN = {"model": "iasp91", "ellipticity": False, "model_error_s": 0}
"""The options under which jaxloc should agree with TauP."""

_TAUP_NAMES = {"P": FIRST_P, "S": ("s", "S", "Sn", "Sdiff"), "PKPdf": ("PKIKP",)}


@functools.cache
def _taup():
    return TauPyModel("iasp91")


def ring(latitude, longitude, distances_deg, azimuths_deg=None):
    """Stations at these distances from a point, by default all round it."""
    if azimuths_deg is None:
        azimuths_deg = 137.5 * np.arange(len(distances_deg)) + 10
    ends = [
        Geodesic.WGS84.ArcDirect(latitude, longitude, azimuth, distance)
        for distance, azimuth in zip(distances_deg, azimuths_deg, strict=True)
    ]
    return pd.DataFrame(
        {
            "station": [f"S{number}" for number in range(len(ends))],
            "latitude": [end["lat2"] for end in ends],
            "longitude": [end["lon2"] for end in ends],
            "elevation_m": 0.0,
        }
    )


def taup_picks(stations, source, phase="P", event_id="e", sigma_s=0.5, directions=False):
    """One exact pick at every station."""
    latitude, longitude, depth_km = source
    places = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    distance_deg, backazimuth_deg = distance_and_azimuth_deg(*places, latitude, longitude)
    picks = pd.DataFrame({"event_id": event_id, "station": stations["station"], "phase": phase})
    if phase == "P" and not directions:
        time_s = first_p_s(distance_deg, depth_km)
    else:
        names = _TAUP_NAMES.get(phase, (phase,))
        arrivals = [_taup().get_travel_times(depth_km, d, names)[0] for d in distance_deg]
        time_s = [arrival.time for arrival in arrivals]
    picks["time"] = ORIGIN + seconds(time_s)
    picks["time_sigma_s"] = sigma_s
    if directions:
        picks["backazimuth_deg"] = backazimuth_deg % 360
        picks["backazimuth_sigma_deg"] = 2.0
        picks["slowness_s_per_deg"] = [arrival.ray_param_sec_degree for arrival in arrivals]
        picks["slowness_sigma_s_per_deg"] = 0.5
    return picks


def seconds(values):
    return pd.to_timedelta(np.round(np.asarray(values) * 1e6), "us").as_unit("us")


def error_km(origin, source):
    """The geodesic distance from an origins row to (latitude, longitude, ...)."""
    return Geodesic.WGS84.Inverse(origin.latitude, origin.longitude, *source[:2])["s12"] / 1000
