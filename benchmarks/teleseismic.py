"""A synthetic teleseismic catalogue whose times come from TauP and EllipticiPy, not from jaxloc.

Each event has first-P picks from stations at 2 to 95 degrees, out of 400 placed uniformly. Three
quarters of the depths are uniform down to 70 km, and the rest down to 600 km.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ellipticipy.tools import ellipticity_coefficients, weighted_alp2
from obspy.taup import TauPyModel
from obspy.taup.seismic_phase import SeismicPhase
from scipy.interpolate import CubicHermiteSpline, RegularGridInterpolator

MODEL = "iasp91"
NOISE_S = 0.5
FIRST_P = ("p", "P", "Pn", "Pdiff")
FIRST_S = ("s", "S", "Sn", "Sdiff")
_SQUASH = (1 - 1 / 298.257223563) ** 2
_EPOCH = pd.Timestamp("2020-01-01", tz="UTC")


class Synthetic(NamedTuple):
    picks: pd.DataFrame
    stations: pd.DataFrame
    truth: pd.DataFrame


def make_catalogue(
    n_events: int,
    n_picks: int = 30,
    *,
    seed: int = 0,
    n_depths: int = 200,
    noise_s: float = NOISE_S,
) -> Synthetic:
    """TauP is slow to change depth, so the events share `n_depths` random depths."""
    random = np.random.default_rng(seed)
    sites, sources = _on_sphere(random, 400), _on_sphere(random, n_events)
    n_depths = min(n_depths, n_events)
    deep = np.arange(n_depths) % 4 == 3
    depths_km = np.where(deep, random.uniform(70, 600, n_depths), random.uniform(0, 70, n_depths))
    depth_km = np.resize(depths_km, n_events)

    distance_deg, azimuth_deg = distance_and_azimuth_deg(*sources[:, :, None], *sites[:, None])
    in_range = (distance_deg >= 2) & (distance_deg <= 95)
    site = np.argsort(np.where(in_range, random.random(in_range.shape), 2))[:, :n_picks]
    distance_deg, azimuth_deg = (
        np.take_along_axis(a, site, 1) for a in (distance_deg, azimuth_deg)
    )

    time_s = _ellipticity_s(distance_deg, depth_km[:, None], azimuth_deg, sources[0, :, None])
    for index, source_km in enumerate(depths_km):
        time_s[index::n_depths] += first_p_s(distance_deg[index::n_depths], source_km)
    time_s += random.normal(0, noise_s, time_s.shape)

    ids, codes = np.char.mod("e%d", np.arange(n_events)), np.char.mod("S%03d", np.arange(400))
    origin = _EPOCH + pd.to_timedelta(np.arange(n_events), "h")
    arrival = origin.repeat(n_picks) + pd.to_timedelta(np.round(time_s.ravel() * 1e6), "us")
    picks = {"event_id": ids.repeat(n_picks), "station": codes[site.ravel()], "phase": "P"}
    truth = {"event_id": ids, "latitude": sources[0], "longitude": sources[1]}
    return Synthetic(
        pd.DataFrame(picks | {"time": arrival.as_unit("us"), "time_sigma_s": NOISE_S}),
        pd.DataFrame({"station": codes, "latitude": sites[0], "longitude": sites[1]}),
        pd.DataFrame(truth | {"depth_km": depth_km, "time": origin}),
    )


def distance_and_azimuth_deg(
    latitude: Any, longitude: Any, to_latitude: Any, to_longitude: Any
) -> tuple[Any, Any]:
    """By spherical trigonometry on geocentric latitudes."""
    one, two = (np.arctan(_SQUASH * np.tan(np.radians(x))) for x in (latitude, to_latitude))
    apart = np.radians(to_longitude - longitude)
    east = np.cos(two) * np.sin(apart)
    north = np.cos(one) * np.sin(two) - np.sin(one) * np.cos(two) * np.cos(apart)
    up = np.sin(one) * np.sin(two) + np.cos(one) * np.cos(two) * np.cos(apart)
    return np.degrees(np.arctan2(np.hypot(east, north), up)), np.degrees(np.arctan2(east, north))


def accuracy(origins: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Each event's epicentre error, and whether its ellipse holds the truth."""
    places = (table[name].to_numpy() for table in (origins, truth) for name in truth.columns[1:3])
    distance_deg, azimuth_deg = distance_and_azimuth_deg(*places)
    error_km, angle = np.radians(distance_deg) * 6371, np.radians(azimuth_deg - origins.strike_deg)
    reach = np.hypot(np.cos(angle) / origins.semi_major_km, np.sin(angle) / origins.semi_minor_km)
    return pd.DataFrame({"error_km": error_km, "covered": error_km * reach <= 1})


def first_p_s(distance_deg: Any, depth_km: float) -> Any:
    return first_arrival_s(distance_deg, depth_km, "P")


def first_arrival_s(distance_deg: Any, depth_km: float, wave: str) -> Any:
    """The earliest P or S, by cubic Hermite interpolation between TauP's own rays."""
    times_s = [branch(np.radians(distance_deg)) for branch in _branches(depth_km, wave)]
    return np.fmin.reduce(times_s, initial=np.inf)


@functools.lru_cache(maxsize=64)
def _branches(depth_km: float, wave: str) -> list[CubicHermiteSpline]:
    at_depth, branches = _taup().model.depth_correct(depth_km), []
    for name in FIRST_P if wave == "P" else FIRST_S:
        rays = SeismicPhase(name, at_depth)
        turns = np.flatnonzero(np.diff(np.sign(np.diff(rays.dist)))) + 1
        for begin, end in zip([0, *turns], [*turns, len(rays.dist) - 1], strict=True):
            reach, index = np.unique(rays.dist[begin : end + 1], return_index=True)
            if len(reach) > 1:
                samples = rays.time[begin + index], rays.ray_param[begin + index]
                branches.append(CubicHermiteSpline(reach, *samples, extrapolate=False))
    return branches


def _on_sphere(random: np.random.Generator, count: int) -> Any:
    latitude = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return np.array([latitude, random.uniform(-180, 180, count)])


@functools.cache
def _taup() -> TauPyModel:
    return TauPyModel(MODEL)


@functools.cache
def _ellipticity_coefficients() -> RegularGridInterpolator:
    distances_deg, depths_km = np.r_[2, 10:96:8.5], np.array([0.0, 300.0, 600.0])
    values = [
        [ellipticity_coefficients(_taup().get_ray_paths(z, d, FIRST_P)[0]) for z in depths_km]
        for d in distances_deg
    ]
    return RegularGridInterpolator((distances_deg, depths_km), np.array(values))


def _ellipticity_s(distance_deg: Any, depth_km: Any, azimuth_deg: Any, latitude: Any) -> Any:
    sigma = _ellipticity_coefficients()(tuple(np.broadcast_arrays(distance_deg, depth_km)))
    colatitude, azimuth = np.radians(90 - latitude), np.radians(azimuth_deg)
    return sum(sigma[..., m] * weighted_alp2(m, colatitude) * np.cos(m * azimuth) for m in range(3))
