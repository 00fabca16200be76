"""Events in a Cartesian half-space, whose misfit NumPy can work out independently."""

import functools

import numpy as np
import pandas as pd

import jaxloc
from tests.synthetic import ORIGIN, seconds

VELOCITY_KM_S = 6.0
MODEL = jaxloc.LayeredModel.half_space(VELOCITY_KM_S, frame=jaxloc.Cartesian())
AROUND = np.array(
    [[-19, 3], [-6, 9], [3, 10], [22, 9], [8, -7], [-1, -10], [-18, -9], [2, -1]], float
)
IN_LINE = np.array([[-30, 0], [-18, 0], [-7, 0], [2, 0], [11, 0], [26, 0]], float)


def times_s(sites, source):
    """From sources (..., 3) to every site."""
    offset = np.asarray(source, float)[..., None, :] - np.pad(sites, [(0, 0), (0, 1)])
    return np.linalg.norm(offset, axis=-1) / VELOCITY_KM_S


def chi2(event, sites, source):
    """Of an event's picks at sources (..., 3), with the origin time fitted."""
    residual_s = event.observations.time_s[: len(sites)] - times_s(sites, source)
    return len(sites) * residual_s.var(-1) / event.observations.time_sigma_s[0] ** 2


def tables(sites=AROUND, source=(1, 2, 8), sigma_s=0.002, noise=1.0, seed=1):
    """Picks and stations."""
    codes = [f"S{number}" for number in range(len(sites))]
    errors_s = noise * np.random.default_rng(seed).normal(0, sigma_s, len(sites))
    time = ORIGIN + seconds(times_s(sites, source) + errors_s)
    return (
        pd.DataFrame(
            {"event_id": "e", "station": codes, "phase": "P", "time": time, "time_sigma_s": sigma_s}
        ),
        pd.DataFrame({"station": codes, "east_km": sites[:, 0], "north_km": sites[:, 1]}),
    )


def locate(picks_and_stations=None, **options):
    return jaxloc.locate(
        *(picks_and_stations or tables()), MODEL, **{"interval": "coverage"} | options
    )


@functools.cache
def precise_event():
    """So well timed that the problem is nearly linear."""
    return locate().event()


@functools.cache
def shallow_event():
    """Noisy enough for the surface to cut its regions."""
    return locate(tables(source=(1, 2, 1), sigma_s=0.1)).event()


def write(folder, picks_and_stations):
    """The arguments that give these tables and the model to a command."""
    picks, stations, model = (folder / f"{name}.csv" for name in ("picks", "stations", "model"))
    for table, path in zip(picks_and_stations, (picks, stations), strict=True):
        table.to_csv(path, index=False)
    model.write_text(f"top_km,vp_km_s\n0,{VELOCITY_KM_S}\n")
    return [str(picks), "--stations", str(stations), "--model", str(model)]
