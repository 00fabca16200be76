"""Made-up swarms on a fault, with picks, cross-correlation times and the truth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import jaxloc
from jaxloc.earth.geometry import KM_PER_DEG

TOP_KM = np.array([0.0, 1.5, 4.0, 9.0, 16.0, 28.0])
VP_KM_S = np.array([4.0, 5.0, 5.7, 6.1, 6.6, 7.9])
MODEL = jaxloc.LayeredModel(TOP_KM, VP_KM_S, frame=jaxloc.Cartesian())
PLACE = ["east_km", "north_km", "depth_km"]
WRONG = ("exact", "fast", "slow", "layers", "lateral")
"""How the Earth differs from `MODEL`, by 3%: everywhere, layer by layer, or from place to place."""

_EPOCH = pd.Timestamp("2020-01-01", tz="UTC")
_ERROR, _SKIPS = 0.03, 0.02


class Swarm(NamedTuple):
    picks: pd.DataFrame
    stations: pd.DataFrame
    differences: pd.DataFrame
    truth: pd.DataFrame


def make_swarm(
    n_events: int = 1000,
    wrong: str = "exact",
    seed: int = 0,
    length_km: float = 4.0,
    n_stations: int = 16,
    n_partners: int = 8,
    shared_s: float = 0.003,
) -> Swarm:
    """P and S are picked at 70% of the stations, to 0.03 and 0.06 s, each with a steady delay.

    Each event is correlated with its nearest, on 60% of the paths. Every waveform is timed wrongly
    by `shared_s` in all its pairs, every pair by 2 ms more, and 2% of them skip a cycle.
    """
    random = np.random.default_rng(seed)
    angle = np.radians(137.5 * np.arange(n_stations) + random.uniform(0, 360))
    sites = (np.linspace(3, 30 + length_km / 2, n_stations) * [np.cos(angle), np.sin(angle)]).T
    size = [length_km, 0.3, min(length_km / 2, 10)]
    along, across, down = (random.uniform(-0.5, 0.5, (n_events, 3)) * size).T
    place = np.c_[0.6 * along + 0.8 * across, 0.8 * along - 0.6 * across, 7 + down]
    origin_s = 600.0 * np.arange(n_events)
    arrival_s = origin_s[:, None] + _travel_s(place, sites, wrong, random)
    arrival_s += random.normal(0, 0.05, 2 * n_stations)

    event, path = np.nonzero(random.uniform(size=arrival_s.shape) < 0.7)
    picked_s = arrival_s[event, path] + random.normal(0, 0.03 * (1 + path % 2))
    picks = pd.DataFrame({"event_id": event + 1, **_paths(path), "time": _times(picked_s)})

    nearest = KDTree(place).query(place, n_partners + 1)[1]
    pairs = np.c_[nearest[:, :1].repeat(n_partners), nearest[:, 1:].ravel()]
    pairs = np.unique(np.sort(pairs), axis=0)
    pair, path = np.nonzero(random.uniform(size=(len(pairs), 2 * n_stations)) < 0.6)
    first, second = pairs[pair].T
    waveform_s = arrival_s + random.normal(0, shared_s, arrival_s.shape)
    skip_s = random.choice([0, -0.1, 0.1], len(pair), p=[1 - _SKIPS, _SKIPS / 2, _SKIPS / 2])
    differences = {
        "event_1": first + 1,
        "event_2": second + 1,
        **_paths(path),
        "time_1": _times(waveform_s[first, path] + random.normal(0, 0.002, len(pair)) + skip_s),
        "time_2": _times(waveform_s[second, path]),
    }
    stations = pd.DataFrame(sites, columns=PLACE[:2])
    stations["station"] = [f"S{number}" for number in range(n_stations)]
    truth = pd.DataFrame(place, columns=PLACE)
    truth = truth.assign(event_id=1 + np.arange(n_events), time=_times(origin_s))
    return Swarm(picks, stations, pd.DataFrame(differences), truth)


def relative_errors_km(origins: pd.DataFrame, truth: pd.DataFrame) -> Any:
    """East, north and down, each about its own centroid."""
    return (origins[PLACE] - truth[PLACE]).pipe(lambda off: off - off.mean()).to_numpy()


def coverage(origins: pd.DataFrame, truth: pd.DataFrame) -> tuple[float, float]:
    """The shares of events whose relative ellipses, and depth intervals, hold the truth."""
    east, north, down = relative_errors_km(origins, truth).T
    strike = np.radians(origins["strike_deg"])
    along = (east * np.sin(strike) + north * np.cos(strike)) / origins["semi_major_km"]
    across = (east * np.cos(strike) - north * np.sin(strike)) / origins["semi_minor_km"]
    return (along**2 + across**2 <= 1).mean(), (np.abs(down) <= origins["depth_error_km"]).mean()


def _travel_s(place: Any, sites: Any, wrong: str, random: np.random.Generator) -> Any:
    """(events, paths), where the paths are P and S of each station in turn."""
    factor = {"fast": 1 + _ERROR, "slow": 1 - _ERROR}.get(wrong, 1.0)
    if wrong == "layers":
        factor = 1 + _ERROR * random.choice([-1, 1], len(TOP_KM))
    earth = jaxloc.LayeredModel(TOP_KM, VP_KM_S * factor, frame=jaxloc.Cartesian())
    distance_km = np.linalg.norm(place[:, None, :2] - sites, axis=-1)
    queries = {
        "phase": np.resize(["P", "S"], 2 * distance_km.size),
        "distance_deg": distance_km.repeat(2) / KM_PER_DEG,
        "depth_km": place[:, 2].repeat(2 * len(sites)),
    }
    time_s = jaxloc.predict(pd.DataFrame(queries), earth)["time_s"].to_numpy()
    time_s = time_s.reshape(len(place), -1)
    if wrong != "lateral":
        return time_s
    # Plane waves of slowness, about 20 km long, averaged along the straight line.
    waves, phases = random.normal(0, 0.18, (3, 20)), random.uniform(0, 2 * np.pi, 20)
    begin, end = (place @ waves + phases)[:, None], sites @ waves[:2] + phases
    mean = np.cos((begin + end) / 2) * np.sinc((begin - end) / (2 * np.pi))
    return time_s * (1 + _ERROR * mean.sum(-1).repeat(2, 1) / np.sqrt(10))


def _paths(path: Any) -> dict[str, Any]:
    codes = [f"S{number}" for number in range(path.max() // 2 + 1)]
    return {
        "station": pd.Categorical.from_codes(path // 2, codes),
        "phase": pd.Categorical.from_codes(path % 2, ["P", "S"]),
    }


def _times(time_s: Any) -> Any:
    return _EPOCH + pd.to_timedelta(np.round(time_s * 1e6).astype(np.int64), "us").as_unit("us")
