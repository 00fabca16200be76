"""Synthetic clusters with times from TauP. Run it to make the bundled Nevada example again."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from benchmarks.teleseismic import distance_and_azimuth_deg, first_p_s
from jaxloc import Hypocentre, Observations
from jaxloc.catalogue.engine import Engine
from jaxloc.io.output import write_table
from jaxloc.joint.problem import Cluster
from jaxloc.joint.unknowns import pack_unknowns

SIGMA_S = 0.324
OPTIONS: dict[str, Any] = {"model": "iasp91", "ellipticity": False, "fix_depth_km": 0}

_TEST_AREAS = np.array([[37.20, -116.21], [37.28, -116.42], [37.09, -116.04]])
"""About where Rainier Mesa, Pahute Mesa and Yucca Flat lie."""
_TERM_SPREAD_S = 0.6
_FIRST_SHOT = pd.Timestamp("2000-01-01", tz="UTC")


class Shots(NamedTuple):
    """The first event is the best recorded."""

    picks: pd.DataFrame
    stations: pd.DataFrame
    truth: pd.DataFrame
    terms_s: Any


def make_cluster(
    n_events: int = 71, n_stations: int = 38, n_picks: int = 548, *, seed: int = 0
) -> Shots:
    """Surface shots recorded as Pn. The default counts are those of Rodi's Nevada set."""
    random = np.random.default_rng(seed)
    places = _TEST_AREAS[np.arange(n_events) % 3] + random.normal(0, 0.03, (n_events, 2))
    azimuth, reach_deg = (
        random.uniform(0, 2 * np.pi, n_stations),
        random.uniform(2.2, 8, n_stations),
    )
    sites = _TEST_AREAS[0] + (reach_deg * [np.cos(azimuth), np.sin(azimuth) / 0.8]).T
    places, sites = places.round(4), sites.round(4)
    event, station = _paths(random, n_events, n_stations, n_picks)

    terms_s = random.normal(0, _TERM_SPREAD_S, n_stations)
    distance_deg = distance_and_azimuth_deg(*places[event].T, *sites[station].T)[0]
    delay_s = _pn_s()(distance_deg) + terms_s[station] + random.normal(0, SIGMA_S, n_picks)
    times = _FIRST_SHOT + pd.to_timedelta(np.arange(n_events), "D")
    ids = np.array([f"shot{number + 1:02}" for number in range(n_events)])
    codes = np.array([f"SY{number + 1:02}" for number in range(n_stations)])
    picks = {
        "event_id": ids[event],
        "station": codes[station],
        "phase": "Pn",
        "time": times[event] + pd.to_timedelta(np.round(delay_s * 1000), "ms"),
        "time_sigma_s": SIGMA_S,
    }
    return Shots(
        pd.DataFrame(picks),
        pd.DataFrame({"station": codes, "latitude": sites[:, 0], "longitude": sites[:, 1]}),
        pd.DataFrame({"event_id": ids, "latitude": places[:, 0], "longitude": places[:, 1]}).assign(
            depth_km=0.0, time=times
        ),
        terms_s,
    )


def as_problem(
    engine: Engine, shots: Shots, radius_km: float = 0.0, wrong_km: Any = (0, 0)
) -> Cluster:
    """The bare joint problem, at known depths, with the first shot as ground truth.

    All events count from that shot's stated epicentre, which is `wrong_km` east and north of the
    true one. Times count from the true origin times. Needs JAX in double precision.
    """
    picks, stations, truth, _ = shots
    event = pd.Index(truth["event_id"]).get_indexer(picks["event_id"])
    station = pd.Index(stations["station"]).get_indexer(picks["station"])
    observations = Observations.create(
        engine.model,
        stations[["latitude", "longitude"]].to_numpy()[station],
        (picks["time"].array - truth["time"].array[event]).total_seconds(),
        phase="Pn",
        time_sigma_s=SIGMA_S,
    )
    stated = true_place(shots, 0).moved(np.r_[wrong_km, 0.0, 0.0])
    reach = np.tile([np.inf, np.inf, 0, np.inf], (len(truth), 1))
    reach[0, 3] = 0
    upper = pack_unknowns(reach, np.full(len(stations), np.inf))
    return Cluster(
        engine,
        jax.device_get(observations),
        event,
        station,
        jax.tree.map(lambda leaf: np.full(len(truth), leaf), jax.device_get(stated)),
        -upper,
        upper,
        np.r_[radius_km, np.full(len(truth) - 1, np.inf)],
        gauge=np.zeros((0, len(stations))),
    )


def true_place(shots: Shots, event: int) -> Hypocentre:
    origin = shots.truth.iloc[event]
    return Hypocentre.geographic(origin["latitude"], origin["longitude"], origin["depth_km"])


def _paths(random: np.random.Generator, n_events: int, n_stations: int, n_picks: int) -> Any:
    """At least 4 picks for an event and 2 for a station; some are far busier than others."""
    liking = random.lognormal(0, 0.5, (n_events, 1)) * random.lognormal(0, 0.7, n_stations)
    rank = random.exponential(size=liking.shape) / liking
    for axis, least in ((1, 4), (0, 2)):
        np.put_along_axis(rank, np.argsort(rank, axis).take(range(least), axis), 0, axis)
    rank[0, np.argsort(rank[0])[:20]] = 0
    return np.divmod(np.sort(np.argsort(rank, None, kind="stable")[:n_picks]), n_stations)


@functools.cache
def _pn_s() -> CubicSpline:
    """From 1.6 to 10 degrees, Pn is the first arrival."""
    distance_deg = np.linspace(1.6, 10, 85)
    return CubicSpline(distance_deg, first_p_s(distance_deg, 0.0))


def write_example(folder: Path) -> None:
    """The files of `jaxloc example nevada`."""
    cluster = make_cluster()
    write_table(cluster.picks, folder / "picks.csv")
    write_table(cluster.stations.assign(elevation_m=0), folder / "stations.csv")
    write_table(cluster.truth[:1], folder / "ground-truth.csv")
    write_table(cluster.truth, folder / "true-origins.csv")
    delays = cluster.stations[["station"]].assign(delay_s=cluster.terms_s.round(3))
    write_table(delays, folder / "true-terms.csv")


if __name__ == "__main__":
    write_example(Path(__file__).parents[1] / "jaxloc" / "_examples" / "nevada")
