"""A small cluster in a half-space, and its joint problem written out densely for SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxloc
from tests.synthetic import ORIGIN, seconds

SPEEDS_KM_S = np.array([6.0, 3.5])
SIGMA_S = 0.02
N_EVENTS, N_STATIONS = 7, 8


class HalfSpace(jaxloc.ForwardModel):
    def travel_time_s(self, ray):
        path_km = jnp.hypot(ray.distance_km, ray.depth_km - ray.receiver_depth_km)
        return path_km / jnp.where(ray.phase == 0, *SPEEDS_KM_S.tolist())

    @property
    def frame(self):
        return jaxloc.Cartesian()


class Survey:
    """P and S of each event at most stations. Unknowns are the events' four, then the terms."""

    def __init__(self, seed=0):
        random = np.random.default_rng(seed)
        angle = np.radians(137.5 * np.arange(N_STATIONS))
        self.sites = (np.linspace(4, 22, N_STATIONS) * [np.cos(angle), np.sin(angle)]).T
        events = random.uniform([-5, -5, 4, -1], [5, 5, 10, 1], (N_EVENTS, 4))
        self.true = np.r_[events.ravel(), random.normal(0, 0.1, 2 * N_STATIONS)]
        self.event, self.term = np.nonzero(random.uniform(size=(N_EVENTS, 2 * N_STATIONS)) < 0.85)
        noise_s = random.normal(0, SIGMA_S, len(self.event))
        self.time_s = (self.predict(self.true) + noise_s).round(6)

    def predict(self, unknowns):
        places, terms_s = split(unknowns)
        station, phase = np.divmod(self.term, 2)
        offset = places[self.event, :3] - np.c_[self.sites, np.zeros(N_STATIONS)][station]
        travel_s = np.linalg.norm(offset, axis=1) / SPEEDS_KM_S[phase]
        return places[self.event, 3] + travel_s + terms_s[self.term]

    def weighted(self, unknowns):
        return (self.time_s - self.predict(unknowns)) / SIGMA_S

    @property
    def picks(self):
        return pd.DataFrame(
            {
                "event_id": [f"e{number}" for number in self.event],
                "station": [f"S{number // 2}" for number in self.term],
                "phase": np.array(["P", "S"])[self.term % 2],
                "time": ORIGIN + seconds(self.time_s),
                "time_sigma_s": SIGMA_S,
            }
        )

    @property
    def stations(self):
        sites = pd.DataFrame(self.sites, columns=["east_km", "north_km"])
        return sites.assign(station=[f"S{number}" for number in range(N_STATIONS)])

    def truth(self, *events, **columns):
        places = split(self.true)[0][list(events)]
        table = pd.DataFrame(places[:, :3], columns=["east_km", "north_km", "depth_km"])
        ids = [f"e{number}" for number in events]
        return table.assign(event_id=ids, time=ORIGIN + seconds(places[:, 3])).assign(**columns)

    def locate(self, picks=None, **options):
        picks = self.picks if picks is None else picks
        options = {"interval": "coverage"} | options
        return jaxloc.locate_jointly(picks, self.stations, HalfSpace(), **options)


def split(unknowns):
    return unknowns[: 4 * N_EVENTS].reshape(-1, 4), unknowns[4 * N_EVENTS :]


def unknowns_of(result):
    origins = result.origins.assign(time=(result.origins["time"] - ORIGIN).dt.total_seconds())
    places = origins[["east_km", "north_km", "depth_km", "time"]].to_numpy()
    return np.r_[places.ravel(), result.terms["term_s"]]
