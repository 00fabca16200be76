"""Seeded local events in the geometries where linear errors mislead, and in one where they do not.

The times are the locating model's own, so whatever is missed is the fault of the errors.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.teleseismic import Synthetic

_FLAT = jaxloc.Cartesian()
CRUST = jaxloc.LayeredModel([0, 4, 18, 32], [5.0, 6.0, 6.7, 8.0], frame=_FLAT)
HALF_SPACE = jaxloc.LayeredModel.half_space(6.0, frame=_FLAT)
EPOCH = pd.Timestamp("2020-01-01", tz="UTC")

# East and north in km, and elevation in m.
AROUND = (
    *((2, 3, 400), (14, -3, 900), (-12, 6, 1200), (5, 18, 250)),
    *((-6, -17, 600), (22, 15, 100), (-24, -9, 1500), (9, -26, 300)),
)
ONE_SIDE = ((0, 0, 100), (8, 25, 600), (15, -20, 900), (30, 5, 1200), (3, -40, 50), (25, 45, 700))
THREE = ((-7, 8, 500), (5, 15, 450), (18, -15, 510))
IN_LINE = ((-20, 0.4, 0), (-8, -0.3, 0), (1, 0.2, 0), (10, -0.4, 0), (22, 0.3, 0))


class Scenario(NamedTuple):
    """Sources drawn evenly from a box, each with a P and an S at every station."""

    stations: tuple[tuple[float, float, float], ...]
    depths_km: tuple[float, float]
    east_km: tuple[float, float] = (-8, 8)
    north_km: tuple[float, float] = (-8, 8)
    sigma_s: float = 0.05
    model: Any = CRUST
    blunders: float = 0.0
    """The share of picks that are wrong by 10 to 100 sigmas."""


SCENARIOS = {
    "well surrounded": Scenario(AROUND, (3, 15), model=HALF_SPACE),
    "outside the network": Scenario(ONE_SIDE, (1, 20), (-60, -30), (-20, 20), sigma_s=0.1),
    "beside an interface": Scenario(AROUND, (3, 5.5)),
    "shallow, local": Scenario(AROUND, (-0.5, 1.5)),
    "three stations": Scenario(THREE, (0, 15)),
    "blasts at three stations": Scenario(THREE, (-0.45, -0.35)),
}


def make_events(scenario: Scenario, count: int, seed: int) -> Synthetic:
    random, stations = np.random.default_rng(seed), np.array(scenario.stations, float)
    box = scenario.east_km, scenario.north_km, scenario.depths_km
    sources = random.uniform(*np.transpose(box), (count, 3))
    site, phase = np.arange(len(stations)).repeat(2), ["P", "S"] * len(stations)
    with jax.enable_x64(True):
        picks = jaxloc.Observations.create(
            scenario.model, stations[site, :2], phase=phase, elevation_m=stations[site, 2]
        )
        exact = jax.jit(jax.vmap(lambda source: jaxloc.synthesise(scenario.model, picks, source)))
        time_s = np.array(exact(jaxloc.Hypocentre.cartesian(*sources.T)).time_s)
    errors = random.normal(size=time_s.shape)
    blunders = random.choice([-1, 1], time_s.shape) * 10 ** random.uniform(1, 2, time_s.shape)
    time_s += scenario.sigma_s * np.where(
        random.random(time_s.shape) < scenario.blunders, blunders, errors
    )

    codes, ids = np.char.mod("S%d", np.arange(len(stations))), np.char.mod("e%d", np.arange(count))
    table = {
        "event_id": ids.repeat(len(site)),
        "station": np.tile(codes[site], count),
        "phase": phase * count,
        "time": EPOCH + pd.to_timedelta(np.round(time_s.ravel() * 1e6), "us"),
        "time_sigma_s": scenario.sigma_s,
    }
    places = ["east_km", "north_km"]
    return Synthetic(
        pd.DataFrame(table),
        pd.DataFrame(stations, columns=[*places, "elevation_m"]).assign(station=codes),
        pd.DataFrame(sources, columns=[*places, "depth_km"]).assign(event_id=ids),
    )
